"""Climb a likelihood that only particles can estimate, by iterated filtering."""

from seqmc.inference._maximum.iterated.race import climb

__all__ = ["climb"]
