"""Three models of a voxel's series: no response, a linear response, and the balloon."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from seqmc._errors import ModelError, quoted, suggest
from seqmc.models._bold import physiology
from seqmc.models._bold.base import WEIGHTINGS, BoldModel, assemble
from seqmc.models._bold.experiment import Experiment
from seqmc.models._bold.hrf import canonical_response
from seqmc.models._bold.stimulus import SHIFT_SD, lead_times, lookup

__all__ = ["SHIFT_SD", "BoldModel", "balloon", "linear_response", "no_response"]

#: The prior sd of a linear response to a sustained stimulus, in percent.
AMPLITUDE_SD = 2.0
#: nu0, r0 and r of the revised output, by field strength in tesla.
FIELDS = {1.5: (40.3, 25.0, 1.43), 3.0: (80.6, 110.0, 0.47)}
#: The integrator's steps between two volumes are unrolled, so compiling grows with their number.
_MOST_STEPS = 200


def _is_within(value: Any, low: float, high: float) -> bool:
    if isinstance(value, bool) or not isinstance(value, Real):
        return False
    return math.isfinite(value) and low < float(value) <= high


def _check(experiment: Any, shift: Any, **choices: tuple[Any, tuple[Any, ...]]) -> None:
    if not isinstance(experiment, Experiment):
        raise ModelError(
            f"experiment must come from sq.read_experiment; got {type(experiment).__name__}."
        )
    if not (shift == "estimate" if isinstance(shift, str) else _is_within(shift, -np.inf, np.inf)):
        raise ModelError(f"shift must be a number of seconds or 'estimate'; got {shift!r}.")
    for name, (value, allowed) in choices.items():
        if value not in allowed:
            near = suggest(value, map(str, allowed))
            raise ModelError(f"{name} must be one of {quoted(allowed)}; got {value!r}.{near}")


def _output(field: Any, echo_time: float) -> physiology.Output:
    if field is None:
        return physiology.Output.classical()
    constants = field if isinstance(field, tuple | list) else ()
    if _is_within(field, 0, np.inf):
        constants = FIELDS.get(field, ())
    if len(constants) != 3 or not all(_is_within(each, 0, np.inf) for each in constants):
        raise ModelError(f"field must be 1.5, 3 or the constants (nu0, r0, r); got {field!r}.")
    frequency, slope, ratio = constants
    return physiology.Output.revised(frequency, slope, ratio, echo_time)


def no_response(experiment: Experiment) -> BoldModel:
    """Build the model of a voxel that only drifts and fluctuates.

    Parameters
    ----------
    experiment : Experiment
        From `read_experiment`.

    Returns
    -------
    StateSpaceModel
        For a series ``y`` in percent signal change, with the runs end to end. Its ``experiment``
        is the one given.
    """
    _check(experiment, 0.0)
    return assemble(
        "none", no_response, experiment, {}, lambda: None, [], [], lambda p, anew: 0.0 * anew
    )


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
    regressors = lookup(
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
    return assemble(
        "linear", linear_response, experiment, options, priors, ["amplitude"], [], respond
    )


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
        From `read_experiment`. Each run is at rest at time 0.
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
        For a series ``y`` in percent signal change, with the runs end to end. Its ``experiment``
        is the one given.
    """
    options = {name: value for name, value in locals().items() if name != "experiment"}
    _check(
        experiment,
        shift,
        priors=(priors, ("informative", "flat")),
        efficacy=(efficacy, ("pooled", "per_type")),
        noise=(noise, ("correlated", *WEIGHTINGS)),
        deactivation=(deactivation, (True, False)),
        differences=(differences, (True, False)),
    )
    limits = {"spread": 4, "echo_time": 0.5, "substep": 1}
    limits |= {} if state_noise is None else {"state_noise": 10}
    for name, most in limits.items():
        if not _is_within(options[name], 0, most):
            raise ModelError(f"{name} must be above 0 and at most {most}; got {options[name]!r}.")
    if differences and noise == "correlated":
        raise ModelError("differences=True needs noise='gaussian', 'laplace' or 'cauchy'.")
    pooled, count = efficacy == "pooled", math.ceil(experiment.tr / substep - 1e-9)
    if count > _MOST_STEPS:
        raise ModelError(
            f"substep={substep:g} makes {count} steps between volumes; the most is {_MOST_STEPS}. "
            "Choose a longer one."
        )
    # A first volume is reached from rest in as many steps as any other, each up to twice as long.
    leads = lead_times(experiment, shift, experiment.tr / count)
    count = min(max(count, math.ceil(leads.max() / (2 * substep))), _MOST_STEPS)
    width, output = experiment.tr / count, _output(field, echo_time)
    steps = np.full(len(experiment.run), width)
    steps[experiment._steps == 0] = np.maximum(leads / count, 1e-9)
    delivered = lookup(
        experiment,
        shift,
        lambda run, times: experiment._delivered(run, times, pooled, width),
        (steps[:, None] if leads.any() else width) * np.arange(-count, 1),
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

    def advance(p: dict[str, Any], state: tuple[Any, ...], dt: Any, anew: Any = None) -> Any:
        amounts = (delivered(p) * p["epsilon"]).sum(axis=1)
        drives = (amounts[1:] - amounts[:-1]) / dt
        if state_noise and "s" in p:
            shock = pm.Normal("shock", 0, p["state_sd"] / math.sqrt(experiment.tr))
            drives += shock if anew is None else (1 - anew) * shock
        return physiology.integrate(state, [drives[i] for i in range(count)], dt, p)

    def respond(p: dict[str, Any], anew: Any) -> Any:
        state = rest = tuple(pt.constant(np.float64(value)) for value in (0, 1, 1, 1))

        def restarted(values: Any) -> tuple[Any, ...]:
            return tuple(pt.switch(anew, *pair) for pair in zip(rest, values, strict=True))

        if leads.any():
            before = restarted(p[k] for k in "sfvq") if "s" in p else rest
            state = advance(p, before, pt.constant(steps)[p["t"]], anew)
        elif "s" in p:
            state = restarted(advance(p, tuple(p[k] for k in "sfvq"), width))
        _, _, v, q = (
            pm.Deterministic(name, value) for name, value in zip("sfvq", state, strict=True)
        )
        return output.signal(v, q, p["E0"], p["V0"])

    parameters = ["epsilon", *physiology.PUBLISHED, *["state_sd"] * bool(state_noise)]
    return assemble(
        "balloon", balloon, experiment, options, declare_priors, parameters, list("sfvq"), respond
    )
