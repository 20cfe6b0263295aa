"""The last stage of maximizing a particle likelihood: response surfaces under the best filter."""

from seqmc.inference._maximum.polish.summit import finish

__all__ = ["finish"]
