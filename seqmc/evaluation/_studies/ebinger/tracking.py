"""Section 4.5.1: one and two dipoles that cross the head, with and without marginalizing."""

from __future__ import annotations

import functools
import threading
from typing import Any, NamedTuple

import numpy as np

from seqmc.evaluation import metrics
from seqmc.evaluation._base.evidence import Array
from seqmc.evaluation._dipoles.sensors import CENTRE, SimulatedHead
from seqmc.evaluation._dipoles.simulator import SimulatedDipole, simulate_evoked
from seqmc.evaluation._studies.base import Estimate, Session
from seqmc.evaluation._studies.ebinger.filters import electrodes, random_walks, track
from seqmc.io._dipoles.evoked import prepare_evoked
from seqmc.models._dipoles.moving import moving_dipoles

#: Tables 1 and 2: a dipole's start and end from the centre (m), its amplitudes and its frequency.
_SOURCES = {
    "one dipole": [((-0.01, 0.07, 0.04), (-0.04, -0.07, 0.01), (-0.6, 0.6, 0.4), 10.0)],
    "two dipoles": [
        ((-0.01, 0.07, 0.01), (-0.04, -0.05, 0.04), (-0.6, 0.6, 0.4), 10.0),
        ((0.04, -0.05, 0.01), (0.01, 0.07, 0.04), (0.6, -0.6, 0.4), 15.0),
    ],
}
_FILTERS = ("plain", "marginalized", "default", "default, smoothed")
#: The table's positions reach 81 mm from the centre, which is the edge of this brain.
_SHRINK = 0.9
_RATE, _UNIT, _TRACKED = 250.0, 50e-9, 20.0


class Case(NamedTuple):
    """The sources, the number of electrodes, and the signal's power over the noise's."""

    sources: str
    electrodes: int
    decibels: float

    def __str__(self) -> str:
        return f"{self.sources}, {self.electrodes} electrodes, {self.decibels:g} dB"


_CASES = (
    Case("one dipole", 16, 5),
    Case("two dipoles", 16, 5),
    Case("two dipoles", 128, 5),
    Case("two dipoles", 16, 20),
)


@functools.lru_cache(maxsize=64)
def _head(count: int, thread: int) -> SimulatedHead:
    return SimulatedHead(electrodes() if count == 16 else f"biosemi{count}")


def _truth(sources: str, steps: int) -> tuple[Array, Array]:
    """Return positions and moments in SI units, as (step, dipole, axis)."""
    start, end, amplitudes, frequency = map(np.array, zip(*_SOURCES[sources], strict=True))
    waves = np.sin(2 * np.pi * np.outer(np.arange(1, steps + 1) / _RATE, frequency))
    return CENTRE + _SHRINK * np.linspace(start, end, steps), _UNIT * waves[..., None] * amplitudes


def _trial(_: None, item: tuple[Case, int, int, int]) -> dict[str, Any]:
    case, steps, particles, seed = item
    head = _head(case.electrodes, threading.get_ident())
    positions, moments = _truth(case.sources, steps)
    count = positions.shape[1]
    evoked, forward, noise_cov, _truths = simulate_evoked(
        [SimulatedDipole(positions[:, k], moments[:, k]) for k in range(count)],
        head,
        duration=steps / _RATE,
        baseline=0,
        sfreq=_RATE,
        snr=10 ** (case.decibels / 20),
        random_seed=seed,
    )
    # The forward and the covariance are exact.
    options: dict[str, Any] = {"baseline": None, "step": None, "noise": "white", "head_error": None}
    recording = prepare_evoked(evoked, forward, noise_cov, **options)
    paper = random_walks(
        recording,
        count,
        max(source[-1] for source in _SOURCES[case.sources]),
        sphere=head.conductor,
        moment_scale=float(moments.std()),
    )
    default = moving_dipoles(recording, count, sphere=head.conductor)
    fits = [
        *track(paper, "bootstrap", particles, seed + 1),
        *track(paper, "marginalized", particles, seed + 2),
        *track(default, "auto", particles, seed + 3, smooth=True),
    ]
    places, sizes = zip(*(paired(*fit, 1e3 * positions) for fit in fits), strict=True)
    return {"position": places, "moment": sizes}


def paired(positions: Array, moments: Array, true: Array) -> tuple[Array, Array]:
    """Put the estimates of each step in the order of the true positions that they match."""
    order = np.array([metrics.match(*pair)[1] for pair in zip(true, positions, strict=True)])
    steps = np.arange(len(order))[:, None]
    return positions[steps, order], moments[steps, order]


def _plot(session: Session, case: Case, found: dict[str, Array], truth: dict[str, Array]) -> None:
    count, times = truth["position"].shape[1], 1e3 * np.arange(len(truth["position"])) / _RATE
    caption = (
        f"As figures 9 to 13: {case}. Lines are the truth and dots the mean "
        "estimate over the runs, with x in red, y in green and z in blue."
    )
    with session.figure(caption, (12, 3.8 * count)) as figure:
        rows = iter(figure.subplots(2 * count, len(_FILTERS) + 1, sharex=True))
        for dipole in range(count):
            for name, unit in (("position", "mm"), ("moment", "nAm")):
                *panels, last = next(rows)
                true = truth[name][:, dipole]
                for f, (ax, label) in enumerate(zip(panels, _FILTERS, strict=True)):
                    runs = found[name][:, f, :, dipole]
                    for line, dots, colour in zip(true.T, runs.mean(axis=0).T, "rgb", strict=True):
                        ax.plot(times, line, colour, times, dots, f"{colour}.", lw=0.8, ms=2.5)
                    ax.set_title(label, fontsize="medium")
                    last.plot(times, np.sqrt(((runs - true) ** 2).sum(2).mean(0)), label=label)
                panels[0].set_ylabel(f"{name} {dipole + 1} ({unit})")
                last.set_title(f"rms error ({unit})", fontsize="medium")
                last.set_ylim(0)
        figure.supxlabel("time (ms)", fontsize="medium")
        figure.legend(*last.get_legend_handles_labels(), loc="outside upper right", ncols=4)


def run(session: Session) -> None:
    """Track the sources of tables 1 and 2 with each filter."""
    runs, steps, particles, cases = session.size((20, 100, 500, _CASES), (2, 20, 100, _CASES[-1:]))
    rows = []
    for case in cases:
        items = [(case, steps, particles, session.seed(str(case), k)) for k in range(runs)]
        found = session.repeat(str(case), _trial, items)
        positions, moments = _truth(case.sources, steps)
        truth = {"position": 1e3 * positions, "moment": 1e9 * moments}
        errors = {k: np.linalg.norm(found[k] - truth[k], axis=-1) for k in truth}
        late = errors["position"][:, :, steps // 2 :].mean(axis=2)
        figures = {
            "position error (mm)": errors["position"].mean(axis=(2, 3)),
            "in the second half (mm)": late.mean(axis=2),
            "runs that track (%)": 100.0 * (late.max(axis=2) < _TRACKED),
            "moment error (nAm)": errors["moment"].mean(axis=(2, 3)),
        }
        own: list[dict[str, Any]] = [
            {"case": str(case), "filter": name}
            | {k: Estimate.of(x[:, f]) for k, x in figures.items()}
            for f, name in enumerate(_FILTERS)
        ]
        claims = ("tracks" if case.sources == "one dipole" else "fails", "tracks")
        for row, claim in zip(own, claims, strict=False):
            name = "position error (mm)"
            quantity = f"{name}, {case}: {row['filter']}"
            session.headline(quantity, paper=claim, method=row[name], default=own[2][name])
        rows += own
        _plot(session, case, found, truth)
    session.departure(
        f"The simulated dipoles have {runs} runs, not 100, and {particles} particles. The thesis "
        f"gives no sensors, head or length for them. Here they have {steps} samples at {_RATE:g} "
        f"Hz in a layered sphere of 90 mm. Table 1's positions are multiplied by {_SHRINK} to fit "
        f"in the brain, and table 2's unit is {1e9 * _UNIT:g} nAm."
    )
    session.departure(
        "The first cases have the 16 electrodes of its real data and white noise at 5 dB, the top "
        "of the range that it names. Those say too little about two dipoles, so cases with more "
        "electrodes and with less noise were added."
    )
    session.departure(
        "Its random walks have no stated sizes. Positions take seqmc's default walk throughout. "
        "The plain and marginalized filters are told the moments' size and the rms step of the "
        "fastest, and the default learns both from the window. All start anywhere in the brain, "
        "and sort the dipoles of their particles before taking a mean."
    )
    session.text(
        "Errors are mean distances of the filtered means, paired with the truth at each step. The "
        "smoothed ones are the default's posterior, which also uses the later data. A "
        f"run tracks if every dipole's error in the second half is below {_TRACKED:g} mm."
    )
    session.table("errors", rows)
