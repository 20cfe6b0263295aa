"""Plots of dipole estimates, in milliseconds, millimetres and nanoampere-metres."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from seqmc._errors import DataError
from seqmc.evaluation._base.axes import legend, literal
from seqmc.evaluation._base.evidence import Array
from seqmc.evaluation._dipoles.conditions import ConditionEstimates
from seqmc.evaluation._dipoles.estimates import DipoleEstimates
from seqmc.evaluation._dipoles.images import Backdrop, backdrop_of, surface_view
from seqmc.io._dipoles import template
from seqmc.models._dipoles.anatomy import transformed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, FigureBase

#: Title, the coordinates across and up, and what lies to the left and right.
_VIEWS = (
    ("from above", 0, 1, "left", "right"),
    ("from behind", 0, 2, "left", "right"),
    ("from the right", 1, 2, "back", "front"),
)
_PLACE = ["x_mm", "y_mm", "z_mm"]
_UNITS = {"grad": ("fT/cm", 1e13), "mag": ("fT", 1e15), "eeg": ("µV", 1e6)}
#: Sources whose intensity never reaches this are left blank.
_FAINTEST = 0.005
#: A channel is named if its residual is this many times the median channel's.
_OUTLYING = 5.0
#: The brain behind the views has pixels of this many millimetres.
_PIXEL = 2.0


def check_estimates(caller: str, estimates: Any) -> None:
    """Refuse anything but dipole estimates."""
    if isinstance(estimates, ConditionEstimates):
        raise DataError(f"{caller} takes one condition, such as found[{next(iter(estimates))!r}].")
    if not isinstance(estimates, DipoleEstimates):
        raise DataError(
            f"{caller} needs the result of sq.fit_dipoles or sq.estimate_dipoles, and got "
            f"{type(estimates).__name__}."
        )


def new_figure(size: tuple[float, float]) -> Figure:
    """Return an empty figure of pyplot's, whose text stays text in SVG and PDF."""
    import matplotlib.pyplot as plt

    from seqmc.evaluation._dipoles.paper import PaperFigure

    return plt.figure(figsize=size, layout="constrained", FigureClass=PaperFigure)


def _draw_brain(
    ax: Axes, estimates: DipoleEstimates, backdrop: Backdrop | None, view: int, box: Array
) -> None:
    """Draw the brain as it is seen in a view, or else its outline. `box` is (3, 2), in mm."""
    plane, recording = list(_VIEWS[view][1:3]), estimates.recording
    if backdrop is not None:
        depth = 3 - sum(plane)
        steps = [np.arange(low + _PIXEL / 2, high, _PIXEL) for low, high in box]
        points = np.stack(np.meshgrid(*steps, indexing="ij"), axis=-1)
        # Only the view from behind looks along its axis.
        rays = points.transpose(plane[1], plane[0], depth, 3)[:, :, :: 1 if depth == 1 else -1]
        if (seen := surface_view(backdrop, 1e-3 * rays, 1e-3 * _PIXEL)) is not None:
            left, bottom = box[plane, 0]
            extent = left, left + _PIXEL * seen.shape[1], bottom, bottom + _PIXEL * seen.shape[0]
            ax.imshow(
                seen,
                "pink",
                vmin=0.15,
                vmax=1.05,
                alpha=0.4,
                origin="lower",
                extent=extent,
                interpolation="bilinear",
            )
            return
    points = recording.positions
    if backdrop is not None and recording.anatomy.head_to_mni is not None:
        to_head = np.linalg.inv(recording.anatomy.head_to_mni)
        points = transformed(to_head, template.surface("inner_skull-bem")["rr"])
    outline = _outline(1e3 * points[:, plane])
    ax.fill(*outline.T, facecolor="#f6f3ee", edgecolor="0.6", linewidth=0.8)


def draw_views(figure: FigureBase, estimates: DipoleEstimates, truth: Array | None = None) -> None:
    """Draw the sources in three views. `truth` holds known positions, in metres."""
    from matplotlib import colormaps, colors, patches

    grid = 1e3 * estimates.recording.positions
    intensity = estimates.intensity.to_numpy().max(axis=0)
    shown = np.argsort(intensity)[np.count_nonzero(intensity < _FAINTEST) :]
    greys = colors.ListedColormap(colormaps["Greys"](np.linspace(0.2, 0.9, 64)))
    scale = colors.LogNorm(_FAINTEST, 1)
    everything = np.vstack([grid, estimates.table[_PLACE].to_numpy(float)])
    anatomy = estimates.recording.anatomy
    if (backdrop := backdrop_of(anatomy)) is not None and anatomy.head_to_mni is not None:
        skull = template.surface("inner_skull-bem")["rr"]
        everything = np.vstack(
            [everything, 1e3 * transformed(np.linalg.inv(anatomy.head_to_mni), skull)]
        )
    middle = (everything.min(axis=0) + everything.max(axis=0)) / 2
    half = np.ptp(everything, axis=0).max() / 2 + 8

    panels = figure.subplots(1, 3)
    for view, (title, across, up, left, right) in enumerate(_VIEWS):
        ax, plane = panels[view], [across, up]
        _draw_brain(ax, estimates, backdrop, view, middle[:, None] + [-half, half])
        cloud = ax.scatter(
            *grid[shown][:, plane].T, c=intensity[shown], s=16, cmap=greys, norm=scale, linewidth=0
        )
        for number, rows in estimates.table.groupby("dipole"):
            colour, peak = colour_of(number), rows.loc[rows["amplitude_nAm"].idxmax()]
            x, y = place = peak[_PLACE].to_numpy(float)[plane]
            moment = peak[["qx_nAm", "qy_nAm", "qz_nAm"]].to_numpy(float)[plane]
            tip = place + 16 * moment / max(peak["amplitude_nAm"], 1e-300)
            ax.plot(*rows[_PLACE].to_numpy()[:, plane].T, color=colour, linewidth=0.7, alpha=0.6)
            ax.add_patch(patches.Circle((x, y), peak["radius_mm"], fill=False, color=colour))
            ax.plot([x, tip[0]], [y, tip[1]], "-o", color=colour, markevery=[0], markersize=4)
            _label(ax, number, x, y)
        if truth is not None:
            ax.plot(*1e3 * truth[:, plane].T, "x", color="crimson", markersize=8)
        ax.set(
            aspect="equal",
            xlim=(middle[across] - half, middle[across] + half),
            ylim=(middle[up] - half, middle[up] + half),
            xlabel=f"{left}  ←  {'xyz'[across]} (mm)  →  {right}",
        )
        ax.set_ylabel(f"{'xyz'[up]} (mm)", labelpad=0)
        ax.set_title(title, fontsize="medium")
        ax.tick_params(labelsize="small")
    bar = figure.colorbar(cloud, ax=panels, shrink=0.6, pad=0.015, format="%g")
    bar.set_label("highest intensity")
    if backdrop is not None:
        note = f"{backdrop.caption}. Head coordinates."
        figure.supxlabel(literal(note), fontsize="small", color="0.3")


def draw_waveforms(ax: Axes, estimates: DipoleEstimates, dipoles: list[int] | None = None) -> None:
    """Draw the signed waveforms of some tracks, or of all, with their intervals."""
    _time_axis(ax, estimates)
    waveforms, tracks = estimates.waveforms, estimates.tracks
    time, half = 1e3 * waveforms["time"].to_numpy(), 500 * estimates.recording.step
    shown = list(tracks.index) if dipoles is None else dipoles
    turns = []
    for number in shown:
        own, colour = waveforms.sel(dipole=number), colour_of(number)
        value, low, high = (own[f"signed{end}_nAm"].to_numpy() for end in ("", "_low", "_high"))
        steps = 1e3 * estimates.table.loc[estimates.table["dipole"] == number, "time_s"].to_numpy()
        distance = np.abs(time[:, None] - steps).min(axis=1)
        active = distance <= max(1.001 * half, distance.min())
        # Several bands over the whole window would hide one another.
        banded = active | (len(shown) == 1)
        ax.fill_between(time, low, high, banded, color=colour, alpha=0.22, linewidth=0)
        ax.plot(time, value, color=colour, linewidth=0.7, alpha=0.55)
        ax.plot(time, np.where(active, value, np.nan), color=colour, linewidth=1.6)
        if np.isfinite(across := own["across_nAm"].to_numpy()).any():
            label = f"{number}, across its orientation"
            turns.append((ax.plot(time, across, "--", color=colour, linewidth=1)[0], label))
        if active.sum() == 1:
            ax.vlines(time[active], low[active], high[active], color=colour, alpha=0.5)
            ax.plot(time[active], value[active], "o", color=colour, markersize=3)
        if dipoles is None:
            top = np.argmax(np.abs(value) * active)
            _label(ax, number, time[top], value[top])
    if turns:
        ax.legend(*zip(*turns, strict=True), fontsize="x-small", loc="best", frameon=False)
    if shown:
        ax.axhline(0, color="0.6", linewidth=0.6, zorder=0)
    else:
        ax.text(0.5, 0.5, "no dipole", ha="center", color="0.4", transform=ax.transAxes)
        ax.set_yticks([])
    ax.margins(y=0.12)
    ax.set_ylabel("moment (nAm)")


def draw_count(ax: Axes, estimates: DipoleEstimates) -> None:
    """Draw the posterior probability of each number of dipoles."""
    time = _time_axis(ax, estimates)
    probability = estimates.count.to_numpy()
    rows = max(int(np.flatnonzero(probability.max(axis=0) > 0.01).max()) + 2, 3)
    probability = probability[:, :rows]
    first, last = ax.get_xlim()
    edges = np.concatenate([[first], (time[1:] + time[:-1]) / 2, [last]])
    levels = np.arange(probability.shape[1] + 1) - 0.5
    mesh = ax.pcolormesh(edges, levels, probability.T, cmap="Blues", vmin=0, vmax=1)
    ax.set(ylabel="dipoles", yticks=np.arange(probability.shape[1]))
    ax.figure.colorbar(mesh, cax=ax.inset_axes((1.015, 0, 0.015, 1)), label="probability")


def draw_sensors(figure: FigureBase, estimates: DipoleEstimates) -> None:
    """Draw the data beside the residual, on one scale, with a row for each kind of channel."""
    residual = estimates.residual
    data = estimates.predicted.data + residual.data
    types = np.array(residual.get_channel_types())
    kinds = list(dict.fromkeys(types))
    panels = figure.subplots(len(kinds), 2, sharex=True, sharey="row", squeeze=False)
    for row, kind in zip(panels, kinds, strict=True):
        unit, factor = _UNITS.get(kind, ("SI", 1.0))
        for ax, values in zip(row, (data, residual.data), strict=True):
            time = _time_axis(ax, estimates)
            style = "." if len(time) == 1 else "-"
            ax.plot(time, factor * values[types == kind].T, style, color="0.15", lw=0.4, alpha=0.5)
            ax.set_ylabel(f"{kind} ({unit})")
            ax.label_outer()
        size = np.sqrt(np.mean(residual.data[types == kind] ** 2, axis=1))
        if size.max() > _OUTLYING * np.median(size):
            name = np.array(residual.ch_names)[types == kind][size.argmax()]
            note = f"largest: {literal(name)}"
            row[1].text(0.02, 0.04, note, color="crimson", transform=row[1].transAxes)
    for ax, title in zip(panels[0], ("data", "residual"), strict=True):
        ax.set_title(title, fontsize="medium")


def draw_gof(ax: Axes, estimates: DipoleEstimates) -> None:
    """Draw the share of the whitened data's power that the dipoles explain."""
    percent = 100 * estimates.gof.to_numpy()
    ax.plot(_time_axis(ax, estimates), percent, ".-", color="0.15", markersize=3)
    ax.set(ylabel="goodness of fit (%)", ylim=(min(percent.min(), 0) - 3, 100))


def draw_agreement(ax: Axes, estimates: DipoleEstimates) -> None:
    """Draw how far the chains agree on the count and on the locations."""
    time = _time_axis(ax, estimates)
    lines = [
        (ax.plot(time, values, style, markersize=3)[0], str(name))
        for (name, values), style in zip(estimates.agreement.items(), (".-", ".--"), strict=True)
    ]
    ax.set(ylabel="agreement", ylim=(-0.03, 1.03))
    legend(ax, lines)


def _time_axis(ax: Axes, estimates: DipoleEstimates) -> Array:
    time, half = 1e3 * estimates.times, 500 * estimates.recording.step
    ax.set(xlabel="time (ms)", xlim=(time[0] - half, time[-1] + half))
    return time


def colour_of(track: Any) -> str:
    """Return the colour that a track has in every figure."""
    return f"C{int(track) % 10}"


def _label(ax: Axes, track: Any, x: float, y: float) -> None:
    ax.annotate(
        str(track),
        (x, y),
        (5, 5),
        textcoords="offset points",
        color=colour_of(track),
        fontweight="bold",
        bbox={"boxstyle": "round,pad=0.1", "color": "white", "alpha": 0.7, "linewidth": 0},
    )


def _outline(points: Array) -> Array:
    try:
        return np.asarray(points[ConvexHull(points).vertices])
    except QhullError:  # The sources lie on a line in this view.
        return points
