"""Ready-made models and data of the textbooks."""
