"""Whether a model fits its data, and a sampler its model."""
