"""What the plots share: axes, a time axis for any index, and labels that stay text."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from seqmc._errors import DataError, quoted, suggest
from seqmc.evaluation._base.evidence import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_COMPONENTS = 10  # the colours in matplotlib's cycle
_LEGEND_WIDTH, _HANDLE_WIDTH = 112, 8  # in characters


def new_axes(ax: Axes | None) -> Axes:
    """Return `ax`, or the axes of a new figure. Only the second case imports pyplot."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(8, 3.6), layout="constrained")[1]


def literal(text: object) -> str:
    """Return a label that matplotlib can draw, and will not read as mathematics."""
    # A file's name can hold control characters, and bytes that are no text at all.
    line = "".join(c if c.isprintable() else "?" for c in " ".join(str(text).split()))
    return line.replace("$", r"\$")


def legend(ax: Axes, entries: list[tuple[Any, str]], columns: int = 4) -> None:
    """Draw a legend above the axes, where it hides nothing."""
    labels = [textwrap.wrap(str(label), 48) for _, label in entries]
    longest = max((len(line) for lines in labels for line in lines), default=0)
    ax.legend(
        [handle for handle, _ in entries],
        ["\n".join(map(literal, lines)) for lines in labels],
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=min(len(entries), columns, _LEGEND_WIDTH // (longest + _HANDLE_WIDTH)),
        borderaxespad=0.2,
        frameon=False,
        fontsize="small",
    )


def time_axis(ax: Axes, time: xr.DataArray) -> Array:
    """Prepare the x axis for a time index, and return the position of each step on it."""
    from matplotlib import dates, ticker

    index = time.to_index()
    ax.set_xlabel("time")
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if index.inferred_type in ("datetime64", "datetime", "date"):
        stamps = pd.DatetimeIndex(index)
        ax.xaxis_date(stamps.tz)
        locator = ax.xaxis.get_major_locator()
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=stamps.tz))
        return np.asarray(dates.date2num(stamps.to_pydatetime()), float)
    if isinstance(index, pd.TimedeltaIndex):
        ax.set_xlabel("time (s)")
        return np.asarray(index.total_seconds(), float)
    if pd.api.types.is_numeric_dtype(index):
        if pd.api.types.is_integer_dtype(index):
            ax.xaxis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5], integer=True))
        return np.asarray(index, float)

    def label(position: float, _: int) -> str:
        return literal(index[round(position)]) if 0 <= position <= len(index) - 1 else ""

    ax.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True))
    ax.xaxis.set_major_formatter(ticker.FuncFormatter(label))
    return np.arange(len(index), dtype=float)


def choose(name: str | None, known: list[str], what: str) -> str:
    """Return `name` if it is known, or the first known name for None."""
    if name is None and known:
        return known[0]
    if name is None or name not in known:
        raise DataError(
            f"The fit has no {what} {name!r}; it has {quoted(known)}." + suggest(name, known)
        )
    return name


def components(
    values: xr.DataArray, name: str, coords: Mapping[str, Any] | None
) -> dict[str, xr.DataArray]:
    """Split a variable into its scalar components, by labels such as ``x[north]``."""
    dims = [str(dim) for dim in values.dims if dim not in ("chain", "draw", "time", "particle")]
    values = values.assign_coords({dim: values[dim].to_numpy() for dim in dims})
    for dim, labels in (coords or {}).items():
        if dim not in dims:
            raise DataError(f"coords names {dim!r}, but {name!r} has dimensions {quoted(dims)}.")
        try:
            values = values.sel({dim: np.atleast_1d(labels)})
        except KeyError:
            known = quoted(values[dim].to_numpy().tolist())
            raise DataError(f"coords asks for {labels!r}, but {dim!r} has {known}.") from None
    shape = [values.sizes[dim] for dim in dims]
    if not 0 < np.prod(shape) <= MAX_COMPONENTS:
        raise DataError(
            f"{name!r} has {np.prod(shape)} components. Choose up to {MAX_COMPONENTS} with "
            f"coords={{{dims[0]!r}: [...]}}."
        )
    parts = {}
    for position in np.ndindex(*shape):
        part = values.isel(dict(zip(dims, position, strict=True)))
        label = ", ".join(str(part[dim].to_numpy()) for dim in dims)
        parts[f"{name}[{label}]" if dims else name] = part
    return parts
