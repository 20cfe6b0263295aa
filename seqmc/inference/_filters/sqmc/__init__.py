"""Sequential quasi-Monte Carlo."""
