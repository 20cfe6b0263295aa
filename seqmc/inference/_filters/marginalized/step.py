"""A step of the marginalized filter: draw the sampled states, and run a Kalman step beside them.

A particle holds its ``d`` linear states as ``mean + L z``, with ``L`` lower triangular and ``z``
standard normal. For backward sampling it also holds the *anchor*: the ``z`` of its ancestor at the
last kept step, as ``g + G z + S e``. The factor rows are the triangle of ``[[L, 0], [G, S]]``.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from enum import Enum
from typing import Any

import numpy as np

from seqmc.inference._base import frame
from seqmc.inference._base.problem import Binding, weighted
from seqmc.inference._filters.guided import regimes
from seqmc.inference._filters.marginalized.gaussian import Form, Gaussian
from seqmc.inference._filters.marginalized.structure import (
    Definition,
    Relation,
    Stage,
    Structure,
    is_latent,
)
from seqmc.models._compiler.scalars import graph, linalg, traversal
from seqmc.models._compiler.scalars.graph import Buffer, Tensor, apply, select
from seqmc.models._program import missing
from seqmc.models._program.block import Block
from seqmc.models._program.layout import Layout, Values

#: Rows beside the states and parameters. No variable can have a slash in its name.
VARIANCES, ANCHOR, FACTOR = "/variances", "/anchor", "/factor"
#: Holds the spacing of the kept steps.
SPACING = Buffer(frame.OWN, shared=True)
#: Correlated noise on more outputs than this is whitened, not added to each particle's Gaussian.
_FEW_OUTPUTS = 4


class Anchor(Enum):
    """Which earlier step a particle is tied to."""

    NONE = 0
    PREVIOUS = 1
    SPACED = 2


def particle_layout(binding: Binding, structure: Structure, anchor: Anchor) -> Layout:
    """Lay out a particle. The rows of a linear state hold its mean."""
    size = structure.states.width
    tied = 0 if anchor is Anchor.NONE else size
    triangle = (size + tied) * (size + tied + 1) // 2
    return Layout(
        binding.latent.shapes
        | {VARIANCES: (size,), ANCHOR: (tied,), FACTOR: (triangle,)}
        | (regimes.MARKS if regimes.has_regimes(binding) else {})
    )


class Step:
    """The graph of the first step or of a later one.

    Attributes
    ----------
    stores : list
        What the kernel writes.
    draws, densities : list of (block, name, scalars)
        What each variable adds to the step, in order, for finding the one that failed.
    """

    def __init__(self, binding: Binding, structure: Structure, anchor: Anchor, first: bool) -> None:
        self._binding, self._structure, self._gaussian = binding, structure, Gaussian()
        self._known: dict[Any, Any] = {}
        self._regimes = regimes.regimes_of(binding, first)
        self._unknowns: list[regimes.Unknown] = []
        self._keys = structure.states.scalars(structure.scope)
        self._anchors = [] if anchor is Anchor.NONE else list(range(len(self._keys)))
        self.draws: list[tuple[Block, str, list[Any]]] = []
        self.densities: list[tuple[Block, str, list[Any]]] = []
        layout, priors = particle_layout(binding, structure, anchor), binding.program.priors

        parent = {} if first else layout.load(frame.PARENT)
        scope = binding.row() | parent | binding.parameters(parent)
        self.draws += [(priors, name, list(scope[name].flat)) for name in binding.free.shapes]
        self._bind(scope)
        if first:
            self._gaussian.forms = {key: Form(0.0, {}) for key in self._anchors}
        else:
            self._load(scope, anchor)
        scope |= self._propagate(first)
        self._bind(scope)
        log_weight = self._weigh(scope)

        self._keep(self._gaussian.forms)
        columns = self._gaussian.triangulate()
        forms, size = list(self._gaussian.forms.values()), len(self._keys)
        scope |= structure.states.split(graph.tensor(form.mean for form in forms[:size]))
        scope[VARIANCES] = graph.tensor(form.variance for form in forms[:size])
        scope[ANCHOR] = graph.tensor(form.mean for form in forms[size:])
        scope[FACTOR] = graph.tensor(
            form.weights.get(k, 0.0) for i, form in enumerate(forms) for k in columns[: i + 1]
        )
        if regimes.has_regimes(binding):
            scope, log_weight = self._draw_regimes(layout, scope, log_weight, first)
        # The anchor is finite where the rest is, so it need not be checked.
        *_, weight = weighted(layout.head(layout.rows[VARIANCES].stop), scope, log_weight)
        self.stores = [*layout.store(frame.CHILD, scope), weight]

    def _draw_regimes(
        self, layout: Layout, scope: Values, log_weight: Any, first: bool
    ) -> tuple[Values, Any]:
        """Sum over the regimes, which have been unknowns so far, and draw them."""
        summed = None
        if unknowns := self._unknowns:
            summed = regimes.jointly(unknowns, log_weight) or regimes.in_turn(unknowns, log_weight)
            plain, known = layout.head(layout.rows[FACTOR].stop), summed.replacements
            scope = plain.split(graph.tensor(traversal.substitute(plain.scalars(scope), known)))
            for parts in (self.draws, self.densities):
                # Substituted together, they share the draw of the regimes.
                flat = iter(traversal.substitute([s for *_, each in parts for s in each], known))
                parts[:] = [(*key, [next(flat) for _ in each]) for *key, each in parts]  # type: ignore[misc]
        marks = regimes.marks(self._binding, layout, first, scope, summed.boost if summed else 0.0)
        return scope | marks, summed.log_weight if summed else log_weight

    def _bind(self, scope: Values) -> None:
        for name, symbols in self._structure.scope.items():
            if name in scope and name not in self._structure.linear:
                self._known.update(zip(symbols.flat, scope[name].flat, strict=True))

    def _evaluate(self, *formulas: Tensor) -> list[Tensor]:
        """Put this particle's values into formulas. Draws that they share stay shared."""
        flat = [scalar for each in formulas for scalar in each.flat]
        draws = [node for node in traversal.walk(flat) if graph.is_draw(node)]
        scalars = traversal.substitute([*flat, *draws], self._known)
        self._known.update(zip(draws, scalars[len(flat) :], strict=True))
        values = iter(scalars)
        return [graph.tensor([next(values) for _ in each.flat], each.shape) for each in formulas]

    def _keep(self, states: dict[Any, Form]) -> None:
        """Forget all but the states and the anchor."""
        forms = self._gaussian.forms | states
        self._gaussian.forms = {key: forms[key] for key in (*self._keys, *self._anchors)}

    def _load(self, scope: Values, anchor: Anchor) -> None:
        gaussian, entries = self._gaussian, iter(scope[FACTOR])
        columns = gaussian.columns(len(self._keys) + len(self._anchors))
        rows = [{k: next(entries) for k in columns[: i + 1]} for i in range(len(columns))]
        means = self._structure.states.scalars(scope)
        gaussian.forms = {key: Form(means[i], rows[i]) for i, key in enumerate(self._keys)}
        renew: Any = 1.0
        if anchor is Anchor.SPACED:
            renew = apply("eq", apply("fmod", scope["t"][()] - 1, graph.load(SPACING, 0)), 0.0)
        for i in self._anchors:
            row = {k: select(renew, k == columns[i], w) for k, w in rows[len(means) + i].items()}
            row = {k: w for k, w in row.items() if not graph.is_constant(w, 0)}
            gaussian.forms[i] = Form(select(renew, 0.0, scope[ANCHOR][i]), row)

    def _parts(self, block: Block, name: str, relation: Relation) -> list[Tensor]:
        parts = self._evaluate(relation.offset, relation.slope, relation.loading)
        if block is not self._binding.program.observation:
            self.draws.append((block, name, [s for part in parts for s in part.flat]))
        return parts

    def _add(self, keys: Iterable[Any], parents: Any, parts: list[Tensor]) -> None:
        gaussian, (offset, slope, loading) = self._gaussian, parts
        columns = gaussian.columns(loading.shape[1])
        for i, key in enumerate(keys):
            noise = zip(columns, loading[i], strict=True)
            gaussian.forms[key] = gaussian.combine(offset[i], slope[i], parents, noise)

    def _leave_unknown(self, stage: Stage, each: Definition) -> Tensor:
        """Note a regime's probabilities. The rest of the step is built for any value of it."""
        block, scope, name = stage.block, self._structure.scope, each.name
        given = block.draw(scope, {other.name: other.symbols for other in stage.definitions})
        given |= {other.name: other.symbols for other in stage.definitions}
        value = block.layout([name]).symbols()
        terms = self._evaluate(block.log_density_terms(name, scope, given | value))
        self._unknowns += regimes.unknowns_of({name: self._regimes[name]}, value, terms)
        self.draws.append((block, name, list(self._evaluate(each.value)[0].flat)))
        return value[name]

    def _propagate(self, first: bool) -> Values:
        """Predict the linear states and draw the others. Return the draws and predicted means."""
        structure, gaussian, values = self._structure, self._gaussian, {}
        stage = structure.initial if first else structure.transition
        for each in stage.definitions:
            if relation := stage.relations.get(each.name):
                parts = self._parts(stage.block, each.name, relation)
                self._add(each.symbols.flat, relation.parents, parts)
                if each.name in structure.linear:
                    continue
                value = graph.tensor(map(gaussian.draw, each.symbols.flat), each.symbols.shape)
            elif each.name in self._regimes:
                value = self._leave_unknown(stage, each)
            else:
                (value,) = self._evaluate(each.value)
                self.draws.append((stage.block, each.name, list(value.flat)))
            self._known.update(zip(each.symbols.flat, value.flat, strict=True))
            values[each.name] = value
        new = structure.states.scalars({each.name: each.symbols for each in stage.definitions})
        self._keep({key: gaussian.forms[s] for key, s in zip(self._keys, new, strict=True)})
        values = {k: v for k, v in values.items() if k in self._binding.program.states}
        return values | structure.states.split(
            graph.tensor(gaussian.forms[key].mean for key in self._keys)
        )

    def _weigh(self, scope: Values) -> Any:
        """Update the linear states with the data, and return the data's predictive log-density."""
        binding, stage = self._binding, self._structure.observation
        if sum(len(each.offset) for each in stage.relations.values()) > 2 * len(self._keys):
            self._gaussian.triangulate()  # Fewer columns make each of the many updates cheaper.
        latent = {each.name for each in stage.definitions if is_latent(binding, each.name)}
        data, terms = dict(scope), []
        for each in stage.definitions:
            y, relation = scope[each.name], stage.relations.get(each.name)
            if relation:
                terms += self._update(each, relation, y.ravel(), each.name in latent)
            elif each.name in latent:
                absent, (drawn,) = graph.elementwise(graph.is_nan, y), self._evaluate(each.value)
                data[each.name] = graph.elementwise(select, absent, drawn, y)
            if not (relation and each.name in latent):
                self._known.update(zip(each.symbols.flat, data[each.name].flat, strict=True))
        if others := [name for name in stage.block.random if name not in stage.relations]:
            found = missing.log_likelihood_terms(stage.block, scope, data, binding.gaps - latent)
            for name in others:
                own = list(found[name].flat)
                if name in latent:
                    events = scope[name].reshape(len(own), -1)[:, 0]
                    own = [
                        select(graph.is_nan(y), 0.0, s) for y, s in zip(events, own, strict=True)
                    ]
                self.densities.append((stage.block, name, own))
                terms += own
        return graph.total(terms)

    def _update(self, each: Definition, relation: Relation, y: Tensor, latent: bool) -> list[Any]:
        """Condition on an observed variable, one component at a time."""
        gaussian, block = self._gaussian, self._structure.observation.block
        offset, slope, loading = self._parts(block, each.name, relation)
        absent, keys, terms = graph.elementwise(graph.is_nan, y), list(each.symbols.flat), []
        correlated = max(Counter(np.nonzero(linalg.nonzero(loading))[1]).values(), default=0) > 1
        if correlated and not latent and len(y) > _FEW_OUTPUTS:
            y, slope, log_scale = _whiten(y - offset, slope, loading, absent)
            offset, loading, correlated = np.zeros(len(y)), np.eye(len(y)), False
            terms.append(-log_scale)
        if correlated or latent:
            self._add(keys, relation.parents, [offset, slope, loading])
            scales = [gaussian.forms[key].variance for key in keys]
            for i, key in enumerate(keys):
                form = gaussian.forms[key] if latent else gaussian.forms.pop(key)
                terms.append(gaussian.observe(form, 0.0, y[i], absent[i], scales[i]))
        else:
            variances = [gaussian.forms[key].variance for key in relation.parents]
            for i in range(len(y)):
                form = gaussian.combine(offset[i], slope[i], relation.parents)
                noise = graph.total(w * w for w in loading[i] if not graph.is_constant(w, 0))
                scale = graph.total(c * c * v for c, v in zip(slope[i], variances, strict=True))
                terms.append(gaussian.observe(form, noise, y[i], absent[i], scale))
        self.densities.append((block, each.name, terms))
        return terms


def _whiten(y: Tensor, slope: Tensor, loading: Tensor, absent: Tensor) -> tuple[Any, Any, Any]:
    """Decorrelate the components that are present. Also return the log of the noise's scale."""
    either = graph.elementwise(lambda a, b: apply("or", a, b), absent[:, None], absent)
    covariance = linalg.matmul(loading, loading.T)
    factor = linalg.cholesky(graph.elementwise(select, either, np.eye(len(y)), covariance))
    system = graph.elementwise(select, absent[:, None], 0.0, np.column_stack([y, slope]))
    white = linalg.solve_triangular(factor, system)
    return white[:, 0], white[:, 1:], graph.total(apply("log", s) for s in np.diagonal(factor))
