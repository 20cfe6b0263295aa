"""The Kalman filter, for models whose declared graph is linear and Gaussian.

Nothing is assumed from the names of distributions. Each function's draws are traced down to
standard normal noise, and must come out as ``offset + A x + G noise``, where ``offset``, ``A`` and
``G`` may depend on the parameters, the inputs and ``t`` in any way.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from seqmc._errors import ModelError, quoted
from seqmc.inference import _frame, _gaussian_filter, _gaussian_smoother, _history
from seqmc.inference._driver import drive, progress_bar
from seqmc.inference._problem import Binding, Problem
from seqmc.inference._result import Findings
from seqmc.inference._sampler import Method, Request
from seqmc.inference._series import label
from seqmc.models._affine import NotAffineError, affine, formula, gaussian_noises
from seqmc.models._batch import compile_for
from seqmc.models._block import Block
from seqmc.models._compiler import graph, interpreter
from seqmc.models._compiler.graph import Buffer, Node, Tensor
from seqmc.models._compiler.kernel import LANES
from seqmc.models._layout import Layout, Values
from seqmc.models._summary import describe

_POINT = Buffer(_frame.PREVIOUS, shared=True)


class Linearisation:
    """A function's value, slope in the states and loading on its noise, as one kernel."""

    def __init__(self, binding: Binding, value: Tensor, slope: Tensor, loading: Tensor) -> None:
        self.scalars = [*value.flat, *slope.flat, *loading.flat]
        self.shape = (*slope.shape, loading.shape[1])
        stores = [(_frame.CHILD, r, s) for r, s in enumerate(self.scalars) if isinstance(s, Node)]
        self.kernel = compile_for(binding.program, stores)

    def stage(self) -> _gaussian_filter.Stage:
        """Allocate the kernel's output, with the constant entries filled in."""
        outputs, states, noises = self.shape
        constants = [0.0 if isinstance(scalar, Node) else scalar for scalar in self.scalars]
        return _gaussian_filter.Stage(
            address=self.kernel.address,
            output=np.repeat(np.array(constants, dtype=np.float64)[:, None], LANES, axis=1),
            value=np.zeros(outputs),
            slope=np.zeros((outputs, states)),
            loading=np.zeros((outputs, noises)),
            noise=np.zeros((outputs, outputs)),
        )


def stages_of(binding: Binding) -> list[tuple[Block, Layout]]:
    """List the model's three functions, each with the layout of what it makes."""
    program = binding.program
    return [
        (program.initial, binding.states),
        (program.transition, binding.states),
        (program.observation, binding.observed),
    ]


def _exact_form(binding: Binding, block: Block, made: Layout, scope: Values) -> tuple[Tensor, ...]:
    point, values = binding.states.scalars(scope), block.draw(scope)
    labels = {
        s: text
        for k, v in scope.items()
        for s, text in zip(v.flat, Layout({k: v.shape}).labels(), strict=True)
    }
    for name, value in values.items():
        nodes = graph.walk(value.flat)
        try:
            if any(graph.is_draw(node) and node.op != "normal" for node in nodes):
                raise ModelError(f"{describe(block, name)} in {block.name}() is not Gaussian")
            affine(value.flat, [*point, *gaussian_noises(value.flat)])  # type: ignore[list-item]
        except NotAffineError as error:
            if name in made.shapes:
                raise ModelError(
                    f"{describe(block, name)} in {block.name}() is not linear in the states with "
                    f"Gaussian noise, because of {formula(error.node, labels)}"
                ) from None
    outputs = made.scalars(values)
    matrix, offset = affine(outputs, [*point, *gaussian_noises(outputs)])  # type: ignore[list-item]
    slope, loading = matrix[:, : len(point)], matrix[:, len(point) :]
    return offset + slope @ graph.tensor(point), slope, loading


def _exact_forms(binding: Binding) -> list[tuple[Tensor, ...]] | str:
    """Return each function's value, slope and loading, or the reason that one has none."""

    def build() -> list[tuple[Tensor, ...]] | str:
        scope = binding.row() | binding.parameters() | binding.states.load(_POINT)
        try:
            return [_exact_form(binding, block, made, scope) for block, made in stages_of(binding)]
        except ModelError as error:
            return str(error)

    forms: list[tuple[Tensor, ...]] | str = binding.cached("linear forms", build)
    return forms


def is_linear_gaussian(binding: Binding) -> bool:
    """Tell whether the Kalman filter is exact for a model whose parameters are all fixed."""
    return not isinstance(_exact_forms(binding), str)


class GaussianRun:
    """The memory of one filter of the Kalman family."""

    def __init__(self, problem: Problem, forms: list[Linearisation], kept: int) -> None:
        self.problem, self.forms = problem, forms
        binding, steps, d = problem.binding, len(problem.series), problem.binding.states.width
        self.stages = tuple(form.stage() for form in forms)
        self.data, self.fixed = problem.table(), binding.fixed.join(problem.fixed)
        self.frame = np.zeros((_frame.SLOTS, 2), dtype=np.int64)
        self.frame[_frame.FIXED, 0] = self.fixed.ctypes.data
        self.work = np.zeros((7, *[max(d, binding.observed.width)] * 2))
        # A step reads the covariance before it while writing its own.
        kept = max(kept, 2)
        self.track = _gaussian_filter.Track(
            step=np.zeros(1, dtype=np.int64),
            log_predictive=np.zeros(steps),
            means=np.zeros((steps, d)),
            variances=np.zeros((steps, d)),
            covariances=np.zeros((kept, d, d)),
            predicted_means=np.zeros((kept, d)),
            slopes=np.zeros((kept, d, d)),
            noises=np.zeros((kept, d, d)),
        )

    @property
    def steps(self) -> int:
        """How many steps are done."""
        return int(self.track.step[0])

    def advance(self, until: int) -> bool:
        """Filter up to ``until`` steps, or raise what prevents it."""
        status = _gaussian_filter.advance(
            self.stages, self.track, self.data, self.frame, self.work, until
        )
        if status != _frame.DONE:
            raise ModelError(
                f"At {label(self.problem.series.time, self.steps)}: {self._why(status)}."
            )
        return True

    def _why(self, status: int) -> str:
        if status == _frame.COLLAPSED:
            return (
                f"the predicted covariance of {quoted(self.problem.series.observed)} is singular, "
                "so the data have no density. Give every observed component noise of its own"
            )
        t, blocks = self.steps, [block for block, _ in stages_of(self.problem.binding)]
        for form in self.forms:
            form.kernel.raise_error()
        index = min(t, 1) if not np.isfinite(self.stages[min(t, 1)].output[:, 0]).all() else 2
        rows = {
            _frame.DATA: self.data[t],
            _frame.FIXED: self.fixed,
            _frame.PREVIOUS: self.track.means[t if index == 2 else max(t - 1, 0)],
        }
        failed = interpreter.failed_checks(
            self.forms[index].scalars, lambda node: rows[node.attr[0].slot][node.attr[1]], 1, None
        )
        why = (
            f"it needs {' and '.join(failed[:2])}" if failed else "check the parameters and inputs"
        )
        variables = "; ".join(describe(blocks[index], name) for name in blocks[index].random)
        return f"the moments of {variables} in {blocks[index].name}() are not finite: {why}"

    def findings(self, history: _history.History, request: Request, evidence: str) -> Findings:
        """Collect the filtered moments, and smooth over the steps that ``history`` spans."""
        track, steps, layout = self.track, self.steps, self.problem.binding.states
        kept = _history.kept_steps(history, steps)
        slots = np.arange(kept[0], steps) % len(track.covariances)
        matrices = (track.covariances, track.predicted_means, track.slopes, track.noises)
        backward = _gaussian_smoother.reverse(
            track.means[kept[0] : steps], *(each[slots] for each in matrices)
        )
        chains, draws = request.chains, request.draws
        paths = _gaussian_smoother.draw_paths(
            backward, kept - kept[0], chains * draws, request.rng()
        )

        def repeated(values: Any) -> Any:
            return np.repeat(values[None, :steps], chains, axis=0)

        smoothed = None
        if kept[0] == 0 and history is not _history.NONE:
            means, variances = _gaussian_smoother.smooth(backward)
            smoothed = layout.split(repeated(means)), layout.split(repeated(variances))
        return Findings(
            evidence=evidence,
            log_predictive=repeated(track.log_predictive),
            statistics={
                "ess": np.full((chains, steps), np.nan),
                "resampled": np.zeros((chains, steps), dtype=np.bool_),
            },
            means=layout.split(repeated(track.means)),
            variances=layout.split(repeated(track.variances)),
            kept=kept,
            paths=layout.split(paths.reshape(chains, draws, *paths.shape[1:])),
            smoothed=smoothed,
            attrs={"n_particles": 0, "history": _history.describe(history)},
        )


@dataclass(frozen=True, kw_only=True)
class Kalman(Method):
    """The Kalman filter and smoother: exact for a linear-Gaussian model with fixed parameters.

    All chains have the same moments and evidence. ``posterior`` holds independent draws of whole
    paths, and ``smoothing`` the smoothed moments.
    """

    _name = "kalman"

    def _linearise(self, binding: Binding) -> list[Linearisation]:
        forms = _exact_forms(binding)
        if isinstance(forms, str):
            raise ModelError(f"The Kalman filter does not fit: {forms}. Use method='bootstrap'.")
        return [Linearisation(binding, *form) for form in forms]

    def _find(self, problem: Problem, request: Request) -> Findings:
        binding, steps = problem.binding, len(problem.series)
        if binding.free.width:
            raise ModelError(
                f"method={self._name!r} needs a value for {quoted(binding.free.shapes)} in "
                "params=. To integrate over their priors, use method='auto'."
            )
        forms = binding.cached(self, lambda: self._linearise(binding))
        size = 8 * request.chains * request.draws * binding.states.width
        history, notices = _history.read_history(request.history, steps, size)
        run = GaussianRun(problem, forms, min(history.last or steps, steps))
        run.advance(0)  # Compile on this thread, which Ctrl-C can interrupt.
        cost = run.work.shape[1] ** 3 + 30
        with progress_bar(request.progressbar, steps, self._name) as progress:
            drive(lambda _, stop: run.advance(stop), 1, range(steps), cost, [0], progress)
        found = run.findings(history, request, "exact")
        found.warnings += notices
        return found
