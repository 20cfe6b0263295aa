"""Fit the reference's tables to a weighted sample of sets of tracks."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse, special

from seqmc.inference._dipoles.window.collapsed import BIRTH, END, SOURCE, Integers
from seqmc.inference._dipoles.window.prior import Sets
from seqmc.inference._dipoles.window.reference import Reference
from seqmc.inference._method.fitting import Floats
from seqmc.models._dipoles.grid import Dynamics
from seqmc.models._dipoles.neighbours import neighbours_of, source_tree
from seqmc.models._dipoles.recording import Recording

#: The least distance between the centres of regions, and the least tracks that one expects.
_APART, _FAINTEST = 0.02, 0.01
#: The most regions and parts, and the most entries in all their tables of lifetimes.
_REGIONS, _PARTS, _ENTRIES = 32, 8, 4_000_000
#: The share of new tracks that are proposed with no regard to the pilot.
_BLIND = 0.25
#: The weight of the part that is fitted to all sets, and its share in the tables of the others.
_OVERALL, _BORROWED = 0.15, 0.25
#: Tracks are alike within about this distance, and this share of the window.
_NEAR, _SOON = 0.015, 0.15


class _Part(NamedTuple):
    """The expected tracks by source and by (region, lifetime), and P(n) by region."""

    places: Floats
    lives: Floats
    counts: Floats


def _unit(table: Floats) -> Floats:
    return np.asarray(table / max(table.sum(), 1e-300))


def _blind_lives(dynamics: Dynamics, steps: int) -> Floats:
    """Return a table (birth, end - 1) like the prior's, with a share for each possible life."""
    birth, last = np.ogrid[:steps, :steps]
    hazard = min(float(dynamics.death[1:2].sum()), 0.9)
    starts = np.where(birth, dynamics.birth.max(), dynamics.initial @ np.arange(dynamics.most + 1))
    ends = np.where(last == steps - 1, 1, hazard)
    possible = (birth <= last) & ((birth == 0) | dynamics.birth.any())
    possible = possible & ((last == steps - 1) | dynamics.death.any())
    likely = possible * starts * ends * (1 - hazard) ** np.abs(last - birth)
    return _unit(0.7 * _unit(likely) + 0.3 * _unit(1.0 * possible))


def _lives(tracks: Integers, weights: Floats, blind: Floats) -> Floats:
    """Smooth the lifetimes that a region's tracks had."""
    if not len(tracks):
        return blind
    steps = len(blind)
    cells = tracks[:, BIRTH] * steps + tracks[:, END] - 1
    seen = _unit(np.bincount(cells, weights, steps**2).astype(float)).reshape(steps, steps)
    near, far = (
        ndimage.gaussian_filter(seen, max(least, steps / parts))
        for least, parts in ((0.6, 80), (1.5, 20))
    )
    apart = np.outer(*((seen + near).sum(axis=axis) for axis in (1, 0)))
    shares = ((0.5, seen), (0.2, near), (0.17, apart), (0.08, far), (0.05, blind))
    return _unit(np.sum([share * _unit(table * (blind > 0)) for share, table in shares], axis=0))


def _regions(recording: Recording, intensity: Floats, most: int) -> Integers:
    """Give each source the nearest peak of the intensity. Those far from all share a region."""
    apart = max(_APART, 1.5 * source_tree(recording)[1])
    nearest = np.full(len(intensity), 1.3 * apart)
    region = np.zeros(len(intensity), np.int64)
    for label in range(1, most):
        left = intensity * (nearest > apart)
        distances = np.linalg.norm(recording.positions - recording.positions[left.argmax()], axis=1)
        if left[distances <= apart].sum() < _FAINTEST:
            break
        region[distances < nearest] = label
        nearest = np.minimum(nearest, distances)
    return region


def _kinds(recording: Recording, sets: Sets, weights: Floats, most: int) -> Integers:
    """Group sets whose tracks are alike, by k-means on random Fourier features of the tracks."""
    rng, tracks = np.random.default_rng(0), sets.tracks[sets.used]
    places, times = recording.positions[tracks[:, SOURCE]], tracks[:, BIRTH:] / len(recording.y)
    angles = np.column_stack([places / _NEAR, times / _SOON]) @ rng.normal(size=(5, 48))
    owners = (np.ones(len(tracks)), np.arange(len(tracks)), np.append(0, sets.counts.cumsum()))
    points = sparse.csr_array(owners, (len(weights), len(tracks))) @ np.hstack(
        [np.cos(angles), np.sin(angles)]
    )
    # Each start is the best of a few tries at a group that the others leave far from a centre.
    squares, starts = (points**2).sum(axis=1), list[int]()
    gaps = np.full(len(points), 4 * squares.max() + 1)
    for _ in range(most):
        tries = rng.choice(len(points), 8, p=_unit(weights * (gaps + 1e-6)))
        left = np.clip(squares + squares[tries, None] - 2 * points[tries] @ points.T, 0, gaps)
        best = (left @ weights).argmin()
        starts, gaps = [*starts, tries[best]], left[best]
    centres = points[starts]
    for _ in range(6):
        kinds = ((centres**2).sum(axis=1) - 2 * points @ centres.T).argmin(axis=1)
        members = (kinds == np.unique(kinds)[:, None]) * weights
        centres = members @ points / members.sum(axis=1, keepdims=True)
    return np.asarray(kinds)


class _Fitter:
    def __init__(self, recording: Recording, dynamics: Dynamics, sets: Sets, weights: Floats):
        self.prior, self.sets = dynamics.places, sets
        self.owner, self.tracks = np.nonzero(sets.used)[0], sets.tracks[sets.used]
        self.starts, self.neighbours = neighbours_of(recording)
        links = (np.ones(len(self.neighbours)), self.neighbours, self.starts)
        self.graph = sparse.csr_array(links, (len(self.prior),) * 2)
        self.blind = _blind_lives(dynamics, len(recording.y))
        most = min(_REGIONS, _ENTRIES // self.blind.size)
        region = _regions(recording, self.spread(weights)[1], most)
        # A region that the prior rules out has no tables.
        labels = np.unique(region[self.prior > 0])
        self.region, self.regions = np.searchsorted(labels, region) % len(labels), len(labels)

    def spread(self, weights: Floats) -> list[Floats]:
        """Return the expected tracks at each source, as seen and after each of a few hops."""
        seen = np.bincount(self.tracks[:, SOURCE], weights[self.owner], len(self.prior))
        found = [seen.astype(float)]
        for _ in range(4):
            each = found[-1] / (1 + np.diff(self.starts))
            found.append((self.graph @ each + each) * (self.prior > 0))
        return found

    def part(self, weights: Floats) -> _Part:
        """Smooth what some of the sets have."""
        seen, near, *_, far = self.spread(weights)
        places = 0.6 * seen + 0.25 * near + 0.11 * far + 0.04 * max(seen.sum(), 1) * self.prior
        lives, counts = [], []
        for label in range(self.regions):
            inside = (self.region[self.tracks[:, SOURCE]] == label) & (weights[self.owner] > 0)
            mass = weights[self.owner[inside]]
            lives.append((mass.sum() + 1e-3) * _lives(self.tracks[inside], mass, self.blind))
            numbers, mean = np.arange(self.sets.tracks.shape[1] + 1), mass.sum() + 0.05
            broad = special.softmax(numbers * math.log(mean / (1 + mean))) + 1e-300
            each = np.bincount(self.owner[inside], minlength=len(weights))
            counts.append(0.97 * np.bincount(each, weights, len(numbers)) + 0.03 * broad)
        return _Part(places, np.reshape(lives, (self.regions, -1)), np.array(counts))


def fit_reference(
    recording: Recording, dynamics: Dynamics, sets: Sets, weights: Floats, mixed: bool
) -> Reference:
    """Fit the tables: unless ``mixed``, of part 0 alone. The sample may be one empty set."""
    kept = np.flatnonzero(weights > 1e-12 * weights.max())
    sets, weights = sets.take(kept), _unit(weights[kept])
    fitter = _Fitter(recording, dynamics, sets, weights)
    overall, region, blind = fitter.part(weights), fitter.region, fitter.blind.ravel()
    parts, masses = [overall], []
    if mixed and (most := min(_PARTS, _ENTRIES // overall.lives.size - 1)) > 1:
        kinds = _kinds(recording, sets, weights, most)
        for own in (kinds == np.unique(kinds)[:, None]) * weights:
            pairs = zip(fitter.part(_unit(own)), overall, strict=True)
            parts.append(_Part(*((1 - _BORROWED) * a + _BORROWED * b for a, b in pairs)))
            masses.append(own.sum())
    # The pilot's weights of the kinds are rough, and too little costs more than too much.
    mixture = _unit(np.append(_OVERALL, (1 - _OVERALL) * _unit(np.sqrt(masses))))
    places, lives, counts = map(np.array, zip(*parts, strict=True))
    places /= np.array([np.bincount(region, each) for each in places])[:, region]
    lives = np.concatenate([lives, np.broadcast_to(blind, (len(parts), 1, len(blind)))], axis=1)
    lives /= lives.sum(axis=2, keepdims=True)
    members, bounds = region.argsort(kind="stable"), np.append(0, np.bincount(region).cumsum())
    by_region = np.split(places[:, members], bounds[1:-1], axis=1)
    expected = overall.lives.sum(axis=1) + 0.05
    shares = np.append((1 - _BLIND) * _unit(np.sqrt(expected)), _BLIND)
    return Reference(
        region=region,
        members=members,
        bounds=bounds,
        parts=mixture,
        part_edges=mixture.cumsum(),
        places=places,
        place_edges=np.ascontiguousarray(np.hstack([each.cumsum(axis=1) for each in by_region])),
        lives=np.ascontiguousarray(lives),
        life_edges=np.ascontiguousarray(lives.cumsum(axis=2)),
        log_counts=np.log(counts) + special.gammaln(np.arange(counts.shape[2]) + 1),
        count_edges=counts.cumsum(axis=2),
        shares=shares,
        share_edges=shares.cumsum(),
        blind=np.array(dynamics.places),
        blind_edges=dynamics.places.cumsum(),
        starts=fitter.starts.astype(np.int64),
        neighbours=fitter.neighbours.astype(np.int64),
    )
