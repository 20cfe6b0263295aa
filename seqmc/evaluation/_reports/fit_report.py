"""The report of several models fitted to one table."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from seqmc._compat import Result, groups_of
from seqmc.evaluation._base.axes import components, legend, literal, time_axis
from seqmc.evaluation._base.evidence import evidence_of, group
from seqmc.evaluation._base.units import SHOWN
from seqmc.evaluation._reports.plots import has_steps, plot_filtered
from seqmc.evaluation._reports.report import (
    Report,
    add_comparison,
    add_diagnostics,
    add_parameters,
    add_runs,
)
from seqmc.inference._panel.results import Cutter, is_panel

if TYPE_CHECKING:
    from seqmc.models._model import StateSpaceModel

#: The most variables that are plotted for a model, and the most components of each.
_PANELS, _COMPONENTS = 4, 6


def _first_components(fit: Result, where: str, name: str) -> dict[str, list[object]]:
    """Choose few enough components of a variable to tell apart."""
    values = group(fit, where)[name]
    dims = [str(dim) for dim in values.dims if dim not in ("chain", "time")]
    most = [_COMPONENTS] + [1] * len(dims)
    return {dim: list(values[dim].to_numpy()[:n]) for dim, n in zip(dims, most, strict=False)}


def _shown(fit: Result) -> dict[str, Result]:
    """Return a result, or those of a panel's first units, by the words that tell them apart."""
    if not is_panel(fit):
        return {"": fit}
    cutter = Cutter(fit)
    units = range(min(len(cutter), SHOWN))
    return {f" In {cutter.units.name(k)}, {k + 1} of {len(cutter)}.": cutter[k] for k in units}


def _add_units(report: Report, fits: Mapping[str, Result]) -> None:
    """Add each unit's part of the evidence, where the total is their sum."""
    parts = {name: evidence_of(fit).units for name, fit in fits.items()}
    cells = {
        str(name): {unit: f"{x.value:.2f} ± {x.mcse:.2f}" for unit, x in units.items()}
        for name, units in parts.items()
        if units
    }
    if cells:
        report.heading("Log evidence by unit")
        report.table(pd.DataFrame(cells).reset_index(names=" "))


def add_data(report: Report, fit: Result, where: str) -> None:
    """Plot the observations of one series."""
    data = group(fit, "observed_data")
    names = list(map(str, data))[:_PANELS]
    with report.figure(
        f"The data that were fitted.{where}", size=(8.5, 2.4 * len(names))
    ) as figure:
        for ax, name in zip(figure.subplots(len(names), squeeze=False)[:, 0], names, strict=True):
            time = time_axis(ax, data["time"])
            series = components(data[name], name, _first_components(fit, "observed_data", name))
            entries = [
                (ax.plot(time, x, ".-", markersize=3, linewidth=0.5)[0], label)
                for label, x in series.items()
            ]
            ax.set_ylabel(literal(name))
            if len(entries) > 1:
                legend(ax, entries)


def add_declaration(report: Report, name: str, model: StateSpaceModel) -> None:
    """Start a model's section with the table of its variables."""
    report.heading(f"The model {name}")
    rows = [(role, f"{variable} {law}") for role, variable, law in model._rows()]
    report.table(pd.DataFrame(rows, columns=["function", "variable"]), text_columns=2)


def _add_model(report: Report, name: str, model: StateSpaceModel, fit: Result) -> None:
    add_declaration(report, name, model)
    if fixed := json.loads(fit.attrs["fixed_params"]):
        report.paragraph(f"Fixed: {', '.join(f'{k} = {np.array(v)}' for k, v in fixed.items())}.")
    if (has_steps(fit) or is_panel(fit)) and "filtering" in groups_of(fit):
        for where, own in _shown(fit).items():
            _add_states(report, name, own, where)


def _add_states(report: Report, name: str, fit: Result, where: str) -> None:
    states = [x for x in json.loads(fit.attrs["states"]) if f"{x}_mean" in group(fit, "filtering")]
    if not (shown := states[:_PANELS]):
        return
    caption = f"The states of {name} at each time, given the data up to that time.{where}"
    caption += f" These are the first {_PANELS} of {len(states)}." * (len(states) > _PANELS)
    with report.figure(caption, size=(8.5, 2.6 * len(shown))) as figure:
        for ax, state in zip(figure.subplots(len(shown), squeeze=False)[:, 0], shown, strict=True):
            plot_filtered(
                fit, state, coords=_first_components(fit, "filtering", f"{state}_mean"), ax=ax
            )


def fit_report(
    title: str,
    models: Mapping[str, StateSpaceModel],
    fits: Mapping[str, Result],
    notes: Sequence[str],
    doubts: Sequence[str],
) -> Report:
    """Build the report. ``notes`` and ``doubts`` say how the data were read."""
    report = Report(title, "seqmc fit")
    report.heading("Comparison")
    add_comparison(report, fits)
    _add_units(report, fits)
    report.heading("Data")
    report.items(notes)
    report.warnings(doubts)
    for where, own in _shown(next(iter(fits.values()))).items():
        add_data(report, own, where)
    for name, fit in fits.items():
        _add_model(report, name, models[name], fit)
    posteriors = [
        (group(fit, "posterior"), json.loads(fit.attrs["free_params"])) for fit in fits.values()
    ]
    if any(posterior[name].ndim == 2 for posterior, free in posteriors for name in free):
        report.heading("Parameters")
        add_parameters(report, fits)
    report.heading("Runs")
    add_runs(report, fits)
    report.heading("Diagnostics")
    add_diagnostics(report, fits)
    return report
