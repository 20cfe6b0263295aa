"""A fixed number of dipoles that move in continuous space (Campi et al., 2008; Ebinger, 2015).

The states are ``position`` and ``moment``, each of shape (dipole, axis), in head coordinates.
Positions take a Gaussian random walk, and moments the same steps as on a grid.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike, NDArray

from seqmc._errors import ModelError
from seqmc.models._constraint import Constraint
from seqmc.models._dipoles import base
from seqmc.models._dipoles.fields import Head, make_head
from seqmc.models._dipoles.pace import USUAL_TIME, learn_pace
from seqmc.models._dipoles.recording import Recording
from seqmc.models._model import StateSpaceModel

MOST_MOVING = 5
#: `inside_head` stops this far short of the brain's edge, where a dipole falls silent.
EDGE = 1e-6


@dataclass(frozen=True, eq=False)
class Motion:
    """The prior of the states."""

    #: The mean and sd of the first positions, with shape (dipole, axis).
    start: NDArray[np.float64]
    spread: NDArray[np.float64]
    #: The sd of a position's step.
    walk_sd: float
    #: A moment's step is ``kept * q + step_sd * moment_scale * noise``.
    kept: float
    step_sd: float

    @property
    def exchangeable(self) -> bool:
        """Whether nothing tells one dipole from another."""
        return bool((self.start == self.start[0]).all() and (self.spread == self.spread[0]).all())

    def declare_position(self, before: Any = None) -> None:
        """Declare the first positions, or the next."""
        mean, sd = (self.start, self.spread) if before is None else (before, self.walk_sd)
        pm.Normal("position", mean, sd, shape=self.start.shape, dims=("dipole", "axis"))

    def declare_moment(self, scale: Any, before: Any = None) -> None:
        """Declare the first moments, or the next."""
        mean, sd = (0, scale) if before is None else (self.kept * before, self.step_sd * scale)
        pm.Normal("moment", mean, sd, shape=self.start.shape, dims=("dipole", "axis"))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MovingDipoles(base.DipoleModel):
    """Dipoles in continuous space; see `moving_dipoles`."""

    _head: Head
    _motion: Motion

    @cached_property
    def inside_head(self) -> Constraint:
        """The constraint that every dipole is inside the brain's sphere, for `Constrained`."""
        if self._original is not self:
            return self._original.inside_head
        return Constraint(self._distance_from_centre, upper=self._head.radius - EDGE)

    def _distance_from_centre(self, position: Any) -> Any:
        return pt.sqrt(((position - self._head.centre) ** 2).sum(axis=1))

    def _without_fields(self, moments: bool) -> StateSpaceModel:
        """Return the prior of the positions, and perhaps the moments, as a model."""
        motion, shape = self._motion, self.recording.y.shape[1:]

        def initial(moment_scale: Any) -> None:
            motion.declare_position()
            if moments:
                motion.declare_moment(moment_scale)

        def walk(position: Any) -> None:
            motion.declare_position(position)

        def transition(position: Any, moment: Any, moment_scale: Any) -> None:
            motion.declare_position(position)
            motion.declare_moment(moment_scale, moment)

        return StateSpaceModel(
            priors=self._original.priors,
            initial=initial,
            transition=transition if moments else walk,
            observation=lambda: pm.Normal("y", 0, 1, shape=shape),
            coords=self.coords,
        )


def _declare(recording: Recording, head: Head, motion: Motion) -> dict[str, Any]:
    order, count = recording._noise.order, len(motion.start)

    def declare_earlier(position: Any, moment: Any) -> None:
        pm.Deterministic("earlier_position", pt.specify_shape(position, (order, count, 3)))
        pm.Deterministic("earlier_moment", pt.specify_shape(moment, (order, count, 3)))

    def initial(moment_scale: Any) -> None:
        motion.declare_position()
        motion.declare_moment(moment_scale)
        if order:
            declare_earlier(pt.zeros((order, count, 3)), pt.zeros((order, count, 3)))

    def step(position: Any, moment: Any, moment_scale: Any) -> None:
        motion.declare_position(position)
        motion.declare_moment(moment_scale, moment)

    def observe(position: Any, moment: Any, noise_scale: Any, t: Any) -> None:
        base.declare_sensors(recording, [head.field(position, moment)], None, t, noise_scale)

    def step_with_memory(
        position: Any, moment: Any, earlier_position: Any, earlier_moment: Any, moment_scale: Any
    ) -> None:
        step(position, moment, moment_scale)
        declare_earlier(
            pt.concatenate([position[None], earlier_position])[:order],
            pt.concatenate([moment[None], earlier_moment])[:order],
        )

    def observe_with_memory(
        position: Any,
        moment: Any,
        earlier_position: Any,
        earlier_moment: Any,
        noise_scale: Any,
        past: Any,
        t: Any,
    ) -> None:
        earlier = [head.field(earlier_position[lag], earlier_moment[lag]) for lag in range(order)]
        fields = [head.field(position, moment), *earlier]
        base.declare_sensors(recording, fields, past, t, noise_scale)

    sizes = {"dipole": count, "axis": 3, "component": recording.y.shape[1]}
    return {
        "initial": initial,
        "transition": step_with_memory if order else step,
        "observation": observe_with_memory if order else observe,
        "coords": {name: np.arange(size) for name, size in sizes.items()},
    }


def _per_dipole(name: str, value: ArrayLike, count: int) -> NDArray[np.float64]:
    try:
        array = np.broadcast_to(np.array(value, dtype=float), (count, 3)).copy()
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all():
        raise ModelError(f"{name} must be finite and broadcast to ({count}, 3); got {value!r}.")
    return array


def moving_dipoles(
    recording: Recording,
    count: int,
    *,
    sphere: Any = None,
    diffusion: float = 0.05,
    initial_position: ArrayLike | None = None,
    initial_spread: ArrayLike | None = None,
    moment_scale: float | None = None,
    moment_time: float | None = None,
    moment_diffusion: float | None = None,
) -> MovingDipoles:
    """Build a model of a fixed number of dipoles that move through a spherical head.

    A dipole outside the brain, which is the innermost sphere, has no field.

    Parameters
    ----------
    recording : Recording
        From `prepare_evoked`.
    count : int
        The number of dipoles, up to 5.
    sphere : mne.bem.ConductorModel, optional
        The head. By default the sphere of the recording's forward, if `prepare_evoked` made it, and
        otherwise one fitted to the digitised head.
    diffusion : float, default 0.05
        The sd of the walk along each axis, in metres per square root of a second: 5 mm in 10 ms.
    initial_position, initial_spread : array_like, optional
        The mean and sd of the first positions, in metres. Each broadcasts to (count, 3). By
        default the brain's centre, and 0.4 of its radius.
    moment_scale, moment_time : float, optional
        The sd of a moment's components in A m, and the seconds in which a moment is forgotten. By
        default those that suit the recording best, with this many dipoles.
    moment_diffusion : float, optional
        As for `static_dipoles`. With it nothing is learnt: the scale is by default the recording's,
        and the time 0.03 s.

    Returns
    -------
    StateSpaceModel
        As for `static_dipoles`. Its ``inside_head`` is a `Constraint` that keeps the dipoles in
        the brain.
    """
    base.check_recording(recording)
    finite = {"diffusion": diffusion, "moment_scale": moment_scale}
    finite["moment_diffusion"] = moment_diffusion
    base.check_positive(moment_time=moment_time, **finite)
    for name, value in finite.items():
        if value == math.inf:
            raise ModelError(f"{name} must be finite; got inf.")
    if not isinstance(count, int | np.integer) or not 1 <= count <= MOST_MOVING:
        raise ModelError(f"count must be from 1 to {MOST_MOVING}; got {count!r}.")
    head = make_head(recording, sphere)
    if moment_diffusion is None and moment_time != math.inf:
        moment_scale, moment_time = learn_pace(recording, count, moment_scale, moment_time)
    start = head.centre if initial_position is None else initial_position
    spread = 0.4 * head.radius if initial_spread is None else initial_spread
    motion = Motion(
        _per_dipole("initial_position", start, count),
        _per_dipole("initial_spread", spread, count),
        diffusion * math.sqrt(recording.step),
        *base.moment_dynamics(recording.step, moment_time or USUAL_TIME, moment_diffusion),
    )
    if (motion.spread <= 0).any():
        raise ModelError(f"initial_spread must be positive; got {initial_spread!r}.")
    if (np.linalg.norm(motion.start - head.centre, axis=1) >= head.radius).any():
        raise ModelError(
            f"initial_position must be in the brain, within {head.radius:.3g} m of "
            f"{head.centre.round(3).tolist()}; got {initial_position!r}. Give it in metres."
        )
    scale = float(moment_scale or recording.moment_scale)
    return MovingDipoles(
        name="moving dipoles",
        priors=base.scale_priors(scale),
        **_declare(recording, head, motion),
        recording=recording,
        params={"moment_scale": scale, "noise_scale": 1.0},
        _head=head,
        _motion=motion,
    )
