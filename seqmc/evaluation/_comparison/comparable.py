"""Whether fits may be compared: they have names, and describe the same observations."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from seqmc._compat import Result
from seqmc._errors import DataError, quoted
from seqmc.evaluation._base.evidence import group
from seqmc.inference._panel.results import cut_dataset, is_panel, units_of
from seqmc.io._storage.results import result_of
from seqmc.models._inputs.units import Units, label_key


def check_names(argument: str, given: Any, fits: Mapping[Any, Result]) -> None:
    """Refuse anything but a dict with an entry for each fit."""
    if not isinstance(given, Mapping) or set(given) != set(fits):
        found = quoted(given) if isinstance(given, Mapping) else f"a {type(given).__name__}"
        raise DataError(
            f"{argument} must be a dict with the names of the fits, {quoted(fits)}; got {found}."
        )


def check_comparable(fits: Mapping[Any, Result]) -> dict[Any, Result]:
    """Return the named results, having checked that all describe the same observations."""
    if not isinstance(fits, Mapping) or hasattr(fits, "attrs"):
        raise DataError(
            "fits must be a dict of results by name, such as {'gaussian': fit, 'student': other}, "
            f"not {type(fits).__name__}."
        )
    if not fits:
        raise DataError("fits is empty. Give a dict of results by name.")
    fits = {name: result_of(fit) for name, fit in fits.items()}
    data = {name: group(fit, "observed_data", f"Fit {name!r}") for name, fit in fits.items()}
    check_same_data(data, {k: units_of(fit) for k, fit in fits.items() if is_panel(fit)})
    return fits


def check_same_data(
    data: Mapping[Any, xr.Dataset], units: Mapping[Any, Units], what: str = "Evidences"
) -> None:
    """Refuse observations that differ. ``units`` are those of the fits that are panels."""
    first, *others = data
    for name in others:
        if first in units and name in units:
            difference = _difference_by_unit(data[first], data[name], units[first], units[name])
        else:
            difference = _difference(data[first], data[name])
        if difference:
            raise DataError(
                f"{first!r} and {name!r} were fitted to different data: {difference}. "
                f"{what} can be compared only for the same observations."
            )


def _difference_by_unit(left: xr.Dataset, right: xr.Dataset, ours: Units, theirs: Units) -> str:
    """Describe the first difference between two panels, whose units may come in any order."""
    one, other = ({label_key(k): i for i, k in enumerate(x.labels)} for x in (ours, theirs))
    for key in sorted(one.keys() ^ other.keys()):
        return f"only one has {ours.name(one[key]) if key in one else theirs.name(other[key])}"
    for key, unit in one.items():
        parts = cut_dataset(left, ours, unit), cut_dataset(right, theirs, other[key])
        if difference := _difference(*parts):
            return f"in {ours.name(unit)}, {difference}"
    return ""


def _difference(left: xr.Dataset, right: xr.Dataset) -> str:
    """Describe the first difference between two sets of observations, ignoring their labels."""
    if set(left) != set(right):
        return f"one observes {quoted(left)} and the other {quoted(right)}"
    for name in left:
        a, b = (np.asarray(data[name].transpose("time", ...), float) for data in (left, right))
        if len(a) != len(b):
            return f"{name!r} has {len(a)} steps in one and {len(b)} in the other"
        if a.squeeze().shape != b.squeeze().shape:
            return f"{name!r} has shape {a.shape} in one and {b.shape} in the other"
        a, b = a.reshape(len(a), -1), b.reshape(len(b), -1)
        # The tolerance admits only the rounding of a trip through a text file.
        unequal = np.argwhere(~np.isclose(a, b, rtol=1e-13, atol=0, equal_nan=True))
        if len(unequal):
            at = tuple(unequal[0])
            one, other = ("missing" if np.isnan(x[at]) else repr(float(x[at])) for x in (a, b))
            return f"at step {at[0]}, {name!r} is {one} in one and {other} in the other"
    return ""
