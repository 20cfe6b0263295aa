"""Samplers, the loop they share, and their results."""
