"""Whole-window annealing of random-walk dipoles."""
