"""One dipole in a real evoked response (figure 4), where the paper has a visual one."""

from __future__ import annotations

from typing import Any

import numpy as np

from seqmc._errors import DataError, ModelError, held_warnings
from seqmc.evaluation._studies.base import Estimate, Session
from seqmc.evaluation._studies.campi import filters
from seqmc.evaluation._studies.campi.filters import Filter
from seqmc.evaluation._studies.campi.simulation import mean_of
from seqmc.evaluation._studies.inputs import Inputs
from seqmc.io._dipoles.evoked import prepare_evoked
from seqmc.models._dipoles.recording import Recording

_WINDOW, _COARSE = (0.05, 0.12), 0.02


def _prepare(inputs: Inputs, spacing: float) -> Recording:
    options: dict[str, Any] = inputs.window(*_WINDOW)
    picks = "meg" if {"mag", "grad"} & set(inputs.evoked.get_channel_types()) else None
    data = inputs.evoked, inputs.forward, inputs.noise_cov
    return prepare_evoked(*data, picks=picks, spacing=spacing, **options)


def check(inputs: Inputs) -> None:
    """Refuse a recording that cannot be prepared, or put in a sphere."""
    if inputs.has("recording"):
        try:
            # The part itself gives the same warnings.
            with held_warnings():
                Filter("default", 1).build(_prepare(inputs, _COARSE), 1)
        except ModelError as error:
            raise DataError(
                f"Moving dipoles cannot be fitted to this recording. {error}"
            ) from error


def _trial(shared: tuple[Recording, int], item: tuple[int, Filter]) -> dict[str, Any]:
    (recording, peak), (seed, each) = shared, item
    model = each.build(recording, 1)
    rows = each.estimates(model, each.run(model, seed))[peak]
    if not len(rows):
        return {"position": np.full(3, np.nan)}
    return {"position": 1e3 * rows[np.linalg.norm(rows[:, 3:], axis=1).argmax(), :3]}


def run(session: Session) -> None:
    """Locate the source at the response's peak, several times with each filter."""
    recording = _prepare(session.inputs, session.size(0.005, _COARSE))
    peak = int(np.argmax((recording.y**2).sum(axis=1)))
    few, many = session.size((1000, 50_000), (50, 500))
    runs = {Filter("PF", many): 2, Filter("PF", few): 4, Filter("RBPF", few): 4}
    runs |= {Filter("default", few): 3, Filter("static default", few): 2}
    found = {}
    for each, number in runs.items():
        items = [(session.seed(str(each), k), each) for k in range(session.size(number, 2))]
        found[each] = session.repeat(str(each), _trial, items, (recording, peak))["position"]
    centres = {each: mean_of(values, 0) for each, values in found.items()}
    reference = centres[Filter("PF", many)]
    gaps = {k: Estimate.of(np.linalg.norm(v - reference, axis=1)) for k, v in found.items()}
    scatter = {
        each: float(np.sqrt(values.var(axis=0, ddof=1).sum())) for each, values in found.items()
    }
    first, last, at = 1e3 * recording.times[[0, -1, peak]]
    session.departure(filters.DEPARTURE)
    session.departure(
        "The paper's visual recording is replaced by the one given: its MEG channels if it has "
        f"any, from {first:.0f} to {last:.0f} ms in steps of {1e3 * recording.step:.3g} ms, with "
        "seqmc's autoregressive noise for every filter, and no signal-space separation."
    )
    session.text(
        f"The filtered position at {at:.0f} ms, where the whitened data are largest; for the "
        "static default, that of its strongest dipole. Scatter is the RMS distance of a run from "
        "the mean. Distances are from the mean of the first row."
    )
    rows: list[dict[str, Any]] = []
    for each, values in found.items():
        rows.append({"filter": str(each), "runs": str(len(values))})
        rows[-1] |= {
            f"{axis} (mm)": Estimate.of(v) for axis, v in zip("xyz", values.T, strict=True)
        }
        rows[-1] |= {"scatter (mm)": scatter[each], "distance (mm)": gaps[each]}
    session.table("positions", rows)
    with session.figure("Each run's position at the peak, in head coordinates.") as figure:
        for axis, ax in enumerate(figure.subplots(1, 2), 1):
            for (each, values), marker in zip(found.items(), "^vosD", strict=True):
                style = {"color": each.colour, "fillstyle": "none", "label": str(each)}
                ax.plot(values[:, 0], values[:, axis], marker, **style)
            ax.set(xlabel="x (mm)", ylabel=f"{'xyz'[axis]} (mm)")
            ax.axis("equal")
        figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    ours, default = Filter("RBPF", few), Filter("default", few)
    session.headline(
        f"distance (mm) from a PF of {many:,}: {ours}",
        paper="they coincide",
        method=gaps[ours],
        default=gaps[default],
    )
    session.headline(
        f"scatter over runs (mm): {ours}",
        paper="stable",
        method=scatter[ours],
        default=scatter[default],
    )
