"""A law of sets of tracks that is near the posterior, and can be drawn from and evaluated.

The sources are parted into regions, around the places where a pilot has found dipoles. Regions are
independent. Each has a table of its number of tracks, and tables of a track's source and of its
lifetime. Every table has a share of something broad, so no set that the prior allows is left out.
The same tables propose new tracks to the moves.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse, special

from seqmc._jit import jit
from seqmc.inference._dipoles.window.collapsed import BIRTH, END, SOURCE, Integers
from seqmc.inference._dipoles.window.prior import Prior, Sets, log_prior
from seqmc.inference._method.fitting import Floats
from seqmc.models._dipoles.grid import Dynamics
from seqmc.models._dipoles.neighbours import neighbours_of, source_tree
from seqmc.models._dipoles.recording import Recording

#: The least distance between the centres of regions, and the least tracks that one expects.
_APART, _FAINTEST = 0.025, 0.01
#: The most regions, and the most entries in all their tables of lifetimes.
_REGIONS, _ENTRIES = 24, 4_000_000
#: The share of new tracks that are proposed with no regard to the pilot.
_BLIND = 0.25


class Reference(NamedTuple):
    """The tables. A last row, after those of the regions, is the blind one over all sources."""

    #: (source,)
    region: Integers
    #: The probabilities (row, source) and (row, birth * steps + end - 1), as running sums.
    place_edges: Floats
    life_edges: Floats
    #: The probabilities themselves. Places are (2, source): within its region, and blind.
    places: Floats
    lives: Floats
    #: For (region, n): running sums of ``P(n)``, and ``log(P(n) n!)``.
    count_edges: Floats
    log_counts: Floats
    #: How often each row proposes a new track, and the running sums of that.
    shares: Floats
    share_edges: Floats
    #: As from `neighbours_of`.
    starts: Integers
    neighbours: Integers


@jit()
def uniform(state: Integers) -> float:
    """Return a number in [0, 1), by SplitMix64."""
    z = np.uint64(state[0]) + np.uint64(0x9E3779B97F4A7C15)
    state[0] = z
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((z ^ (z >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


@jit()
def pick(edges: Floats, state: Integers) -> int:
    """Draw an index, given the running sums of its probabilities."""
    u, low, high = uniform(state) * edges[-1], 0, len(edges) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if u < edges[middle] else (middle + 1, high)
    return low


@jit()
def draw_life(reference: Reference, row: int, steps: int, track: Integers, state: Integers) -> None:
    """Give a track a lifetime from one row of the tables."""
    cell = pick(reference.life_edges[row], state)
    track[BIRTH], track[END] = cell // steps, cell % steps + 1


@jit()
def life_chance(reference: Reference, row: int, steps: int, track: Integers) -> float:
    """Return the probability of `draw_life`."""
    return float(reference.lives[row, track[BIRTH] * steps + track[END] - 1])


@jit()
def log_reference(
    reference: Reference, tracks: Integers, count: int, steps: int, tally: Integers
) -> float:
    """Return the log-density of a set. ``tally`` is room for one number for each region."""
    total = 0.0
    for region in range(len(tally)):
        tally[region] = 0
    for i in range(count):
        source = tracks[i, SOURCE]
        region = reference.region[source]
        tally[region] += 1
        life = life_chance(reference, region, steps, tracks[i])
        total += math.log(reference.places[0, source] * life)
    for region in range(len(tally)):
        total += reference.log_counts[region, tally[region]]
    return total


@jit()
def draw_allowed(
    reference: Reference,
    prior: Prior,
    sets: Sets,
    wanted: int,
    most_tries: int,
    events: Integers,
    state: Integers,
) -> tuple[int, int]:
    """Draw until the prior allows ``wanted`` sets, and keep the last. Return those and the tries."""
    found, tries, room = 0, 0, sets.tracks.shape[1]
    while found < wanted and tries < most_tries:
        slot, count = found % len(sets.counts), 0
        tracks = sets.tracks[slot]
        for region in range(len(reference.count_edges)):
            for _ in range(pick(reference.count_edges[region], state)):
                if count < room:
                    tracks[count, SOURCE] = pick(reference.place_edges[region], state)
                    draw_life(reference, region, len(events), tracks[count], state)
                    count += 1
        sets.counts[slot], tries = count, tries + 1
        # A set that fills the room has more tracks than the prior allows.
        found += log_prior(prior, tracks, count, events) > -math.inf
    return found, tries


def _unit(table: Floats) -> Floats:
    return np.asarray(table / max(table.sum(), 1e-300))


def _blind_lives(dynamics: Dynamics, steps: int) -> Floats:
    """Return a table (birth, end - 1) like the prior's, with a share for every possible lifetime."""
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
    steps = len(blind)
    cells = tracks[:, BIRTH] * steps + tracks[:, END] - 1
    seen = _unit(np.bincount(cells, weights, steps**2)).reshape(steps, steps)
    near, far = (
        ndimage.gaussian_filter(seen, max(least, steps / parts))
        for least, parts in ((0.6, 80), (1.5, 20))
    )
    apart = np.outer(*((seen + near).sum(axis=axis) for axis in (1, 0)))
    shares = ((0.35, seen), (0.3, near), (0.2, apart), (0.1, far), (0.05, blind))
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


def fit_reference(
    recording: Recording, dynamics: Dynamics, prior: Prior, sets: Sets, weights: Floats
) -> Reference:
    """Fit the tables to a weighted sample of sets."""
    steps, sources, places = len(recording.y), len(prior.places), np.exp(prior.places)
    owner, weights = np.nonzero(sets.used)[0], _unit(weights)
    tracks, mass = sets.tracks[sets.used], weights[owner]
    starts, neighbours = neighbours_of(recording)
    graph = sparse.csr_array((np.ones(len(neighbours)), neighbours, starts), (sources, sources))
    spread = [np.bincount(tracks[:, SOURCE], mass, sources)]
    for _ in range(4):
        each = spread[-1] / (1 + np.diff(starts))
        spread.append((graph @ each + each) * (places > 0))
    intensity = 0.45 * spread[0] + 0.35 * spread[1] + 0.18 * spread[4]
    intensity += 0.02 * max(mass.sum(), 1) * places
    region = _regions(recording, spread[1], min(_REGIONS, _ENTRIES // steps**2))
    # A region that the prior rules out has no table.
    labels = np.unique(region[places > 0])
    region = np.searchsorted(labels, region) % len(labels)

    blind, numbers = _blind_lives(dynamics, steps), np.arange(sets.tracks.shape[1] + 1)
    tables, lives, counts, expected = [], [], [], []
    for label in range(len(labels)):
        inside = region[tracks[:, SOURCE]] == label
        tables.append(_unit(intensity * (region == label)))
        lives.append(_lives(tracks[inside], mass[inside], blind))
        each = np.bincount(owner[inside], minlength=len(weights))
        expected.append(mean := weights @ each + 0.05)
        broad = special.softmax(numbers * math.log(mean / (1 + mean)))
        counts.append(0.9 * np.bincount(each, weights, len(numbers)) + 0.1 * broad + 1e-300)
    shares = np.append((1 - _BLIND) * _unit(np.sqrt(expected)), _BLIND)
    all_lives = np.reshape([*lives, blind], (len(shares), -1))
    return Reference(
        region=region,
        place_edges=np.cumsum([*tables, places], axis=1),
        life_edges=all_lives.cumsum(axis=1),
        places=np.array([np.sum(tables, axis=0), places]),
        lives=all_lives,
        count_edges=np.cumsum(counts, axis=1),
        log_counts=np.log(counts) + special.gammaln(numbers + 1),
        shares=shares,
        share_edges=shares.cumsum(),
        starts=starts.astype(np.int64),
        neighbours=neighbours.astype(np.int64),
    )
