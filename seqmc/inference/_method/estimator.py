"""An evidence made of independent replicates, and how it joins a filter's course over time.

The most precise estimates look at the whole series at once, and so say nothing reliable of the
filtering distributions. A result therefore has two parts: the evidence and the posterior from an
`Estimator`, and ``filtering``, ``particles`` and ``log_predictive`` from an ordinary fit.
"""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from seqmc.inference._base.history import History
from seqmc.inference._base.result import Arrays, Findings
from seqmc.inference._method.fitting import Floats
from seqmc.inference._smoothing.choice import distinct_values
from seqmc.io._storage.checkpoints import Tree


class Estimator(ABC):
    """Unbiased estimates of one evidence. Each is a function of the seed, the tuning and its index.

    Pilots tune it, on random numbers that no replicate uses.
    """

    #: The kind of evidence, as in `Findings`.
    evidence: str
    #: One replicate's counted work, in particle-steps of the model's bootstrap filter, and the
    #: pilots' guess at its variance over the squared evidence.
    work: float
    relative_variance: float
    #: What a result should record of the choices, and the reasons to doubt the evidence.
    attrs: dict[str, Any]
    doubts: list[str]

    @abstractmethod
    def tune(self, cores: int) -> None:
        """Run the pilots."""

    @abstractmethod
    def state(self) -> Tree:
        """Return the tuning, for a checkpoint or a worker."""

    @abstractmethod
    def restore(self, state: Tree) -> None:
        """Take a tuning in place of running the pilots."""

    @abstractmethod
    def estimate(self, indices: NDArray[np.int64], cores: int) -> Floats:
        """Return the log of each of these replicates."""

    @abstractmethod
    def draws(
        self, indices: NDArray[np.int64], logs: Floats, count: int, history: History, cores: int
    ) -> tuple[Arrays, Arrays]:
        """Return parameters (chain, draw, ...) and paths (chain, draw, kept, ...).

        ``indices`` and their estimates ``logs`` are (chain, replicate).
        """


def joined(
    stepwise: Findings, replicates: Floats, parameters: Arrays | None, paths: Arrays | None
) -> Findings:
    """Give an ordinary fit the evidence of (chain, replicate) estimates, and their draws if any.

    The steps' log predictive densities must still add up to the evidence. So the difference is
    shared among the steps in proportion to their variances: the best guess at their errors.
    """
    total = logsumexp(replicates, axis=1) - np.log(replicates.shape[1])
    found = dataclasses.replace(stepwise, replicates=replicates, log_evidence=total)
    if paths is not None:
        # What was said of the ordinary fit's own draws does not apply to these.
        statistics = {k: v for k, v in found.statistics.items() if k != "distinct_draws"}
        statistics |= {k: _distinct(paths, found) for k in found.statistics.keys() - statistics}
        found = dataclasses.replace(found, paths=paths, parameters=parameters or {})
        found.statistics, found.checks, found.path_steps = statistics, [], None
    if stepwise.log_predictive is not None:
        terms = stepwise.log_predictive
        gap = np.where(np.isfinite(total), total - terms.sum(axis=1), 0.0)
        found.log_predictive = terms + gap[:, None] * _shares(stepwise)
    return found


def _distinct(paths: Arrays, found: Findings) -> Floats:
    counts = np.full(found.statistics["distinct_draws"].shape, np.nan)
    counts[:, found.kept] = distinct_values(paths)
    return counts


def _shares(found: Findings) -> Floats:
    """Return each step's share of the variance of a fit's log evidence."""
    terms = found.log_predictive
    assert terms is not None
    # The weights show that variance even in one chain: it is the growth of 1 / ESS in the step.
    inverse = 1 / found.statistics["ess"]
    fresh = 1 / max(found.attrs.get("n_particles", 1), 1)
    before = np.where(found.statistics["resampled"], fresh, inverse)[:, :-1]
    growth = np.maximum(inverse - np.column_stack([np.full(len(terms), fresh), before]), 0)
    variances = np.nan_to_num(growth).mean(axis=0)
    if len(terms) > 1:
        variances += terms.var(axis=0, ddof=1)
    # A step without data has evidence 1, exactly.
    variances = np.where((np.abs(terms) > 1e-12).any(axis=0), variances + 1e-300, 0.0)
    return np.asarray(variances / max(variances.sum(), 1e-300))
