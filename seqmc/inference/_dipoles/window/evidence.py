"""Unbiased replicates of the evidence of static dipoles, and draws from their posterior."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax

from seqmc._errors import Doubt
from seqmc.inference._base.history import History
from seqmc.inference._base.result import Arrays
from seqmc.inference._dipoles.window.annealing import Path, Population, Scales, Window
from seqmc.inference._dipoles.window.collapsed import Integers
from seqmc.inference._dipoles.window.draws import states_of
from seqmc.inference._dipoles.window.pilot import (
    Rescale,
    Tuning,
    in_threads,
    reference_of,
    run_pilot,
)
from seqmc.inference._dipoles.window.prior import Sets, join
from seqmc.inference._method.estimator import Estimator
from seqmc.inference._method.fitting import Floats
from seqmc.inference._precision.stopping import effective_count
from seqmc.io._storage.checkpoints import Tree
from seqmc.models._dipoles.grid import Dynamics
from seqmc.models._dipoles.recording import Recording

NAME = "dipole_window"
#: The replicates of each chain in a fit that is not asked for a precision.
EACH = 4
#: The replicates of such a fit in all, at least, and the effective ones below which it warns.
_FEWEST, _CARRYING = 16, 4
#: The particles of a replicate, and the replicates whose particles are kept for `draws`.
_PARTICLES, _REMEMBERED = 16, 256
#: Less work than this would save little, and could miss a mode unnoticed.
_LEAST_EFFORT = 0.3
#: The streams of random numbers.
_PILOT, _REPLICATES, _DRAWS = range(60, 63)
_UNSETTLED = (
    "The search was still finding better sets of dipoles when it ended, so the evidence may be too "
    "low and the posterior may lack some. Use more particles, or a shorter window."
)


class _Replicate(NamedTuple):
    log_evidence: float
    sets: Sets
    points: Integers
    weights: Floats


class WindowEvidence(Estimator):
    """Each replicate anneals a small population from the pilot's reference to the posterior.

    Parameters
    ----------
    window : Window
    scales : Scales
        One point if they are fixed. If they are free, where the pilot starts.
    seed : int
    effort : float, default 1
        A factor on the work of the pilot and of each replicate.
    rescale : callable, optional
        For free scales: gives the pilot new points, from what it has drawn.
    """

    evidence = "unbiased"

    def __init__(
        self,
        window: Window,
        scales: Scales,
        seed: int,
        effort: float = 1.0,
        rescale: Rescale | None = None,
    ) -> None:
        self.window, self._scales, self._rescale = window, scales, rescale
        self._seed, self._effort = seed, max(effort, _LEAST_EFFORT)
        self._made: dict[int, _Replicate] = {}
        self.doubts, self.relative_variance = [], 0.0

    def tune(self, cores: int) -> None:
        rng = np.random.default_rng([self._seed, _PILOT])
        self._use(run_pilot(self.window, self._scales, self._rescale, self._effort, rng, cores))

    def _use(self, tuning: Tuning) -> None:
        reference = reference_of(self.window, tuning.sets, tuning.weights, mixed=True)
        self.tuning, self._path = tuning, Path(reference, tuning.scales, tuning.informed)
        self._size = round(_PARTICLES * max(tuning.breadth * math.sqrt(self._effort), 1))
        # A move costs about as much as ten particles of a general filter do, at each step.
        self.work = 10.0 * self._size * len(tuning.powers) * tuning.moves * self.window.steps
        self.doubts = [] if tuning.settled else [Doubt(_UNSETTLED)]
        self.attrs = {
            "evidence_method": NAME,
            "evidence_particles": self._size,
            "evidence_choice": f"{NAME}: the dipoles are static, so all their moments can be "
            "integrated out",
        }

    def first_count(self, chains: int) -> int:
        """Return the replicates of a fit that is not asked for a precision."""
        return chains * max(EACH, math.ceil(_FEWEST / chains))

    def too_few(self, logs: Floats) -> list[str]:
        """Warn if the mean of these replicates rests on so few that its error means little."""
        effective = effective_count(logs.ravel())
        if effective >= _CARRYING:
            return []
        message = (
            f"The evidence rests on about {effective:.0f} of {logs.size} replicates, so it may be "
            "too low by more than its error. Pass precision=, or use more particles."
        )
        return [Doubt(message)]

    def state(self) -> Tree:
        return vars(self.tuning) | {k: list(getattr(self.tuning, k)) for k in ("sets", "scales")}

    def restore(self, state: Tree) -> None:
        parts: Tree = {"sets": Sets(*state["sets"]), "scales": Scales(*state["scales"])}
        self._use(Tuning(**state | parts))

    def _replicate(self, index: int) -> _Replicate:
        if index in self._made:
            return self._made[index]
        rng = np.random.default_rng([self._seed, _REPLICATES, index])
        each = Population.start(self.window, self._path, self._size, rng)
        for power in self.tuning.powers.tolist():
            each.advance(power, self.tuning.moves)
        made = _Replicate(each.log_evidence, each.sets, each.points, each.weights)
        if index < _REMEMBERED:
            self._made[index] = made
        return made

    def estimate(self, indices: Integers, cores: int) -> Floats:
        made = in_threads(self._replicate, indices.tolist(), cores)
        return np.array([each.log_evidence for each in made])

    def states(self, indices: Integers, count: int, cores: int) -> tuple[Arrays, Integers]:
        """Draw from the replicates (chain, replicate), as `states_of` does, chain after chain.

        Return also the point of the scales that each draw has.
        """

        def of_chain(chain: int) -> tuple[Sets, Integers]:
            rng = np.random.default_rng([self._seed, _DRAWS, chain])
            made = [self._replicate(index) for index in indices[chain].tolist()]
            shares = softmax([each.log_evidence for each in made])
            weights = (shares[:, None] * [each.weights for each in made]).ravel()
            sets, points = join([x.sets for x in made]), np.concatenate([x.points for x in made])
            pool = Population(self.window, self._path, sets, points, rng)
            pool.weights, pool.power = weights, 1.0
            # A few long chains of moves get further from their starts than many short ones.
            pool.resample(size := min(count, len(weights)))
            sets, points, _ = pool.record(math.ceil(count / size), 2 * self.tuning.moves)
            order = rng.permutation(len(points))[:count]
            return sets.take(order), points[order]

        sets, points = zip(*in_threads(of_chain, range(len(indices)), cores), strict=True)
        at, rng = np.concatenate(points), np.random.default_rng([self._seed, _DRAWS + 1])
        return states_of(self.window, join(list(sets)), self._path.scales.points[at], rng), at

    def draws(
        self, indices: Integers, logs: Floats, count: int, history: History, cores: int
    ) -> tuple[Arrays, Arrays]:
        """Return nothing: a fit has its draws from `states` before it asks for more replicates."""
        return {}, {}


class WindowDraws(NamedTuple):
    """What `sample_window` has found. Unused slots have -1, and a moment of zero."""

    #: (chain, draw, time)
    count: Integers  # type: ignore[assignment]
    #: (chain, draw, time, slot). A dipole is alive at the steps ``birth <= t < end``.
    source: Integers
    birth: Integers
    end: Integers
    #: (chain, draw, recording, time, slot, 3)
    moment: Floats
    #: (chain, replicate): the logs of independent unbiased estimates of the evidence.
    replicates: Floats
    #: It can make more of them: replicate ``i`` belongs to chain ``i % chains``.
    estimator: WindowEvidence


def fixed_scales(scales: ArrayLike, recordings: int) -> Scales:
    """Return the one point of a moment scale and a noise scale, or of a pair for each recording."""
    return Scales(np.broadcast_to(scales, (1, recordings, 2)).astype(float), np.zeros(1))


def sample_window(
    recordings: Sequence[Recording],
    dynamics: Dynamics,
    scales: ArrayLike,
    *,
    seed: int,
    chains: int = 4,
    draws: int = 250,
    effort: float = 1.0,
    cores: int = 1,
) -> WindowDraws:
    """Fit static dipoles that several recordings share, with moments of their own in each.

    The recordings have one grid and as many steps. ``scales`` are as for `fixed_scales`.
    """
    window = Window(recordings, dynamics)
    estimator = WindowEvidence(window, fixed_scales(scales, len(recordings)), seed, effort)
    estimator.tune(cores)
    indices = np.arange(estimator.first_count(chains))
    logs = estimator.estimate(indices, cores).reshape(-1, chains).T
    states = estimator.states(indices.reshape(-1, chains).T, draws, cores)[0]
    by_chain = {k: v.reshape(chains, draws, *v.shape[1:]) for k, v in states.items()}
    return WindowDraws(**by_chain, replicates=logs, estimator=estimator)
