"""Predators and their prey, as an ordinary declared model."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
import pymc as pm

from seqmc._errors import check_choice
from seqmc.models._classic.arguments import number
from seqmc.models._mechanistic.flows import runge_kutta
from seqmc.models._model import StateSpaceModel

#: A population's effect stops growing at e^30 times its level, so no draw of the prior overflows.
_LARGEST_LOG_RATIO = 30.0


def predator_prey(
    *,
    prey_level: float = 30.0,
    predator_level: float = 20.0,
    period: float = 10.0,
    reports: Literal["lognormal", "poisson"] = "lognormal",
    max_step: float | None = None,
) -> StateSpaceModel:
    """Build the Lotka-Volterra equations, with environmental noise on both growth rates.

    ::

        d log_prey      = growth (1 - exp(log_predators) / predator_level) dt + noise dW1
        d log_predators = death (exp(log_prey) / prey_level - 1) dt + noise dW2
        prey            ~ LogNormal(log_prey, sigma_y)  or  Poisson(exp(log_prey))
        predators       likewise

    A sub-step is one of `runge_kutta`, and then the noise. The populations circle their levels, in
    about ``2 pi / sqrt(growth death)``. Each starts at a ``Normal(log(level), 1)``, with the level
    that is given here. The priors are::

        growth, death  ~ LogNormal(log(2 pi / period), 0.5)
        prey_level     ~ LogNormal(log(prey_level), 0.5), and predator_level likewise
        noise          ~ HalfNormal(0.5 / sqrt(period))
        sigma_y        ~ LogNormal(log(0.25), 0.5), with log-normal reports

    Parameters
    ----------
    prey_level, predator_level : float
        Medians of the priors of the levels, in the units of the data.
    period : float
        A guess at the length of a cycle, in the unit of the data's index, which is days for dates.
    reports : {"lognormal", "poisson"}
        Law of the data ``prey`` and ``predators``: positive measurements, or counts.
    max_step : float, optional
        The longest sub-step. By default a fortieth of ``period``.

    Returns
    -------
    StateSpaceModel
    """
    check_choice("reports", reports, ("lognormal", "poisson"))
    log_prey_level = np.log(number("prey_level", prey_level, positive=True))
    log_predator_level = np.log(number("predator_level", predator_level, positive=True))
    period = number("period", period, positive=True)

    def priors() -> None:
        pm.LogNormal("growth", np.log(2 * np.pi / period), 0.5)
        pm.LogNormal("death", np.log(2 * np.pi / period), 0.5)
        pm.LogNormal("prey_level", log_prey_level, 0.5)
        pm.LogNormal("predator_level", log_predator_level, 0.5)
        pm.HalfNormal("noise", 0.5 / np.sqrt(period))
        if reports == "lognormal":
            pm.LogNormal("sigma_y", np.log(0.25), 0.5)

    def initial() -> None:
        pm.Normal("log_prey", log_prey_level, 1)
        pm.Normal("log_predators", log_predator_level, 1)

    def measured(log_prey: Any, log_predators: Any, sigma_y: Any) -> None:
        pm.LogNormal("prey", log_prey, sigma_y)
        pm.LogNormal("predators", log_predators, sigma_y)

    return StateSpaceModel(
        priors=priors,
        initial=initial,
        transition=_transition,
        observation=measured if reports == "lognormal" else _counted,
        max_step=float(period / 40) if max_step is None else max_step,
        name="predator and prey",
    )


def _transition(
    log_prey: Any,
    log_predators: Any,
    growth: Any,
    death: Any,
    prey_level: Any,
    predator_level: Any,
    noise: Any,
    dt: Any,
) -> None:
    def slopes(x: Any, y: Any) -> tuple[Any, Any]:
        return growth * (1 - _ratio(y, predator_level)), death * (_ratio(x, prey_level) - 1)

    x, y = runge_kutta(slopes, (log_prey, log_predators), dt)
    pm.Normal("log_prey", x, noise * pm.math.sqrt(dt))
    pm.Normal("log_predators", y, noise * pm.math.sqrt(dt))


def _ratio(log_size: Any, level: Any) -> Any:
    return pm.math.exp(pm.math.minimum(log_size - pm.math.log(level), _LARGEST_LOG_RATIO))


def _counted(log_prey: Any, log_predators: Any) -> None:
    pm.Poisson("prey", pm.math.exp(log_prey))
    pm.Poisson("predators", pm.math.exp(log_predators))
