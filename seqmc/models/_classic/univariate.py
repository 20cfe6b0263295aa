"""Classic models for one series, observed as ``y``.

Each is an ordinary declared model. Its arguments set the priors; ``params=`` in `seqmc.sample`
fixes a parameter, and ``model.replace(priors=...)`` swaps in priors of another family.
"""

from __future__ import annotations

from numbers import Integral
from typing import Any, Literal

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike

from seqmc._errors import ModelError, check_choice
from seqmc.models._classic.arguments import number, vector
from seqmc.models._model import StateSpaceModel

_TAILS = ("gaussian", "student")


def local_level(
    shifts: Literal["gaussian", "student"] = "gaussian",
    *,
    initial_mean: float = 0.0,
    initial_sd: float = 10.0,
    noise_scale: float = 1.0,
    shift_scale: float = 1.0,
    nu: float = 2.0,
) -> StateSpaceModel:
    """Build a level that takes a random walk and is seen through Gaussian noise.

    ::

        sigma_y     ~ HalfNormal(noise_scale)
        sigma_level ~ HalfNormal(shift_scale)
        level[0]    ~ Normal(initial_mean, initial_sd)
        level[t]    ~ Normal(level[t-1], sigma_level)  or  StudentT(nu, level[t-1], sigma_level)
        y[t]        ~ Normal(level[t], sigma_y)

    Parameters
    ----------
    shifts : {"gaussian", "student"}
        Law of the level's steps. Student-t steps are mostly small and now and then large.
    initial_mean, initial_sd : float
        Prior of the first level, in the units of the data.
    noise_scale, shift_scale : float
        Scales of the priors of ``sigma_y`` and ``sigma_level``, in the units of the data.
    nu : float
        Degrees of freedom of Student-t steps.

    Returns
    -------
    StateSpaceModel
    """
    check_choice("shifts", shifts, _TAILS)
    initial_mean = number("initial_mean", initial_mean)
    initial_sd = number("initial_sd", initial_sd, positive=True)
    noise_scale = number("noise_scale", noise_scale, positive=True)
    shift_scale = number("shift_scale", shift_scale, positive=True)
    nu = number("nu", nu, positive=True)

    def priors() -> None:
        pm.HalfNormal("sigma_y", noise_scale)
        pm.HalfNormal("sigma_level", shift_scale)

    def initial() -> None:
        pm.Normal("level", initial_mean, initial_sd)

    def transition(level: Any, sigma_level: Any) -> None:
        if shifts == "student":
            pm.StudentT("level", nu=nu, mu=level, sigma=sigma_level)
        else:
            pm.Normal("level", level, sigma_level)

    return StateSpaceModel(
        priors=priors,
        initial=initial,
        transition=transition,
        observation=_noisy_level,
        name=f"local level ({shifts} shifts)",
    )


def constant_level(
    *, initial_mean: float = 0.0, initial_sd: float = 10.0, noise_scale: float = 1.0
) -> StateSpaceModel:
    """Build a level that never changes: the null model for `local_level`.

    ::

        sigma_y  ~ HalfNormal(noise_scale)
        level[0] ~ Normal(initial_mean, initial_sd)
        level[t] = level[t-1]
        y[t]     ~ Normal(level[t], sigma_y)

    Parameters
    ----------
    initial_mean, initial_sd : float
        Prior of the level, in the units of the data.
    noise_scale : float
        Scale of the prior of ``sigma_y``, in the units of the data.

    Returns
    -------
    StateSpaceModel
    """
    initial_mean = number("initial_mean", initial_mean)
    initial_sd = number("initial_sd", initial_sd, positive=True)
    noise_scale = number("noise_scale", noise_scale, positive=True)

    def priors() -> None:
        pm.HalfNormal("sigma_y", noise_scale)

    def initial() -> None:
        pm.Normal("level", initial_mean, initial_sd)

    def transition(level: Any) -> None:
        pm.Deterministic("level", level)

    return StateSpaceModel(
        priors=priors,
        initial=initial,
        transition=transition,
        observation=_noisy_level,
        name="constant level",
    )


def _noisy_level(level: Any, sigma_y: Any) -> None:
    pm.Normal("y", level, sigma_y)


def stochastic_volatility(
    errors: Literal["gaussian", "student"] = "gaussian",
    *,
    mu_mean: float = 0.0,
    mu_sd: float = 2.0,
    rho_alpha: float = 9.0,
    rho_beta: float = 1.0,
    sigma_scale: float = 1.0,
    nu: float = 5.0,
) -> StateSpaceModel:
    """Build returns whose log variance ``x`` is a stationary autoregression.

    ::

        mu    ~ Normal(mu_mean, mu_sd)
        rho   ~ Beta(rho_alpha, rho_beta)
        sigma ~ HalfNormal(sigma_scale)
        x[0]  ~ Normal(mu, sigma / sqrt(1 - rho^2))
        x[t]  ~ Normal(mu + rho (x[t-1] - mu), sigma)
        y[t]  ~ Normal(0, exp(x[t] / 2))  or  StudentT(nu, 0, exp(x[t] / 2))

    Parameters
    ----------
    errors : {"gaussian", "student"}
        Law of the returns. With Student-t errors, ``exp(x / 2)`` is their scale, which is below
        their standard deviation.
    mu_mean, mu_sd : float
        Prior of the mean log variance. The default suits daily returns in per cent; for data
        ``c`` times as large, add ``2 log(c)`` to `mu_mean`.
    rho_alpha, rho_beta : float
        Prior of the persistence.
    sigma_scale : float
        Scale of the prior of the volatility's step.
    nu : float
        Degrees of freedom of Student-t errors.

    Returns
    -------
    StateSpaceModel
    """
    check_choice("errors", errors, _TAILS)
    mu_mean = number("mu_mean", mu_mean)
    mu_sd = number("mu_sd", mu_sd, positive=True)
    rho_alpha = number("rho_alpha", rho_alpha, positive=True)
    rho_beta = number("rho_beta", rho_beta, positive=True)
    sigma_scale = number("sigma_scale", sigma_scale, positive=True)
    nu = number("nu", nu, positive=True)

    def priors() -> None:
        pm.Normal("mu", mu_mean, mu_sd)
        pm.Beta("rho", rho_alpha, rho_beta)
        pm.HalfNormal("sigma", sigma_scale)

    def initial(mu: Any, rho: Any, sigma: Any) -> None:
        pm.Normal("x", mu, sigma / pm.math.sqrt(1 - rho**2))

    def transition(x: Any, mu: Any, rho: Any, sigma: Any) -> None:
        pm.Normal("x", mu + rho * (x - mu), sigma)

    def observation(x: Any) -> None:
        if errors == "student":
            pm.StudentT("y", nu=nu, mu=0, sigma=pm.math.exp(x / 2))
        else:
            pm.Normal("y", 0, pm.math.exp(x / 2))

    return StateSpaceModel(
        priors=priors,
        initial=initial,
        transition=transition,
        observation=observation,
        name=f"stochastic volatility ({errors} errors)",
    )


def nonlinear_growth(
    *,
    initial_mean: float = 0.0,
    initial_sd: float = 2.0,
    state_scale: float = 5.0,
    noise_scale: float = 2.0,
) -> StateSpaceModel:
    """Build the nonlinear growth benchmark, whose data hide the sign of the state.

    ::

        sigma_x ~ HalfNormal(state_scale)
        sigma_y ~ HalfNormal(noise_scale)
        x[0]    ~ Normal(initial_mean, initial_sd)
        x[t]    ~ Normal(x[t-1] / 2 + 25 x[t-1] / (1 + x[t-1]^2) + 8 cos(1.2 t), sigma_x)
        y[t]    ~ Normal(x[t]^2 / 20, sigma_y)

    Parameters
    ----------
    initial_mean, initial_sd : float
        Prior of the first state.
    state_scale, noise_scale : float
        Scales of the priors of ``sigma_x`` and ``sigma_y``.

    Returns
    -------
    StateSpaceModel
    """
    initial_mean = number("initial_mean", initial_mean)
    initial_sd = number("initial_sd", initial_sd, positive=True)
    state_scale = number("state_scale", state_scale, positive=True)
    noise_scale = number("noise_scale", noise_scale, positive=True)

    def priors() -> None:
        pm.HalfNormal("sigma_x", state_scale)
        pm.HalfNormal("sigma_y", noise_scale)

    def initial() -> None:
        pm.Normal("x", initial_mean, initial_sd)

    def transition(x: Any, t: Any, sigma_x: Any) -> None:
        pm.Normal("x", x / 2 + 25 * x / (1 + x**2) + 8 * pm.math.cos(1.2 * t), sigma_x)

    def observation(x: Any, sigma_y: Any) -> None:
        pm.Normal("y", x**2 / 20, sigma_y)

    return StateSpaceModel(
        priors=priors,
        initial=initial,
        transition=transition,
        observation=observation,
        name="nonlinear growth",
    )


def regime_switching(
    regimes: int = 2,
    *,
    level_mean: ArrayLike = 0.0,
    level_sd: ArrayLike = 1.0,
    noise_scale: ArrayLike = 1.0,
    persistence: float = 9.0,
) -> StateSpaceModel:
    """Build a hidden Markov chain of regimes, each with its own level and noise.

    ::

        level[k]      ~ Normal(level_mean[k], level_sd[k])
        sigma_y[k]    ~ HalfNormal(noise_scale[k])
        switching[k]  ~ Dirichlet(persistence at k, 1 elsewhere)
        regime[0]     ~ uniform on 0, ..., regimes - 1
        regime[t]     ~ Categorical(switching[regime[t-1]])
        y[t]          ~ Normal(level[regime[t]], sigma_y[regime[t]])

    Parameters
    ----------
    regimes : int
        Number of regimes, at least 2.
    level_mean, level_sd, noise_scale : float or array of shape (regimes,)
        Priors of the regimes' levels and noise, in the units of the data. Regimes with equal
        priors can swap labels, which blurs their posteriors and leaves the evidence as it is.
    persistence : float
        Prior weight of staying in a regime, against 1 for moving to each other one.

    Returns
    -------
    StateSpaceModel
    """
    if not isinstance(regimes, Integral) or regimes < 2:
        raise ModelError(f"regimes must be an integer of at least 2, but is {regimes!r}.")
    means = vector("level_mean", level_mean, regimes)
    sds = vector("level_sd", level_sd, regimes, positive=True)
    noise_scales = vector("noise_scale", noise_scale, regimes, positive=True)
    concentration = np.ones((regimes, regimes))
    np.fill_diagonal(concentration, number("persistence", persistence, positive=True))

    def priors() -> None:
        pm.Normal("level", means, sds, dims="label")
        pm.HalfNormal("sigma_y", noise_scales, dims="label")
        pm.Dirichlet("switching", concentration, dims=("label", "next_label"))

    def initial() -> None:
        pm.Categorical("regime", np.full(regimes, 1 / regimes))

    def transition(regime: Any, switching: Any) -> None:
        pm.Categorical("regime", switching[regime])

    def observation(regime: Any, level: Any, sigma_y: Any) -> None:
        pm.Normal("y", level[regime], sigma_y[regime])

    return StateSpaceModel(
        priors=priors,
        initial=initial,
        transition=transition,
        observation=observation,
        coords={"label": list(range(regimes)), "next_label": list(range(regimes))},
        name=f"regime switching ({regimes} regimes)",
    )
