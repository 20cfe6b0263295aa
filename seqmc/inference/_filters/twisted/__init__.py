"""The filter whose proposals and weights look at all later data."""
