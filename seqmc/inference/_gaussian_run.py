"""The memory and the results of a filter of the Kalman family."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from seqmc._errors import ModelError, quoted
from seqmc.inference import _frame, _gaussian_filter, _gaussian_smoother, _history
from seqmc.inference._checkpoint import fill
from seqmc.inference._problem import Binding, Problem
from seqmc.inference._result import Findings
from seqmc.inference._run import lengthened
from seqmc.inference._sampler import Request
from seqmc.io._checkpoints import Tree
from seqmc.models._block import Block
from seqmc.models._compiler import interpreter
from seqmc.models._compiler.graph import Scalar
from seqmc.models._compiler.kernel import Kernel
from seqmc.models._layout import Layout
from seqmc.models._series import label
from seqmc.models._summary import describe


class Form(Protocol):
    """One of a model's functions, compiled for the recursion."""

    kernel: Kernel
    #: What the kernel computes.
    scalars: list[Scalar]

    def stage(self) -> _gaussian_filter.Stage:
        """Allocate the memory that one filter needs for it."""


def stages_of(binding: Binding) -> list[tuple[Block, Layout]]:
    """List the model's three functions, each with the layout of what it makes."""
    program = binding.program
    return [
        (program.initial, binding.states),
        (program.transition, binding.states),
        (program.observation, binding.observed),
    ]


class GaussianRun:
    """One filter, with room for as many steps as ``data`` has rows. ``kept`` is its history."""

    def __init__(
        self,
        problem: Problem,
        forms: Sequence[Form],
        kept: _history.History,
        evidence: str = "exact",
    ) -> None:
        self.problem, self.forms, self.history, self.evidence = problem, forms, kept, evidence
        binding, d = problem.binding, problem.binding.states.width
        self.stages = tuple(form.stage() for form in forms)
        self.data, self.fixed = problem.table(), binding.fixed.join(problem.fixed)
        self.frame = np.zeros((_frame.SLOTS, 2), dtype=np.int64)
        self.frame[_frame.FIXED, 0] = self.fixed.ctypes.data
        self.work = np.zeros((7, *[max(d, binding.observed.width)] * 2))
        shapes = ((), (d,), (d,), (d, d), (d,), (d, d), (d, d))
        self.track = _gaussian_filter.Track(
            np.zeros(2, dtype=np.int64), *(np.zeros((0, *shape)) for shape in shapes)
        )
        self.reserve(len(self.data))

    def reserve(self, capacity: int) -> None:
        """Make room for that many steps in all. The caller fills the new rows of ``data``."""
        # One slot more than the history spans, so that a step which fails spoils none of it. The
        # slots are not reused until there are that many, so growing never has to reorder them.
        slots = min(capacity, (self.history.last or capacity) + 1)
        self.data = lengthened(self.data, capacity, axis=0)
        self.track = _gaussian_filter.Track(
            self.track.step,
            *(lengthened(table, capacity, axis=0) for table in self.track[1:4]),
            *(lengthened(table, slots, axis=0) for table in self.track[4:]),
        )

    @property
    def steps(self) -> int:
        """How many steps are done."""
        return int(self.track.step[0])

    def advance(self, until: int) -> bool:
        """Filter up to ``until`` steps. Return False if one has failed."""
        self.status = _gaussian_filter.advance(
            self.stages, self.track, self.data, self.frame, self.work, until
        )
        return bool(self.status == _frame.DONE)

    def failure(self) -> ModelError:
        """Return the error for the step that has failed."""
        where = label(self.problem.series.time, self.steps)
        return ModelError(f"At {where}: {self._why(self.status)}.")

    def state(self) -> Tree:
        """Return views of all that the steps done so far have left, for a checkpoint."""
        return {"track": self.track._asdict(), "work": self.work}

    def restore(self, state: Tree) -> None:
        """Go on from the `state` of a run that was set up alike."""
        fill(self.state(), state)

    def rewind(self, steps: int) -> None:
        """Forget a step that was interrupted."""
        self.track.step[0] = steps

    @property
    def log_predictive(self) -> Any:
        """The evidence of each step."""
        return self.track.log_predictive

    def latest(self) -> tuple[Any, ...]:
        """Return the last step's evidence, ESS, means and variances, as those of one chain."""
        track, split, last = self.track, self.problem.binding.states.split, [self.steps - 1]
        moments = split(track.means[last]), split(track.variances[last])
        return track.log_predictive[last], np.array([np.nan]), *moments

    def _why(self, status: int) -> str:
        if status == _frame.COLLAPSED:
            return (
                f"the predicted covariance of {quoted(self.problem.series.observed)} is singular, "
                "so the data have no density. Give every observed component noise of its own"
            )
        t, blocks = self.steps, [block for block, _ in stages_of(self.problem.binding)]
        for form in self.forms:
            form.kernel.raise_error()
        stage = self.stages[min(t, 1)]
        index = 2 if np.isfinite(stage.output[:, : 2 * len(stage.points) + 1]).all() else min(t, 1)
        points = self.stages[index].points
        count = 2 * len(points) + 1
        mean = self.track.means[t if index == 2 else max(t - 1, 0)]
        rows = {
            _frame.DATA: self.data[t],
            _frame.FIXED: self.fixed,
            _frame.PREVIOUS: points[:, :count] if len(points) else mean,
        }
        failed = interpreter.failed_checks(
            self.forms[index].scalars,
            lambda node: rows[node.attr[0].slot][node.attr[1]],
            count,
            None,
        )
        why = (
            f"it needs {' and '.join(failed[:2])}" if failed else "check the parameters and inputs"
        )
        if len(points):
            why += ". A smaller alpha keeps the sigma points nearer to the mean"
        variables = "; ".join(describe(blocks[index], name) for name in blocks[index].random)
        return f"the moments of {variables} in {blocks[index].name}() are not finite: {why}"

    def findings(self, request: Request) -> Findings:
        """Collect the filtered moments, and smooth over the steps that the history spans."""
        track, steps, layout = self.track, self.steps, self.problem.binding.states
        history = self.history
        kept = _history.kept_steps(history, steps)
        backward = _gaussian_smoother.reverse(track, int(kept[0]))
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
            evidence=self.evidence,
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
