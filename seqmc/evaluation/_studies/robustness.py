"""Dipole accuracy when the data do not come from the model that is fitted."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from seqmc.evaluation import metrics
from seqmc.evaluation._dipoles.fit import fit_dipoles
from seqmc.evaluation._dipoles.sensors import SimulatedHead
from seqmc.evaluation._dipoles.simulator import SimulatedDipole, simulate_evoked
from seqmc.evaluation._studies import real_noise
from seqmc.evaluation._studies.base import Estimate, Part, Session, Study
from seqmc.evaluation._studies.heads import scattered_sources, shared_head
from seqmc.evaluation._studies.real_noise import DURATION, RealNoise
from seqmc.evaluation.baselines import RapMusic

#: Two bells, which both have three quarters of their height at `_AT`.
_SPANS, _AT, _STRENGTH = ((0.005, 0.08), (0.03, 0.105)), 0.055, 50e-9
#: Sources lie at least this far from the centre, since MEG barely sees deeper ones.
_SHALLOW = 0.04
_SCORES = ("error (mm)", "OSPA (mm)", "dipoles", "90% regions cover (%)", "RAP-MUSIC error (mm)")


class _Case(NamedTuple):
    off_grid: bool = True
    conductor: str = "sphere"
    noise: str = "white"
    sensors: str = "neuromag"


_CASES = {
    "on the grid": _Case(off_grid=False),
    "off the grid": _Case(),
    "off the grid, background activity": _Case(noise="realistic"),
    "off the grid, background activity, another head": _Case(True, "bem", "realistic"),
    "the same for 64 EEG channels": _Case(True, "bem", "realistic", "biosemi64"),
}


def _sources(
    heads: list[SimulatedHead], jitter: float, rng: np.random.Generator
) -> list[SimulatedDipole]:
    while True:
        positions, directions = scattered_sources(heads[0], len(_SPANS), rng)
        positions += jitter * rng.uniform(-0.5, 0.5, positions.shape)
        shallow = np.linalg.norm(positions - heads[0].centre, axis=1) >= _SHALLOW
        if shallow.all() and all(head.contains(positions).all() for head in heads):
            return [
                SimulatedDipole(at, _STRENGTH * along, waveform="bell", start=start, stop=stop)
                for at, along, (start, stop) in zip(positions, directions, _SPANS, strict=True)
            ]


def _trial(shared: tuple[float, int, RealNoise | None], item: tuple[_Case, int]) -> dict[str, Any]:
    (spacing, particles, real), (case, seed) = shared, item
    rng = np.random.default_rng(seed)
    if real:
        dipoles = _sources([real.head], spacing, rng)
        data = real.respond(dipoles)
    else:
        head, maker = (
            shared_head(spacing, case.sensors),
            shared_head(0.03 if case.off_grid else spacing, case.sensors, case.conductor),
        )
        dipoles = _sources([head, maker], spacing * case.off_grid, rng)
        data = simulate_evoked(
            dipoles, head, true_head=maker, duration=DURATION, noise=case.noise, random_seed=rng
        )[:3]
    options: dict[str, Any] = {"cores": 1, "random_seed": seed, "progressbar": False}
    rows = fit_dipoles(*data, tmin=0, particles=particles, **options).at(_AT)
    found, true = rows[["x_mm", "y_mm", "z_mm"]], 1e3 * np.array([d.position for d in dipoles])
    music = 1e3 * RapMusic(count=len(true)).fit(*data, tmin=0).positions
    paired = metrics.match(found, true)[0]
    scores = (
        metrics.matched_distance(found, true),
        metrics.ospa(found, true, cutoff=20),
        len(rows),
        100 * metrics.coverage(found.iloc[paired], true, rows["radius_mm"].iloc[paired]),
        metrics.matched_distance(music, true),
    )
    return {"scores": scores}


def _run(session: Session, cases: dict[str, _Case], real: bool) -> None:
    spacing, particles, sets = session.size((0.005, 1000, 15), (0.02, 100, 1))
    shared = spacing, particles, RealNoise(session.inputs, spacing) if real else None
    rows: list[dict[str, Any]] = []
    for name, case in cases.items():
        items = [(case, session.seed(k)) for k in range(sets)]
        scores = list(map(Estimate.of, session.repeat(name, _trial, items, shared)["scores"].T))
        rows.append({"data": name, **dict(zip(_SCORES, scores, strict=True))})
        session.headline(f"error (mm): {name}", method=scores[-1], default=scores[0])
    session.text(
        f"Means over {sets} pairs of sources of {1e9 * _STRENGTH:.0f} nAm, scored while both are "
        "active. The error and the coverage are those of one-to-one pairs; OSPA also charges 20 mm "
        "for a missed or false dipole."
    )
    session.table("accuracy", rows)
    session.departure(
        f"No paper has this experiment, so the other method is RAP-MUSIC, which is told the count. "
        f"Both fit a {1e3 * spacing:.0f} mm grid in a sphere. 'Another head' makes the data with "
        "boundary elements on fsaverage's skull."
    )


def _simulated(session: Session) -> None:
    _run(session, session.size(_CASES, dict(list(_CASES.items())[:4:3])), real=False)


def _real(session: Session) -> None:
    _run(session, {"off the grid, real noise": _Case()}, real=True)


STUDY = Study(
    "Dipoles off the grid, in another head and in real noise",
    "An experiment of seqmc's own.",
    (
        Part("simulated", "Simulated noise", _simulated),
        Part("real", "A recording's noise", _real, needs="recording"),
    ),
    real_noise.check,
)
