"""Draws of a count, kept between limits by inverting its distribution function."""

from __future__ import annotations

import math
from typing import Any

from seqmc.models._compiler.scalars import graph, queries, stable
from seqmc.models._compiler.scalars.graph import Node, apply, select, special

FAMILIES = ("poisson", "binomial", "negative_binomial")
#: Limits are widened by this, lest rounding shut out a count that lies on one.
_SLACK = 1e-7


class Between:
    """A ``variate`` node of one of the `FAMILIES`, and two limits."""

    def __init__(self, node: Node, lower: Any, upper: Any) -> None:
        self._node, (first, *rest) = node, node.args
        largest: Any
        scale: Any
        if queries.family(node) == "poisson":
            self.mean, scale, largest = first, 1.0, math.inf
        elif queries.family(node) == "binomial":
            self.mean, scale, largest = first * rest[0], 1.0, first
        else:
            scale, largest = apply("div", 1.0, rest[0]), math.inf
            self.mean = first * (scale - 1)
        self._largest = largest
        self._before = apply("max", apply("ceil", lower - _SLACK), 0.0) - 1
        # So far beyond both the mean and the lower limit, no probability is left.
        far = 2 * apply("max", self.mean, self._before) + 200 * scale
        self._last = apply("min", apply("floor", upper + _SLACK), largest)
        self._last = apply("min", self._last, apply("ceil", far))
        # Differences are taken in the smaller tail, where they do not cancel.
        self._above = apply("lt", self.mean, self._before)
        self._ends = self._level(self._before), self._level(self._last)
        mass = self._ends[1] - self._ends[0]
        self._possible = apply("and", apply("lt", self._before, self._last), apply("lt", 0.0, mass))
        #: The log probability between the limits.
        self.log_mass = select(self._possible, apply("log", mass), -math.inf)

    def _level(self, k: Any) -> Any:
        """Return P(count <= k), or in the upper tail -P(count > k)."""
        node, inner = self._node, apply("and", apply("le", 0.0, k), apply("lt", k, self._largest))

        def tail(name: str, wanted: Any) -> Any:
            # Special functions return early on NaN.
            after = select(apply("and", inner, wanted), k + 1, math.nan)
            if queries.family(node) == "poisson":
                return special("gammainc" + name, after, node.args[0])
            if queries.family(node) == "binomial":
                return special("betainc" + name, after, node.args[0] - k, node.args[1])
            return special("betainc" + name, after, node.args[0], 1 - node.args[1])

        level = select(self._above, -tail("", self._above), tail("c", apply("not", self._above)))
        return select(inner, level, apply("le", 0.0, k) - self._above)

    def clipped(self, value: Any) -> Any:
        """Return the nearest value between the limits."""
        return stable.clip(value, self._before + 1, self._last)

    def draw(self) -> Any:
        """Keep the model's own count if it lies between the limits, and otherwise find one."""
        own = self._node
        outside = apply("or", apply("le", own, self._before), apply("lt", self._last, own))
        needed = apply("and", outside, self._possible)
        level = self._ends[0] + graph.uniform() * (self._ends[1] - self._ends[0])
        low = graph.carried(select(needed, self._before, math.nan))
        high = graph.carried(self._last)
        middle = apply("floor", (low + high) / 2)
        past = apply("le", level, self._level(middle))
        updates = {low: select(past, low, middle), high: select(past, middle, high)}
        found = graph.retry(high, apply("not", apply("lt", low + 1, high)), (), updates)
        return select(needed, found, own)
