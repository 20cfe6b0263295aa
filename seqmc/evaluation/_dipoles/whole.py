"""Tracks of static dipoles, from the whole dipoles of the draws.

A static dipole has one place for life, so it is given to a track whole:

1. While most draws have a free dipole at some step, a track is seeded at the place and step with
   most mass around them. Each draw gives up its nearest dipole there.
2. Each draw's dipoles are matched to the seeds one to one, nearest pairs first, and a seed moves to
   the mean of those within reach.
3. Seeds that cannot be told apart are one source: side by side, or born again in the same place.
4. A dipole that is left over joins a track if it fills a gap in its life, or lies beside it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial.distance import cdist

from seqmc.evaluation._base.evidence import Array
from seqmc.evaluation._dipoles.draws import Draws
from seqmc.evaluation._dipoles.peaks import (
    CELL_RADIUS,
    LEVEL,
    RESOLUTION,
    candidates_of,
    describe,
    quantiles,
)
from seqmc.evaluation._dipoles.tracks import Track

Indices = NDArray[np.int64]


@dataclass(frozen=True)
class _Dipoles:
    """Every dipole of every draw, in order of the draws."""

    draw: Indices
    source: Indices
    weight: Array
    position: Array
    #: (dipole, time): 1 while it lives, and its amplitude then
    alive: sparse.csr_array
    amplitude: sparse.csr_array
    #: For each step of each dipole's life: the dipole, the step, and the moment (3,)
    owner: Indices
    step: Indices
    moment: Array

    def at(self, t: int) -> NDArray[np.bool_]:
        """Tell which dipoles live at a step."""
        return np.bincount(self.owner[self.step == t], minlength=len(self.draw)) > 0

    def presence(self, chosen: NDArray[np.bool_], draws: int) -> NDArray[np.bool_]:
        """Tell whether any of some dipoles lives, as (draw, time)."""
        present, kept = np.zeros((draws, self.alive.shape[1]), bool), chosen[self.owner]
        present[self.draw[self.owner[kept]], self.step[kept]] = True
        return present

    def best(self, chosen: NDArray[np.bool_], cost: Array) -> Indices:
        """Return the cheapest of some dipoles in each draw that has any."""
        order = np.flatnonzero(chosen)
        order = order[np.lexsort((cost[order], self.draw[order]))]
        return order[np.unique(self.draw[order], return_index=True)[1]]

    def distances(self, centre: Array) -> Array:
        """Return how far each dipole is from a place."""
        return np.asarray(np.linalg.norm(self.position - centre, axis=1))


def _dipoles_of(draws: Draws) -> _Dipoles:
    steps, sources = len(draws.steps), len(draws.recording.positions)
    place = draws.place.reshape(-1, steps, draws.slots)
    used = (place >= 0) & (draws.weight(0) > 0)[:, None, None]
    draw, step, _ = np.nonzero(used)
    source, birth = place[used].astype(np.int64), draws.birth.reshape(place.shape)[used]
    key = (draw * len(draws.recording.times) + birth.astype(np.int64)) * sources + source
    _, first, owner = np.unique(key, return_index=True, return_inverse=True)
    moment = draws.in_head(source, draws.moment.reshape(*place.shape, 3)[used])
    strength = np.linalg.norm(moment, axis=1)
    if draws.strength is not None:
        strength = draws.strength.reshape(place.shape)[used]
    alive, amplitude = (
        sparse.csr_array((values, (owner, step)), (len(first), steps))
        for values in (np.ones(len(owner)), strength)
    )
    draw, source = draw[first], source[first]
    weight, position = draws.weight(0)[draw], draws.recording.positions[source]
    return _Dipoles(draw, source, weight, position, alive, amplitude, owner, step, moment)


def _seeds(dipoles: _Dipoles, weight: Array, reach: float) -> tuple[Array, list[int]]:
    """Return the place of each seed, and the step at which it is clearest."""
    free, centres, anchors = np.ones(len(dipoles.draw), bool), [], []
    while (wanted := weight @ dipoles.presence(free, len(weight)) > 0.5 - 1e-9).any():
        mass = dipoles.weight * free * (dipoles.alive @ wanted.astype(float))
        places = dipoles.position[candidates_of(mass / mass.sum())]
        kernel = np.maximum(1 - cdist(places, dipoles.position, "sqeuclidean") / reach**2, 0)
        kernel *= dipoles.weight * free
        around = (kernel @ dipoles.alive) * wanted
        best = int(around.max(axis=1).argmax())
        clear = around[best] >= 0.8 * around[best].max()
        t = int(np.argmax(np.where(clear, kernel[best] @ dipoles.amplitude, -1)))
        distance = dipoles.distances(places[best])
        taken = dipoles.best(free & dipoles.at(t), distance)
        near = taken[distance[taken] <= reach]
        # A source that most draws have nearby leaves the far dipoles for other seeds.
        free[near if dipoles.weight[near].sum() >= 0.5 else taken] = False
        centres.append(places[best])
        anchors.append(t)
    return np.reshape(centres, (-1, 3)), anchors


def _match(dipoles: _Dipoles, centres: Array, anchors: list[int]) -> Indices:
    """Return each dipole's seed, or -1."""
    distance = cdist(dipoles.position, centres)
    distance[~np.column_stack([dipoles.at(t) for t in anchors])] = np.inf
    labels = np.full(len(distance), -1)
    while np.isfinite(nearest := distance.min(axis=1)).any():
        chosen = dipoles.best(np.isfinite(nearest), nearest)
        labels[chosen] = distance[chosen].argmin(axis=1)
        filled = np.full(dipoles.draw[-1] + 1, -1)
        filled[dipoles.draw[chosen]] = labels[chosen]
        rows = np.flatnonzero(filled[dipoles.draw] >= 0)
        distance[chosen] = distance[rows, filled[dipoles.draw[rows]]] = np.inf
    return labels


def _located(
    dipoles: _Dipoles, members: Indices, centre: Array, reach: float
) -> tuple[Array, float]:
    """Return the mean place of the members within reach, and the radius that holds most members."""
    if not len(members):
        return centre, 0.0
    weight, position = dipoles.weight[members], dipoles.position[members]
    near = np.linalg.norm(position - centre, axis=1) <= reach
    if near.any():
        centre = np.average(position[near], axis=0, weights=weight[near])
    return centre, float(quantiles(np.linalg.norm(position - centre, axis=1), weight, [LEVEL])[0])


def _merged(
    dipoles: _Dipoles, labels: Indices, centres: Array, radii: Array, weight: Array, reach: float
) -> Indices:
    """Return for each seed the first of those that it cannot be told from."""
    seeds = np.arange(len(centres))
    lives = np.array([weight @ dipoles.presence(labels == k, len(weight)) for k in seeds])
    together = np.minimum(lives[:, None], lives).sum(axis=-1)
    successive = together < 0.5 * np.minimum.outer(lives.sum(axis=1), lives.sum(axis=1))
    blur = np.where(successive, np.minimum(np.hypot.outer(radii, radii), reach), 0)
    same = cdist(centres, centres) < np.maximum(blur, RESOLUTION)
    for k in range(1, len(seeds)):
        # Only a first seed takes others in, so that a chain of neighbours is not one track.
        earlier = np.flatnonzero(same[k, :k] & (seeds[:k] == np.arange(k)))
        seeds[k] = earlier[0] if len(earlier) else k
    return seeds


def _adopt(dipoles: _Dipoles, labels: Indices, centres: Array, draws: int, reach: float) -> None:
    """Give the dipoles that are left over to the nearest track, if it has room for them."""
    tracks = np.unique(labels[labels >= 0])
    distance = cdist(dipoles.position, centres[tracks])
    for column, k in enumerate(tracks):
        busy = dipoles.presence(labels == k, draws)[dipoles.draw[dipoles.owner], dipoles.step]
        fills = np.bincount(dipoles.owner, busy) < 0.5 * np.bincount(dipoles.owner)
        close = distance[:, column] <= np.where(fills, reach, RESOLUTION)
        labels[(labels < 0) & close & (distance.argmin(axis=1) == column)] = k


def _track(
    draws: Draws, dipoles: _Dipoles, members: NDArray[np.bool_], centre: Array, reach: float
) -> Track | None:
    weight, steps = draws.weight(0), len(draws.steps)
    energy = (dipoles.amplitude**2).sum(axis=1)
    far = dipoles.distances(centre) > reach
    main = dipoles.best(members, far - energy / (2 * energy.max() + 1e-300))
    centre, radius = _located(dipoles, main, centre, reach)
    radius, distance = max(radius, CELL_RADIUS * draws.spacing), dipoles.distances(centre)
    source = np.full(len(weight), -1)
    source[dipoles.draw[main]] = dipoles.source[main]
    near = members & (distance <= reach)
    there, kept = dipoles.presence(near, len(weight)), near[dipoles.owner]
    moments = np.zeros((len(weight), steps, 3))
    np.add.at(
        moments, (dipoles.draw[dipoles.owner[kept]], dipoles.step[kept]), dipoles.moment[kept]
    )
    shown = (weight @ dipoles.presence(members, len(weight)) > 0.5 - 1e-9) & there.any(axis=0)
    if not shown.any():
        return None
    nearest = int(dipoles.source[main[distance[main].argmin()]])
    positions = np.where(source[:, None] >= 0, draws.recording.positions[source], np.nan)
    peaks = {
        t: describe(centre, nearest, radius, weight, there[:, t], moments[:, t], draws.chains)
        for t in np.flatnonzero(shown).tolist()
    }
    return Track(centre, radius, True, weight, source, positions, there, moments, peaks)


def _appearance(track: Track) -> tuple[int, float]:
    first = min(track.peaks)
    return first, -float(np.linalg.norm(track.peaks[first].moment))


def whole_tracks(draws: Draws, reach: float) -> list[Track]:
    """Return the tracks of smoothed static dipoles, in order of appearance and then of strength."""
    if not (draws.place >= 0).any():
        return []
    dipoles, weight = _dipoles_of(draws), draws.weight(0)
    centres, anchors = _seeds(dipoles, weight, reach)
    if not anchors:
        return []
    radii = np.empty(len(anchors))
    for _ in range(2):
        labels = _match(dipoles, centres, anchors)
        for k, centre in enumerate(centres):
            centres[k], radii[k] = _located(dipoles, np.flatnonzero(labels == k), centre, reach)
    seeds = _merged(dipoles, labels, centres, radii, weight, reach)
    labels = np.where(labels >= 0, seeds[labels], -1)
    _adopt(dipoles, labels, centres, len(weight), reach)
    found = (
        _track(draws, dipoles, labels == k, centres[k], reach)
        for k in np.unique(labels[labels >= 0])
    )
    tracks = [track for track in found if track is not None]
    if draws.strength is not None:
        # Every condition must number them alike, whatever its own moments.
        return sorted(tracks, key=lambda track: min(track.peaks))
    return sorted(tracks, key=_appearance)
