"""Three models of a voxel's series: no response, a linear response, and the balloon."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

from seqmc._errors import ModelError, quoted, suggest
from seqmc.models._bold import noise as correlated
from seqmc.models._bold import physiology
from seqmc.models._bold.experiment import Experiment
from seqmc.models._model import StateSpaceModel

#: An estimated shift has this prior sd, in seconds, and is cut off at three times that.
SHIFT_SD = 4.0
#: The prior sd of a linear response to a sustained stimulus, in percent.
AMPLITUDE_SD = 2.0
#: nu0, r0 and r of the revised output, by field strength in tesla.
FIELDS = {1.5: (40.3, 25.0, 1.43), 3.0: (80.6, 110.0, 0.47)}
_RESOLUTION = 0.05
_NOISE_PARAMETERS = ("noise_sd", "drift_sd", "correlation", "correlated_share")
_WEIGHTINGS = {"gaussian": pm.Normal, "laplace": pm.Laplace, "cauchy": pm.Cauchy}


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


def _check(experiment: Any, shift: Any, **choices: tuple[Any, tuple[Any, ...]]) -> None:
    if not isinstance(experiment, Experiment):
        raise ModelError(
            f"experiment must come from sq.read_experiment; got {type(experiment).__name__}."
        )
    if shift != "estimate" and not (
        isinstance(shift, int | float | np.number) and math.isfinite(shift)
    ):
        raise ModelError(f"shift must be a number of seconds or 'estimate'; got {shift!r}.")
    for name, (value, allowed) in choices.items():
        if value not in allowed:
            near = suggest(value, map(str, allowed))
            raise ModelError(f"{name} must be one of {quoted(allowed)}; got {value!r}.{near}")


def _lookup(
    experiment: Experiment, shift: Any, curve: Callable[[int, Any], Any], offsets: Any
) -> Any:
    """Return ``at(p)``: ``curve(run, times)``, (times, types), at offsets from volume ``p["t"]``.

    The events are moved by the shift. An estimated one interpolates a table of the curve.
    """
    runs = range(len(experiment.volumes))
    if shift != "estimate":
        times = [
            (experiment.times[experiment.run == run, None] + offsets - shift).ravel()
            for run in runs
        ]
        values = np.concatenate([curve(run, times[run]) for run in runs])
        table = pt.constant(values.reshape(len(experiment.run), len(offsets), -1))
        return lambda p: table[p["t"]]
    margin = 3 * SHIFT_SD + experiment.tr + 1
    grid = np.arange(-margin, max(experiment.volumes) * experiment.tr + margin, _RESOLUTION)
    table = pt.constant(np.concatenate([curve(run, grid) for run in runs]))
    places = pt.constant((experiment.times + margin) / _RESOLUTION + len(grid) * experiment.run)

    def at(p: dict[str, Any]) -> Any:
        place = places[p["t"]] + (offsets - p["shift"]) / _RESOLUTION
        index = pt.floor(place).astype("int64")
        return table[index] + (place - index)[:, None] * (table[index + 1] - table[index])

    return at


def _declare_shift(shift: Any) -> None:
    if shift == "estimate":
        pm.TruncatedNormal("shift", 0, SHIFT_SD, lower=-3 * SHIFT_SD, upper=3 * SHIFT_SD)


def _assemble(
    kind: str,
    experiment: Experiment,
    options: dict[str, Any],
    priors: Callable[[], None],
    parameters: list[str],
    states: list[str],
    respond: Callable[[dict[str, Any], Any], Any],
) -> BoldModel:
    """Join a response to the noise. ``respond(p, anew)`` declares ``states`` and returns the signal."""
    weighting, differences = options.get("noise", "correlated"), options.get("differences", False)
    exact, starts = weighting == "correlated", pt.constant((experiment.times == 0).astype(float))
    shared = ["t", *parameters, *["shift"] * (options.get("shift") == "estimate")]
    shared += _NOISE_PARAMETERS if exact else ()
    seen = ["drift", "noise"] if exact else ["change"] * differences

    def all_priors() -> None:
        priors()
        _declare_shift(options.get("shift"))
        if exact:
            correlated.declare_noise_priors()
        else:
            pm.HalfNormal("scale", 2)

    def step(p: dict[str, Any]) -> None:
        anew = starts[p["t"]] if "bold" in p else pt.constant(1.0)
        bold = pm.Deterministic("bold", respond(p, anew))
        if exact:
            correlated.declare_noise_states(p, anew)
        elif differences:
            pm.Deterministic("change", (1 - anew) * (bold - p.get("bold", 0.0)))

    def observe(p: dict[str, Any]) -> None:
        if exact:
            correlated.declare_signal(p, p["bold"])
        else:
            _WEIGHTINGS[weighting]("y", p["change" if differences else "bold"], p["scale"])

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


def no_response(experiment: Experiment) -> BoldModel:
    """Build the model of a voxel that only drifts and fluctuates.

    Parameters
    ----------
    experiment : Experiment
        From `read_experiment`.

    Returns
    -------
    StateSpaceModel
        For a series ``y`` in percent signal change, with the runs end to end.
    """
    _check(experiment, 0.0)
    return _assemble("none", experiment, {}, lambda: None, [], [], lambda p, anew: 0.0 * anew)


def canonical_response(experiment: Experiment, run: int, times: Any, pooled: bool) -> Any:
    """Convolve a run's stimulus with SPM's two-gamma response, scaled to a plateau of 1."""

    def step_response(lag: Any) -> Any:
        return (stats.gamma.cdf(lag, 6) - stats.gamma.cdf(lag, 16) / 6) * 1.2

    types = experiment.trial_types
    total = np.zeros((len(times), 1 if pooled else len(types)))
    for event in experiment.events[experiment.events["run"] == run].itertuples():
        lag = times - event.onset
        near = (lag > 0) & (lag < event.duration + 60)
        shape = step_response(lag[near]) - step_response(lag[near] - event.duration)
        total[near, 0 if pooled else types.index(event.trial_type)] += event.amplitude * shape
    return total


def linear_response(
    experiment: Experiment,
    *,
    efficacy: Literal["pooled", "per_type"] = "pooled",
    shift: float | Literal["estimate"] = 0.0,
) -> BoldModel:
    """Build the general linear model of a voxel, with SPM's canonical response.

    Parameters
    ----------
    experiment, efficacy, shift
        As for `balloon`. Each ``amplitude``, the response to a sustained stimulus in percent, has
        the prior N(0, 2).

    Returns
    -------
    StateSpaceModel
        With the same drift and noise as `no_response` and `balloon`.
    """
    _check(experiment, shift, efficacy=(efficacy, ("pooled", "per_type")))
    pooled = efficacy == "pooled"
    regressors = _lookup(
        experiment,
        shift,
        lambda run, times: canonical_response(experiment, run, times, pooled),
        np.zeros(1),
    )

    def priors() -> None:
        pm.Normal("amplitude", 0, AMPLITUDE_SD, dims=None if pooled else "trial_type")

    def respond(p: dict[str, Any], anew: Any) -> Any:
        return (regressors(p)[0] * p["amplitude"]).sum()

    options = {"efficacy": efficacy, "shift": shift}
    return _assemble("linear", experiment, options, priors, ["amplitude"], [], respond)


def balloon(
    experiment: Experiment,
    *,
    priors: Literal["informative", "flat"] = "informative",
    spread: float = 2.0,
    efficacy: Literal["pooled", "per_type"] = "pooled",
    deactivation: bool = True,
    shift: float | Literal["estimate"] = 0.0,
    field: float | tuple[float, float, float] | None = None,
    echo_time: float = 0.03,
    state_noise: float | None = None,
    noise: Literal["correlated", "gaussian", "laplace", "cauchy"] = "correlated",
    differences: bool = False,
    substep: float = 0.125,
) -> BoldModel:
    """Build the balloon model of a voxel's haemodynamics.

    Parameters
    ----------
    experiment : Experiment
        From `read_experiment`. Each run starts at rest.
    priors : {"informative", "flat"}, default "informative"
        Gamma priors for positive parameters, beta for fractions and Gaussian for the efficacy; or
        uniform ones over three of their sds.
    spread : float, default 2
        The priors' sds as a multiple of the published ones, up to 4.
    efficacy : {"pooled", "per_type"}, default "pooled"
        One ``epsilon`` for all trials, or one for each type.
    deactivation : bool, default True
        Whether ``epsilon`` may be negative.
    shift : float or "estimate", default 0
        Seconds to add to every onset. If estimated, its prior is N(0, 4), within 12 s.
    field : float or tuple, optional
        The field strength, 1.5 or 3 T, for the revised output equation; or its constants
        ``(nu0, r0, r)``. By default, the classical equation for 1.5 T.
    echo_time : float, default 0.03
        TE in seconds, for the revised equation.
    state_noise : float, optional
        The scale of the prior of ``state_sd``: noise on the flow-inducing signal, per square root
        of a second. By default there is none.
    noise : {"correlated", "gaussian", "laplace", "cauchy"}, default "correlated"
        Drift and autocorrelated noise, which give a usable evidence; or independent errors with
        the parameter ``scale``, for a series that has been detrended.
    differences : bool, default False
        With independent errors: the data are changes from one volume to the next.
    substep : float, default 0.125
        The longest step of the integrator, in seconds.

    Returns
    -------
    StateSpaceModel
        For a series ``y`` in percent signal change, with the runs end to end.
    """
    options = {name: value for name, value in locals().items() if name != "experiment"}
    _check(
        experiment,
        shift,
        priors=(priors, ("informative", "flat")),
        efficacy=(efficacy, ("pooled", "per_type")),
        noise=(noise, ("correlated", *_WEIGHTINGS)),
    )
    limits = {"spread": 4, "echo_time": 0.5, "substep": 1, "state_noise": math.inf}
    for name, most in limits.items():
        if options[name] is not None and not 0 < options[name] <= most:
            raise ModelError(f"{name} must be above 0 and at most {most}; got {options[name]!r}.")
    if differences and noise == "correlated":
        raise ModelError("differences=True needs noise='gaussian', 'laplace' or 'cauchy'.")
    if field is None:
        output = physiology.Output.classical()
    elif isinstance(field, tuple) or field in FIELDS:
        output = physiology.Output.revised(
            *(field if isinstance(field, tuple) else FIELDS[field]), echo_time
        )
    else:
        raise ModelError(f"field must be 1.5, 3 or the constants (nu0, r0, r); got {field!r}.")
    pooled, count = efficacy == "pooled", math.ceil(experiment.tr / substep - 1e-9)
    dt = experiment.tr / count
    delivered = _lookup(
        experiment,
        shift,
        lambda run, times: experiment._delivered(run, times, pooled),
        dt * np.arange(-count, 1),
    )

    def declare_priors() -> None:
        sd, dims = physiology.EFFICACY_SD, None if pooled else "trial_type"
        if priors == "flat":
            pm.Uniform("epsilon", -3 * sd * deactivation, 3 * sd, dims=dims)
        elif deactivation:
            pm.Normal("epsilon", 0, sd, dims=dims)
        else:
            pm.Gamma("epsilon", mu=sd, sigma=0.6 * sd, dims=dims)
        physiology.declare_physiology(priors == "flat", spread)
        if state_noise:
            pm.HalfNormal("state_sd", state_noise)

    def respond(p: dict[str, Any], anew: Any) -> Any:
        state = rest = tuple(pt.constant(np.float64(value)) for value in (0, 1, 1, 1))
        if "s" in p:
            amounts = (delivered(p) * p["epsilon"]).sum(axis=1)
            drives = (amounts[1:] - amounts[:-1]) / dt
            if state_noise:
                drives += pm.Normal("shock", 0, p["state_sd"] / math.sqrt(experiment.tr))
            moved = physiology.integrate(
                tuple(p[k] for k in "sfvq"), [drives[i] for i in range(count)], dt, p
            )
            state = tuple(pt.switch(anew, *pair) for pair in zip(rest, moved, strict=True))
        _, _, v, q = (
            pm.Deterministic(name, value) for name, value in zip("sfvq", state, strict=True)
        )
        return output.signal(v, q, p["E0"], p["V0"])

    parameters = ["epsilon", *physiology.PUBLISHED, *["state_sd"] * bool(state_noise)]
    return _assemble(
        "balloon", experiment, options, declare_priors, parameters, list("sfvq"), respond
    )
