"""Whether a fit of static dipoles shows a source that moves.

Static dipoles explain such a source as a relay, in which each hands over to a neighbour with much
the same field. Looking for that costs next to nothing. A relay is then weighed against one dipole
that travels.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from seqmc._compat import Result
from seqmc.evaluation._base.evidence import Array, group
from seqmc.evaluation._dipoles.trajectories import Course, Stretch
from seqmc.models._dipoles.grid import GridDipoles
from seqmc.models._dipoles.neighbours import source_tree
from seqmc.models._dipoles.recording import Recording

#: Dipoles may be one source if they are this near, their fields this alike (a cosine), and their
#: lives at most this many steps apart.
_NEAR, _ALIKE, _GAP = 0.035, 0.5, 1
#: One hands over to the other if the middles of their power are so many sds apart in time.
_APART = 1.0
#: The squared signal-to-noise ratio that a dipole needs for its place to be sharp.
_STRONG = 100.0
#: The draws that are looked at, of which half must have a relay.
_DRAWS = 16
#: The most moments that are weighed at once, which takes seconds.
_MOST_MOMENTS = 500


class Motion(NamedTuple):
    """A travelling dipole in place of a relay: its log Bayes factor, its m/s and its times."""

    log_factor: float
    speed: float
    start: float
    end: float


class _Track(NamedTuple):
    position: Array
    #: Its field at its strongest, of length 1, and its power at every step of the recording.
    pattern: Array
    power: Array
    steps: range

    def timing(self) -> tuple[float, float]:
        """Return the mean and the sd of its power over the steps."""
        steps = np.arange(len(self.power))
        middle = float(np.average(steps, weights=self.power))
        return middle, math.sqrt(np.average((steps - middle) ** 2, weights=self.power))

    def course(self, steps: range) -> Course:
        """Return it as a static dipole at some steps."""
        return Course(steps, np.ones((len(steps), 1)), self.position[None])


def _strong_tracks(recording: Recording, source: Array, moment: Array) -> list[_Track]:
    """Return the dipoles of a draw (time, slot) that stand clear of the noise, strongest first."""
    tracks = []
    for place in np.unique(source[source >= 0]):
        there = source == place
        field = (moment * there[..., None]).sum(axis=1) @ recording.leadfield[place]
        if (recording._noise.standardise(field) ** 2).sum() >= _STRONG:
            power, alive = (field**2).sum(axis=1), np.flatnonzero(there.any(axis=1))
            pattern = field[power.argmax()] / math.sqrt(power.max())
            steps = range(alive[0], alive[-1] + 1)
            tracks.append(_Track(recording.positions[place], pattern, power, steps))
    return sorted(tracks, key=lambda track: -track.power.sum())


def _relays(recording: Recording, tracks: list[_Track]) -> list[list[int]]:
    """Return the groups of linked tracks in which one hands over to another."""
    linked, handing = np.zeros((len(tracks), len(tracks)), bool), []
    for (i, one), (j, other) in itertools.combinations(enumerate(tracks), 2):
        gap = max(one.steps.start, other.steps.start) - min(one.steps.stop, other.steps.stop)
        if gap <= _GAP and one.pattern @ other.pattern >= _ALIKE:
            distance = np.linalg.norm(one.position - other.position)
            linked[i, j] = distance <= max(_NEAR, source_tree(recording)[1])
            (first, spread), (second, other_spread) = one.timing(), other.timing()
            if linked[i, j] and abs(first - second) > _APART * min(spread, other_spread):
                handing.append(i)
    labels = connected_components(linked, directed=False)[1] if handing else np.empty(0)
    return [np.flatnonzero(labels == label).tolist() for label in np.unique(labels[handing])]


def _weigh(model: GridDipoles, tracks: list[_Track], members: list[int]) -> Motion | None:
    relay, recording = [tracks[k] for k in members], model.recording
    steps = range(min(each.steps.start for each in relay), max(each.steps.stop for each in relay))
    others = []
    for k, track in enumerate(tracks):
        # A life that is cut short would leave a remainder for the travelling dipole to explain.
        others += [track.course(steps)] if track.power[steps].any() and k not in members else []
    own = [track.course(track.steps) for track in relay]
    if len(steps) < 3 or sum(len(each.steps) for each in own + others) > _MOST_MOMENTS:
        return None
    stretch = Stretch(model, steps)
    # Between the grid's points, fewer static dipoles may do.
    fewer = [[each.course(steps) for each in relay[:k]] for k in range(1, min(len(relay), 3) + 1)]
    static = max(stretch.fit(each + others)[0] for each in [own, *fewer])

    sizes = np.sqrt([track.power[steps] for track in relay]) + 1e-9
    places = sizes.T @ [track.position for track in relay] / sizes.sum(axis=0)[:, None]
    weights = sizes.sum(axis=0) ** 2
    courses = [Course.through(steps, places, weights, k) for k in (1, 2, 4) if k < len(steps) - 1]
    moving, path = max((stretch.fit([each, *others]) for each in courses), key=lambda fit: fit[0])
    lengths = np.linalg.norm(np.diff(path, axis=0), axis=1)
    speed = float(np.average(lengths, weights=weights[1:] + weights[:-1])) / recording.step
    return Motion(moving - static, speed, recording.times[steps[0]], recording.times[steps[-1]])


def find_motion(model: GridDipoles, fit: Result) -> Motion | None:
    """Return the best case for a moving source, or None if no static dipoles hand over."""
    draws, recording = group(fit, "posterior"), model.recording
    source, moment = (
        values.reshape(-1, *values.shape[2:])
        for values in (draws["source"].to_numpy(), draws["moment"].to_numpy())
    )
    chosen = np.unique(np.linspace(0, len(source) - 1, _DRAWS).astype(int))
    tracks = [_strong_tracks(recording, source[k], moment[k]) for k in chosen]
    found = [(each, relays) for each in tracks if (relays := _relays(recording, each))]
    if 2 * len(found) < len(chosen):
        return None
    typical, relays = sorted(found, key=lambda pair: len(pair[0]))[len(found) // 2]
    return max(filter(None, (_weigh(model, typical, each) for each in relays)), default=None)
