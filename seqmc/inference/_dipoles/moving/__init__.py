"""Tuned kernels for dipoles that move in continuous space."""
