"""Gaussian proposals for the noise of a step.

The new states are functions of standard normal draws ``e`` and of other draws that do not depend on
them. A proposal for ``e`` alone therefore needs no density of the states and no Jacobian, and
deterministic states follow by themselves.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from seqmc.models._compiler.scalars import graph, linalg, queries, stable, traversal
from seqmc.models._compiler.scalars.affine import affine
from seqmc.models._compiler.scalars.graph import Node, Scalar, Tensor, apply, select

#: The share of particles that keep the model's noise. A weight is at most likelihood / this.
DEFENSIVE = 0.25
#: For each Newton step, its greatest length and the spacing of its differences, in sd of the noise.
#: Wide differences see past a kink or a convex tail, and narrow ones then find the width.
_STEPS = ((2.0, 1.0), (1.5, 0.4), (1.0, 0.15))


class NewNoise(NamedTuple):
    """What to put in place of the noise, and the log of the factor that comes with it."""

    values: Tensor
    log_factor: Scalar


def movable(outputs: Iterable[Any], known: set[Node]) -> list[Node]:
    """List the normal draws that are not ``known`` and that no other draw or fold depends on."""
    nodes = traversal.walk(outputs)
    held = set(traversal.walk(arg for node in nodes if graph.is_draw(node) for arg in node.args))
    held |= {
        arg for node in nodes if node.op == "abs" for arg in node.args if isinstance(arg, Node)
    }
    return [
        node
        for node in nodes
        if queries.family(node) == "normal" and not (node in known or node in held)
    ]


def _half_square(vector: Iterable[Any]) -> Any:
    return 0.5 * graph.total(each * each for each in vector)


def _log_determinant(triangle: Tensor) -> Any:
    return graph.total(apply("log", each) for each in triangle.diagonal())


def condition(
    y: Tensor, simulated: Tensor, noise: Sequence[Node], errors: Sequence[Node]
) -> NewNoise:
    """Draw ``e`` given data ``y = c + A e + B v``. The factor is the predictive density of ``y``.

    ``simulated`` is the right side, ``noise`` is ``e`` and ``errors`` is ``v``. After whitening by
    ``B B'``, each row of ``[A, y - c]`` is rotated into a triangle ``[U, z]`` that starts as
    ``[I, 0]``. Then ``e | y ~ N(inv(U) z, inv(U' U))``. Rotations stay accurate for very precise
    data, where forming ``I + A' A`` would lose the ``I``.

    Raises
    ------
    NotAffineError
        If the data have no such form.
    """
    size = len(noise)
    matrix, offset = affine(simulated, [*noise, *errors])
    absent = graph.elementwise(graph.is_nan, y)
    # A missing component gets a row of zeros, and an error of its own with variance 1.
    masked = graph.elementwise(select, absent[:, None], 0.0, np.column_stack([matrix, y - offset]))
    loadings = masked[:, size:-1]
    factor = linalg.cholesky(linalg.matmul(loadings, loadings.T) + np.diag(absent))
    rows = linalg.solve_triangular(factor, np.column_stack([masked[:, :size], masked[:, -1]]))
    triangle = np.eye(size, size + 1).astype(object)
    for row in rows:
        for j in range(size):
            if not graph.is_constant(row[j], 0):
                length = apply("sqrt", triangle[j, j] * triangle[j, j] + row[j] * row[j])
                cos, sin = triangle[j, j] / length, row[j] / length
                above, below = triangle[j, j + 1 :].copy(), row[j + 1 :].copy()
                triangle[j, j] = length
                triangle[j, j + 1 :] = above * cos + below * sin
                row[j + 1 :] = below * cos - above * sin
    log_predictive = -(
        _half_square(rows[:, -1])
        + (len(y) - graph.total(absent)) * (math.log(2 * math.pi) / 2)
        + _log_determinant(factor)
        + _log_determinant(triangle)
    )
    plain = graph.tensor(noise)
    drawn = linalg.solve_triangular(triangle[:, :size], triangle[:, size] + plain, lower=False)
    # An invalid observation must spoil the weight alone, or the error would blame the transition.
    values = graph.elementwise(select, graph.is_nan(log_predictive), plain, drawn)
    return NewNoise(values, log_predictive)


class Laplace:
    """A Gaussian fitted to ``N(e; 0, I) p(y | e)`` by Newton steps from ``e = 0``.

    Derivatives are finite differences, so any density will do, with kinks too. Each of the
    likelihood's ``terms`` is differenced only in the noise that it depends on.
    """

    def __init__(self, terms: Sequence[Scalar], noise: Sequence[Node]) -> None:
        self._terms, self._noise = terms, noise
        origin = mode = graph.tensor([0.0] * len(noise))
        for radius, spacing in _STEPS:
            gradient, precision = self._derivatives(mode, spacing)
            factor = _floored_cholesky(precision)
            half = linalg.solve_triangular(factor, gradient)
            step = linalg.solve_triangular(factor.T, half, lower=False)
            length = apply("sqrt", 2 * _half_square(step))
            mode = mode + step * apply("div", radius, apply("max", length, radius))
        start = self._height(origin)
        height = self._height(mode)
        # Both comparisons fail on NaN, which leaves the model's own noise.
        better = apply("le", start - 1e-6, height)
        usable = apply("and", better, apply("lt", _log_determinant(factor), math.inf))
        self._mode = graph.elementwise(select, usable, mode, 0.0)
        self._factor = graph.elementwise(select, usable, factor, np.eye(len(noise)))
        #: Laplace's approximation to the log predictive density.
        self.log_predictive = select(usable, height - _log_determinant(factor), start)

    def _at(self, term: Scalar, point: Tensor) -> Any:
        return traversal.substitute([term], dict(zip(self._noise, point, strict=True)))[0]

    def _height(self, point: Tensor) -> Any:
        return self._at(graph.total(self._terms), point) - _half_square(point)

    def _derivatives(self, point: Tensor, spacing: float) -> tuple[Tensor, Tensor]:
        gradient, precision = -point, np.eye(len(point)).astype(object)
        shifts = spacing * np.eye(len(point))
        for term in self._terms:
            under = set(traversal.walk([term]))
            used = [i for i, each in enumerate(self._noise) if each in under]
            centre = self._at(term, point)
            up = {i: self._at(term, point + shifts[i]) for i in used}
            bends = {}
            for i in used:
                down = self._at(term, point - shifts[i])
                gradient[i] += (up[i] - down) * (0.5 / spacing)
                bends[i] = (2 * centre - up[i] - down) * spacing**-2
                precision[i, i] += bends[i]
            for i, j in combinations(used, 2):
                shift = shifts[i] + shifts[j]
                ends = self._at(term, point + shift) + self._at(term, point - shift)
                precision[j, i] += ((2 * centre - ends) * spacing**-2 - bends[i] - bends[j]) * 0.5
        return gradient, precision

    def draw(self) -> NewNoise:
        """Draw from the defensive mixture ``q``. The factor is ``N(e; 0, I) / q(e)``."""
        plain = graph.tensor(self._noise)
        fitted = self._mode + linalg.solve_triangular(self._factor.T, plain, lower=False)
        values = graph.elementwise(select, apply("lt", graph.uniform(), DEFENSIVE), plain, fitted)
        white = linalg.matmul(self._factor.T, (values - self._mode)[:, None]).flat
        log_ratio = _log_determinant(self._factor) - _half_square(white) + _half_square(values)
        log_odds = math.log((1 - DEFENSIVE) / DEFENSIVE)
        return NewNoise(values, -math.log(DEFENSIVE) - stable.softplus(log_ratio + log_odds))


def _floored_cholesky(lower: Tensor) -> Tensor:
    """Factor a precision, but take the prior's wherever the likelihood is not log-concave."""
    factor = np.zeros(lower.shape).astype(object)
    for j in range(len(lower)):
        pivot, *below = (
            lower[i, j] - graph.total(factor[i, :j] * factor[j, :j]) for i in range(j, len(lower))
        )
        concave = apply("le", 1.0, pivot)
        root = factor[j, j] = apply("sqrt", select(concave, pivot, 1.0))
        for i, each in enumerate(below, j + 1):
            factor[i, j] = select(concave, each * (1 / root), 0.0)
    return factor
