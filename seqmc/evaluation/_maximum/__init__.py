"""Maximum likelihood and profiles, as users call, read and keep them."""
