"""Distances from a model's own structure, and the filter that they taper."""

import tracemalloc

import lorenz96
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import seqmc as sq
from seqmc.inference._base.problem import make_problem
from seqmc.inference._filters.ensemble import localization
from seqmc.inference._filters.ensemble.step import Step
from seqmc.models._program.layout import Layout

pytestmark = pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")


def gaspari_cohn(z):
    """Equation 4.10 of their paper."""
    with np.errstate(divide="ignore"):
        far = z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * z)
    near = -(z**5) / 4 + z**4 / 2 + 5 * z**3 / 8 - 5 * z**2 / 3 + 1
    return np.where(z <= 1, near, np.where(z < 2, far, 0))


def gaps(size, wraps=False):
    plain = np.abs(np.subtract.outer(*2 * [np.arange(size, dtype=float)]))
    return np.minimum(plain, size - plain) if wraps else plain


def tapers(move, shape, observe=lambda x: x, **options):
    """Return the dense tapers from data to states and to later data, without compiling."""
    model = sq.StateSpaceModel(
        initial=lambda: pm.Normal("x", shape=shape),
        transition=lambda x: pm.Normal("x", move(x)),
        observation=lambda x: pm.Normal("y", observe(x)),
    )
    y = np.zeros((1, *observe(np.zeros(shape)).shape))
    step = Step(make_problem(model, y, None, None).binding)
    (links, _), how, cautions = sq.EnKF(localization=2, **options)._links(step)
    size = y.size, np.prod(shape) + y.size
    found = sparse.csr_array((links.tapers, links.reached, links.starts), shape=size).toarray()
    return found[:, : -y.size], found[:, -y.size :], how, cautions


def shifted(x, by):
    return pt.concatenate([x[:by], x[:-by]])


ROWS, COLUMNS = np.kron(gaps(4), np.ones((9, 9))), np.tile(gaps(9), (4, 4))
ROUND = np.tile(gaps(9, True), (4, 4))
INDEX = np.arange(36)


@pytest.mark.parametrize(
    ("move", "shape", "distances", "how"),
    [
        (lambda x: x + pt.roll(x, 1), (12,), gaps(12, True), "indices, wrapping on axes [0]"),
        (lambda x: x + shifted(x, 1), (12,), gaps(12), "indices"),
        (
            lambda x: shifted(x, 1) + pt.roll(x, 1, 1),
            (4, 9),
            np.hypot(ROWS, ROUND),
            "indices, wrapping on axes [1]",
        ),
        (
            lambda x: x + shifted(x, 9) + x[INDEX - (INDEX % 9 > 0)],
            (36,),
            ROWS + COLUMNS,
            "couplings",
        ),
    ],
    ids=["ring", "line", "cylinder", "flattened grid"],
)
def test_distances_come_from_the_model(move, shape, distances, how):
    states, later, found, cautions = tapers(move, shape)
    assert (found, cautions) == (how, [])
    assert_allclose(states, gaspari_cohn(distances / 2), atol=1e-12)
    assert_allclose(later, np.triu(states, 1))


def test_positions_and_distances_can_be_given():
    points = np.random.default_rng(0).uniform(0, 8, (12, 2))
    distances = np.linalg.norm(points[:, None] - points, axis=-1)
    near = sparse.csr_array(np.where(distances < 4, distances, 0))
    for options in (
        {"positions": points},
        {"positions": {"x": points}},
        {"distances": distances},
        {"distances": near},
    ):
        assert_allclose(
            tapers(pt.sin, (12,), **options)[0], gaspari_cohn(distances / 2), atol=1e-12
        )
    for options, message in [
        ({"positions": points[:5]}, r"shape \(12,\)"),
        ({"positions": {"z": points}}, "the states are 'x'"),
        ({"distances": np.eye(5)}, "5 rows"),
    ]:
        with pytest.raises(sq.ModelError, match=message):
            tapers(pt.sin, (12,), **options)


def test_a_datum_lies_where_its_states_do():
    between = gaspari_cohn(gaps(12) / 2)
    states = tapers(pt.sin, (12,), lambda x: x[0::4] * x[1::4])[0]
    assert_allclose(states, np.maximum(between[0::4], between[1::4]), atol=1e-12)
    states, _, _, [caution] = tapers(pt.sin, (12,), lambda x: x.sum(keepdims=True))
    assert (states == 1).all()
    assert "not localised" in caution


def test_fields_share_a_grid_and_a_scalar_is_near_to_all():
    layout = Layout({"u": (9,), "level": (), "v": (9,)})
    found = localization.between_states(layout, [frozenset({9})] * 19, 1, None, None)[0].toarray()
    assert_allclose(found[:9, 10:], gaspari_cohn(gaps(9)), atol=1e-12)
    assert (found[9] == 1).all()


def test_a_bias_of_all_sensors_leaves_them_their_places():
    model = sq.StateSpaceModel(
        initial=lambda: (pm.Normal("x", shape=12), pm.Normal("bias")),
        transition=lambda x, bias: (pm.Normal("x", x), pm.Deterministic("bias", bias)),
        observation=lambda x, bias: pm.Normal("y", x + bias),
    )
    step = Step(make_problem(model, np.zeros((1, 12)), None, None).binding)
    links = sq.EnKF(localization=1)._links(step)[0][0]
    assert links.reached[: links.starts[1]].tolist() == [0, 1, 12, 13 + 1]


def test_tapers_take_memory_in_proportion_to_the_states():
    size = 20_000
    ring = [frozenset({i, (i + 1) % size}) for i in range(size)]
    tracemalloc.start()
    between = localization.between_states(Layout({"x": (size,)}), ring, 2, None, None)[0]
    links = localization.from_data(between, [frozenset({i}) for i in range(size)])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(links.tapers) == (7 + 3) * size
    assert peak < 2000 * size


def test_a_localised_step_matches_its_twin():
    y = lorenz96.series(3)[1].copy()
    y[2, 5:9] = np.nan
    fit = lorenz96.fit(y, method=sq.EnKF(inflation=1, localization=3), particles=10)
    before, after = fit.particles["x"].values[0, 1:]
    members, weights, log_density = lorenz96.advance(before, 8), gaspari_cohn(gaps(40, True) / 3), 0
    for j in np.flatnonzero(~np.isnan(y[2])):
        cov, mean = np.cov(members.T)[j], members[:, j].mean()
        total, innovation = cov[j] + 1, y[2, j] - mean
        log_density -= (innovation**2 / total + np.log(2 * np.pi * total)) / 2
        change = innovation - (members[:, j] - mean) / (1 + total**-0.5)
        members = members + np.outer(change, weights[j] * cov / total)
    assert_allclose(after, members, atol=1e-9)
    assert_allclose(fit.sample_stats["log_predictive"].values[0, 2], log_density)
