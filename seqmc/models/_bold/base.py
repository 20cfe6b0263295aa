"""What the models of a voxel share: a response joined to drift and noise."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters

from seqmc.models._bold import noise as correlated
from seqmc.models._bold.experiment import Experiment
from seqmc.models._bold.stimulus import declare_shift
from seqmc.models._model import StateSpaceModel

WEIGHTINGS = {"gaussian": pm.Normal, "laplace": pm.Laplace, "cauchy": pm.Cauchy}
_NOISE_PARAMETERS = ("noise_sd", "drift_sd", "correlation", "correlated_share")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class BoldModel(StateSpaceModel):
    """A declared model of a voxel. Its state ``bold`` is the response, free of noise."""

    experiment: Experiment
    #: "none", "linear" or "balloon", and the options that it was built with.
    _kind: str
    _options: dict[str, Any]

    def replace(self, **changes: Any) -> StateSpaceModel:
        """Return a variant. It is a plain model, to which the tuned methods do not apply."""
        plain = StateSpaceModel(**self._functions, coords=self.coords, name=self.name)  # type: ignore[arg-type]
        return plain.replace(**changes)


def _taking(names: list[str], body: Callable[[dict[str, Any]], None]) -> Callable[..., None]:
    """Make a model function whose arguments depend on the options."""

    def function(**arguments: Any) -> None:
        body(arguments)

    parameters = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in names]
    function.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    return function


def assemble(
    kind: str,
    experiment: Experiment,
    options: dict[str, Any],
    priors: Callable[[], None],
    parameters: list[str],
    states: list[str],
    respond: Callable[[dict[str, Any], Any], Any],
) -> BoldModel:
    """Build a model. ``respond(p, anew)`` declares ``states`` and returns the response."""
    weighting, differences = options.get("noise", "correlated"), options.get("differences", False)
    exact, starts = weighting == "correlated", pt.constant((experiment.times == 0).astype(float))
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
    return BoldModel(
        name=names.get(kind, kind),
        priors=all_priors,
        initial=_taking(shared, step),
        transition=_taking([*shared, *states, "bold", *seen], step),
        observation=_taking(["bold", *seen, *(_NOISE_PARAMETERS if exact else ["scale"])], observe),
        coords={"trial_type": list(experiment.trial_types)},
        experiment=experiment,
        _kind=kind,
        _options=options,
    )
