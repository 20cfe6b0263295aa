"""The one particle loop, and the memory that it works in."""
