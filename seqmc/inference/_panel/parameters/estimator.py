"""The evidence of a panel over its free parameters, and draws of them with the units' paths."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from seqmc._errors import CollapseError, quoted
from seqmc.inference._base.history import History
from seqmc.inference._base.result import Arrays
from seqmc.inference._base.weighted import choose, log_sum
from seqmc.inference._kalman import diffuse
from seqmc.inference._method.estimator import Estimator
from seqmc.inference._method.fitting import Floats, Keys
from seqmc.inference._method.method import FilterMethod
from seqmc.inference._panel.panel import Panel
from seqmc.inference._panel.parameters.pilots import PanelPilots
from seqmc.inference._panel.parameters.target import PICKS, PanelTarget
from seqmc.inference._parameters.coverage import misses_a_mode
from seqmc.inference._parameters.space import Points
from seqmc.inference._parameters.tempered.annealing import Stage, anneal, restored, saved
from seqmc.io._storage.checkpoints import Tree

#: The streams of random numbers.
_PILOTS, _REPLICATES, _DRAWS = range(50, 53)
#: The work for which a replicate's points are counted, their limits, and a tempered run's.
_BATCH, _FEWEST, _MOST, _RUN = 4e6, 8, 256, 128
#: The effective draws that a chain should have: at any cost, for the `_USUAL` work, and beyond
#: which it gets only what the `_SPARE` work gives.
_LEAST, _EFFECTIVE, _USUAL, _SPARE = 25, 100, 2e8, 4e7
#: The bytes of replicates that are remembered, so that the draws need not make them again.
_REMEMBERED = 2**28
#: Beyond this variance of a point's log-likelihood, the evidence rests on luck too rare to be met.
_TOO_NOISY = 3.0
_TUNING = ("size", "work", "relative_variance", "evidence", "attrs", "doubts")
_EVIDENCE = ("approximate", "constrained", "unbiased")


class Weighted(NamedTuple):
    """Shared points with the records of `Trials.picks`."""

    points: Points
    records: NDArray[Any]
    #: They sum to the evidence; and (point, unit), to that of the data without each unit's.
    log_weights: Floats
    log_weights_without: Floats


def _without_each(logs: Floats) -> Floats:
    """Sum (point, unit) over all units but one, in turn. A term may be minus infinity."""
    padded = np.pad(logs, ((0, 0), (1, 1)))
    before, after = padded.cumsum(axis=1), padded[:, ::-1].cumsum(axis=1)[:, ::-1]
    return before[:, :-2] + after[:, 2:]


class PanelEvidence(Estimator):
    """Importance sampling of the shared parameters. A replicate is a batch of points.

    Parameters
    ----------
    panel, seed
    inner : str or FilterMethod
        The filter. With ``"auto"`` the pilots choose it.
    particles : int, optional
        Those of each filter. By default the pilots choose them for each unit.
    """

    def __init__(
        self, panel: Panel, inner: str | FilterMethod, seed: int, particles: int | None = None
    ) -> None:
        self.panel, self.inner, self.seed, self._adapts = panel, inner, seed, particles is None
        self.target = PanelTarget(panel, inner, particles)
        self.attrs, self.doubts, self.stages = {}, [], list[Stage]()
        self._remembered: dict[int, Weighted] = {}

    def tune(self, cores: int) -> None:
        target, space = self.target, self.target.space
        target.use(cores)
        rng = np.random.default_rng([self.seed, _PILOTS])
        pilots = PanelPilots(target, rng, adapts=self._adapts, chooses=self.inner == "auto")
        pilots.run()
        self.stages, sweeps = pilots.stages, sum(len(each.moves) for each in pilots.stages)
        size = int(np.clip(_BATCH / target.work // _FEWEST * _FEWEST, _FEWEST, _MOST))
        self.size = max(size, _RUN) if self.stages else size
        self.work = target.work * self.size * (1 + sweeps)
        # The proposal was judged before its last fit, and with noisier likelihoods.
        spread = 3 * (1 + len(self.stages)) if self.stages else 0.6 / pilots.efficiency - 1
        self.relative_variance = (
            max(spread, math.expm1(min(pilots.noise.sum(), 3)), 0.3) / self.size
        )
        kinds = {each.integrated_evidence for each in target.likelihoods}
        self.evidence = next(kind for kind in _EVIDENCE if kind in kinds)
        first = target.likelihoods[pilots.noisiest if pilots.noisy else 0]
        self.attrs = {
            **first.attrs,
            **diffuse.attrs(self.panel.problems[0]),
            "n_particles": self.size,
            "state_particles": max(target.particles) if pilots.noisy else 0,
            "unit_draws": target.draws,
            "shared_params": ", ".join(space.shared.shapes),
            "unit_params": ", ".join(space.local),
            "evidence_route": (
                f"tempered SMC with {self.size} particles in {1 + len(self.stages)} stages"
                if self.stages
                else f"importance sampling in batches of {self.size}"
            )
            + f", with {target.draws} filter{'s' * (target.draws > 1)} for each unit",
        }
        if pilots.reason:
            self.attrs["inner_reason"] = pilots.reason
        self.doubts = self._doubts(pilots, cores)

    def _doubts(self, pilots: PanelPilots, cores: int) -> list[str]:
        target, space, named, doubts = self.target, self.target.space, self.panel.named, []
        if pilots.beta < 1:
            doubts.append(
                "Tempering did not reach the posterior, so the evidence may be far too low. Check "
                "that the priors are on the scale of the data."
            )
        if (noise := pilots.noise.sum()) > _TOO_NOISY:
            doubts.append(
                f"With {target.draws:,} filters for each unit, the panel's log-likelihood still "
                f"has a variance of {noise:.2g}, most of all from "
                f"{named.name(int(pilots.noise.argmax()))}, so the evidence may be too low by more "
                "than its error. Check its data for an outlier, or use heavier tails"
                + ("." if self._adapts else " or more particles.")
            )
        if not self.stages and pilots.efficiency < 0.05:
            tied = f", as {quoted(space.tied)} ties the units together" * bool(space.tied)
            doubts.append(
                f"No proposal fits the {space.size} shared dimensions well{tied}, so the evidence "
                "may be too low by more than its error. Pass a small precision= to test it."
            )
        # Pilots that choose the filter have made this check themselves.
        if getattr(self.inner, "_name", self.inner) == "twisted":
            unit, method = pilots.noisiest, target.likelihoods[0].method
            values = {k: v[0] for k, v in space.taken_by(pilots.typical, unit, slice(1)).items()}
            if misses_a_mode(self.panel.problems[unit], method, values, self.seed, cores):
                doubts.append(
                    "The twisted inner filter keeps to one of several modes of the states, so the "
                    "evidence is too low by more than its error. Use method='auto'."
                )
        return doubts

    def state(self) -> Tree:
        tuning = {name: getattr(self, name) for name in _TUNING}
        return tuning | {"target": self.target.state(), "stages": saved(self.stages)}

    def restore(self, state: Tree) -> None:
        for name in _TUNING:
            setattr(self, name, state[name])
        self.target.restore(state["target"])
        self.stages = restored(state["stages"])
        self._remembered.clear()

    def weighted(self, index: int) -> Weighted:
        """Return a replicate's points, whose weights sum to its estimate."""
        if (found := self._remembered.get(index)) is None:
            rng = np.random.default_rng([self.seed, _REPLICATES, index])
            cloud, log_weights = anneal(self.target, self.stages, self.size, rng)
            records: NDArray[Any] = cloud.keys
            logs = records["logs"]
            with np.errstate(invalid="ignore"):
                if self.stages:
                    without = log_weights[:, None] - logs
                else:
                    # This counts the points, too, that one unit alone rules out.
                    ratios = self.target.space.values(cloud.points)[1] - cloud.log_proposal
                    without = (ratios - math.log(self.size))[:, None] + _without_each(logs)
            without = np.where(np.isnan(without), -np.inf, without)
            found = Weighted(cloud.points, records, log_weights, without)
            if len(self._remembered) * sum(each.nbytes for each in found) < _REMEMBERED:
                self._remembered[index] = found
        return found

    def estimate(self, indices: NDArray[np.int64], cores: int) -> Floats:
        self.target.use(cores)
        return np.array([log_sum(self.weighted(int(index)).log_weights) for index in indices])

    @property
    def _effective(self) -> float:
        """The pilots' guess at the effective points of a replicate."""
        return self.size / (1 + self.size * self.relative_variance)

    def enough_for(self, count: int) -> int:
        """Guess the replicates that a chain's ``count`` draws need."""
        rate = self._effective / self.work
        least = np.clip(rate * _USUAL, min(count, _LEAST), min(count, _EFFECTIVE))
        return math.ceil(np.clip(rate * _SPARE, least, 2 * count) / self._effective)

    def pool(self, indices: NDArray[np.int64], count: int) -> Weighted:
        """Join the first of a chain's replicates: as many as ``count`` draws can gain from."""
        most = max(math.ceil(4 * count / self._effective), 32)
        parts = zip(*map(self.weighted, indices[:most].tolist()), strict=True)
        pool = Weighted._make(map(np.concatenate, parts))
        if not np.isfinite(pool.log_weights).any():
            raise CollapseError(
                f"At each of a chain's {len(pool.points)} draws of the parameters, the filters of "
                "some unit all failed. Use more particles, or widen the observation's distribution."
            )
        return pool

    def resample(self, pools: list[Weighted], count: int) -> tuple[Arrays, Keys]:
        """Return parameters (chain, draw, ...), and their filters' keys (chain, draw, unit)."""
        rng, parts = np.random.default_rng([self.seed, _DRAWS]), []
        for pool in pools:
            picked = choose(softmax(pool.log_weights)[None], count, rng)[0]
            # Copies stand together, as in a Markov chain, so that ArviZ counts them once.
            picked = picked[np.argsort(rng.permutation(len(pool.points))[picked], kind="stable")]
            records, own = pool.records[picked], (np.arange(count), np.arange(count) % PICKS)
            parts.append((pool.points[picked], records["own"][own], records["keys"][own]))
        points, coordinates, keys = map(np.concatenate, zip(*parts, strict=True))
        values = self.target.space.unit_values(points, coordinates[:, None])[0]
        shape = (len(pools), count)
        parameters = {k: np.array(v).reshape(*shape, *v.shape[2:]) for k, v in values.items()}
        return parameters, keys.reshape(*shape, -1)

    def paths(self, unit: int, parameters: Arrays, keys: Keys, history: History) -> Arrays:
        """Replay a unit's filters, whose keys are (chain, draw), for (chain, draw, kept, ...)."""
        target, rng = self.target, np.random.default_rng([self.seed, _DRAWS, 1, unit])
        own, first, which = np.unique(keys.ravel(), return_index=True, return_inverse=True)
        order = np.argsort(which, kind="stable")
        turn = np.empty_like(which)
        turn[order] = np.arange(len(which)) - np.searchsorted(which[order], which[order])
        each, likelihood = min(int(turn.max()) + 1, 4), target.likelihoods[unit]
        values, ends = (
            target.space.taken_by(parameters, unit, first),
            len(likelihood.problem.series),
        )
        size = target.particles[unit]
        paths = likelihood.paths(values, own[:, None], [ends], size, history, each, rng)
        rows = which.reshape(keys.shape), turn.reshape(keys.shape) % each
        return {name: drawn[rows] for name, drawn in paths.items()}

    def draws(
        self, indices: NDArray[np.int64], logs: Floats, count: int, history: History, cores: int
    ) -> tuple[Arrays, Arrays]:
        """Return the parameters alone: the units' `paths` differ in length."""
        self.target.use(cores)
        return self.resample([self.pool(each, count) for each in indices], count)[0], {}
