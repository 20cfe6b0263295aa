"""The default model: static dipoles, unless they show signs of motion and a walk clearly wins.

Static dipoles explain a source that moves as a relay, in which each hands over to a neighbour with
much the same field. Looking for that costs next to nothing, and only then is a walk fitted.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from seqmc._compat import Result
from seqmc.evaluation._base.evidence import Array, evidence_of, group
from seqmc.models._dipoles.neighbours import source_tree
from seqmc.models._dipoles.recording import Recording

#: Two dipoles hand over if they are this near, their fields this alike (a cosine), and the middles
#: of their activity this many of their own standard deviations apart in time.
_NEAR, _ALIKE, _APART = 0.03, 0.6, 1.0
#: The squared signal-to-noise ratio that a dipole needs for its place to be sharp.
_STRONG = 200.0
#: The draws that are looked at, and the share of them that must have a handover.
_DRAWS, _SHARE = 20, 0.5
#: The nats by which a walk must win, beyond twice the error of the difference.
CLEAR = 10.0
#: The limits of a walk's diffusion, which is the default one, and of the sd of its step.
_SLOWEST, _WIDEST = 0.05, 0.015


class _Track(NamedTuple):
    position: Array
    #: Its field at its strongest, of length 1.
    pattern: Array
    #: The mean and sd of its power over the steps, and its first and last step.
    middle: float
    spread: float
    span: tuple[int, int]


def _strong_tracks(recording: Recording, source: Array, moment: Array) -> list[_Track]:
    """Return the dipoles of a draw (time, slot) that stand well clear of the noise."""
    tracks, steps = [], np.arange(len(source))
    for place in np.unique(source[source >= 0]):
        there = source == place
        field = (moment * there[..., None]).sum(axis=1) @ recording.leadfield[place]
        if (recording._noise.standardise(field) ** 2).sum() < _STRONG:
            continue
        power, alive = (field**2).sum(axis=1), np.flatnonzero(there.any(axis=1))
        middle = float(np.average(steps, weights=power))
        spread = math.sqrt(np.average((steps - middle) ** 2, weights=power))
        pattern = field[power.argmax()] / math.sqrt(power.max())
        span = int(alive[0]), int(alive[-1])
        tracks.append(_Track(recording.positions[place], pattern, middle, spread, span))
    return sorted(tracks, key=lambda track: track.middle)


def _speeds(tracks: list[_Track], near: float) -> list[float]:
    """Return the metres per step of each handover."""
    speeds = []
    for k, early in enumerate(tracks):
        for late in tracks[k + 1 :]:
            distance = float(np.linalg.norm(late.position - early.position))
            delay, touching = late.middle - early.middle, late.span[0] <= early.span[1] + 2
            apart = delay > _APART * max(early.spread, late.spread, 0.5)
            if distance <= near and touching and apart and early.pattern @ late.pattern >= _ALIKE:
                speeds.append(distance / delay)
                break
    return speeds


def handover_speed(recording: Recording, fit: Result) -> float | None:
    """Return the speed, in m/s, at which static dipoles hand over, or None if they do not."""
    draws = group(fit, "posterior")
    source, moment = (
        values.reshape(-1, *values.shape[2:])
        for values in (draws["source"].to_numpy(), draws["moment"].to_numpy())
    )
    chosen = np.unique(np.linspace(0, len(source) - 1, _DRAWS).astype(int))
    tracks = [_strong_tracks(recording, source[k], moment[k]) for k in chosen]
    if max(map(len, tracks)) < 2:
        return None
    near = max(_NEAR, source_tree(recording)[1])
    found = [np.median(speeds) for each in tracks if (speeds := _speeds(each, near))]
    return float(np.median(found)) / recording.step if len(found) >= _SHARE * len(chosen) else None


def diffusion_for(speed: float, step: float) -> float:
    """Return the diffusion of a walk whose steps are as long as those at a speed."""
    return max(_SLOWEST, min(speed * step / math.sqrt(3), _WIDEST) / math.sqrt(step))


def verdict(static: Result, walk: Result, speed: float) -> tuple[bool, str]:
    """Tell whether the walk wins clearly, and say so in words."""
    still, moving = evidence_of(static), evidence_of(walk)
    gain, error = moving.value - still.value, math.hypot(moving.mcse, still.mcse)
    # One chain may not know its own error.
    wins = gain > CLEAR + 2 * (error if math.isfinite(error) else CLEAR)
    signs = f"Static dipoles hand over to their neighbours at about {speed:.2g} m/s"
    factor = f"log Bayes factor {gain:.1f}" + f" ± {error:.1f}" * math.isfinite(error)
    if wins:
        return True, f"{signs}, so a random walk was fitted, and chosen ({factor})."
    return False, f"{signs}, but a random walk is not clearly better ({factor})."
