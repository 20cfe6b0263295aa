"""Why a step of the Kalman family has failed."""

from __future__ import annotations

import numpy as np

from seqmc._errors import quoted
from seqmc.inference._base import frame
from seqmc.inference._base.problem import Problem
from seqmc.inference._kalman.filter import Filter
from seqmc.inference._kalman.forms import stages_of, sub_step_of
from seqmc.inference._kalman.stage import HALF_TURN
from seqmc.models._compiler.backends import interpreter
from seqmc.models._program.summary import describe


def no_density(problem: Problem, failed: Filter) -> str:
    """Say why the data of the next step have no density."""
    observed = problem.binding.observed
    y = failed.data[failed.steps, 1 : 1 + observed.width]
    for row in np.flatnonzero(failed.stages[2].angles & (np.abs(y) > HALF_TURN)):
        return (
            f"{observed.labels()[row]!r} is {y[row]:g}, but pm.VonMises takes radians from -pi to "
            "pi. Convert radians with np.angle(np.exp(1j * y)), and degrees with np.radians first"
        )
    return (
        f"the predicted covariance of {quoted(problem.series.observed)} is singular, so the data "
        "have no density. Give every observed component noise of its own"
    )


def not_finite(problem: Problem, failed: Filter) -> str:
    """Say which function has no finite moments at the next step, and what it needs."""
    t, blocks = failed.steps, [block for block, _ in stages_of(problem.binding)]
    for form in failed.forms:
        form.kernel.raise_error()
    stage = failed.stages[min(t, 1)]
    made = (stage.output[:, : 2 * len(stage.points) + 1], stage.value)
    index = 2 if all(np.isfinite(each).all() for each in made) else min(t, 1)
    points = failed.stages[index].points
    count = 2 * len(points) + 1
    mean = failed.track.means[t if index == 2 else max(t - 1, 0)]
    rows = {
        frame.DATA: failed.data[t],
        frame.FIXED: failed.fixed,
        frame.PREVIOUS: points[:, :count] if len(points) else mean,
    }
    unmet = interpreter.failed_checks(
        failed.forms[index].scalars, lambda node: rows[node.attr[0].slot][node.attr[1]], count, None
    )
    why = f"it needs {' and '.join(unmet[:2])}" if unmet else "check the parameters and inputs"
    if len(points):
        why += ". A smaller alpha keeps the sigma points nearer to the mean"
    block = sub_step_of(problem.binding, blocks[index]) or blocks[index]
    variables = "; ".join(describe(block, name) for name in block.random or block.variables)
    return f"the moments of {variables} in {block.name}() are not finite: {why}"
