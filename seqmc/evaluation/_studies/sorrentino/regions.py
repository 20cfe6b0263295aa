"""Whether the default's credible regions hold the truth, on data drawn from its own model."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from seqmc.evaluation import metrics
from seqmc.evaluation._dipoles.estimates import estimate_dipoles
from seqmc.evaluation._dipoles.simulator import simulate_evoked
from seqmc.evaluation._studies.base import Estimate, Session
from seqmc.evaluation._studies.heads import shared_head
from seqmc.evaluation._studies.sorrentino.filters import AS_PUBLISHED, Filter
from seqmc.inference._calls.predictive import simulate
from seqmc.io._dipoles.evoked import prepare_evoked
from seqmc.models._dipoles.grid import static_dipoles
from seqmc.models._dipoles.recording import Recording

_STEPS, _SCALE, _COUNT = 10, 5e-9, 1.5
_KINDS = ("filtered", "smoothed")
#: The default number of chains, and the one that the filters of simulation 1 have.
_CHAINS = (4, 1)


def _template(spacing: float) -> Recording:
    empty = simulate_evoked([], shared_head(spacing), duration=_STEPS / 100, sfreq=100, baseline=0)
    return prepare_evoked(*empty[:3], baseline=None, step=None, moment_scale=_SCALE, **AS_PUBLISHED)


def _trial(shared: tuple[Recording, int, int], item: tuple[int, Any, Any]) -> dict[str, Any]:
    (template, particles, chains), (seed, y, sources) = shared, item
    recording = dataclasses.replace(template, y=np.array(y))
    model = static_dipoles(recording, initial_count=_COUNT)
    fit = Filter("default", "auto", particles).run(model, seed, chains)
    counts = np.zeros((len(_KINDS), 3))
    for row, kind in zip(counts, _KINDS, strict=True):
        found = estimate_dipoles(model, fit, kind)
        for time, slots in zip(found.times, np.array(sources), strict=True):
            rows, true = found.at(time), 1e3 * recording.positions[slots[slots >= 0]]
            centres, radii = rows[["x_mm", "y_mm", "z_mm"]].to_numpy(), rows["radius_mm"].to_numpy()
            if pairs := min(len(rows), len(true)):
                hits = len(rows) * metrics.coverage(centres, true, radii + 1e-6)
                row += hits, pairs, radii.mean() * pairs
    return {"counts": counts}


def _ratio(top: Any, bottom: Any) -> Estimate:
    """Return a ratio of totals. Its error comes from the data sets, which are independent."""
    ratio = top.sum() / max(bottom.sum(), 1)
    return Estimate(ratio, Estimate.of((top - ratio * bottom) / max(bottom.mean(), 1e-9)).se)


def run(session: Session) -> None:
    """Draw data sets from the declared model, and fit each with the default sampler."""
    template, sets = _template(session.size(0.005, 0.02)), session.size(200, 4)
    model, particles = static_dipoles(template, initial_count=_COUNT), session.size(1000, 100)
    truth = simulate(model, _STEPS, params=model.params, draws=sets, random_seed=session.seed())
    items = [
        (session.seed(k), truth["y"].values[k].tolist(), truth["source"].values[k].tolist())
        for k in range(sets)
    ]
    rows: list[dict[str, Any]] = []
    for chains in session.size(_CHAINS, _CHAINS[:1]):
        label, shared = f"{chains} x {particles:,} particles", (template, particles, chains)
        counts = session.repeat(label, _trial, items, shared)["counts"]
        for kind, (hits, pairs, radii) in zip(_KINDS, counts.transpose(1, 2, 0), strict=True):
            covered, radius = _ratio(100 * hits, pairs), _ratio(radii, pairs)
            rows.append(
                {"chains": label, "estimates": kind, "covered (%)": covered, "radius (mm)": radius}
            )
            session.headline(f"90% regions cover (%), {kind}, {label}", default=covered)
    session.text(
        f"{sets} data sets of {_STEPS} steps of 10 ms from the default model, which opens with "
        f"{_COUNT} dipoles on average. Moments of {1e9 * _SCALE:.0f} nAm a component leave the "
        "place of a source uncertain; a strong one is found on its very grid point, and then any "
        "region holds it. Estimates are paired one to one with the true dipoles."
    )
    session.table("coverage", rows)
