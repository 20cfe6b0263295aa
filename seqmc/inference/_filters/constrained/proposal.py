"""A proposal inside the feasible set.

The draws of a step are made in turn, each kept to the conditions in which it comes last, given the
draws before it (Geweke, Hajivassiliou and Keane's simulator). For one bounded state that is::

    x ~ p(x | parent) on [a, b]        w = p(y | x) P(a <= x <= b | parent)

The normals behind the draws come from one of a few Gaussians: the model's own, a twisted one, and
those shifted towards a part of the feasible set. The weight is that of their mixture. Whatever this
does not see to, such as an unusual family, is left to rejection, so the target stays the same.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from seqmc.inference._filters.constrained import counts, coupling, truncated
from seqmc.inference._filters.constrained.constraints import Row
from seqmc.inference._filters.constrained.draws import EVERYWHERE, Draw, Interval
from seqmc.models._compiler.scalars import graph, stable, traversal
from seqmc.models._compiler.scalars.affine import NotAffineError, affine
from seqmc.models._compiler.scalars.graph import Node, Scalar, apply, select

#: The mean and sd of some draws' normals, as graphs of the draws before. The others are standard.
Gaussian = Mapping[Node, tuple[Any, Any]]

#: The share of particles that are drawn with no twist, or with no shift to a part that was guessed.
_DEFENSIVE = 0.15
#: Limits on a kernel's size: the draws that are searched for, and the slopes of a projection.
_MOST_SEARCHES, _MOST_SLOPES = 6, 150
#: The sd of the points from which parts of the feasible set are sought.
_SCATTER = 3.0
#: The probability beyond so many sd is lost in rounding beside 1.
_FAR = 8.5
_STANDARD = (0.0, 1.0)


class _Component(NamedTuple):
    log_share: Any
    gaussian: Gaussian


def _at(rows: Iterable[Row], values: Mapping[Node, Any]) -> list[Row]:
    return [row._replace(value=traversal.substitute([row.value], values)[0]) for row in rows]


def _finite(value: Any) -> Any:
    return apply("lt", apply("abs", value), math.inf)


class Proposal:
    """Builds the graphs that keep ``draws``, in this order, to conditions on them."""

    def __init__(self, rows: Sequence[Row], draws: Sequence[Draw]) -> None:
        self._draws = draws
        self._rows = [row for row in rows if self._places(row)]
        self._own: list[list[Row]] = [[] for _ in draws]
        self._implied: list[list[Row]] = [[] for _ in draws]
        for row in self._rows:
            self._own[self._places(row)[-1]].append(row)
        for index in reversed(range(len(draws))):
            for row in coupling.implied(self._own[index] + self._implied[index], draws[index]):
                if (places := self._places(row)) and places[-1] < index:
                    self._implied[places[-1]].append(row)
        smooth = [r for r in self._rows if not any(draws[i].is_count for i in self._places(r))]
        shared = {i for row in smooth if len(places := self._places(row)) > 1 for i in places}
        #: The conditions that have to do with a draw that shares one.
        self._coupled = [row for row in smooth if shared & set(self._places(row))]

    def _places(self, row: Row) -> list[int]:
        nodes = set(traversal.walk([row.value]))
        return [index for index, draw in enumerate(self._draws) if draw.node in nodes]

    def _limits(self, index: int, earlier: Mapping[Node, Any]) -> tuple[Interval, list[Row]]:
        """Return the interval that a draw's normal must lie in, and the other conditions on it."""
        draw, interval, unsolved = self._draws[index], EVERYWHERE, []
        for rows, hull in ((self._own[index], False), (self._implied[index], True)):
            for row in rows:
                if solved := draw.solve(row, hull):
                    interval = interval.within(Interval(*traversal.substitute(solved, earlier)))
                elif not hull:
                    unsolved.append(row)
        return interval, _at(unsolved, earlier)

    def _shifts(self, gaussian: Gaussian) -> list[tuple[Any, dict[Node, Any]]]:
        """Return the log densities of the likeliest feasible points, and the shifts to them."""
        noise = {draw.node: graph.symbol() for draw in self._draws}
        values: dict[Node, Any] = {}
        for draw in self._draws:
            mean, sd = traversal.substitute(gaussian.get(draw.node, _STANDARD), values)
            values |= draw.at(mean + sd * noise[draw.node])
        rows = _at(self._coupled, values)
        used = set(traversal.walk(row.value for row in rows))
        unknowns = [z for z in noise.values() if z in used]
        if not 0 < len(rows) * len(unknowns) <= _MOST_SLOPES:
            return []
        try:
            affine([row.value for row in rows], unknowns)
            starts: list[dict[Node, Scalar]] = [dict.fromkeys(unknowns, 0.0)]
        except NotAffineError:
            scatter = {z: _SCATTER * graph.normal() for z in unknowns}
            starts = [scatter, {z: -value for z, value in scatter.items()}]
        found, lasts = [], [self._places(row)[-1] for row in self._coupled]
        for start in starts:
            pushes = coupling.pushes(rows, start)
            square = graph.total(graph.total(push[z] for push in pushes) ** 2 for z in unknowns)
            # A draw's own conditions truncate it, which is better than any shift.
            shifts = {
                node: graph.total(p[z] for p, last in zip(pushes, lasts, strict=True) if last > i)
                for i, (node, z) in enumerate(noise.items())
                if z in used
            }
            found.append((select(_finite(square), -0.5 * square, -1e9), shifts))
        return found

    def _components(self, gaussian: Gaussian, share: float) -> list[_Component]:
        points, log_share = self._shifts(gaussian), math.log(share)
        if not points:
            return [_Component(log_share, gaussian)]
        found, shares = [], [1.0]
        if len(points) > 1:
            found.append(_Component(log_share + math.log(_DEFENSIVE), gaussian))
            likely = stable.softmax([height for height, _ in points])
            shares = [(1 - _DEFENSIVE) * (0.1 + 0.8 * each) for each in likely]
        for part, (_, shifts) in zip(shares, points, strict=True):
            shifted = dict(gaussian)
            for node, shift in shifts.items():
                mean, sd = gaussian.get(node, _STANDARD)
                shifted[node] = mean + sd * select(_finite(shift), shift, 0.0), sd
            found.append(_Component(log_share + apply("log", part), shifted))
        return found

    def _standardised(
        self, index: int, limits: tuple[Interval, list[Row]], mean: Any, sd: Any
    ) -> tuple[Interval, truncated.Conditions]:
        interval = limits[0].mapped(lambda z: apply("div", z - mean, sd))
        return interval, lambda e: _at(limits[1], self._draws[index].at(mean + sd * e))

    def _log_mass(self, index: int, limits: tuple[Interval, list[Row]], mean: Any, sd: Any) -> Any:
        interval, conditions = self._standardised(index, limits, mean, sd)
        if limits[1]:
            return truncated.searched_log_mass(interval, conditions)
        return truncated.log_mass(interval) if limits[0] != EVERYWHERE else 0.0

    def is_needed(self) -> Scalar:
        """Tell whether a limit is within the draws' reach. The answer depends on none of them."""
        needed: Scalar = 0.0
        for index, draw in enumerate(self._draws):
            interval, unsolved = self._limits(index, {})
            if unsolved or draw.is_count or any(map(graph.is_draw, traversal.walk(interval))):
                return 1.0
            near = apply("lt", -_FAR, interval.lower), apply("lt", interval.upper, _FAR)
            needed = apply("or", needed, apply("or", *near))
        return needed

    def log_chance(self, gaussian: Gaussian) -> Any:
        """Estimate the log probability that a draw from a Gaussian is feasible."""
        heights = [height for height, _ in self._shifts(gaussian)]
        # A half-space at the distance of the likeliest point stands for the coupled conditions.
        tails = [graph.special("log_ndtr", -apply("sqrt", -2 * each)) for each in heights]
        total = stable.logsumexp(tails) if tails else 0.0
        values: dict[Node, Any] = {}
        for index, draw in enumerate(self._draws):
            mean, sd = traversal.substitute(gaussian.get(draw.node, _STANDARD), values)
            limits, centre = self._limits(index, values), mean
            if draw.is_count:
                between = counts.Between(draw.node, *limits[0])
                total, centre = total + between.log_mass, between.clipped(between.mean)
            elif not set(self._own[index]) & set(self._coupled):
                total = total + self._log_mass(index, limits, mean, sd)
                centre = stable.clip(mean, *limits[0])
            values |= draw.at(centre)
        return total

    def _draw(self, components: list[_Component]) -> tuple[dict[Node, Any], Any]:
        u, edge, beyond = graph.uniform(), 0.0, []
        for component in components[:-1]:
            edge = edge + stable.exp(component.log_share)
            beyond.append(apply("lt", edge, u))

        def chosen(options: Sequence[Any]) -> Any:
            result = options[0]
            for passed, option in zip(beyond, options[1:], strict=True):
                result = select(passed, option, result)
            return result

        values: dict[Node, Any] = {}
        log_weight: Any = 0.0
        densities, searches = [each.log_share for each in components], 0
        for index, draw in enumerate(self._draws):
            limits = self._limits(index, values)
            if draw.is_count:
                between = counts.Between(draw.node, *limits[0])
                values[draw.node], log_weight = between.draw(), log_weight + between.log_mass
                continue
            searches += bool(limits[1])
            limits = limits if searches <= _MOST_SEARCHES else (limits[0], [])
            laws = [
                tuple(traversal.substitute(each.gaussian.get(draw.node, _STANDARD), values))
                for each in components
            ]
            mean, sd = map(chosen, zip(*laws, strict=True))
            interval, conditions = self._standardised(index, limits, mean, sd)
            if limits[1]:
                e, log_factor = truncated.search(interval, conditions)
            elif limits[0] != EVERYWHERE:
                e, log_factor = truncated.draw_between(interval)
            else:
                e, log_factor = graph.normal(), 0.0
            z = mean + sd * e
            values |= draw.at(z)
            log_weight += log_factor + (0.0 if z is e else apply("log", sd) + (e - z) * (e + z) / 2)
            if len(distinct := dict.fromkeys(laws)) > 1:
                for m, s in distinct:
                    mass = self._log_mass(index, limits, m, s)
                    scale = apply("log", s) + select(_finite(mass), mass, 0.0)
                    distinct[m, s] = -0.5 * apply("div", z - m, s) ** 2 - scale
                densities = [a + distinct[law] for a, law in zip(densities, laws, strict=True)]
        # Any shares that add up to 1 at each point would do, so a search's masses may be rough.
        own = chosen(densities) - chosen([each.log_share for each in components])
        return values, log_weight + (own - stable.logsumexp(densities))

    def draw(
        self, outputs: Sequence[Scalar], twisted: Gaussian | None = None
    ) -> tuple[list[Scalar], Scalar]:
        """Return outputs of the draws as proposed, and the log of the model's density over that."""
        components = self._components({}, _DEFENSIVE if twisted else 1.0)
        components += self._components(twisted, 1 - _DEFENSIVE) if twisted else []
        values, log_weight = self._draw(components)
        drawn = traversal.substitute(outputs, values)
        # Far in a tail a draw may overflow. The model's own then takes its place, with no weight.
        usable = stable.all_of([apply("lt", log_weight, math.inf), *map(_finite, drawn)])
        kept = [select(usable, new, old) for new, old in zip(drawn, outputs, strict=True)]
        return kept, select(usable, log_weight, -math.inf)
