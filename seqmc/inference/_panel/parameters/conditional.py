"""A proposal for one unit's coordinates, given the shared point.

It is a mixture fitted to both together and then conditioned on the point: a regression whose parts
can follow several modes of either, or a bend. Its noise is logistic, which has heavier tails than a
Gaussian and a quantile function by which the draws are stratified.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from seqmc.inference._base.weighted import choose, log_sum
from seqmc.inference._method.fitting import Floats
from seqmc.inference._panel.parameters.centring import Affine
from seqmc.inference._parameters.space import Points
from seqmc.inference._parameters.tempered.mixture import Mixture, fit_parts

#: The logistic's scale: about the best for a standard normal target.
_SCALE = 0.6
#: The most draws that a fit reads, and the numbers of parts that it tries.
_READ, _PARTS = 600, (2, 4, 8)
#: The nats for each draw that further parts must gain, on points that they were not fitted to.
_GAIN = 0.04


def strata(shape: tuple[int, int, int], rng: np.random.Generator) -> Floats:
    """Return uniforms (point, draw, column) that are a Latin hypercube at each point."""
    ranks = rng.random(shape).argsort(axis=1)
    return np.asarray(np.clip((ranks + rng.random(shape)) / shape[1], 1e-16, 1 - 1e-16))


@dataclass(frozen=True)
class Conditional:
    """A mixture over a shared point and then a unit's coordinates, of some kind of `Centrings`."""

    kind: int
    mixture: Mixture

    def _given(self, points: Points) -> tuple[Floats, Floats, Floats]:
        """Return the parts' log shares (part, point), centres (part, point, width) and roots."""
        mixture, size = self.mixture, points.shape[1]
        roots = mixture.roots
        white = (points - mixture.centres[:, None, :size]) @ np.linalg.inv(
            roots[:, :size, :size]
        ).swapaxes(1, 2)
        shares = Mixture(mixture.shares, mixture.centres[:, :size], roots[:, :size, :size])
        logs = shares.log_parts(np.minimum((white**2).sum(axis=2), 1e100))
        centres = mixture.centres[:, None, size:] + white @ roots[:, size:, :size].swapaxes(1, 2)
        return logs - log_sum(logs), centres, _SCALE * roots[:, size:, size:]

    def draw(self, points: Points, count: int, rng: np.random.Generator) -> Floats:
        """Draw coordinates (point, draw, width)."""
        log_shares, centres, roots = self._given(points)
        uniforms = strata((len(points), count, 1 + roots.shape[1]), rng)
        edges = np.cumsum(np.exp(log_shares), axis=0)[:-1, :, None]
        parts = (uniforms[..., 0] > edges).sum(axis=0)
        noise = np.einsum("mkij,mkj->mki", roots[parts], logit(uniforms[..., 1:]))
        return np.asarray(centres[parts, np.arange(len(points))[:, None]] + noise)

    def log_density(self, points: Points, w: Floats) -> Floats:
        """Return the log-density (point, draw) of `draw`."""
        log_shares, centres, roots = self._given(points)
        far = np.abs((w - centres[:, :, None]) @ np.linalg.inv(roots).swapaxes(1, 2)[:, None])
        logs = -(far + 2 * np.log1p(np.exp(-far))).sum(axis=3)
        heights = log_shares - np.log(roots.diagonal(0, 1, 2)).sum(axis=1)[:, None]
        return log_sum(logs + heights[..., None])


def _is_plain(points: Points, residuals: Floats, counts: Floats) -> bool:
    """Tell whether residuals look Gaussian and alike at all points, so that one part will do."""
    shares = counts / counts.sum()
    z, x = ((each - shares @ each) for each in (residuals, points))
    z, x = (each / np.sqrt(shares @ each**2 + 1e-300) for each in (z, x))
    # Each is about the nats by which a Gaussian misses for that reason.
    losses = [(shares @ z**3) ** 2 / 12, (shares @ z**4 - 3) ** 2 / 48]
    losses += [((shares * (z**2).T) @ x) ** 2 / 4, ((shares * z.T) @ x**2) ** 2 / 4]
    losses += [((shares * (z**2 - 1).T) @ x**2) ** 2 / 8]
    return z.shape[1] == 1 and all((each < _GAIN / 2).all() for each in losses)


def fit_conditional(
    points: Points,
    own: Floats,
    weights: Floats,
    maps: dict[int, Affine],
    discrete: Floats,
    rng: np.random.Generator,
) -> Conditional:
    """Fit a unit's draws ``own`` (point, draw, width), whose ``weights`` are (point, draw).

    The kind of coordinates and the number of parts are those under which half of the points best
    predict the draws at the others. ``discrete`` marks the shared coordinates and then the unit's.
    """
    picked, copies = np.unique(choose(weights.reshape(1, -1), _READ, rng), return_counts=True)
    rows, size = picked // own.shape[1], points.shape[1]
    counts = copies * copies.sum() / (copies**2).sum()
    tested = np.unique(rows, return_inverse=True)[1] % 2 == 1
    if not tested.any():
        tested = np.arange(len(rows)) % 2 == 1
    tables, volumes = {}, {}
    for kind, (shift, matrix) in maps.items():
        w, volume = Affine(shift[rows], matrix[rows]).backward(
            own.reshape(-1, 1, own.shape[2])[picked]
        )
        tables[kind] = np.clip(np.hstack([points[rows], w[:, 0]]), -1e100, 1e100)
        volumes[kind] = volume[:, 0]

    def score(fit: Conditional) -> float:
        table = tables[fit.kind][tested]
        logs = fit.log_density(table[:, :size], table[:, None, size:])[:, 0]
        return float(counts[tested] @ (logs - volumes[fit.kind][tested]) / counts.sum() * 2)

    def fit(kind: int, parts: int = 1, by: Floats | None = None) -> Conditional:
        table, by = tables[kind][~tested], None if by is None else by[~tested]
        return Conditional(kind, fit_parts(table, counts[~tested], discrete, parts, rng, by))

    best = max(map(fit, maps), key=score)
    record, table, width = score(best), tables[best.kind], len(discrete)
    residuals = table[:, size:] - best._given(table[:, :size])[1][0]
    for parts in () if _is_plain(table[:, :size], residuals, counts) else _PARTS:
        if counts[~tested].sum() < parts * max(width * (width + 3) / 2, 15):
            break
        # Modes of the unit's own show in the residuals, and those of the shared point elsewhere.
        rival = max((fit(best.kind, parts, by) for by in (residuals, table)), key=score)
        if not (found := score(rival)) > record + _GAIN * math.sqrt(own.shape[2]):
            break
        best, record = rival, found
    return Conditional(best.kind, best.mixture.refitted(table, counts, discrete))
