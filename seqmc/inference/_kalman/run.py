"""The memory and the results of a filter of the Kalman family."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from seqmc._errors import ModelError, quoted
from seqmc._progress import Progress
from seqmc.inference._base import frame
from seqmc.inference._base import history as _history
from seqmc.inference._base.checkpoint import fill, lengthened
from seqmc.inference._base.problem import Binding, Problem
from seqmc.inference._base.result import Findings
from seqmc.inference._base.threads import drive
from seqmc.inference._kalman import checks, recursion, smoother
from seqmc.inference._method.fitting import Filtering, Floats, Latest, SoFar
from seqmc.inference._method.request import Request
from seqmc.io._storage.checkpoints import Tree
from seqmc.models._compiler.backends import interpreter
from seqmc.models._compiler.backends.kernel import Kernel
from seqmc.models._compiler.scalars.graph import Scalar
from seqmc.models._inputs.series import label
from seqmc.models._program import angles as _angles
from seqmc.models._program.block import Block
from seqmc.models._program.layout import Layout
from seqmc.models._program.summary import describe


class Form(Protocol):
    """One of a model's functions, compiled for the recursion."""

    kernel: Kernel
    #: What the kernel computes.
    scalars: list[Scalar]

    def stage(self) -> recursion.Stage:
        """Allocate the memory that one filter needs for it."""


def stages_of(binding: Binding) -> list[tuple[Block, Layout]]:
    """List the model's three functions, each with the layout of what it makes."""
    program = binding.program
    return [
        (program.initial, binding.states),
        (program.transition, binding.states),
        (program.observation, binding.observed),
    ]


class GaussianRun(Filtering):
    """One filter, with room for as many steps as ``data`` has rows. ``kept`` is its history."""

    def __init__(
        self,
        problem: Problem,
        forms: Sequence[Form],
        kept: _history.History,
        evidence: str,
        request: Request,
        notices: Sequence[str] = (),
    ) -> None:
        self.length, self._request, self._notices = len(problem.series), request, notices
        self.problem, self.forms, self.history, self.evidence = problem, forms, kept, evidence
        binding, d = problem.binding, problem.binding.states.width
        self.stages = tuple(form.stage() for form in forms)
        self.fixed = binding.fixed.join(problem.fixed)
        self.frame = np.zeros((frame.SLOTS, 2), dtype=np.int64)
        self.frame[frame.FIXED, 0] = self.fixed.ctypes.data
        self.work = np.zeros((7, *[max(d, binding.observed.width)] * 2))
        shapes = ((), (d,), (d,), (), (), (d, d), (d,), (d, d), (d, d))
        self.track = recursion.Track(
            np.zeros(2, dtype=np.int64), *(np.zeros((0, *shape)) for shape in shapes)
        )
        self.follow(problem.table())

    def follow(self, table: Floats) -> None:
        self.data, capacity = table, len(table)
        # One slot more than the history spans, so that a step which fails spoils none of it. The
        # slots are not reused until there are that many, so growing never has to reorder them.
        slots = min(capacity, (self.history.last or capacity) + 1)
        self.track = recursion.Track(
            self.track.step,
            *(lengthened(table, capacity, axis=0) for table in self.track[1:6]),
            *(lengthened(table, slots, axis=0) for table in self.track[6:]),
        )

    @property
    def steps(self) -> int:
        """How many steps are done."""
        return int(self.track.step[0])

    def advance(self, until: int, tick: Progress | None = None) -> bool:
        if not recursion.advance.overloads:
            self._advance(0, 0)  # Compile on this thread, which Ctrl-C can interrupt.
        cost = self.work.shape[1] ** 3 // 8 + 30
        return drive(self._advance, 1, range(self.steps, until), cost, [0], tick)

    def _advance(self, _worker: int, until: int) -> bool:
        watch = self.evidence != "exact"
        self.status = recursion.advance(
            self.stages, self.track, self.data, self.frame, self.work, until, watch
        )
        return bool(self.status == frame.DONE)

    def failure(self, so_far: SoFar | None = None) -> ModelError:
        where = label(self.problem.series.time, self.steps)
        return ModelError(f"At {where}: {self._why(self.status)}.")

    def state(self) -> Tree:
        return {"track": self.track._asdict(), "work": self.work}

    def restore(self, state: Tree) -> None:
        fill(self.state(), state)

    def restart(self, fixed: Floats) -> None:
        """Go back to before the first step, with other parameters."""
        self.fixed[:], self.track.step[:] = fixed, 0
        self.frame[frame.FIXED, 0] = self.fixed.ctypes.data
        for stage in self.stages:
            stage.stale[:] = True

    def rewind(self, steps: int) -> None:
        self.track.step[0] = steps

    def log_evidence(self, steps: int) -> Floats:
        return np.asarray(self.track.log_predictive[None, :steps].sum(axis=1))

    def latest(self) -> Latest:
        track, split, last = self.track, self.problem.binding.states.split, [self.steps - 1]
        moments = split(self.wrapped(track.means[last])), split(track.variances[last])
        return Latest(track.log_predictive[last], np.array([np.nan]), *moments)

    def predicted(self) -> tuple[Floats, Floats]:
        """Return each step's mean and covariance given the earlier data, from a full history."""
        track = self.track
        covariances, slopes = track.noises.copy(), track.slopes[1:]
        covariances[1:] += slopes @ track.covariances[:-1] @ slopes.swapaxes(1, 2)
        return track.predicted_means, covariances

    def paths(
        self, count: int, rng: np.random.Generator, backward: smoother.Backward | None = None
    ) -> Floats:
        """Draw joint paths (draw, kept, state)."""
        kept = _history.kept_steps(self.history, self.steps)
        backward = backward or smoother.reverse(self.track, int(kept[0]))
        return np.asarray(self.wrapped(smoother.draw_paths(backward, kept - kept[0], count, rng)))

    def wrapped(self, states: Any) -> Any:
        """Return states, on the last axis, with the angles among them in [-pi, pi]."""
        angles = self.stages[1].angles
        if angles.any():
            states = states.copy()
            states[..., angles] = (states[..., angles] + np.pi) % (2 * np.pi) - np.pi
        return states

    def warnings(self) -> list[str]:
        """Return the notices, and say whether an approximate filter has lost the data."""
        if self.evidence == "exact":
            return list(self._notices)
        problem, track, steps = self.problem, self.track, self.steps
        bearing = _angles.has_bearing(self.forms[2].scalars) and not self.stages[2].angles.any()
        return [
            *self._notices,
            *checks.divergence(problem, track.distances[:steps], bearing),
            *checks.wide_angles(problem, track.angle_variances[:steps]),
        ]

    def _why(self, status: int) -> str:
        if status == frame.COLLAPSED:
            observed = self.problem.binding.observed
            y = self.data[self.steps, 1 : 1 + observed.width]
            outside = self.stages[2].angles & (np.abs(y) > recursion.HALF_TURN)
            for row in np.flatnonzero(outside):
                return (
                    f"{observed.labels()[row]!r} is {y[row]:g}, but pm.VonMises takes radians from "
                    "-pi to pi. Convert radians with np.angle(np.exp(1j * y)), and degrees with "
                    "np.radians first"
                )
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
            frame.DATA: self.data[t],
            frame.FIXED: self.fixed,
            frame.PREVIOUS: points[:, :count] if len(points) else mean,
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

    def read(self) -> Findings:
        """Collect the filtered moments, and smooth over the steps that the history spans."""
        track, steps, layout = self.track, self.steps, self.problem.binding.states
        history, request = self.history, self._request
        kept = _history.kept_steps(history, steps)
        backward = smoother.reverse(track, int(kept[0]))
        chains, draws = request.chains, request.draws
        paths = self.paths(chains * draws, request.rng(), backward)

        def repeated(values: Any) -> Any:
            return np.repeat(values[None, :steps], chains, axis=0)

        smoothed = None
        if kept[0] == 0 and history is not _history.NONE:
            means, variances = smoother.smooth(backward)
            means = self.wrapped(means)
            smoothed = layout.split(repeated(means)), layout.split(repeated(variances))
        return Findings(
            evidence=self.evidence,
            log_predictive=repeated(track.log_predictive),
            statistics={
                "ess": np.full((chains, steps), np.nan),
                "resampled": np.zeros((chains, steps), dtype=np.bool_),
            },
            means=layout.split(repeated(self.wrapped(track.means))),
            variances=layout.split(repeated(track.variances)),
            kept=kept,
            paths=layout.split(paths.reshape(chains, draws, *paths.shape[1:])),
            smoothed=smoothed,
            attrs={"n_particles": 0, "history": _history.describe(history)},
            warnings=self.warnings(),
        )
