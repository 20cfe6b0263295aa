"""Weighted samples in NumPy: their effective size, draws from them, and their moments."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from seqmc.inference._base.result import Arrays

#: One generator for all the filters of a run, or one for each.
Generators = np.random.Generator | Sequence[np.random.Generator]


def per_filter(rng: Generators, count: int) -> Sequence[np.random.Generator]:
    """Return the generator of each filter. With its own, a chain can be read without the others."""
    return [rng] * count if isinstance(rng, np.random.Generator) else rng


def choose(weights: NDArray[np.float64], draws: int, rng: Generators) -> NDArray[np.int64]:
    """Pick ``draws`` particles from each row of weights: systematically, then shuffled."""
    chosen = np.empty((len(weights), draws), dtype=np.int64)
    rngs = per_filter(rng, len(weights))
    for row, edges, own in zip(chosen, np.cumsum(weights, axis=1), rngs, strict=True):
        points = (np.arange(draws) + 1 - own.random()) / draws * edges[-1]
        row[:] = own.permutation(np.searchsorted(edges, points))
    return chosen


def log_sum(logs: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return ``logsumexp`` over the first axis, at a tenth of SciPy's cost on small arrays."""
    peak = np.maximum(logs.max(axis=0), -1e300)
    with np.errstate(divide="ignore"):
        return np.asarray(peak + np.log(np.exp(logs - peak).sum(axis=0)))


def effective_size(log_weights: NDArray[np.float64]) -> float:
    """Return ``sum(w)^2 / sum(w^2)``: how many equally weighted draws the sample is worth."""
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights**2).sum())


def mix(weights: NDArray[np.float64], means: Arrays, variances: Arrays) -> tuple[Arrays, Arrays]:
    """Return the moments of a mixture, given those of its parts (part, ...) and their weights."""
    used = slice(None) if weights.all() else np.flatnonzero(weights > 0)

    def average(values: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.asarray((values.T @ weights[used]).T)

    centres = {name: average(mean[used]) for name, mean in means.items()}
    spreads = {k: average(variances[k][used] + (means[k][used] - centres[k]) ** 2) for k in means}
    return centres, spreads
