"""The ensemble filter as a plan of the loop: equal weights, and nothing to resample."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from seqmc._memory import aligned_zeros
from seqmc.inference._base import frame as f
from seqmc.inference._base.history import History
from seqmc.inference._base.result import Arrays
from seqmc.inference._base.weighted import Generators, per_filter
from seqmc.inference._filters.ensemble import analysis
from seqmc.inference._filters.ensemble.analysis import STATISTICS
from seqmc.inference._filters.ensemble.localization import Links
from seqmc.inference._filters.ensemble.smoother import smooth_members
from seqmc.inference._filters.ensemble.step import Step
from seqmc.inference._loop.plan import Genealogy, Plan
from seqmc.inference._loop.view import Floats, Indices, RunView
from seqmc.models._program.layout import Layout

_ADVICE = (
    "The ensemble filter needs finite states, and a finite mean and variance of the data (for a "
    "StudentT, nu > 2). Its updates keep only to constant bounds of a state's own distribution, so "
    "declare a state that must stay in some other range on an unbounded scale. If the dynamics "
    "have blown up, use more members, localization= or a shorter time step."
)


@dataclass(eq=False, kw_only=True)
class EnsemblePlan(Plan):
    """The rows that `analysis` describes. `keeping` makes room for the step kept before."""

    step: Step
    #: A fixed factor, or None.
    inflation: float | None
    #: With localisation, the tapers from the data and those between the states.
    links: tuple[Links, Links] | None
    lag: int
    every: int = 0
    members: int = 0
    memory: dict[int, Any] = field(default_factory=dict)

    layout: Layout = field(init=False)
    pieces: dict[int, Any] = field(init=False)
    whole: frozenset[int] = frozenset({f.INITIAL, f.PROPOSE})
    evidence: str = "approximate"
    genealogy: Genealogy = Genealogy.UPDATED
    advice: str = _ADVICE
    plain_rows: ClassVar[bool] = False

    def __post_init__(self) -> None:
        self.states = states = self.step.binding.states
        d, anchors = states.width, int(self.every > 0)
        further = {" statistics": (len(STATISTICS),), " earlier": (anchors + self.lag, d)}
        self.layout = Layout(states.shapes | further)
        self.pieces = dict.fromkeys(self.whole, analysis.advance_ensemble)
        self.summarised = d + len(STATISTICS)
        self.recorded, self.kept_rows = self.summarised + anchors * d, self.summarised + d

    def keeping(self, history: History) -> Plan:
        every = 0 if history.last == 1 else history.every
        return dataclasses.replace(self, every=every, memory={})

    def _sizes(self) -> analysis.Sizes:
        links = [0, 0, 0]
        if self.links:
            links = [each.ctypes.data for each in vars(self.links[0]).values()]
        kernels = [kernel.address for kernel in self.step.kernels]
        # Mixing members would carry them over their bounds, and localisation mixes them anyway.
        rotates = not self.links and not self.step.bounded.any()
        rescues = self.inflation is None and not self.step.is_linear
        shape = [self.states.width, len(self.step.counts), self.every, self.lag]
        return analysis.Sizes._make([*kernels, *shape, rotates, rescues, *links])

    def attach(self, run: RunView) -> None:
        if not self.memory:
            self.members, step, d = run.particles, self.step, self.states.width
            scratch = analysis.scratch_rows(d, bool(self.links), 1 + self.lag, run.stride)
            self.memory = {
                analysis.SIZES: np.array(self._sizes(), dtype=np.int64),
                analysis.NUMBERS: np.r_[self.inflation or 0, step.counts, step.bounds.ravel()],
                analysis.RESIDUALS: aligned_zeros(
                    (run.count, 2 * len(step.counts) + 1, run.stride)
                ),
                analysis.SCRATCH: aligned_zeros((run.count, scratch, run.stride)),
            }
        for slot, array in self.memory.items():
            (run.point if array.ndim == 1 else run.point_each)(slot, array, run.stride)

    def moments(self, means: Floats, variances: Floats) -> tuple[Arrays, Arrays]:
        # The loop divides by the number of members, and the filter by one less.
        unbiased = variances * (self.members / (self.members - 1))
        return self.states.split(means), self.states.split(unbiased)

    def particles(self, run: RunView, rows: Floats, steps: Indices, rng: Generators) -> Arrays:
        return self.states.split(rows, axis=2)

    def paths(self, run: RunView, final: Indices, rng: Generators) -> Arrays:
        return self.smoothed(run, final, rng)[0]

    def smoothed(
        self, run: RunView, final: Indices, rng: Generators
    ) -> tuple[Arrays, tuple[Arrays, Arrays] | None]:
        n, draws, rngs = run.particles, final.shape[1], per_filter(rng, run.count)
        seeds = np.array([each.integers(2**63) for each in rngs], dtype=np.uint64)
        picked = final if draws <= n else np.tile(np.arange(n), (run.count, 1))
        paths, moments = smooth_members(run, self.links[1] if self.links else None, picked, seeds)
        if draws > n:
            # Further draws come from the Gaussian that has the members' moments.
            members, paths = paths, np.empty((*paths.shape[:3], draws))
            for own, known, each in zip(paths, members, rngs, strict=True):
                weights = each.standard_normal((n, draws - n)) / np.sqrt(n - 1)
                own[..., :n], own[..., n:] = known, known @ (weights - weights.mean(axis=0) + 1 / n)
        self._confine(paths, moments[:, 2])
        split, whole = self.states.split, paths.shape[1] == run.steps
        found = (split(moments[:, 0]), split(moments[:, 1])) if whole else None
        return split(paths.transpose(0, 3, 1, 2)), found

    def _confine(self, paths: Floats, negative: Floats) -> None:
        """Bring paths (filter, kept, row, draw) within bounds. Counts go by their signs."""
        for row in np.flatnonzero(self.step.bounded):
            (lower, upper, whole), values = self.step.bounds[row], paths[:, :, row]
            if whole:
                floors = np.where(negative[:, :, row, None], -np.inf, 0)
                values[:] = np.maximum(np.rint(values), floors)
            else:
                values[:] = np.where(values < lower, 2 * lower - values, values)
                values[:] = np.maximum(np.where(values > upper, 2 * upper - values, values), lower)

    def statistics(self, run: RunView) -> Arrays:
        rows = np.moveaxis(run.row_moments()[0][:, :, self.states.width :], -1, 0)
        found = dict(zip(STATISTICS[:2], rows, strict=False)) | {STATISTICS[2]: rows[2] > 0.5}
        if bounded := self.step.bounded.sum():
            found[STATISTICS[3]] = rows[3] / bounded
        # Weights that are equal by construction say nothing of the filter's health.
        return found | {"ess": np.full(rows[0].shape, np.nan)}

    def explain(self, run: RunView, chain: int, status: int) -> str | None:
        if status != f.COLLAPSED:
            return None
        return (
            "all members predict the same value without noise, and the data differ from it. Check "
            "that value, or give the observation some noise"
        )
