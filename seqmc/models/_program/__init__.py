"""A model's functions, traced: their variables, draws and log-densities."""
