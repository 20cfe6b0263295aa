"""The reports of maxima of the likelihood, and of their profiles."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from seqmc._compat import make_result
from seqmc.evaluation._base.units import SHOWN
from seqmc.evaluation._comparison.compare import compare, format_comparison
from seqmc.evaluation._maximum.maximum import Maximum, figure
from seqmc.evaluation._maximum.profile_plot import plot_profile
from seqmc.evaluation._maximum.start_plots import (
    chosen_columns,
    figure_size,
    new_grid,
    plot_starts,
)
from seqmc.evaluation._reports.fit_report import add_data, add_declaration
from seqmc.evaluation._reports.report import Report
from seqmc.inference._panel.results import cut_dataset
from seqmc.models._inputs.units import Units

if TYPE_CHECKING:
    from seqmc.evaluation._maximum.profile_result import Profile
    from seqmc.models._model import StateSpaceModel

    #: By the names of the model and of the parameter.
    Profiles = Mapping[tuple[str, str], Profile]


def interval_table(profiles: Profiles) -> pd.DataFrame:
    """Return a row for each profile."""
    rows = [
        [*key, each.estimate, *each.interval, *each.ends, " ".join(each.warnings)]
        for key, each in profiles.items()
    ]
    columns = ["estimate", "lower", "upper", "lower_end", "upper_end", "warning"]
    return pd.DataFrame(rows, columns=["model", "parameter", *columns])


def interval_cells(profiles: Profiles) -> pd.DataFrame:
    """Return the same as text."""
    rows = []
    for key, each in profiles.items():
        low, high = each.interval
        figures = (figure(x, (high - low) / 4) for x in (each.estimate, low, high))
        ends = zip(each.ends, ("below", "above"), strict=True)
        notes = [f"{kind} {side}" for kind, side in ends if kind != "closed"]
        rows.append([*key, *figures, ", ".join(notes) or "see its warning" * bool(each.warnings)])
    cells = pd.DataFrame(rows, columns=["model", "parameter", "estimate", "2.5%", "97.5%", "note"])
    return cells if cells["note"].any() else cells.drop(columns="note")


def add_ranking(report: Report, maxima: Mapping[str, Maximum]) -> None:
    """Add the table of `compare`, and its warnings."""
    cells, notes = format_comparison(compare(maxima))
    report.table(cells)
    report.warnings(notes)
    report.paragraph(
        "The log-likelihood is the log-probability of the data at the best parameters, in nats, "
        "give or take twice its Monte Carlo error (mcse). AIC is twice the number of parameters "
        "less twice that, and lower is better. Differences (delta) are from the best model: one "
        "within 2 has about as much support, and one beyond 10 almost none."
    )


def add_maximum(report: Report, name: str, maximum: Maximum) -> None:
    """Add the estimates, and how the search for them went."""
    report.items([*maximum._headline(), f"seed: {maximum.attrs['random_seed']}"])
    report.warnings(maximum.warnings)
    if len(cells := maximum._cells()):
        report.table(cells)
        report.paragraph(
            "Standard errors (se) and these intervals come from the curvature at the maximum."
        )
    paths = maximum._parts.paths
    if not (count := len(chosen_columns(paths))):
        return
    caption = f"The progress of each start of {name}. Dashes mark the maximum."
    caption += f" These are the first {count} of {len(paths.label)}." * (count < len(paths.label))
    with report.figure(caption, figure_size(count)) as page:
        plot_starts(maximum, ax=new_grid(page, count))
    starts = maximum.starts.iloc[:, :5].reset_index()
    with report.folded("Where each start ended", is_open=False):
        report.table(starts.round(3).fillna(""), text_columns=0)


def _add_profiles(report: Report, profiles: Profiles) -> None:
    report.heading("Profiles")
    report.table(interval_cells(profiles), text_columns=2)
    for (model, name), profile in profiles.items():
        with report.figure(f"The profile likelihood of {name} in {model}.") as page:
            plot_profile(profile, ax=page.subplots())
        report.warnings(profile.warnings)


def _add_observations(report: Report, maximum: Maximum) -> None:
    data = maximum._parts.data["observed_data"]
    shown = {"": data}
    if dim := maximum.attrs.get("units"):
        units = Units(dim, data.indexes[dim])
        shown = {
            f" In {units.name(k)}, {k + 1} of {len(units)}.": cut_dataset(data, units, k)
            for k in range(min(len(units), SHOWN))
        }
    for where, own in shown.items():
        add_data(report, make_result({"observed_data": own}, {}), where)


def maximum_report(
    title: str,
    models: Mapping[str, StateSpaceModel],
    maxima: Mapping[str, Maximum],
    profiles: Profiles,
    notes: Sequence[str],
    doubts: Sequence[str],
) -> Report:
    """Build the report. ``notes`` and ``doubts`` say how the data were read."""
    report = Report(title, "seqmc fit")
    report.heading("Comparison")
    add_ranking(report, maxima)
    report.heading("Data")
    report.items(notes)
    report.warnings(doubts)
    _add_observations(report, next(iter(maxima.values())))
    for name, maximum in maxima.items():
        add_declaration(report, name, models[name])
        add_maximum(report, name, maximum)
    if profiles:
        _add_profiles(report, profiles)
    return report
