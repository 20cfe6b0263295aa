"""The parts of a maximum, from what the search found.

Each is worked out when it is first read, since labels take longer than a small search does.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from seqmc.evaluation._maximum.parts import Estimates, Paths, as_param
from seqmc.evaluation._maximum.wald import estimates_of, labels_of, side_by_side
from seqmc.inference._base.digests import digest
from seqmc.inference._base.result import Arrays, Labels, data_groups, describe
from seqmc.inference._kalman import diffuse
from seqmc.inference._maximum.found import Found
from seqmc.inference._maximum.search import place_of
from seqmc.inference._maximum.surface import Surface
from seqmc.inference._panel.results import join_datasets


def notes_of(surface: Surface) -> list[str]:
    """Return the warnings about the data, such as of steps that were added."""
    notes = [problem.series.notes for problem in surface.problems]
    return list(notes[0]) if surface.panel is None else surface.panel.named.merged(notes)


def _flat_attrs(surface: Surface) -> dict[str, str]:
    """Return what tells whether likelihoods share the constant of a flat start."""
    parts = [diffuse.attrs(each.problem) for each in surface.likelihoods]
    if surface.panel is None or not parts[0]:
        return parts[0]
    return parts[0] | {"diffuse_units": digest(sorted(x["diffuse_units"] for x in parts))}


def _padded(rows: Sequence[Any], length: int) -> Any:
    table = np.full((len(rows), length, *np.shape(rows[0])[1:]), np.nan)
    for own, row in zip(table, rows, strict=True):
        own[: len(row)] = row
    return table


class Labelled:
    """The `Parts` of what a search found."""

    def __init__(self, found: Found, warnings: Sequence[str]) -> None:
        self._found, self._warnings = found, tuple(warnings)
        self._surface, self._chart = found.surface, found.surface.chart

    @property
    def _units(self) -> pd.Index | None:
        panel = self._surface.panel
        return None if panel is None else panel.units.rename(panel.dim)

    @cached_property
    def _values(self) -> Arrays:
        variables = self._chart.priors.variables
        return {
            name: value.astype(np.int64) if variables[name].discrete else value
            for name, value in self._found.params.items()
        }

    @cached_property
    def attrs(self) -> dict[str, Any]:
        """The attributes of the file."""
        found, surface, summit = self._found, self._surface, self._found.summit
        kinds = {each.evidence for each in surface.likelihoods}
        filters = dict.fromkeys(each.attrs["inner"] for each in surface.likelihoods)
        fixed = {k: v for k, v in surface.subject.fixed.items() if k not in found.discrete}
        attrs = {
            "inner": ", ".join(filters),
            "evidence": min(kinds - {"exact"}, default="exact"),
            **{k: v.tolist() if hasattr(v, "tolist") else v for k, v in summit.attrs.items()},
            **describe(surface.problems[0], found.seed),
            **_flat_attrs(surface),
            "kind": "maximum",
            "log_likelihood": float(summit.log_likelihood),
            "mcse": float(summit.mcse),
            "n_params": int(found.estimated),
            "fixed_params": json.dumps({name: value.tolist() for name, value in fixed.items()}),
            "free_params": json.dumps([*self._chart.layout.shapes, *found.discrete]),
            "warnings": json.dumps(self._warnings),
        }
        if found.tried:
            attrs["enumerated"] = json.dumps(found.tried, default=lambda each: each.tolist())
        if surface.panel is None:
            return attrs
        # These describe one unit's series.
        own = ("start", "time_calendar", "input_labels")
        return {k: v for k, v in attrs.items() if k not in own} | {"units": surface.panel.dim}

    @property
    def params(self) -> dict[str, Any]:
        """The parameters, as `sample` takes them."""
        variables, units = self._chart.priors.variables, self._units
        return {k: as_param(v, variables[k].dims, units) for k, v in self._values.items()}

    @cached_property
    def values(self) -> xr.Dataset:
        """The parameters, fixed and estimated."""
        return Labels(self._chart.program, pd.Index([])).dataset(((), self._values))

    @cached_property
    def estimates(self) -> Estimates:
        """The rows of the summary."""
        return estimates_of(self._found)

    @cached_property
    def paths(self) -> Paths:
        """The starts."""
        chart, climbs, summit = self._chart, self._found.climbs, self._found.summit
        names, counts = list(chart.layout.shapes), [len(each.points) for each in climbs]
        values = chart.values(np.concatenate([each.points for each in climbs]))
        rows = np.split(side_by_side(values, names, sum(counts)), np.cumsum(counts)[:-1])
        length = max(*counts, *(len(each.heights) for each in climbs))
        places = [place_of(self._surface, *x.collapsed) if x.collapsed else "" for x in climbs]
        return Paths(
            label=np.array(labels_of(chart, names), str),
            height=_padded([each.heights for each in climbs], length),
            value=_padded(rows, length),
            iterations=np.array(counts, np.int64) - 1,
            log_likelihood=np.array(summit.ends, float),
            mcse=np.array(summit.ends_mcse, float),
            converged=np.array([each.converged and not each.collapsed for each in climbs], bool),
            collapsed=np.array(places, str),
        )

    @cached_property
    def by_unit(self) -> xr.Dataset:
        """The ``log_likelihood`` of each unit of a panel; otherwise empty."""
        if (units := self._units) is None:
            return xr.Dataset()
        heights = np.array(self._found.summit.by_unit, float)
        return xr.Dataset({"log_likelihood": (units.name, heights)}, {units.name: units})

    @cached_property
    def data(self) -> dict[str, xr.Dataset]:
        """The groups of the data and the inputs."""
        panel = self._surface.panel
        parts = [data_groups(x, Labels(x.program, x.series.time)) for x in self._surface.problems]
        if panel is None:
            return parts[0]
        names = [name for name in parts[0] if all(name in each for each in parts)]
        return {name: join_datasets([each[name] for each in parts], panel.named) for name in names}
