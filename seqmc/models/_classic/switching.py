"""Hamilton's autoregression about a mean that switches between regimes."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from seqmc._errors import ModelError
from seqmc.models._classic.arguments import number, vector
from seqmc.models._model import StateSpaceModel


def _stationary(switching: Any, regimes: int) -> Any:
    """Return the probabilities that a step of the chain leaves as they are."""
    shares = pt.linalg.solve(np.eye(regimes) - switching.T + 1, np.ones(regimes))
    return pt.clip(shares, 0, 1)


def markov_switching(
    regimes: int = 2,
    order: int = 0,
    *,
    switching_variance: bool = False,
    presample: ArrayLike | None = None,
    level_mean: ArrayLike | None = None,
    level_sd: ArrayLike = 1.0,
    noise_scale: ArrayLike = 1.0,
    ar_sd: ArrayLike = 0.5,
    persistence: float = 9.0,
) -> StateSpaceModel:
    """Build an autoregression about a level that switches between regimes (Hamilton, 1989).

    ::

        level[k]      ~ Normal(level_mean[k], level_sd[k])
        sigma_y       ~ HalfNormal(noise_scale)
        ar[j]         ~ Normal(0, ar_sd[j])                     for j = 1, ..., order
        switching[k]  ~ Dirichlet(persistence at k, 1 elsewhere)
        regime[t]     ~ Categorical(switching[regime[t-1]]), from its stationary distribution
        d[t]          = y[t] - level[regime[t]]
        d[t]          ~ Normal(sum(ar[j] d[t-j]), sigma_y)

    With an ``order``, the states ``earlier_regimes`` and ``earlier_y`` hold the last values, newest
    first. The likelihood is exact, over ``regimes ** (order + 1)`` joint values, unless such a
    model has missing data.

    Parameters
    ----------
    regimes : int
        Number of regimes, at least 2.
    order : int
        Number of lags.
    switching_variance : bool
        Whether each regime has its own ``sigma_y``.
    presample : array of shape (order,), optional
        The values before the first step, oldest first. By default ``d`` is 0 there. To condition
        on the first values of a series, pass ``y[:order]`` here and fit ``y[order:]``.
    level_mean, level_sd : float or array of shape (regimes,)
        Priors of the levels, in the units of the data. By default their means rise evenly from -1
        to 1. Regimes with like priors can swap labels, which blurs their posteriors.
    noise_scale : float, or with ``switching_variance`` an array of shape (regimes,)
        Prior scale of the noise.
    ar_sd : float or array of shape (order,)
        Prior scale of the autoregressive coefficients.
    persistence : float
        Prior weight of staying in a regime, against 1 for moving to each other one.

    Returns
    -------
    StateSpaceModel
    """
    for name, value, least in (("regimes", regimes, 2), ("order", order, 0)):
        if not isinstance(value, Integral) or isinstance(value, bool) or value < least:
            raise ModelError(f"{name} must be an integer of at least {least}, but is {value!r}.")
    means = np.linspace(-1, 1, regimes) if level_mean is None else level_mean
    means = vector("level_mean", means, regimes)
    sds = vector("level_sd", level_sd, regimes, positive=True)
    scales = vector("noise_scale", noise_scale, regimes if switching_variance else 1, positive=True)
    ar_sds = vector("ar_sd", ar_sd, order, positive=True)
    concentration = np.ones((regimes, regimes))
    np.fill_diagonal(concentration, number("persistence", persistence, positive=True))
    is_given = presample is not None and np.size(presample) > 0
    before = vector("presample", presample if is_given else 0.0, order)[::-1].copy()  # type: ignore[arg-type]

    def priors() -> None:
        pm.Normal("level", means, sds, dims="label")
        if switching_variance:
            pm.HalfNormal("sigma_y", scales, dims="label")
        else:
            pm.HalfNormal("sigma_y", scales[0])
        pm.Dirichlet("switching", concentration, dims=("label", "next_label"))
        if order:
            pm.Normal("ar", 0, ar_sds, dims="lag")

    def past(regime: Any, backwards: Any, size: Any) -> Any:
        """Draw the regimes before the first step, newest first."""
        path = [regime]
        for _ in range(order):
            path.append(pm.Categorical.dist(backwards[path[-1]]))
        return pt.stack(path[1:])

    def past_logp(path: Any, regime: Any, backwards: Any) -> Any:
        return pt.log(backwards[pt.join(0, [regime], path)[:-1], path]).sum()

    def initial(switching: Any) -> None:
        shares = _stationary(switching, regimes)
        regime = pm.Categorical("regime", shares)
        if not order:
            return
        joint = switching.T * shares
        pm.CustomDist(
            "earlier_regimes",
            regime,
            joint / joint.sum(axis=1, keepdims=True),
            dist=past,
            logp=past_logp,
            signature="(),(k,k)->(p)",
            dtype="int64",
        )
        pm.Deterministic("earlier_y", pt.as_tensor(before), dims="lag")

    def switch(regime: Any, switching: Any) -> None:
        pm.Categorical("regime", switching[regime])

    def switch_and_shift(
        regime: Any, earlier_regimes: Any, earlier_y: Any, y: Any, switching: Any
    ) -> None:
        switch(regime, switching)
        pm.Deterministic("earlier_regimes", pt.join(0, [regime], earlier_regimes)[:-1], dims="lag")
        pm.Deterministic("earlier_y", pt.join(0, [y], earlier_y)[:-1], dims="lag")

    def observation(
        regime: Any,
        level: Any,
        sigma_y: Any,
        t: Any,
        ar: Any = None,
        earlier_regimes: Any = None,
        earlier_y: Any = None,
    ) -> None:
        mean = level[regime]
        if order:
            deviations = earlier_y - level[earlier_regimes]
            mean += pt.sum(ar * (deviations if is_given else deviations * (t > np.arange(order))))
        pm.Normal("y", mean, sigma_y[regime] if switching_variance else sigma_y)

    labels = list(range(regimes))
    lags = {"lag": list(range(1, order + 1))} if order else {}
    return StateSpaceModel(
        priors=priors,
        initial=initial,
        transition=switch_and_shift if order else switch,
        observation=observation,
        coords={"label": labels, "next_label": labels, **lags},
        name=f"Markov switching ({regimes} regimes, order {order})",
    )
