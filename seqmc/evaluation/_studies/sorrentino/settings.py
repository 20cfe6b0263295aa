"""Simulation 1 under other settings, scored with the paper's own point estimates."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from seqmc.evaluation import metrics
from seqmc.evaluation._base.evidence import Array, group
from seqmc.evaluation._studies.base import Estimate, Session, defined_mean
from seqmc.evaluation._studies.sorrentino import five_sources
from seqmc.evaluation._studies.sorrentino.data import FLOOR, SHELL, STRENGTH, DataSet, Setting
from seqmc.evaluation._studies.sorrentino.filters import Filter
from seqmc.models._dipoles.neighbours import source_tree

#: Each changes the one before it.
SETTINGS = {
    "simulation 1": Setting(),
    "gradiometers alone": Setting(True),
    "sources in a shell": Setting(True, True),
    "weaker, briefer sources": Setting(True, True, 6.0, 30, STRENGTH / math.sqrt(3)),
}


def highest_peaks(sources: NDArray[Any], positions: Array, radius: float) -> Array:
    """Return the representative set of section 4.1.2, for draws (draw, slot) of the sources.

    It has as many points as the mode of the count, if the intensity has that many peaks. Of two
    neighbours with the same intensity, the first is the peak.
    """
    count = np.bincount((sources >= 0).sum(axis=1)).argmax()
    visited, intensity = np.unique(sources[sources >= 0], return_counts=True)
    points = positions[visited[np.argsort(-intensity, kind="stable")]]
    overlooked = np.tril(cdist(points, points) <= radius, -1).any(axis=1)
    return np.asarray(points[~overlooked][:count])


def _trial(spacing: float, item: tuple[int, Setting, tuple[Filter, ...]]) -> dict[str, Any]:
    seed, setting, filters = item
    data = DataSet(spacing, setting, seed)
    recording, true = data.recording(), data.sources()
    radius = source_tree(recording)[1]
    found: dict[str, list[Any]] = {"adct": [], "miscount": [], "evidence": []}
    for number, each in enumerate(filters, 1):
        fit = each.run(each.build(recording, setting.moment_scale), seed + number)
        steps = group(fit, "filtered")["source"].to_numpy()[0].astype(int).swapaxes(0, 1)
        sets = [1e3 * highest_peaks(draws, recording.positions, radius) for draws in steps]
        found["adct"].append(list(map(metrics.adct, sets, true)))
        found["miscount"].append(np.mean(list(map(len, sets))) - np.mean(list(map(len, true))))
        found["evidence"].append(group(fit, "sample_stats")["log_predictive"].sum().item())
    return found


def run(session: Session) -> None:
    """Show which of the open settings the errors of the paper's filters depend on."""
    spacing, many, few, sets = session.size((0.005, 10_000, 500, 10), (0.02, 400, 100, 2))
    cheap = Filter("static", "bootstrap", many), Filter("static", "resample_move", few)
    every = *cheap, Filter("random walk", "guided", few), Filter("static", "resample_move", many)
    *earlier, last = SETTINGS
    rows: list[dict[str, Any]] = []
    for name in (*session.size(earlier, []), last):
        filters, repeats = (every, session.size(20, 2)) if name == last else (cheap, sets)
        items = [(session.seed(k), SETTINGS[name], filters) for k in range(repeats)]
        found = session.repeat(name, _trial, items, spacing)
        rows += [
            _row(name, str(each), found["adct"][:, f], found["miscount"][:, f])
            for f, each in enumerate(filters)
        ]
    own = five_sources.run_default(session, SETTINGS[last], spacing, sets)
    miscount = (own["count"][:, 0] - own["true_count"]).mean(axis=1)
    rows.append(_row(last, "default", own["scores"][:, 0, :, 0], miscount))
    session.text(
        "Each setting changes the one above it. The shell has the grid points more than "
        f"{1e3 * SHELL:.0f} mm from the centre and less than {1e3 * FLOOR:.0f} mm below it, as a "
        "cortex roughly does. In the last setting the noise is 6 times as large, sources last the "
        "prior's 30 steps, and the prior's sd is that of the true moments' components. Estimates "
        "are the paper's: grid points at the highest peaks. ADCT is undefined at a step with no "
        "true or no estimated dipole; the second column counts such steps as 0."
    )
    session.table("adct", rows)
    for paper, row in (("14", rows[-5]), ("about 7", rows[-2])):
        figures = {"method": row["ADCT (mm)"], "default": rows[-1]["ADCT (mm)"]}
        session.headline(f"ADCT (mm), {last}: {row['filter']}", paper=paper, **figures)
    session.headline(
        f"log evidence, static less random walk, {few:,} particles, {last}",
        paper="positive",
        method=Estimate.of(found["evidence"][:, 1] - found["evidence"][:, 2]),
    )
    session.departure(
        "The last of the settings was chosen, on other data sets, to come near the paper's "
        "figures. It shows that they can be reached, not what the paper did."
    )


def _row(setting: str, name: str, adct: Array, miscount: Array) -> dict[str, Any]:
    return {
        "setting": setting,
        "filter": name,
        "data sets": len(adct),
        "ADCT (mm)": Estimate.of(defined_mean(adct)),
        "over all steps (mm)": Estimate.of(np.nan_to_num(adct).mean(axis=1)),
        "count less the truth": Estimate.of(miscount),
    }
