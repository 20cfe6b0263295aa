"""SMC²: particles of parameters, each with a filter."""
