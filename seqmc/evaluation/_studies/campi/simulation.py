"""The simulated sources A and B, and how estimates of them are scored."""

from __future__ import annotations

import dataclasses
import functools
import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from seqmc.evaluation import metrics
from seqmc.evaluation._base.evidence import Array, group
from seqmc.evaluation._dipoles.sensors import CENTRE
from seqmc.evaluation._dipoles.simulator import SimulatedDipole, simulate_evoked
from seqmc.evaluation._studies.base import Session
from seqmc.evaluation._studies.campi import filters
from seqmc.evaluation._studies.campi.filters import Filter
from seqmc.evaluation._studies.heads import shared_head
from seqmc.io._dipoles.evoked import prepare_evoked
from seqmc.io._dipoles.scale import choose_moment_scale
from seqmc.models._dipoles.recording import Recording

STEPS, _RATE, _LIFE, _DELAY, _PEAK = 20, 100.0, 14, 6, 50e-9
TIMES = 1e3 * np.arange(STEPS) / _RATE
POSITIONS = CENTRE + np.array([[-0.052, 0.006, 0.029], [0.027, -0.041, 0.024]])
_ALONG = np.cross(POSITIONS - CENTRE, [[0, 0, 1], [0, 1, 0]])
#: Shape (step, source), and (step, source, axis).
AMPLITUDES = (
    _PEAK * np.sin(np.pi * np.clip((np.arange(STEPS)[:, None] - [0, _DELAY]) / _LIFE, 0, 1)) ** 2
).round(20)
MOMENTS = AMPLITUDES[..., None] * _ALONG / np.linalg.norm(_ALONG, axis=1, keepdims=True)
#: The steps at which a source is scored. A fainter one is lost in the noise.
SCORED = AMPLITUDES >= 0.2 * _PEAK
#: White noise with the variance that the simulator's sensors and background have together.
_NOISE = math.sqrt(3)

_DEPARTURE = (
    f"The paper states no sensors, sources or noise level. Here {STEPS} steps of 10 ms are seen by "
    f"102 magnetometers with white noise of {15 * _NOISE:.0f} fT. Sources A and B lie off the "
    "grid, 60 and 55 mm from the centre of a sphere. They are tangential, with bells of "
    f"{1e9 * _PEAK:.0f} nAm and {10 * _LIFE} ms, B's {10 * _DELAY} ms after A's, so the window "
    "opens silent. Every run has new noise. Errors are averaged over the steps at which a source "
    "has a fifth of its peak or more. At each step the stronger source is paired with the nearest "
    "estimate, and the weaker with the nearest that is left. Moments are compared without their "
    "radial part, which MEG cannot see; the amplitude's RMS error is relative to its RMS."
)


@functools.lru_cache(maxsize=8)
def _noiseless(count: int, spacing: float) -> Recording:
    dipoles = [SimulatedDipole(POSITIONS[k], MOMENTS[:, k]) for k in range(count)]
    timing: dict[str, Any] = {"duration": STEPS / _RATE, "baseline": 0, "sfreq": _RATE}
    evoked, forward, noise_cov, truth = simulate_evoked(
        dipoles, shared_head(spacing), noise_level=_NOISE, random_seed=0, **timing
    )
    evoked.data = truth["signal"].to_numpy().T
    options: dict[str, Any] = {"baseline": None, "step": None, "noise": "white"}
    # The forward is exact, and `recording_of` needs the whitener of the noise alone.
    return prepare_evoked(evoked, forward, noise_cov, picks="mag", head_error=None, **options)


def recording_of(count: int, spacing: float, seed: int) -> Recording:
    """Return data from the first ``count`` sources. Whitened, their noise is standard normal."""
    clean = _noiseless(count, spacing)
    y = clean.y + np.random.default_rng(seed).standard_normal(clean.y.shape)
    scale = choose_moment_scale(y, clean.leadfield, clean._noise)
    return dataclasses.replace(clean, y=y, moment_scale=scale)


@functools.lru_cache(maxsize=8)
def papers_model(count: int, spacing: float, walk: int = 5) -> Any:
    """Return the paper's model. It takes nothing from the data, so all runs can share it."""
    sphere = shared_head(spacing).conductor
    return Filter("RBPF", 1, walk).build(_noiseless(count, spacing), count, sphere)


def paired(estimates: Sequence[Array], count: int) -> Array:
    """Return each source's position and tangential moment, (step, source, 6), or NaN."""
    out = np.full((STEPS, count, 6), np.nan)
    for t, rows in enumerate(estimates):
        left = list(rows)
        for k in np.argsort(-AMPLITUDES[t, :count]):
            if left and AMPLITUDES[t, k]:
                gaps = [np.linalg.norm(row[:3] - POSITIONS[k]) for row in left]
                out[t, k] = left.pop(int(np.argmin(gaps)))
    radial = out[..., :3] - CENTRE
    radial /= np.linalg.norm(radial, axis=-1, keepdims=True)
    out[..., 3:] -= radial * (radial * out[..., 3:]).sum(axis=-1, keepdims=True)
    return out


def curves(tracks: Array) -> tuple[Array, Array, Array]:
    """Return `paired` tracks' position error (mm), orientation error (rad) and amplitude (nAm)."""
    count, moments = tracks.shape[-2], tracks[..., 3:]
    true = np.broadcast_to(MOMENTS[:, :count], moments.shape)
    return (
        1e3 * np.linalg.norm(tracks[..., :3] - POSITIONS[:count], axis=-1),
        np.radians(metrics.orientation_error(moments, true)),
        1e9 * np.linalg.norm(moments, axis=-1),
    )


def mean_of(values: Array, axis: int, where: Any = True) -> Array:
    """Return the mean of what is defined and wanted, or NaN."""
    used = ~np.isnan(values) & where
    return np.asarray(
        np.where(used, values, 0).sum(axis) / np.where(used.any(axis), used.sum(axis), np.nan)
    )


def scores(tracks: Array) -> dict[str, Array]:
    """Return Table 1's errors and two more, each (run, source). A miss has an amplitude of 0."""
    count = tracks.shape[-2]
    position, orientation, amplitude = curves(tracks)
    scored, true = SCORED[:, :count], 1e9 * AMPLITUDES[:, :count]
    squares = mean_of((np.nan_to_num(amplitude) - true) ** 2, -2, scored)
    return {
        "position (mm)": mean_of(position, -2, scored),
        "orientation (rad)": mean_of(orientation, -2, scored),
        "amplitude (%)": 100 * np.sqrt(squares / mean_of(true**2, 0, scored)),
        "position, faint steps too (mm)": mean_of(position, -2),
        "steps missed (%)": 100 * mean_of(np.isnan(position).astype(float), -2, scored),
    }


def _trial(spacing: float, item: tuple[int, int, Filter]) -> dict[str, Any]:
    seed, count, each = item
    recording, sphere = recording_of(count, spacing, seed), shared_head(spacing).conductor
    if each.own_model:
        model = each.build(recording, count, sphere)
    else:
        model = papers_model(count, spacing, each.walk)
    wall, processor = time.perf_counter(), time.process_time()
    fit = each.run(model, seed + 1, None if each.own_model else recording.y)
    # Other programs inflate the first, and other repeats in this process the second.
    seconds = min(time.perf_counter() - wall, time.process_time() - processor)
    kinds = ("filtered", "smoothed") if each.own_model else ("filtered",)
    statistics = group(fit, "sample_stats")
    return {kind: paired(each.estimates(model, fit, kind), count) for kind in kinds} | {
        "ess": statistics["ess"].to_numpy()[0],
        "log_evidence": statistics["log_predictive"].to_numpy().sum(),
        "seconds": seconds,
    }


def repeat(session: Session, count: int, each: Filter, runs: int) -> dict[str, Any]:
    """Run a filter on data from ``count`` sources. All filters of a part see the same data."""
    session.departure(_DEPARTURE)
    session.departure(filters.DEPARTURE)
    # Moving dipoles use the grid only to start their scans.
    spacing = session.size(0.005 if each.name == "static default" else 0.01, 0.02)
    items = [(session.seed(count, k), count, each) for k in range(runs)]
    return session.repeat(f"{each}, {count} of A and B", _trial, items, spacing)
