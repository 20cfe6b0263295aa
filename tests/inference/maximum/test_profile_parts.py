"""The smoothing of a noisy profile, and the solving for a held quantity."""

import numpy as np
import pymc as pm
import pytest

import seqmc as sq
from seqmc.inference._maximum.chart import Chart
from seqmc.inference._maximum.profiles.held import Held
from seqmc.inference._maximum.profiles.points import Point
from seqmc.inference._maximum.profiles.reading import read
from seqmc.inference._maximum.profiles.route import find_route
from seqmc.inference._maximum.profiles.scale import Scale
from seqmc.inference._maximum.profiles.target import read_target

LINE, POSITIVE = Scale(-np.inf, np.inf), Scale(0, np.inf)


def reading(values, heights, mcse, scale=LINE, exact=False):
    points = [Point(v, h, mcse, np.empty(0)) for v, h in zip(values, heights, strict=True)]
    return read(points, scale, (-50, 50), 0.95, exact)


def test_noisy_intervals_cover_and_know_their_monte_carlo_error():
    """The errors that the points claim leave out that of their searches."""
    rng, covered, shifts, errors = np.random.default_rng(0), 0, [], []
    for estimate in rng.normal(size=200):
        values = estimate + np.linspace(-3, 3, 20) + rng.normal(0, 0.2)
        found = reading(values, rng.normal(-((values - estimate) ** 2) / 2, 0.7), 0.2)
        covered += found.pieces[0][0] < 0 < found.pieces[-1][1]
        shifts.append(found.estimate - estimate)
        errors.append(found.se_mc)
    # The binomial's sd is 3.
    assert 181 <= covered <= 198
    assert 0.6 < np.sqrt(np.nanmean(np.square(errors))) / np.std(shifts) < 1.4


@pytest.mark.parametrize(("bend", "name"), [(np.log, "log"), (np.sqrt, "square-root")])
def test_a_profile_is_smoothed_on_the_scale_on_which_it_is_a_parabola(bend, name):
    values = np.geomspace(0.1, 6, 20)
    found = reading(values, -((bend(values) - bend(1)) ** 2) / 2 / 0.3**2, 0.01, POSITIVE)
    assert found.scale == name
    np.testing.assert_allclose(bend(found.pieces[0]) - bend(1), [-0.588, 0.588], atol=3e-3)


@pytest.mark.parametrize("foot", [-np.inf, -9.0])
def test_an_end_at_a_cliff_is_not_taken_for_a_crossing(foot):
    found = reading([-3, -1, 0, 1, 1 + 1e-9], [-4.5, -0.5, 0, -0.5, foot], 0.0, exact=True)
    assert found.ends == [("closed", "broken")]


def priors():
    a, b, p = pm.HalfNormal("a"), pm.Uniform("b", 1, 3), pm.Dirichlet("p", np.ones(4))
    pm.Deterministic("ratio", b / a)
    pm.Deterministic("sum", a + 5 * b)
    pm.Deterministic("most", p[0] + p[3])
    pm.Deterministic("bowl", (b - 2) ** 2 + pm.math.log(a) ** 2)


@pytest.fixture(scope="module")
def chart():
    model = sq.StateSpaceModel(
        priors=priors,
        initial=lambda: pm.Normal("x"),
        transition=lambda x: pm.Normal("x", x),
        observation=lambda x, a, b, p: pm.Normal("y", x * p[0] + b, a),
    )
    return Chart(model._program({}), {}, ["a", "b", "p"])


@pytest.mark.parametrize(
    ("name", "low", "high", "value"),
    [
        ("ratio", 0, np.inf, 1e4),
        ("sum", 5, np.inf, 5.01),
        ("most", 0, 1, 0.99),
        ("bowl", 0, np.inf, 2),
    ],
)
def test_a_held_chart_keeps_its_value_and_knows_its_slopes(chart, name, low, high, value):
    route = find_route(chart, read_target(chart, name), chart.centre + 0.3)
    assert (route.scale.low, route.scale.high) == (low, high)
    anchor = route.moved(chart, chart.centre + 0.3, value)
    held, rng = Held(chart, route, value, anchor), np.random.default_rng(0)
    points = held.lowered(anchor) + rng.normal(0, 0.1 if name == "bowl" else 2, (20, held.size))
    np.testing.assert_allclose(held.values(points)[name], value, rtol=1e-10)
    np.testing.assert_allclose(held.lowered(held.lifted(points)), points, atol=1e-9)
    ahead, behind = (held.values(points[:, None] + h * np.eye(held.size)) for h in (1e-5, -1e-5))
    for each in ("a", "b", "p"):
        differences = np.moveaxis(ahead[each] - behind[each], 1, -1) / 2e-5
        np.testing.assert_allclose(held.jacobians(points)[each], differences, atol=1e-6)
