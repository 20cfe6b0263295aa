"""The last stage on a Gaussian model under the bootstrap filter, whose true likelihood is known."""

import contextlib

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import linalg, optimize, stats

import seqmc as sq
from seqmc.inference._maximum.curvature import covariance
from seqmc.inference._maximum.found import Climb
from seqmc.inference._maximum.job import open_work
from seqmc.inference._maximum.polish import finish, summit

RHO, STEPS = 0.8, 40
TRUTH = {"level": 2.0, "gain": 1.0, "root": 0.0, "shift": 0.0, "step": 0.5, "noise": 1.0}


def declared(dims=None):
    def priors():
        pm.Normal("level", 0, 3, dims=dims)
        pm.Normal("gain", 1, 1)
        pm.Normal("root", 0, 1)
        pm.Uniform("shift", 0, 5, default_transform=None)
        pm.HalfNormal("step", 1)
        pm.HalfNormal("noise", 1)

    def observation(x, level, gain, root, shift, noise):
        pm.Normal("y", x + gain * level + root**2 + shift, noise * pm.math.exp(root / 15))

    return sq.StateSpaceModel(
        priors=priors,
        initial=lambda step: pm.Normal("x", 0, step / np.sqrt(1 - RHO**2)),
        transition=lambda x, step: pm.Normal("x", RHO * x, step),
        observation=observation,
    )


def law(level, gain, root, shift, step, noise):
    states = step**2 / (1 - RHO**2) * linalg.toeplitz(RHO ** np.arange(STEPS))
    errors = (noise * np.exp(root / 15)) ** 2 * np.eye(STEPS)
    return stats.multivariate_normal(
        np.full(STEPS, gain * level + root**2 + shift), states + errors
    )


MODEL, Y = declared(), law(**TRUTH).rvs(random_state=1)


@pytest.fixture(autouse=True)
def less_work(monkeypatch):
    for curvature, aim in summit._AIMS.items():
        monkeypatch.setitem(summit._AIMS, curvature, aim._replace(budget=aim.budget / 4))


@contextlib.contextmanager
def working(free, y=Y, seed=0, model=MODEL, fixed=(), **options):
    params = {k: v for k, v in (TRUTH | dict(fixed)).items() if k not in free}
    options = {"inner": "bootstrap", "cores": 1, "progressbar": False} | options
    with open_work(model, y, params=params, random_seed=seed, **options) as work:
        yield work


def polished(*ends, curvature=True, **options):
    """Finish climbs that ended at these values. Return the summit and its parameters."""
    with working(ends[0], **options) as work:
        chart = work.surface.chart
        climbs = [Climb(chart.points(end)[None], np.zeros(1)) for end in ends]
        top = finish(work, climbs, curvature)
        return top, {name: chart.values(top.point)[name] for name in TRUTH}


def loss(point):
    level, step, noise = point[0], *np.exp(point[1:])
    return -law(**TRUTH | {"level": level, "step": step, "noise": noise}).logpdf(Y)


BEST = optimize.minimize(loss, [2, -0.7, 0])
LOW = {"level": 2.8, "step": 0.25, "noise": 1.4}


def test_it_climbs_the_last_nats_and_reports_the_height_and_curvature_there():
    steps = 1e-3 * np.eye(3)
    slopes = [optimize.approx_fprime(BEST.x + each, loss, 1e-6) for each in (*steps, *-steps)]
    errors = np.sqrt(np.linalg.inv(np.subtract(slopes[:3], slopes[3:]) / 2e-3).diagonal())
    for seed in range(2):
        top, _ = polished(LOW, seed=seed)
        assert top.ends[0] < -BEST.fun - 2
        assert loss(top.point) - BEST.fun < 0.05
        assert abs(top.log_likelihood + loss(top.point)) < 3.5 * top.mcse < 0.12
        np.testing.assert_allclose(np.sqrt(covariance(top).diagonal()), errors, rtol=0.25)
        assert not top.bounds.any()
        assert not top.warnings


def test_a_height_alone_has_an_honest_error_and_an_honest_shortfall():
    tops = [polished(LOW, curvature=False, seed=seed)[0] for seed in range(12)]
    z = [(top.log_likelihood + loss(top.point)) / top.mcse for top in tops]
    assert 0.4 < np.sqrt(np.mean(np.square(z))) < 1.6
    shortfall = np.mean([loss(top.point) - BEST.fun for top in tops])
    assert shortfall < min(0.04, 3 * np.mean([top.attrs["shortfall"] for top in tops]))
    assert tops[0].information is None


def test_the_result_does_not_depend_on_the_cores_and_keeps_the_particles_asked_for():
    one, two = (polished(LOW, curvature=False, particles=300, cores=n)[0] for n in (1, 2))
    np.testing.assert_array_equal(one.point, two.point)
    assert one.log_likelihood == two.log_likelihood
    assert (one.attrs["n_particles"], one.attrs["inner"]) == (300, "bootstrap")


def test_with_nothing_free_it_gives_the_likelihood():
    with working({}) as work:
        climbs = [Climb(np.empty((1, 0)), np.zeros(1), collapsed=x) for x in ((0, 3), None)]
        top = finish(work, climbs)
    assert abs(top.log_likelihood - law(**TRUTH).logpdf(Y)) < 3.5 * top.mcse < 0.12
    assert top.information.shape == (0, 0)
    assert top.ends[0] == -np.inf < top.ends[1]


def test_a_variance_that_the_data_do_not_need_is_on_its_boundary():
    y = 2 + np.resize([1.0, -1.0], STEPS)
    top, values = polished({"level": 2.2, "step": 0.2}, y=y, curvature=False)
    assert top.bounds.tolist() == [0, -1]
    assert law(**values).logpdf(y) > law(**TRUTH | {"step": 0.0}).logpdf(y) - 0.05


def test_an_end_on_a_plateau_finds_its_way_back():
    top, _ = polished(LOW | {"step": 1e-5}, curvature=False)
    assert loss(top.point) - BEST.fun < 0.1
    assert not top.bounds.any()


def test_a_support_without_a_transform_is_kept_and_the_others_still_climb():
    y = Y - 1.5
    top, values = polished({"shift": 0.4, "noise": 1.5}, y=y, curvature=False)
    best = optimize.minimize_scalar(lambda x: -law(**TRUTH | {"noise": np.exp(x)}).logpdf(y))
    assert top.bounds.tolist() == [-1, 0]
    assert values["shift"] >= 0
    assert law(**values).logpdf(y) > -best.fun - 0.1


def test_only_a_product_being_identified_leaves_its_factors_without_errors():
    top, _ = polished({"level": 1.5, "gain": 1.0, "noise": 1.2})
    assert np.isnan(covariance(top).diagonal()).tolist() == [True, True, False]


def test_a_lower_end_on_a_higher_hill_wins():
    fixed = {"level": 0.0, "noise": 1.15}

    def height(root):
        return law(**TRUTH | fixed | {"root": root}).logpdf(Y)

    hills = [optimize.minimize_scalar(lambda x: -height(x), bounds=b) for b in ((-3, 0), (0, 3))]
    high, low = sorted(hills, key=lambda each: each.fun)
    assert height(1.35 * high.x) + 0.5 < -low.fun < -high.fun - 0.5
    _, values = polished({"root": low.x}, {"root": 1.35 * high.x}, fixed=fixed)
    assert height(values["root"]) > -high.fun - 0.05


def test_running_out_of_work_far_below_the_top_is_warned_of(monkeypatch):
    monkeypatch.setitem(summit._AIMS, False, summit._AIMS[False]._replace(budget=1.0))
    top, _ = polished(LOW | {"level": 9.0, "step": 0.1}, curvature=False, particles=500)
    assert loss(top.point) - BEST.fun > 1
    assert "nats or more below the maximum" in top.warnings[0]


def test_data_that_no_filter_survives_are_an_error_with_the_step():
    with pytest.raises(sq.CollapseError, match="step 7"):
        polished(LOW, y=np.where(np.arange(STEPS) == 7, 1e200, Y), curvature=False)


def test_a_panel_has_more_coordinates_than_a_round_has_points():
    levels = np.linspace(0, 4, 20)
    ys = levels[:, None] + law(**TRUTH | {"level": 0.0}).rvs(len(levels), random_state=2)
    table = pd.DataFrame(ys.T).rename_axis(columns="site")

    def best_at(noise):
        own = law(**TRUTH | {"level": 0.0, "noise": noise})
        weights = np.linalg.solve(own.cov, np.ones(STEPS))
        return own.logpdf(ys - (ys @ weights / weights.sum())[:, None]).sum()

    end = {"level": levels + 0.2, "noise": 1.1}
    top, values = polished(end, y=table, units="site", model=declared("site"), curvature=False)
    exact = law(**values | {"level": 0.0}).logpdf(ys - values["level"][:, None])
    best = optimize.minimize_scalar(lambda x: -best_at(x), bounds=(0.5, 2))
    assert top.ends[0] + 5 < -best.fun < exact.sum() + 0.2
    assert abs(top.log_likelihood - exact.sum()) < 3.5 * top.mcse
    np.testing.assert_allclose(top.by_unit, exact, atol=0.2)
