"""How many independent draws a posterior sample is worth.

ArviZ measures autocorrelation along a chain. Resampled draws come in random order and have none,
even if they are all copies of a few particles. Copies show in the number of distinct values, and
looser kinship in chains whose means differ by more than independent draws allow.
"""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import xarray as xr

from seqmc._compat import import_arviz
from seqmc.evaluation._base.evidence import Array

_MOST_COLUMNS = 64
#: ArviZ needs this many draws in a chain.
FEWEST_DRAWS = 4


def columns_of(variable: xr.DataArray) -> Array:
    """Return evenly spaced components that vary, first and last included: (chain, draw, column)."""
    values = variable.transpose("chain", "draw", ...).to_numpy()
    values = values.reshape(*values.shape[:2], -1)
    low, high = values.min(axis=(0, 1)), values.max(axis=(0, 1))
    usable = np.flatnonzero(np.isfinite(low) & np.isfinite(high) & (low < high))
    picked = np.linspace(0, len(usable) - 1, min(len(usable), _MOST_COLUMNS)).round().astype(int)
    return np.asarray(values[:, :, usable[picked]], float)


def by_arviz(statistic: str, columns: Array) -> Array:
    """Return ArviZ's ``"ess"`` or ``"rhat"`` of each column."""
    data = xr.Dataset({"x": (("chain", "draw", "column"), columns)})
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # of constant chains, and of more chains than draws
        return np.asarray(getattr(import_arviz(), statistic)(data)["x"], float)


def by_distinct_values(columns: Array) -> float:
    """Return the effective draws of the worst column, if only equal values were related."""

    def effective(chain: Any) -> float:
        return float(len(chain) ** 2 / (np.unique(chain, return_counts=True)[1] ** 2).sum())

    return min(sum(map(effective, column)) for column in np.moveaxis(columns, 2, 0))


def by_spread(columns: Array) -> float:
    """Return the independent draws whose mean would vary as much as the chains' means suggest."""
    chains = len(columns)
    if chains == 1:
        return np.inf
    ratios = columns.mean(axis=1).var(axis=0, ddof=1) / columns.var(axis=(0, 1), ddof=1)
    return float(chains / ratios.mean()) if ratios.any() else np.inf


def effective_draws(columns: Array, *, continuous: bool = True) -> float:
    """Return the least of the estimates, each of which sees one kind of dependence."""
    chains, draws = columns.shape[:2]
    figures = [chains * draws, by_spread(columns)]
    if continuous:
        figures.append(by_distinct_values(columns))
    if draws >= FEWEST_DRAWS:
        figures.extend(by_arviz("ess", columns))
    return float(np.nanmin(figures))
