"""IF2 (Ionides, Nguyen, Atchadé, Stoev and King, 2015), with perturbations that size themselves.

An iteration filters the data with a swarm of points that make a random walk, and hands the last
swarm to the next. If the walk adds the covariance ``Q`` in an iteration and the information is
``I``, the swarm settles at a covariance ``P`` with ``P I P = Q``. So the rule ``Q = g P`` leads to
``P = g / I`` whatever the scales and correlations of the coordinates. The one number left is the
*heat* ``g``: how many times in an iteration the swarm forgets where it was. Cooling lowers it.

In a panel (Bretó, Ionides and King, 2020) the swarm goes through the units in turn. Each perturbs
and resamples only the coordinates that it reads, which is the marginalized form: the coordinates
of the other units lose no diversity.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from seqmc.inference._loop.view import Floats, Indices
from seqmc.inference._maximum.iterated.plan import MOST_CORRELATED, Reader
from seqmc.inference._maximum.iterated.sweep import Sweep, sweep
from seqmc.inference._parameters.space import Points
from seqmc.io._storage.checkpoints import Tree

#: How often the swarm is measured in an iteration, and at least in each unit.
_STRETCHES, _STRETCHES_OF_A_UNIT = 12, 4
#: The factors by which an iteration may shrink or widen a variance, and how fast that follows.
_SHRINK, _WIDEN, _PACE = 0.03, 10.0, 0.6
#: The coordinates times the drift at which the correlations seen are trusted by half; the most that
#: they are doubted; and the share of them that is then dropped in an iteration.
_LINEAGES, _MOST_DOUBT, _RIDGE = 12.0, 0.7, 0.04
#: An initial value is perturbed only once an iteration, so a swarm of them cannot follow more heat.
_INITIAL_HEAT = 2.0
#: The share of an iteration's move that is added to the next one's perturbations.
_MOMENTUM = 0.25
#: The share of what resampling takes that the walk gives back. The rest is the walk's own doing.
_MAKE_UP = 0.7
#: A swarm that forgets within fewer steps follows the data as if it were one of the states.
_LEAST_MEMORY = 16


@dataclass
class Iteration:
    """The estimate that one pass through the data gives."""

    point: Points
    #: The log-likelihood of the perturbed model.
    height: float
    #: How much resampling alone has shrunk a typical coordinate's variance, as a heat.
    drift: float


class Swarm:
    """Points (coordinate, particle), and the shape of each unit's perturbations.

    Attributes
    ----------
    spreads : ndarray
        (unit, coordinate of the unit, same): ``P``, as each unit has lately seen it.
    limits : ndarray
        The largest sd by which an iteration perturbs each coordinate. Without one, those that the
        data say nothing of would be spread ever faster.
    limited : ndarray
        Whether that has held each coordinate back, since the swarm was made or restored.
    """

    def __init__(self, units: list[Reader], state: Tree) -> None:
        self.units = units
        self.points, self.spreads = np.array(state["swarm"]), np.array(state["spreads"])
        self.limits, self.drifts = np.array(state["limits"]), np.array(state["drifts"])
        self.moves = np.array(state["moves"])
        self.limited = np.zeros(len(self.points), dtype=np.bool_)
        self._steps = np.zeros(len(self.points))
        for unit in units:
            self._steps[unit.coordinates] += len(unit.problem.series)

    @classmethod
    def around(
        cls, units: list[Reader], point: Points, widths: Floats, limits: Floats, noise: Floats
    ) -> Swarm:
        """Scatter a swarm about a point, with sds ``widths``, by standard normal ``noise``."""
        most = max(len(unit.coordinates) for unit in units)
        spreads = np.zeros((len(units), most, most))
        for spread, unit in zip(spreads, units, strict=True):
            own = np.arange(len(unit.coordinates))
            spread[own, own] = widths[unit.coordinates] ** 2
        state = {"swarm": point[:, None] + widths[:, None] * noise, "spreads": spreads}
        quiet = {"drifts": np.zeros(len(units)), "moves": np.zeros(len(point))}
        return cls(units, state | quiet | {"limits": limits})

    def state(self) -> Tree:
        """Return all that later iterations depend on."""
        arrays = {"swarm": self.points, "spreads": self.spreads, "limits": self.limits}
        return arrays | {"drifts": self.drifts, "moves": self.moves}

    def resize(self, particles: int, rng: np.random.Generator) -> None:
        """Copy or drop points until there are so many."""
        if particles != self.points.shape[1]:
            self.points = self.points[:, rng.permutation(particles) % self.points.shape[1]]

    def stretch(self, coordinates: Indices, factor: float) -> None:
        """Raise some coordinates' limits by a factor, and their perturbations by part of it."""
        self.limits[coordinates] *= factor
        for unit, spread in zip(self.units, self.spreads, strict=True):
            size = len(unit.coordinates)
            factors = np.where(np.isin(unit.coordinates, coordinates), max(factor / 6, 1), 1.0)
            spread[:size, :size] *= np.outer(factors, factors)

    def _share(self, unit: Reader) -> Floats:
        """Return a unit's share of the steps that read each of its coordinates."""
        return len(unit.problem.series) / self._steps[unit.coordinates]

    def variances(self) -> Floats:
        """Return the diagonal of each unit's ``P``, end to end."""
        pairs = zip(self.units, self.spreads, strict=True)
        return np.concatenate([np.diag(each)[: len(unit.coordinates)] for unit, each in pairs])

    def covariance(self, heat: float) -> Floats:
        """Return ``P / g`` of all coordinates: a rough inverse of the information."""
        total = np.zeros((len(self.points),) * 2)
        for unit, spread in zip(self.units, self.spreads, strict=True):
            own, size = unit.coordinates, len(unit.coordinates)
            factors = self._share(unit) ** 0.75
            total[np.ix_(own, own)] += spread[:size, :size] * np.outer(factors, factors) / heat
        unread = np.flatnonzero(self._steps == 0)
        total[unread, unread] = self.limits[unread] ** 2
        return total

    def iterate(self, heat: float, rng: np.random.Generator) -> Iteration | tuple[int, int]:
        """Pass through the data once. If no particle is left, return the unit and the step."""
        size, before = len(self.points), self.points.mean(axis=1)
        weights, sums, drifts, height = np.zeros(size), np.zeros(size), np.zeros(size), 0.0
        for index in rng.permutation(len(self.units)):
            own = self.units[index].coordinates
            swept = self._visit(index, heat, rng)
            if isinstance(swept, int):
                return int(index), swept
            found, weight = swept
            weights[own] += weight.sum(axis=0)
            sums[own] += (weight * (found.means - before[own])).sum(axis=0)
            drifts[own] += found.drift * np.sqrt(self._share(self.units[index]))
            height += found.log_likelihood
        self.moves = self.points.mean(axis=1) - before
        point = before + np.divide(sums, weights, out=np.zeros(size), where=weights > 0)
        return Iteration(point, height, float(drifts.mean()))

    def _visit(
        self, index: int, heat: float, rng: np.random.Generator
    ) -> tuple[Sweep, Floats] | int:
        """Perturb and filter one unit's coordinates. Also return a weight for each mean found."""
        unit = self.units[index]
        own, walking, steps = unit.coordinates, unit.walking, len(unit.problem.series)
        size, share = len(own), self._share(unit)
        spread = self.spreads[index, :size, :size]
        # Coordinates that many units share are resampled more and known better, so they are hotter.
        # The walk also makes up for what resampling takes, or the swarm would shrink to a point.
        rates = np.minimum(
            heat * np.sqrt(share) + _MAKE_UP * self.drifts[index], max(steps / _LEAST_MEMORY, 1.0)
        )
        rates[walking:] = min(heat, _INITIAL_HEAT) * share[walking:] + min(self.drifts[index], 1)
        # A swarm that is on its way may go as far again.
        limits = np.maximum(self.limits[own], np.abs(self.moves[own]) / 4)
        most = limits**2 * np.sqrt(share) / rates
        self.limited[own] |= np.diag(spread) > most
        _rescale(spread, np.minimum(np.diag(spread), most))
        noise = spread * np.sqrt(np.outer(rates, rates))
        root = _root(noise[:walking, :walking] / steps)
        swarm = self.points[own]
        before, normal = swarm.mean(axis=1), rng.standard_normal(swarm.shape)
        swarm[:walking] += root @ normal[:walking]
        swarm[walking:] += _root(noise[walking:, walking:]) @ normal[walking:]
        stretches = max(math.ceil(_STRETCHES / len(self.units)), _STRETCHES_OF_A_UNIT)
        found = sweep(unit, swarm, root, stretches, rng)
        if isinstance(found, int):
            return found
        self.points[own] = found.swarm
        self.drifts[index] = (self.drifts[index] + found.drift) / 2
        weight = _weights(found, np.diag(noise), walking)
        _adapt(spread, found, found.means[-1] - before, rates, walking, self.drifts[index])
        return found, weight


def _weights(found: Sweep, noise: Floats, walking: int) -> Floats:
    """Weigh the means along a filter by the information that the walk takes from each.

    For a Gaussian likelihood, their weighted mean is the maximum at any heat. The last mean alone
    would favour the end of the series.
    """
    added = noise / len(found.means)
    weights = added / (np.einsum("kii->ki", found.covariances) + added) ** 2
    weights[:, walking:] = 0
    weights[-1, walking:] = 1 / noise[walking:]
    return np.asarray(weights)


def _adapt(
    spread: Floats, found: Sweep, move: Floats, rates: Floats, walking: int, drift: float
) -> None:
    """Bring a unit's ``P`` up to date, in place."""
    seen = found.covariances.mean(axis=0)
    # Steep slopes leave a narrow swarm, but a long move: it must not stall on its way up.
    seen += _MOMENTUM * np.outer(move, move) / np.sqrt(np.outer(rates, rates))
    # Resampling leaves few initial values, perhaps one. Their scatter about the mean of the
    # iteration before still shows how closely the data choose among them.
    last = slice(walking, None)
    seen[last], seen[:, last] = 0.0, 0.0
    seen[last, last] = found.covariances[-1, last, last] + np.outer(move[last], move[last])
    seen[last, last] += 0.2 * (spread[last, last] - seen[last, last])
    variances = np.diag(spread) * _factors(np.diag(seen) / np.diag(spread), _PACE)
    if len(seen) > MOST_CORRELATED:
        _rescale(spread, variances)
        return
    # Few lineages in many coordinates show spurious correlations, which would feed on themselves
    # until the swarm could move in only a few directions. So the shape then follows more slowly.
    doubt = min(1 - 1 / (1 + len(seen) * drift / _LINEAGES), _MOST_DOUBT)
    # Along the axes on which the old is a sphere, so that narrow ridges are no special case.
    root = _root(spread)
    inverse = np.linalg.inv(root)
    ratios, axes = np.linalg.eigh(inverse @ seen @ inverse.T)
    axes = root @ axes
    spread[:] = (axes * _factors(ratios, _PACE * (1 - doubt))) @ axes.T
    _rescale(spread, np.diag(spread) ** (1 - doubt) * variances**doubt)
    spread += _RIDGE * doubt**3 * (np.diag(np.diag(spread)) - spread)


def _factors(ratios: Floats, pace: float) -> Floats:
    """Go part of the way to the variances seen, which are noisy, unless those are far smaller."""
    return np.asarray(np.clip(np.minimum(1 + pace * (ratios - 1), 10 * ratios), _SHRINK, _WIDEN))


def _rescale(covariance: Floats, variances: Floats) -> None:
    """Give a covariance other variances and the same correlations, in place."""
    factors = np.sqrt(np.maximum(variances, 1e-200) / np.diag(covariance))
    covariance *= np.outer(factors, factors)


def _root(covariance: Floats) -> Floats:
    sds = np.sqrt(np.diag(covariance))
    if len(sds) > MOST_CORRELATED:
        return np.diag(sds)
    correlation = covariance / np.outer(sds, sds) + 1e-10 * np.eye(len(sds))
    return np.asarray(sds[:, None] * np.linalg.cholesky(correlation))
