"""The six simulations of section 4.1. Times are in samples, and places in mm from the centre."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from seqmc.evaluation._dipoles.sensors import SimulatedHead
from seqmc.evaluation._dipoles.simulator import SimulatedDipole, SimulatedEvoked, simulate_evoked

#: The rate of the paper's real recording, and a source's peak moment.
RATE, STRENGTH = 600.0, 50e-9
_Triple = tuple[float, float, float]


class Source(NamedTuple):
    """A triangular waveform. The source is at the grid point nearest `place`, plus `offset`."""

    place: _Triple
    peak: int
    length: int = 31
    #: From the direction around the vertical axis, towards the top of the head; in degrees.
    turn: float = 0.0
    offset: _Triple = (0, 0, 0)
    velocity: _Triple = (0, 0, 0)


class Case(NamedTuple):
    """One data set, with what the paper says of its beamformer, RAP-MUSIC and filter."""

    label: str
    decibels: float
    sources: tuple[Source, ...]
    paper: tuple[str, str, str]

    @property
    def samples(self) -> int:
        """The length of the window."""
        return max(each.peak + each.length // 2 for each in self.sources) + 5


class Scenario(NamedTuple):
    """Cases, and how many dipoles the beamformer and RAP-MUSIC are told to find in them."""

    title: str
    counts: tuple[int, int]
    cases: tuple[Case, ...]
    #: Whether the sources overlap in time, so that the beamformer suppresses their regions.
    coherent: bool = False


_LEFT, _RIGHT = (-50, 2, 22), (50, 2, 22)
_FOUR = ((-48, 12, 22), (48, 12, 22), (-22, -48, 27), (17, -12, 57))

SCENARIOS = {
    "short": Scenario(
        "Short-lasting sources",
        (1, 1),
        tuple(
            Case(f"{length} samples", 6, (Source(_LEFT, 13, length),), ("0", "0", paper))
            for length, paper in ((3, "4"), (9, "5"), (15, "2"))
        ),
    ),
    "noisy": Scenario(
        "Low signal-to-noise ratio",
        (1, 1),
        tuple(
            Case(f"{level:g} dB", level, (Source(_RIGHT, 20),), paper)
            for level, paper in (
                (-10, ("not run",) * 3),
                (0.08, ("accurate", "accurate", "some spread")),
                (5.37, ("accurate", "accurate", "some spread")),
            )
        ),
    ),
    "dependent": Scenario(
        "Quasi-dependent sources",
        (2, 2),
        tuple(
            Case(f"{lag} samples apart", 12, (Source(_LEFT, 20), Source(_RIGHT, 20 + lag)), paper)
            for lag, paper in (
                (5, ("lag 0", "lag 5", "lag 11")),
                (10, ("lag 0", "lag 9", "lag 7")),
                (15, ("lag 0", "lag 14", "lag 19")),
            )
        ),
        coherent=True,
    ),
    "orthogonal": Scenario(
        "Orthogonal dipoles",
        (2, 2),
        (
            Case(
                "1 mm apart",
                6,
                (Source(_RIGHT, 15, 21), Source(_RIGHT, 39, 21, turn=90, offset=(0, 1, 0))),
                ("reliable", "wrong orientations", "reliable"),
            ),
        ),
    ),
    "four": Scenario(
        "Four sources",
        (4, 4),
        tuple(
            Case(
                f"{length} samples long",
                11,
                tuple(Source(at, 20 + 2 * k, length, 40 * k) for k, at in enumerate(_FOUR)),
                ("10, one missed", "6.0", "8.4"),
            )
            for length in (31, 11)
        ),
        coherent=True,
    ),
    "moving": Scenario(
        "A moving dipole",
        (2, 3),
        (
            Case(
                "1 mm a sample",
                18,
                (Source(_RIGHT, 25, 41, turn=90, velocity=(0, 1, 0)),),
                ("two fixed sources", "three fixed sources", "follows it"),
            ),
        ),
    ),
}


def _dipole(source: Source, head: SimulatedHead, samples: int) -> SimulatedDipole:
    wanted = head.centre + 1e-3 * np.array(source.place)
    place = head.positions[np.linalg.norm(head.positions - wanted, axis=1).argmin()]
    since = np.arange(samples) - source.peak
    path = place + 1e-3 * (np.array(source.offset) + np.outer(since, source.velocity))
    outward = path - head.centre
    around = np.cross((0, 0, 1), outward)
    around, up = (
        each / np.linalg.norm(each, axis=1, keepdims=True)
        for each in (around, np.cross(outward, around))
    )
    angle = np.radians(source.turn)
    moment = STRENGTH * (np.cos(angle) * around + np.sin(angle) * up)
    waveform = np.maximum(1 - np.abs(since) / (source.length // 2 + 1), 0)
    return SimulatedDipole(path, moment, waveform=waveform)


def simulate(case: Case, head: SimulatedHead, seed: int) -> SimulatedEvoked:
    """Simulate a case. Its decibels are the signal's power over the noise's, at the peak."""
    dipoles = [_dipole(source, head, case.samples) for source in case.sources]

    def at(level: float) -> SimulatedEvoked:
        duration = case.samples / RATE
        return simulate_evoked(
            dipoles, head, duration=duration, sfreq=RATE, noise_level=level, random_seed=seed
        )

    unit = at(1.0)
    power = np.mean(unit.truth["signal"].values ** 2 / np.diag(unit.noise_cov.data), axis=1).max()
    return at(float(np.sqrt(power / 10 ** (case.decibels / 10))))
