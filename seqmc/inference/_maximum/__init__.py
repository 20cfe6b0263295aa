"""Maximum likelihood, on the likelihood that the samplers of parameters use."""
