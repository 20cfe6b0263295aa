"""Everything that differs between PyMC 5 with ArviZ 0 and PyMC 6 with ArviZ 1."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    import xarray as xr

#: ``arviz.InferenceData`` under ArviZ 0, ``xarray.DataTree`` under ArviZ 1.
Result: TypeAlias = Any


@cache
def uses_datatree() -> bool:
    """Tell whether the installed ArviZ keeps results in an ``xarray.DataTree``."""
    return not version("arviz").startswith("0.")


@cache
def import_arviz() -> Any:
    """Import ArviZ without the notice that version 0 prints about version 1."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz
    return arviz


def make_result(groups: Mapping[str, xr.Dataset], attrs: Mapping[str, Any]) -> Result:
    """Join datasets into the result type of the installed ArviZ."""
    if uses_datatree():
        import xarray as xr

        result = xr.DataTree()
    else:
        result = import_arviz().InferenceData()
    result.attrs = dict(attrs)
    set_groups(result, groups)
    return result


def set_groups(result: Result, groups: Mapping[str, xr.Dataset]) -> None:
    """Add groups to a result, replacing those of the same name."""
    if hasattr(result, "children"):
        import xarray as xr

        added = {name: xr.DataTree(dataset) for name, dataset in groups.items()}
        result.children = {**result.children, **added}
        return
    # InferenceData's public ways of adding a group warn about, or drop, names it does not know.
    for name, dataset in groups.items():
        setattr(result, name, dataset)
        if name not in result._groups:
            result._groups.append(name)


def groups_of(result: Result) -> dict[str, xr.Dataset]:
    """Return a result's groups as plain datasets, without copying their arrays."""
    if hasattr(result, "children"):
        return {name: child.to_dataset() for name, child in result.children.items()}
    return {name: result[name] for name in result.groups()}
