"""How far estimated sources lie from the true ones, and whether credible regions hold the truth.

A set of dipoles is an array of positions or moments with shape (dipoles, 3). Results are in the
units given. A distance that is undefined, because a set is empty, is NaN.

`adct`, `symmetrized_distance`, `matched_distance` and `widespread_measure` are equations (4.4) to
(4.7) of Sorrentino et al. (2013), where the third is called OSPA.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import optimize, sparse, stats
from scipy.spatial.distance import cdist

from seqmc._errors import DataError

__all__ = [
    "adct",
    "amplitude_error",
    "coverage",
    "interval_coverage",
    "match",
    "matched_distance",
    "orientation_error",
    "ospa",
    "position_error",
    "symmetrized_distance",
    "wasserstein",
    "widespread_measure",
]

_Array = NDArray[np.float64]


def __dir__() -> list[str]:
    return __all__


def _points(name: str, values: ArrayLike) -> _Array:
    points = np.asarray(values, float)
    if not points.size:
        return np.empty((0, 3))
    points = np.atleast_2d(points)
    if points.ndim != 2 or points.shape[1] != 3:
        raise DataError(f"{name} must have shape (dipoles, 3); got {np.shape(values)}.")
    if not np.isfinite(points).all():
        raise DataError(f"{name} has NaN or infinite values. Leave out dipoles that do not exist.")
    return points


def _distances(estimated: ArrayLike, true: ArrayLike) -> _Array:
    return np.asarray(cdist(_points("estimated", estimated), _points("true", true)))


def _pairs(estimated: ArrayLike, true: ArrayLike) -> tuple[_Array, _Array]:
    first, second = np.asarray(estimated, float), np.asarray(true, float)
    if first.shape[-1:] != (3,) or first.shape != second.shape:
        raise DataError(
            f"estimated and true must have the same shape (..., 3); got {first.shape} and "
            f"{second.shape}. Pair the dipoles with match first."
        )
    return first, second


def _masses(name: str, values: ArrayLike | None, count: int) -> _Array:
    masses = np.ones(count) if values is None else np.atleast_1d(np.asarray(values, float))
    if masses.shape != (count,) or not (np.isfinite(masses) & (masses >= 0)).all():
        raise DataError(f"{name} must be {count} finite numbers, none negative; got {masses}.")
    return masses


def _check_positive(**values: float) -> None:
    for name, value in values.items():
        if not 0 < value < math.inf:
            raise DataError(f"{name} must be positive and finite; got {value!r}.")


def match(estimated: ArrayLike, true: ArrayLike) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Pair dipoles one to one, with the least total distance.

    Parameters
    ----------
    estimated, true : array_like, shape (dipoles, 3)
        Positions. The sets may differ in size.

    Returns
    -------
    estimated_rows, true_rows : ndarray of int
        The pairs, as many as the smaller set has dipoles.
    """
    rows, columns = optimize.linear_sum_assignment(_distances(estimated, true))
    return rows, columns


def position_error(estimated: ArrayLike, true: ArrayLike) -> _Array:
    """Return the distances between paired positions.

    Parameters
    ----------
    estimated, true : array_like, shape (..., 3)
        Positions, row for row.

    Returns
    -------
    ndarray, shape (...)
    """
    first, second = _pairs(estimated, true)
    return np.asarray(np.linalg.norm(first - second, axis=-1))


def orientation_error(estimated: ArrayLike, true: ArrayLike, *, signed: bool = True) -> _Array:
    """Return the angles between paired moments, in degrees; NaN where either is zero.

    Parameters
    ----------
    estimated, true : array_like, shape (..., 3)
        Moments, row for row.
    signed : bool, default True
        If false, opposite moments count as equal, for methods that find only an axis.

    Returns
    -------
    ndarray, shape (...)
    """
    first, second = _pairs(estimated, true)
    along = np.sum(first * second, axis=-1)
    across = np.linalg.norm(np.cross(first, second), axis=-1)
    angle = np.degrees(np.arctan2(across, along if signed else np.abs(along)))
    return np.where(first.any(axis=-1) & second.any(axis=-1), angle, np.nan)


def amplitude_error(estimated: ArrayLike, true: ArrayLike, *, relative: bool = False) -> _Array:
    """Return the absolute differences between the lengths of paired moments.

    Parameters
    ----------
    estimated, true : array_like, shape (..., 3)
        Moments, row for row.
    relative : bool, default False
        Divide by the true length. The result is NaN where that is zero.

    Returns
    -------
    ndarray, shape (...)
    """
    first, second = (np.linalg.norm(each, axis=-1) for each in _pairs(estimated, true))
    return np.asarray(abs(first - second) / (np.where(second, second, np.nan) if relative else 1))


def adct(estimated: ArrayLike, true: ArrayLike) -> float:
    """Return the average distance from each estimate to the closest true dipole.

    It does not see a missed source, nor two estimates of one source.

    Parameters
    ----------
    estimated, true : array_like, shape (dipoles, 3)
        Positions.

    Returns
    -------
    float
    """
    distances = _distances(estimated, true)
    return float(distances.min(axis=1).mean()) if distances.size else math.nan


def symmetrized_distance(estimated: ArrayLike, true: ArrayLike) -> float:
    """Return the sum of `adct` in both directions, which also sees missed sources.

    Parameters
    ----------
    estimated, true : array_like, shape (dipoles, 3)
        Positions.

    Returns
    -------
    float
    """
    return adct(estimated, true) + adct(true, estimated)


def matched_distance(estimated: ArrayLike, true: ArrayLike) -> float:
    """Return the mean distance within the pairs of `match`: OSPA as Sorrentino et al. define it.

    Dipoles that are left over cost nothing, unlike in `ospa`.

    Parameters
    ----------
    estimated, true : array_like, shape (dipoles, 3)
        Positions.

    Returns
    -------
    float
    """
    distances = _distances(estimated, true)
    return float(distances[match(estimated, true)].mean()) if distances.size else math.nan


def ospa(estimated: ArrayLike, true: ArrayLike, *, cutoff: float, order: float = 1) -> float:
    """Return the optimal subpattern assignment metric of Schuhmacher, Vo and Vo (2008).

    Parameters
    ----------
    estimated, true : array_like, shape (dipoles, 3)
        Positions. Two empty sets are at distance 0.
    cutoff : float
        The most that a pair can cost, and the cost of a dipole that is left over.
    order : float, default 1
        The power in which costs are averaged, at least 1.

    Returns
    -------
    float
    """
    _check_positive(cutoff=cutoff)
    if not 1 <= order < math.inf:
        raise DataError(f"order must be at least 1 and finite; got {order!r}.")
    costs = np.minimum(_distances(estimated, true) / cutoff, 1) ** order
    total = costs[optimize.linear_sum_assignment(costs)].sum() + np.ptp(costs.shape)
    return cutoff * float(total / max(*costs.shape, 1)) ** (1 / order)


def wasserstein(
    estimated: ArrayLike,
    true: ArrayLike,
    estimated_weights: ArrayLike | None = None,
    true_weights: ArrayLike | None = None,
) -> float:
    """Return the least mean distance over which one set's mass can be moved onto the other.

    Parameters
    ----------
    estimated, true : array_like, shape (dipoles, 3)
        Positions.
    estimated_weights, true_weights : array_like, shape (dipoles,), optional
        Masses, such as amplitudes; equal by default. Each set's are scaled to sum to 1.

    Returns
    -------
    float
    """
    distances = _distances(estimated, true)
    rows, columns = distances.shape
    sent = _masses("estimated_weights", estimated_weights, rows)
    received = _masses("true_weights", true_weights, columns)
    if not (sent.any() and received.any()):
        return math.nan
    sent, received, scale = sent / sent.sum(), received / received.sum(), distances.max() or 1.0
    if min(rows, columns) == 1:
        return float(sent @ distances @ received)
    cells = np.arange(distances.size)
    ends = np.concatenate([cells // columns, rows + cells % columns])
    margins = sparse.coo_array((np.ones(len(ends)), (ends, np.tile(cells, 2))))
    totals = np.concatenate([sent, received])
    return float(scale * optimize.linprog(distances.ravel() / scale, A_eq=margins, b_eq=totals).fun)


def widespread_measure(
    estimated: ArrayLike,
    true: ArrayLike,
    estimated_amplitudes: ArrayLike,
    true_amplitudes: ArrayLike,
    *,
    width: float,
) -> float:
    """Return the integrated absolute difference of two sets, with a Gaussian for each dipole.

    It is 0 for equal sets, and the sum of all amplitudes for sets that lie far apart. The integral
    is numerical, and good to about 1% of that sum.

    Parameters
    ----------
    estimated, true : array_like, shape (dipoles, 3)
        Positions.
    estimated_amplitudes, true_amplitudes : array_like, shape (dipoles,)
        The lengths of the moments, which are the Gaussians' masses.
    width : float
        Their standard deviation, in the units of the positions.

    Returns
    -------
    float
        In the units of the amplitudes.
    """
    _check_positive(width=width)
    first, second = _points("estimated", estimated), _points("true", true)
    centres = np.concatenate([first, second]) / width
    masses = np.concatenate(
        [
            _masses("estimated_amplitudes", estimated_amplitudes, len(first)),
            -_masses("true_amplitudes", true_amplitudes, len(second)),
        ]
    )
    # |f| = g |f| / g, with g the sum of all Gaussians, so each is integrated on nodes of its own.
    nodes = stats.norm.ppf(stats.qmc.Sobol(3, scramble=False).random_base2(10) + 2.0**-11)
    total = 0.0
    for centre, mass in zip(centres[masses != 0], masses[masses != 0], strict=True):
        heights = np.exp(-0.5 * cdist(centre + nodes, centres, "sqeuclidean"))
        total += abs(mass) * np.mean(abs(heights @ masses) / (heights @ abs(masses)))
    return float(total)


def coverage(estimated: ArrayLike, true: ArrayLike, radii: ArrayLike) -> float:
    """Return the share of credible balls that hold the true dipole that `match` pairs them with.

    A ball that is left over counts as a miss.

    Parameters
    ----------
    estimated, true : array_like, shape (dipoles, 3)
        The balls' centres, and the true positions.
    radii : array_like, shape (dipoles,)
        The balls' radii.

    Returns
    -------
    float
    """
    distances = _distances(estimated, true)
    reach, (rows, columns) = _masses("radii", radii, len(distances)), match(estimated, true)
    hits = np.sum(distances[rows, columns] <= reach[rows])
    return float(hits / len(distances)) if len(distances) else math.nan


def interval_coverage(lower: ArrayLike, upper: ArrayLike, true: ArrayLike) -> float:
    """Return the share of intervals that hold their true value.

    Parameters
    ----------
    lower, upper, true : array_like
        Arrays that broadcast together. A NaN bound counts as a miss.

    Returns
    -------
    float
    """
    inside = np.less_equal(lower, true) & np.less_equal(true, upper)
    return float(np.mean(inside)) if np.size(inside) else math.nan
