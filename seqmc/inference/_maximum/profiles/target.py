"""The quantity that is profiled: one number among the variables of the priors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from seqmc._errors import ModelError, quoted, suggest
from seqmc.inference._maximum.chart import POINT, Chart, element_names
from seqmc.inference._maximum.discrete import free_discrete
from seqmc.inference._method.fitting import Floats
from seqmc.inference._parameters.space import Points
from seqmc.models._compiler.scalars import graph, traversal
from seqmc.models._program.layout import Layout, Values

#: The name under which a graph gives the target.
TARGET = "/target"


@dataclass(frozen=True)
class Target:
    """The element ``index`` of a flattened variable, which users know as ``label``."""

    name: str
    index: int
    label: str

    def of(self, values: Values) -> Values:
        """Pick it from the graphs of all variables."""
        return {TARGET: graph.tensor([values[self.name].flat[self.index]], ())}

    def at(self, chart: Chart, points: Points) -> Floats:
        """Return its values at points."""
        function = chart.function(self, lambda given: self.of(chart.graph(given)))
        return np.array(function(points)[TARGET])

    def gradient(self, chart: Chart, points: Points) -> Floats:
        """Return its derivatives by the coordinates."""
        function = chart.function((self, "gradient"), lambda given: chart.slopes(given, self.of))
        return np.array(function(points)[TARGET])

    def sources(self, chart: Chart) -> tuple[list[int], list[str]]:
        """Return the coordinates that it depends on, and the idle parameters."""
        given = Layout(chart.shapes).symbols()
        nodes = traversal.walk(self.of(chart.graph(given))[TARGET].flat)
        if any(map(graph.is_draw, nodes)):
            raise ModelError(
                f"Cannot profile {self.label!r}: it depends on an unnamed random variable (a "
                ".dist()). Declare that variable by name."
            )
        below = set(nodes)
        return (
            [column for column, each in enumerate(given[POINT]) if each in below],
            [name for name in chart.idle if not below.isdisjoint(given[name].flat)],
        )


def _element(chart: Chart, text: Any) -> Target:
    variables = chart.priors.variables
    if not isinstance(text, str):
        raise ModelError(
            f"name must be a string, such as {next(iter(variables), 'R0')!r}; got "
            f"{type(text).__name__}. A profile is of one quantity at a time."
        )
    name = text if text in variables else text.rpartition("[")[0].strip() or text
    if name not in variables:
        raise ModelError(
            f"Cannot profile {text!r}: priors() declares {quoted(variables)}."
            f"{suggest(name, variables)} To profile a function of the parameters, declare it "
            "there with pm.Deterministic."
        )
    labels = element_names(name, variables[name], chart.program.coords)
    if text == name and len(labels) == 1:
        return Target(name, 0, labels[0])
    known = [labels]
    # Where the labels are numbers themselves, a position would be mistaken for one.
    if not any(part.strip(" ]-").isdigit() for x in labels for part in _parts(name, x)):
        known.append(element_names(name, variables[name], {}))
    for spellings in known:
        for index, each in enumerate(spellings):
            if text != name and _parts(name, text) == _parts(name, each):
                return Target(name, index, labels[index])
    listed = quoted(labels[:6]) + f" and {len(labels) - 6} more" * (len(labels) > 6)
    hint = suggest(text, labels) if text != name else ""
    raise ModelError(f"Cannot profile {text!r}: name one number of {name!r}, from {listed}.{hint}")


def _parts(name: str, label: str) -> list[str]:
    return [part.strip(" '\"") for part in label[len(name) :].strip(" []").split(",")]


def read_target(chart: Chart, text: Any) -> Target:
    """Find the quantity that a user names, and refuse one that has no profile."""
    target = _element(chart, text)
    refusal = f"Cannot profile {target.label!r}"
    columns, idle = target.sources(chart)
    if idle:
        raise ModelError(
            f"{refusal}: the likelihood does not depend on {quoted(idle)}, and priors give only "
            "the support here. Use sq.sample to learn of it through its prior."
        )
    if not columns:
        own = target.name in chart.priors.random
        raise ModelError(
            f"{refusal}: {'it is' if own else 'all that it depends on is'} fixed. Leave "
            f"{'it' if own else 'some of that'} out of params=."
        )
    rows = chart.layout.rows
    discrete = [
        k for k in free_discrete(chart) if {*range(rows[k].start, rows[k].stop)} & {*columns}
    ]
    if chart.priors.variables[target.name].discrete:
        raise ModelError(
            f"{refusal}: it is discrete, and an interval's cut-off holds only for a continuous "
            "quantity. Compare sq.maximize at each of its values, given in params=."
        )
    if discrete:
        raise ModelError(
            f"{refusal}: it depends on the discrete {quoted(discrete)}. Fix that in params=."
        )
    return target
