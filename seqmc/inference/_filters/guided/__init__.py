"""Filters whose proposals look at the next observation."""
