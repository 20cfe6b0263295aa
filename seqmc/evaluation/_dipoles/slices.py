"""Dipoles on slices of the subject's MRI, or of the template."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from seqmc._errors import DataError, quoted
from seqmc.evaluation._base.axes import literal
from seqmc.evaluation._base.evidence import Array
from seqmc.evaluation._dipoles import places, plots
from seqmc.evaluation._dipoles.estimates import DipoleEstimates
from seqmc.evaluation._dipoles.images import Backdrop, backdrop_of, template_cut
from seqmc.evaluation._dipoles.saved import is_result, load_dipoles
from seqmc.models._dipoles.anatomy import transformed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, FigureBase

#: The axis that a slice cuts, those across and up, and what lies to its left and right.
_PLANES = ((0, 1, 2, "PA"), (1, 0, 2, "LR"), (2, 0, 1, "LR"))
#: The middle of a head in MNI space, and how far a slice reaches from it, in millimetres.
_MIDDLE, _HALF = np.array([0.0, -17.0, 5.0]), 108.0
_ARROW = 24.0


def plot_dipole_slices(
    estimates: DipoleEstimates,
    dipoles: int | Iterable[int] | None = None,
    *,
    figure: Figure | None = None,
) -> Figure:
    """Plot each dipole on three slices of the MRI, beside its waveform.

    The slices pass through the dipole, in MNI coordinates, with the subject's left on the left.
    The outline is its 90% credible region, and the arrow its orientation, along which the waveform
    is positive. Without the subject's MRI a template is shown, and the figure says so. Saved as
    SVG or PDF, a new figure keeps its text as text.

    Parameters
    ----------
    estimates : DipoleEstimates
        From `fit_dipoles` or `estimate_dipoles`.
    dipoles : int or iterable of int, optional
        The tracks to show, a row each. By default all.
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw in. By default a new one.

    Returns
    -------
    matplotlib.figure.Figure

    Raises
    ------
    DataError
        For an unknown track, or a head that can be placed neither on an MRI nor on the template.
    """
    estimates = load_dipoles(estimates) if is_result(estimates) else estimates
    plots.check_estimates("plot_dipole_slices", estimates)
    known = list(estimates.tracks.index)
    chosen = (
        list(dipoles) if isinstance(dipoles, Iterable) else known if dipoles is None else [dipoles]
    )
    if not all(each in known for each in chosen):
        raise DataError(f"dipoles must be among the tracks {quoted(known)}; got {dipoles!r}.")
    anatomy = estimates.recording.anatomy
    if (backdrop := backdrop_of(anatomy)) is None:
        raise DataError(f"{anatomy.description} Fit with trans, subject and subjects_dir.")
    figure = plots.new_figure(size_of(len(chosen))) if figure is None else figure
    draw_slices(figure, estimates, backdrop, [int(each) for each in chosen])
    return figure


def size_of(rows: int) -> tuple[float, float]:
    """Return the size of a figure, in inches."""
    return 10.0, 0.3 + 2.65 * max(rows, 1)


def draw_slices(
    figure: FigureBase, estimates: DipoleEstimates, backdrop: Backdrop, dipoles: list[int]
) -> None:
    """Draw a row for each of the tracks."""
    anatomy = estimates.recording.anatomy
    in_mni = anatomy.head_to_mni is not None
    frame = anatomy.head_to_mni if in_mni else anatomy.head_to_mri
    assert frame is not None
    note = f"{backdrop.caption}. {'MNI' if in_mni else 'Surface RAS'} coordinates in mm"
    note += ", through a template head." if backdrop.own and anatomy.template else "."
    figure.supxlabel(literal(note), fontsize="small", color="0.3")
    rows = figure.subfigures(max(len(dipoles), 1), 1, squeeze=False)[:, 0]
    if not dipoles:
        rows[0].suptitle("no dipole")
        for plane, ax in enumerate(rows[0].subplots(1, 3)):
            _draw_slice(ax, backdrop, frame, plane, _MIDDLE)
    for row, number in zip(rows, dipoles, strict=False):
        *panels, waveform = row.subplots(1, 4, width_ratios=[1, 1, 1, 1.25])
        centre = 1e3 * transformed(frame, places.strongest(estimates._tracks[number]).position)
        for plane, ax in enumerate(panels):
            _draw_slice(ax, backdrop, frame, plane, centre)
            _draw_dipole(ax, estimates, number, frame, plane)
        plots.draw_waveforms(waveform, estimates, [number])
        waveform.tick_params(labelsize="small")
        row.suptitle(literal(_title(estimates, number)), x=0.005, ha="left", fontsize="medium")


def _title(estimates: DipoleEstimates, number: int) -> str:
    track, parts = estimates.tracks.loc[number], [f"Dipole {number}"]
    if track["probability"] < 0.995:
        parts[0] += f" (probability {track['probability']:.2f})"
    if "label" in track:
        parts.append(f"{track['label']} (probability {track['label_probability']:.2f})")
    if track.get("hemisphere"):
        parts.append(f"vertex {track['vertex']} ({track['hemisphere']})")
    return ": ".join(filter(None, (parts[0], ", ".join(parts[1:]))))


def _draw_slice(ax: Axes, backdrop: Backdrop, frame: Array, plane: int, centre: Array) -> None:
    from matplotlib.collections import LineCollection

    cut, across, up, sides = _PLANES[plane]
    half = max(_HALF, np.abs(centre - _MIDDLE).max() + 10)
    limits = _MIDDLE[[across, up], None] + [-half, half]
    dark = backdrop.image is not None
    if backdrop.image is not None:
        pixels = round(2 * half)
        offsets = ((np.arange(pixels) + 0.5) / pixels * 2 - 1) * half
        points = np.tile(centre, (pixels, pixels, 1))
        points[..., across], points[..., up] = (
            _MIDDLE[across] + offsets,
            _MIDDLE[up] + offsets[:, None],
        )
        values = backdrop.image.at(transformed(np.linalg.inv(frame), 1e-3 * points))
        extent = tuple(limits.ravel())
        ax.imshow(values, "gray", vmin=0, vmax=1.15, origin="lower", extent=extent)
    if backdrop.image is backdrop.brain:  # The template's image has no scalp.
        for name in ("head",) if dark else ("head", "inner_skull-bem"):
            segments = 1e3 * template_cut(name, cut, 1e-3 * centre[cut])[..., [across, up]]
            ax.add_collection(LineCollection(list(segments), colors="0.5", linewidths=0.8))
    ax.set(xlim=limits[0], ylim=limits[1], aspect="equal", xticks=[], yticks=[])
    ax.set_xlabel(f"{'xyz'[cut]} = {centre[cut]:z.0f}".replace("-", "\N{MINUS SIGN}"))
    for side, x, align in zip(sides, (0.02, 0.98), ("left", "right"), strict=True):
        colour = "white" if dark else "black"
        ax.text(x, 0.98, side, ha=align, va="top", color=colour, transform=ax.transAxes)


def _draw_dipole(
    ax: Axes, estimates: DipoleEstimates, number: int, frame: Array, plane: int
) -> None:
    from matplotlib.patheffects import withStroke

    track, shown = estimates._tracks[number], list(_PLANES[plane][1:3])
    peak, linear = places.strongest(track), 1e3 * frame[shown, :3]
    colour, halo = plots.colour_of(number), [withStroke(linewidth=2.4, foreground="white")]
    centre = 1e3 * transformed(frame, peak.position)[shown]
    if not track.static:
        path = 1e3 * transformed(frame, np.array([each.position for each in track.peaks.values()]))
        ax.plot(*path[:, shown].T, color=colour, linewidth=0.8)
    # The region's shadow on the slice, which holds all of it, and not its cut.
    region = places.region_of(track, estimates.covariances[number])
    variances, axes = np.linalg.eigh(linear @ region @ linear.T)
    angles = np.linspace(0, 2 * np.pi, 65)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    outline = centre + circle * np.sqrt(np.maximum(variances, 0)) @ axes.T
    ax.fill(*outline.T, color=colour, alpha=0.2, linewidth=0)
    ax.plot(
        *outline.T, color=colour, linewidth=1.2, path_effects=halo, gid=f"region{number}-{plane}"
    )
    arrow = frame[:3, :3] @ track.orientation
    arrow = _ARROW * arrow[shown] / max(float(np.linalg.norm(arrow)), 1e-300)
    if np.linalg.norm(arrow) > 0.25 * _ARROW:
        style = {"width": 1.6, "head_width": 6, "length_includes_head": True, "linewidth": 0.5}
        ax.arrow(*centre, *arrow, facecolor=colour, edgecolor="white", zorder=3, **style)  # type: ignore[arg-type]
    ax.plot(*centre, "o", color=colour, markeredgecolor="white", markersize=5, zorder=4)
