"""Particle filters: each gives the loop its kernels."""
