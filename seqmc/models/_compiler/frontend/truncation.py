"""Draws from ``pm.Truncated``, however little probability lies between its bounds.

A quick method comes first: the quantile function if there is one, and otherwise some rounds of
rejection. Particles that it fails get a slow one, which works on the log scale: bisection of the
smaller tail, a pass over a finite support, or, given only a density, a pass over a fine grid.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant

from seqmc.models._compiler.frontend import densities, tails
from seqmc.models._compiler.frontend.draws import within
from seqmc.models._compiler.frontend.incomplete import Graph
from seqmc.models._compiler.frontend.values import nodes_of
from seqmc.models._compiler.scalars import graph, stable, traversal
from seqmc.models._compiler.scalars.graph import Node, Tensor, apply, check, select
from seqmc.models._compiler.scalars.tensors import as_objects, settle

#: Rounds of rejection before the slow method takes over.
_ROUNDS = 100
#: The least probability between the bounds that a quantile function resolves well.
_RESOLVED = 1e-3
#: A grid's spacing in the log of the distance to a bound, and its points on each side of 0.
_SPACING, _REACH = 0.04, 1000
_SOME_MASS = "lower <= upper, with some probability between them"


def _midpoint(low: Any, high: Any, smallest: float) -> Any:
    """Halve the exponents between two numbers first, and then their difference."""
    a, b = (apply("max", apply("abs", each), smallest) for each in (low, high))
    geometric = apply("sqrt", a) * apply("sqrt", b) * select(apply("lt", low, 0), -1, 1)
    apart = apply("lt", 4 * apply("min", a, b), apply("max", a, b))
    spans_zero = apply("and", apply("lt", low, 0), apply("lt", 0, high))
    return select(spans_zero, 0, select(apart, geometric, 0.5 * (low + high)))


def _carried_if(needed: Any, first: Any) -> Node:
    return graph.carried(select(needed, first, math.nan))


def _choice(k: Node, last: Any, value: Any, log_weight: Any) -> Any:
    """Count ``k`` up to ``last``, keeping each value with its share of the weight so far."""
    kept, so_far, u = graph.carried(math.inf), graph.carried(-math.inf), graph.uniform()
    counts = apply("and", apply("le", k, last), apply("lt", log_weight, math.inf))
    log_weight = select(counts, log_weight, -math.inf)
    log_total = stable.logsumexp([so_far, log_weight])
    chosen = select(apply("lt", apply("log", u) + log_total, log_weight), value, kept)
    updates = {k: k + 1, kept: chosen, so_far: log_total}
    x = graph.retry(chosen, apply("not", apply("lt", k, last)), [u], updates)
    return check(x, apply("lt", x, math.inf), _SOME_MASS)


class _Truncated:
    """One truncated variable. All its tensors have the variable's shape."""

    def __init__(self, inline: Callable[..., list[Any]], node: Any, inputs: Sequence[Any]) -> None:
        op = node.op
        self._inline, self._op, self._inputs = inline, op, list(inputs)
        # Some densities, such as Interpolated's, read their constants.
        pairs = zip(node.inputs[:-2], op.inner_inputs, strict=False)
        parameters = (outer if isinstance(outer, Constant) else inner for outer, inner in pairs)
        self._base = op.base_rv_op.make_node(*parameters).default_output()
        self._discrete = tails.is_discrete(self._base)
        self._shape = self._lowered([self._base], {})[0].shape
        self._lower, self._upper = (
            np.broadcast_to(as_objects(each), self._shape) for each in inputs[-2:]
        )
        self._point = pt.tensor(dtype="float64", shape=self._shape)

    def _lowered(self, outputs: Sequence[Graph], values: dict[Graph, Tensor]) -> list[Tensor]:
        variables = [*self._op.inner_inputs, *values]
        inputs = [*self._inputs, *map(settle, values.values())]
        return [as_objects(each) for each in self._inline(variables, inputs, outputs)]

    def _at(self, outputs: Sequence[Graph], point: Tensor) -> list[Tensor]:
        lowered = self._lowered(outputs, {self._point: point})
        return [np.broadcast_to(each, self._shape) for each in lowered]

    def _each(self, function: Callable[..., Any], *tensors: Any) -> Tensor:
        return graph.elementwise(function, *(np.broadcast_to(t, self._shape) for t in tensors))

    def draw(self) -> Tensor:
        """Return the draws."""
        with densities.corrected():
            family = tails.family_of(self._base)
            if family is not None and family in tails.SUMMED:
                quick = self._by_rejection(_ROUNDS)
                return self._or_else(quick, self._by_enumeration(family, self._fails(quick)))
            try:
                both = tails.tails(self._base, self._point)
            except NotImplementedError:
                return self._without_tails()
            inverted = self._by_quantile(both)
            quick = self._by_rejection(_ROUNDS) if inverted is None else inverted
            return self._or_else(quick, self._by_bisection(both, self._fails(quick)))

    def _without_tails(self) -> Tensor:
        if not self._discrete:
            with suppress(NotImplementedError):
                density = pm.logp(self._base, self._point, warn_rvs=False)
                quick = self._by_rejection(10 * _ROUNDS)
                return self._or_else(quick, self._by_grid(density, self._fails(quick)))
        return self._each(self._explained, self._by_rejection(None))

    def _explained(self, x: Any) -> Any:
        requirement = (
            "probability above about 1e-4 between lower and upper, since the distribution "
            "has no distribution function; widen the bounds, or give it a logcdf"
        )
        return check(x, apply("eq", x, x), requirement)

    def _fails(self, quick: Tensor) -> Tensor:
        """Tell where a draw is outside the bounds. An invalid one, NaN, is not."""

        def outside(x: Any, lower: Any, upper: Any) -> Any:
            return apply("or", apply("lt", x, lower), apply("lt", upper, x))

        return self._each(outside, quick, self._lower, self._upper)

    def _or_else(self, quick: Tensor, slow: Tensor) -> Tensor:
        return self._each(select, self._fails(quick), slow, quick)

    def _by_rejection(self, rounds: int | None) -> Tensor:
        """Return the first draw inside the bounds, or the last of so many rounds."""
        outside = set(traversal.walk(nodes_of(self._inputs)))

        def draws_of(x: Any) -> list[Node]:
            return [n for n in traversal.walk([x]) if graph.is_draw(n) and n not in outside]

        proposals, used, results = self._lowered([self._base], {})[0], set[Node](), []
        for k, x in enumerate(proposals.flat):
            if not used.isdisjoint(draws_of(x)):
                x = self._lowered([self._base], {})[0].flat[k]
            own, lower, upper = draws_of(x), self._lower.flat[k], self._upper.flat[k]
            used.update(own)
            x = x + check(0.0, apply("le", lower, upper), "lower <= upper")
            done, counts = within(lower, x, upper), {}
            if rounds is not None:
                count = graph.carried(1.0)
                done, counts = apply("or", done, apply("le", rounds, count)), {count: count + 1}
            results.append(graph.retry(x, done, own, counts))
        return graph.tensor(results, self._shape)

    def _start(self) -> Tensor:
        """Return the points just before the intervals."""
        if not self._discrete:
            return self._lower
        return self._each(lambda lower: apply("ceil", lower) - 1, self._lower)

    def _by_quantile(self, both: tails.Tails) -> Tensor | None:
        """Invert the distribution function; give an infinite draw where that is too coarse."""
        with suppress(NotImplementedError):
            quantile = pm.icdf(self._base, self._point, warn_rvs=False)
            low, high = (
                self._each(stable.exp, self._at(both[:1], end)[0])
                for end in (self._start(), self._upper)
            )
            level = self._each(lambda a, b: a + (b - a) * graph.uniform(), low, high)

            def guarded(x: Any, mass: Any, lower: Any, upper: Any) -> Any:
                beyond = select(apply("lt", upper, math.inf), math.inf, -math.inf)
                # An invalid parameter spoils the mass too; a quantile function may fail alone.
                broken = apply("and", graph.is_nan(x), apply("le", 0, mass))
                unusable = apply("or", apply("lt", mass, _RESOLVED), broken)
                x = select(unusable, beyond, stable.clip(x, lower, upper))
                return x + check(0.0, apply("le", lower, upper), "lower <= upper")

            x = self._at([quantile], level)[0]
            return self._each(guarded, x, high - low, self._lower, self._upper)
        return None

    def _by_bisection(self, both: tails.Tails, needed: Tensor) -> Tensor:
        """Find the least point whose tail has passed a level between those of the bounds."""
        largest, smallest = (2.0**53, 1.0) if self._discrete else (1e300, 1e-300)

        def only_if_needed(bounds: Tensor) -> Tensor:
            # NaN ends a loop at once, and special functions return early on it.
            return self._each(
                lambda need, x: select(apply("or", need, stable.is_inf(x)), x, math.nan),
                needed,
                bounds,
            )

        def middle(low: Any, high: Any) -> Any:
            point = _midpoint(low, high, smallest)
            return apply("floor", point) if self._discrete else point

        start, stop = only_if_needed(self._start()), only_if_needed(self._upper)
        lows = self._each(
            lambda need, x: _carried_if(need, apply("max", x, -largest)), needed, start
        )
        highs = self._each(lambda x: graph.carried(apply("min", x, largest)), stop)

        def search(low: Any, high: Any, point: Any, *logs: Any) -> Any:
            start_cdf, start_sf, stop_cdf, stop_sf, cdf, sf = logs
            upper = apply("lt", start_sf, stop_cdf)
            large, small = select(upper, start_sf, stop_cdf), select(upper, stop_sf, start_cdf)
            u = graph.uniform()
            share = select(upper, 1 - u, u)
            level = large + apply("log", share + (1 - share) * stable.exp(small - large))
            tail = select(upper, sf, cdf)
            past = select(upper, apply("le", tail, level), apply("le", level, tail))
            # A formula overflows only at a point far beyond any draw.
            past = select(graph.is_nan(tail), apply("lt", 0, point), past)
            done = apply("not", apply("and", apply("lt", low, point), apply("lt", point, high)))
            updates = {low: select(past, low, point), high: select(past, point, high)}
            return check(
                graph.retry(high, done, (), updates), apply("lt", small, large), _SOME_MASS
            )

        points = self._each(middle, lows, highs)
        logs = [log for x in (start, stop, points) for log in self._at(both, x)]
        return self._each(search, lows, highs, points, *logs)

    def _by_enumeration(self, family: tails.Family, needed: Tensor) -> Tensor:
        """Choose among all the values between the bounds."""
        support = family.support(*tails.parameters_of(self._base))
        first, last = self._lowered([tails.real(end) for end in support], {})
        first = self._each(lambda a, b: apply("max", a, apply("ceil", b)), first, self._lower)
        last = self._each(lambda a, b: apply("min", a, apply("floor", b)), last, self._upper)
        values = self._each(_carried_if, needed, first)
        density = pm.logp(self._base, self._point.astype("int64"), warn_rvs=False)
        return self._each(_choice, values, last, values, self._at([density], values)[0])

    def _by_grid(self, density: Graph, needed: Tensor) -> Tensor:
        """Choose among points that crowd towards the bounds, on a grid with a random offset.

        That draws from the density over the grid's sum, which is the trapezoid rule for its
        integral and so all but the same for every offset.
        """

        def point(k: Any, lower: Any, upper: Any) -> Any:
            distance = stable.exp(_SPACING * k)
            open_below = stable.is_inf(lower)
            one_sided = select(open_below, upper - distance, lower + distance)
            between = lower + (upper - lower) * (distance / (1 + distance))
            return select(stable.is_inf(upper - lower), one_sided, between)

        def weight(k: Any, log_density: Any, lower: Any, upper: Any) -> Any:
            crowding = select(stable.is_inf(upper - lower), 0, 2 * stable.softplus(_SPACING * k))
            return log_density + _SPACING * k - crowding

        steps = self._each(lambda need: _carried_if(need, graph.uniform() - _REACH), needed)
        points = self._each(point, steps, self._lower, self._upper)
        weights = self._each(
            weight, steps, self._at([density], points)[0], self._lower, self._upper
        )
        return self._each(_choice, steps, _REACH, points, weights)


def draw(inline: Callable[..., list[Any]], node: Any, inputs: Sequence[Any]) -> list[Any]:
    """Lower a ``TruncatedRV``. ``inline(variables, values, outputs)`` lowers a graph."""
    return [_Truncated(inline, node, inputs).draw(), *[None] * (len(node.outputs) - 1)]
