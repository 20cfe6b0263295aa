"""What the ensemble filter needs of a model: three kernels, bounds, and who depends on whom."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc._errors import Doubt
from seqmc.inference._base import frame
from seqmc.inference._base.model_step import propagate
from seqmc.inference._base.problem import Binding
from seqmc.inference._filters.ensemble.analysis import RESIDUALS
from seqmc.inference._filters.ensemble.localization import footprints
from seqmc.inference._loop.view import Floats
from seqmc.models._compiler.backends.kernel import Kernel
from seqmc.models._compiler.scalars.affine import NotAffineError, require_affine
from seqmc.models._compiler.scalars.graph import Buffer, Node, Scalar
from seqmc.models._program import moments
from seqmc.models._program.batch import compile_for
from seqmc.models._program.block import Block
from seqmc.models._program.layout import Values
from seqmc.models._program.summary import describe

_BOUNDS = {"log": (0.0, np.inf), "logodds": (0.0, 1.0)}


def _support(block: Block, name: str, scope: Values) -> Floats:
    """Return the bounds (component, 2) of a variable, as far as they are constants."""
    variable = block.variables[name]
    bounds, kind = np.empty((*variable.shape, 2)), getattr(variable.transform, "name", "")
    bounds[...] = _BOUNDS.get(kind, (-np.inf, np.inf))
    if kind == "interval":
        lowering = block.lowering_at(scope, block.layout(block.variables).symbols())
        for side, end in enumerate(
            variable.transform.args_fn(*block.conditional(name).owner.inputs)
        ):
            values = lowering[end] if hasattr(end, "owner") else np.asarray(end)
            if end is not None and not any(isinstance(each, Node) for each in values.flat):
                bounds[..., side] = values
    return bounds.reshape(-1, 2)


@dataclass(eq=False)
class Step:
    """A binding's graphs. Each thing is made when it is first asked for."""

    binding: Binding

    @cached_property
    def _moved(self) -> tuple[Values, Values]:
        return propagate(self.binding, False)

    @cached_property
    def _seen(self) -> Values:
        return (
            self.binding.row() | self.binding.parameters() | self.binding.states.load(frame.CHILD)
        )

    @cached_property
    def _means(self) -> list[list[Scalar]]:
        return moments.means(self.binding.program.observation, self._seen)

    @cached_property
    def kernels(self) -> list[Kernel]:
        """Those that draw the first states and the later ones, and compare them with the data."""
        binding = self.binding
        found = moments.residuals(binding.program.observation, self._seen, binding.gaps)
        rows = [*found.values, *found.variances, found.log_jacobian]
        stores = [
            binding.states.store(frame.CHILD, propagate(binding, True)[1]),
            binding.states.store(frame.CHILD, self._moved[1]),
            [(Buffer(RESIDUALS), row, scalar) for row, scalar in enumerate(rows)],
        ]
        return [compile_for(binding.program, each) for each in stores]

    @cached_property
    def bounds(self) -> Floats:
        """Each state's lower and upper bound, and whether it is a whole number."""
        program, (old, new), parts = self.binding.program, self._moved, []
        for name in self.binding.states.shapes:
            # A state that never changes is what ``initial`` made it.
            held = all(a is b for a, b in zip(old[name].flat, new[name].flat, strict=True))
            ends = _support(program.initial if held else program.transition, name, old)
            if whole := program.is_discrete(name):
                # The filter lifts this bound where a forecast is negative.
                ends[:, 0] = 0
            parts.append(np.column_stack([ends, np.full(len(ends), whole)]))
        return np.concatenate(parts)

    @cached_property
    def bounded(self) -> NDArray[np.bool_]:
        """Whether each state has a bound."""
        return np.asarray(np.isfinite(self.bounds[:, :2]).any(axis=1))

    @cached_property
    def counts(self) -> Floats:
        """Whether each observed component is a whole number."""
        observed, program = self.binding.observed, self.binding.program
        return observed.join({name: program.is_discrete(name) for name in observed.shapes})

    @cached_property
    def is_linear(self) -> bool:
        """Whether the transition and the means of the data are affine in the states."""
        scalars: Any = self.binding.states.scalars
        old, new = map(scalars, self._moved)
        try:
            require_affine(new, old)
            require_affine(itertools.chain(*self._means), scalars(self._seen))
        except NotAffineError:
            return False
        return True

    def couplings(self) -> list[frozenset[int]]:
        """List the states of the step before that each state depends on."""
        old, new = map(self.binding.states.scalars, self._moved)
        return footprints([[each] for each in new], old)

    def places(self) -> list[frozenset[int]]:
        """List the states that each observed component's mean depends on."""
        return footprints(self._means, self.binding.states.scalars(self._seen))

    @cached_property
    def cautions(self) -> list[str]:
        """What the filter leaves out of this model."""
        program, found = self.binding.program, list[str]()
        for name, variable in program.observation.random.items():
            what = describe(program.observation, name)
            if variable.family not in moments.GAUSSIAN:
                message = (
                    f"method='enkf' treats {what} as a Gaussian of the same mean and variance. "
                    "Small counts, skew and outliers then bias the states and the evidence, which "
                    "cannot be compared with that of another family or method."
                )
                found.append(Doubt(message))
            if moments.spread_reads_states(program, name):
                found.append(
                    f"The scale of {what} depends on the states. method='enkf' averages its square "
                    "over the members, and learns nothing about them from the size of the noise."
                )
        return found
