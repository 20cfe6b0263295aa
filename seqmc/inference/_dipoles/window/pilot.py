"""The pilot, which finds the posterior's modes and fits the reference to them.

Independent populations anneal from the prior, and then hop from mode to mode. A reference is fitted
to all that they find. Each later round anneals from the reference, which lets the findings of
different populations combine, hops on, and fits it again. The rounds end when they have stopped
finding more. The replicates use none of the pilot's estimates, so it cannot bias the evidence.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.special import logsumexp, softmax

from seqmc.inference._dipoles.window.annealing import Path, Population, Scales, Window, allowed_sets
from seqmc.inference._dipoles.window.collapsed import Integers
from seqmc.inference._dipoles.window.prior import Sets, join, no_tracks
from seqmc.inference._dipoles.window.reference import Reference, draw_allowed
from seqmc.inference._dipoles.window.tables import fit_reference
from seqmc.inference._method.fitting import Floats

T = TypeVar("T")
#: Takes sets of tracks and the scales (set, recording, 2) that each has, and gives new points.
Rescale = Callable[[Sets, Floats, np.random.Generator], Scales]

#: The populations of a round, their particles, and those that go on to hop.
_GROUPS, _SIZE, _WALKERS = 8, 12, 4
#: The hops of each, and the finds of a population that are looked at further.
_HOPS, _FINDS = 20, 6
#: With fewer tracks than this the search is broader, by at most so many times.
_USUAL_TRACKS, _BROADEST = 6, 3.0
#: Nats for each track while hopping. A faint track is low, but has many places.
_BONUS = 3.0
#: The sets that are kept of each particle, and the most rounds.
_SNAPSHOTS, _ROUNDS = 6, 10
#: The spread of the weights in one of the pilot's steps. A replicate takes two for each.
_LENGTH = 0.4
#: The moves of a particle in a step, for each track that it has, and the tracks that count.
_MOVES, _FEWEST_TRACKS, _MOST_TRACKS = 6, 5, 20
#: The power of a population's evidence, or a walker's height, by which its sets are weighed.
_FLATTENING = 0.3
#: If the prior allows less than this share of the reference's draws, annealing starts at the prior.
_RAREST = 1e-3


@dataclass(frozen=True)
class Tuning:
    """What a replicate needs."""

    #: The weighted sample that the reference is fitted to.
    sets: Sets
    weights: Floats
    #: As in `Path`.
    scales: Scales
    informed: bool
    powers: Floats
    moves: int
    breadth: float
    #: Whether the last round found nothing new.
    settled: bool


class _Found(NamedTuple):
    """What one population has found by annealing, and by hopping."""

    log_evidence: float
    powers: list[float]
    sets: Sets
    points: Integers
    hopped: Sets
    heights: Floats
    modes: Sets
    levels: Floats


def in_threads(function: Callable[[Any], T], items: Iterable[Any], cores: int) -> list[T]:
    """Map a function that spends its time in compiled code."""
    if cores == 1:
        return [function(each) for each in items]
    rest = list(items)
    # Compile on this thread, which Ctrl-C can interrupt.
    done = [] if draw_allowed.overloads else [function(rest.pop(0))]
    pool = ThreadPoolExecutor(cores, thread_name_prefix="seqmc")
    try:
        return done + list(pool.map(function, rest))
    finally:
        pool.shutdown(cancel_futures=True)


def reference_of(window: Window, sets: Sets, weights: Floats, mixed: bool = False) -> Reference:
    """Fit the reference to a weighted sample."""
    return fit_reference(window.recordings[0], window.dynamics, sets, weights, mixed)


def _breadth(window: Window, tracks: float) -> float:
    """Return a factor on the particles and the hops, for a posterior with so many tracks.

    Sets of few tracks are cheap, and have the most rivals if it is a limit that keeps them few.
    """
    most = min(_BROADEST, len(window.prior.places) / 100)
    return float(min(max((_USUAL_TRACKS / max(tracks, 1)) ** 1.5, 1), max(most, 0.5)))


def _explore(
    window: Window, path: Path, moves: int, breadth: float, rng: np.random.Generator
) -> _Found:
    population, powers = Population.start(window, path, round(_SIZE * breadth), rng), [0.0]
    while population.power < 1:
        powers.append(population.next_power(_LENGTH))
        population.advance(powers[-1], moves)
    population.resample(_SIZE)
    sets, points, _ = population.record(_SNAPSHOTS, moves)
    population.resample(_WALKERS)
    population.bonus, at = _BONUS, population.points
    hops = [population.hop(2 * moves) for _ in range(round(_HOPS * breadth**0.7))]
    hopped, heights = join([each[0] for each in hops]), np.concatenate([each[1] for each in hops])
    # Ordinary moves from the better finds show the shape of their modes.
    finds = Population(window, path, hopped, np.resize(at, len(heights)), rng)
    finds.power, finds.weights = 1.0, softmax(_FLATTENING * heights)
    finds.resample(round(_FINDS * breadth))
    finds.move(2 * moves)
    modes, _, levels = finds.record(_SNAPSHOTS, moves)
    levels = np.tile(levels.reshape(_SNAPSHOTS, -1).mean(axis=0), _SNAPSHOTS)
    levels += _BONUS * modes.counts
    return _Found(population.log_evidence, powers, sets, points, hopped, heights, modes, levels)


def _powers(found: list[_Found]) -> Floats:
    """Average the powers that the populations chose, and halve the steps."""
    marks = np.linspace(0, 1, round(2 * np.mean([len(each.powers) for each in found])))
    each = [np.interp(marks, np.linspace(0, 1, len(x.powers)), x.powers) for x in found]
    return np.append(np.mean(each, axis=0)[1:-1], 1.0)


def _has_settled(found: list[_Found], before: list[_Found]) -> bool:
    """Tell whether a round has found no more than the one before, but for the noise in both."""
    now, then = (np.array([each.log_evidence for each in part]) for part in (found, before))
    noise = float(np.median(np.abs(now - np.median(now)))) * 1.5
    tracks = np.mean([each.sets.counts for each in found])
    rise = max(each.heights.max() for each in found) - max(each.heights.max() for each in before)
    return bool(
        np.median(now) - np.median(then) < 1 + noise
        and logsumexp(now) - math.log(len(now)) - np.median(now) < 1.5 + 1.5 * noise
        and rise < 1 + math.sqrt(tracks)
    )


def run_pilot(
    window: Window,
    scales: Scales,
    rescale: Rescale | None,
    effort: float,
    rng: np.random.Generator,
    cores: int,
) -> Tuning:
    """Tune the replicates. ``effort`` multiplies the work, by more populations and moves."""
    sets, weights = no_tracks(1, window.dynamics.most, window.steps), np.full(1, 1e-3)
    path, found = Path(reference_of(window, sets, weights), scales, False), list[_Found]()
    groups, for_each = round(_GROUPS * math.sqrt(effort)), _MOVES * math.sqrt(effort)
    moves, breadth = round(for_each * _FEWEST_TRACKS), _breadth(window, _USUAL_TRACKS)
    for turn in range(_ROUNDS):
        before = found
        explore = partial(_explore, window, path, moves, breadth)
        found = in_threads(explore, rng.spawn(groups), cores)
        new, hopped = join([each.sets for each in found]), join([each.hopped for each in found])
        # Annealing from the prior is too noisy for its evidence to tell the better modes.
        logs = path.informed * np.array([each.log_evidence for each in found])
        shares = softmax(_FLATTENING * logs.repeat(_SIZE * _SNAPSHOTS))
        heights = softmax(_FLATTENING * np.concatenate([each.heights for each in found]))
        levels = softmax(_FLATTENING * np.concatenate([each.levels for each in found]))
        sets = join([sets, new, hopped, *(each.modes for each in found)])
        weights = np.concatenate([weights / 2, shares, heights / 4, levels / 2])
        breadth = _breadth(window, float(shares @ new.counts))
        moves = round(for_each * np.clip(shares @ new.counts, _FEWEST_TRACKS, _MOST_TRACKS))
        if rescale:
            chosen = rng.choice(len(shares), 128, p=shares)
            points = np.concatenate([each.points for each in found])[chosen]
            scales = rescale(new.take(chosen), scales.points[points], rng)
        reference = reference_of(window, sets, weights, mixed=breadth > 1.3)
        informed = allowed_sets(window, reference, 1, 20, round(20 / _RAREST), rng)[1] == 20
        settled = turn > 1 and informed == path.informed and _has_settled(found, before)
        path = Path(reference, scales, informed)
        if settled:
            break
    return Tuning(sets, weights, scales, path.informed, _powers(found), moves, breadth, settled)
