"""A law of sets of tracks that is near the posterior, and can be drawn from and evaluated.

It is a mixture, with a part for each kind of explanation that a pilot has found. The sources are
divided into regions, which within a part are independent. Each has a table of its number of tracks,
and tables of a track's source and of its lifetime. Every table has a share of something broad, so
no set that the prior allows is left out. Part 0 is fitted to all, and also proposes to the moves.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from seqmc._jit import jit
from seqmc.inference._dipoles.window.collapsed import BIRTH, END, SOURCE, Integers
from seqmc.inference._dipoles.window.prior import Prior, Sets, log_prior
from seqmc.inference._method.fitting import Floats


class Reference(NamedTuple):
    """The tables. Those named ``edges`` are running sums of the others, to draw by."""

    #: Each source's region, and the sources in order of region, with where each region starts.
    region: Integers
    members: Integers
    bounds: Integers
    #: (part,)
    parts: Floats
    part_edges: Floats
    #: (part, source), within each region. The edges are in the order of ``members``.
    places: Floats
    place_edges: Floats
    #: (part, region, birth * steps + end - 1)
    lives: Floats
    life_edges: Floats
    #: (part, region, n): ``log(P(n) n!)``, and the edges of ``P(n)``.
    log_counts: Floats
    count_edges: Floats
    #: How often a new track is proposed in each region, and last, how often blindly. That last
    #: "region" has all sources with their prior, and has a row in the tables of lifetimes too.
    shares: Floats
    share_edges: Floats
    blind: Floats
    blind_edges: Floats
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
def draw_source(reference: Reference, part: int, region: int, state: Integers) -> int:
    """Draw one of a region's sources."""
    if region == len(reference.shares) - 1:
        return int(pick(reference.blind_edges, state))
    start, stop = reference.bounds[region], reference.bounds[region + 1]
    return int(reference.members[start + pick(reference.place_edges[part, start:stop], state)])


@jit()
def draw_life(edges: Floats, steps: int, track: Integers, state: Integers) -> None:
    """Give a track a lifetime from a row of ``life_edges``."""
    cell = pick(edges, state)
    track[BIRTH], track[END] = cell // steps, cell % steps + 1


@jit()
def life_of(track: Integers, steps: int) -> int:
    """Return a track's column in the tables of lifetimes."""
    return int(track[BIRTH] * steps + track[END] - 1)


@jit()
def log_reference(
    reference: Reference, tracks: Integers, count: int, steps: int, tally: Integers
) -> float:
    """Return the log-density of a set. ``tally`` is room for one number for each region."""
    for region in range(len(tally)):
        tally[region] = 0
    for i in range(count):
        tally[reference.region[tracks[i, SOURCE]]] += 1
    highest, total = -math.inf, 0.0
    for part in range(len(reference.parts)):
        term, product = 0.0, reference.parts[part]
        for i in range(count):
            source = tracks[i, SOURCE]
            life = reference.lives[part, reference.region[source], life_of(tracks[i], steps)]
            product *= reference.places[part, source] * life
            if product < 1e-100:
                term, product = term + math.log(product), 1.0
        term += math.log(product)
        for region in range(len(tally)):
            term += reference.log_counts[part, region, tally[region]]
        if term > highest:
            highest, total = term, 1 + total * math.exp(highest - term)
        elif term > highest - 40:
            total += math.exp(term - highest)
    return highest + math.log(total)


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
    """Draw until the prior allows ``wanted`` sets, and keep the last. Count those and the tries."""
    found, tries, room = 0, 0, sets.tracks.shape[1]
    while found < wanted and tries < most_tries:
        slot, count, part = found % len(sets.counts), 0, pick(reference.part_edges, state)
        tracks = sets.tracks[slot]
        for region in range(len(reference.shares) - 1):
            for _ in range(pick(reference.count_edges[part, region], state)):
                if count < room:
                    tracks[count, SOURCE] = draw_source(reference, part, region, state)
                    draw_life(reference.life_edges[part, region], len(events), tracks[count], state)
                    count += 1
        sets.counts[slot], tries = count, tries + 1
        # A set that fills the room has more tracks than the prior allows.
        found += log_prior(prior, tracks, count, events) > -math.inf
    return found, tries
