"""What the dipole models share: their scales, their noise, and their tuned kernels."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from seqmc._errors import ModelError
from seqmc.models._dipoles.recording import Recording
from seqmc.models._model import StateSpaceModel
from seqmc.models._trace import Program, Spec, trace

#: Standard deviations of the log of each scale.
MOMENT_SPREAD, NOISE_SPREAD = 0.5, 0.1


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DipoleModel(StateSpaceModel):
    """A declared model of dipoles that also has tuned kernels.

    Attributes
    ----------
    recording : Recording
        The geometry and noise that it was built for.
    params : dict
        The centres of the priors of ``moment_scale`` and ``noise_scale``, to pass to `sample`.
    """

    recording: Recording
    params: dict[str, float]

    def __post_init__(self) -> None:
        """Leave tracing until it is needed."""

    def replace(self, **changes: Any) -> StateSpaceModel:
        """Return a variant. It is a plain model, since the tuned kernels no longer describe it."""
        plain = StateSpaceModel(**self._functions, coords=self.coords, name=self.name)  # type: ignore[arg-type]
        return plain.replace(**changes)

    def _program(self, inputs: Mapping[str, Spec]) -> Program:
        if inputs:
            return super()._program(inputs)
        if () not in self._programs:
            # The tuned kernels find the earlier data by themselves, so no input is asked for.
            past = {k: Spec(v.shape[1:]) for k, v in self.recording.inputs.items()}
            program = trace(self._functions, self.coords or {}, past, trusted=True)
            self._programs[()] = dataclasses.replace(program, inputs={})
        return self._programs[()]

    def _rows(self) -> Any:
        self._program({})
        return super()._rows()


def check_recording(recording: Any) -> None:
    """Refuse anything but a recording."""
    if not isinstance(recording, Recording):
        raise ModelError(
            f"recording must come from sq.prepare_evoked; got {type(recording).__name__}."
        )


def check_positive(**options: float | None) -> None:
    """Refuse options that are not above zero."""
    for name, value in options.items():
        if value is not None and not (isinstance(value, int | float | np.number) and value > 0):
            raise ModelError(f"{name} must be a positive number, in SI units; got {value!r}.")


def scale_priors(moment_scale: float) -> Callable[[], None]:
    """Return the ``priors`` function of a dipole model."""

    def priors() -> None:
        pm.LogNormal("moment_scale", math.log(moment_scale), MOMENT_SPREAD)
        pm.LogNormal("noise_scale", 0, NOISE_SPREAD)

    return priors


def moment_dynamics(step: float, time: float, diffusion: float | None) -> tuple[float, float]:
    """Return how much of a moment is kept in a step, and the step's sd per unit of scale."""
    kept = math.exp(-step / time)
    if diffusion is not None:
        return kept, diffusion * math.sqrt(step)
    if kept == 1:
        raise ModelError("With moment_time=inf a moment is a random walk. Give moment_diffusion.")
    return kept, math.sqrt(1 - kept**2)


def declare_sensors(recording: Recording, fields: Any, past: Any, t: Any, noise_scale: Any) -> None:
    """Declare the data, given the dipoles' fields now and at the earlier steps, newest first."""
    noise = recording._noise
    filters = pt.constant(noise.filters)[pt.minimum(t, noise.order)]
    mean = fields[0]
    for lag in range(1, noise.order + 1):
        mean = mean - filters[lag] / filters[0] * (past[lag - 1] - fields[lag])
    shape = recording.y.shape[1:]
    pm.Normal("y", mean, noise_scale / filters[0], shape=shape, dims="component")
