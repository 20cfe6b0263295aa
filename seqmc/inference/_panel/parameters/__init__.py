"""The posterior and the evidence of a panel that has free parameters."""
