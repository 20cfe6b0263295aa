"""The Kalman filter, for models whose declared graph is linear and Gaussian.

Nothing is assumed from the names of distributions. Each function's draws are traced down to
standard normal noise, and must come out as ``offset + A x + G noise``, where ``offset``, ``A`` and
``G`` may depend on the parameters, the inputs and ``t`` in any way.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from seqmc._errors import ModelError, quoted
from seqmc.inference._base import frame
from seqmc.inference._base import history as _history
from seqmc.inference._base.history import History
from seqmc.inference._base.problem import Binding, Problem
from seqmc.inference._kalman import recursion
from seqmc.inference._kalman.batch import GaussianBatch
from seqmc.inference._kalman.run import Form, GaussianRun, stages_of
from seqmc.inference._method.features import NO_PARTICLES, Feature
from seqmc.inference._method.method import FilterMethod
from seqmc.inference._method.request import Request
from seqmc.models._compiler.backends.kernel import LANES
from seqmc.models._compiler.scalars import graph, traversal
from seqmc.models._compiler.scalars.affine import NotAffineError, affine, formula, gaussian_noises
from seqmc.models._compiler.scalars.graph import Buffer, Node, Tensor
from seqmc.models._program.batch import compile_for
from seqmc.models._program.block import Block
from seqmc.models._program.layout import Layout, Values
from seqmc.models._program.summary import describe

_POINT = Buffer(frame.PREVIOUS, shared=True)


def scope_at_point(binding: Binding) -> Values:
    """Return the arguments of the model's functions, at the point where they are linearised."""
    return binding.row() | binding.parameters() | binding.states.load(_POINT)


def _varies(matrix: Tensor) -> bool:
    loads = (node for node in traversal.walk(matrix.flat) if node.op == "load")
    return any(node.attr[0] != frame.PARAMETERS for node in loads)


class Linearisation:
    """A function's value, slope in the states and loading on its noise, as one kernel."""

    def __init__(
        self, binding: Binding, value: Tensor, slope: Tensor, loading: Tensor, angles: Any = False
    ) -> None:
        self.angles = np.full(len(slope), angles)
        self.scalars = [*value.flat, *slope.flat, *loading.flat]
        self.shape = (*slope.shape, loading.shape[1])
        self.varies = np.array([_varies(slope), _varies(loading)])
        stores = [(frame.CHILD, r, s) for r, s in enumerate(self.scalars) if isinstance(s, Node)]
        self.kernel = compile_for(binding.program, stores)
        self.constants = np.array([0.0 if isinstance(s, Node) else s for s in self.scalars], float)

    def stage(self) -> recursion.Stage:
        """Allocate the kernel's output, with the constant entries filled in."""
        outputs, states, noises = self.shape
        return recursion.Stage(
            address=self.kernel.address,
            output=np.repeat(self.constants[:, None], LANES, axis=1),
            value=np.zeros(outputs),
            slope=np.zeros((outputs, states)),
            loading=np.zeros((outputs, noises)),
            noise=np.zeros((outputs, outputs)),
            varies=self.varies,
            stale=np.ones(2, dtype=np.bool_),
            points=np.zeros((0, LANES)),
            inputs=0,
            spread=0.0,
            excess=0.0,
            angles=self.angles,
            cuts=np.zeros(outputs, dtype=np.bool_),
        )


def exact_form(binding: Binding, block: Block, made: Layout, scope: Values) -> tuple[Tensor, ...]:
    """Return a function's value, slope and loading, or raise the reason that it has none."""
    point, values = binding.states.scalars(scope), block.draw(scope)
    labels = {
        s: text
        for k, v in scope.items()
        for s, text in zip(v.flat, Layout({k: v.shape}).labels(), strict=True)
    }
    for name, value in values.items():
        nodes = traversal.walk(value.flat)
        try:
            if any(graph.is_draw(node) and node.op != "normal" for node in nodes):
                raise ModelError(f"{describe(block, name)} in {block.name}() is not Gaussian")
            affine(value.flat, [*point, *gaussian_noises(value.flat)])  # type: ignore[list-item]
        except NotAffineError as error:
            if name in made.shapes:
                cause, verdict = formula(error.node, labels), "is not"
                if cause.startswith("a large "):
                    verdict = "is too large to be recognised as"
                raise ModelError(
                    f"{describe(block, name)} in {block.name}() {verdict} linear in the states "
                    f"with Gaussian noise, because of {cause}"
                ) from None
    outputs = made.scalars(values)
    matrix, offset = affine(outputs, [*point, *gaussian_noises(outputs)])  # type: ignore[list-item]
    slope, loading = matrix[:, : len(point)], matrix[:, len(point) :]
    return offset + slope @ graph.tensor(point), slope, loading


def _exact_forms(binding: Binding) -> list[tuple[Tensor, ...]] | str:
    """Return each function's value, slope and loading, or the reason that one has none."""

    def build() -> list[tuple[Tensor, ...]] | str:
        scope = scope_at_point(binding)
        try:
            return [exact_form(binding, block, made, scope) for block, made in stages_of(binding)]
        except ModelError as error:
            return str(error)

    forms: list[tuple[Tensor, ...]] | str = binding.cached("linear forms", build)
    return forms


def is_linear_gaussian(binding: Binding) -> bool:
    """Tell whether the Kalman filter is exact for a model whose parameters are all fixed."""
    return not isinstance(_exact_forms(binding), str)


@dataclass(frozen=True, kw_only=True)
class GaussianMethod(FilterMethod):
    """A method that runs the recursion of the Kalman family."""

    _deterministic = True
    _refusals: ClassVar[Mapping[Feature, str]] = {
        Feature.FREE_PARAMETERS: "the states are Gaussian only given the parameters",
        Feature.STORE: NO_PARTICLES,
        Feature.FIXED_LAG: "its smoother uses all the data exactly, so a lag could only lose some",
    }

    def _linearise(self, binding: Binding) -> tuple[list[Form], list[str]]:
        """Compile the model's three functions, and say what to warn of."""
        raise NotImplementedError

    def _start(self, problem: Problem, request: Request) -> GaussianRun:
        binding = problem.binding
        if binding.free.width:
            raise ModelError(
                f"method={self._name!r} needs a value for {quoted(binding.free.shapes)} in "
                f"params=: {self._refusals[Feature.FREE_PARAMETERS]}. To integrate over their "
                f"priors, use sq.SMC2(inner={self._name!r}) or method='auto'."
            )
        forms, cautions = binding.cached(self, lambda: self._linearise(binding))
        size = 8 * request.chains * request.draws * binding.states.width
        history, notices = _history.read_history(request.history, len(problem.series), size)
        evidence = "exact" if is_linear_gaussian(binding) else "approximate"
        return GaussianRun(problem, forms, history, evidence, request, notices + cautions)

    def _batch(
        self, problem: Problem, count: int, particles: int, history: History, cores: int
    ) -> GaussianBatch:
        request = Request(1, 1, 1, 1, history, seed=0, progressbar=False)
        return GaussianBatch(partial(self._start, problem, request), count, cores)


@dataclass(frozen=True, kw_only=True)
class Kalman(GaussianMethod):
    """The Kalman filter and smoother: exact for a linear-Gaussian model with fixed parameters.

    All chains have the same moments and evidence. ``posterior`` holds independent draws of whole
    paths, and ``smoothing`` the smoothed moments.
    """

    _name = "kalman"

    def _is_exact(self, problem: Problem) -> bool:
        return is_linear_gaussian(problem.binding)

    def _linearise(self, binding: Binding) -> tuple[list[Form], list[str]]:
        forms = _exact_forms(binding)
        if isinstance(forms, str):
            raise ModelError(
                f"The Kalman filter does not fit: {forms}. Use method='bootstrap', or 'ekf' or "
                "'ukf' if all the noise is Gaussian or von Mises."
            )
        return [Linearisation(binding, *form) for form in forms], []
