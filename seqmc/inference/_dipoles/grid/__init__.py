"""Tuned kernels for static and random-walk dipoles on a grid."""
