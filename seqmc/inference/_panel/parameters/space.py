"""A panel's free parameters as shared coordinates, and those that each unit has for itself.

The split must make the model a product: ``p(shared) prod_i p(own_i | shared) L_i(shared, own_i)``.
A dimension does not promise that, so it is read from the graphs of the prior's terms and of what
each unit's likelihood takes. A variable that ties units together is shared, which is always right.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc._errors import ModelError
from seqmc.inference._base.problem import bind
from seqmc.inference._base.result import Arrays
from seqmc.inference._method.fitting import Floats
from seqmc.inference._panel.panel import Panel
from seqmc.inference._parameters.space import ParameterSpace, Points, Terms
from seqmc.models._compiler.scalars import graph, traversal
from seqmc.models._compiler.scalars.conditions import labels_reached, with_own_checks
from seqmc.models._program.batch import BatchFunction
from seqmc.models._program.layout import Layout, Values

_LOG_PRIOR = "/log prior"


class PanelSpace:
    """As a `ParameterSpace` of the shared coordinates, and maps that take the units' own too.

    Shared ``points`` are (point, size), and the units' ``own`` are (point, draw, unit, width).
    """

    def __init__(self, panel: Panel) -> None:
        self.panel, self.priors, self.fixed = panel, panel.priors, panel.fixed
        binding = bind(panel.joint, panel.fixed)
        stand_in = dataclasses.replace(panel.problems[0], binding=binding, fixed=panel.fixed)
        self.joint = joint = ParameterSpace(stand_in, "tempered")
        joint.require_proper()
        #: The parameters that the units' likelihoods take, and that are not fixed.
        self.taken = list(panel.problems[0].binding.free.shapes)
        self._factorise()
        shapes, count = joint.layout.shapes, len(panel.units)
        self.shared = Layout({k: v for k, v in shapes.items() if k not in self.local})
        columns = joint.layout.split(np.arange(joint.size))
        none = np.empty((count, 0), np.int64)
        self._columns = np.concatenate([none[0], *(columns[k].ravel() for k in self.shared.shapes)])
        self._own = np.hstack([none, *(self.by_unit(k, columns[k]) for k in self.local)])
        self.size, self.width = self.shared.width, self._own.shape[1]
        self.discrete, self.own_discrete = joint.discrete[self._columns], joint.discrete[self._own]
        self.held = held = binding.fixed.shapes
        self._shared_values = BatchFunction(panel.joint, held | self.shared.shapes, self._of_shared)
        self._unit_values = BatchFunction(panel.joint, held | shapes, self._of_units)
        self.given = held | self.priors.layout(self.shared.shapes).shapes
        self._draw = BatchFunction(panel.joint, self.given, joint.points_graph)
        below = {k for k in self.shared.shapes if {k, *self.priors.parents(k)} & {*self.tied}}
        self._above = [name for name in self.shared.shapes if name not in below]
        #: Marks the shared coordinates that are not tied, nor drawn from any that are.
        self.above = self.shared.join({k: k not in below for k in self.shared.shapes}) > 0
        above = held | self.priors.layout(self._above).shapes
        self._draw_below = BatchFunction(panel.joint, above, joint.points_graph)

    def by_unit(self, name: str, values: Any) -> Any:
        """Lay out a variable that has the units' dimension as (unit, the rest)."""
        axis = self.priors.variables[name].dims.index(self.panel.dim)
        return np.moveaxis(values, axis, 0).reshape(len(self.panel.units), -1)

    def _has_units(self, name: str) -> bool:
        """Tell whether a free variable has coordinates for each unit. A simplex of them has not."""
        dims, shape = self.priors.variables[name].dims, self.joint.layout.shapes[name]
        if dims.count(self.panel.dim) != 1 or len(shape) != len(dims):
            return False
        return shape[dims.index(self.panel.dim)] == len(self.panel.units)

    def _owners(self, given: Values, names: Iterable[str]) -> dict[Any, tuple[str, int]]:
        """Return the variable and the unit of each of some coordinates."""
        rows = ((k, unit, row) for k in names for unit, row in enumerate(self.by_unit(k, given[k])))
        return {node: (name, unit) for name, unit, row in rows for node in row}

    def _terms(self, given: Values) -> tuple[Values, Terms]:
        """As `ParameterSpace.terms_graph`, with each unit's term checking only that unit."""
        values, terms = self.joint.terms_graph(given)
        owners = self._owners(given, filter(self._has_units, terms))
        units = {node: unit for node, (_, unit) in owners.items()}
        return values, {name: with_own_checks(each, units) for name, each in terms.items()}

    def _factorise(self) -> None:
        """Find the ``local`` variables, and which unit each term of their prior belongs to."""
        panel, priors, layout = self.panel, self.priors, self.joint.layout
        symbols = layout.symbols()
        values, terms = self._terms(self.joint.binding.fixed.symbols() | symbols)
        for name in self.taken:
            if any(map(graph.is_draw, traversal.walk(values[name].flat))):
                raise ModelError(
                    f"{name!r} in priors() depends on an unnamed random variable (a .dist()). "
                    "Declare that variable by name."
                )
        local = set(filter(self._has_units, layout.shapes))
        outputs = [s for k in self.taken for s in values[k].flat]
        outputs += [s for each in terms.values() for s in each]
        sources = labels_reached(outputs, self._owners(symbols, local))

        def reached(scalars: Iterable[Any]) -> set[tuple[str, int]]:
            return {each for s in scalars for each in sources.get(s, ()) if each[0] in local}

        def ties() -> set[str]:
            """Name variables that cannot be among the local ones."""
            for name, parts in terms.items():
                for found in (reached([part]) for part in parts):
                    units = {unit for k, unit in found if k == name}
                    if len(units) > 1:
                        return {name}
                    # Where a term is not known to be one unit's, every parent is foreign to it.
                    if foreign := {k for k, unit in found if unit not in units}:
                        return foreign
            shared = layout.shapes.keys() - local
            if above := {k for name in shared for k in priors.parents(name)} & local:
                return above
            return {
                k
                for unit in range(len(panel.units))
                for name in self.taken
                for k, owner in reached(np.ravel(panel.part(name, values[name], unit)))
                if owner != unit
            }

        while tied := ties():
            local -= tied
        self.local = [name for name in layout.shapes if name in local]
        #: The variables with a value for each unit that are shared, since they tie the units.
        self.tied = [
            k for k in layout.shapes if k not in local and panel.dim in priors.variables[k].dims
        ]
        #: Those of ``taken`` that move with the units' own coordinates.
        self.moved = [name for name in self.taken if reached(values[name].flat)]

    def _of_shared(self, given: Values) -> Values:
        values, terms = self.joint.terms_graph(given, self.shared.shapes)
        density = graph.total(term for each in terms.values() for term in each)
        below = graph.total(term for k in terms if k not in self._above for term in terms[k])
        return {k: values[k] for k in self.shared.shapes} | {
            _LOG_PRIOR: graph.tensor([density, below])
        }

    def _of_units(self, given: Values) -> Values:
        values, terms = self._terms(given)
        totals: list[Any] = [0.0] * len(self.panel.units)
        for name in self.local:
            owners = labels_reached(terms[name], self._owners(given, [name]))
            for term in terms[name]:
                # One that reads no own coordinate is a constant factor, which any unit may carry.
                [(_, unit)] = owners.get(term, [(name, 0)])
                totals[unit] = graph.total([totals[unit], term])
        free = {*self.joint.layout.shapes}
        kept = [k for k in values if k in free or k in self.taken or free & self.priors.parents(k)]
        kept = [k for k in kept if k not in self.fixed]
        return {k: values[k] for k in kept} | {_LOG_PRIOR: graph.tensor(totals)}

    def draw(self, count: int, rng: np.random.Generator) -> Points:
        """Draw shared points from the prior."""
        return self.joint.draw(count, rng)[:, self._columns]

    def values(self, points: Points) -> tuple[Arrays, Floats]:
        """Return the shared parameters at points, and the points' log prior density."""
        values = self._shared_values(self.fixed | self.shared.split(points), points.shape[:-1])
        density = values.pop(_LOG_PRIOR)
        return values, _finite(density[..., 0])

    def log_prior_below(self, points: Points) -> Floats:
        """Return the log prior of the coordinates that are not ``above``, given those that are."""
        found = self._shared_values(self.fixed | self.shared.split(points))
        return _finite(found[_LOG_PRIOR][:, 1])

    def draw_below(self, above: Points, rng: np.random.Generator) -> Points:
        """Complete points that have only the coordinates ``above``, from the prior given those."""
        points = np.zeros((len(above), self.size))
        points[:, self.above] = above
        drawn = self._draw_below(self.fixed | self.values(points)[0], (len(above),), rng)
        drawn_points = self.joint.joined(drawn, (len(above),), rng)[:, self._columns]
        return np.where(self.above, points, drawn_points)

    def own_of(self, drawn: Arrays, leading: tuple[int, ...], rng: np.random.Generator) -> Floats:
        """Pick the units' coordinates from what `ParameterSpace.points_graph` has computed."""
        return self.joint.joined(drawn, leading, rng)[..., self._own]

    def draw_own(self, points: Points, count: int, rng: np.random.Generator) -> Floats:
        """Draw the units' coordinates from their prior, given each shared point."""
        leading = (len(points), count)
        drawn = self._draw(self.fixed | self.values(points[:, None])[0], leading, rng)
        return self.own_of(drawn, leading, rng)

    def unit_values(self, points: Points, own: Floats) -> tuple[Arrays, Floats]:
        """Return all parameters (point, draw, ...), and each unit's log prior given the point."""
        joint = np.empty((*own.shape[:2], self.joint.size))
        joint[..., self._columns], joint[..., self._own] = points[:, None], own
        values = self._unit_values(self.fixed | self.joint.layout.split(joint))
        density = values.pop(_LOG_PRIOR)
        return values, _finite(density)

    def taken_by(self, values: Arrays, unit: int, rows: NDArray[Any] | slice) -> Arrays:
        """Return what a unit's likelihood takes, at some rows of (point and draw)."""
        own = self.panel.own({name: values[name] for name in self.taken}, unit)
        return {k: v.reshape(-1, *v.shape[2:])[rows] for k, v in own.items()}


def _finite(density: Floats) -> Floats:
    return np.where(np.isfinite(density), density, -np.inf)
