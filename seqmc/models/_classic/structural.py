"""The structural time-series model (Harvey, 1989): a sum of components that each have a meaning."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import block_diag

from seqmc._errors import ModelError
from seqmc.models._classic.arguments import finite_array, number, vector
from seqmc.models._model import StateSpaceModel

#: The longest period that has an effect for each step by default, and a longer one's harmonics.
_LONGEST_DUMMY, _HARMONICS = 24, 6


def structural(
    *,
    trend: bool = False,
    seasons: float | Sequence[float] = (),
    harmonics: int | str | Sequence[int | str] = "auto",
    regressors: int | Sequence[str] = 0,
    ar: int = 0,
    diffuse: bool = False,
    scale: float = 1.0,
    initial_mean: float = 0.0,
    initial_sd: float | None = None,
    coefficient_sd: ArrayLike | None = None,
) -> StateSpaceModel:
    """Build a level, with any of a trend, seasons, a regression and an autoregression.

    ::

        y[t]     ~ Normal(level[t] + seasonal effects + X[t] @ beta + ar[t, 0], sigma_y)
        level[t] ~ Normal(level[t-1] + slope[t-1], sigma_level)
        slope[t] ~ Normal(slope[t-1], sigma_slope)
        ar[t, 0] ~ Normal(phi @ ar[t-1], sigma_ar), from its stationary law

        sigma_y, sigma_level, sigma_ar ~ HalfNormal(scale)
        sigma_slope, sigma_season      ~ HalfNormal(scale / 10)
        partial                        ~ Uniform(-1, 1), the partial autocorrelations behind phi

    The state ``season`` holds every period's components, labelled by its coordinate. ``beta`` is a
    state that never changes, so that the Kalman filter integrates it out. To hold a component
    still, fix its noise, as in ``params={"sigma_slope": 0}``.

    Parameters
    ----------
    trend : bool, default False
        Whether the level has a slope.
    seasons : float or sequence of float, optional
        Periods, in steps. With several, ``sigma_season`` has an entry for each.
    harmonics : int, "dummy" or "auto", or one of them for each period
        A number gives that many sinusoids, whose cosine and sine parts each get noise of size
        ``sigma_season``. ``"dummy"`` gives each step of a whole period an effect, and a period's
        effects sum to such noise. ``"auto"`` is that up to 24 steps, and otherwise 6 sinusoids.
    regressors : int or sequence of str, default 0
        The number of regressors, or their names. The model then needs ``inputs={"X": X}``, of
        shape (time, regressors), or (time,) for one.
    ar : int, default 0
        The order of the autoregression.
    diffuse : bool, default False
        Start the level, slope, seasons and coefficients from ``pm.Flat``. The evidence can then be
        compared only with that of a model with the same such states.
    scale : float, default 1
        About the largest change in one step that the seasons do not explain, in the data's units.
    initial_mean : float, default 0
        The prior mean of the first level.
    initial_sd : float, default ``10 * scale``
        The prior deviation of the first level and seasonal components. The slope's is ``scale``.
    coefficient_sd : float or array, default ``initial_sd``
        The prior deviation of ``beta``.

    Returns
    -------
    StateSpaceModel
    """
    scale = number("scale", scale, positive=True)
    initial_mean = number("initial_mean", initial_mean)
    wide = 10 * scale if initial_sd is None else number("initial_sd", initial_sd, positive=True)
    cycles, names, order = _seasons(seasons, harmonics), _names(regressors), _count("ar", ar, 0)
    beta_sd = wide if coefficient_sd is None else coefficient_sd
    beta_sd = vector("coefficient_sd", beta_sd, max(len(names), 1), positive=True)
    coords: dict[str, Any] = {
        "period": [cycle.period for cycle in cycles] if len(cycles) > 1 else [],
        "component": [label for cycle in cycles for label in cycle.labels],
        "regressor": names,
        "lag": list(range(order)),
        "order": list(range(1, order + 1)),
    }

    def priors() -> None:
        pm.HalfNormal("sigma_y", scale)
        pm.HalfNormal("sigma_level", scale)
        if trend:
            pm.HalfNormal("sigma_slope", scale / 10)
        if cycles:
            pm.HalfNormal("sigma_season", scale / 10, dims="period" if len(cycles) > 1 else None)
        if order:
            pm.HalfNormal("sigma_ar", scale)
            partial = pm.Uniform("partial", -1, 1, dims="order")
            pm.Deterministic("phi", pt.stack(_predictors(partial, order)[-1]), dims="order")

    def start(name: str, mean: float, sd: Any, dims: str | None = None) -> None:
        if diffuse:
            pm.Flat(name, dims=dims)
        else:
            pm.Normal(name, mean, sd, dims=dims)

    def initial(partial: Any = None, sigma_ar: Any = None) -> None:
        start("level", initial_mean, wide)
        if trend:
            start("slope", 0.0, scale)
        if cycles:
            start("season", 0.0, wide, "component")
        if names:
            start("beta", 0.0, beta_sd, "regressor")
        if order:
            pm.Deterministic("ar", _stationary(partial, sigma_ar, order), dims="lag")

    # An argument with a default is passed only if the model has that state or parameter.
    def transition(
        level: Any,
        sigma_level: Any,
        slope: Any = 0.0,
        sigma_slope: Any = None,
        season: Any = None,
        sigma_season: Any = None,
        beta: Any = None,
        ar: Any = None,
        phi: Any = None,
        sigma_ar: Any = None,
    ) -> None:
        pm.Normal("level", level + slope, sigma_level)
        if trend:
            pm.Normal("slope", slope, sigma_slope)
        if cycles:
            turned = pt.dot(block_diag(*(cycle.turn for cycle in cycles)), season)
            sizes = pt.atleast_1d(sigma_season)[np.repeat(range(len(cycles)), shocks)]
            noise = sizes * pm.Normal("season_noise", shape=sum(shocks))
            pm.Deterministic("season", pt.inc_subtensor(turned[shocked], noise), dims="component")
        if names:
            pm.Deterministic("beta", beta, dims="regressor")
        if order:
            newest = pm.Normal("ar_newest", pt.dot(phi, ar), sigma_ar)
            pm.Deterministic("ar", pt.concatenate([newest[None], ar[:-1]]), dims="lag")

    def observation(level: Any, sigma_y: Any, season: Any = None, ar: Any = None) -> None:
        if cycles:
            level = level + season[seen].sum()
        pm.Normal("y", level + ar[0] if order else level, sigma_y)

    def regression(
        level: Any,
        beta: Any,
        X: Any,
        sigma_y: Any,
        season: Any = None,
        ar: Any = None,
    ) -> None:
        if X.type.shape != (len(names),) and (X.ndim or len(names) > 1):
            raise ModelError(
                f"The model has {len(names)} regressors, so X needs shape (time, {len(names)}), "
                f"but one step of it has shape {X.type.shape}."
            )
        observation(level + (X * beta).sum(), sigma_y, season, ar)

    shocks = [sum(cycle.shocked) for cycle in cycles]
    shocked = np.flatnonzero([each for cycle in cycles for each in cycle.shocked])
    seen = np.flatnonzero([each for cycle in cycles for each in cycle.seen])
    parts = {"level": True, "trend": trend, "seasons": cycles, "regression": names, "AR": order}
    return StateSpaceModel(
        priors=priors,
        initial=initial,
        transition=transition,
        observation=regression if names else observation,
        coords={dim: labels for dim, labels in coords.items() if labels},
        name=f"structural ({', '.join(name for name, present in parts.items() if present)})",
    )


class _Season(NamedTuple):
    """A period's components: their step, which get noise, and which add up to the effect."""

    period: float
    labels: list[str]
    turn: NDArray[np.float64]
    shocked: list[bool]
    seen: list[bool]


def _dummy(period: int) -> _Season:
    turn, newest = np.eye(period - 1, k=-1), [lag == 0 for lag in range(period - 1)]
    turn[0] = -1
    labels = [f"{period}: lag {lag}" for lag in range(period - 1)]
    return _Season(period, labels, turn, newest, newest)


def _trigonometric(period: float, harmonics: int) -> _Season:
    turns, labels = [], []
    for j in range(1, harmonics + 1):
        cos, sin = np.cos(2 * np.pi * j / period), np.sin(2 * np.pi * j / period)
        # At two steps a cycle the sine part never reaches the data.
        size = 1 if 2 * j == period else 2
        turns.append(np.array([[cos, sin], [-sin, cos]])[:size, :size])
        labels += [f"{period:g}: {part} {j}" for part in ("cos", "sin")[:size]]
    seen = ["cos" in label for label in labels]
    return _Season(period, labels, block_diag(*turns), [True] * len(labels), seen)


def _seasons(seasons: Any, harmonics: Any) -> list[_Season]:
    periods = finite_array("seasons", seasons).ravel().tolist() if np.size(seasons) else []
    forms = [harmonics] * len(periods) if np.ndim(harmonics) == 0 else list(harmonics)
    if len(forms) != len(periods) or (not periods and harmonics != "auto"):
        raise ModelError(f"harmonics is {harmonics!r}, but seasons has {len(periods)} periods.")
    if min(periods, default=2) < 2 or len(set(periods)) < len(periods):
        raise ModelError(f"seasons must be different periods of 2 steps or more; got {seasons!r}.")
    found = []
    for period, form in zip(periods, forms, strict=True):
        whole, most = period.is_integer(), int(period // 2)
        if form == "dummy" and not whole:
            raise ModelError(f"A period of {period:g} steps is not whole. Give it harmonics.")
        if form == "dummy" or (form == "auto" and whole and period <= _LONGEST_DUMMY):
            found.append(_dummy(int(period)))
            continue
        count = min(most, _HARMONICS) if form == "auto" else _count("harmonics", form, 1)
        if count > most:
            raise ModelError(f"A period of {period:g} has at most {most} harmonics; got {count}.")
        found.append(_trigonometric(period, count))
    return found


def _count(name: str, value: Any, least: int) -> int:
    if not isinstance(value, Integral) or int(value) < least:
        words = ", 'dummy' or 'auto'" if name == "harmonics" else ""
        raise ModelError(f"{name} must be a whole number of {least} or more{words}; got {value!r}.")
    return int(value)


def _names(regressors: Any) -> list[Any]:
    if isinstance(regressors, str):
        return [regressors]
    if np.ndim(regressors) == 1:
        return list(regressors)
    return list(range(_count("regressors", regressors, 0)))


def _predictors(partial: Any, order: int) -> list[list[Any]]:
    """Return the coefficients that best predict from 0, 1, ... lags (Durbin and Levinson)."""
    found: list[list[Any]] = [[]]
    for k in range(order):
        last = found[-1]
        found.append([a - partial[k] * b for a, b in zip(last, last[::-1], strict=True)])
        found[-1].append(partial[k])
    return found


def _stationary(partial: Any, sigma: Any, order: int) -> Any:
    """Draw successive values of the autoregression, each given those before it; newest first."""
    values: list[Any] = []
    for k, weights in enumerate(_predictors(partial, order)[:-1]):
        sd = sigma / pt.sqrt(pt.prod(1 - partial[k:] ** 2))
        mean = sum(weight * value for weight, value in zip(weights, values, strict=True))
        values.insert(0, mean + sd * pm.Normal.dist())
    return pt.stack(values)
