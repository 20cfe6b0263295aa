"""A set of axes for each of a panel's units."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from seqmc._compat import Result
from seqmc._errors import DataError
from seqmc.evaluation._base.axes import literal
from seqmc.inference._panel.results import Cutter, find_units
from seqmc.models._inputs.units import Units

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The units that are shown unless some are asked for.
SHOWN = 6


def chosen_units(
    units: Units, coords: Mapping[str, Any] | None
) -> tuple[list[int], dict[str, Any]]:
    """Return the positions of the units to show, and the rest of ``coords``."""
    rest = dict(coords or {})
    if units.dim in rest:
        return find_units(units, rest.pop(units.dim)), rest
    return list(range(min(len(units), SHOWN))), rest


def omitted(units: Units, coords: Mapping[str, Any] | None) -> str:
    """Say so if a figure leaves out units that were not chosen."""
    if len(units) <= SHOWN or units.dim in (coords or {}):
        return ""
    return literal(
        f"The first {SHOWN} of {len(units)}; choose with coords={{{units.dim!r}: [...]}}"
    )


def plot_units(
    plot: Callable[..., Axes],
    fit: Result,
    coords: Mapping[str, Any] | None,
    ax: Any,
) -> Any:
    """Call ``plot(result, coords=, ax=)`` for each unit. Return the axes, or the only one."""
    cutter = Cutter(fit)
    units, (chosen, rest) = cutter.units, chosen_units(cutter.units, coords)
    if ax is None:
        import matplotlib.pyplot as plt

        size = (8, 1.4 + 2.2 * len(chosen))
        figure, ax = plt.subplots(len(chosen), figsize=size, layout="constrained", sharex=True)
        if note := omitted(units, coords):
            figure.suptitle(note, fontsize="medium")
    axes = np.ravel(ax)
    if len(axes) != len(chosen):
        raise DataError(
            f"ax has {len(axes)} axes for {len(chosen)} units. Choose as many with "
            f"coords={{{units.dim!r}: [...]}}, or leave out ax."
        )
    for unit, own in zip(chosen, axes, strict=True):
        with units.naming(unit):
            plot(cutter[unit], coords=rest, ax=own)
        own.set_ylabel(f"{literal(units.name(unit))}\n{own.get_ylabel()}")
    return axes[0] if len(axes) == 1 else axes
