"""Panels: series that are independent of each other, given the parameters."""
