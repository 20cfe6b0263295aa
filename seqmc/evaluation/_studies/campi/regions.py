"""Whether filtered credible regions hold the truth, on data drawn from the paper's model."""

from __future__ import annotations

from typing import Any

import numpy as np

from seqmc.evaluation import metrics
from seqmc.evaluation._base.evidence import Array, group
from seqmc.evaluation._studies.base import Estimate, Session
from seqmc.evaluation._studies.campi import filters
from seqmc.evaluation._studies.campi.filters import Filter
from seqmc.evaluation._studies.campi.simulation import papers_model
from seqmc.inference._calls.predictive import simulate

_STEPS, _LEVEL = 6, 0.9
_COLUMNS = ("positions covered (%)", "radius (mm)", "moments covered (%)")


def covered(positions: Array, moments: Array, truth: Array) -> Array:
    """Return the `_COLUMNS` of one step's draws (draw, dipole, axis), given true rows of six."""
    centres = positions.mean(axis=0)
    radii = np.quantile(np.linalg.norm(positions - centres, axis=-1), _LEVEL, axis=0)
    truth = truth[metrics.match(centres, truth[:, :3])[1]]
    lower, upper = np.quantile(moments, [(1 - _LEVEL) / 2, (1 + _LEVEL) / 2], axis=0)
    inside = metrics.position_error(centres, truth[:, :3]) <= radii
    share = metrics.interval_coverage(lower, upper, truth[:, 3:])
    return np.array([100 * inside.mean(), 1e3 * np.median(radii), 100 * share])


def _trial(shared: tuple[float, tuple[Filter, ...]], item: tuple[int, Any, Any]) -> dict[str, Any]:
    (spacing, every), (seed, y, truth) = shared, item
    model, found = papers_model(len(truth[0]), spacing), []
    for each in every:
        draws = group(each.run(model, seed, np.array(y)), "filtered")
        states = (draws[name].to_numpy()[0].swapaxes(0, 1) for name in ("position", "moment"))
        found.append([covered(*step) for step in zip(*states, np.array(truth), strict=True)])
    return {"figures": np.mean(found, axis=1)}


def run(session: Session) -> None:
    """Draw data sets from the declared model, and run each sampler on them."""
    particles, spacing = session.size((1000, 0.01), (50, 0.02))
    every = tuple(Filter(name, particles) for name in ("PF", "RBPF", "default sampler"))
    rows = []
    for count, sets in session.size({1: 40, 2: 20}, {1: 2}).items():
        model, seed = papers_model(count, spacing), session.seed(count)
        drawn = simulate(model, _STEPS, params=model.params, draws=sets, random_seed=seed)
        truth = np.concatenate([drawn["position"].values, drawn["moment"].values], axis=-1)
        items = [
            (session.seed(count, k), drawn["y"].values[k].tolist(), truth[k].tolist())
            for k in range(sets)
        ]
        found = session.repeat(f"{count} dipoles", _trial, items, (spacing, every))["figures"]
        figures = [list(map(Estimate.of, values.T)) for values in found.swapaxes(0, 1)]
        for each, row in zip(every, figures, strict=True):
            names = {"dipoles": str(count), "data sets": str(sets), "filter": str(each)}
            rows.append(names | dict(zip(_COLUMNS, row, strict=True)))
        session.headline(
            f"90% balls cover (%), count {count}: {every[1]}",
            paper="too few (Sorrentino et al.)",
            method=figures[1][0],
            default=figures[2][0],
        )
    session.departure(filters.DEPARTURE)
    session.departure(
        "Coverage is not in the paper. Sorrentino et al. (2013) call its filter an approximation "
        "that understates uncertainty, and do not say what is approximated. The RBPF here is exact "
        "as the particles grow: each has the Kalman filter of its own path."
    )
    session.text(
        f"Data sets of {_STEPS} steps. A position's region is the ball around the mean that holds "
        "90% of the draws, and a moment's the central 90% interval of each component. Two dipoles "
        "are paired with the true ones by distance, which slightly favours every filter."
    )
    session.table("coverage", rows)
