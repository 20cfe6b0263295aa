"""The evidence of random-walk dipoles, by annealed importance sampling (Neal, 2001).

A replicate is one chain that starts from a draw of the prior, and makes a sweep of moves at each of
many rising powers of the likelihood. Its weight is an unbiased estimate of the evidence. A filter
must guess at a source's onset from its first step alone; here every move sees the whole window.

Sources appear at particular powers, as in a change of phase, and most of the variance arises there.
Pilots find those powers and crowd the sweeps at them. They also find where to propose births.

For speed the chains see only the leading components. A last factor of the weight takes them to the
likelihood of all, so nothing is approximated.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from threading import Event
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from seqmc.inference._base.history import History
from seqmc.inference._base.problem import Problem
from seqmc.inference._base.result import Arrays
from seqmc.inference._base.weighted import choose
from seqmc.inference._dipoles.batch import scales_at
from seqmc.inference._dipoles.walk.target import Target, Walkers, leading_components
from seqmc.inference._method.estimator import Estimator
from seqmc.inference._method.fitting import Floats
from seqmc.inference._method.request import Request
from seqmc.io._storage.checkpoints import Tree
from seqmc.models._dipoles.grid import GridDipoles

Indices = NDArray[np.int64]

#: The powers are in bands with equally many sweeps, whose edges the pilots move.
_BANDS, _EVENLY = 32, 0.5
#: The chains of each round of pilots, and the sweeps in a band in each round.
_PILOTS, _ROUNDS = 8, (8, 16, 32, 64)
#: The variance of a log weight at which an error that can be trusted takes about the least work.
_STEADY = 0.7
#: The variance of its last factor above which the chains are given all components.
_MOST_LEFT = 0.25
#: The counted work that is done in a second, and the replicates that should fit into the budget.
_WORK_PER_SECOND, _AFFORDED = 1e8, 64
#: The most sweeps in a band, and in one call, during which Ctrl-C waits.
_MOST_SWEEPS, _CALL = 2000, 64
#: A chain's draws come from so many replicates, each going on with so many sweeps for a draw.
_CONTINUED, _THINNING = 8, 8
_PILOT, _REPLICATE, _DRAW = range(3)


class _Run(NamedTuple):
    walkers: Walkers
    #: The log weight that each band has added, and the (step, source) of each dipole at its end.
    gains: Floats
    visits: Indices
    #: The log of the last factor, for the components after the leading ones.
    rest: float


def _moved_edges(edges: Floats, gains: Floats) -> Floats:
    """Return edges between which the log weights (chain, band) should gain equal variances."""
    lengths = gains.std(axis=0)
    # A source appears late in a short run, so a band also counts for those before it.
    lengths = np.convolve(np.pad(lengths, (1, 2), "edge"), [0.15, 0.3, 0.4, 0.15], "valid")
    # Some sweeps are spread evenly, for the modes that come to lead late and that pilots miss.
    shares = lengths / max(lengths.sum(), 1e-300) + _EVENLY * np.diff(edges**1.5) + 0.05 / _BANDS
    total = np.concatenate([[0], np.cumsum(shares)])
    return np.asarray(np.interp(np.linspace(0, total[-1], len(edges)), total, edges))


class AnnealedWalks(Estimator):
    """Replicates of the evidence of random-walk dipoles at fixed scales, and draws of the paths."""

    evidence = "unbiased"

    def __init__(self, model: GridDipoles, problem: Problem, request: Request) -> None:
        scales = scales_at(problem.program, problem.fixed, 1)[0]
        y, size = problem.series.observed["y"], leading_components(model.recording)
        self._whole = Target(model, y, scales)
        self._target = Target(model, y[:, :size], scales) if size < y.shape[1] else self._whole
        self._seed, self._budget, self._stop = request.seed, request.budget, Event()
        #: The last states of the replicates that were made here.
        self._ends: dict[int, Tree] = {}
        self.doubts = []

    def _each(self, function: Callable[[Any], Any], items: Iterable[Any], cores: int) -> list[Any]:
        with ThreadPoolExecutor(cores) as pool:
            try:
                self._stop.clear()
                return list(pool.map(function, items))
            except BaseException:
                self._stop.set()
                raise

    def _sweep(self, walkers: Walkers, powers: Floats) -> float:
        parts = np.array_split(powers, math.ceil(len(powers) / _CALL))
        return sum(walkers.run(part) for part in parts if not self._stop.is_set())

    def _anneal(self, *key: int) -> _Run:
        walkers = Walkers(self._target, np.random.default_rng([self._seed, 9, *key]))
        gains, visits = np.empty(_BANDS), [np.empty((0, 2), np.int64)]
        least = 1 / self._target.range
        for band in range(_BANDS):
            low, high = self._edges[band : band + 2]
            powers = np.geomspace(low + least, high + least, self._sweeps + 1)[1:] - least
            powers[-1] = high
            gains[band] = self._sweep(walkers, powers)
            if key[0] == _PILOT:
                visits.append(walkers.visits())
        whole = Walkers(self._whole, walkers.rng, walkers.tracks_now())
        rest = whole.log_likelihood() - self._whole.null
        rest -= walkers.log_likelihood() - self._target.null
        return _Run(walkers, gains, np.concatenate(visits), rest)

    def tune(self, cores: int) -> None:
        target, share = self._target, np.linspace(0, 1, _BANDS + 1)
        # At first, half of the bands are spread evenly over the powers and half over their logs.
        powers = np.concatenate([[0], np.geomspace(0.01 / target.range, 1, 500)])
        position = np.sqrt(powers) + np.log1p(powers * target.range) / math.log1p(target.range)
        self._edges, most = np.interp(2 * share, position, powers), _MOST_SWEEPS
        self._edges[-1], visits = 1.0, []
        for turn, sweeps in enumerate(_ROUNDS):
            self._sweeps = min(sweeps, most)
            keys = [(_PILOT, turn, k) for k in range(_PILOTS)]
            runs = self._each(lambda key: self._anneal(*key), keys, cores)
            gains = np.array([run.gains for run in runs])
            visits += [run.visits for run in runs]
            target.propose_near(np.concatenate(visits))
            self._edges = _moved_edges(self._edges, gains)
            dipoles = np.mean([len(run.visits) for run in runs]) / _BANDS
            unit = _BANDS * (dipoles + target.steps) * (target.fields["components"] + 100)
            affordable = _WORK_PER_SECOND * self._budget / (_AFFORDED * unit)
            most = int(np.clip(affordable, 1, _MOST_SWEEPS))
            # The sum of the bands' variances is the steadier estimate, but lacks their covariances.
            variance = max(gains.sum(axis=1).var(ddof=1), gains.var(axis=0, ddof=1).sum())
            if turn and variance < _STEADY:
                break
        wanted = min(math.ceil(self._sweeps * max(variance / _STEADY, 1)), most)
        expected = math.expm1(min(variance * self._sweeps / wanted, 50))
        tuning = {"edges": self._edges, "sweeps": wanted, "visits": np.concatenate(visits)}
        # No number of sweeps lessens the last factor's variance.
        tuning["whole"] = bool(np.var([run.rest for run in runs], ddof=1) > _MOST_LEFT)
        self.restore(tuning | {"work": float(wanted * unit), "relative_variance": expected})

    def state(self) -> Tree:
        return self._tuning

    def restore(self, state: Tree) -> None:
        self._tuning, self._edges, self._sweeps = state, state["edges"], int(state["sweeps"])
        self.work, self.relative_variance = state["work"], state["relative_variance"]
        self._target = self._whole if state["whole"] else self._target
        self._target.propose_near(state["visits"])
        self._whole.fields["birth_maps"] = self._target.fields["birth_maps"]
        self.attrs = {
            "evidence_method": "annealed_walks",
            "evidence_sweeps": _BANDS * self._sweeps,
            "evidence_choice": "annealed_walks: its moves see the whole window, as no filter does",
        }

    def _replicate(self, index: int) -> float:
        run = self._anneal(_REPLICATE, index)
        self._ends[index] = run.walkers.tracks_now()
        return float(self._whole.null + run.gains.sum() + run.rest)

    def estimate(self, indices: Indices, cores: int) -> Floats:
        return np.array(self._each(self._replicate, indices.tolist(), cores))

    def draws(
        self, indices: Indices, logs: Floats, count: int, history: History, cores: int
    ) -> tuple[Arrays, Arrays]:
        """Continue replicates, chosen by weight, at the power 1. Paths have all steps."""
        rng, each = np.random.default_rng([self._seed, 9, _DRAW]), math.ceil(count / _CONTINUED)
        used = np.take_along_axis(indices, choose(softmax(logs, axis=1), _CONTINUED, rng), axis=1)
        self.estimate(np.setdiff1d(used, list(self._ends)), cores)

        def go_on(k: int) -> list[Arrays]:
            own = np.random.default_rng([self._seed, 9, _DRAW, k + 1])
            walkers, states = Walkers(self._whole, own, self._ends[int(used.flat[k])]), []
            for _ in range(each):
                self._sweep(walkers, np.ones(_THINNING))
                states.append(walkers.states())
            return states

        states = [state for part in self._each(go_on, range(used.size), cores) for state in part]
        order, paths = rng.permutation(each * _CONTINUED)[:count], {}
        for name, first in states[0].items():
            values = np.array([state[name] for state in states], dtype=float)
            paths[name] = values.reshape(len(logs), -1, *first.shape)[:, order]
        return {}, paths
