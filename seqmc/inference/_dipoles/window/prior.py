"""The prior of a set of tracks, as the model's `Dynamics` imply it.

Densities of sets are with respect to counting ordered lists, each with weight ``1 / n!``. So the
tracks may be held in any order, and two may be equal.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from seqmc._jit import jit
from seqmc.inference._dipoles.window.collapsed import BIRTH, END, SOURCE, Integers
from seqmc.inference._method.fitting import Floats
from seqmc.models._dipoles.grid import Dynamics


class Prior(NamedTuple):
    """Log probabilities of a newborn's source, and of each event by the number of dipoles."""

    places: Floats
    initial: Floats
    birth: Floats
    death: Floats
    stay: Floats


class Sets(NamedTuple):
    """Sets of tracks (set, track, 3), of which the first ``counts`` are used."""

    tracks: Integers
    counts: Integers

    def take(self, which: Integers) -> Sets:
        """Return copies of some sets."""
        return Sets(self.tracks[which], self.counts[which])

    @property
    def used(self) -> np.ndarray[tuple[int, ...], np.dtype[np.bool_]]:
        """Which rows (set, track) are tracks."""
        return np.arange(self.tracks.shape[1]) < self.counts[:, None]


def no_tracks(size: int, most: int, steps: int) -> Sets:
    """Return empty sets, with room for all the tracks that one can have and for a proposal."""
    return Sets(np.zeros((size, most + steps + 2, 3), np.int64), np.zeros(size, np.int64))


def join(parts: list[Sets]) -> Sets:
    """Put sets end to end."""
    return Sets(*(np.concatenate(each) for each in zip(*parts, strict=True)))


def prior_of(dynamics: Dynamics) -> Prior:
    """Tabulate the prior."""
    counts = np.arange(dynamics.most + 1)
    with np.errstate(divide="ignore"):
        return Prior(
            places=np.log(dynamics.places),
            initial=np.log(dynamics.initial) + gammaln(counts + 1),
            birth=np.log(dynamics.birth),
            death=np.log(dynamics.death / np.maximum(counts, 1)),
            stay=np.log(np.maximum(1.0 - dynamics.birth - dynamics.death, 0)),
        )


@jit()
def log_prior(prior: Prior, tracks: Integers, count: int, events: Integers) -> float:
    """Return the log-density of a set. ``events`` is room for one number at each step."""
    steps, alive, total = len(events), 0, 0.0
    for t in range(steps):
        events[t] = 0
    for i in range(count):
        birth, end = tracks[i, BIRTH], tracks[i, END]
        if not 0 <= birth < end <= steps or events[birth] or (end < steps and events[end]):
            return -math.inf
        if birth:
            events[birth] = 1
        else:
            alive += 1
        if end < steps:
            events[end] = -1
        total += prior.places[tracks[i, SOURCE]]
    if alive >= len(prior.initial):
        return -math.inf
    total += prior.initial[alive]
    for t in range(1, steps):
        if events[t] == 0:
            total += prior.stay[alive]
        else:
            total += prior.birth[alive] if events[t] > 0 else prior.death[alive]
            alive += events[t]
            if alive >= len(prior.initial):
                return -math.inf
    return total


def draw_prior(
    dynamics: Dynamics, prior: Prior, steps: int, size: int, rng: np.random.Generator
) -> Sets:
    """Simulate the model's births and deaths."""
    tracks, counts = sets = no_tracks(size, dynamics.most, steps)
    counts[:] = rng.choice(dynamics.most + 1, size, p=dynamics.initial)
    tracks[:, :, SOURCE] = rng.choice(len(prior.places), tracks.shape[:2], p=np.exp(prior.places))
    tracks[:, :, END] = steps
    for t in range(1, steps):
        living = sets.used & (tracks[:, :, END] == steps)
        alive, u = living.sum(axis=1), rng.random(size)
        born, died = u < dynamics.birth[alive], u >= 1 - dynamics.death[alive]
        tracks[born, counts[born], BIRTH] = t
        counts += born
        tracks[died, (living * (1 + rng.random(living.shape)))[died].argmax(axis=1), END] = t
    return sets
