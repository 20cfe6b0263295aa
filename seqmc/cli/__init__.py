"""The ``seqmc`` command."""

from seqmc.cli._main import main

__all__ = ["main"]
