"""Exact derivatives of graphs, forwards and backwards, beside differences of their values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from seqmc.models._compiler.backends.interpreter import Program
from seqmc.models._compiler.scalars import calculus, gradients, graph, loops, matrices
from seqmc.models._compiler.scalars.graph import Buffer, Opaque, apply, select, special

X = A, B, C = [graph.load(Buffer(0), row) for row in range(3)]
POINT = np.array([0.3, 0.7, 1.6])
RNG = np.random.default_rng(0)


def values(outputs, points):
    rows = Program(outputs)(lambda node: points[:, node.attr[1]], len(points), None)
    return np.array([np.broadcast_to(row, len(points)) for row in rows])


def both_ways(outputs, point):
    weights = np.linspace(1, 2, len(outputs))
    forward = gradients.push_forward(outputs, [{x: 1.0} for x in X])
    forward = [weights @ values(each, point[None])[:, 0] for each in forward]
    return forward, values(gradients.pull_back(outputs, list(weights), X), point[None])[:, 0]


def assert_right(outputs):
    def total(step):
        return np.linspace(1, 2, len(outputs)) @ values(outputs, POINT + step * np.eye(3))

    right = (8 * (total(1e-4) - total(-1e-4)) - (total(2e-4) - total(-2e-4))) / 12e-4
    assert np.isfinite(right).all()
    assert right.any()
    for found in both_ways(outputs, POINT):
        assert_allclose(found, right, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("name", sorted(graph.FUNCTIONS.keys() - calculus.STEPS - {"select"}))
def test_arithmetic(name):
    operands = [C + A, A * B] if graph.FUNCTIONS[name].nin == 2 else [A * B]
    assert_right([apply(name, *([C + A] if name == "acosh" else operands))])


@pytest.mark.parametrize("name", sorted(calculus._SLOPES.keys() - graph.FUNCTIONS.keys()))
def test_special_functions(name):
    assert_right([special(name, -A * B if name in ("ndtri_exp", "i0e", "i1e") else A * B)])


@pytest.mark.parametrize("name", calculus._LAST_SLOPES)
def test_special_functions_of_an_order(name):
    assert_right([special(name, *[2.5, 1.5][: 1 + name.startswith("beta")], A * C)])


def test_a_branch_that_is_not_taken_may_be_nan():
    shared = apply("log", A - B) * C
    assert_right([select(apply("lt", A, B), A * C, shared * shared), loops.pick([shared, B], C)])


def test_a_root_of_zero():
    outputs = [apply("sqrt", C * (1 - apply("exp", -A * B))) + A]
    for by_a, by_b, by_c in both_ways(outputs, np.array([0.3, 0.0, 1.6])):
        assert_array_equal([by_a, by_c], [1, 0])
        assert not np.isfinite(by_b)


def test_loops():
    def turn(index, carried):
        x, y = carried
        (inner,) = loops.repeat(index, [x], lambda _, z: [apply("sin", z[0]) * B])
        return loops.Turn([inner + y, y * loops.pick([A, 2.0, A * B, C], index)], [x * C, index])

    last, kept = loops.iterate(4.0, [A, 1.0], turn)
    assert_right([last[0] * last[1], kept[2][0] * A, *kept[3]])
    stopped = loops.iterate(9.0, [A], lambda k, x: loops.Turn([x[0] * B], (), apply("lt", 2, k)))
    assert_right(stopped[0])


def mixed(*shape):
    return sum(RNG.normal(size=shape) * graph.tensor([x]) for x in X) + RNG.normal(size=shape)


def test_large_matrices():
    lower, root = np.tril(mixed(4, 4)) + 5 * np.eye(4), mixed(4, 2)
    root[1] = 2 * root[0]
    for result in (
        matrices.product(mixed(4, 3), mixed(3, 2)),
        matrices.product(RNG.normal(size=(4, 3)), mixed(3, 2)),
        matrices.solve(lower, mixed(4, 2)),
        matrices.solve(np.tri(4), mixed(4, 2)),
        matrices.cholesky(root @ root.T + np.eye(4), False),
        matrices.cholesky((root @ root.T)[:3, :3], True),
    ):
        assert_right(list(result.flat))


def test_what_has_no_formula_is_refused():
    search = loops.iterate(99.0, [A], lambda _, x: loops.Turn([x[0] / 3], (), apply("lt", x[0], B)))
    python = graph.call(Opaque("twice", lambda _, x: 2 * x), [A], 1)
    for outputs in ([special("gammainc", A, B)], python, search[0]):
        with pytest.raises(gradients.NoDerivativeError):
            gradients.pull_back(outputs, [1.0], X)
    assert gradients.pull_back([python[0] * B], [1.0], [B]) == python
