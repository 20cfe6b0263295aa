"""Constrained filters: exact answers where there are any, and feasibility everywhere."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import checks
import oracles
import seqmc as sq
from cases import CASES, STEPS, TIME

pytestmark = pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")
STRATEGIES = ("reject", "pdt", "mdt", "imdt")


def run(model, y, *, inputs=None, params=None, particles=200, **options):
    method, quiet = sq.Constrained(**options), {"random_seed": 1, "progressbar": False}
    return sq.sample(
        model, y, method=method, inputs=inputs, params=params, particles=particles, **quiet
    )


def weighted(fit, name):
    return fit.particles[name].values[np.isfinite(fit.particles["log_weight"].values)]


@cache
def plane():
    def place(p):
        pm.Deterministic("total", pm.Normal("p", p, 0.5, shape=2).sum())

    return sq.StateSpaceModel(
        initial=lambda: place(0),
        transition=place,
        observation=lambda p: pm.Normal("y", p, 0.5),
    )


OUTWARD = np.linspace([0, 0], [1.5, 1.0], 12)


@cache
def ebinger():
    def priors():
        pm.HalfNormal("q", 10)
        pm.HalfNormal("r", 10)

    def transition(x, q, t):
        pm.Normal("x", x / 2 + 25 * x / (1 + x**2) + 8 * pm.math.cos(1.2 * (t - 1)), q**0.5)

    return sq.StateSpaceModel(
        priors=priors,
        initial=lambda: pm.Normal("x", 0, 1),
        transition=transition,
        observation=lambda x, r: pm.Normal("y", x**3 / 25 + x, r**0.5),
    )


def ebinger_data(q, r, limit, rng, steps=50):
    path = [np.clip(rng.normal(), -limit, limit)]
    for k in range(steps - 1):
        x = path[-1]
        x = rng.normal(x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * k), q**0.5)
        path.append(np.clip(x, -limit, limit))
    x = np.array(path)
    return x, rng.normal(x**3 / 25 + x, r**0.5)


@pytest.mark.parametrize("strategy", ["reject", "pdt"])
def test_matches_a_grid(strategy):
    """Rejection drops the mass outside, and projection puts it on the two ends."""
    case, edges = CASES["scalar"](), np.linspace(-0.9, 1.2, 401)
    x = np.r_[edges[0], (edges[1:] + edges[:-1]) / 2, edges[-1]]

    def masses(mean, sd):
        mass = np.diff(stats.norm.cdf(np.r_[-np.inf, edges, np.inf], mean, sd))
        mass[..., [0, -1]] *= strategy == "pdt"
        return mass

    likelihood = stats.norm.logpdf(case.data["y"][:, None], x, 1.1)
    exact = oracles.forward_backward(
        "x", masses(0.5, 1.2), masses(0.8 * x[:, None], 0.6), likelihood, x
    )
    method = sq.Constrained(bounds={"x": (-0.9, 1.2)}, strategy=strategy)
    fit = case.sample(method, chains=400, particles=300)
    checks.assert_unbiased_filter(fit, exact)
    checks.assert_posterior(fit, exact)
    assert fit.sample_stats["n_constrained"].values.min() > 0


@pytest.mark.parametrize("strategy", ["reject", "pdt", "mdt"])
@pytest.mark.parametrize(
    "name", ["free_parameter", "deterministic_lag", "missing_correlated_component"]
)
def test_inactive_bounds_change_nothing(name, strategy):
    case = CASES[name]()
    method = sq.Constrained(bounds={"x": (-99, None)}, strategy=strategy)
    fit = case.sample(method, chains=400, particles=300)
    checks.assert_unbiased_filter(fit, case.exact)
    checks.assert_posterior(fit, case.exact)
    assert not fit.sample_stats["n_constrained"].values.any()


@pytest.mark.parametrize("limit", [5, np.inf])
@pytest.mark.parametrize(("strategy", "order"), [("mdt", 1), ("mdt", 5), ("imdt", 1)])
def test_mean_is_feasible_on_ebingers_benchmark(strategy, order, limit):
    rng, options = np.random.default_rng(0), {"strategy": strategy, "order": order}
    for q, r, n in [*((q, r, 50) for q in (1, 10) for r in (0.1, 10)), (10, 1, 1100)]:
        _, y = ebinger_data(q, r, limit, rng)
        fit = run(
            ebinger(), y, params={"q": q, "r": r}, particles=n, bounds={"x": (-5, 5)}, **options
        )
        assert np.abs(fit.filtering["x_mean"].values).max() <= 5
        assert np.abs(weighted(fit, "x")).max() > 5
        x, weights = fit.particles["x"].values, np.exp(fit.particles["log_weight"].values)
        assert_allclose((weights * x).sum(axis=2), fit.filtering["x_mean"], atol=1e-6)
        moved, fallback = (
            fit.sample_stats[k].values for k in ("n_constrained", "constraint_fallback")
        )
        assert_array_equal(fallback, (moved > order) & (strategy == "mdt"))


def test_rounding_does_not_take_a_projected_mean_outside():
    _, y = ebinger_data(10, 1, np.inf, np.random.default_rng(0))
    fit = run(ebinger(), y, params={"q": 10, "r": 1}, bounds={"x": (-5, 5)}, strategy="pdt")
    assert np.abs(fit.filtering["x_mean"].values).max() == np.abs(weighted(fit, "x")).max() == 5


def test_mdt_moves_one_particle_to_the_heaviest_place_that_will_do():
    model = CASES["scalar"]().model
    options = {"params": {"rho": 0.8, "sigma": 0.6}, "particles": 20, "strategy": "mdt"}
    free = run(model, [3.0], bounds={"x": (None, 99)}, **options)
    x = free.particles["x"].values[0, 0]
    limit = free.filtering["x_mean"].values[0, 0] - 0.05
    fit = run(model, [3.0], bounds={"x": (None, limit)}, **options)
    placed = fit.particles["x"].values[0, 0]
    [moved] = np.flatnonzero(placed != x)
    weights = stats.norm.pdf(3, x, 1.1)
    assert moved == np.argmax(weights * (x - limit))
    grid = np.linspace(-5, 5, 100_001)
    own = stats.norm.pdf(3, grid, 1.1)
    works = np.delete(weights * (x - limit), moved).sum() + own * (grid - limit) <= 0
    assert_allclose(placed[moved], grid[np.argmax(own * works)], atol=1e-3)
    expected = stats.norm.pdf(3, placed, 1.1)
    assert_allclose(np.exp(fit.particles["log_weight"][0, 0]), expected / expected.sum())


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_moving_ball_with_an_input_of_its_own(strategy):
    ball = sq.Constraint(
        lambda p, c: pm.math.sqrt(((p - c) ** 2).sum()), upper=lambda t: 0.4 + t / 64
    )
    centre = OUTWARD / 4
    options = {"constraints": [ball], "bounds": {"p": (None, [np.inf, 0.4])}}
    fit = run(plane(), OUTWARD, inputs={"c": centre}, strategy=strategy, **options)
    p, alive = fit.particles["p"].values, np.isfinite(fit.particles["log_weight"].values)
    assert_allclose(fit.particles["total"], p.sum(axis=-1), atol=1e-12)
    if "mdt" in strategy:
        p, alive = fit.filtering["p_mean"].values[:, :, None], np.s_[:]
    excess = np.linalg.norm(p - centre[:, None], axis=-1) - (0.4 + np.arange(12) / 64)[:, None]
    assert -0.01 < excess[alive].max() <= 0
    assert p[alive][..., 1].max() <= 0.4
    assert strategy != "pdt" or alive.all()


def test_projection_is_the_nearest_point():
    drawn = (
        run(plane(), OUTWARD[:1], bounds={"total": (None, 99)}, strategy="pdt")
        .particles["p"]
        .values
    )
    fit = run(plane(), OUTWARD[:1], bounds={"total": (None, 0.2)}, strategy="pdt")
    excess = np.maximum(drawn.sum(axis=-1, keepdims=True) - 0.2, 0)
    assert_allclose(fit.particles["p"], drawn - excess / 2, atol=1e-9)
    assert_array_equal(fit.sample_stats["n_constrained"], (excess > 0).sum(axis=(2, 3)))
    curved = sq.Constraint(lambda p: 2 * pm.math.exp(p), [1.6, 1.0], 2.2)
    fit = run(plane(), OUTWARD[:1], constraints=curved, strategy="pdt")
    assert_allclose(fit.particles["p"], drawn.clip(np.log([0.8, 0.5]), np.log(1.1)), atol=1e-9)


def test_a_mean_in_a_hole_is_reported():
    ring = sq.Constraint(lambda p: (p**2).sum(), lower=0.25)
    fit = run(plane(), 0 * OUTWARD, constraints=ring, strategy="mdt")
    assert (fit.filtering["p_mean"].values ** 2).sum(axis=-1).min() >= 0.25
    assert fit.sample_stats["constraint_fallback"].values.max() == 2


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_arrays_over_time_equal_functions_and_streams(strategy):
    case = CASES["scalar"]()
    array, function = (
        sq.Constrained(bounds={"x": (lower, None)}, strategy=strategy)
        for lower in (TIME / 8, lambda t: t / 8)
    )
    fit = case.sample(array, chains=2)
    assert_array_equal(
        fit.filtering["x_mean"], case.sample(function, chains=2, cores=2).filtering["x_mean"]
    )
    assert (fit.filtering["x_mean"].values >= TIME / 8).all()
    stream = sq.Filter(case.model, method=array, params=case.params, chains=2, random_seed=1)
    for y in case.data["y"]:
        stream.update(y)
    assert_array_equal(
        stream.result().sample_stats["n_constrained"], fit.sample_stats["n_constrained"]
    )
    with pytest.raises(sq.ModelError, match="run out"):
        stream.update(0.0)


def test_rejected_particles_may_leave_the_models_domain():
    model = sq.StateSpaceModel(
        initial=lambda: pm.Normal("x", 1, 0.7),
        transition=lambda x: pm.Normal("x", pm.math.sqrt(x), 0.7),
        observation=lambda x: pm.Poisson("y", x),
    )
    fit = run(model, [1, 0, 2], bounds={"x": (0, None)}, ess_threshold=0)
    assert weighted(fit, "x").min() >= 0


def test_compare_flags_the_evidence():
    case = CASES["scalar"]()
    fits = {
        s: case.sample(sq.Constrained(bounds={"x": (-1, 1)}, strategy=s)) for s in ("reject", "pdt")
    }
    warnings = sq.compare(fits)["warning"]
    assert "constraints hold" in warnings["reject"]
    assert "approximate" in warnings["pdt"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": {"x": (1, -1)}}, "reversed"),
        ({"bounds": {"x": (lambda t: t - 2, 1)}, "strategy": "pdt"}, "step 4.*reversed"),
        ({"bounds": {"x": (np.nan, 1)}}, "NaN"),
        ({"bounds": {"x": 1}}, "pair"),
        ({"bounds": {"xx": (0, 1)}}, "Did you mean 'x'"),
        ({"bounds": {"x": (np.zeros(STEPS + 1), 1)}}, "9 steps"),
        ({"bounds": {"x": (np.zeros((STEPS, 2)), 1)}}, "shape"),
        ({"bounds": {"x": (0, 1)}, "strategy": "mdt", "order": 1001}, "1000 particles"),
        ({"constraints": sq.Constraint(lambda x, u: x + u, 0)}, "inputs="),
        ({"constraints": sq.Constraint(lambda x: x > 0, 0)}, "truth value"),
        ({"constraints": sq.Constraint(lambda rho: rho, 0)}, "no state"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(sq.ModelError, match=message):
        CASES["scalar"]().sample(sq.Constrained(**options))


def test_constraints_that_do_not_fit_the_model():
    with pytest.raises(sq.ModelError, match=r"sq.Constrained\(bounds="):
        CASES["scalar"]().sample("constrained")
    with pytest.raises(sq.ModelError, match=r"discrete.*reject"):
        CASES["hidden_markov"]().sample(sq.Constrained(bounds={"z": (0, 1)}, strategy="pdt"))
    for initial in (lambda: pm.Beta("x", 2, 2), lambda: pm.Uniform("x", 0, 1.5)):
        with pytest.raises(sq.ModelError, match="outside the support"):
            run(CASES["scalar"]().model.replace(initial=initial), [0.0], bounds={"x": (2, 3)})


@pytest.mark.parametrize("strategy", ["reject", "pdt", "mdt"])
def test_jointly_infeasible_constraints(strategy):
    bounds = {"p": (-1, 1), "total": (np.where(np.arange(12) < 3, -9, 3), None)}
    with pytest.raises(sq.CollapseError, match=r"step 3.*hold together") as caught:
        run(plane(), OUTWARD, bounds=bounds, strategy=strategy)
    assert caught.value.result.filtering.sizes["time"] == 3
