"""The inner filter with which a checkpoint was made."""

from __future__ import annotations

from seqmc.inference._method.method import FilterMethod
from seqmc.inference._parameters.likelihood import Likelihood, best_filter
from seqmc.io._storage.checkpoints import Tree


def as_saved(likelihood: Likelihood, inner: str | FilterMethod, state: Tree) -> Likelihood:
    """Return the likelihood by the filter of a saved state.

    A state that names none is from when ``"auto"`` always meant a particle filter.
    """
    if "inner" in state or inner != "auto":
        return likelihood.by(state.get("inner"))
    return likelihood.by(best_filter(likelihood.problem))
