"""Which variables a regularized filter moves, on what scale, and what follows from them.

Particles are moved between steps, when the states that they were drawn from are gone. Those stand
as unknowns here, and whatever would need them is left as it is.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator

from seqmc.inference._base.problem import Binding
from seqmc.models._compiler.scalars import graph, queries, traversal
from seqmc.models._compiler.scalars.graph import Tensor
from seqmc.models._program.block import Block, Variable
from seqmc.models._program.layout import Layout, Values
from seqmc.models._program.transforms import from_unconstrained, is_circular, to_unconstrained


def _same(a: Tensor, b: Tensor) -> bool:
    return all(x == y for x, y in zip(a.flat, b.flat, strict=True))


def _is_known(value: Tensor) -> bool:
    return not any(
        queries.is_symbol(node) or graph.is_draw(node) for node in traversal.walk(value.flat)
    )


class Jitter:
    """The way of particles ``old`` to the unconstrained scale and back.

    ``first`` says that ``initial`` made them. ``chosen`` names what to move; None is the default.
    """

    def __init__(
        self, binding: Binding, old: Values, first: bool, chosen: Collection[str] | None
    ) -> None:
        self.binding, self.old, self.first = binding, old, first
        self._lost, self._lost_row = binding.states.symbols(), binding.data.symbols()
        made = binding.program.transition.draw(self._lost | self._lost_row | binding.parameters())
        #: States that never change. They are still what ``initial`` made them.
        self._held = [name for name in self._lost if _same(made[name], self._lost[name])]
        program, stepping = binding.program, binding.program.stepping
        #: The last sub-step has made the states, if there are several, and so gives their support.
        self._sub_step, self._last_row = None, binding.row(1)
        if program.sub_step and stepping and (stepping.started if first else stepping.room > 1):
            self._sub_step = program.sub_step
            self._last_row = program.sub_step.argument_layout().symbols()
        #: Every variable that has an unconstrained scale, on that scale.
        self._unconstrained: Values = {}
        #: Deterministic states that follow from the current states and the parameters.
        self._computed: set[str] = set()
        #: What is moved, on the scale on which it is moved.
        self.moved: Values = {}
        self.angles: set[str] = set()
        for block, variable, scope, values in self._variables(old):
            name = variable.name
            continuous = not binding.program.is_discrete(name)
            u = to_unconstrained(block, name, scope, values)
            if variable.random and continuous and _is_known(u):
                self._unconstrained[name] = u
                if chosen is None or name in chosen:
                    self.moved[name] = u
                    self.angles |= {name} if is_circular(block, name) else set()
            elif not variable.random and _is_known(self._formula(block, variable, scope, values)):
                self._computed.add(name)
            elif not variable.random and continuous and name in (chosen or ()):
                self.moved[name] = old[name]
        self.layout = Layout({name: u.shape for name, u in self.moved.items()})

    @staticmethod
    def _formula(block: Block, variable: Variable, scope: Values, values: Values) -> Tensor:
        return block.lowering_at(scope, values)[block.conditional(variable.name)]

    def _variables(self, latent: Values) -> Iterator[tuple[Block, Variable, Values, Values]]:
        """Yield each variable, parents first, with its function's arguments and variables.

        ``latent`` is read anew each time, so a caller may update it on the way.
        """
        binding, program = self.binding, self.binding.program
        for name in binding.free.shapes:
            yield program.priors, program.priors.variables[name], {}, binding.parameters(latent)
        scope, states = binding.parameters(latent), binding.states.shapes
        early = states if self.first and self._sub_step is None else self._held
        parts = [
            (program.initial, early, binding.row(1) if self.first else self._lost_row),
            (self._sub_step or program.transition, states.keys() - early, self._last_row),
        ]
        for block, names, row in parts:
            for name, variable in block.variables.items():
                if name not in names:
                    continue
                held = {key: latent[key] for key in self._held}
                values = block.layout(block.variables).symbols() | held
                values |= {key: latent[key] for key in names}
                yield block, variable, row | scope | self._lost | held, values

    def apply(self, move: Callable[[Values], Values]) -> Values:
        """Return the particles after ``move``. One that it would spoil stays as it was."""
        targets, new, proofs = move(self.moved), dict(self.old), []
        for block, variable, scope, values in self._variables(new):
            name = variable.name
            if name in self._unconstrained:
                u = self._unconstrained[name]
                # A variable that is not moved keeps its place between bounds that are.
                if name in targets or not _same(u, to_unconstrained(block, name, scope, values)):
                    u = targets.get(name, u)
                    new[name] = from_unconstrained(block, name, scope, values, u)[0]
                    # Rounding can put a value on the very edge of its support.
                    back = to_unconstrained(block, name, scope, values | {name: new[name]})
                    proofs += list(back.flat)
            elif name in targets:
                new[name] = targets[name]
            elif name in self._computed:
                new[name] = self._formula(block, variable, scope, values)
        proofs += self.binding.latent.scalars(new)
        sound = graph.apply("eq", graph.total(graph.apply("sub", s, s) for s in proofs), 0.0)
        return {k: graph.elementwise(graph.select, sound, new[k], self.old[k]) for k in new}
