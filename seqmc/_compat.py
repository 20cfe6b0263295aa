"""Everything that differs between PyMC 5 with ArviZ 0 and PyMC 6 with ArviZ 1."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    import xarray as xr

#: ``arviz.InferenceData`` under ArviZ 0, ``xarray.DataTree`` under ArviZ 1.
Result: TypeAlias = Any
#: The group that holds the data with their gaps, once ``observed_data`` has been cut for ArviZ.
WHOLE_DATA = "observed_series"


@cache
def uses_datatree() -> bool:
    """Tell whether the installed ArviZ keeps results in an ``xarray.DataTree``."""
    return not version("arviz").startswith("0.")


@cache
def import_arviz() -> Any:
    """Import ArviZ, which is slow to load."""
    import arviz

    return arviz


def _direct_dataset(variables: dict[Any, Any], indexes: dict[Any, Any]) -> xr.Dataset:
    import xarray as xr

    return xr.Dataset._construct_direct(variables, set(indexes), indexes=indexes)


def _direct_tree(groups: Mapping[str, xr.Dataset]) -> xr.DataTree:
    import xarray as xr

    def node(name: str | None, dataset: xr.Dataset, parent: Any) -> xr.DataTree:
        made = object.__new__(xr.DataTree)
        made._set_node_data(dataset)
        made._name, made._parent, made._children = name, parent, {}
        return made

    root = node(None, _direct_dataset({}, {}), None)
    root._children = {name: node(name, dataset, root) for name, dataset in groups.items()}
    return root


@cache
def _shortcuts_work() -> bool:
    """Tell whether xarray's private constructors still build what its public ones do.

    The public ones copy, align and merge, which takes longer than a small filter does.
    """
    import xarray as xr

    expected = xr.Dataset({"x": ("time", [1.0])}, {"time": [3]})
    try:
        dataset = _direct_dataset(dict(expected.variables), dict(expected.xindexes))
        tree, public = _direct_tree({"a": dataset}), xr.DataTree.from_dict({"a": expected})
        return tree.identical(public) and vars(tree["a"]).keys() == vars(public["a"]).keys()
    except (AttributeError, TypeError):
        return False


def make_coordinate(index: Any, dim: str) -> tuple[Any, Any]:
    """Turn a pandas index into the xarray index and variable of a dimension."""
    import xarray as xr

    made = xr.indexes.PandasIndex(index, dim)
    return made, made.create_variables()[dim]


def make_dataset(variables: dict[Any, xr.Variable], coordinates: dict[Any, Any]) -> xr.Dataset:
    """Join variables whose dimensions agree, with what `make_coordinate` gives for each."""
    import xarray as xr

    if not _shortcuts_work():
        return xr.Dataset(variables, {k: (k, each.index) for k, (each, _) in coordinates.items()})
    labels = {dim: variable for dim, (_, variable) in coordinates.items()}
    return _direct_dataset(variables | labels, {k: each for k, (each, _) in coordinates.items()})


def make_result(groups: Mapping[str, xr.Dataset], attrs: Mapping[str, Any]) -> Result:
    """Join datasets, which it takes over, into the result type of the installed ArviZ."""
    import xarray as xr

    if uses_datatree() and _shortcuts_work():
        result = _direct_tree(groups)
    else:
        result = xr.DataTree() if uses_datatree() else import_arviz().InferenceData()
        set_groups(result, groups)
    result.attrs = dict(attrs)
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
