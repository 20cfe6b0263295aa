"""The extended and unscented Kalman filters (Ebinger, 2015, section 2.3).

Each of the model's functions is ``g(x, e)``, with ``e`` its standard normal noise, which need not
be additive. Both filters replace it by ``value + A (x - m) + N(0, Q)`` and then take a Kalman
step. The extended filter differentiates at the mean::

    value = g(m, 0)        A = dg/dx        Q = (dg/de) (dg/de)'

The unscented filter regresses ``g`` on sigma points of ``(x, e)``; see `stage`. A
function that is linear already is used as it stands. For ``pm.VonMises``, see `angles`.

Sub-steps have too many noises for sigma points. Both filters carry the covariance of the noise
along the path without it (`tangents`), and so treat the whole interval as one function.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from seqmc._errors import ModelError, quoted
from seqmc.inference._base import frame
from seqmc.inference._base.options import check_between
from seqmc.inference._base.problem import Binding
from seqmc.inference._kalman import memory
from seqmc.inference._kalman.forms import (
    Form,
    Linearisation,
    Parts,
    is_linear_gaussian,
    linear_form,
    obstacles,
    scope_at_point,
    stages_of,
    sub_step_of,
)
from seqmc.inference._kalman.kalman import GaussianMethod
from seqmc.inference._kalman.stage import Stage, new_stage
from seqmc.models._compiler.backends.kernel import padded
from seqmc.models._compiler.scalars import graph, tangents, traversal
from seqmc.models._compiler.scalars.affine import NotAffineError, gaussian_noises
from seqmc.models._compiler.scalars.graph import Buffer
from seqmc.models._program import angles as _angles
from seqmc.models._program import jacobians
from seqmc.models._program.batch import compile_for
from seqmc.models._program.block import Block
from seqmc.models._program.layout import Layout
from seqmc.models._program.summary import describe

_POINTS = Buffer(frame.PREVIOUS)


def _visible_rows(binding: Binding, noisy: bool) -> set[int]:
    """Find the rows of the state that the data depend on, now or later, with or without noise."""
    program, scope = binding.program, scope_at_point(binding)
    rows = {scalar: row for row, scalar in enumerate(binding.states.scalars(scope))}
    moved = binding.states.scalars(program.transition.draw(scope))
    outputs = binding.observed.scalars(program.observation.draw(scope))
    if not noisy:
        moved, outputs = _angles.unwrapped(moved), _angles.unwrapped(outputs)
        zeros = dict.fromkeys(gaussian_noises(moved + outputs), 0.0)
        moved, outputs = traversal.substitute(moved, zeros), traversal.substitute(outputs, zeros)
    found: set[int] = set()
    while new := {rows[node] for node in traversal.walk(outputs) if node in rows} - found:
        found |= new
        outputs = [moved[row] for row in new]
    return found


@dataclass(frozen=True, kw_only=True)
class _Approximate(GaussianMethod):
    def _approximate(self, binding: Binding, block: Block, made: Layout) -> Form:
        raise NotImplementedError

    def _refusal(self, reason: str) -> ModelError:
        return ModelError(
            f"method={self._name!r} does not fit: {reason}. Use a particle filter, such as "
            "method='bootstrap'."
        )

    def _check(self, binding: Binding, block: Block, made: Layout) -> list[str]:
        """Refuse a nonlinear function that the filter cannot run, and warn of its blind spots."""
        cautions = []
        if step := sub_step_of(binding, block):
            cautions = self._check(binding, step, made)
        for name in made.shapes:
            if not jacobians.has_gaussian_form(block, name):
                culprit = next(
                    k for k in block.variables if not jacobians.has_gaussian_form(block, k)
                )
                raise self._refusal(
                    f"{describe(block, culprit)} in {block.name}() is not Gaussian, and all noise "
                    "must come from pm.Normal, pm.MvNormal or pm.VonMises"
                )
        return cautions + [
            f"The scale of {describe(block, name)} in {block.name}() depends on the states. "
            f"method={self._name!r} takes it at their mean, and learns nothing about them from "
            "the size of the noise. Compare with method='bootstrap'."
            for name in block.random
            if name in made.shapes
            and jacobians.has_random_scale(block, name, binding.states.shapes)
        ]

    def _check_angles(self, binding: Binding) -> None:
        """Refuse a model that can tell an angle from itself plus a turn."""
        stages, scope = stages_of(binding), scope_at_point(binding)
        first, later, observed = (_angles.angle_rows(*stage) for stage in stages)
        states = first | later
        angles = [
            s for s, angle in zip(binding.states.scalars(scope), states, strict=True) if angle
        ]
        for (block, made), circular in zip(stages, (states, states, observed), strict=True):
            outputs = made.scalars(block.draw(scope))
            if rows := _angles.counting_turns(outputs, circular, angles):
                raise self._refusal(
                    f"{made.labels()[rows[0]]!r} in {block.name}() jumps when a pm.VonMises angle "
                    "passes pi. This filter can follow an angle only through sin, cos, tan and "
                    "the mean of a pm.VonMises, in whole multiples"
                )

    def _linearise(self, binding: Binding) -> tuple[list[Form], list[str]]:
        if discrete := [name for name, spec in binding.program.states.items() if spec.discrete]:
            raise self._refusal(f"the state {quoted(discrete)} is discrete")
        stages = stages_of(binding)
        if is_linear_gaussian(binding):
            return [linear_form(binding, *stage) for stage in stages], []
        memory.check_state(binding)
        curved = [stage for stage, reason in zip(stages, obstacles(binding), strict=True) if reason]
        cautions = [caution for stage in curved for caution in self._check(binding, *stage)]
        self._check_angles(binding)
        if hidden := _visible_rows(binding, True) - _visible_rows(binding, False):
            names = quoted(binding.states.labels()[row] for row in sorted(hidden))
            raise self._refusal(
                f"the data depend on {names} only through the scale of the noise, from which this "
                "filter learns nothing"
            )
        try:
            return [
                (self._approximate if stage in curved else linear_form)(binding, *stage)
                for stage in stages
            ], list(dict.fromkeys(cautions))
        except NotAffineError:
            raise self._refusal(
                "through sub-steps or a long scan it can carry only the last values of at most "
                f"{tangents.MAX_CARRIED} numbers, whose noise is from pm.Normal or pm.MvNormal"
            ) from None


@dataclass(frozen=True, kw_only=True)
class EKF(_Approximate):
    """The extended Kalman filter and smoother, with Jacobians from PyTensor.

    It fits models with fixed parameters whose noise comes from ``pm.Normal``, ``pm.MvNormal`` and,
    for angles, ``pm.VonMises``. The result is that of `Kalman`, and is approximate unless the model
    is linear. It warns if its innovations show that it has diverged.
    """

    _name = "ekf"

    def _approximate(self, binding: Binding, block: Block, made: Layout) -> Form:
        scope = scope_at_point(binding)
        if jacobians.has_sub_steps(block):
            value, slope, loading = jacobians.expand_loops(block, made, binding.states, scope)
        else:
            value, slope, loading = jacobians.expand(block, made, binding.states, scope)
        return Linearisation(
            binding, Parts(value, slope, loading), False, _angles.angle_rows(block, made)
        )


class _SigmaPoints:
    """A function of its states and noises, as a kernel with a lane for each sigma point."""

    def __init__(self, method: UKF, binding: Binding, block: Block, made: Layout) -> None:
        scope = binding.row() | binding.parameters() | binding.states.load(_POINTS)
        outputs = _angles.unwrapped(made.scalars(block.draw(scope)))
        outputs = tangents.opened(outputs, [], "noise")
        self.angles = _angles.angle_rows(block, made)
        self.cuts = np.zeros_like(self.angles)
        self.cuts[self.angles] = [_angles.may_jump(outputs[i]) for i in np.flatnonzero(self.angles)]
        noises, self.states = gaussian_noises(outputs), binding.states.width
        self.inputs = 0 if block is binding.program.initial else self.states
        self.size = n = self.inputs + len(noises)
        if n + method.kappa <= 0 or n * method.beta + method.alpha**2 * method.kappa < 0:
            raise ModelError(
                f"kappa={method.kappa} could make a variance negative. With the n={n} states and "
                f"noises of {block.name}(), it must exceed -n and be at least -n beta / alpha^2."
            )
        self.spread = float(method.alpha**2 * (n + method.kappa))
        self.excess = float(method.beta - method.alpha**2)
        loads = {noise: graph.load(_POINTS, self.inputs + j) for j, noise in enumerate(noises)}
        self.scalars = traversal.substitute(outputs, loads)
        stores = [(frame.CHILD, row, scalar) for row, scalar in enumerate(self.scalars)]
        self.kernel = compile_for(binding.program, stores)

    def stage(self) -> Stage:
        """Allocate the points, with the noises' rows filled in."""
        n, outputs = self.size, len(self.scalars)
        points, axes = np.zeros((n, padded(2 * n + 1))), math.sqrt(self.spread) * np.eye(n)
        points[:, 1 : 2 * n + 1] = np.hstack([axes, -axes])
        return new_stage(
            np.full((outputs, self.states), self.inputs > 0),
            2 * n - self.inputs,
            address=self.kernel.address,
            output=np.zeros((outputs, points.shape[1])),
            points=points,
            inputs=self.inputs,
            spread=self.spread,
            excess=self.excess,
            angles=self.angles,
            cuts=self.cuts,
        )


@dataclass(frozen=True, kw_only=True)
class UKF(_Approximate):
    """The unscented Kalman filter and smoother. It fits what `EKF` does, without derivatives.

    Each function gets ``2 n + 1`` sigma points, where ``n`` counts its states and its noises.

    Parameters
    ----------
    alpha : float, default 1
        The points lie ``alpha * sqrt(n + kappa)`` standard deviations from the mean.
    beta : float, default 2
        The central point's weight in covariances is raised by ``1 - alpha**2 + beta``.
    kappa : float, default 0
        See ``alpha``.
    """

    alpha: float = 1.0
    beta: float = 2.0
    kappa: float = 0.0

    _name = "ukf"

    def __post_init__(self) -> None:
        check_between("alpha", self.alpha, 1e-4, 100)
        check_between("beta", self.beta, 0, 100)
        check_between("kappa", self.kappa, -1e4, 1e4)

    def _approximate(self, binding: Binding, block: Block, made: Layout) -> Form:
        return _SigmaPoints(self, binding, block, made)
