"""From the scalar graph to machine code, or to NumPy."""
