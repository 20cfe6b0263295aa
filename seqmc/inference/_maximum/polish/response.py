"""A response surface: the slope and curvature of a log-likelihood, from noisy heights near a point.

In coordinates ``z`` in which the design has unit variance, the heights are modelled as ::

    y = level + g'z - z'Hz / 2 + (terms of degree 3 and 4) + (the rest) + noise

All coefficients are Gaussian. The higher terms are integrated out, and their size is chosen by the
marginal likelihood. So skewness does not bias ``g`` where the points are enough to fit it, counts
as error where they are not, and makes distant points count for little.

``H`` has far more entries than ``g``. Its prior mean is the outer product of the steps' scores
(Berndt, Hall, Hall and Hausman, 1974), which takes only as many points as ``g`` does.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from seqmc.inference._method.fitting import Floats

#: The variance of one filter up to which the bias of its logarithm is removed whole.
STEADY = 1.0
#: Sizes to try: of the cubic terms over the heights' spread, and of each next degree over the last.
_ROUGHNESS, _QUARTIC, _REST = (0.02, 0.06, 0.2, 0.6, 2.0), (0.4, 1.2, 3.6), 0.4
#: The largest is taken whose log marginal likelihood is this near to the best.
_PLAUSIBLE = 1.0
#: Errors of the outer product to try, over the design's typical curvature.
_MISFITS = (0.3, 1.0, 4.0)
#: The most points of a fit, and how many times the design's radius they may lie away.
_MOST_POINTS, _FARTHEST = 400, 4.0


class Heights(NamedTuple):
    """One unit's log-likelihood at some points, each from two filters."""

    points: Floats
    values: Floats
    #: The Monte Carlo variance of each value.
    variances: Floats
    #: Values of one group share their filter, and so their bias.
    groups: NDArray[np.int64]
    #: Each filter's log-likelihood of each stretch of the series, (point, 2, stretch).
    terms: Floats

    def joined(self, other: Heights) -> Heights:
        """Return these and some others."""
        return Heights._make(np.concatenate(pair) for pair in zip(self, other, strict=True))

    def only(self, which: NDArray[np.int64]) -> Heights:
        """Return some of them."""
        return Heights._make(each[which] for each in self)


class Response(NamedTuple):
    """What a fit says of the origin."""

    slope: Floats
    curvature: Floats
    #: Draws of their errors, on a leading axis.
    slope_errors: Floats
    curvature_errors: Floats
    #: The nats by which a typical point of the design departs from a quadratic.
    roughness: float


def filter_variance(logs: Floats) -> float:
    """Return the variance of one filter from pairs (point, 2), discounting the wildest."""
    with np.errstate(invalid="ignore"):
        halves = (logs[:, 0] - logs[:, 1]) ** 2 / 2
    halves = np.minimum(halves[~np.isnan(halves)], 1e4)
    if not len(halves):
        return 1e4
    return max(float(np.minimum(halves, 20 * np.median(halves)).mean()), 1e-10)


def paired(points: Floats, terms: Floats, group: int) -> Heights:
    """Combine the two filters at each point. Points at which both died are left out.

    The log of an unbiased estimate is too low by half its variance, which changes with the
    parameters and so would move the maximum. The log of a pair's mean has half of that bias, and
    the jackknife removes the rest. For noisy filters that would add more error than it takes away.
    """
    logs = terms.sum(axis=2)
    alive = np.isfinite(logs).any(axis=1)
    points, terms, logs = points[alive], terms[alive], logs[alive]
    variance, gaps = filter_variance(logs), np.abs(logs[:, 0] - logs[:, 1])
    values = np.logaddexp(logs[:, 0], logs[:, 1]) - math.log(2)
    if variance <= STEADY:
        values += np.log(np.cosh(np.minimum(gaps, 3.0) / 2))
    variances = np.maximum(
        variance / 2 * (1 + min(variance, 1) / 4), np.minimum(gaps, 10) ** 2 / 16
    )
    return Heights(points, values, variances, np.full(len(values), group), terms)


def _outer_product(z: Floats, terms: Floats, weights: Floats) -> Floats:
    """Return the sum over the stretches of their scores' outer products.

    The two filters of a point are independent, so a product of one's scores with the other's is not
    inflated by their noise.
    """
    size, alive = z.shape[1], np.isfinite(terms).all(axis=(1, 2))
    if alive.sum() < size + 3:
        return np.zeros((size, size))
    linear = np.column_stack([z, np.ones(len(z))])[alive]
    weighted = linear.T * weights[alive]
    solver = np.linalg.pinv(weighted @ linear, hermitian=True) @ weighted
    one, two = (solver[:size] @ terms[alive, k] for k in range(2))
    values, vectors = np.linalg.eigh((one @ two.T + two @ one.T) / 2)
    return np.asarray((vectors * np.maximum(values, 0)) @ vectors.T)


def _jittered(matrix: Floats) -> Floats:
    return np.asarray(matrix + np.diag(1e-11 * matrix.diagonal()))


def _evidence(covariance: Floats, flat: Floats, y: Floats) -> float:
    """Return the log marginal likelihood, under a flat prior on the coefficients of ``flat``."""
    factor = np.linalg.cholesky(_jittered(covariance))
    white = solve_triangular(factor, np.column_stack([flat, y]), lower=True, check_finite=False)
    *volumes, left = np.abs(np.diag(np.linalg.qr(white, mode="r"))) + 1e-300
    return float(-(left**2) / 2 - np.log(factor.diagonal()).sum() - np.log(volumes).sum())


def _largest_plausible(sizes: Sequence[float], evidence: Callable[[float], float]) -> float:
    """Choose the size of some terms. Few points cannot rule them out, so the errors must allow."""
    scores = np.array([evidence(each) for each in sizes])
    return sizes[np.flatnonzero(scores >= scores.max() - _PLAUSIBLE)[-1]]


def fit_response(
    heights: Heights, depth: float, draws: int, rng: np.random.Generator
) -> Response | None:
    """Fit the surface about the origin, or return None if too few points are near it.

    Parameters
    ----------
    heights
        Their points are in units of the design.
    depth
        The curvature that the design aims at in those units, in nats.
    draws, rng
        For the errors.
    """
    size = heights.points.shape[1]
    squares = (heights.points**2).mean(axis=1)
    nearest = np.argsort(squares, kind="stable")[:_MOST_POINTS]
    nearest = nearest[squares[nearest] < _FARTHEST**2]
    z, y, variances, groups, terms = heights.only(nearest)
    squares, levels = squares[nearest], (groups[:, None] == np.unique(groups)).astype(float)
    if len(y) < size + levels.shape[1] + 2:
        return None
    # No polynomial follows a cliff, and the top is not there.
    y = y - np.quantile(y, 0.75)
    fall = 3 * max(depth * size, -np.median(y), math.sqrt(np.median(variances))) + 2
    cliff = np.maximum(-y / np.maximum(squares, 1) - fall, 0)
    variances = variances + (cliff * np.maximum(squares, 1)) ** 2
    guess = _outer_product(z, terms, 1 / (1 + squares**2) / (variances + depth**2))
    y = y + ((z @ guess) * z).sum(axis=1) / 2

    rows, columns = np.triu_indices(size)
    # Scaled so that the prior of H is the same in any rotated coordinates.
    scales = np.where(rows == columns, math.sqrt(2), 1.0) * depth / math.sqrt(size)
    quadratic = -z[:, rows] * z[:, columns] * np.where(rows == columns, 0.5, 1.0) * scales
    flat, inner = np.column_stack([z, levels]), z @ z.T / size
    second = quadratic @ quadratic.T
    third, spread = inner * inner * inner, depth * math.sqrt(size)
    fourth = third * inner + np.diag(_REST**2 * squares**5)

    def nuisance(cubic: float, quartic: float) -> Floats:
        return np.asarray(spread**2 * (cubic**2 * third + quartic**2 * fourth) + np.diag(variances))

    def evidence(cubic: float, quartic: float, misfit: float = _MISFITS[1]) -> float:
        return _evidence(nuisance(cubic, quartic) + misfit**2 * second, flat, y)

    roughness = _largest_plausible(_ROUGHNESS, lambda x: evidence(x, _QUARTIC[0] * x))
    # Along a curved ridge the quartic term is all there is, and it would pass for a curvature.
    quartic = roughness * _largest_plausible(_QUARTIC, lambda x: evidence(roughness, x * roughness))
    misfit = max(_MISFITS, key=lambda x: evidence(roughness, quartic, x))

    features = np.column_stack([flat, misfit * quadratic])
    weighted = cho_solve(cho_factor(_jittered(nuisance(roughness, quartic))), features).T
    prior = np.r_[np.full(flat.shape[1], 1e-8), np.ones(len(rows))]
    root = np.linalg.cholesky(_jittered(weighted @ features + np.diag(prior)))
    mean = cho_solve((root, True), weighted @ y)
    errors = solve_triangular(root.T, rng.standard_normal((len(mean), draws))).T
    both = np.vstack([mean, errors])
    curvatures = np.zeros((len(both), size, size))
    entries = both[:, flat.shape[1] :] * misfit * scales
    curvatures[:, rows, columns] = curvatures[:, columns, rows] = entries
    return Response(
        mean[:size], guess + curvatures[0], errors[:, :size], curvatures[1:], roughness * spread
    )
