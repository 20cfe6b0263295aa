"""The region in which heights are measured, the units' surfaces added up in it, and the next step.

The region is an ellipsoid shaped like the log-likelihood, so that a ridge looks round from within.
Each unit's surface is fitted in the few coordinates that it reads, so the points that a panel needs
do not grow with its units.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import null_space

from seqmc.inference._maximum.polish.response import Heights, fit_response
from seqmc.inference._method.fitting import Floats

Indices = NDArray[np.int64]

#: Draws from which errors are taken.
_DRAWS = 48
#: No step counts on less curvature than this share of what the region was shaped for.
_FLAT = 0.25


@dataclass(frozen=True)
class Region:
    """Where the next points are put."""

    centre: Floats
    #: The points are ``centre + axes @ z``, where ``z`` has unit variance.
    axes: Floats
    #: The curvature in ``z`` that the axes were chosen for.
    depth: float
    #: The coordinates that each unit reads.
    reads: Sequence[Indices]

    @cached_property
    def whiteners(self) -> list[Floats]:
        """For each unit, the matrix that gives the points unit variance in its coordinates."""
        roots = (np.transpose(np.linalg.qr(self.axes[read].T, mode="r")) for read in self.reads)
        return [np.linalg.inv(root) for root in roots]

    def at(self, centre: Floats) -> Region:
        """Return the same shape about another centre."""
        return dataclasses.replace(self, centre=centre)

    def scaled(self, factor: float) -> Region:
        """Return a region that is so many times as wide."""
        return dataclasses.replace(self, axes=self.axes * factor, depth=self.depth * factor**2)

    def design(self, count: int, rng: np.random.Generator) -> Floats:
        """Return points (count, size) that are spread evenly, with none far out."""
        size = len(self.centre)
        z = rng.permuted(np.tile(np.linspace(-1, 1, count), (size, 1)), axis=1).T
        if count > size:
            left, _, right = np.linalg.svd(z, full_matrices=False)
            z = left @ right
        return np.asarray(self.centre + z / z.std(axis=0) @ self.axes.T)

    def distance(self, point: Floats) -> float:
        """Return how far a point is, in radii of the design, for the unit that it moves most."""
        return max(
            math.sqrt(np.mean((whitener @ (point - self.centre)[read]) ** 2))
            for whitener, read in zip(self.whiteners, self.reads, strict=True)
            if len(read)
        )


class Fit(NamedTuple):
    """The slope and curvature at a region's centre, in its ``z``, with draws of their errors."""

    region: Region
    slope: Floats
    curvature: Floats
    slope_errors: Floats
    curvature_errors: Floats
    #: The nats by which a typical unit's surface departs from a quadratic within the region.
    roughness: float
    #: The coordinates that a step must leave alone, since they are at the end of their support.
    held: tuple[int, ...] = ()

    def firm(self, held: tuple[int, ...] = ()) -> tuple[Floats, Floats]:
        """Return the curvature's eigenvalues, raised to what can be relied on, and its vectors."""
        free = null_space(self.region.axes[list(held)]) if held else np.eye(len(self.slope))
        values, vectors = np.linalg.eigh(free.T @ self.curvature @ free)
        vectors = free @ vectors
        errors = np.sqrt(((self.curvature_errors @ vectors) ** 2).sum(axis=1).mean(axis=0))
        # What is known to be flat may be widened, but what is unknown stays as it is.
        least = np.clip(errors, _FLAT * self.region.depth, self.region.depth)
        return np.maximum(values, least), vectors

    def step(self, origin: Region, reach: float) -> tuple[Floats, bool]:
        """Return the top, or the best point within ``reach`` radii of ``origin``; and which."""
        values, vectors = self.firm(self.held)
        axes, slope, damping = self.region.axes @ vectors, vectors.T @ self.slope, 0.0
        for _ in range(200):
            point = self.region.centre + axes @ (slope / (values + damping))
            if origin.distance(point) <= reach:
                return point, not damping
            damping = 1.3 * damping or 0.1 * self.region.depth
        return self.region.centre, False

    def shortfall(self, point: Floats) -> float:
        """Return the nats by which a point is expected to lie below the top."""
        values, vectors = self.firm(self.held)
        z = np.linalg.solve(self.region.axes, point - self.region.centre)
        left = self.slope - vectors @ (values * (vectors.T @ z))
        slopes = (left + self.slope_errors - self.curvature_errors @ z) @ vectors
        return float((slopes**2 / values).sum(axis=1).mean() / 2)

    @property
    def blur(self) -> float:
        """The typical error of the curvature in one direction, relative to it."""
        values, vectors = self.firm()
        white = vectors / np.sqrt(np.maximum(values, self.region.depth))
        errors = white.T @ self.curvature_errors @ white
        return math.sqrt((errors**2).sum(axis=1).mean())

    def reshaped(self, widest: Floats, depth: float) -> Region:
        """Return a region shaped like this curvature, with no coordinate wider than ``widest``."""
        values, vectors = self.firm()
        axes = self.region.axes @ vectors * np.sqrt(depth / values)
        left, lengths, _ = np.linalg.svd(axes / widest[:, None])
        axes = widest[:, None] * left * np.minimum(lengths, 1)
        return dataclasses.replace(self.region, axes=axes, depth=depth)

    def information(self) -> tuple[Floats, Floats]:
        """Return the curvature in the chart's coordinates, and draws of its error."""
        inverse = np.linalg.inv(self.region.axes)
        return inverse.T @ self.curvature @ inverse, inverse.T @ self.curvature_errors @ inverse


def fit_region(region: Region, heights: Sequence[Heights], rng: np.random.Generator) -> Fit | None:
    """Add up the units' surfaces about the centre. Return None if one has too few points there."""
    size, roughness = len(region.centre), []
    slopes, curvatures = np.zeros((1 + _DRAWS, size)), np.zeros((1 + _DRAWS, size, size))
    for own, read, whitener in zip(heights, region.reads, region.whiteners, strict=True):
        if not len(read):
            continue
        z = (own.points - region.centre)[:, read] @ whitener.T
        response = fit_response(own._replace(points=z), region.depth, _DRAWS, rng)
        if response is None:
            return None
        slopes[:, read] += np.vstack([response.slope, response.slope_errors]) @ whitener
        stacked = np.concatenate([response.curvature[None], response.curvature_errors])
        curvatures[:, read[:, None], read] += whitener.T @ stacked @ whitener
        roughness.append(response.roughness)
    slopes, curvatures = slopes @ region.axes, region.axes.T @ curvatures @ region.axes
    typical = float(np.mean(roughness))
    return Fit(region, slopes[0], curvatures[0], slopes[1:], curvatures[1:], typical)
