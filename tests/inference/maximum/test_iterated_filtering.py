"""The climbs of particle likelihoods, judged where they end by the Kalman filter's likelihood."""

import contextlib

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import optimize, stats

import seqmc as sq
from seqmc.inference._maximum.iterated import climb
from seqmc.inference._maximum.iterated.plan import readers
from seqmc.inference._maximum.job import open_work
from seqmc.inference._maximum.starts import starting_points
from seqmc.models import exits


def priors():
    pm.Uniform("rho", -1, 1)
    pm.HalfNormal("s", 2)
    pm.HalfNormal("r", 2)
    pm.Flat("slope")
    pm.Normal("x0", 0, 10)


MODEL = sq.StateSpaceModel(
    priors=priors,
    initial=lambda x0: pm.Normal("x", x0, 0.3),
    transition=lambda x, rho, s: pm.Normal("x", rho * x, s),
    observation=lambda x, r, slope, u: pm.Normal("y", x + slope * u, r),
)


def series(steps, first, seed):
    rng, x = np.random.default_rng(seed), np.full(steps, float(first))
    for t in range(1, steps):
        x[t] = 0.8 * x[t - 1] + 0.6 * rng.normal()
    u = rng.normal(size=steps)
    return x + u + 0.7 * rng.normal(size=steps), u


Y, U = series(120, 6, 0)
Y[[3, 30, 31]] = np.nan


@contextlib.contextmanager
def working(model=MODEL, data=Y, **given):
    defaults = {"inner": "bootstrap", "starts": 3, "cores": 1, "random_seed": 1}
    defaults |= {"inputs": {"u": U}} if model is MODEL else {}
    with open_work(model, data, progressbar=False, **defaults | given) as work:
        yield work


def climbed(work):
    return climb(work, starting_points(work))


def exact_top(surface, way):
    """Return the Kalman filter's log-likelihood as a function, and its maximum near an end."""
    exact, size = surface.by("kalman"), surface.chart.size

    def height(points):
        return exact.evaluate(points, 1, np.zeros(len(points), np.uint64)).sum(axis=1)

    units = np.sqrt(np.diag(way.hints["covariance"])) if "covariance" in way.hints else 0.1

    def loss(offset):
        found = -height(way.points[-1] + units * np.vstack([offset, offset + 1e-5 * np.eye(size)]))
        return found[0], (found[1:] - found[0]) / 1e-5

    return height, -optimize.minimize(loss, np.zeros(size), jac=True).fun


def shortfalls(work):
    climbs = climbed(work)
    height, top = exact_top(work.surface, max(climbs, key=lambda way: way.heights[-1]))
    return top - height(np.array([way.points[-1] for way in climbs]))


@pytest.mark.parametrize(("scale", "seed"), [(1e-5, 1), (1.0, 2), (1e5, 3)])
def test_reaches_the_kalman_maximum_whatever_the_scale_of_a_covariate(scale, seed):
    with working(inputs={"u": U * scale}, random_seed=seed) as work:
        # One standard error in each of the five coordinates would cost 2.5.
        assert shortfalls(work).min() < 0.75


def test_finds_initial_values_from_the_graph_and_keeps_them_spread():
    far = {"rho": 0.5, "s": 1.0, "r": 1.0, "slope": 0.0, "x0": -10.0}
    with working(starts=far) as work:
        [unit], [way], names = readers(work.surface), climbed(work), work.surface.chart.names
        assert [names[k] for k in unit.coordinates[unit.walking :]] == ["x0"]
        height, top = exact_top(work.surface, way)
    assert top - height(way.points[-1:]) < 1
    # The data determine it to about 0.6.
    assert 0.2 < np.sqrt(way.hints["covariance"][-1, -1]) < 3


def test_units_of_a_panel_read_their_own_coordinates_through_one_kernel():
    def by_unit():
        pm.Uniform("rho", -1, 1)
        pm.HalfNormal("s", 2)
        pm.Normal("slope", 0, 5, dims="unit")
        pm.Normal("x0", 0, 10, dims="unit")

    model = MODEL.replace(
        priors=by_unit, observation=lambda x, slope, u: pm.Normal("y", x + slope * u, 0.7)
    )
    tables = {}
    for k, steps in enumerate([30, 40, 50, 25]):
        y, u = series(steps, 2 * k, k)
        tables[f"u{k}"] = pd.DataFrame({"y": y + k * u, "u": u})
    table = pd.concat(tables, names=["unit", "time"])
    with working(model, table[["y"]], inputs=table[["u"]], units="unit", starts=2) as work:
        units, names = readers(work.surface), work.surface.chart.names
        assert [names[k] for k in units[2].coordinates] == ["rho", "s", "slope[u2]", "x0[u2]"]
        assert all(unit.pieces == units[0].pieces for unit in units)
        # One standard error in each of the ten coordinates would cost 5.
        assert shortfalls(work).min() < 1.5


def test_results_do_not_depend_on_cores_and_keep_to_the_sizes_asked_for():
    found = []
    for cores in (1, 2):
        with working(cores=cores, particles=200, iterations=10) as work:
            found.append(climbed(work))
    for one, two in zip(*found, strict=True):
        np.testing.assert_array_equal(one.points, two.points)
        assert (len(one.points), one.hints["particles"]) == (11, 200)


def test_a_chart_without_coordinates_stays_where_it_is():
    params = {"rho": 0.8, "s": 0.6, "r": 0.7, "slope": 1.0, "x0": 6.0}
    with working(params=params, particles=2000) as work:
        [way] = climbed(work)
        exact = work.surface.by("kalman").evaluate(way.points, 1, np.zeros(1, np.uint64))
    assert (way.points.shape, way.collapsed, way.converged) == ((1, 0), None, True)
    assert way.heights[-1] == pytest.approx(exact.item(), abs=1.5)


def test_a_particle_with_invalid_parameters_dies_alone():
    model = sq.StateSpaceModel(
        priors=lambda: pm.Normal("sd", 0, 1),
        initial=lambda: pm.Normal("x", 0, 0.01),
        transition=lambda x: pm.Normal("x", 0 * x, 0.01),
        observation=lambda x, sd: pm.Normal("y", x, sd),
    )
    y = np.random.default_rng(0).normal(0, 0.1, 100)
    with working(model, y, starts=[{"sd": 0.01}, {"sd": -0.5}]) as work:
        ends = [way.points[-1, 0] for way in climbed(work)]
    np.testing.assert_allclose(ends, np.sqrt(np.mean(y**2) - 1e-4), atol=0.007)


def test_constraints_are_part_of_what_is_climbed():
    model = sq.StateSpaceModel(
        priors=lambda: pm.Normal("mu", 0, 2),
        initial=lambda mu: pm.Normal("x", mu, 1),
        transition=lambda x, mu: pm.Normal("x", 0 * x + mu, 1),
        observation=lambda x: pm.Normal("y", x, 1),
    )
    y, mu = np.random.default_rng(0).normal(-0.5, 1.4, 40), np.linspace(-2, 2, 401)[:, None]
    # The density of the data, times the chance given them that the state is positive.
    exact = stats.norm.logpdf(y, mu, 2**0.5) + stats.norm.logcdf((y + mu) / 2**0.5)
    best = mu[exact.sum(axis=1).argmax(), 0]
    with working(model, y, inner=sq.Constrained(bounds={"x": (0, None)}), starts=1) as work:
        [way] = climbed(work)
    assert best - y.mean() > 0.7
    assert way.points[-1, 0] == pytest.approx(best, abs=0.1)


def test_a_better_filter_takes_over_where_the_bootstrap_filter_is_lost():
    model = sq.StateSpaceModel(
        priors=lambda: pm.HalfNormal("s", 2),
        initial=lambda: pm.Normal("x", 0, 1, shape=4),
        transition=lambda x, s: pm.Normal("x", 0.5 * x, s),
        observation=lambda x: pm.Normal("y", x, 0.01),
    )
    y = np.random.default_rng(0).normal(size=(30, 4))
    with working(model, y, inner="guided", starts=1) as work:
        [way] = climbed(work)
    assert np.exp(way.points[-1, 0]) == pytest.approx((y[1:] - 0.5 * y[:-1]).std(), rel=0.03)


def outbreak_priors():
    pm.LogNormal("beta", 0, 0.7)
    pm.Beta("reported", 2, 2)


def outbreak_initial():
    for name, count in {"S": 490, "I": 10, "C": 0}.items():
        pm.Deterministic(name, pm.math.constant(count))


def outbreak_transition(S, I, C, beta, dt):  # noqa: E741
    infected, recovered = exits(S, dt, infected=beta * I / 500), exits(I, dt, recovered=0.4)
    pm.Deterministic("S", S - infected)
    pm.Deterministic("I", I + infected - recovered)
    pm.Deterministic("C", C + infected)


OUTBREAK = sq.StateSpaceModel(
    priors=outbreak_priors,
    initial=outbreak_initial,
    transition=outbreak_transition,
    observation=lambda C, reported: pm.Binomial("cases", C, reported),
    max_step=0.5,
    accumulate=["C"],
)
CASES = pd.Series([7, 11, 17, 27, 36, 41, 37, 30, 22, 13, 9, 6, 4, 2, 2], range(1, 16), float)


def test_seeds_agree_on_an_epidemic_with_sub_steps():
    ends = []
    for seed in range(4):
        with working(OUTBREAK, CASES.rename("cases"), start=0, random_seed=seed, starts=2) as work:
            ends.append(max(climbed(work), key=lambda way: way.heights[-1]).points[-1])
            surface = work.surface
    heights = surface.evaluate(np.array(ends), 20_000, np.arange(4, dtype=np.uint64))
    assert np.ptp(heights) < 0.4
    around = np.mean(ends, axis=0) + 0.15 * np.vstack([np.eye(2), -np.eye(2)])
    assert surface.evaluate(around, 20_000, np.arange(4, dtype=np.uint64)).max() < heights.min()


def test_a_start_is_given_up_only_if_no_nearby_parameters_survive():
    with working(OUTBREAK, CASES.rename("cases"), start=0, starts={"beta": 0.03}) as work:
        [way] = climbed(work)
    assert (way.heights[0], way.collapsed) == (-np.inf, None)
    assert way.heights[-1] > -45
    impossible = CASES.where(CASES.index != 5, 600).rename("cases")
    with working(OUTBREAK, impossible, start=0, starts=1) as work:
        assert climbed(work)[0].collapsed == (0, 4)


def test_a_dipole_model_is_refused_by_name():
    head = sq.SimulatedHead("biosemi32", spacing=0.03)
    made = sq.simulate_evoked([], head, duration=0.12, sfreq=100, random_seed=1)
    recording = sq.prepare_evoked(*made[:3], tmin=0)
    with pytest.raises(sq.ModelError, match=r"dipole model.*sq\.sample"):
        sq.maximize(sq.models.static_dipoles(recording), recording.data)
