"""Filters that keep to limits on the states."""
