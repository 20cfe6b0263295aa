"""Plots of predictive checks and of a calibration."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from seqmc._errors import DataError
from seqmc.evaluation._base.axes import choose, components, literal, time_axis
from seqmc.evaluation._base.evidence import Array
from seqmc.evaluation._base.units import chosen_units, omitted
from seqmc.evaluation._checks.bands import POINTS, Counts, band, counts_below
from seqmc.evaluation._checks.calibration import Calibration
from seqmc.evaluation._checks.predictive import FEWEST, autocorrelations
from seqmc.inference._base.replicates import Z_95
from seqmc.inference._panel.results import Cutter, is_panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 12
_BAND: dict[str, Any] = {"color": "0.88", "linewidth": 0}


def _panels(rows: int, columns: int, **options: Any) -> tuple[Figure, Any]:
    import matplotlib.pyplot as plt

    size = (3.2 * columns + 0.4, 2.4 * rows + 0.6)
    return plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False, **options)


def _ecdf_difference(ax: Axes, values: Array, limits: tuple[Counts, Counts], colour: str) -> None:
    low, high, found = (
        np.pad(counts / len(values) - POINTS, 1) for counts in (*limits, counts_below(values))
    )
    x = np.r_[0, POINTS, 1]
    ax.fill_between(x, low, high, **_BAND)
    ax.axhline(0, color="0.5", linewidth=0.6)
    ax.plot(x, found, color=colour)
    ax.set_xlim(0, 1)


def plot_checks(
    checks: xr.Dataset, observed: str | None = None, *, coords: Mapping[str, Any] | None = None
) -> Figure:
    """Plot residuals, the distribution of the PIT values, and autocorrelations.

    The grey bands hold 95% under the model: along the whole curve for the PIT values, at each lag
    for the autocorrelations, and for residuals that are normal.

    Parameters
    ----------
    checks : xarray.Dataset
        A result of `predictive_checks`.
    observed : str, optional
        An observed variable. By default the first.
    coords : dict, optional
        The components of a vector to show, such as ``{"axis": ["north"]}``. Each gets a row.
        So do the units of a panel, by default the first six.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not isinstance(checks, xr.Dataset) or "lags" not in checks.attrs:
        raise DataError(
            f"checks must be a result of sq.predictive_checks; got {type(checks).__name__}."
        )
    known = [str(name).removesuffix("_pit") for name in checks if str(name).endswith("_pit")]
    name, parts, note = choose(observed, known, "observed variable"), {"": checks}, ""
    if is_panel(checks):
        cutter = Cutter(checks)
        note, (chosen, coords) = omitted(cutter.units, coords), chosen_units(cutter.units, coords)
        parts = {f"{cutter.units.name(unit)}: ": cutter[unit] for unit in chosen}
    pits, residuals, pvalues = (
        {
            prefix + label: values.assign_attrs(lags=int(part.attrs["lags"]))
            for prefix, part in parts.items()
            for label, values in components(
                part[f"{name}_{end}"].rename({"test": "draw"} if end == "pvalue" else {}),
                name,
                coords,
            ).items()
        }
        for end in ("pit", "residual", "pvalue")
    )
    figure, axes = _panels(len(pits), 4)
    if note:
        figure.suptitle(note, fontsize="medium")
    for label, (series, uniform, *lagged) in zip(pits, axes, strict=True):
        pit, lags = pits[label].to_numpy(), pits[label].attrs["lags"]
        series.axhspan(-Z_95, Z_95, **_BAND)
        series.plot(time_axis(series, pits[label]["time"]), residuals[label], ".", markersize=3)
        series.set_title(literal(label), fontsize="medium")
        series.set_ylabel("standardised residual")
        if len(present := pit[~np.isnan(pit)]) < FEWEST:
            for ax in (uniform, *lagged):
                ax.set_axis_off()
            uniform.set_title("too few observations to test", fontsize="medium")
            continue
        _ecdf_difference(uniform, present, band(len(present), 0.05), "C0")
        uniform.set(xlabel="PIT", ylabel="ECDF less uniform")
        for ax, squares in zip(lagged, (False, True), strict=True):
            found, sd = autocorrelations(pit, lags, squares)
            x = np.arange(1, lags + 1)
            ax.bar(x, 2 * Z_95 * sd, 1, -Z_95 * sd, **_BAND)
            ax.bar(x, found, 0.3)
            ax.use_sticky_edges = False
            ax.set(xlabel="lag", ylabel="correlation")
            ax.locator_params(axis="x", integer=True)
        titles = ("uniformity", "autocorrelation", "of squares")
        for ax, title, p in zip((uniform, *lagged), titles, pvalues[label].values, strict=True):
            ax.set_title(f"{title}: p = {p:.2g}", fontsize="medium")
    return figure


def plot_calibration(
    calibration: Calibration, quantities: str | Sequence[str] | None = None
) -> Figure:
    """Plot how far each quantity's ranks are from uniform.

    A curve leaves its band, and is red, just when the quantity fails the test. A hump means that
    the draws are too high, and a dip too low. A hump and then a dip means that they are too narrow,
    and the reverse too wide.

    Parameters
    ----------
    calibration : Calibration
        A result of `calibrate`.
    quantities : str or sequence of str, optional
        Rows of its ``table``. By default all, or the 12 with the least p-values.

    Returns
    -------
    matplotlib.figure.Figure
    """
    if not isinstance(calibration, Calibration):
        raise DataError(
            f"calibration must be a result of sq.calibrate; got {type(calibration).__name__}."
        )
    table, ranks = calibration.table, calibration.ranks
    worst = table["p_value"].nsmallest(_MOST_PANELS).index
    asked = (
        [quantities]
        if isinstance(quantities, str)
        else list(() if quantities is None else quantities)
    )
    names = [choose(name, list(table.index), "quantity") for name in asked]
    names = names or [name for name in table.index if name in worst]
    rows = -(-len(names) // 4)
    figure, axes = _panels(rows, -(-len(names) // rows), sharey=True)
    limits = band(len(ranks), calibration.level / len(table))
    for ax, name in zip(axes.flat, names, strict=False):
        _ecdf_difference(
            ax, ranks[name].to_numpy(), limits, "C0" if table["passed"][name] else "C3"
        )
        ax.set_title(literal(name), fontsize="medium")
    for ax in axes.flat[len(names) :]:
        ax.remove()
    figure.supxlabel("rank of the true value", fontsize="medium")
    figure.supylabel("ECDF less uniform", fontsize="medium")
    figure.suptitle(
        literal(f"{calibration.method}: {'passed' if calibration.passed else 'failed'}")
    )
    return figure
