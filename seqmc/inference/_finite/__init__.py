"""Exact recursions for states that take finitely many values."""
