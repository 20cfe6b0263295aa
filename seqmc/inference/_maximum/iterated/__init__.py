"""Climb a likelihood that only particles can estimate, by iterated filtering where that holds."""

from seqmc.inference._maximum.iterated.route import climb

__all__ = ["climb"]
