"""The plot of a profile."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from seqmc._errors import DataError
from seqmc.evaluation._base.axes import legend, literal, new_axes
from seqmc.evaluation._maximum.profile_result import Profile

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Points that lie more cut-offs than this below the top are out of view.
_DEPTH = 4.0
#: Values that span more than this ratio get a logarithmic axis.
_RATIO = 50.0


def plot_profile(profile: Profile, *, ax: Axes | None = None) -> Axes:
    """Plot a profile's points, its curve, the cut-off and the interval.

    Error bars span two Monte Carlo errors each way. Points far below the cut-off are out of view.

    Parameters
    ----------
    profile : Profile
        A result of `profile`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not isinstance(profile, Profile):
        raise DataError(f"profile must be a result of sq.profile; got {type(profile).__name__}.")
    ax, points, curve = new_axes(ax), profile.points, profile.curve
    values, (heights, mcse) = points.index.to_numpy(), points.to_numpy()[:, :2].T
    top, cut = profile.log_likelihood, profile.log_likelihood - profile.cutoff
    seen = heights > top - _DEPTH * profile.cutoff
    ends = np.clip(profile.pieces, values[0], values[-1])
    shown = np.concatenate([values[seen], ends.ravel()])
    # A profile that levels off towards 0 has points at tiny values, which say nothing more.
    if 0 < _RATIO * shown.min() < shown.max() and profile.ends != ("bound", "closed"):
        ax.set_xscale("log")
    bands = [ax.axvspan(low, high, color="C0", alpha=0.12, linewidth=0) for low, high in ends]
    level = ax.axhline(cut, color="C3", linestyle="--", linewidth=1)
    [line] = ax.plot(curve.index, curve.where(np.isfinite(curve)), color="C0")
    bars = 2 * mcse[seen] if mcse.any() else None
    dots = ax.errorbar(
        values[seen], heights[seen], bars, fmt="o", color="0.2", ms=3.5, elinewidth=1
    )
    low, high = (
        min(heights[seen].min(initial=cut), cut),
        (heights + 2 * mcse)[seen].max(initial=top),
    )
    ax.set_ylim(low - 0.08 * (high - low), high + 0.08 * (high - low))
    if np.ptp(shown):
        scale = ax.xaxis.get_transform()
        first, last = scale.transform([shown.min(), shown.max()])
        pad = 0.04 * (last - first)
        ax.set_xlim(*scale.inverted().transform([first - pad, last + pad]))
    ax.set(xlabel=literal(profile.name), ylabel="profile log-likelihood")
    ax.ticklabel_format(axis="y", useOffset=False)
    remarks = [
        f"{kind} {side}"
        for side, kind in zip(("below", "above"), profile.ends, strict=True)
        if kind != "closed"
    ]
    interval = f"{100 * profile.level:g}% interval" + f" ({', '.join(remarks)})" * bool(remarks)
    entries: list[tuple[Any, str]] = [
        (dots, "points"),
        (line, "smoothed" if mcse.any() else "profile"),
        (level, "cut-off"),
        (bands[0], interval),
    ]
    legend(ax, entries)
    return ax
