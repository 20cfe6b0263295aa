"""Draws of one normal, kept to where conditions hold.

On an interval the draw is exact. For other conditions a *search* cuts the line into cells, finds
the feasible part of each from a parabola through three values, chooses a cell by the probability
of that part, and repeats inside it. Every choice is sometimes left to the normal itself, so no
feasible point is out of reach, and the draw's density is known.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from seqmc.inference._filters.constrained import normal
from seqmc.inference._filters.constrained.constraints import Row
from seqmc.inference._filters.constrained.draws import Interval
from seqmc.models._compiler.scalars import graph, stable
from seqmc.models._compiler.scalars.graph import apply, select

#: The conditions at a value of the standard normal.
Conditions = Callable[[Any], Sequence[Row]]

#: The cells of each round of a search.
_CELLS = (32, 6, 6)
#: The cells are even in ``s``, where the normal is ``_SPREAD s / (1 - s^2)``: fine near its centre,
#: and yet reaching 30,000 sd.
_SPREAD, _EDGE = 6.0, 1 - 1e-4
#: The least share of choices that is left to the normal, and how it grows with the feasible share.
_BLIND, _MORE_BLIND = 0.02, 0.3
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


class Drawn(NamedTuple):
    """A value, and the log of the standard normal density over the density it was drawn with."""

    value: Any
    log_weight: Any


def _tails(interval: Interval) -> tuple[Any, Any, Any]:
    """Mirror an interval into the accurate left tail. Return the sign, and log Phi at its ends."""
    keep = apply("le", interval.lower, 0.0)
    lower = select(keep, interval.lower, stable.neg(interval.upper))
    upper = select(keep, interval.upper, stable.neg(interval.lower))
    return select(keep, 1.0, -1.0), normal.log_cdf(lower), normal.log_cdf(upper)


def _share(low: Any, high: Any) -> Any:
    """Return the share of the probability below the upper end that lies above the lower one."""
    return -apply("expm1", apply("max", low - high, -50.0))


def log_mass(interval: Interval) -> Any:
    """Return the log probability of an interval under the standard normal."""
    _, low, high = _tails(interval)
    return select(apply("lt", low, high), high + apply("log", _share(low, high)), -math.inf)


def draw_between(interval: Interval) -> Drawn:
    """Draw a truncated standard normal. An empty interval gives a plain one, with no weight."""
    sign, low, high = _tails(interval)
    plain, u = graph.normal(), graph.uniform()
    stays = apply("or", interval.holds(plain), apply("not", apply("lt", low, high)))
    level = high + apply("log", 1 - u * _share(low, high))
    inverted = sign * normal.quantile(level)
    return Drawn(select(stays, plain, stable.clip(inverted, *interval)), log_mass(interval))


def _rough_log_mass(interval: Interval) -> Any:
    """Approximate `log_mass` cheaply."""
    width, nearest = interval.upper - interval.lower, apply("abs", stable.clip(0.0, *interval))
    rate = nearest + apply("min", width / 3, 0.8)
    spread = apply("log", -apply("expm1", -rate * width) / rate)
    return (
        select(apply("lt", 1e-150, width), spread - 0.5 * nearest**2, -math.inf) - _LOG_ROOT_TWO_PI
    )


def _add_logs(a: Any, b: Any) -> Any:
    return stable.logsumexp([a, b])


def _feasible_part(cell: Interval, conditions: Conditions) -> Interval:
    """Estimate the least interval that holds all feasible points of a cell."""
    middle, half = (cell.lower + cell.upper) / 2, (cell.upper - cell.lower) / 2
    part = Interval(-1.0, 1.0)
    for left, row, right in zip(*map(conditions, (cell.lower, middle, cell.upper)), strict=True):
        slope, bend = (right.value - left.value) / 2, (right.value + left.value) / 2 - row.value
        limits = Interval(row.lower, row.upper)
        inside = [limits.holds(each.value) for each in (left, row, right)]
        points = [select(ok, x, math.nan) for ok, x in zip(inside, (-1.0, 0.0, 1.0), strict=True)]
        for limit in limits:
            gap = row.value - limit
            root = apply("sqrt", slope * slope - 4 * bend * gap)
            larger = -0.5 * (slope + select(apply("lt", slope, 0.0), -root, root))
            points += [apply("div", gap, larger), apply("div", larger, bend)]
        first: Any = math.inf
        last: Any = -math.inf
        for x in points:
            counts = apply("le", apply("abs", x), 1.0)
            first = select(counts, apply("min", first, x), first)
            last = select(counts, apply("max", last, x), last)
        # At the edge of a function's domain there is no parabola to go by.
        blind = apply("and", graph.is_nan(bend - bend), graph.total(inside))
        part = part.within(Interval(select(blind, -1.0, first), select(blind, 1.0, last)))
    return part.mapped(lambda x: middle + half * x)


def _stretch(s: Any) -> Any:
    return _SPREAD * s / (1 - s * s)


def _squeeze(z: Any) -> Any:
    z = stable.clip(z, -1e9, 1e9)
    return stable.clip(2 * z / (_SPREAD + apply("sqrt", _SPREAD**2 + 4 * z * z)), -_EDGE, _EDGE)


class _Round:
    """One round of a search: an interval, cut into cells."""

    def __init__(self, interval: Interval, conditions: Conditions, count: int) -> None:
        self._interval, self._conditions, self._count = interval, conditions, count
        self._start, stop = interval.mapped(_squeeze)
        self._step = (stop - self._start) / count
        index, so_far = graph.carried(0.0), graph.carried(-math.inf)
        summed = _add_logs(so_far, self._score(index))
        #: An estimate of the log probability of the interval's feasible part.
        self.log_total = graph.retry(
            summed, apply("le", count - 1, index), (), {index: index + 1, so_far: summed}
        )

    def _cell(self, index: Any) -> Interval:
        return Interval(index, index + 1).mapped(lambda k: _stretch(self._start + k * self._step))

    def _score(self, index: Any) -> Any:
        return _rough_log_mass(_feasible_part(self._cell(index), self._conditions))

    def choose(self) -> tuple[Interval, Any]:
        """Return a cell, and the log of the probability of choosing it."""
        index, so_far = graph.carried(0.0), graph.carried(0.0)
        summed = so_far + stable.exp(self._score(index) - self.log_total)
        done = apply(
            "or", apply("le", graph.uniform(), summed), apply("le", self._count - 1, index)
        )
        aimed = graph.retry(index, done, (), {index: index + 1, so_far: summed})

        plain = draw_between(self._interval)
        place = apply("floor", (_squeeze(plain.value) - self._start) / self._step)
        share = _blind_share(self.log_total, plain.log_weight)
        blind = apply("lt", graph.uniform(), share)
        chosen = select(blind, stable.clip(place, 0.0, self._count - 1), aimed)
        cell = self._cell(chosen)
        logs = log_mass(cell) - plain.log_weight, self._score(chosen) - self.log_total
        return cell, _log_mixture(share, *logs)


def _blind_share(log_feasible: Any, log_whole: Any) -> Any:
    share = _BLIND + _MORE_BLIND * stable.exp(apply("min", log_feasible - log_whole, 0.0))
    return select(apply("lt", -math.inf, log_feasible), share, 1.0)


def _log_mixture(share: Any, log_blind: Any, log_aimed: Any) -> Any:
    aimed = select(apply("lt", share, 1.0), apply("log1p", -share) + log_aimed, -math.inf)
    return _add_logs(apply("log", share) + log_blind, aimed)


def searched_log_mass(interval: Interval, conditions: Conditions) -> Any:
    """Estimate the log probability of the part of an interval where conditions hold."""
    return _Round(interval, conditions, _CELLS[0]).log_total


def search(interval: Interval, conditions: Conditions) -> Drawn:
    """Draw a standard normal from an interval, most often where conditions hold."""
    cell, log_chance = interval, 0.0
    for count in _CELLS:
        cell, log_choice = _Round(cell, conditions, count).choose()
        log_chance = log_chance + log_choice
    part = _feasible_part(cell, conditions)
    # The parabola may cut a sliver off. Far in a tail, the probability lies within 1 / z of an end.
    nearest = apply("abs", stable.clip(0.0, *part))
    margin = 0.02 * apply("min", part.upper - part.lower, 1 / (1 + nearest))
    part = cell.within(Interval(part.lower - margin, part.upper + margin))
    log_part, log_cell = log_mass(part), log_mass(cell)
    share = _blind_share(log_part, log_cell)
    blind = apply("lt", graph.uniform(), share)
    value = draw_between(Interval(*map(select, (blind, blind), cell, part))).value
    log_aimed = select(part.holds(value), -log_part, -math.inf)
    log_weight = -log_chance - _log_mixture(share, -log_cell, log_aimed)
    usable = apply("and", apply("lt", *interval), apply("lt", log_weight, math.inf))
    return Drawn(select(usable, value, 0.0), select(usable, log_weight, -math.inf))
