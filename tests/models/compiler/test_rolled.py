"""Large kernels, which are rolled into loops, against the interpreter and NumPy."""

import threading
import tracemalloc

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from kernel_runs import GATHERED, INPUT, SHARED, X, Y, Z, build, execute, frame_of, run
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import seqmc as sq
from seqmc import _cache
from seqmc.models._compiler.backends import codegen
from seqmc.models._compiler.backends.kernel import compile_kernel
from seqmc.models._compiler.frontend.lowering import Lowering
from seqmc.models._compiler.scalars import graph
from seqmc.models._compiler.scalars.graph import Node, apply


@pytest.fixture
def _always_rolled(monkeypatch):
    monkeypatch.setattr(codegen, "SMALL_SIZE", 0)
    monkeypatch.setattr(codegen, "MAX_SIZE", 0)


rolled = pytest.mark.usefixtures("_always_rolled")


def loads(buffer, size):
    return graph.tensor(graph.load(buffer, row) for row in range(size))


def lorenz(x, roll, step=0.05):
    def slope(x):
        return (roll(x, -1, -1) - roll(x, 2, -1)) * roll(x, 1, -1) - x + 8

    a = slope(x)
    b = slope(x + step / 2 * a)
    c = slope(x + step / 2 * b)
    return x + step / 6 * (a + 2 * b + 2 * c + slope(x + step * c))


def test_a_large_lorenz_model_is_native_on_a_small_stack():
    size, rng = 1200, np.random.default_rng(0)
    compiled = sq.StateSpaceModel(
        initial=lambda: pm.Normal("x", 0, 1, shape=size),
        transition=lambda x: pm.Normal("x", lorenz(x, pt.roll), 0.1),
        observation=lambda x: pm.Normal("y", x[::2], 2),
    ).compile()
    x, y = 3 * rng.normal(size=(37, size)), rng.normal(size=size // 2)
    y[::7] = np.nan
    compiled.draw_transition({"x": x})
    drawn = {}
    before = threading.stack_size(1 << 17)
    try:
        thread = threading.Thread(
            target=lambda: drawn.update(compiled.draw_transition({"x": x}, random_seed=1))
        )
        thread.start()
        thread.join()
    finally:
        threading.stack_size(before)
    noise = (drawn["x"] - lorenz(x, np.roll)) / 0.1
    assert stats.kstest(noise.ravel(), "norm").pvalue > 1e-4
    assert len(np.unique(noise)) == noise.size
    expected = np.nansum(stats.norm.logpdf(y, x[:, ::2], 2), axis=1)
    assert_allclose(compiled.logp_observation({"y": y}, {"x": x}), expected)


@rolled
def test_shifts_indices_and_reductions():
    size, rng = 60, np.random.default_rng(1)
    x, w, picks = pt.vector(shape=(size,)), pt.vector(shape=(size,)), rng.integers(size, size=size)

    def formula(np, x, w):
        joined = np.concatenate([x[5:] * w[:-5], np.exp(x[:5] - w.sum())])
        chosen = np.where(x > w, np.log1p(joined**2), x[picks] / np.sqrt(1 + w**2))
        return np.concatenate([np.cumsum(chosen) - x.max(), np.tanh(w), np.ones(2)])

    outputs = Lowering({x: loads(GATHERED, size), w: loads(SHARED, size)})[formula(pt, x, w)]
    rows, shared, index = rng.normal(size=(size, 21)), rng.normal(size=size), rng.permutation(21)
    expected = np.transpose([formula(np, each, shared) for each in rows.T[index]])
    for back_end in ("native", "numpy"):
        found = run(list(outputs), rows, back_end, shared=shared, index=index)
        assert_allclose(found, expected, rtol=1e-11, atol=1e-13)


@rolled
@pytest.mark.parametrize("seed", range(4))
def test_irregular_graphs_agree_with_the_interpreter(seed):
    rng = np.random.default_rng(seed)
    pool = [*loads(INPUT, 5), *loads(SHARED, 5), -0.0, 0.5, 3.0, np.nan]
    arities = {"add": 2, "sub": 2, "mul": 2, "max": 2, "lt": 2, "or": 2, "neg": 1, "select": 3}
    for op in rng.choice(list(arities), 1500):
        places = np.where(
            rng.random(3) < 0.6, -rng.integers(1, 3, 3), rng.integers(len(pool), size=3)
        )
        value = apply(str(op), *(pool[k] for k in places[: arities[op]]))
        pool.append(apply("sin", value) if op == "mul" else value)
    rows, shared = rng.normal(size=(5, 19)), rng.normal(size=5)
    native, twin = (run(pool[::23], rows, each, shared=shared) for each in ("native", "numpy"))
    assert np.isfinite(twin).mean() > 0.5
    assert_allclose(native, twin, rtol=1e-8, atol=1e-10)


@rolled
def test_equal_products_still_cancel():
    rows = np.random.default_rng(2).normal(size=(3, 16))
    rows[2] = rows[0]
    outputs = [(X + k) * Y - (Z + k) * Y for k in range(1, 20)] + [(X + 1) * Y]
    assert_array_equal(run(outputs, rows)[:-1], 0)


@rolled
def test_a_buffer_is_updated_in_place():
    x = loads(INPUT, 40)
    kernel = compile_kernel([(INPUT, row, 2 * each) for row, each in enumerate(np.roll(x, 1))])
    rows = np.random.default_rng(3).normal(size=(40, 16))
    expected = 2 * np.roll(rows, 1, axis=0)
    kernel(frame_of(rows), 0, 16)
    assert_array_equal(rows, expected)


@rolled
def test_vectors_of_draws_with_loops_and_samplers():
    rate, rates = pt.vector(shape=(12,)), np.linspace(1, 4, 12)
    lowering = Lowering({rate: loads(INPUT, 12)})
    counts = lowering[pm.Poisson.dist(rate)]
    draws = [graph.normal() for _ in rates]
    beyond = [
        graph.retry(z, apply("lt", -1 / bound, z), [z])
        for z, bound in zip(draws, loads(INPUT, 12), strict=True)
    ]
    found = run([*counts, *beyond], np.tile(rates[:, None], 4000))
    means = np.append(rates, stats.truncnorm(-1 / rates, np.inf).mean())
    assert abs((found.mean(axis=1) - means) / stats.sem(found, axis=1)).max() < 4.5
    assert abs(np.corrcoef(found) - np.eye(24)).max() < 0.08


@rolled
def test_a_graph_in_which_nothing_repeats_takes_the_numpy_path():
    tables = [graph.Table(np.array([0.0, k])) for k in range(2100)]
    kernel = compile_kernel([(INPUT, k, graph.table(each, X)) for k, each in enumerate(tables)])
    assert "too large" in kernel.obstacles[0]
    rows = np.ones((2100, 8))
    kernel(frame_of(rows), 0, 8)
    assert_array_equal(rows[:, 0], np.arange(2100))


def test_the_code_depends_neither_on_the_size_nor_on_the_constants():
    def kernel(size):
        outputs = [
            each * (k + 2.0) + apply("sin", each) for k, each in enumerate(loads(INPUT, size))
        ]
        return build([each * each + 1.5 * each - 7 + size for each in outputs])

    kernel(1500)
    before = _cache.statistics.compiled + _cache.statistics.from_disk
    found = execute(kernel(2000), 2000, np.ones((2000, 1)))[:, 0]
    assert _cache.statistics.compiled + _cache.statistics.from_disk == before
    inner = np.arange(2000) + 2 + np.sin(1)
    assert_allclose(found, inner**2 + 1.5 * inner - 7 + 2000)


def test_equal_expressions_stay_one_node_while_dead_ones_are_swept_out():
    kept = X * 3.25
    for k in range(70_000):
        assert isinstance(X + (k + 0.5), Node)
    assert X * 3.25 is kept


@pytest.mark.parametrize(
    "declare",
    [
        lambda: pm.Normal("x", 0, 1, shape=10**8),
        lambda: pm.Normal("x", pt.zeros((10**4, 10**4)), 1),
        lambda: pm.Deterministic("x", pt.zeros(10**8) + pm.Normal("level")),
    ],
)
def test_a_state_too_large_for_memory_is_refused_before_it_is_made(declare):
    tracemalloc.start()
    try:
        with pytest.raises(sq.ModelError, match=r"'x' in initial\(\).*100,000,000 numbers.*GiB"):
            sq.StateSpaceModel(
                initial=declare,
                transition=lambda x: pm.Normal("x", x, 1),
                observation=lambda x: pm.Normal("y", x.sum(), 1),
            ).compile()
        assert tracemalloc.get_traced_memory()[1] < 5e7
    finally:
        tracemalloc.stop()
