"""Sequential Monte Carlo from a law that can be drawn from to the posterior of the tracks.

With ``base`` the fitted reference or the prior, the particles pass through the laws::

    base(tracks) ** (1 - power) * (prior(tracks) * likelihood(tracks)) ** power

as the power goes from 0 to 1 (Del Moral, Doucet and Jasra, 2006). If the powers are set beforehand,
the product of the mean weights is an unbiased estimate of the evidence.

Free scales are a large weighted sample, and a particle holds the index of one of its points.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from seqmc._jit import jit
from seqmc.inference._dipoles.window.collapsed import (
    Integers,
    Products,
    Scratch,
    log_likelihood,
    products_of,
    scratch_for,
)
from seqmc.inference._dipoles.window.jumps import ANY, KICK, SETTLE, below, make_way, propose
from seqmc.inference._dipoles.window.prior import (
    Prior,
    Sets,
    draw_prior,
    join,
    log_prior,
    no_tracks,
    prior_of,
)
from seqmc.inference._dipoles.window.reference import (
    Reference,
    draw_allowed,
    log_reference,
    uniform,
)
from seqmc.inference._method.fitting import Floats
from seqmc.models._dipoles.grid import Dynamics
from seqmc.models._dipoles.recording import Recording

#: The share of the moves that propose other scales, if those are free.
_RESCALE = 0.08


class Scales(NamedTuple):
    """Points (point, recording, 2). A mean over them, with these weights, is one over the prior."""

    points: Floats
    log_weights: Floats


class Window:
    """Recordings on one grid and at the same steps, and the prior of the tracks that they share."""

    def __init__(self, recordings: Sequence[Recording], dynamics: Dynamics) -> None:
        self.recordings, self.dynamics, self.steps = recordings, dynamics, len(recordings[0].y)
        self.products = products_of(recordings, dynamics)
        self.prior = prior_of(dynamics)


class Path(NamedTuple):
    """The laws that particles pass through."""

    reference: Reference
    scales: Scales
    #: Whether the base is the reference. If not it is the prior, and the reference only proposes.
    informed: bool


@jit()
def _move(
    products: Products,
    prior: Prior,
    path: Path,
    scratch: Scratch,
    sets: Sets,
    points: Integers,
    logs: Floats,
    power: float,
    bonus: float,
    moves: int,
    kinds: int,
    room: tuple[Integers, Integers, Integers, Integers],
) -> None:
    """Make Metropolis-Hastings moves. ``logs`` are each particle's base and target, or NaN."""
    trial, events, tally, state = room
    reference, scales, steps = path.reference, path.scales, len(events)
    for k in range(len(points)):
        tracks = sets.tracks[k]
        for _ in range(moves):
            count, point, ratio = sets.counts[k], points[k], 0.0
            for i in range(count):
                for column in range(3):
                    trial[i, column] = tracks[i, column]
            is_new = math.isnan(logs[k, 0])
            if is_new:
                pass
            elif kinds == ANY and len(scales.points) > 1 and uniform(state) < _RESCALE:
                point = below(len(scales.points), state)
            else:
                count, ratio = propose(reference, steps, trial, count, kinds, state)
            if not ratio > -math.inf:
                continue
            base = target = log_prior(prior, trial, count, events)
            for _ in range(4 * (kinds == KICK)):
                if target == -math.inf and count > 1:
                    count = make_way(trial, count, state)
                    base = target = log_prior(prior, trial, count, events)
            if target == -math.inf:
                continue
            if path.informed:
                base = log_reference(reference, trial, count, steps, tally)
            target += scales.log_weights[point]
            target += log_likelihood(products, scratch, trial, count, scales.points[point])
            ratio += (1 - power) * (base - logs[k, 0]) + power * (target - logs[k, 1])
            ratio += bonus * (count - sets.counts[k])
            if is_new or kinds == KICK or math.log(uniform(state)) < ratio:
                sets.counts[k], points[k], logs[k, 0], logs[k, 1] = count, point, base, target
                for i in range(count):
                    for column in range(3):
                        tracks[i, column] = trial[i, column]
                if kinds == KICK:
                    break


class Population:
    """Weighted sets of tracks at some power, and the evidence of the way there."""

    def __init__(
        self, window: Window, path: Path, sets: Sets, points: Integers, rng: np.random.Generator
    ) -> None:
        self.window, self.path, self.rng = window, path, rng
        self.sets, self.points, self.power, self.log_evidence = sets, points, 0.0, 0.0
        self.weights = np.full(len(points), 1 / len(points))
        #: Nats that each track adds to the target. A pilot sets them, to see more of the faint.
        self.bonus = 0.0
        self._logs = np.full((len(points), 2), np.nan)
        self._scratch = scratch_for(window.products, window.dynamics.most)
        self._room = (
            np.zeros_like(sets.tracks[0]),
            np.zeros(window.steps, np.int64),
            np.zeros(len(path.reference.shares) - 1, np.int64),
            rng.integers(2**63, size=1),
        )
        self.move(1)

    @classmethod
    def start(cls, window: Window, path: Path, size: int, rng: np.random.Generator) -> Population:
        """Draw particles from the base."""
        log_share = 0.0
        if path.informed:
            # The prior allows only some of the reference's sets. Counting the tries that it takes
            # to find so many gives that share without bias (Haldane, 1945).
            sets, found, tries = allowed_sets(window, path.reference, size, 4 * size, 2**62, rng)
            log_share = math.log((found - 1) / (tries - 1))
        else:
            sets = draw_prior(window.dynamics, window.prior, window.steps, size, rng)
        population = cls(window, path, sets, rng.integers(len(path.scales.points), size=size), rng)
        population.log_evidence = log_share
        return population

    @property
    def gains(self) -> Floats:
        """Each particle's log weight for a whole unit of power."""
        return self._logs[:, 1] - self._logs[:, 0]

    def move(self, moves: int, kinds: int = ANY) -> None:
        """Make so many proposals for each particle."""
        window, own = self.window, (self._scratch, self.sets, self.points, self._logs)
        _move(
            window.products,
            window.prior,
            self.path,
            *own,
            self.power,
            self.bonus,
            moves,
            kinds,
            self._room,
        )

    @property
    def heights(self) -> Floats:
        """Each particle's log of prior times likelihood, with its bonus."""
        return self._logs[:, 1] + self.bonus * self.sets.counts

    def record(self, times: int, moves: int) -> tuple[Sets, Integers, Floats]:
        """Move so many times, and return the sets, points and heights after each, end to end."""
        sets, points, heights = [], [], []
        for _ in range(times):
            self.move(moves)
            sets.append(self.sets.take(np.arange(len(self.points))))
            points.append(self.points.copy())
            heights.append(self.heights)
        return join(sets), np.concatenate(points), np.concatenate(heights)

    def hop(self, moves: int) -> tuple[Sets, Floats]:
        """Force a jump on each particle, let it settle, and undo all that if it is then lower.

        This finds modes that no one jump reaches. It leaves no law invariant, so is for pilots.
        Return where the particles settled, and their heights there.
        """
        own = (*self.sets, self.points, self._logs)
        before, heights = [each.copy() for each in own], self.heights
        self.move(50, KICK)
        self.move(moves, SETTLE)
        reached = self.sets.take(np.arange(len(heights))), self.heights
        lower = self.heights + self.rng.exponential(size=len(heights)) < heights
        for now, then in zip(own, before, strict=True):
            now[lower] = then[lower]
        return reached

    def resample(self, size: int | None = None) -> None:
        """Make the weights equal, systematically."""
        size, edges = size or len(self.weights), self.weights.cumsum()
        marks = (np.arange(size) + self.rng.random()) * (edges[-1] / size)
        chosen = np.searchsorted(edges[:-1], marks, side="right")
        self.sets, self.points = self.sets.take(chosen), self.points[chosen]
        self._logs, self.weights = self._logs[chosen], np.full(size, 1 / size)

    def advance(self, power: float, moves: int) -> None:
        """Weigh the particles for a higher power, resample them if need be, and move them."""
        gains = (power - self.power) * self.gains
        highest = gains[self.weights > 0].max()
        weights = self.weights * np.exp(np.minimum(gains - highest, 0))
        self.log_evidence += highest + math.log(weights.sum())
        self.weights, self.power = weights / weights.sum(), power
        if (self.weights**2).sum() * len(weights) > 1.5:
            self.resample()
        self.move(moves)

    def next_power(self, length: float) -> float:
        """Return the power up to which the weights would get this coefficient of variation."""
        live = self.weights > 0
        gains, weights = self.gains[live], self.weights[live]
        rises = (1 - self.power) * 0.85 ** np.arange(200)
        factors = np.exp(rises[:, None] * (gains - gains.max()))
        small = factors**2 @ weights <= (1 + length**2) * (factors @ weights) ** 2
        return 1.0 if small[0] or not small.any() else self.power + float(rises[small.argmax()])


def allowed_sets(
    window: Window,
    reference: Reference,
    size: int,
    wanted: int,
    most_tries: int,
    rng: np.random.Generator,
) -> tuple[Sets, int, int]:
    """Return ``size`` sets from `draw_allowed`, and how many it found in how many tries."""
    sets = no_tracks(size, window.dynamics.most, window.steps)
    room = np.zeros(window.steps, np.int64), rng.integers(2**63, size=1)
    found, tries = draw_allowed(reference, window.prior, sets, wanted, most_tries, *room)
    return sets, found, tries
