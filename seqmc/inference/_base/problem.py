"""A model together with its data and fixed parameters."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc._errors import DataError, ModelError, quoted
from seqmc.inference._base import frame
from seqmc.models._compiler.backends.kernel import Kernel
from seqmc.models._compiler.scalars import graph
from seqmc.models._compiler.scalars.graph import Scalar, Tensor
from seqmc.models._inputs import clock
from seqmc.models._inputs import series as _series
from seqmc.models._inputs.columns import read_inputs, read_observed
from seqmc.models._inputs.params import read_params
from seqmc.models._inputs.series import Series
from seqmc.models._model import StateSpaceModel
from seqmc.models._program import missing
from seqmc.models._program.batch import compile_for
from seqmc.models._program.layout import Layout, Store, Values
from seqmc.models._program.program import Program


class Binding:
    """The part of a problem that kernels depend on: which parameters are free, and what is missing.

    Its methods build graphs that read the loop's frame. Values of the data and the parameters
    reach them only through that frame, so new values reuse the kernels.
    """

    def __init__(self, program: Program, free: tuple[str, ...], gaps: frozenset[str]) -> None:
        self.program, self.gaps = program, gaps
        self.free = program.priors.layout(free)
        self.fixed = program.priors.layout(n for n in program.priors.random if n not in free)
        self.states = program.state_layout
        #: What a plain particle carries.
        self.latent = Layout(self.states.shapes | self.free.shapes)
        self.observed = program.observation.layout()
        self.data = Layout(
            {"t": ()} | self.observed.shapes | {k: v.shape for k, v in program.inputs.items()}
        )

    def row(self, lag: int = 0) -> Values:
        """Read ``t``, the data and the inputs of this step, or of an earlier one."""
        return self.data.load(frame.ROW, -lag * self.data.width)

    def parameters(self, free: Mapping[str, Tensor] | None = None) -> Values:
        """Return all parameters. Free ones are taken from ``free``, or else drawn."""
        return self.program.priors.draw({}, {**(free or {}), **self.fixed.load(frame.PARAMETERS)})

    def log_likelihood(self, scope: Values, names: Any = None) -> Scalar:
        """Return the log-density of the data in ``scope``, or of the named variables among them."""
        terms = missing.log_likelihood_terms(self.program.observation, scope, scope, self.gaps)
        return graph.total(
            s for name in (terms if names is None else names) for s in terms[name].flat
        )

    def kernel(self, key: Any, build: Callable[[], Sequence[Store]]) -> Kernel:
        """Compile the stores that ``build`` returns, the first time that ``key`` is seen."""
        kernel: Kernel = self.cached(key, lambda: compile_for(self.program, build()))
        return kernel

    def cached(self, key: Any, build: Callable[[], Any]) -> Any:
        """Keep what ``build`` makes for as long as the model lives."""
        return self.program.cached((self, key), build)


def weighted(layout: Layout, values: Values, log_weight: Scalar) -> list[Store]:
    """Store new particles and their weights. A particle that is not finite gets weight NaN."""
    poison = graph.total(graph.apply("sub", s, s) for s in layout.scalars(values))
    return [*layout.store(frame.CHILD, values), (frame.WEIGHT, 0, log_weight + poison)]


@dataclass(frozen=True)
class Problem:
    """Everything that a sampler is asked about."""

    model: StateSpaceModel
    binding: Binding
    series: Series
    fixed: dict[str, NDArray[np.float64]]

    @property
    def program(self) -> Program:
        """The traced model."""
        return self.binding.program

    def table(self, start: int = 0) -> NDArray[np.float64]:
        """Return the rows that `Binding.row` reads, with ``t`` counted from ``start``."""
        steps = len(self.series)
        columns = {
            "t": np.arange(start, start + steps),
            **self.series.observed,
            **self.series.inputs,
        }
        return self.binding.data.join(columns, (steps,))


def bind(program: Program, fixed: Mapping[str, Any], gaps: frozenset[str] = frozenset()) -> Binding:
    """Return the one binding of a program with these parameters fixed."""
    free = tuple(name for name in program.priors.random if name not in fixed)
    binding: Binding = program.cached((free, gaps), lambda: Binding(program, free, gaps))
    return binding


def on_clock(
    model: StateSpaceModel, program: Program, series: Series, start: Any, **going_on: Any
) -> tuple[Program, Series]:
    """Do as `clock.complete`, for a model that can."""
    if model._own_clock and (start is not None or model.max_step or model.accumulate):
        raise ModelError(
            "This model's steps are those of its recording, so it takes no start, max_step or "
            "accumulate."
        )
    return clock.complete(program, series, start, **going_on)


def make_problem(
    model: StateSpaceModel,
    data: Any,
    inputs: Any,
    params: Any,
    *,
    start: Any = None,
    as_is: bool = False,
) -> Problem:
    """Check everything that a user passed, and put it together. ``as_is`` fills in no steps."""
    program, columns = read_inputs(model, inputs)
    fixed = read_params(program, params)
    series = _series.make_series(program, read_observed(program, data), columns, as_is=as_is)
    if all(np.isnan(values).all() for values in series.observed.values()):
        raise DataError(f"Every value of {quoted(series.observed)} is missing (NaN).")
    gaps = missing.find_gaps(program.observation, series.observed)
    program, series = on_clock(model, program, series, start)
    return Problem(model, bind(program, fixed, gaps), series, fixed)
