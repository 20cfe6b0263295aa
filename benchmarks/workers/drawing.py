"""Draws of counts and rates, alone and in a daily model of measles, in seqmc and in NumPy."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

import seqmc as sq
from seqmc.models._compiler.backends.kernel import compile_kernel
from seqmc.models._compiler.scalars import graph

BLOCK = 4096
FUNCTIONS = {"gammaln": special.gammaln, "pow": np.power}


@cache
def block(name, parameters):
    """Return a kernel, and its parameters, which differ a little between particles."""
    rows = np.outer(parameters, np.ones(BLOCK))
    rows[-1] *= np.random.default_rng(0).uniform(0.9, 1.0, BLOCK)
    args = [graph.load(graph.Buffer(0), row) for row in range(len(rows))]
    make = {"gammaln": graph.special, "pow": graph.apply}.get(name, graph.variate)
    return compile_kernel([(graph.Buffer(1), 0, make(name, *args))]), rows


def draws(library, name, parameters, blocks, seed):
    kernel, rows = block(name, tuple(parameters))
    result = np.empty(BLOCK)
    if library == "seqmc":
        frame = np.array([(each.ctypes.data, BLOCK) for each in (rows, result)])
        for index in range(blocks):
            kernel(frame, 0, BLOCK, seed * blocks + index)
    else:
        function = FUNCTIONS.get(name) or getattr(np.random.default_rng(seed), name)
        args = (rows[0].astype(int), rows[1]) if name == "binomial" else rows
        for _ in range(blocks):
            result = function(*args)
    return float(result.mean())


DAY, DEATH = 1 / 365.25, 0.02
#: Rounded from the estimates for London and Halesworth of He, Ionides and King's (2010) model.
TOWNS = {
    "city": {"people": 3.3e6, "r0": 57, "onset": 29, "recovery": 30, "visitors": 2.9},
    "small town": {"people": 2300, "r0": 33, "onset": 50, "recovery": 210, "visitors": 0.01},
}
STARTS = {"city": (70_000, 700, 700), "small town": (100, 0, 0)}


def day(draw, xp, classes, season, people, r0, onset, recovery, visitors):
    """Move the classes on by a day. ``draw(family, name, *parameters)`` makes each draw."""

    def leave(name, count, rate):
        gone = draw("binomial", f"from_{name}", count, -xp.expm1(-(rate + DEATH) * DAY))
        return gone, draw("binomial", f"past_{name}", gone, rate / (rate + DEATH))

    s, e, i = classes
    contact = r0 * season * -xp.expm1(-(recovery + DEATH) * DAY) / DAY
    noise = draw("gamma", "noise", DAY / 0.08**2, 0.08**2 / DAY)
    from_s, infected = leave("s", s, contact * (i + visitors) ** 0.97 / people * noise)
    from_e, ill = leave("e", e, onset)
    from_i, recovered = leave("i", i, recovery)
    births = draw("poisson", "births", 0.016 * people * DAY)
    return s + births - from_s, e + infected - from_e, i + ill - from_i, recovered


@cache
def measles(town):
    def draw(family, name, *parameters):
        if family == "gamma":
            return pm.Gamma(name, parameters[0], 1 / parameters[1])
        return {"binomial": pm.Binomial, "poisson": pm.Poisson}[family](name, *parameters)

    def declare(values):
        for name, value in zip(("s", "e", "i", "recovered"), values, strict=True):
            pm.Deterministic(name, pt.as_tensor(value).astype(float))

    return sq.StateSpaceModel(
        initial=lambda: declare([*STARTS[town], 0]),
        transition=lambda s, e, i, season: declare(day(draw, pt, (s, e, i), season, **TOWNS[town])),
        observation=lambda recovered: pm.NegativeBinomial("y", mu=3.5 * recovered + 0.1, alpha=5),
    )


@cache
def reports(town, weeks):
    """Return the seasons, and a report on every seventh day."""
    season = 1 + 0.25 * np.cos(2 * np.pi * DAY * np.arange(7 * weeks))
    rng, classes, y = np.random.default_rng(0), STARTS[town], np.full(7 * weeks, np.nan)
    for t in range(1, len(y)):
        *classes, recovered = day(by(rng, None), np, classes, season[t], **TOWNS[town])
        if t % 7 == 6:
            y[t] = rng.negative_binomial(5, 5 / (5.1 + 3.5 * recovered))
    return season, y


def by(rng, size):
    return lambda family, _name, *parameters: getattr(rng, family)(*parameters, size=size)


def likelihood(library, town, weeks, particles, seed):
    season, y = reports(town, weeks)
    if library == "seqmc":
        options = {"particles": particles, "chains": 1, "history": "none", "progressbar": False}
        fit = sq.sample(
            measles(town),
            y,
            inputs={"season": season},
            method="bootstrap",
            random_seed=seed,
            **options,
        )
        return fit.sample_stats["log_marginal_likelihood"].item()
    rng, total = np.random.default_rng(seed + 1), 0.0
    classes = [np.full(particles, count) for count in STARTS[town]]
    for t in range(1, len(y)):
        *classes, recovered = day(by(rng, particles), np, classes, season[t], **TOWNS[town])
        if not np.isnan(y[t]):
            weights = stats.nbinom.pmf(y[t], 5, 5 / (5.1 + 3.5 * recovered)).cumsum()
            total += np.log(weights[-1] / particles)
            points = (rng.random() + np.arange(particles)) * (weights[-1] / particles)
            classes = np.take(classes, weights.searchsorted(points), axis=1)
    return float(total)
