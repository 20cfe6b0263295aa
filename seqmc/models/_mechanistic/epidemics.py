"""An outbreak in a closed population, in whole people, seen through its reported ``cases``.

Each is an ordinary declared model. Its arguments set the priors, and ``replace`` varies the rest.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import pymc as pm

from seqmc._errors import ModelError, check_choice
from seqmc.models._classic.arguments import number
from seqmc.models._compiler.frontend.tails import real
from seqmc.models._mechanistic.flows import exits, gamma_noise
from seqmc.models._mechanistic.reports import rounded_normal
from seqmc.models._model import StateSpaceModel

Reports = Literal["negative_binomial", "normal"]


def sir(
    population: float = 10_000,
    *,
    R0: float = 2.0,
    infectious_period: float = 5.0,
    I0: float = 10.0,
    reports: Reports = "negative_binomial",
    background: float = 0.1,
    max_step: float | None = None,
) -> StateSpaceModel:
    """Build an outbreak among the susceptible, the infectious and the recovered.

    ::

        S -> I  at the rate  R0 / infectious_period * I / population * gamma_noise(noise)
        I -> R  at the rate  1 / infectious_period
        cases   has mean m = reporting * C + background, and variance m + (dispersion * m)^2

    ``C`` counts those who have entered ``I`` since the last report. The first report includes the
    ``I0`` who are infectious at the outset. Times are in the unit of the data's index, which is
    days for dates. The priors are::

        R0                ~ LogNormal(log(R0), 0.5)
        infectious_period ~ LogNormal(log(infectious_period), 0.3)
        I0                ~ LogNormal(log(I0), 1)
        noise             ~ HalfNormal(0.1 sqrt(infectious_period))
        reporting         ~ Beta(2, 2)
        dispersion        ~ LogNormal(log(0.2), 0.7)

    Parameters
    ----------
    population : int
        The number of people. An input of this name takes its place, as for the units of a panel.
    R0, infectious_period, I0 : float
        Medians of the priors.
    reports : {"negative_binomial", "normal"}
        Law of the reports. The second is `rounded_normal`, whose tails are thinner.
    background : float
        The mean number of false cases in a report, which keeps a case possible after the outbreak.
    max_step : float, optional
        The longest sub-step. By default a tenth of ``infectious_period``.

    Returns
    -------
    StateSpaceModel

    Examples
    --------
    >>> outbreak = sq.models.sir(population=763, R0=3, infectious_period=2, I0=1)
    """
    size = _population(population, I0)
    priors = _priors(R0, I0, infectious_period=infectious_period)

    def initial(I0: Any, population: Any = size) -> None:
        _seed(I0, population)

    def transition(
        S: Any,
        I: Any,
        R: Any,
        C: Any,
        R0: Any,
        infectious_period: Any,
        noise: Any,
        dt: Any,
        population: Any = size,
    ) -> None:
        force = R0 / infectious_period * I / population * gamma_noise("contact", noise, dt)
        infected = exits(S, dt, infected=force)
        recovered = exits(I, dt, recovered=1 / infectious_period)
        pm.Deterministic("S", S - infected)
        pm.Deterministic("I", I + infected - recovered)
        pm.Deterministic("R", R + recovered)
        pm.Deterministic("C", C + infected)

    return StateSpaceModel(
        priors=priors,
        initial=initial,
        transition=transition,
        observation=_observation(reports, background),
        max_step=infectious_period / 10 if max_step is None else max_step,
        accumulate=["C"],
        name="SIR",
    )


def seir(
    population: float = 10_000,
    *,
    R0: float = 2.0,
    latent_period: float = 3.0,
    infectious_period: float = 5.0,
    I0: float = 10.0,
    reports: Reports = "negative_binomial",
    background: float = 0.1,
    max_step: float | None = None,
) -> StateSpaceModel:
    """Build an outbreak as `sir` does, with a latent period between infection and onset.

    ::

        S -> E  at the rate  R0 / infectious_period * I / population * gamma_noise(noise)
        E -> I  at the rate  1 / latent_period
        I -> R  at the rate  1 / infectious_period

        latent_period ~ LogNormal(log(latent_period), 0.3)

    Nobody is exposed at the outset. The reports and the other priors are those of `sir`.

    Parameters
    ----------
    population : int
        The number of people. An input of this name takes its place, as for the units of a panel.
    R0, latent_period, infectious_period, I0 : float
        Medians of the priors.
    reports, background
        As for `sir`.
    max_step : float, optional
        The longest sub-step. By default a tenth of ``infectious_period``, as in `sir`, or a quarter
        of ``latent_period`` if that is less.

    Returns
    -------
    StateSpaceModel
    """
    size = _population(population, I0)
    priors = _priors(R0, I0, infectious_period=infectious_period, latent_period=latent_period)

    def initial(I0: Any, population: Any = size) -> None:
        _seed(I0, population)
        pm.Deterministic("E", pm.math.constant(0, dtype="int64"))

    def transition(
        S: Any,
        E: Any,
        I: Any,
        R: Any,
        C: Any,
        R0: Any,
        latent_period: Any,
        infectious_period: Any,
        noise: Any,
        dt: Any,
        population: Any = size,
    ) -> None:
        force = R0 / infectious_period * I / population * gamma_noise("contact", noise, dt)
        infected = exits(S, dt, infected=force)
        onsets = exits(E, dt, onsets=1 / latent_period)
        recovered = exits(I, dt, recovered=1 / infectious_period)
        pm.Deterministic("S", S - infected)
        pm.Deterministic("E", E + infected - onsets)
        pm.Deterministic("I", I + onsets - recovered)
        pm.Deterministic("R", R + recovered)
        pm.Deterministic("C", C + onsets)

    return StateSpaceModel(
        priors=priors,
        initial=initial,
        transition=transition,
        observation=_observation(reports, background),
        max_step=min(infectious_period / 10, latent_period / 4) if max_step is None else max_step,
        accumulate=["C"],
        name="SEIR",
    )


def _population(population: float, I0: float) -> np.float64:
    size = number("population", population, positive=True)
    if size < number("I0", I0):
        raise ModelError(f"I0 is {I0}, more than the population of {population}. Lower I0.")
    return size


def _priors(R0: float, I0: float, **periods: float) -> Callable[[], None]:
    given = {"R0": R0, **periods, "I0": I0}
    medians = {name: number(name, value, positive=True) for name, value in given.items()}
    spreads = {"R0": 0.5, "I0": 1.0} | dict.fromkeys(periods, 0.3)

    def priors() -> None:
        for name, median in medians.items():
            pm.LogNormal(name, np.log(median), spreads[name])
        # At this scale the contacts of one infectious period vary by a tenth, in any unit of time.
        pm.HalfNormal("noise", 0.1 * np.sqrt(medians["infectious_period"]))
        pm.Beta("reporting", 2, 2)
        pm.LogNormal("dispersion", np.log(0.2), 0.7)

    return priors


def _seed(I0: Any, population: Any) -> None:
    """Declare a wholly susceptible population, into which at least one case has come."""
    size = pm.math.round(real(population))
    first = pm.math.minimum(pm.math.maximum(pm.math.round(I0), 1), size).astype("int64")
    pm.Deterministic("S", size.astype("int64") - first)
    pm.Deterministic("I", first)
    pm.Deterministic("R", pm.math.constant(0, dtype="int64"))
    pm.Deterministic("C", first)


def _observation(reports: Reports, background: float) -> Callable[..., None]:
    check_choice("reports", reports, ("negative_binomial", "normal"))
    background = number("background", background, positive=True)

    def observation(C: Any, reporting: Any, dispersion: Any) -> None:
        mean = reporting * C + background
        if reports == "normal":
            rounded_normal("cases", mean, pm.math.sqrt(mean + (dispersion * mean) ** 2))
        else:
            pm.NegativeBinomial("cases", mu=mean, alpha=1 / dispersion**2)

    return observation
