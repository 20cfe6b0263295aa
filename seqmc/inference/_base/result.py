"""Assemble named arrays into an ArviZ result."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from seqmc import __version__
from seqmc._compat import Result, make_coordinate, make_dataset, make_result
from seqmc._errors import Doubt
from seqmc.inference._base.problem import Problem
from seqmc.io._storage.results import FORMAT_VERSION
from seqmc.models._inputs.clock import write_start
from seqmc.models._inputs.columns import TIME_INPUT
from seqmc.models._inputs.series import Series
from seqmc.models._program.program import Program
from seqmc.models._time.calendar import NO_CALENDAR

Arrays = dict[str, NDArray[Any]]
#: For discrete states: their values in order, and the probabilities (chain, time, ..., value).
Probabilities = dict[str, tuple[NDArray[np.int64], NDArray[np.float64]]]
#: The most values of a state whose probabilities are counted from particles.
_MOST_VALUES = 64


def indicator(name: str, value: int) -> str:
    """Name the event that a state has a value. Among the means, its mean is its probability."""
    return f"{name} == {value}"


@dataclass(kw_only=True)
class Findings:
    """What a sampler has found, before it has labels."""

    evidence: str
    #: (chain, time). A Markov chain has none, and gives its log evidence (chain,) whole.
    log_predictive: NDArray[np.float64] | None = None
    log_evidence: NDArray[np.float64] | None = None
    #: (chain, replicate): independent log estimates, if each chain's evidence is their mean.
    replicates: NDArray[np.float64] | None = None
    #: The state of the estimator that made them, if it can go on to make more.
    tuning: dict[str, Any] | None = None
    statistics: Arrays = field(default_factory=dict)
    #: (chain, draw)
    draw_statistics: Arrays = field(default_factory=dict)
    #: (chain, time, ...)
    means: Arrays = field(default_factory=dict)
    variances: Arrays = field(default_factory=dict)
    #: The steps that paths and particles have.
    kept: NDArray[np.int64]
    #: (chain, draw, kept, ...) and (chain, draw, ...)
    paths: Arrays
    parameters: Arrays = field(default_factory=dict)
    #: (chain, kept, particle, ...)
    particles: Arrays = field(default_factory=dict)
    #: Smoothed means and variances, where they are known exactly.
    smoothed: tuple[Arrays, Arrays] | None = None
    #: Filtered and smoothed probabilities, and the most probable path (chain, time, ...).
    probabilities: Probabilities = field(default_factory=dict)
    smoothed_probabilities: Probabilities = field(default_factory=dict)
    best_path: Arrays = field(default_factory=dict)
    #: The steps that paths have, if not ``kept``.
    path_steps: NDArray[np.int64] | None = None
    #: Equally weighted draws given the data up to each step, (chain, draw, time, ...).
    filtered: Arrays = field(default_factory=dict)
    attrs: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    #: The warnings that bear on the evidence, which `compare` repeats. They are issued too.
    #: A `Doubt` among the warnings, or from a check, counts as one of them.
    doubts: list[str] = field(default_factory=list)
    #: These give the warnings that rest on all chains together, which may be found apart. Besides
    #: the result's own arrays they read ``diagnostics``, which have chains on the first axis.
    checks: list[Callable[[Problem, Findings], list[str]]] = field(default_factory=list)
    diagnostics: Arrays = field(default_factory=dict)
    #: Completes a result whose particles are on disk.
    publish: Callable[[Result], Result] | None = None
    #: What to do if the weights have collapsed.
    remedy: str = (
        "Check the data for an outlier, or use heavier tails, more particles or another method."
    )

    @property
    def chain_evidence(self) -> NDArray[np.float64]:
        """Each chain's log evidence."""
        terms = self.log_predictive
        return np.asarray(self.log_evidence if terms is None else terms.sum(axis=1))


class Labels:
    """Gives arrays the dimensions and coordinates of a model's variables."""

    def __init__(self, program: Program, time: pd.Index) -> None:
        self.program, self.time = program, time
        self._indexes: dict[Any, tuple[Any, Any]] = {}

    def dims(self, name: str, ndim: int) -> tuple[str, ...]:
        """Name the last ``ndim`` axes of a variable, or of a summary of one such as ``x_mean``."""
        for candidate in (name, name.rpartition("_")[0]):
            if ndim and self.program.has(candidate):
                return self.program.dims(candidate)
        return tuple(f"{name}_dim_{axis}" for axis in range(ndim))

    def typed(self, arrays: Mapping[str, NDArray[Any]]) -> Arrays:
        """Make the values of discrete variables integers."""
        return {
            name: values.astype(np.int64)
            if self.program.is_discrete(name) and not np.isnan(values).any()
            else values
            for name, values in arrays.items()
        }

    def _index(self, dim: str, length: int, steps: Any) -> tuple[Any, Any]:
        key = (dim, length)
        if key not in self._indexes:
            if dim == "time":
                index = self.time if length == len(self.time) else self.time[steps]
            elif dim in self.program.coords:
                index = pd.Index(np.asarray(self.program.coords[dim]))
            else:
                index = pd.RangeIndex(length, name=dim)
            self._indexes[key] = make_coordinate(index, dim)
        return self._indexes[key]

    def dataset(
        self, *parts: tuple[Sequence[str], Mapping[str, NDArray[Any]]], steps: Any = None
    ) -> xr.Dataset:
        """Join arrays, given in parts that share their leading dimensions."""
        variables: dict[Any, xr.Variable] = {}
        sizes: dict[Any, int] = {}
        for leading, arrays in parts:
            for name, values in arrays.items():
                dims = (*leading, *self.dims(name, values.ndim - len(leading)))
                variables[name] = xr.Variable(dims, values, fastpath=True)
                sizes.update(zip(dims, values.shape, strict=True))
        indexes: dict[Any, Any] = {
            dim: self._index(dim, length, steps) for dim, length in sizes.items()
        }
        return make_dataset(variables, indexes)

    def curves(self, series: Series) -> dict[str, xr.DataArray]:
        """Return the interpolated inputs, each along its own times."""
        return {
            name: xr.DataArray(
                self.typed({name: curve.values})[name],
                {f"{name}_time": curve.time.to_numpy()},
                (f"{name}_time", *self.program.dims(name)),
                attrs={"interpolation": curve.method},
            )
            for name, curve in series.curves.items()
        }

    def moments(self, means: Arrays, variances: Arrays) -> xr.Dataset:
        """Return ``<name>_mean`` and ``<name>_sd`` over (chain, time)."""
        arrays = {}
        for name, mean in means.items():
            arrays[f"{name}_mean"] = mean
            arrays[f"{name}_sd"] = np.sqrt(np.maximum(variances[name], 0))
        return self.dataset((("chain", "time"), arrays))

    def with_probabilities(self, group: xr.Dataset, tables: Probabilities) -> xr.Dataset:
        """Add ``<name>_probability``. All states share one axis, of the values that any has."""
        if not tables:
            return group
        dim = "state_value" if "value" in self.program.coords else "value"
        union, variables = np.unique(np.concatenate([v for v, _ in tables.values()])), {}
        for name, (values, table) in tables.items():
            wide = np.zeros((*table.shape[:-1], len(union)))
            wide[..., np.searchsorted(union, values)] = table
            dims = ("chain", "time", *self.program.dims(name), dim)
            variables[f"{name}_probability"] = xr.Variable(dims, wide)
        return group.assign(variables).assign_coords({dim: union})


def count_values(problem: Problem, stretches: Iterable[tuple[slice, Arrays]]) -> Probabilities:
    """Return the probabilities of the discrete states with few values, from a full history.

    It comes as steps with their named particles and ``log_weight``, in any order.
    """
    counted = () if problem.model._unordered else problem.program.states
    names = set(filter(problem.program.is_discrete, counted))
    sums: dict[str, dict[int, NDArray[np.float64]]] = {name: {} for name in sorted(names)}
    for steps, particles in stretches if names else ():
        for name in list(sums):
            cloud, by_value = particles.get(name), sums[name]
            ends = [np.nan] if cloud is None else [cloud.min(), cloud.max(), *by_value]
            if cloud is None or not np.ptp(ends) < _MOST_VALUES:
                del sums[name]
                continue
            low, count = int(ends[0]), int(ends[1] - ends[0]) + 1
            (chains, length), shape = cloud.shape[:2], cloud.shape[3:]
            for value in set(range(low, low + count)) - by_value.keys():
                by_value[value] = np.zeros((chains, len(problem.series), *shape))
            for chain, *index in np.ndindex(chains, *shape):
                weights = np.exp(particles["log_weight"][chain]).ravel()
                cells = cloud[(chain, ..., *index)] - low + count * np.arange(length)[:, None]
                table = np.bincount(cells.astype(np.intp).ravel(), weights, length * count)
                for value, column in enumerate(table.reshape(length, count).T, low):
                    by_value[value][(chain, steps, *index)] = column
    return {
        name: (np.array(sorted(each)), np.stack([each[k] for k in sorted(each)], axis=-1))
        for name, each in sums.items()
        if each
    }


def _filtering(problem: Problem, found: Findings, labels: Labels) -> xr.Dataset:
    means, tables = dict(found.means), dict(found.probabilities)
    if not tables and "log_weight" in found.particles and len(found.kept) == len(problem.series):
        tables = count_values(problem, [(slice(None), found.particles)])
    for name in problem.program.states:
        prefix = indicator(name, 0)[:-1]
        values = sorted(int(key[len(prefix) :]) for key in means if key.startswith(prefix))
        if values:
            parts = [means.pop(indicator(name, value)) for value in values]
            tables[name] = np.array(values), np.stack(parts, axis=-1)
    return labels.with_probabilities(labels.moments(means, found.variances), tables)


@cache
def _versions() -> str:
    names = ("pymc", "pytensor", "numba", "numpy", "xarray")
    return json.dumps({name: import_module(name).__version__ for name in names})


def describe(problem: Problem, seed: int) -> dict[str, Any]:
    """Return the attributes that every result has, and those that a forecast will need."""
    series, known = problem.series, dict[str, Any]()
    if series.calendar != NO_CALENDAR:
        known["time_calendar"] = series.calendar.to_json()
    if series.start is not None:
        known["start"] = write_start(series.start)
    if series.labels:
        known["input_labels"] = json.dumps(series.labels)
    return {
        **known,
        "inference_library": "seqmc",
        "inference_library_version": __version__,
        "format_version": FORMAT_VERSION,
        "versions": _versions(),
        "created_at": datetime.now(UTC).isoformat(timespec="seconds"),
        "random_seed": seed,
        "fixed_params": json.dumps({k: value.tolist() for k, value in problem.fixed.items()}),
        "free_params": json.dumps(list(problem.binding.free.shapes)),
        "states": json.dumps(list(problem.program.states)),
        "observed": json.dumps(list(problem.program.observation.random)),
    }


def data_groups(problem: Problem, labels: Labels) -> dict[str, xr.Dataset]:
    """Return ``observed_data`` and ``constant_data``, where there are any."""
    series = problem.series
    inputs = {k: v for k, v in series.inputs.items() if k not in problem.program.hidden}
    if "time" in inputs:
        inputs[TIME_INPUT] = inputs.pop("time")
    parts = {"observed_data": series.observed, "constant_data": inputs}
    groups = {k: labels.dataset((("time",), labels.typed(v))) for k, v in parts.items() if v}
    if series.curves:
        known = groups.get("constant_data", xr.Dataset())
        groups["constant_data"] = known.assign(labels.curves(series))
    return groups


def assemble(problem: Problem, found: Findings, seed: int, issued: Sequence[str] = ()) -> Result:
    """Label a sampler's findings. ``issued`` are doubts that the user was told of beforehand."""
    labels = Labels(problem.program, problem.series.time)
    groups = {
        "posterior": labels.dataset(
            (("chain", "draw"), labels.typed(found.parameters)),
            (("chain", "draw", "time"), labels.typed(found.paths)),
            steps=found.kept if found.path_steps is None else found.path_steps,
        ),
    }
    if found.means:
        groups["filtering"] = _filtering(problem, found, labels)
    by_step = found.statistics
    if found.log_predictive is not None:
        by_step = {"log_predictive": found.log_predictive, **by_step}
    replicates = {} if found.replicates is None else {"log_evidence_replicates": found.replicates}
    groups["sample_stats"] = labels.dataset(
        (("chain", "replicate"), replicates),
        (("chain",), {"log_marginal_likelihood": found.chain_evidence}),
        (("chain", "time"), by_step),
        (("chain", "draw"), found.draw_statistics),
    )
    if found.smoothed:
        smoothing = labels.moments(*found.smoothed)
        if best := {f"{k}_viterbi": v for k, v in labels.typed(found.best_path).items()}:
            smoothing = smoothing.assign(labels.dataset((("chain", "time"), best)).data_vars)
        groups["smoothing"] = labels.with_probabilities(smoothing, found.smoothed_probabilities)
    if found.filtered:
        groups["filtered"] = labels.dataset(
            (("chain", "draw", "time"), labels.typed(found.filtered))
        )
    if found.particles:
        particles = labels.typed(found.particles)
        groups["particles"] = labels.dataset(
            (("chain", "time", "particle"), particles), steps=found.kept
        )
    attrs = describe(problem, seed) | found.attrs
    warnings = [*problem.series.notes, *found.doubts, *found.warnings]
    attrs |= {"evidence": found.evidence, "warnings": json.dumps(warnings)}
    marked = [each for each in found.warnings if isinstance(each, Doubt)]
    attrs["doubts"] = json.dumps([*issued, *found.doubts, *marked])
    groups["posterior"].attrs = groups["sample_stats"].attrs = attrs
    return make_result(groups | data_groups(problem, labels), attrs)
