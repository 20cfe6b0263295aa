"""The pilot, which finds the posterior's modes and fits the reference to them.

Independent populations anneal from the prior, and a reference is fitted to all that they find. Each
later round anneals from the reference, which lets the findings of different populations combine,
and fits it again. The rounds end when the evidence has stopped rising. Nothing but the reference,
the powers and the number of moves is kept, so the pilot cannot bias the evidence.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.special import softmax

from seqmc.inference._dipoles.window.annealing import Path, Population, Scales, Window, allowed_sets
from seqmc.inference._dipoles.window.collapsed import Integers
from seqmc.inference._dipoles.window.prior import Sets, join, no_tracks
from seqmc.inference._dipoles.window.reference import Reference, fit_reference
from seqmc.inference._method.fitting import Floats

T = TypeVar("T")
#: Takes sets of tracks and the scales (set, recording, 2) that each has, and gives new points.
Rescale = Callable[[Sets, Floats, np.random.Generator], Scales]

K = dict(groups=8, size=16, length=0.3, moves=30, snaps=4, rounds=4, first=8,walkers=4,hops=30,settle=60,hs=.5, flat=0.3, memory=0.5)
_RAREST = 1e-3


@dataclass(frozen=True)
class Tuning:
    """What a replicate needs."""

    #: The weighted sample that the reference is fitted to.
    sets: Sets
    weights: Floats
    scales: Scales
    informed: bool
    powers: Floats
    moves: int


class _Found(NamedTuple):
    sets: Sets
    points: Integers
    powers: list[float]
    log_evidence: float
    hopped: Sets
    heights: Floats


def in_threads(function: Callable[[Any], T], items: Iterable[Any], cores: int) -> list[T]:
    """Map a function that spends its time in compiled code."""
    first, *rest = items
    done = [function(first)]  # Compile on this thread, which Ctrl-C can interrupt.
    if cores == 1:
        return done + [function(each) for each in rest]
    pool = ThreadPoolExecutor(cores, thread_name_prefix="seqmc")
    try:
        return done + list(pool.map(function, rest))
    finally:
        pool.shutdown(cancel_futures=True)


def reference_of(window: Window, sets: Sets, weights: Floats) -> Reference:
    """Fit the reference to a weighted sample."""
    return fit_reference(window.recordings[0], window.dynamics, window.prior, sets, weights)


def _explore(window: Window, path: Path, moves: int, rng: np.random.Generator) -> _Found:
    population, powers = Population.start(window, path, K["size"], rng), [0.0]
    while population.power < 1:
        powers.append(population.next_power(K["length"]))
        population.advance(powers[-1], moves)
    population.resample()
    sets, points = [], []
    for _ in range(K["snaps"]):
        population.move(moves)
        sets.append(population.sets.take(np.arange(K["size"])))
        points.append(population.points.copy())
    population.resample(K["walkers"])
    for _ in range(K["hops"]):
        population.hop(K["settle"])
    hopped, heights = [], 0.0
    for _ in range(4):
        population.move(moves)
        hopped.append(population.sets.take(np.arange(K["walkers"])))
        heights += population.heights / 4
    return _Found(join(sets), np.concatenate(points), powers, population.log_evidence, join(hopped), np.tile(heights, 4))


def _powers(found: list[_Found]) -> Floats:
    """Average the powers that the populations chose."""
    marks = np.linspace(0, 1, round(np.mean([len(each.powers) for each in found])))
    each = [np.interp(marks, np.linspace(0, 1, len(x.powers)), x.powers) for x in found]
    return np.append(np.mean(each, axis=0)[1:-1], 1.0)


def run_pilot(
    window: Window,
    scales: Scales,
    rescale: Rescale | None,
    effort: float,
    rng: np.random.Generator,
    cores: int,
) -> Tuning:
    """Tune the replicates. ``effort`` multiplies the work."""
    sets, weights = no_tracks(1, window.dynamics.most, window.steps), np.zeros(1)
    path, moves = Path(reference_of(window, sets, weights), scales, False), K["moves"]
    for turn in range(K["rounds"]):
        groups = K["groups"] if turn else K["first"]
        found = in_threads(partial(_explore, window, path, moves), rng.spawn(groups), cores)
        logs = np.array([each.log_evidence for each in found])
        new = join([each.sets for each in found])
        if K.get("say"):
            print(turn, logs.round(1), len(_powers(found)), new.counts.mean().round(1))
        shares = softmax(K["flat"] * logs * (turn > 0)).repeat(len(new.counts) // groups)
        sets, weights = join([sets, new]), np.append(K["memory"] * weights, shares)
        heights = np.concatenate([each.heights for each in found])
        if K.get("say"): print('   ',heights.reshape(groups,-1).max(1).round())
        sets = join([sets, *(each.hopped for each in found)])
        weights = np.append(weights, K["hs"] * shares.sum() * softmax(0.3 * heights))
        reference = reference_of(window, sets, weights)
        allowed = allowed_sets(window, reference, 1, 20, round(20 / _RAREST), rng)[1] == 20
        if rescale and turn < K["rounds"] - 1:
            chosen = rng.choice(len(shares), 128, p=shares / shares.sum())
            points = np.concatenate([each.points for each in found])[chosen]
            scales = rescale(new.take(chosen), scales.points[points], rng)
        path = Path(reference, scales, allowed)
    return Tuning(sets, weights, scales, path.informed, _powers(found), moves)
