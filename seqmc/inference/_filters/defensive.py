"""A filter that keeps improbable states alive, in case later data favour them.

Ordinary filters spend their particles where the weight is now. They never draw a state with a
chance of one in a million, and soon lose a mode with one in a thousand. This one differs twice:

- A share of its random numbers is log-uniform towards 0 and 1, and weighed accordingly
  (Hesterberg, 1995), so it draws the rare events of any distribution that is drawn by inversion.
  Poisson and binomial counts are sometimes drawn with a higher mean instead.
- Half of its children are shared equally among the occupied intervals of each state, whatever their
  weight (Huber and Kim, 1996). That is a look-ahead factor, which the loop divides out again.

Neither changes the mean of the evidence, and the ordinary draws in the mixture bound the weights.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqmc._jit import array_at
from seqmc.inference._base import frame as f
from seqmc.inference._base.model_step import bootstrap_step, plain_draws
from seqmc.inference._base.problem import Binding, Problem
from seqmc.inference._loop.pieces import NumbaPiece, frame_at, rows_at
from seqmc.inference._loop.plan import Piece, Plan
from seqmc.inference._loop.view import RunView
from seqmc.inference._method.particles import ParticleMethod
from seqmc.models._compiler.scalars import graph, queries, traversal
from seqmc.models._compiler.scalars.graph import Node, Scalar, apply, select
from seqmc.models._program.layout import Store

#: The negative log of the least chance that is sought out, and of the least weight kept alive.
_DEPTH, _ALIVE = 28.0, 50.0
#: The share of a draw's numbers that go to its tails, and the most for all draws of a step.
_SHARE, _SHARES = 0.1, 0.3
#: The intervals of each state, and the most draws of a step that are changed.
_INTERVALS, _MOST_DRAWS = 16, 32
_COUNTS, _WIDTH = ("poisson", "binomial"), f.OWN


def _from_tails(share: float) -> tuple[Scalar, Scalar, Scalar]:
    """Return a distance from 0 or 1, whether it is from 0, and the density of that number."""
    signed = 2 * graph.uniform() - 1
    level = apply("abs", signed)
    tail = apply("exp", level * (-_DEPTH / share))
    doubled = select(apply("lt", level, share), tail, (level - share) / (1 - share))
    doubled = select(apply("lt", doubled, 1e-15), 1e-15, doubled)
    extra = select(apply("lt", doubled, math.exp(-_DEPTH)), 0.0, share / (_DEPTH * doubled))
    return doubled / 2, apply("lt", signed, 0.0), 1 - share + extra


def _raised(count: Node, share: float) -> tuple[Scalar, Scalar]:
    """Return a count whose mean is sometimes raised, and its density over the model's."""
    *trials, rate = count.args
    mean = trials[0] * rate if trials else rate
    rise = select(apply("lt", 0.0, mean), 1 + 2 * apply("sqrt", mean), 0.0)
    if trials:
        part = rise / (trials[0] + 2 * rise + 1)
        rise = (1 - rate) * part
    drawn = graph.variate(
        count.attr, *trials, rate + select(apply("lt", graph.uniform(), share), rise, 0.0)
    )
    log_ratio = select(apply("lt", 0.0, drawn), drawn * apply("log", 1 + rise / rate), 0.0)
    log_ratio += (trials[0] - drawn) * apply("log", 1 - part) if trials else -rise
    return drawn, 1 - share + share * apply("exp", log_ratio)


def _step(binding: Binding, first: bool) -> list[Store]:
    stores = bootstrap_step(binding, first)
    values = [value for _, _, value in stores]
    draws = plain_draws(values)[:_MOST_DRAWS]
    counts = [each for each in plain_draws(values, ("variate",)) if each.attr in _COUNTS]
    del counts[_MOST_DRAWS:]
    # What the first step wastes, it wastes only once.
    share = min(_SHARE, _SHARES / max(len(draws) + len(counts), 1)) * (4 if first else 1)
    density: Scalar = 1.0
    # The latest goes first, since a draw whose operands change becomes another node.
    for count in reversed(counts):
        drawn, factor = _raised(count, share)
        density, *values = traversal.substitute([density, *values], {count: drawn})
        density = density * factor
    changed = {}
    for draw in draws:
        distance, is_low, factor = _from_tails(share)
        if queries.family(draw) == "normal":
            quantile = graph.special("ndtri", distance)
            changed[draw] = select(is_low, quantile, -quantile)
        else:
            changed[draw] = select(is_low, distance, 1 - distance)
        density = density * factor
    density, *values = traversal.substitute([density, *values], changed)
    return [
        (buffer, row, value - apply("log", density) if buffer == f.WEIGHT else value)
        for (buffer, row, _), value in zip(stores, values, strict=True)
    ]


@NumbaPiece
def _share_out(address: int, start: int, n: int, seed: Any) -> int:
    """Write the log of 1 plus the mean, over the states, of an interval's share over its weight."""
    frame = frame_at(address)
    states = rows_at(frame, f.PREVIOUS, frame[_WIDTH, 0])
    log_weights = array_at(frame[f.LOG_WEIGHTS, 0], n, np.float64)
    factors = array_at(frame[f.INCREMENT, 0], n, np.float64)
    weights, interval, mass = np.empty(n), np.empty(n, np.int64), np.empty(_INTERVALS)
    peak, total, varied = -np.inf, 0.0, 0
    for i in range(n):
        peak = max(peak, log_weights[i])
    for i in range(n):
        is_alive = log_weights[i] > peak - _ALIVE
        weights[i], factors[i] = math.exp(log_weights[i] - peak) if is_alive else 0.0, 0.0
        total += weights[i]
    for row in range(states.shape[0]):
        low, high = np.inf, -np.inf
        for i in range(n):
            if weights[i] > 0 and math.isfinite(states[row, i]):
                low, high = min(low, states[row, i]), max(high, states[row, i])
        if not 1e-300 < high - low < np.inf:
            continue
        occupied, scale = 0, _INTERVALS / (high - low)
        mass[:] = 0.0
        for i in range(n):
            interval[i] = -1
            if weights[i] > 0 and low <= states[row, i] <= high:
                interval[i] = min(int((states[row, i] - low) * scale), _INTERVALS - 1)
                occupied += mass[interval[i]] == 0
                mass[interval[i]] += weights[i]
        for i in range(n):
            if interval[i] >= 0:
                factors[i] += total / (occupied * mass[interval[i]])
        varied += 1
    for i in range(n):
        factors[i] = math.log(1 + factors[i] / max(varied, 1))
    return f.DONE


@dataclass(eq=False)
class _DefensivePlan(Plan):
    def attach(self, run: RunView) -> None:
        run.point(_WIDTH, self.layout.width, self.layout.width)


@dataclass(frozen=True, kw_only=True)
class Defensive(ParticleMethod):
    """A filter that keeps improbable states alive. It fits every model, and is unbiased.

    It draws from the far tails of the transition, and spreads half of its particles evenly over
    the range of each state. So it finds a rare switch, or a mode that only later data favour,
    which other filters lose without a sign. Elsewhere it is noisier than `Bootstrap`.

    Parameters
    ----------
    resampling, ess_threshold, smoother
        As for `Bootstrap`.
    """

    _name = "defensive"

    def _plan(self, problem: Problem) -> Plan:
        binding = problem.binding
        pieces: dict[int, Piece] = {
            f.INITIAL: binding.kernel("defensive initial", lambda: _step(binding, True)),
            f.LOOK_AHEAD: _share_out,
            f.PROPOSE: binding.kernel("defensive step", lambda: _step(binding, False)),
        }
        return _DefensivePlan(binding.latent, pieces, whole=frozenset({f.LOOK_AHEAD}))
