"""The log-likelihood of a series or a panel, as a function of a chart's point."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqmc.inference._base import frame
from seqmc.inference._base.problem import Problem, bind
from seqmc.inference._base.result import Arrays
from seqmc.inference._maximum.chart import Chart
from seqmc.inference._method.fitting import Floats, Keys
from seqmc.inference._method.method import FilterMethod
from seqmc.inference._panel.panel import Panel
from seqmc.inference._panel.priors import settled_values
from seqmc.inference._parameters.likelihood import Likelihood
from seqmc.inference._parameters.space import Points
from seqmc.models._compiler.scalars import graph
from seqmc.models._program.layout import Values
from seqmc.models._program.program import Program


@dataclass(frozen=True)
class Subject:
    """What is fitted: one problem, or those of a panel."""

    problems: list[Problem]
    panel: Panel | None = None

    @property
    def program(self) -> Program:
        """The program whose priors are those of the whole."""
        return self.problems[0].program if self.panel is None else self.panel.joint

    @property
    def fixed(self) -> Arrays:
        """The parameters that are not estimated."""
        return self.problems[0].fixed if self.panel is None else self.panel.fixed

    @property
    def taken(self) -> set[str]:
        """The variables of the priors that the likelihood reads."""
        own = self.problems[0].program
        blocks = own.initial, own.transition, own.observation
        return {k for block in blocks for k in block.arguments} & {*self.program.priors.variables}

    def holding(self, held: Arrays) -> Subject:
        """Return the same with more parameters fixed."""
        if not held:
            return self
        fixed, panel = self.fixed | held, self.panel
        known = fixed if panel is None else settled_values(panel.joint, fixed)
        problems = []
        for unit, problem in enumerate(self.problems):
            own = known if panel is None else panel.own(known, unit)
            own = {name: np.array(value, np.float64) for name, value in own.items()}
            binding = bind(problem.program, own, problem.binding.gaps)
            problems.append(dataclasses.replace(problem, binding=binding, fixed=own))
        return Subject(
            problems, panel and dataclasses.replace(panel, fixed=fixed, problems=problems)
        )


class Surface:
    """A chart, and the likelihood of each unit. A single series is one unit.

    Attributes
    ----------
    problems : list of Problem
        With the estimated parameters free. Those of ``likelihoods`` have all of them fixed.
    """

    def __init__(self, subject: Subject, inner: str | FilterMethod, cores: int = 1) -> None:
        self.subject, self.problems, self.panel = subject, subject.problems, subject.panel
        self.chart = Chart(subject.program, subject.fixed, subject.taken)
        self.likelihoods = [Likelihood(problem, inner, cores) for problem in self.problems]

    @property
    def deterministic(self) -> bool:
        """Whether the likelihood has no Monte Carlo error."""
        return all(each.deterministic for each in self.likelihoods)

    def on(self, chart: Chart) -> Surface:
        """Return the same likelihood on another chart."""
        other = copy.copy(self)
        other.chart = chart
        return other

    def by(self, inner: str | FilterMethod | None) -> Surface:
        """Return the same surface by another filter."""
        other = copy.copy(self)
        other.likelihoods = [each.by(inner) for each in self.likelihoods]
        return other

    def using(self, cores: int) -> Surface:
        """Return the same surface, with its filters spread over so many threads."""
        other = copy.copy(self)
        other.likelihoods = list(map(copy.copy, self.likelihoods))
        for each in other.likelihoods:
            each.cores = cores
        return other

    def taken(self, values: Mapping[str, Any], unit: int) -> dict[str, Any]:
        """Pick a unit's free parameters from all variables, which are arrays or tensors."""
        names, panel = self.problems[unit].binding.free.shapes, self.panel
        if panel is None:
            return {name: values[name] for name in names}
        return {name: panel.part(name, values[name], unit) for name in names}

    def row_graph(self, values: Values) -> Values:
        """Lay out all parameters of each unit, as its filters take them."""
        rows, panel = [], self.panel
        for unit, likelihood in enumerate(self.likelihoods):
            layout = likelihood.problem.binding.fixed
            own = values if panel is None else panel.own(values, unit)
            rows += layout.scalars({name: np.asarray(own[name]) for name in layout.shapes})
        return {"rows": graph.tensor(rows, (len(self.problems), layout.width))}

    def rows(self, points: Points) -> Floats:
        """Return what each unit's filters take at points (point, size): (unit, point, column)."""
        chart = self.chart
        function = chart.function("rows", lambda given: self.row_graph(chart.graph(given)))
        return np.ascontiguousarray(function(points)["rows"].swapaxes(0, 1))

    def row_jacobians(self, points: Points) -> Floats:
        """Return the derivatives of `rows`: (unit, point, column, size)."""
        chart = self.chart
        function = chart.function(
            "row jacobians", lambda given: chart.slopes(given, self.row_graph)
        )
        return function(points)["rows"].swapaxes(0, 1)

    def evaluate(self, points: Points, particles: int, keys: Keys) -> Floats:
        """Return each unit's log-likelihood (point, unit), from a filter for each key."""
        rows, found = self.rows(points), np.empty((len(points), len(self.problems)))
        for unit, likelihood in enumerate(self.likelihoods):
            batch = likelihood.batch(len(points), particles)
            # Units must not share their random numbers.
            own = keys + np.uint64(unit * 0x9E3779B97F4A7C15 % 2**64)
            batch.start(rows[unit], own, np.isfinite(rows[unit]).all(axis=1))
            batch.advance(steps := len(likelihood.problem.series))
            alive = batch.statuses == frame.DONE
            totals = np.where(alive[:, None], batch.log_predictive[:, :steps], 0).sum(axis=1)
            found[:, unit] = np.where(alive & ~np.isnan(totals), totals, -np.inf)
        return found

    def collapse(self, point: Points, particles: int, key: int = 0) -> tuple[int, int] | None:
        """Return the unit and the step at which a filter at a point dies, if it does."""
        rows = self.rows(point[None])
        for unit, likelihood in enumerate(self.likelihoods):
            batch = likelihood.batch(1, particles)
            batch.start(rows[unit], np.array([key], np.uint64), np.isfinite(rows[unit]).all(axis=1))
            for step in range(len(likelihood.problem.series)):
                batch.advance(step + 1)
                if batch.statuses[0] != frame.DONE or not batch.log_predictive[0, step] > -np.inf:
                    return unit, step
        return None
