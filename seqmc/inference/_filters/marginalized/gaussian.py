"""One particle's Gaussian, in square-root form, as scalar graphs.

Each quantity is ``mean + weights @ z`` for one vector ``z`` of independent standard normals. No
covariance is formed or inverted, so variances cannot turn negative, a singular one needs no special
case, and a diffuse one costs half the digits that it would otherwise.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from seqmc.models._compiler.scalars import graph
from seqmc.models._compiler.scalars.graph import apply, select

NOT_SINGULAR = "the predicted covariance of the data is not singular"
#: A variance below this is zero; its reciprocal could overflow.
_TINY = 1e-290
#: Without noise, a variance below this share of the squares it came from is rounding error.
_ROUNDING = 1e-26


def _sum(terms: list[Any]) -> Any:
    """Add in pairs, so that the processor need not wait for each addition in turn."""
    half = len(terms) // 2
    return _sum(terms[:half]) + _sum(terms[half:]) if half else graph.total(terms)


@dataclass(frozen=True)
class Form:
    """``mean + sum(weights[k] * z[k])``. Absent weights are zero."""

    mean: Any
    weights: dict[int, Any]

    def covariance(self, other: Form) -> Any:
        """Return the covariance with another form."""
        return _sum([w * other.weights[k] for k, w in self.weights.items() if k in other.weights])

    @property
    def variance(self) -> Any:
        """The sum of the squared weights."""
        return self.covariance(self)

    def plus(self, factor: Any, other: Form, shift: Any = 0.0) -> Form:
        """Add a multiple of another form's weights, and ``shift`` to the mean."""
        weights = dict(self.weights)
        if not graph.is_constant(factor, 0):
            for k, weight in other.weights.items():
                weights[k] = weights.get(k, 0.0) + factor * weight
        return Form(self.mean + shift, weights)


def _inverse(variance: Any) -> Any:
    return select(apply("lt", _TINY, variance), apply("div", 1.0, variance), 0.0)


class Gaussian:
    """The joint distribution of ``forms``."""

    def __init__(self) -> None:
        self.forms: dict[Any, Form] = {}
        self._columns = itertools.count()

    def columns(self, count: int) -> list[int]:
        """Add independent standard normals to ``z``."""
        return list(itertools.islice(self._columns, count))

    def combine(self, offset: Any, slope: Any, keys: Any, noise: Iterable[Any] = ()) -> Form:
        """Return ``offset + slope @ forms[keys]``, plus noise given as (column, weight)."""
        result = Form(offset, {k: w for k, w in noise if not graph.is_constant(w, 0)})
        for factor, key in zip(slope, keys, strict=True):
            result = result.plus(factor, self.forms[key], factor * self.forms[key].mean)
        return result

    def _condition(self, on: Form, gain: Any, shrink: Any) -> None:
        for key, form in self.forms.items():
            covariance = form.covariance(on)
            self.forms[key] = form.plus(covariance * -shrink, on, covariance * gain)

    def draw(self, key: Any) -> Any:
        """Draw one of the forms, remove it, and condition the others on its value."""
        form, noise = self.forms.pop(key), graph.normal()
        precision, residual = _inverse(form.variance), apply("sqrt", form.variance) * noise
        self._condition(form, residual * precision, precision)
        return form.mean + residual

    def observe(self, form: Form, noise: Any, y: Any, absent: Any, scale: Any) -> Any:
        """Condition on ``y = form + N(0, noise)`` by Potter's update; return the log-density.

        ``scale`` is about the variance that the form had before this step's other updates.
        """
        variance, residual = form.variance + noise, y - form.mean
        lost = apply("le", variance, _ROUNDING * (scale + y * y))
        regular = apply("not", apply("and", apply("eq", noise, 0.0), lost))
        variance = graph.check(variance, apply("or", regular, absent), NOT_SINGULAR)
        gain = apply("div", residual, variance)
        shrink = apply("div", 1.0, variance + apply("sqrt", variance * noise))
        self._condition(form, select(absent, 0.0, gain), select(absent, 0.0, shrink))
        density = -0.5 * (residual * gain + apply("log", variance) + math.log(2 * math.pi))
        return select(absent, 0.0, density)

    def triangulate(self) -> list[int]:
        """Rotate ``z`` so that form ``i`` uses only the first ``i + 1`` of the returned columns.

        This is modified Gram-Schmidt, whose triangular factor is accurate whatever the rank.
        """
        rest, columns = list(self.forms.values()), self.columns(len(self.forms))
        rows: list[dict[int, Any]] = [{} for _ in rest]
        for j, column in enumerate(columns):
            pivot, variance = rest[j], rest[j].variance
            root = rows[j][column] = apply("sqrt", variance)
            precision = _inverse(variance)
            for i in range(j + 1, len(rest)):
                covariance = rest[i].covariance(pivot)
                if not graph.is_constant(covariance, 0):
                    rows[i][column] = covariance * (precision * root)
                    rest[i] = rest[i].plus(covariance * -precision, pivot)
        self.forms = {
            key: Form(form.mean, row) for key, form, row in zip(self.forms, rest, rows, strict=True)
        }
        return columns
