"""Maxima of deterministic likelihoods, against statsmodels and closed forms."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy import stats

import seqmc as sq
from seqmc.inference._kalman.kalman import Kalman
from seqmc.inference._maximum import newton
from seqmc.inference._maximum.curvature import covariance, spread_of
from seqmc.inference._maximum.job import open_work
from seqmc.inference._maximum.search import find_maximum
from tests.models.classic.test_switching import GNP

NILE = sm.datasets.nile.load_pandas().data["volume"].to_numpy()
NOISE = np.random.default_rng(1).normal(size=100)


def level_priors():
    pm.HalfNormal("q", 1)
    pm.HalfNormal("r", 1)
    pm.HalfNormal("extra", 1e-3)


LEVEL = sq.StateSpaceModel(
    priors=level_priors,
    initial=lambda: pm.Flat("x"),
    transition=lambda x, q: pm.Normal("x", x, q),
    observation=lambda x, r, extra: pm.Normal("y", x, pm.math.sqrt(r**2 + extra**2)),
)


def line_priors():
    pm.Flat("c")
    pm.Normal("a", 0, 1e4)
    pm.Normal("b", 0, 1)
    pm.HalfFlat("s")


LINE = sq.StateSpaceModel(
    priors=line_priors, observation=lambda a, b, c, s, x, y=0.0: pm.Normal("y", c + a * b * x, s)
)


def search(model, data, seed=0, **options):
    with open_work(model, data, random_seed=seed, progressbar=False, **options) as work:
        return find_maximum(work)


def level(data, seed=0, **options):
    return search(LEVEL, data, seed, params={"extra": 0.0}, **options)


def errors(found):
    """Return the standard errors of the coordinates."""
    names = found.surface.chart.names
    return dict(zip(names, np.sqrt(covariance(found.summit).diagonal()), strict=True))


def said(found):
    return " ".join(found.summit.warnings)


def assert_nile(found, unit=1.0):
    variances = np.array([found.params["r"], found.params["q"]]) ** 2 / unit**2
    theirs = sm.tsa.UnobservedComponents(NILE, "llevel", use_exact_diffuse=True)
    at = theirs.smooth(variances, cov_type="approx")
    np.testing.assert_allclose(variances, [15098.5, 1469.18], rtol=1e-4)
    assert found.summit.log_likelihood + 99 * np.log(unit) == pytest.approx(at.llf, abs=1e-7)
    ours = 2 * variances * [errors(found)["r"], errors(found)["q"]]
    np.testing.assert_allclose(ours, at.bse, rtol=1e-4)
    assert not found.summit.warnings


@pytest.mark.parametrize("unit", [1.0, 1e6, 1e-9])
def test_every_start_finds_the_nile_in_any_unit(unit):
    for seed in range(5):
        assert_nile(level(NILE * unit, seed), unit)


@pytest.mark.parametrize(("q", "r"), [(1e-60, 100), (1e9, 1e-30), (1e-9, 1e-9), (1e30, 1e30)])
def test_a_start_on_a_plateau_or_far_away_finds_the_top(q, r):
    assert_nile(level(NILE, starts={"q": q, "r": r}))


def test_differences_do_where_there_is_no_score(monkeypatch):
    monkeypatch.setattr(Kalman, "_score", lambda *_: None)
    found = level(NILE * 1e6)
    assert found.summit.attrs["gradient"] == "differences"
    assert_nile(found, 1e6)


def test_tasks_give_what_one_batch_does(monkeypatch):
    together = level(NILE * 1e6)
    monkeypatch.setattr(newton, "_DEAR", 0)
    apart = level(NILE * 1e6, cores=2)
    for one, other in zip(together.climbs, apart.climbs, strict=True):
        np.testing.assert_array_equal(one.points, other.points)
    np.testing.assert_array_equal(together.summit.information, apart.summit.information)


def test_too_few_iterations_are_warned_of():
    assert "not converged after 2 iterations" in said(level(NILE, iterations=2))


def test_a_variance_of_zero_is_a_boundary_and_leaves_the_other_error_right():
    found = level(NOISE)
    assert found.summit.bounds.tolist() == [-1, 0]
    assert "'q' is on the boundary" in said(found)
    assert found.params["r"] == pytest.approx(NOISE.std(ddof=1), rel=1e-5)
    assert np.isnan(errors(found)["q"])
    assert errors(found)["r"] == pytest.approx((2 * 99) ** -0.5, rel=1e-4)


def test_variances_that_count_by_their_sum_are_not_identified_even_if_one_ends_near_zero():
    for seed in range(6):
        found = search(LEVEL, NILE, seed)
        assert "'r', 'extra' not identified" in said(found)
        assert (found.summit.rank, found.summit.bounds.any()) == (2, False)
        assert errors(found)["q"] == pytest.approx(errors(level(NILE))["q"], rel=1e-4)


def test_an_unbounded_likelihood_is_named():
    found = level(np.ones(20))
    assert "unbounded" in said(found)
    assert found.summit.information is None


@pytest.mark.parametrize("unit", [1.0, 1e7])
@pytest.mark.parametrize("starts", [None, {"a": 0, "b": 0}])
def test_a_product_is_identified_and_its_factors_are_not(unit, starts):
    years = np.arange(1900.0, 2000.0)
    y = unit * (3 + 0.5 * years + NOISE)
    found = search(LINE, y, inputs={"x": years}, starts=starts)
    theirs, (_, a, b, _) = sm.OLS(y, sm.add_constant(years)).fit(), found.summit.point
    wanted = theirs.bse * np.sqrt(98 / 100)
    assert found.summit.log_likelihood == pytest.approx(theirs.llf, abs=1e-6)
    assert "'a', 'b' not identified" in said(found)
    assert np.isnan([errors(found)["a"], errors(found)["b"]]).all()
    assert errors(found)["c"] == pytest.approx(wanted[0], rel=1e-3)
    spread, slope = spread_of(found.summit), np.array([0, b, a, 0])
    assert not spread.is_unidentified(slope[None])
    assert np.sqrt(slope @ spread.inverse @ slope) == pytest.approx(wanted[1], rel=1e-3)


def test_rounding_on_the_way_to_infinity_is_not_climbed():
    model = sq.StateSpaceModel(
        priors=lambda: [pm.HalfNormal("mu", 5), pm.HalfNormal("alpha", 5)],
        observation=lambda mu, alpha, y=0: pm.NegativeBinomial("y", mu=mu, alpha=alpha),
    )
    y = np.random.default_rng(1).binomial(100, 0.1, size=500)
    for seed in range(5):
        found = search(model, y, seed)
        limit = stats.poisson.logpmf(y, y.mean()).sum()
        assert found.summit.log_likelihood == pytest.approx(limit, abs=1e-3)
        assert found.summit.bounds.tolist() == [0, 1]
        assert errors(found)["mu"] == pytest.approx(y.sum() ** -0.5, rel=1e-3)


def test_a_kink_is_warned_of_and_does_not_pass_for_precision():
    model = sq.StateSpaceModel(
        priors=lambda: pm.Flat("m"), observation=lambda m, y=0.0: pm.Laplace("y", m, 1)
    )
    y = np.random.default_rng(0).laplace(size=401)
    found = search(model, y)
    assert found.params["m"] == pytest.approx(np.median(y), abs=1e-4)
    assert "not smooth in 'm'" in said(found)
    assert errors(found)["m"] == pytest.approx(401**-0.5, rel=0.4)


def test_a_panel_with_a_hierarchy_that_is_not_centred():
    def priors():
        z = pm.Normal("z", 0, 1, dims="site")
        pm.Deterministic("m", pm.Normal("mu", 0, 1) + pm.HalfNormal("tau", 1) * z, dims="site")
        pm.HalfNormal("s", 1)

    model = sq.StateSpaceModel(priors=priors, observation=lambda m, s, y=0.0: pm.Normal("y", m, s))
    y = NOISE.reshape(10, 10) + 3.0 * np.arange(10)
    time, site = np.indices(y.shape).reshape(2, -1)
    found = search(model, pd.DataFrame({"time": time, "site": site, "y": y.ravel()}), units="site")
    fitted = stats.norm.logpdf(y, y.mean(axis=0), (y - y.mean(axis=0)).std())
    np.testing.assert_allclose(found.summit.by_unit, fitted.sum(axis=0), atol=1e-5)
    assert "'z', 'mu', 'tau' not identified" in said(found)
    assert found.summit.rank == 11
    assert errors(found)["s"] == pytest.approx(200**-0.5, rel=1e-4)


def test_hamiltons_model():
    found = search(sq.models.markov_switching(2, 4, presample=GNP[:4]), GNP[4:])
    ours = found.params
    params = np.r_[ours["switching"][:, 0], ours["level"], ours["sigma_y"] ** 2, ours["ar"]]
    theirs = sm.tsa.MarkovAutoregression(GNP, 2, order=4, switching_ar=False)
    at = theirs.smooth(params, cov_type="approx")
    assert found.summit.log_likelihood == pytest.approx(-181.26339, abs=1e-5)
    assert found.summit.log_likelihood == pytest.approx(at.llf, abs=1e-8)
    lags = [errors(found)[f"ar[{lag}]"] for lag in range(1, 5)]
    np.testing.assert_allclose(lags, at.bse[5:], rtol=1e-4)


def test_a_probability_of_zero_in_a_simplex_is_a_boundary():
    model = sq.StateSpaceModel(
        priors=lambda: pm.Dirichlet("p", np.ones(3)),
        observation=lambda p, y=0: pm.Categorical("y", p),
    )
    for starts in (None, {"p": [1e-100, 0.5, 0.5]}):
        found = search(model, np.repeat([1, 2], [30, 70]), starts=starts)
        assert "'p' is on the boundary" in said(found)
        assert "identified" not in said(found)
        spread = spread_of(found.summit)
        slopes = found.surface.chart.jacobians(found.summit.point)["p"]
        assert spread.is_on_edge(slopes[1:]).tolist() == [False, False]
        assert slopes[1] @ spread.inverse @ slopes[1] == pytest.approx(0.3 * 0.7 / 100, rel=1e-3)
