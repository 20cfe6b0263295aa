"""The default constrained filter where few of the model's own draws are feasible, against grids."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import seqmc as sq
from seqmc.evaluation._studies.ebinger import benchmark
from seqmc.inference._filters.constrained import normal as fast

pytestmark = pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")


class Case(NamedTuple):
    model: sq.StateSpaceModel
    y: np.ndarray
    limits: dict
    #: The log predictive densities and the filtered means.
    exact: Callable
    params: dict | None = None


def cells(*parts, count=300):
    """Return the midpoints and widths of cells that tile some intervals."""
    edges = [np.linspace(*part, count + 1) for part in parts]
    return np.concatenate([(e[1:] + e[:-1]) / 2 for e in edges]), np.concatenate(np.diff(edges))


def grid_filter(grids, log_first, log_step, log_likelihood):
    """Filter on one grid of feasible points for each step."""
    terms, means, before = [], [], None
    for t, (x, size) in enumerate(grids):
        if before is None:
            logs = log_first(x)
        else:
            logs = special.logsumexp(logs[:, None] + log_step(before[:, None], x[None], t), axis=0)
        logs = logs + np.log(size) + log_likelihood(x, t)
        terms.append(special.logsumexp(logs))
        logs, before = logs - terms[-1], x
        means.append(np.exp(logs) @ x)
    return np.array(terms), np.array(means)


@cache
def walk(family="Normal", sd=0.3, noise=1.0, shape=(), **more):
    draw = getattr(pm, family)
    scale = "b" if family == "Laplace" else "sigma"
    return sq.StateSpaceModel(
        initial=lambda: pm.Normal("x", 0, 1, shape=shape),
        transition=lambda x: draw("x", mu=x, **{scale: sd}, **more),
        observation=lambda x: pm.Normal("y", x, noise),
    )


def scalar(model, law, y, limits, parts, noise=1.0, first=stats.norm, count=300):
    grids = [cells(*parts(t), count=count) for t in range(len(y))]
    return Case(
        model,
        y,
        limits,
        lambda: grid_filter(
            grids,
            first.logpdf,
            lambda old, new, t: law(old).logpdf(new),
            lambda x, t: np.nan_to_num(stats.norm.logpdf(y[t], x, noise)),
        ),
    )


def normal(old):
    return stats.norm(old, 0.3)


Y = np.random.default_rng(0).normal(0, 0.7, 8)
PAIRS = Y[:6].reshape(3, 2)
JUMPS = np.array([0, 0.2, 4, 4.1, 4, 0, 0.3, 0])


def band(model, law, centres=JUMPS, width=0.01, **options):
    limits = {"bounds": {"x": (centres, centres + width)}}
    return scalar(model, law, Y, limits, lambda t: [(centres[t], centres[t] + width)], **options)


def narrow_band():
    return band(walk(), normal)


def far_tail():
    lower = np.array([-1, -1, 15, 15, 15, 15, 15, 15.0])
    parts = [[(-1, 0.9), (0.9, 1)]] * 2 + [[(15, 15.1), (15.1, 17)]] * 6
    limits = {"bounds": {"x": (lower, np.where(lower < 0, 1, 17))}}
    return scalar(walk(), normal, Y + lower, limits, parts.__getitem__)


def two_far_parts():
    limits = {"constraints": sq.Constraint(lambda x: x**2, 36, 49)}
    return scalar(walk(), normal, Y / 10, limits, lambda t: [(-7, -6), (6, 7)])


def many_narrow_parts():
    limits = {"constraints": sq.Constraint(lambda x: pm.math.sin(3 * x), 0.5, 0.51)}
    a, b = np.arcsin([0.5, 0.51]) / 3
    turns = 2 * np.pi / 3 * np.arange(-3, 4)
    parts = [p for k in turns for p in ((k + a, k + b), (k + np.pi / 3 - b, k + np.pi / 3 - a))]
    return scalar(walk(), normal, Y, limits, lambda t: parts, count=10)


def student():
    return band(walk("StudentT", nu=4), lambda old: stats.t(4, old, 0.3), 10 * JUMPS, 0.5)


def laplace():
    return band(walk("Laplace"), lambda old: stats.laplace(old, 0.3), 4 * JUMPS, 0.2)


def positive(draw, law):
    model = walk().replace(initial=lambda: pm.Exponential("x", 1), transition=draw)
    return band(model, law, 1 + JUMPS, 0.1, first=stats.expon)


def gamma():
    return positive(lambda x: pm.Gamma("x", 30, 30 / x), lambda x: stats.gamma(30, 0, x / 30))


def log_normal():
    return positive(
        lambda x: pm.LogNormal("x", pm.math.log(x), 0.1), lambda x: stats.lognorm(0.1, 0, x)
    )


def future_bound():
    y, lower = np.zeros(25), np.where(np.arange(25) == 20, 12, -np.inf)
    return scalar(
        walk(noise=5.0),
        normal,
        y,
        {"bounds": {"x": (lower, None)}},
        lambda t: [(12, 12.2), (12.2, 14)] if t == 20 else [(-6, 15)],
        noise=5.0,
    )


def count(draw, law):
    """A population that grows by counts, and has to pass gates far above and below its course."""
    model = sq.StateSpaceModel(
        initial=lambda: pm.Poisson("x", 3),
        transition=lambda x: pm.Deterministic("x", x + draw("born")),
        observation=lambda x: pm.Normal("y", x, 30),
    )
    lower, upper = np.array([[0, 30, 31, 31, 60], [5, 32, 33, 70, 60]])
    grids = [(np.arange(a, b + 1), 1) for a, b in zip(lower, upper, strict=True)]
    y = 30 + Y[:5]
    return Case(
        model,
        y,
        {"bounds": {"x": (lower, upper)}},
        lambda: grid_filter(
            grids,
            stats.poisson(3).logpmf,
            lambda old, new, t: law.logpmf(new - old),
            lambda x, t: stats.norm.logpdf(y[t], x, 30),
        ),
    )


def poisson():
    return count(lambda name: pm.Poisson(name, 8), stats.poisson(8))


def binomial():
    return count(lambda name: pm.Binomial(name, 30, 0.4), stats.binom(30, 0.4))


def negative_binomial():
    return count(lambda name: pm.NegativeBinomial(name, n=5, p=0.5), stats.nbinom(5, 0.5))


def plane(limits, grid, y=PAIRS):
    def log_normal(a, b, sd):
        return stats.norm.logpdf(a, b, sd).sum(axis=-1)

    return Case(
        walk(shape=(2,)),
        y,
        limits,
        lambda: grid_filter(
            [grid] * len(y),
            lambda x: log_normal(x, 0, 1),
            lambda old, new, t: log_normal(old, new, 0.3),
            lambda x, t: log_normal(y[t], x, 1),
        ),
    )


def mapped(first, second, function):
    """Return a grid in the plane from two of coordinates. ``function`` gives x, y and the area."""
    x, y, area = function(*np.meshgrid(first[0], second[0]))
    return np.column_stack([x.ravel(), y.ravel()]), (area * np.outer(second[1], first[1])).ravel()


def turned(total, gap):
    return (total + gap) / 2, (total - gap) / 2, 0.5


def polar(radius, angle, centre=0.0):
    return centre + radius * np.cos(angle), centre + radius * np.sin(angle), radius


def two_bands_in_a_plane():
    rules = [
        sq.Constraint(lambda x: x.sum(), 9, 9.05),
        sq.Constraint(lambda x: x[0] - x[1], 1, 1.02),
    ]
    grid = mapped(cells((9, 9.05), count=12), cells((1, 1.02), count=12), turned)
    return plane({"constraints": rules, "bounds": {"x": (0, None)}}, grid)


def two_far_parts_in_a_plane():
    grid = mapped(cells((-10.1, -10), (10, 10.1), count=8), cells((-5, 5), count=50), turned)
    rule = sq.Constraint(lambda x: x.sum() ** 2, 100, 10.1**2)
    return plane({"constraints": rule}, grid, np.array([[0.1, -0.1], [0.5, -0.45], [0, 0]]))


def thin_ring():
    grid = mapped(cells((2, 2.01), count=3), cells((0, 2 * np.pi), count=150), polar)
    return plane({"constraints": sq.Constraint(lambda x: (x**2).sum(), 4, 2.01**2)}, grid)


def small_far_ball():
    radii, angles = cells((0, 0.05), count=20), cells((0, 2 * np.pi), count=20)
    rule = sq.Constraint(lambda x: pm.math.sqrt(((x - 4) ** 2).sum()), upper=0.05)
    return plane({"constraints": rule}, mapped(radii, angles, lambda r, a: polar(r, a, 4.0)))


@cache
def growth_model():
    return benchmark.declare()


def ebinger(reading, seed=0):
    _, (y,) = benchmark.simulate(benchmark.kernels(reading, 10), 1, 1, np.random.default_rng(seed))

    def log_step(old, new, t):
        mean = old / 2 + 25 * old / (1 + old**2) + 8 * np.cos(1.2 * (t - 1))
        return -((new - mean) ** 2) / 20 - np.log(20 * np.pi) / 2

    return Case(
        growth_model(),
        y,
        {"bounds": {"x": (-5, 5)}},
        lambda: grid_filter(
            [cells((-5, 5))] * len(y),
            stats.norm(0, 2**0.5).logpdf,
            log_step,
            lambda x, t: stats.norm.logpdf(y[t], x**3 / 25 + x),
        ),
        {"sigma_x": 10**0.5, "sigma_y": 1.0},
    )


SIBLINGS = [
    narrow_band,
    far_tail,
    two_far_parts,
    many_narrow_parts,
    student,
    laplace,
    gamma,
    log_normal,
    poisson,
    binomial,
    negative_binomial,
    future_bound,
    two_bands_in_a_plane,
    two_far_parts_in_a_plane,
    thin_ring,
    small_far_ball,
]


def fit_case(case, **options):
    options = {"particles": 500, "chains": 20, "draws": 20, "random_seed": 1} | options
    method = sq.Constrained(**case.limits)
    return sq.sample(
        case.model, case.y, method=method, params=case.params, progressbar=False, **options
    )


def test_normal_tails_match_scipy():
    z = np.r_[-np.geomspace(1e-3, 1e5, 200), np.linspace(0, 5, 30)]
    logs = special.log_ndtr(z)
    assert_allclose([fast.log_cdf(each) for each in z], logs, rtol=1e-11)
    assert_allclose([fast.quantile(each) for each in logs], z, rtol=1e-9, atol=1e-12)
    assert fast.log_cdf(-np.inf) == -np.inf


def evidence(fit):
    """Return the log of the chains' mean evidence, and its standard error."""
    logs = fit.sample_stats["log_predictive"].values.sum(axis=1)
    total = special.logsumexp(logs) - np.log(len(logs))
    return total, np.exp(logs - total).std(ddof=1) / np.sqrt(len(logs))


def assert_evidence(fit, exact, most_error):
    total, error = evidence(fit)
    assert error < most_error
    assert abs(total - exact) < 4 * error + 0.005  # The grids are good to that.


def assert_means(fit, exact):
    means = fit.filtering["x_mean"].values
    errors = means.std(axis=0, ddof=1) / np.sqrt(len(means))
    assert (np.abs(means.mean(axis=0) - exact) < 5 * errors + 0.02).all()


@pytest.mark.parametrize("make", SIBLINGS)
def test_matches_a_grid(make):
    case = make()
    fit, (terms, means) = fit_case(case), case.exact()
    assert_evidence(fit, terms.sum(), 0.1)
    assert_means(fit, means)
    assert_allclose(fit.sample_stats["log_predictive"].mean("chain"), terms, atol=0.5)


@pytest.mark.parametrize("reading", benchmark.READINGS)
def test_ebingers_benchmark(reading):
    case = ebinger(reading)
    fit, (terms, means) = fit_case(case, particles=2000, chains=12), case.exact()
    assert_evidence(fit, terms.sum(), 0.2)
    assert_means(fit, means)
    assert np.abs(fit.posterior["x"]).max() <= 5


@pytest.mark.parametrize("reading", ["redrawn", "conditioned"])
def test_ten_particles_finish_ebingers_benchmark(reading):
    for seed in range(4):
        fit = fit_case(ebinger(reading, seed), particles=10, chains=4, random_seed=seed)
        assert np.isfinite(fit.sample_stats["log_predictive"]).all()


def test_paths_make_for_a_bound_that_lies_ahead():
    fit = fit_case(future_bound())
    # The data are 0 with sd 5, and x[20] is just above 12.
    steps = np.arange(25)
    prior = 1 + 0.09 * np.minimum.outer(steps, steps)
    covariance = np.linalg.inv(np.linalg.inv(prior) + np.eye(25) / 25)
    expected = covariance[20] / covariance[20, 20] * (12 + covariance[20, 20] / 12)
    assert_allclose(fit.posterior["x"].mean(("chain", "draw")), expected, atol=0.2)
    assert abs(fit.filtering["x_mean"][:, 19].mean()) < 0.1


def test_precision_looks_ahead_too():
    case = future_bound()
    fit = fit_case(case, chains=4, precision=0.05)
    assert abs(sq.compare({"fit": fit})["log_evidence"].item() - case.exact()[0].sum()) < 0.2


@pytest.mark.parametrize("distance", [2.5, 9])
def test_a_bound_that_only_the_step_before_can_meet(distance):
    def transition(x, v):
        pm.Deterministic("x", x + v)
        pm.Normal("v", v, 0.3)

    def initial():
        pm.Normal("x", 0, 1)
        pm.Normal("v", 0, 0.3)

    model = sq.StateSpaceModel(
        initial=initial, transition=transition, observation=lambda x: pm.Normal("y", x, 10)
    )
    steps, y = np.arange(8), np.zeros(8)
    loadings = 0.3 * np.maximum(steps[:, None] - steps, 0)
    prior = 1 + loadings @ loadings.T
    seen = prior + 100 * np.eye(8)
    sd = np.sqrt((prior - prior @ np.linalg.solve(seen, prior))[7, 7])
    exact = stats.multivariate_normal(cov=seen).logpdf(y) + stats.norm.logsf(distance)
    limits = {"bounds": {"x": (np.where(steps == 7, distance * sd, -np.inf), None)}}
    fit = fit_case(Case(model, y, limits, None))
    assert_evidence(fit, exact, 0.03)
    assert_means(fit, np.where(steps == 7, sd * stats.truncnorm(distance, np.inf).mean(), 0))


def test_a_stream_proposes_inside():
    case = narrow_band()
    method = sq.Constrained(**case.limits)
    stream = sq.Filter(case.model, method=method, particles=200, chains=10, random_seed=1)
    for y in case.y:
        stream.update(y)
    assert_evidence(stream.result(), case.exact()[0].sum(), 0.02)


def test_a_forecast_reaches_a_far_band():
    fit = fit_case(Case(walk(), Y[:2], {"bounds": {"x": (-9, 9)}}, None), chains=2)
    method = sq.Constrained(bounds={"x": (np.array([-9, -9, -9, 8.0]), 9)})
    ahead = sq.forecast(walk(), fit, 2, method=method, random_seed=1)
    assert ahead["x"][..., -1].min() >= 8


def test_checkpoints_with_and_without_a_twisted_filter(tmp_path, monkeypatch):
    case, name = future_bound(), "seqmc.inference._filters.constrained.constrained.needs_foresight"
    both = [fit_case(case, chains=2, checkpoint=tmp_path / "both.npz") for _ in range(2)]
    assert both[1].attrs["policy"] == "quadratic"
    assert evidence(both[0]) == evidence(both[1])
    with monkeypatch.context() as patch:
        patch.setattr(name, lambda *_: False)
        alone = fit_case(case, chains=2, checkpoint=tmp_path / "alone.npz")
    assert evidence(fit_case(case, chains=2, checkpoint=tmp_path / "alone.npz")) == evidence(alone)
