"""Every filter on models with sub-steps or a long scan: it is right, or says why it cannot run."""

import json
import warnings
from collections import defaultdict
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.pytensorf import collect_default_updates
from scipy import stats

import seqmc as sq
from seqmc.inference._base.digests import changed_parts
from seqmc.inference._base.problem import make_problem

TIMES = np.array([1, 2, 2.7, 4, 4.2, 6.5])
Y = pd.Series([0.3, -0.8, np.nan, 1.1, 0.9, -0.4], TIMES)
CASES = pd.Series([1, 0, 1, 2, 0, 1], TIMES)
FORCE = pd.Series([0.0, 2.0, -1.0], [0.0, 3.0, 7.0])
PARTICLE_FILTERS = [
    "bootstrap",
    "importance",
    "guided",
    "auxiliary",
    "twisted",
    "sqmc",
    "defensive",
]
GAUSSIAN_FILTERS = ["kalman", "ekf", "ukf"]
pytestmark = pytest.mark.filterwarnings("ignore:No proposal could be derived")


def sub_steps():
    """Yield the starts and the length of the sub-steps before each observation."""
    for begin, end in zip([0, *TIMES], TIMES, strict=False):
        count = int(np.ceil((end - begin) / 0.25 - 1e-9))
        yield np.linspace(begin, end, count + 1)[:-1], (end - begin) / count


def evidences(model, data, method, chains=1, particles=500, **options):
    options = {"start": 0 if model.max_step else None, "random_seed": 1, "cores": 1} | options
    fit = sq.sample(
        model, data, method=method, chains=chains, particles=particles, progressbar=False, **options
    )
    return np.ravel(fit.sample_stats["log_marginal_likelihood"])[-chains:]


def assert_unbiased(model, data, method, exact, **options):
    ratios = np.exp(evidences(model, data, method, 160, **options) - exact)
    error = stats.sem(ratios)
    assert error < 0.03
    assert abs(ratios.mean() - 1) < 4 * error + 1e-9


def gaussian_filter(mean, covariance, move, seen, sd=0.5):
    """Return the evidence of Y. ``move(t, mean, covariance)`` goes on to observation ``t``."""
    total = 0.0
    for t, y in enumerate(Y):
        mean, covariance = move(t, mean, covariance)
        if not np.isnan(y):
            variance = seen @ covariance @ seen + sd**2
            total += stats.norm.logpdf(y, seen @ mean, variance**0.5)
            gain = covariance @ seen / variance
            mean = mean + gain * (y - seen @ mean)
            covariance = covariance - np.outer(gain, gain) * variance
    return total


def pushed(x, area, u, rate, dt):
    new = pm.Normal("x", x + dt * (u - rate * x), pm.math.sqrt(dt))
    pm.Deterministic("area", area + dt * (x + new) / 2)


OU = sq.StateSpaceModel(
    priors=lambda: pm.Uniform("rate"),
    initial=lambda: (pm.Normal("x", 1, 1), pm.Deterministic("area", pt.zeros(()))),
    transition=pushed,
    observation=lambda x, area: pm.Normal("y", x + 0.3 * area, 0.5),
    max_step=0.25,
    accumulate=["area"],
)
GIVEN = {"params": {"rate": 0.5}, "inputs": {"u": sq.Interpolated(FORCE)}}


def ou_evidence():
    steps = list(sub_steps())

    def move(t, mean, covariance):
        (starts, h), reset = steps[t], np.diag([1.0, 0.0])
        mean, covariance = reset @ mean, reset @ covariance @ reset
        keep, noise = 1 - 0.5 * h, np.array([1, h / 2])
        slope = np.array([[keep, 0], [h * (1 + keep) / 2, 1]])
        for u in np.interp(starts, FORCE.index, FORCE):
            mean = slope @ mean + h * u * noise
            covariance = slope @ covariance @ slope.T + h * np.outer(noise, noise)
        return mean, covariance

    return gaussian_filter(np.array([1.0, 0]), np.diag([1.0, 0]), move, np.array([1, 0.3]))


@pytest.mark.parametrize("method", ["auto", *GAUSSIAN_FILTERS])
def test_moments_go_through_linear_sub_steps(method):
    assert evidences(OU, Y, method, **GIVEN) == pytest.approx(ou_evidence(), abs=1e-9)


@pytest.mark.parametrize("method", PARTICLE_FILTERS)
def test_particles_go_through_sub_steps(method):
    particles = 4000 if method == "importance" else 500
    assert_unbiased(OU, Y, method, ou_evidence(), particles=particles, **GIVEN)


@pytest.mark.parametrize("method", ["enkf", "regularized"])
def test_approximate_filters_go_through_sub_steps(method):
    found = evidences(OU, Y, method, 8, 10_000, **GIVEN)
    assert found.mean() == pytest.approx(ou_evidence(), abs=0.1)


@pytest.mark.parametrize(
    "method",
    ["forward", "marginalized", sq.Guided(proposal=lambda x: pm.Normal("x", x, 1))],
    ids=str,
)
def test_what_must_see_each_draw_names_the_sub_steps(method):
    with pytest.raises(sq.ModelError, match="sub-steps"):
        evidences(OU, Y, method, **GIVEN)


def spread(S, I, C, dt):  # noqa: E741
    new = pm.Binomial("new", S, 1 - pm.math.exp(-0.25 * I * dt))
    gone = pm.Binomial("gone", I, 1 - pm.math.exp(-0.5 * dt))
    pm.Deterministic("S", S - new)
    pm.Deterministic("I", I + new - gone)
    pm.Deterministic("C", C + gone)


def outbreak():
    ill = pm.Binomial("I", 2, 0.8)
    pm.Deterministic("S", 6 - ill)
    pm.Deterministic("C", 0 * ill)


SIR = sq.StateSpaceModel(
    initial=outbreak,
    transition=spread,
    observation=lambda C: pm.Poisson("y", C + 0.1),
    max_step=0.25,
    accumulate=["C"],
)


@cache
def sir_evidence():
    law = cache(lambda n, rate: stats.binom.pmf(range(n + 1), n, -np.expm1(-rate)))
    masses = {(6 - ill, ill, 0): stats.binom.pmf(ill, 2, 0.8) for ill in range(3)}
    for (starts, h), y in zip(sub_steps(), CASES, strict=True):
        for k in range(len(starts)):
            before, masses = masses, defaultdict(float)
            for (well, ill, count), mass in before.items():
                chances = np.outer(law(well, 0.25 * ill * h), law(ill, 0.5 * h))
                for (new, gone), p in np.ndenumerate(chances):
                    masses[well - new, ill + new - gone, count * (k > 0) + gone] += mass * p
        masses = {key: p * stats.poisson.pmf(y, key[2] + 0.1) for key, p in masses.items()}
    return np.log(sum(masses.values()))


@pytest.mark.parametrize("method", ["auto", "guided", "auxiliary", "twisted", "sqmc", "defensive"])
def test_an_epidemic_against_enumeration(method):
    assert_unbiased(SIR, CASES, method, sir_evidence())


@pytest.mark.parametrize("method", ["kalman", "forward"])
def test_exact_filters_refuse_an_epidemic(method):
    with pytest.raises(sq.ModelError, match="sub-steps"):
        evidences(SIR, CASES, method)


def pendulum(noise):
    def swing(x, dt):
        mean = x + dt * pt.stack([x[1], -pt.sin(x[0]) - 0.1 * pt.exp(x[1])])
        return noise("x", mean, pm.math.sqrt(dt) * np.array([0.02, 0.05]))

    return sq.StateSpaceModel(
        initial=lambda: noise("x", pt.as_tensor([1.0, 0.0]), 0.05),
        transition=swing,
        observation=lambda x: pm.Normal("y", x[0], 0.5),
        max_step=0.25,
    )


def pendulum_evidence(scale):
    """Return the evidence of the extended Kalman filter that takes each sub-step by itself."""
    steps = list(sub_steps())

    def move(t, x, covariance):
        starts, h = steps[t]
        for _ in starts:
            slope = np.eye(2) + h * np.array([[0, 1], [-np.cos(x[0]), -0.1 * np.exp(x[1])]])
            x = x + h * np.array([x[1], -np.sin(x[0]) - 0.1 * np.exp(x[1])])
            covariance = slope @ covariance @ slope.T + scale * h * np.diag([0.02, 0.05]) ** 2
        return x, covariance

    return gaussian_filter(np.array([1.0, 0]), scale * 0.05**2 * np.eye(2), move, np.eye(2)[0])


def test_an_equation_without_noise_needs_one_particle():
    model = pendulum(lambda name, mean, _: pm.Deterministic(name, mean))
    assert evidences(model, Y, "auto", particles=1) == pytest.approx(pendulum_evidence(0), abs=1e-9)


@pytest.mark.filterwarnings("ignore:.*diverged")
def test_moments_go_through_nonlinear_sub_steps():
    model = pendulum(pm.Normal)
    assert evidences(model, Y, "ekf") == pytest.approx(pendulum_evidence(1), abs=1e-9)
    assert evidences(model, Y, "ukf") == pytest.approx(pendulum_evidence(1), abs=0.05)


@pytest.mark.parametrize("method", GAUSSIAN_FILTERS)
def test_noise_in_sub_steps_must_be_gaussian(method):
    with pytest.raises(sq.ModelError, match=r"x ~ Laplace.* is not Gaussian"):
        evidences(pendulum(pm.Laplace), Y, method)


@pytest.mark.parametrize("method", ["kalman", "bootstrap"])
def test_a_scale_that_turns_negative_in_a_late_sub_step_is_named(method):
    def shrinking(x, area, time):
        pm.Normal("x", x, 3.3 - time)
        pm.Deterministic("area", area + x)

    with pytest.raises(sq.ModelError, match=r"time 4\.0.*x ~ Normal.*sigma >= 0"):
        evidences(OU.replace(transition=shrinking), Y, method, params={"rate": 0.5})


def scanned(x):
    """Noise before a scan, in it and after it. Only the first and last are single draws."""

    def step(value):
        moved = pm.Normal.dist(0.998 * value, 0.04)
        return moved, collect_default_updates([moved])

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Scan return signature")
        path, _ = pytensor.scan(step, outputs_info=[x + pm.Normal("kick", 0, 0.4)], n_steps=300)
    pm.Normal("x", path[-1], 0.3)


SCANNED = sq.StateSpaceModel(
    initial=lambda: pm.Normal("x", 0, 1),
    transition=scanned,
    observation=lambda x: pm.Normal("y", x, 0.5),
)
KEPT = 0.998**300
ADDED = (0.4 * KEPT) ** 2 + 0.04**2 * (1 - KEPT**2) / (1 - 0.998**2) + 0.3**2


@pytest.mark.parametrize("method", [*PARTICLE_FILTERS, "kalman"])
def test_single_draws_beside_a_scan(method):
    def move(t, mean, covariance):
        return (KEPT * mean, KEPT**2 * covariance + ADDED) if t else (mean, covariance)

    exact = gaussian_filter(np.zeros(1), np.eye(1), move, np.ones(1))
    assert_unbiased(SCANNED, Y.to_numpy(), method, exact)


def test_bounds_beside_a_scan():
    grid = np.linspace(-0.5, 1.5, 801)[:-1] + 1 / 800
    masses = stats.norm.pdf(grid) / 400
    for t, y in enumerate(Y):
        if t:
            masses = stats.norm.pdf(grid[:, None], KEPT * grid, ADDED**0.5) @ masses / 400
        masses = masses if np.isnan(y) else masses * stats.norm.pdf(y, grid, 0.5)
    method = sq.Constrained(bounds={"x": (-0.5, 1.5)})
    assert_unbiased(SCANNED, Y.to_numpy(), method, np.log(masses.sum()))


def scanning(transition, **options):
    return sq.StateSpaceModel(
        initial=lambda: pm.Normal("x", 0, 1),
        transition=transition,
        observation=lambda x: pm.Normal("y", x, 0.5),
        **options,
    )


def scan(step, **options):
    return pytensor.scan(step, return_updates=False, **options)


def test_the_whole_path_of_a_linear_scan_stays_exact():
    def averaged(x):
        pm.Normal("x", scan(lambda x: 0.998 * x, outputs_info=[x], n_steps=300).mean(), 1)

    kept = np.mean(0.998 ** np.arange(1, 301))

    def move(t, mean, covariance):
        return (kept * mean, kept**2 * covariance + 1) if t else (mean, covariance)

    exact = gaussian_filter(np.zeros(1), np.eye(1), move, np.ones(1))
    assert evidences(scanning(averaged), Y.to_numpy(), "kalman") == pytest.approx(exact, abs=1e-9)


@pytest.mark.filterwarnings("error::seqmc.PerformanceWarning")
def test_a_scan_as_long_as_an_input_says_is_compiled():
    def transition(x, turns, forces):
        def step(k, x):
            return 0.99 * x + forces[k]

        path = scan(step, sequences=[pt.arange(40)], outputs_info=[x], n_steps=turns)
        pm.Normal("x", path[-1], 1)

    turns, forces = np.array([1, 40, 3, 17, 1, 25]), np.sin(np.arange(240)).reshape(6, 40)

    def move(t, mean, covariance):
        for force in forces[t, : turns[t] * (t > 0)]:
            mean, covariance = 0.99 * mean + force, 0.99**2 * covariance
        return mean, covariance + (t > 0)

    exact = gaussian_filter(np.zeros(1), np.eye(1), move, np.ones(1))
    model, inputs = scanning(transition), {"turns": turns, "forces": forces}
    assert evidences(model, Y.to_numpy(), "kalman", inputs=inputs) == pytest.approx(exact, abs=1e-9)
    assert_unbiased(model, Y.to_numpy(), "bootstrap", exact, inputs=inputs)
    with pytest.raises(sq.ModelError, match="n_steps <= len"):
        evidences(model, Y.to_numpy(), "bootstrap", inputs=inputs | {"turns": turns + 1})


def test_a_digest_from_before_loops_is_not_held_against_a_long_scan():
    fit = sq.sample(SCANNED, Y.to_numpy(), progressbar=False, cores=1, random_seed=1)
    problem, parts = (
        make_problem(SCANNED, Y.to_numpy(), None, None),
        json.loads(fit.attrs["model_digest"]),
    )
    parts["transition()"] = "another"
    assert changed_parts(problem, fit.attrs | {"model_digest": json.dumps(parts)}) == [
        "transition()"
    ]
    del parts["loops"]
    assert changed_parts(problem, fit.attrs | {"model_digest": json.dumps(parts)}) == []
