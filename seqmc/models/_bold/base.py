"""What the models of a voxel share: a response joined to drift and noise."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters

from seqmc.models._bold import noise as correlated
from seqmc.models._bold.experiment import Experiment
from seqmc.models._bold.stimulus import declare_shift
from seqmc.models._model import StateSpaceModel
from seqmc.models._program.snapshot import Snapshot

WEIGHTINGS = {"gaussian": pm.Normal, "laplace": pm.Laplace, "cauchy": pm.Cauchy}
_NOISE_PARAMETERS = ("noise_sd", "drift_sd", "correlation", "correlated_share")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class BoldModel(StateSpaceModel):
    """A declared model of a voxel. Its state ``bold`` is the response, free of noise."""

    experiment: Experiment
    #: "none", "linear" or "balloon", and the options that it was built with.
    _kind: str
    _options: dict[str, Any]
    _builder: Callable[..., BoldModel]
    #: The experiment and the functions that its builder gave it, which a variant may have changed.
    _built: dict[str, Any]
    _own_clock = True

    def __post_init__(self) -> None:
        for name, value in self._moved_to(self.experiment).items():
            object.__setattr__(self, name, value)
        super().__post_init__()

    def _variant(self, kept: Mapping[str, Snapshot | None], changes: Mapping[str, Any]) -> Self:
        moved = self._moved_to(changes.get("experiment", self.experiment))
        return super()._variant({k: kept[k] for k in kept.keys() - moved}, {**moved, **changes})

    def _moved_to(self, experiment: Experiment) -> dict[str, Any]:
        """Return the fields that another experiment changes. A user's functions stay."""
        if experiment is self._built["experiment"]:
            return {}
        new = self._builder(experiment, **self._options)
        own = {k: f for k, f in new._functions.items() if getattr(self, k) is self._built[k]}
        types = list(self._built["experiment"].trial_types)
        if list((self.coords or {}).get("trial_type", ())) == types:
            own["coords"] = {**(self.coords or {}), **(new.coords or {})}  # type: ignore[assignment]
        return own | {"_built": new._built}

    @property
    def _original(self) -> BoldModel:
        """The model with the functions that its builder gave it."""
        changed = any(f is not self._built[role] for role, f in self._functions.items())
        return self._rebuilt if changed else self

    @cached_property
    def _rebuilt(self) -> BoldModel:
        return dataclasses.replace(self, **self._built)

    def _lasting(self, steps: int) -> StateSpaceModel:
        """Let the last run go on, under the events that are known."""
        *earlier, last = self.experiment.volumes
        if steps <= sum(earlier) + last:
            return self
        volumes = (*earlier, steps - sum(earlier))
        return self.replace(experiment=dataclasses.replace(self.experiment, volumes=volumes))


def _taking(names: list[str], body: Callable[[dict[str, Any]], None]) -> Callable[..., None]:
    """Make a model function whose arguments depend on the options."""

    def function(**arguments: Any) -> None:
        body(arguments)

    parameters = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in names]
    function.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return function


def assemble(
    kind: str,
    builder: Callable[..., BoldModel],
    experiment: Experiment,
    options: dict[str, Any],
    priors: Callable[[], None],
    parameters: list[str],
    states: list[str],
    respond: Callable[[dict[str, Any], Any], Any],
) -> BoldModel:
    """Build a model. ``respond(p, anew)`` declares ``states`` and returns the response."""
    weighting, differences = options.get("noise", "correlated"), options.get("differences", False)
    exact, starts = weighting == "correlated", pt.constant((experiment._steps == 0).astype(float))
    shared = ["t", *parameters, *["shift"] * (options.get("shift") == "estimate")]
    shared += _NOISE_PARAMETERS if exact else ()
    seen = ["drift", "noise"] if exact else ["change"] * differences
    volumes = sum(experiment.volumes)
    too_long = f"a series no longer than the experiment's {volumes} volumes"

    def all_priors() -> None:
        priors()
        declare_shift(options.get("shift"))
        if exact:
            correlated.declare_noise_priors()
        else:
            pm.HalfNormal("scale", 2)

    def step(p: dict[str, Any]) -> None:
        anew = starts[p["t"]] if "bold" in p else pt.constant(1.0)
        response = check_parameters(respond(p, anew), p["t"] < volumes, msg=too_long)
        bold = pm.Deterministic("bold", response)
        if exact:
            correlated.declare_noise_states(p, anew)
        elif differences:
            pm.Deterministic("change", (1 - anew) * (bold - p.get("bold", 0.0)))

    def observe(p: dict[str, Any]) -> None:
        if exact:
            correlated.declare_signal(p, p["bold"])
        else:
            WEIGHTINGS[weighting]("y", p["change" if differences else "bold"], p["scale"])

    names = {"none": "no response", "linear": "linear response"}
    noisy = _NOISE_PARAMETERS if exact else ["scale"]
    built: dict[str, Any] = {
        "experiment": experiment,
        "priors": all_priors,
        "initial": _taking(shared, step),
        "transition": _taking([*shared, *states, "bold", *seen], step),
        "observation": _taking(["bold", *seen, *noisy], observe),
    }
    return BoldModel(
        **built,
        name=names.get(kind, kind),
        coords={"trial_type": list(experiment.trial_types)},
        _kind=kind,
        _options=options,
        _builder=builder,
        _built=built,
    )
