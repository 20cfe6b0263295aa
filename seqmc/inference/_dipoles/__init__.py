"""Tuned kernels for the dipole models."""
