"""One traced model function: its variables, their draws and their log-densities."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors

from seqmc._errors import ModelError
from seqmc.models._compiler.frontend import densities
from seqmc.models._compiler.frontend.lowering import Lowering
from seqmc.models._compiler.scalars import graph, traversal
from seqmc.models._compiler.scalars.graph import Scalar, Tensor
from seqmc.models._program.guards import guarded
from seqmc.models._program.layout import Layout, Values

_ATOMS = ("Censored", "Hurdle", "DiracDelta")
_CLIPS = ("Clip", "Maximum", "Minimum")


def _has_atoms(tensors: Any, blockers: Any, custom: bool = False) -> bool:
    """Look for a distribution with point masses, or for a clipped draw inside a custom one."""
    for tensor in ancestors(tensors, blockers):
        if tensor.owner is None or tensor in blockers:
            continue
        op = tensor.owner.op
        kind = " ".join(each.__name__ for each in type(op).__mro__)
        scalar = type(getattr(op, "scalar_op", None)).__name__
        if any(word in kind for word in _ATOMS) or (custom and scalar.endswith(_CLIPS)):
            return True
        if "CustomSymbolicDist" in kind:
            inner = list(ancestors(op.inner_outputs))
            draws = {v for v in inner if v.owner and hasattr(v.owner.op, "ndim_supp")}
            fixed = [v for v in inner if draws.isdisjoint(ancestors([v]))]
            if _has_atoms(op.inner_outputs, fixed, True):
                return True
    return False


@dataclass(frozen=True, eq=False)
class Variable:
    """A random or deterministic variable, as its function declared it."""

    name: str
    tensor: Any
    random: bool
    shape: tuple[int, ...]
    dims: tuple[str, ...]
    transform: Any = None

    @property
    def discrete(self) -> bool:
        """Whether its values are whole numbers."""
        return bool(np.dtype(self.tensor.dtype).kind in "biu")

    @property
    def family(self) -> str | None:
        """PyTensor's name for its distribution, such as ``"normal"``, if it has one."""
        return getattr(self.tensor.owner.op, "name", None) if self.random else None


@dataclass(eq=False)
class Block:
    """The variables of one function, parents first, and the placeholders of its arguments.

    Methods take ``scope``, a value for each argument, and some take ``values``, a value for each
    of the block's own variables. The two are apart because in a transition ``x`` names both.
    """

    name: str
    arguments: dict[str, Any] = field(default_factory=dict)
    variables: dict[str, Variable] = field(default_factory=dict)
    _log_densities: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def random(self) -> dict[str, Variable]:
        """The random variables alone."""
        return {name: each for name, each in self.variables.items() if each.random}

    def layout(self, names: Any = None) -> Layout:
        """Lay out the named variables, by default the random ones."""
        names = self.random if names is None else names
        return Layout({name: self.variables[name].shape for name in names})

    def argument_layout(self) -> Layout:
        """Lay out the arguments."""
        return Layout({name: tuple(each.type.shape) for name, each in self.arguments.items()})

    def lowering(self, scope: Mapping[str, Tensor]) -> Lowering:
        """Start lowering with the arguments bound."""
        for name in self.arguments.keys() - scope.keys():
            raise ModelError(f"{self.name}() needs {name!r} here. Supply it in inputs=.")
        givens = {tensor: scope[name] for name, tensor in self.arguments.items()}
        return Lowering(givens, [each.tensor for each in self.variables.values()])

    def draw(
        self,
        scope: Mapping[str, Tensor],
        given: Mapping[str, Tensor] | None = None,
        revise: Callable[[Variable, Tensor], Tensor] | None = None,
    ) -> Values:
        """Return every variable: drawn, computed, or taken from ``given`` if it is random.

        ``revise(variable, value)`` may replace each value before later variables see it.
        """
        lowering, values = self.lowering(scope), {}
        for name, variable in self.variables.items():
            known = variable.random and given is not None and name in given
            value = given[name] if given and known else lowering[variable.tensor]
            values[name] = value if revise is None else revise(variable, value)
            lowering.bind(variable.tensor, values[name])
        return values

    @cached_property
    def placeholders(self) -> dict[str, Any]:
        """A PyTensor input that stands for the value of each variable."""
        return {name: each.tensor.type(name=name) for name, each in self.variables.items()}

    def parents(self, name: str) -> set[str]:
        """Name the block's other variables that one depends on, directly or not."""
        above = set(ancestors([self.variables[name].tensor]))
        return {key for key, each in self.variables.items() if each.tensor in above} - {name}

    def has_point_masses(self, name: str) -> bool:
        """Tell whether a continuous variable has any, so that no ratio of its densities holds."""
        variable = self.variables[name]
        others = [each.tensor for each in self.variables.values() if each is not variable]
        return variable.random and not variable.discrete and _has_atoms([variable.tensor], others)

    def conditional(self, name: str) -> Any:
        """Return a variable's PyTensor graph with placeholders for its parents."""
        swaps = {self.variables[key].tensor: self.placeholders[key] for key in self.parents(name)}
        tensor = self.variables[name].tensor
        return clone_replace(tensor, swaps) if swaps else tensor

    def lowering_at(self, scope: Mapping[str, Tensor], values: Mapping[str, Tensor]) -> Lowering:
        """Start lowering graphs that are built on `conditional`."""
        lowering = self.lowering(scope)
        for name, value in values.items():
            if name in self.variables:
                lowering.bind(self.placeholders[name], value)
        return lowering

    def log_density_graph(self, name: str) -> Any:
        """Return the log-density of a random variable, one entry per independent event."""
        if name not in self._log_densities:
            try:
                # A CustomDist's logp is the user's Python, and runs only now.
                logp = partial(
                    densities.log_density, self.conditional(name), self.placeholders[name]
                )
                density = guarded(f"The logp of {name!r} in {self.name}()", logp)
            except (NotImplementedError, RuntimeError) as error:
                raise self._no_density(name, f"PyMC cannot derive one ({error})") from error
            self._log_densities[name] = density
        return self._log_densities[name]

    def log_density_terms(
        self, name: str, scope: Mapping[str, Tensor], values: Mapping[str, Tensor]
    ) -> Tensor:
        """Return one variable's log-density, given its parents, per independent event."""
        try:
            terms = self.lowering_at(scope, values)[self.log_density_graph(name)]
        except NotImplementedError as error:
            raise self._no_density(name, str(error)) from error
        given = [s for t in (*scope.values(), *values.values()) for s in t.flat]
        draws = set(filter(graph.is_draw, traversal.walk(terms.flat, given)))
        # A simplified density may reach under a value, as log(exp(z)) does.
        if draws and draws.difference(traversal.walk(given)):
            raise self._no_density(name, "it depends on an unnamed random variable (a .dist())")
        return terms

    def log_density(
        self, scope: Mapping[str, Tensor], values: Mapping[str, Tensor], names: Any = None
    ) -> Scalar:
        """Return the joint log-density of the named random variables, by default of all."""
        values = self.draw(scope, values)
        return graph.total(
            term
            for name in (self.random if names is None else names)
            for term in self.log_density_terms(name, scope, values).flat
        )

    def _no_density(self, name: str, reason: str) -> ModelError:
        return ModelError(
            f"{name!r} in {self.name}() has no log-density: {reason}. Declare it with a named "
            "distribution, or with pm.CustomDist(logp=...)."
        )
