"""What the dipole models share: their scales, their noise, and their tuned kernels."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray

from seqmc._errors import ModelError
from seqmc.models._dipoles.medians import prior_medians
from seqmc.models._dipoles.recording import Recording
from seqmc.models._model import StateSpaceModel
from seqmc.models._program.program import Lagged, Program, Spec
from seqmc.models._program.snapshot import SharedValues, shared_above
from seqmc.models._program.trace import UnknownArgumentError, trace, trace_block

#: Standard deviations of the log of each scale.
MOMENT_SPREAD, NOISE_SPREAD = 0.5, 0.1
SCALES = ("moment_scale", "noise_scale")
_IMPLEMENTED = ("initial", "transition", "observation")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DipoleModel(StateSpaceModel):
    """A declared model of dipoles, or a variant of one.

    Tuned kernels implement the ``initial``, ``transition`` and ``observation`` that it was built
    with, and fit it for as long as it has those. Its ``priors`` may be any.

    Attributes
    ----------
    recording : Recording
        The geometry and noise that it was built for.
    params : dict
        The medians of the parameters' priors, to pass to `sample`.
    """

    recording: Recording
    params: dict[str, float]
    #: The model as it was built, whose parameters are the kernels': the two scales, in order.
    _original: Self = None  # type: ignore[assignment]
    #: The priors that ``params`` was found for, and its value then.
    _centred: tuple[object, dict[str, float]] | None = None
    #: Whether it is meant for general code, which reads the earlier data as the input ``past``.
    _general: bool = False
    _unordered = _own_clock = True

    def __post_init__(self) -> None:
        if self._original is None:
            fields = {k.name: getattr(self, k.name) for k in dataclasses.fields(self) if k.init}
            for role in _IMPLEMENTED:
                vars(fields[role]).setdefault("_build_model", partial(type(self), **fields))
            object.__setattr__(self, "_original", self)
        else:
            _check_same_head(self.recording, self._original.recording)
        # The functions that it was built with fit together, so tracing them can wait.
        if not self._implemented or self._own_priors:
            super().__post_init__()
        priors, params = self._centred or (self.priors, self.params)
        if priors is not self.priors and params is self.params:
            medians = self._original.params
            if self._own_priors:
                block = trace_block(
                    "priors", self._snapshots["priors"], {}, dict(self.coords or {})
                )
                medians = prior_medians(block, medians)
            object.__setattr__(self, "params", medians)
        object.__setattr__(self, "_centred", (self.priors, self.params))

    @property
    def _changed(self) -> list[str]:
        """The functions that are not those which the tuned kernels implement."""
        return [k for k in _IMPLEMENTED if getattr(self, k) is not getattr(self._original, k)]

    @property
    def _implemented(self) -> bool:
        return not self._changed

    @property
    def _own_priors(self) -> bool:
        return self.priors is not self._original.priors

    @property
    def _lagged(self) -> dict[str, Lagged]:
        shape = (self.recording._noise.order, self.recording.y.shape[1])
        return {"past": Lagged("y", shape)} if shape[0] else {}

    @cached_property
    def _general_twin(self) -> Self:
        return self._variant(self._snapshots, {"_general": True})

    def _as_declared(self) -> StateSpaceModel:
        return self if self._general or self._changed else self._general_twin

    def _implied_states(
        self, paths: Mapping[str, NDArray[Any]], steps: NDArray[np.intp]
    ) -> dict[str, NDArray[Any]]:
        wanted = steps[:, None] - np.arange(1, self.recording._noise.order + 1)
        slots, implied = np.searchsorted(steps, wanted), {}
        for name, before in (("source", -1), ("position", 0), ("moment", 0)):
            if name in paths and wanted.size and self._implemented:
                values = implied[f"earlier_{name}"] = paths[name][:, :, slots].astype(float)
                values[:, :, steps[slots] != wanted] = np.nan
                values[:, :, wanted < 0] = before
        return implied

    def _identity(self, portable: bool) -> dict[str, Any] | None:
        if self._changed:
            return None
        fields = self.recording.leadfield
        prior = [getattr(self, name, None) for name in ("_dynamics", "_motion", "_head")]
        if portable:
            # Whitening leaves signs and last digits to the processor, but not the fields' size.
            parts: dict[str, Any] = {"lead field": [fields.shape, f"{np.linalg.norm(fields):.5g}"]}
        else:
            parts = {"scales": self._original.params, "lead field": fields}
            parts["noise"] = self.recording._noise
        return {"dipole prior": prior, **parts} | ({"priors()": None} if self._own_priors else {})

    def _program(self, inputs: Mapping[str, Spec]) -> Program:
        if self._changed or inputs.keys() & {*self._arguments, "t"}:
            return super()._program(inputs)
        if () not in self._programs or self._programs[()].shared.changed():
            priors = self._snapshots["priors"] if self._own_priors else self.priors
            past = {name: Spec(each.shape) for name, each in self._lagged.items()}
            try:
                functions = self._functions | {"priors": priors}
                program = trace(functions, self.coords or {}, past, trusted=True)
            except UnknownArgumentError as error:
                raise ModelError(
                    f"The priors() of a dipole model must declare {error.argument!r}, as a random "
                    "variable or a pm.Deterministic."
                ) from None
            for name in SCALES:
                if program.priors.variables[name].shape:
                    raise ModelError(f"{name!r} in priors() must be a single number.")
            # The lead field is shared only to save a copy, and is too large to compare each time.
            tensors = [each.tensor for each in program.priors.variables.values()]
            program.shared = SharedValues(shared_above(tensors))
            # The tuned kernels find the earlier data by themselves.
            program.inputs, program.lagged = (past, self._lagged) if self._general else ({}, {})
            self._programs[()] = program
        return self._programs[()]

    def _rows(self) -> Any:
        if self._implemented:
            self._program({})
        return super()._rows()


def _check_same_head(given: Recording, built: Recording) -> None:
    """Refuse a recording other than that which the model's functions describe, but for its data."""
    check_recording(given)
    ours, theirs = (
        (np.array(each.step), each.leadfield, each.positions, each.whitener, each._noise.filters)
        for each in (given, built)
    )
    if not all(a is b or np.array_equal(a, b) for a, b in zip(ours, theirs, strict=True)):
        raise ModelError(
            "The model's functions hold the lead field, noise and step of the recording that it "
            "was built for. Build a model of the new one, as this one was built."
        )


def check_recording(recording: Any) -> None:
    """Refuse anything but a recording."""
    if not isinstance(recording, Recording):
        raise ModelError(
            f"recording must come from sq.prepare_evoked; got {type(recording).__name__}."
        )
    if not recording.leadfield.size:
        raise ModelError(
            "The recording of saved estimates has no lead field. Call sq.prepare_evoked again."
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
