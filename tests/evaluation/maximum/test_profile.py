"""Profiles against closed forms.

Two means ``a`` and ``b`` are seen through a shared state, so their log-likelihood is a known
paraboloid. The interval of any function of them is then its range over an ellipse, as far as that
lies in the priors' support.
"""

import pickle
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from matplotlib.figure import Figure
from scipy import optimize, stats

import seqmc as sq

COVARIANCE, Z = np.array([[2.0, 1.0], [1.0, 2.0]]), stats.norm.ppf(0.975)
FUNCTIONS = {
    "ratio": lambda a, b: a / b,
    "total": lambda a, b: a + b,
    "share": lambda a, b: a**2 / (a**2 + b**2),
    "amplitude": lambda a, b: (a**2 + b**2) ** 0.5,
    "square": lambda a, b: a**2,
}
ORACLES = FUNCTIONS | {"a": lambda a, b: a, "b": lambda a, b: b, "p[z]": lambda a, b: 1 - a - b}


def with_functions(a, b):
    for name, function in FUNCTIONS.items():
        pm.Deterministic(name, function(a, b))


def positive():
    with_functions(pm.HalfNormal("a", 2), pm.Uniform("b", 0, 100))
    pm.Normal("unused")


def real():
    with_functions(pm.Normal("a", 0, 2), pm.Normal("b", 0, 2))


def nested():
    pm.Uniform("b", 0, pm.HalfNormal("a", 2))


def simplex():
    p = pm.Dirichlet("p", np.ones(3), dims="part")
    pm.Deterministic("a", p[0])
    pm.Deterministic("b", p[1])


def by_ratio():
    pm.Deterministic("a", pm.LogNormal("ratio") * pm.HalfNormal("b", 2))


def confounded():
    pm.Deterministic("a", pm.LogNormal("u") * pm.LogNormal("v"))
    pm.Normal("b")


def two_hills():
    u = pm.Normal("u", 0, 2)
    pm.Deterministic("a", u**2)
    pm.Deterministic("b", 0.1 * u)


def two_ridges():
    u, v = pm.Normal("u", 0, 2), pm.Normal("v", 0, 2)
    pm.Deterministic("a", 4 * v**2)
    pm.Deterministic("b", u + 0.3 * v)


def stepped():
    k = pm.DiscreteUniform("k", 0, 3)
    pm.Deterministic("a", pm.Normal("u", 0, 2) + k)
    pm.Deterministic("b", 0.3 * k)


@cache
def declare(priors):
    return sq.StateSpaceModel(
        priors=priors,
        initial=lambda: pm.Normal("x", 0, 1),
        transition=lambda x: pm.Normal("x", 0 * x, 1),
        observation=lambda x, a, b: pm.Normal("y", pt.stack([a, b]) + x, 1),
        coords={"part": ["x", "y", "z"]},
    )


def series(means, steps=50):
    noise = np.random.default_rng(0).normal(size=(steps, 2))
    return {"y": noise - noise.mean(axis=0) + means}


def fall(a, b, means, steps=50):
    gap = np.stack(np.broadcast_arrays(a - means[0], b - means[1]), axis=-1)
    return steps / 2 * np.einsum("...i,ij,...j", gap, np.linalg.inv(COVARIANCE), gap)


def ellipse(means, steps=50):
    angle, radius = np.linspace(0, 2 * np.pi, 2001), np.linspace(0, Z, 500)[:, None, None]
    disc = radius * np.stack([np.cos(angle), np.sin(angle)], axis=-1)
    return np.moveaxis(means + disc @ np.linalg.cholesky(COVARIANCE / steps).T, -1, 0)


def profile(priors, means, name, steps=50, **options):
    """Return a profile, having checked that it issued just the warnings that it lists."""
    options = {"random_seed": 1, "progressbar": False, "cores": 1} | options
    with warnings.catch_warnings(record=True) as issued:
        warnings.simplefilter("always", sq.SamplingWarning)
        found = sq.profile(declare(priors), series(means, steps), name, **options)
    assert [str(each.message) for each in issued] == found.warnings
    return found


def maximize(priors, means, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sq.SamplingWarning)
        return sq.maximize(
            declare(priors), series(means), random_seed=1, progressbar=False, **options
        )


def says(found, words):
    return any(words in each for each in found.warnings) and words in " ".join(str(found).split())


@pytest.mark.parametrize(
    ("priors", "means", "steps", "name", "allowed"),
    [
        (positive, (1, 0.8), 50, "b", lambda a, b: b > 0),
        (positive, (1, 0.8), 50, "ratio", lambda a, b: b > 0),
        (by_ratio, (1, 0.8), 50, "ratio", lambda a, b: b > 0),
        (positive, (1, 0.1), 50, "total", lambda a, b: b > 0),
        (positive, (1, 0.8), 50, "share", lambda a, b: b > 0),
        (real, (1, 0.2), 50, "amplitude", lambda a, b: a > 0),
        (real, (-1, 0.2), 50, "square", lambda a, b: a < 0),
        (nested, (1, 0.9), 50, "b", lambda a, b: b < a),
        (simplex, (0.3, 0.5), 800, "p[z]", lambda a, b: a + b < 1),
    ],
)
def test_an_interval_is_the_range_over_the_confidence_region(priors, means, steps, name, allowed):
    found, (a, b) = profile(priors, means, name, steps), ellipse(means, steps)
    values = ORACLES[name](a, b)[allowed(a, b)]
    # The oracle's grid limits the tolerance, where a support cuts the ellipse.
    assert found.interval == pytest.approx((values.min(), values.max()), abs=1e-3)
    assert found.estimate == pytest.approx(ORACLES[name](*means), abs=1e-3)
    assert (found.ends, len(found.pieces), found.se_mc) == (("closed", "closed"), 1, 0)


def test_the_points_are_maxima_at_their_values():
    found = profile(positive, (1, 0.8), "ratio", level=0.9)
    assert found.cutoff == pytest.approx(stats.norm.ppf(0.95) ** 2 / 2)
    points = found.points
    assert list(points) == ["log_likelihood", "mcse", "a", "b"]
    np.testing.assert_allclose(points.a / points.b, points.index)
    top = stats.multivariate_normal((1, 0.8), COVARIANCE).logpdf(series((1, 0.8))["y"]).sum()

    def least(ratio):
        return optimize.minimize_scalar(lambda b: fall(ratio * b, b, (1, 0.8))).fun

    np.testing.assert_allclose(top - points.log_likelihood, points.index.map(least), atol=1e-4)
    np.testing.assert_allclose(list(map(least, found.interval)), found.cutoff, atol=1e-4)
    np.testing.assert_allclose(top - found.curve[::9], found.curve.index[::9].map(least), atol=0.03)


def test_an_interval_that_runs_into_a_bound_says_so():
    for b in (0.1, -0.1):
        found = profile(positive, (1, b), "b")
        # Below the bound, the fall is measured from the best value that is allowed.
        high = b + np.sqrt(min(b, 0) ** 2 + Z**2 * 2 / 50)
        assert found.interval == pytest.approx((0, high), abs=1e-4)
        assert found.ends == ("bound", "closed")
        assert says(found, "runs into the lower bound 0")


def test_a_parameter_that_is_not_identified_has_an_interval_that_never_closes():
    found = profile(confounded, (1, 0.8), "u")
    assert (found.interval, found.ends) == ((0, np.inf), ("bound", "open"))
    assert says(found, "does not close above")
    assert profile(confounded, (1, 0.8), "a").interval == pytest.approx(
        1 + Z * np.array([-0.2, 0.2]), abs=1e-4
    )


def test_a_ratio_whose_denominator_may_be_zero_has_fiellers_two_pieces():
    found, (a, b), bar = profile(real, (1, 0.2), "ratio"), (1, 0.2), Z**2 / 50
    low, high = np.sort(np.roots([b * b - 2 * bar, 2 * bar - 2 * a * b, a * a - 2 * bar]))
    np.testing.assert_allclose(found.pieces, [(-np.inf, low), (high, np.inf)], rtol=1e-3)
    assert says(found, "is in 2 pieces")


def pieces_of(grid, falls):
    return grid[np.flatnonzero(np.diff(falls - falls.min() < Z**2 / 2))].reshape(-1, 2)


def test_a_higher_hill_is_climbed_and_both_are_in_the_interval():
    means, u = (4, 0.06), np.linspace(-3, 3, 60001)
    lower = maximize(two_hills, means, starts={"u": -2})
    for options in ({"best": lower}, {"starts": {"u": -2}}):
        found = profile(two_hills, means, "u", **options)
        np.testing.assert_allclose(
            found.pieces, pieces_of(u, fall(u**2, 0.1 * u, means)), atol=1e-3
        )
        assert says(found, "nats higher than")
        again = maximize(two_hills, means, starts=found.params)
        assert found.log_likelihood == pytest.approx(again.log_likelihood, abs=1e-4)
        assert again.log_likelihood > lower.log_likelihood + 0.5


@pytest.mark.parametrize("seed", range(2))
def test_a_second_ridge_of_the_other_parameters_is_found_from_one_start(seed):
    means, u, v = (4, 0), np.linspace(-1, 1, 2001), np.linspace(-1.2, 1.2, 2401)[:, None]
    found = profile(two_ridges, means, "u", starts={"u": -0.3, "v": 1}, random_seed=seed)
    expected = pieces_of(u, fall(4 * v**2, u + 0.3 * v, means).min(axis=0))
    np.testing.assert_allclose(found.pieces, expected, atol=2e-3)


def test_a_discrete_parameter_is_maximized_over_at_each_point():
    means, u, k = (1, 0.42), np.linspace(-3, 3, 60001), np.arange(4)[:, None]
    found = profile(stepped, means, "u")
    expected = pieces_of(u, fall(u + k, 0.3 * k, means).min(axis=0))
    assert len(expected) > 1
    np.testing.assert_allclose(found.pieces, expected, atol=1e-3)
    assert {1, 2} <= set(found.points.k)


def test_a_grid_of_ones_own_is_kept_and_may_be_too_short():
    grid = [0.4, 0.7, 0.9, 1.2]
    found = profile(positive, (1, 0.8), "a", values=grid)
    assert set(grid) <= set(found.points.index)
    assert found.interval == pytest.approx((1 - 0.2 * Z, np.inf), abs=1e-4)
    assert says(found, "Extend values")


def test_the_only_free_parameter_has_a_profile():
    found = profile(real, (1, 0.8), "a", params={"b": 0.8})
    assert found.interval == pytest.approx(1 + Z * np.sqrt(1.5 / 50) * np.array([-1, 1]), abs=1e-4)


def test_a_unit_of_a_panel_is_named_by_its_label(tmp_path):
    model = sq.StateSpaceModel(
        priors=lambda: (pm.Normal("level", 0, 5, dims="town"), pm.HalfNormal("sd", 2)),
        initial=lambda: pm.Normal("x", 0, 1),
        transition=lambda x: pm.Normal("x", 0 * x, 1),
        observation=lambda x, level, sd: pm.Normal("y", level + x, sd),
    )
    y = np.random.default_rng(0).normal([[0], [3]], 2, (2, 30))
    table = pd.DataFrame({"town": np.repeat(["Bath", "York"], 30), "y": y.ravel()})
    options = {"units": "town", "random_seed": 1, "progressbar": False}
    best = sq.maximize(model, table, **options)
    found = sq.profile(model, table, "level[York]", best=best, **options)
    half = np.sqrt(y.var(axis=1).sum() * np.expm1(Z**2 / 60))
    assert found.interval == pytest.approx(y[1].mean() + np.array([-half, half]), abs=1e-4)
    assert list(found.points) == ["log_likelihood", "mcse", "level[Bath]", "sd"]
    sq.save(found, tmp_path / "york.nc")
    assert sq.load(tmp_path / "york.nc").params["level"]["York"] == pytest.approx(y[1].mean(), 1e-4)


def test_a_particle_profile_is_near_the_exact_one():
    options = {"steps": 20, "starts": 1}
    exact = profile(by_ratio, (2, 1.6), "a", **options)
    found = profile(by_ratio, (2, 1.6), "a", inner="bootstrap", **options)
    # A tenth of a nat at the cut-off moves an end by 0.016.
    assert found.interval == pytest.approx(exact.interval, abs=0.03)
    assert found.se_stat == pytest.approx(np.sqrt(2 / 20), rel=0.1)
    assert 0 < found.se_mc < 0.2 * found.se_stat
    assert found.cutoff == pytest.approx(exact.cutoff * (1 + (found.se_mc / found.se_stat) ** 2))
    assert (found.points.mcse > 0).all()
    assert "Monte Carlo error" in str(found)
    assert sq.plot_profile(found, ax=Figure().subplots()).containers[0].has_yerr


def test_cores_checkpoints_and_files_change_nothing(tmp_path):
    found = profile(positive, (1, 0.1), "ratio")
    assert found.ends == ("closed", "open")
    sq.save(found, tmp_path / "ratio.nc")
    others = [
        profile(positive, (1, 0.1), "ratio", cores=2, checkpoint=tmp_path / "search"),
        profile(positive, (1, 0.1), "ratio", checkpoint=tmp_path / "search"),
        sq.load(tmp_path / "ratio.nc"),
        pickle.loads(pickle.dumps(found)),
    ]
    for other in others:
        assert (str(other), other._repr_html_()) == (str(found), found._repr_html_())
        assert (other.pieces, other.params) == (found.pieces, found.params)
        pd.testing.assert_frame_equal(other.points, found.points)
    with pytest.raises(sq.DataError):
        profile(positive, (1, 0.1), "a", checkpoint=tmp_path / "search")
    ax = sq.plot_profile(others[2], ax=Figure().subplots())
    assert ax.lines[0].get_ydata()[0] == found.log_likelihood - found.cutoff
    assert "open above" in ax.get_legend().get_texts()[-1].get_text()


@pytest.mark.parametrize(
    ("priors", "name", "options", "words"),
    [
        (positive, "ration", {}, "Did you mean 'ratio'"),
        (positive, ["a", "b"], {}, "one quantity at a time"),
        (positive, "unused", {}, "does not depend on 'unused'"),
        (real, "a", {"params": {"a": 1}}, "it is fixed"),
        (real, "square", {"params": {"a": 1}}, "all that it depends on is fixed"),
        (simplex, "p", {}, r"one number of 'p', from 'p\[x\]'"),
        (simplex, "p[3]", {}, "one number of 'p'"),
        (stepped, "k", {}, "'k': it is discrete"),
        (stepped, "a", {}, "depends on the discrete 'k'"),
        (positive, "a", {"level": 95}, "between 0 and 1"),
        (positive, "a", {"values": 20}, "list of finite numbers"),
        (positive, "b", {"values": [1, 200]}, "between 0 and 100"),
        (positive, "a", {"values": [1, 2], "inner": "bootstrap"}, "at least 7"),
        (positive, "a", {"best": {"a": 1}}, "result of sq.maximize"),
    ],
)
def test_what_has_no_profile_is_refused(priors, name, options, words):
    with pytest.raises(sq.ModelError, match=words):
        profile(priors, (1, 0.8), name, **options)


def test_a_maximum_of_another_fit_is_not_taken_on_trust():
    best = maximize(real, (1, 0.8), params={"b": 0.8})
    with pytest.raises(sq.ModelError, match="the same model and params="):
        profile(real, (1, 0.8), "a", best=best)
    with pytest.raises(sq.ModelError, match=r"has 'b' fixed at 0\.8"):
        profile(real, (1, 0.8), "a", best=best, params={"b": 0.5})
    found = profile(real, (2, 0.8), "a", 100, best=best, params={"b": 0.8})
    assert says(found, "served only as a start")
    assert found.estimate == pytest.approx(2, abs=1e-4)
