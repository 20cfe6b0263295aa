"""The kernels of a constrained step: draw, project, weigh, and test a mean.

Between them a particle is a *draft*: the random variables of its step, from which, with its
parent, every state follows. Moving a draft therefore keeps Deterministic states consistent.

The projection takes the conditions in turn. Each gets a Gauss-Newton step along its gradient
``g``, with a multiplier ``m`` that remembers the push so far, so an overshoot is taken back::

    u = phi(z) + m |g|^2        m' = (u - clip(u, a, b)) / |g|^2        z' = z - (m' - m) g

For linear conditions the sweeps converge to the nearest feasible point, and for bounds the first
sweep is a clip.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from seqmc._errors import ModelError
from seqmc.inference._base import frame
from seqmc.inference._base.model_step import step_scope
from seqmc.inference._base.problem import Binding
from seqmc.inference._filters.constrained.constraints import LIMITS, Row
from seqmc.inference._filters.constrained.draws import steerable
from seqmc.inference._filters.constrained.proposal import Proposal
from seqmc.models._compiler.scalars import graph, queries, traversal
from seqmc.models._compiler.scalars.calculus import derivative
from seqmc.models._compiler.scalars.graph import Buffer, Node, Scalar, apply, select
from seqmc.models._program.layout import Layout, Store

#: Slots. A draft's rows are MOVED, its variables, and a multiplier for each condition. A draft that
#: is proposed inside has its log weight in place of the first multiplier.
DRAFT, FLAGS = LIMITS + 1, LIMITS + 2
MOVED = 0
#: Rows of FLAGS. FAULT is 1 + the index of a condition whose limits are NaN or reversed, or 0.
OUTSIDE, UNSETTLED, FAULT = range(3)

_DRAFT, _FLAGS = Buffer(DRAFT), Buffer(FLAGS)
#: A projection aims this far inside, relatively, so that rounding cannot leave it outside.
_INSET = 1e-11
#: Shares of a step to fall back on where the whole leaves the function's domain.
_SHARES = (1.0, 0.25, 0.02)


def _any(conditions: Iterable[Scalar]) -> Scalar:
    found: Scalar = 0.0
    for condition in conditions:
        found = apply("or", found, condition)
    return found


def is_outside(rows: Iterable[Row]) -> Scalar:
    """Tell whether any condition fails."""
    return _any(
        apply("not", apply("and", apply("le", r.lower, r.value), apply("le", r.value, r.upper)))
        for r in rows
    )


def _clip(value: Scalar, lower: Scalar, upper: Scalar) -> Scalar:
    return select(apply("lt", value, lower), lower, select(apply("lt", upper, value), upper, value))


def _poison(scalars: Iterable[Scalar]) -> Scalar:
    """Return 0 if all are finite, and NaN otherwise."""
    return graph.total(apply("sub", s, s) for s in scalars)


def _newton(
    row: Row, at: dict[Node, Scalar], multiplier: Scalar
) -> tuple[dict[Node, Scalar], Scalar, Scalar]:
    """Step towards one condition. Return the point, the multiplier, and whether it mattered."""
    used = set(traversal.walk([row.value]))
    unknowns = [z for z in at if z in used]
    value, *slopes = traversal.substitute(
        [row.value, *(derivative(row.value, z) for z in unknowns)], at
    )
    gradient = dict(zip(unknowns, slopes, strict=True))
    square = graph.total(g * g for g in slopes)
    size = apply("abs", value) + graph.total(apply("abs", g * at[z]) for z, g in gradient.items())
    inset = apply("min", _INSET * apply("max", size, 1e-100), (row.upper - row.lower) / 2)
    released = value + multiplier * square
    target = _clip(released, row.lower + inset, row.upper - inset)
    full = apply("div", value - target, square)
    push: Scalar = 0.0
    for share in reversed(_SHARES):
        trial = {z: at[z] - share * full * g for z, g in gradient.items()}
        reached = traversal.substitute([row.value], at | trial)
        push = select(graph.is_nan(_poison([*reached, *trial.values()])), push, share * full)
    taken = apply("ne", push, 0.0)
    point = {z: select(taken, at[z] - push * g, at[z]) for z, g in gradient.items()}
    return at | point, multiplier + push, apply("lt", inset / 4, apply("abs", push * square))


class Step:
    """Builds the kernels of the first step, or of the later ones."""

    def __init__(self, binding: Binding, rows: Sequence[Row], first: bool) -> None:
        self.binding = binding
        self.block, self.drawn_scope = step_scope(binding, first)
        free = binding.free.shapes if first else {}
        self.layout = Layout(self.block.layout().shapes | free)
        self.width = 1 + self.layout.width + len(rows)
        self.moved = graph.load(_DRAFT, MOVED)
        self.draft = self.layout.load(_DRAFT, 1)
        self.scope = binding.row() | binding.parameters(self.draft) if first else self.drawn_scope
        self.values = self.block.draw(self.scope, self.draft)
        self.after = self.scope | {name: self.values[name] for name in binding.states.shapes}
        stored = binding.latent.scalars(binding.latent.load(frame.CHILD))
        self._stored: dict[Node, Scalar] = dict(
            zip(stored, binding.latent.scalars(self.after), strict=True)  # type: ignore[arg-type]
        )
        self.rows = [row.substituted(self._stored) for row in rows]

    def _drawn(self) -> list[Scalar]:
        return self.layout.scalars(self.drawn_scope | self.block.draw(self.drawn_scope))

    def _at(self, rows: Sequence[Row], point: Sequence[Scalar]) -> list[Row]:
        swaps = dict(zip(self.layout.scalars(self.draft), point, strict=True))
        return [row.substituted(swaps) for row in rows]

    def _proposal(self, rows: Sequence[Row], drawn: Sequence[Scalar]) -> Proposal:
        rows = self._at(rows, drawn)
        known = set(traversal.walk(s for each in self.drawn_scope.values() for s in each.flat))
        return Proposal(rows, steerable([row.value for row in rows], known))

    def draw(self, inside: bool, foregone: Sequence[Row]) -> list[Store]:
        """Draw a draft from the model. It is UNSETTLED if one from `propose` would be better."""
        drawn, zeros = self._drawn(), [MOVED, *range(1 + self.layout.width, self.width)]
        needed = inside and (bool(foregone) or self._proposal(self.rows, drawn).is_needed())
        return [
            *((_DRAFT, row, value) for row, value in enumerate(drawn, 1)),
            *((_DRAFT, row, 0.0) for row in zeros),
            (_FLAGS, UNSETTLED, graph.as_scalars([needed])[0]),
        ]

    def propose(self, foregone: Sequence[Row]) -> list[Store]:
        """Draw a draft inside the feasible set. It is MOVED if the model's own is outside.

        ``foregone`` are conditions of the next step that this one decides. They must not change
        this step's distribution. So where the model's own draft fails them, half the particles
        stand for the part of it that meets them, and half for the rest.
        """
        drawn, ahead = self._drawn(), [row.substituted(self._stored) for row in foregone]
        proposed, log_weight = self._proposal(self.rows, drawn).draw(drawn)
        if ahead:
            other, other_weight = self._proposal([*self.rows, *ahead], drawn).draw(drawn)
            split = is_outside(self._at(ahead, drawn))
            meets = apply("and", split, apply("lt", graph.uniform(), 0.5))
            proposed = [select(meets, *pair) for pair in zip(other, proposed, strict=True)]
            belongs = apply("ne", meets, is_outside(self._at(ahead, proposed)))
            doubled = select(meets, other_weight, log_weight) + np.log(2)
            log_weight = select(split, select(belongs, doubled, -np.inf), log_weight)
        stores = enumerate([is_outside(self._at(self.rows, drawn)), *proposed, log_weight], MOVED)
        return [(_DRAFT, row, value) for row, value in stores]

    def project(self) -> list[Store]:
        """Make one sweep over the conditions, for drafts that are or were outside."""
        continuous = [name for name, each in self.block.random.items() if not each.discrete]
        at: dict[Node, Scalar] = {z: z for name in continuous for z in self.draft[name].flat}
        moved = apply("or", self.moved, is_outside(self.rows))
        stores: list[Store] = [(_DRAFT, MOVED, moved)]
        changes = []
        # Bounds go last, and so hold exactly.
        ordered = sorted(self.rows, key=lambda row: row.value in at)
        for index, row in enumerate(ordered, 1 + self.layout.width):
            multiplier: Scalar = graph.load(_DRAFT, index)
            if isinstance(row.value, Node) and row.value in at:
                released = at[row.value] + multiplier
                at[row.value] = _clip(released, row.lower, row.upper)
                multiplier = released - at[row.value]
            else:
                at, multiplier, change = _newton(row, at, multiplier)
                changes.append(change)
            stores.append((_DRAFT, index, select(moved, multiplier, 0.0)))
        stores += [(_DRAFT, z.attr[1], select(moved, new, z)) for z, new in at.items()]
        return [*stores, (_FLAGS, UNSETTLED, apply("and", moved, _any(changes)))]

    def _unsupported(self) -> Scalar:
        terms: list[Scalar] = []
        for name in self.block.random:
            try:
                terms += list(self.block.log_density_terms(name, self.scope, self.values).flat)
            except ModelError:
                continue  # A variable with no density has no support to check against.
        return _any(apply("not", apply("lt", -np.inf, term)) for term in terms)

    def weigh(self, moves: bool, truncates: bool) -> list[Store]:
        """Turn drafts into particles. A draft moved to where the model cannot go has no weight."""
        latent, outside = self.binding.latent, is_outside(self.rows)
        lost = apply("and", self.moved, self._unsupported()) if moves else 0.0
        void = apply("or", lost, outside if truncates else 0.0)
        weight = self.binding.log_likelihood(self.after) + _poison(latent.scalars(self.after))
        # A trial position may be anywhere, but NaN at the model's own draw is the model's fault.
        if moves:
            void = apply("or", void, apply("and", self.moved, graph.is_nan(weight)))
        else:
            weight += graph.load(_DRAFT, 1 + self.layout.width)
        weight = select(void, _poison(self.layout.scalars(self.draft)) - np.inf, weight)
        fault: Scalar = 0.0
        for index, row in enumerate(self.rows):
            # Limits that cross for some values of a free parameter only rule those values out.
            nodes = traversal.walk([row.lower, row.upper])
            if not any(map(queries.reads_particle, nodes)):
                fault = select(apply("le", row.lower, row.upper), fault, index + 1)
        return [
            *latent.store(frame.CHILD, self.after),
            (frame.WEIGHT, 0, weight),
            (_FLAGS, OUTSIDE, apply("or", outside, lost)),
            (_FLAGS, FAULT, fault),
        ]


def judge(rows: Sequence[Row]) -> list[Store]:
    """Flag the points in the CURRENT slot that are outside."""
    return [(_FLAGS, OUTSIDE, is_outside(rows))]
