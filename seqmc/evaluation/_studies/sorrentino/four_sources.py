"""Simulation 2 (section 4.2): four bell-shaped sources, and the filters beside three baselines."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from seqmc.evaluation import metrics
from seqmc.evaluation._dipoles.estimates import estimate_dipoles
from seqmc.evaluation._dipoles.sensors import SimulatedHead
from seqmc.evaluation._dipoles.simulator import SimulatedDipole, simulate_evoked
from seqmc.evaluation._studies.base import Estimate, Session
from seqmc.evaluation._studies.heads import shared_head
from seqmc.evaluation._studies.real_noise import DURATION, RealNoise
from seqmc.evaluation._studies.sorrentino.filters import (
    AS_PUBLISHED,
    DEPARTURE,
    REAL_SCALE,
    Filter,
    fit_default,
)
from seqmc.evaluation.baselines import DSPM, MixedNorm, RapMusic
from seqmc.io._dipoles.evoked import prepare_evoked

#: Millimetres from the sphere's centre: central occipital, lateral and ventral occipital,
#: temporo-parietal, and medial parietal.
_PLACES = np.array([[5, -68, 5], [40, -52, -15], [58, -25, 20], [-5, -30, 40]]) / 1e3
_PEAKS, _HALF_LENGTH, _STRENGTH, _NEAR = (0.03, 0.05, 0.08, 0.09), 0.025, 50e-9, 20.0
_BASELINES = {"dSPM": DSPM(count=4), "RAP-MUSIC": RapMusic(count=4), "L1L2": MixedNorm(count=4)}
_METHODS = ("static, Resample-Move", "random walk, guided", *_BASELINES, "default")
_PAPER = ("all 4", "all 4", "misses S4", "S4 is doubtful", "misses S2 and S4")


def _sources(head: SimulatedHead, rng: np.random.Generator) -> list[SimulatedDipole]:
    positions = head.positions[KDTree(head.positions).query(head.centre + _PLACES)[1]]
    directions = np.cross(positions - head.centre, rng.standard_normal((4, 3)))
    moments = _STRENGTH * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    return [
        SimulatedDipole(at, q, waveform="bell", start=peak - _HALF_LENGTH, stop=peak + _HALF_LENGTH)
        for at, q, peak in zip(positions, moments, _PEAKS, strict=True)
    ]


def _nearest(found: Any, true: NDArray[np.float64]) -> float:
    return float(np.fmin(metrics.adct(true, found), np.inf))


def _trial(shared: tuple[float, int, bool, RealNoise | None], seed: int) -> dict[str, Any]:
    (spacing, particles, quick, real), rng = shared, np.random.default_rng(seed)
    head = real.head if real else shared_head(spacing)
    dipoles = _sources(head, rng)
    data = (
        real.respond(dipoles)
        if real
        else simulate_evoked(dipoles, head, duration=DURATION, noise="realistic", random_seed=rng)
    )[:3]
    true = 1e3 * np.array([d.position for d in dipoles])
    recording = prepare_evoked(*data, tmin=0, step=0.005, **AS_PUBLISHED)
    estimates = []
    for each in (
        Filter("static", "resample_move", 10 * particles),
        Filter("random walk", "guided", 10 * particles),
    ):
        model = each.build(recording, REAL_SCALE)
        estimates.append(estimate_dipoles(model, each.run(model, seed), "filtered"))
    estimates.append(fit_default(data, seed, quick, tmin=0))
    sets = [[each.at(peak)[["x_mm", "y_mm", "z_mm"]] for peak in _PEAKS] for each in estimates]
    sets[2:2] = [[1e3 * each.fit(*data, tmin=0).positions] * 4 for each in _BASELINES.values()]
    return {
        "distances": [[_nearest(*pair) for pair in zip(each, true, strict=True)] for each in sets],
        "counts": [np.mean([len(found) for found in each]) for each in sets],
    }


def run(real: bool, session: Session) -> None:
    """Find the four sources, in a recording's noise or in simulated background activity."""
    spacing, particles, sets = session.size((0.005, 1000, 6), (0.02, 50, 1))
    shared = spacing, particles, session.quick, RealNoise(session.inputs, spacing) if real else None
    found = session.repeat("orientations", _trial, map(session.seed, range(sets)), shared)
    distances = np.minimum(found["distances"], _NEAR)
    hits = [Estimate.of(each) for each in (distances < _NEAR).sum(axis=2).T]
    session.text(
        f"The distance in mm from each source, at its peak, to the nearest estimate, over {sets} "
        f"draws of the orientations. A miss counts as {_NEAR:.0f}. The baselines are told that "
        "there are four sources, and the filters are not."
    )
    rows: list[dict[str, Any]] = [
        {
            "method": name,
            **{f"S{k + 1}": Estimate.of(distances[:, m, k]) for k in range(4)},
            "found": hits[m],
            "dipoles at a time": Estimate.of(found["counts"][:, m]),
        }
        for m, name in enumerate(_METHODS)
    ]
    session.table("distances", rows)
    for name, paper, hit in zip(_METHODS, _PAPER, hits, strict=False):
        session.headline(f"sources found: {name}", paper=paper, method=hit, default=hits[-1])
    session.departure(
        "The paper judges simulation 2 by eye, and names the regions of its sources alone. Here "
        f"they have {1e9 * _STRENGTH:.0f} nAm for {2e3 * _HALF_LENGTH:.0f} ms. The paper's filters "
        f"have {10 * particles:,} particles, steps of 5 ms and white noise. All methods are given "
        "the full noise covariance."
    )
    session.departure(DEPARTURE)
