"""A model and its data as an ordinary PyMC model."""
