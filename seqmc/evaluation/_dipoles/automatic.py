"""``model="auto"``: static dipoles, unless a source clearly moves, and then a random walk."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from seqmc._compat import Result
from seqmc._errors import held_warnings, warn
from seqmc.evaluation._dipoles.motion import Motion, find_motion
from seqmc.inference._jobs.resuming import OwnPath
from seqmc.io._dipoles.step import MOST_STEPS
from seqmc.io._storage.files import PathLike
from seqmc.models._dipoles.grid import GridDipoles
from seqmc.models._dipoles.neighbours import spacing_of
from seqmc.models._dipoles.recording import Recording

#: The attribute of a result that says which model was chosen, and why.
CHOICE = "model_choice"
#: The log Bayes factor by which motion must win.
_CLEAR = 5.0
#: The metres that a source may travel in a step. With more, a walk adds dipoles to keep up.
_TRAVEL = 0.0015
#: The least sd of a walk's step, in spacings of the grid, since with much less it never leaves its
#: point; and the most, in metres.
_NARROWEST, _WIDEST = 0.5, 0.015


def _finer_step(recording: Recording, speed: float) -> float:
    """Return a step of an odd number of samples that follows a speed, if that is shorter."""
    rate = recording.info["sfreq"]
    samples = 2 * max(math.floor((_TRAVEL / speed * rate - 1) / 2), 0) + 1
    while len(recording.times) * recording.step * rate > MOST_STEPS * samples:
        samples += 2
    return float(min(samples / rate, recording.step))


def _described(motion: Motion) -> str:
    return (
        f"From {1e3 * motion.start:.0f} to {1e3 * motion.end:.0f} ms static dipoles hand over to "
        f"their neighbours. One dipole that travels at {motion.speed:.2g} m/s has a log Bayes "
        f"factor of about {motion.log_factor:.0f} against them"
    )


def fit_automatically(
    static: GridDipoles,
    fit: Callable[..., Result],
    walk_of: Callable[..., GridDipoles],
    prepare: Callable[..., Recording] | None,
    checkpoint: PathLike | None,
) -> tuple[GridDipoles, Result]:
    """Fit static dipoles, and if need be a walk. Return the chosen model and its fit.

    ``walk_of`` takes a recording and a diffusion. ``prepare`` takes a step, if that may be chosen.
    """
    with held_warnings() as held:
        result = fit(static)
    motion = find_motion(static, result)
    if motion is None or motion.log_factor < _CLEAR:
        for warning in held:
            warn(*warning)
        reason = _described(motion) if motion else "None hands over to a neighbour"
        result.attrs[CHOICE] = f"Static dipoles were chosen. {reason}."
        return static, result

    recording = static.recording
    if prepare and (step := _finer_step(recording, motion.speed)) < 0.99 * recording.step:
        with held_warnings():  # They have been issued for the first step.
            recording = prepare(step=step)
    sd = min(motion.speed * recording.step / math.sqrt(3), _WIDEST)
    sd = max(sd, _NARROWEST * spacing_of(recording))
    choice = (
        f"A random walk was chosen, with steps of {1e3 * recording.step:.3g} ms. "
        f"{_described(motion)}. Pass model='static' to keep the dipoles in place."
    )
    noted = dataclasses.replace(recording, notes=(*recording.notes, choice))
    walk = walk_of(noted, diffusion=sd / math.sqrt(recording.step))
    own: dict[str, Any] = {}
    if checkpoint is not None:
        path = Path(checkpoint).expanduser()
        beside = path.with_name(f"{path.stem}.walk{path.suffix}")
        # The first fit's seed may have come from its checkpoint.
        own = {"checkpoint": OwnPath(beside), "random_seed": int(result.attrs["random_seed"])}
    result = fit(walk, **own)
    if isinstance(checkpoint, OwnPath):
        beside.unlink(missing_ok=True)  # A command removes the one file that it has named.
    result.attrs[CHOICE] = choice
    return walk, result
