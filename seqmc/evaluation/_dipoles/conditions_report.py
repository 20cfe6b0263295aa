"""The figures and the report of several conditions. Their names are always shown as text."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from seqmc._errors import quoted
from seqmc.evaluation._base.axes import legend, literal
from seqmc.evaluation._dipoles import conditions_differences as contrast
from seqmc.evaluation._dipoles import plots, report
from seqmc.evaluation._dipoles.conditions import ConditionEstimates
from seqmc.evaluation._dipoles.conditions_evidence import verdict
from seqmc.evaluation._reports.report import Report
from seqmc.io._storage.files import PathLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, FigureBase

_MOST_ROWS = 8
#: Okabe and Ito's colours, which are not the tracks' and suit colour-blind readers.
_COLOURS = ("#000000", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#d55e00", "#0072b2")
_CAPTION = (
    "Left: each shared dipole's signed waveform in each condition. Right: the first condition's "
    "less each other's. Bands are 90% intervals at each time."
)


def _shown(found: ConditionEstimates) -> list[int]:
    peaks = found.responses.groupby("dipole")["amplitude_nAm"].max()
    return sorted(peaks.astype(float).nlargest(_MOST_ROWS).index)


def _height(found: ConditionEstimates) -> float:
    return 0.9 + 1.5 * max(len(_shown(found)), 1)


def _band(ax: Axes, time: np.ndarray, curves: Iterable[object], condition: int) -> object:
    mean, low, high = map(np.asarray, curves)
    colour = _COLOURS[condition % len(_COLOURS)]
    ax.fill_between(time, low, high, color=colour, alpha=0.2, linewidth=0)
    return ax.plot(time, mean, color=colour, linewidth=1.2)[0]


def draw_contrasts(figure: FigureBase, found: ConditionEstimates) -> None:
    """Draw a row for each of the strongest tracks: its waveforms, and their differences."""
    names, shown = list(found), _shown(found)
    if not shown:
        figure.text(0.5, 0.5, "no dipole", ha="center", color="0.4")
        return
    time = 1e3 * found.waveforms["time"].to_numpy()
    panels = figure.subplots(len(shown), 2, sharex=True, sharey="row", squeeze=False)
    for number, (left, right) in zip(shown, panels, strict=True):
        own, less = (
            found.waveforms.sel(dipole=number),
            found.waveform_differences.sel(dipole=number),
        )
        entries: list[list[tuple[object, str]]] = [[], []]
        for k, name in enumerate(names):
            curves = (own[f"signed{end}_nAm"][k] for end in ("", "_low", "_high"))
            entries[0].append((_band(left, time, curves, k), name))
            if k:
                curves = (less[f"{end}_nAm"][k - 1] for end in ("mean", "low", "high"))
                entries[1].append((_band(right, time, curves, k), f"{names[0]} - {name}"))
        left.set_ylabel(f"dipole {number} (nAm)", color=plots.colour_of(number))
        if "label" in found.tracks:
            label = literal(found.tracks.loc[number, "label"])
            left.text(0.01, 0.97, label, va="top", fontsize="small", transform=left.transAxes)
        for ax, listed in zip((left, right), entries, strict=True):
            ax.axhline(0, color="0.5", linewidth=0.6)
            ax.set_xlabel("time (ms)")
            ax.margins(x=0)
            ax.label_outer()
            if number == shown[0]:
                legend(ax, listed, columns=2 if ax is left else 1)
    if len(shown) < len(found.tracks):
        figure.supxlabel(f"The {len(shown)} strongest of {len(found.tracks)}", fontsize="small")


def plot_conditions(found: ConditionEstimates, figure: Figure | None) -> Figure:
    """Draw the shared places above the waveforms and their differences."""
    heights = [3.2, _height(found)]
    figure = plots.new_figure((9, sum(heights))) if figure is None else figure
    above, below = figure.subfigures(2, 1, squeeze=False, height_ratios=heights)[:, 0]
    plots.draw_views(above, found._first)
    draw_contrasts(below, found)
    return figure


def write_condition_figures(
    found: ConditionEstimates, folder: PathLike, kind: str = "svg"
) -> list[Path]:
    """Write ``differences``, and each condition's figures as ``condition0-views`` and so on."""
    from seqmc.evaluation._dipoles.paper import PaperFigure

    paths = [
        path
        for k, each in enumerate(found.values())
        for path in report.write_figures(each, folder, kind, f"condition{k}-")
    ]
    figure = PaperFigure(figsize=(9, _height(found)), layout="constrained")
    draw_contrasts(figure, found)
    figure.savefig(path := Path(folder, f"differences.{kind}"), dpi=300)
    return [path, *paths]


def summary(found: ConditionEstimates) -> str:
    """Say in two sentences what was found."""
    return f"{found._summary()[0]}. {verdict(found.evidence)}"


def _place_table(found: ConditionEstimates) -> pd.DataFrame:
    tracks = found.tracks
    columns = {"dipole": [str(number) for number in tracks.index]}
    for name in ("x", "y", "z", "radius"):
        columns[f"{name} (mm)"] = [f"{value:z.0f}" for value in tracks[f"{name}_mm"]]
    columns["probability"] = [f"{value:.2f}" for value in tracks["probability"]]
    return pd.DataFrame(columns)


def _response_table(found: ConditionEstimates) -> pd.DataFrame:
    responses = found.responses
    table = responses[["dipole", "condition"]].astype(str)
    for name, unit in (each.split("_") for each in contrast.QUANTITIES):
        values = responses[[f"{name}{end}_{unit}" for end in ("", "_low", "_high")]].to_numpy(float)
        table[f"{name} ({unit})"] = [
            "unknown" if np.isnan(x) else f"{x:z.1f} ({low:z.1f} to {high:z.1f})"
            for x, low, high in values
        ]
    return table


def conditions_report(
    found: ConditionEstimates, title: str, warnings: Iterable[str] = ()
) -> Report:
    """Return the page. `warnings` are those that preparing and fitting gave."""
    page, first = Report(title, "seqmc dipoles"), found._first
    page.paragraph(summary(found))
    page.warnings(dict.fromkeys([*warnings, *found.warnings]))

    page.heading("Shared sources")
    if len(found.tracks):
        page.table(_place_table(found), text_columns=0)
        if (table := report.anatomy_table(first)) is not None:
            page.table(table, text_columns=0)
        page.paragraph(first.recording.anatomy.description)
    caption = f"{report.VIEWS_CAPTION} The moments are those of {next(iter(found))!r}."
    with page.figure(caption, (9.5, 3.4)) as figure:
        plots.draw_views(figure, first)

    if len(found.tracks):
        page.heading("Differences")
        page.table(contrast.as_text(found.differences), text_columns=2)
        page.paragraph(
            "Each is a posterior mean with its 90% interval, and is positive if the first "
            "condition is the stronger or the later. Nothing is corrected for the number of "
            "comparisons. A time is unknown if the waveform does not stand out of the noise, or "
            "the window cuts it off. They are differences of these peaks and onsets:"
        )
        page.table(_response_table(found), text_columns=2)
        with page.figure(_CAPTION, (8.5, _height(found))) as figure:
            draw_contrasts(figure, found)

    page.heading("Shared or separate sources")
    cells = found.evidence.map("{:z.2f}".format).reset_index()
    titles = ["log evidence", "mcse", "log Bayes factor", "its mcse", "probability"]
    page.table(cells.set_axis(["sources", *titles], axis=1))
    page.paragraph(
        f"{verdict(found.evidence)} Shared dipoles have the same places and lifetimes in "
        f"{quoted(found)}, with any moments. Separate ones are unrelated. Each condition has the "
        "same prior under both, and all three rows are of the same prepared data."
    )
    for name, estimates in found.items():
        page.extend(report.dipole_report(estimates, f"Condition: {name}"))
    return page
