"""What the information at a summit says: which parameters the data determine, and how well.

The information is first scaled to a unit diagonal, so that no judgement depends on units. A
direction whose curvature is then within the information's own error is *flat*. A quantity that
moves along a flat direction is not identified. Any other has the right variance under the
pseudo-inverse. Coordinates on a boundary are held where they are.
"""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from seqmc._errors import quoted
from seqmc.inference._maximum.found import Summit
from seqmc.inference._maximum.surface import Surface
from seqmc.inference._method.fitting import Floats

#: The least curvature that differences of exact gradients can tell from none.
_LEAST = 1e-7
#: A noisy curvature must be this many errors above zero, but one above the second always counts.
_ERRORS, _CLEAR = 2.5, 0.5
#: A quantity moves along a direction if the squared cosine between them is above this.
_ALIGNED = 1e-6
#: The most names that a warning lists one by one.
_NAMES = 6


class Spread(NamedTuple):
    """The inverse of an information, and where it does not hold."""

    #: (size, size): the covariance of whatever is identified; zero for coordinates on a boundary.
    inverse: Floats
    #: (direction, size): orthonormal in units of ``scales``. The first ``unidentified`` are flat,
    #: and along the others a boundary is approached that lies across the coordinates.
    directions: Floats
    unidentified: int
    scales: Floats
    #: The coordinates that are on a boundary by themselves.
    edges: NDArray[np.bool_]
    #: The curvature below which a direction is flat, and the least of all.
    threshold: float
    lowest: float

    def _moves(self, slopes: Floats, directions: Floats) -> NDArray[np.bool_]:
        scaled = slopes * self.scales
        along = ((scaled @ directions.T) ** 2).sum(axis=1)
        # Noise turns the directions a little. That counts once it could double the variance.
        variances = ((slopes @ self.inverse) * slopes).sum(axis=1)
        lengths, most = (scaled**2).sum(axis=1), (directions**2).sum(axis=0).max(initial=0)
        noise = np.minimum(self.threshold * variances, most * lengths / 4)
        return np.asarray(along > np.maximum(_ALIGNED * lengths, noise))

    def is_unidentified(self, slopes: Floats) -> NDArray[np.bool_]:
        """Tell which quantities, of gradients (quantity, size), move along a flat direction."""
        return self._moves(slopes, self.directions[: self.unidentified])

    def is_on_edge(self, slopes: Floats) -> NDArray[np.bool_]:
        """Tell which quantities move with an estimate that is on a boundary."""
        across = self._moves(slopes, self.directions[self.unidentified :])
        return np.asarray(across | (slopes[:, self.edges] != 0).any(axis=1))


def spread_of(summit: Summit) -> Spread:
    """Invert a summit's information as far as it can be."""
    assert summit.information is not None
    size, bound = len(summit.point), summit.bounds != 0
    information = np.where(np.isfinite(summit.information), summit.information, 0.0)
    diagonal = np.abs(information.diagonal())
    scales = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    scaled = information * scales * scales[:, None]
    values, own = np.linalg.eigh(scaled[~bound][:, ~bound])
    vectors = np.zeros((len(values), size))
    vectors[:, ~bound] = own.T
    threshold = min(max(_LEAST, _ERRORS * summit.information_error), _CLEAR)
    flat = values < threshold
    inverse = vectors[~flat].T / values[~flat] @ vectors[~flat]

    # Where the others can make up for a coordinate on a boundary, they go there with it.
    ways = np.eye(size)[bound] - scaled[bound] @ inverse
    edges = bound.copy()
    edges[bound] = (np.abs(((ways @ scaled) * ways).sum(axis=1)) > 1e-3) | (diagonal[bound] == 0)
    directions = vectors[flat]
    if (edges != bound).any():
        directions = np.vstack([directions, np.linalg.qr(ways[~edges[bound]].T)[0].T])
    inverse *= scales * scales[:, None]
    lowest = float(values.min(initial=1.0))
    return Spread(inverse, directions, int(flat.sum()), scales, edges, threshold, lowest)


def covariance(summit: Summit) -> Floats:
    """Return that of the coordinates, with NaN for those on a boundary or not identified."""
    spread, axes = spread_of(summit), np.eye(len(summit.point))
    unknown = spread.is_unidentified(axes) | spread.is_on_edge(axes) | (summit.bounds != 0)
    return np.where(unknown | unknown[:, None], np.nan, spread.inverse)


def echelon(directions: Floats, scales: Floats) -> tuple[Floats, list[int]]:
    """Recombine directions so that each has a coordinate to itself. Also return those."""
    rows, pivots = directions / scales, []
    for k, row in enumerate(rows):
        pivots.append(pivot := int(np.argmax(np.abs(row))))
        row /= row[pivot]
        others = np.arange(len(rows)) != k
        rows[others] -= np.outer(rows[others, pivot], row)
    return rows * scales, pivots


def _listed(names: list[str], chosen: NDArray[np.bool_]) -> str:
    """Quote the chosen coordinates' names. Of a variable that has many, say how many."""
    labels = list(dict.fromkeys(names[k] for k in np.flatnonzero(chosen)))
    if len(labels) <= _NAMES:
        return quoted(labels)
    groups: dict[str, list[str]] = {}
    for label in labels:
        groups.setdefault(label.partition("[")[0], []).append(label)
    sizes = Counter(name.partition("[")[0] for name in names)
    return ", ".join(
        repr(name)
        if len(own) == sizes[name]
        else quoted(own[:3]) + (f" and {len(own) - 3} more of {name!r}" if len(own) > 3 else "")
        for name, own in groups.items()
    )


def _of_flat_directions(names: list[str], spread: Spread, noisy: bool) -> str:
    which = _listed(names, spread.is_unidentified(np.eye(len(names))))
    count = spread.unidentified
    ways = "one direction" if count == 1 else f"{count} directions"
    if spread.lowest < -max(2 * spread.threshold, 1e-3):
        return (
            f"The log-likelihood bends upwards in {which}, so the estimate is not a strict maximum "
            "and those are not identified there. They have no standard errors. Use sq.profile, or "
            "pass this result as starts=."
        )
    return (
        f"The data leave {which} not identified: the log-likelihood is flat in {ways}"
        f"{', to within its Monte Carlo error' if noisy else ''}, so other values fit as well and "
        f"there are no standard errors for them. Fix {count} of those numbers in params=, or "
        "declare only the combinations that the model uses. sq.profile shows how flat it is."
    )


def judge(surface: Surface, summit: Summit) -> None:
    """Fill in the summit's rank, and warn of boundaries and of what is not identified."""
    if summit.bounds.any():
        summit.warnings.append(
            f"The estimate of {_listed(surface.chart.names, summit.bounds != 0)} is on the "
            "boundary of its support: the likelihood does not fall on the way there. It has no "
            "standard error, and those of the others take it as known. Use sq.profile for an "
            "interval."
        )
    if summit.information is None:
        return
    spread = spread_of(summit)
    summit.rank = len(summit.point) - spread.unidentified
    if spread.unidentified:
        doubt = _of_flat_directions(surface.chart.names, spread, not surface.deterministic)
        summit.warnings.append(doubt)
