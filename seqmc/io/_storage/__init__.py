"""Results, stored histories and checkpoints on disk."""
