"""The contract of a kernel, and the native back end against its NumPy twin."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from kernel_runs import (
    BACK_ENDS,
    GATHERED,
    INPUT,
    OUTPUT,
    SHARED,
    X,
    Y,
    Z,
    build,
    execute,
    frame_of,
    run,
)
from numpy.testing import assert_allclose, assert_array_equal

from seqmc._errors import ModelError
from seqmc.models._compiler.backends import codegen, externals
from seqmc.models._compiler.backends.kernel import (
    Callback,
    Kernel,
    compile_kernel,
    interpreted,
    padded,
    view,
)
from seqmc.models._compiler.scalars import graph
from seqmc.models._compiler.scalars.graph import apply

EDGES = [
    0.0,
    -0.0,
    1.0,
    -1.0,
    0.5,
    -0.5,
    2.5,
    -3.5,
    0.3,
    7.0,
    1e-310,
    1e300,
    np.inf,
    -np.inf,
    np.nan,
]
SPECIALS = {
    **dict.fromkeys(["gammaln", "digamma", "erf", "erfc", "erfcx", "erfinv", "ndtri", "i0"], 1),
    **dict.fromkeys(["log_ndtr", "expit", "gamma"], 1),
    **dict.fromkeys(["gammainc", "xlogy", "ive", "stdtr", "betaln"], 2),
    "betainc": 3,
}


@pytest.fixture(params=["host", "generic"])
def cpu(request, monkeypatch):
    monkeypatch.setenv("SEQMC_CPU", request.param)


def every_op(*operands):
    arity = {op: getattr(function, "nin", 3) for op, function in graph.FUNCTIONS.items()}
    table = graph.Table(np.array([3.0, -1.0, np.inf]))
    return {
        **{op: apply(op, *operands[: arity[op]]) for op in arity},
        **{name: graph.special(name, *operands[:count]) for name, count in SPECIALS.items()},
        "check": graph.check(operands[0], operands[1], "it holds"),
        "table": graph.table(table, operands[0]),
        "masks as numbers": apply("lt", *operands[:2]) + apply("not", apply("le", *operands[1:])),
    }


def assert_same(native, twin, names):
    for name, left, right in zip(names, native, twin, strict=True):
        assert_allclose(left, right, rtol=2e-15, atol=1e-323, err_msg=name)


def test_every_op_matches_numpy(cpu):
    ops, inputs = every_op(X, Y, Z), np.array(list(itertools.product(EDGES, repeat=3))).T
    assert_same(*(run(list(ops.values()), inputs, back_end) for back_end in BACK_ENDS), ops)


def test_every_op_matches_numpy_on_shared_values(cpu):
    ops = every_op(*(graph.load(SHARED, row) for row in range(3)))
    cases = list(itertools.product(EDGES, EDGES, [0.25]))
    results = [
        np.hstack([execute(kernel, len(ops), n=1, shared=case) for case in cases])
        for kernel in (build(list(ops.values()), back_end) for back_end in BACK_ENDS)
    ]
    assert_same(*results, ops)


def random_graph(rng, size):
    """Make outputs from well-conditioned steps, so that rounding errors stay small."""
    leaves = [graph.load(buffer, row) for buffer in (INPUT, GATHERED, SHARED) for row in range(3)]
    steps = [
        lambda a, b: (a + b) * 0.5,
        lambda a, b: apply("tanh", a * b - 0.3),
        lambda a, b: apply("sin", a - b),
        lambda a, b: a / (1.5 + b * b),
        lambda a, b: apply("log1p", apply("exp", apply("min", a, b))) - 0.5,
        lambda a, b: graph.select(apply("lt", rng.choice(leaves), rng.normal()), a, b),
        lambda a, b: a * apply("le", rng.choice(leaves), rng.normal()) - 0.1 * b,
        lambda a, b: graph.special("erf", apply("atan", a) * 0.5) + 0.25 * b,
    ]
    pool = list(leaves)
    for _ in range(size):
        a, b = (pool[i] for i in rng.integers(len(pool), size=2))
        pool.append(steps[rng.integers(len(steps))](a, b))
    return [*pool[::3], 2.5]


@pytest.mark.parametrize(("seed", "size"), list(enumerate([5, 20, 20, 60, 60, 600])))
def test_random_graphs_match_numpy(cpu, seed, size):
    rng = np.random.default_rng(seed)
    outputs, inputs = random_graph(rng, size), rng.normal(size=(3, 37))
    options = {"shared": rng.normal(size=3), "index": rng.integers(37, size=37)}
    assert_allclose(*(run(outputs, inputs, each, **options) for each in BACK_ENDS), atol=1e-13)


def test_a_graph_cut_into_tiny_parts_is_the_same(monkeypatch):
    rng = np.random.default_rng(0)
    outputs, inputs, shared = random_graph(rng, 30), rng.normal(size=(3, 20)), [0.1, -0.4, 2.0]
    whole = run(outputs, inputs, shared=shared)
    monkeypatch.setattr(codegen, "PART_SIZE", 2)
    assert_allclose(run(outputs, inputs, shared=shared), whole, atol=1e-14)


def test_equal_products_cancel():
    values = np.random.default_rng(0).normal(size=64)
    assert_array_equal(run([X * X - Y * Y], [values, values]), 0)


@pytest.mark.parametrize("back_end", BACK_ENDS)
def test_an_index_gathers_and_address_zero_is_the_identity(back_end):
    values, index = np.arange(22.0).reshape(2, 11), np.array([10, 3, 3, 0, 1, 9, 9, 9, 2, 5, 4])
    outputs = [graph.load(GATHERED, 1)]
    assert_array_equal(run(outputs, values, back_end, index=index)[0], values[1, index])
    assert_array_equal(run(outputs, values, back_end)[0], values[1])


@pytest.mark.parametrize("part_size", [1, codegen.PART_SIZE])
@pytest.mark.parametrize("back_end", BACK_ENDS)
@pytest.mark.parametrize(("start", "stop"), [(8, 8), (8, 9), (8, 24), (16, 37), (0, 27)])
def test_rows_swap_in_place_within_the_range(monkeypatch, part_size, back_end, start, stop):
    monkeypatch.setattr(codegen, "PART_SIZE", part_size)
    stores = [(INPUT, 0, Y), (INPUT, 1, X)]
    kernel = compile_kernel(stores) if back_end == "native" else Kernel(interpreted(stores))
    values = np.arange(115.0)[1:].reshape(2, 57)
    before = values.copy()
    kernel(frame_of(values), start, stop, 0)
    assert_array_equal(values[:, start:stop], before[::-1, start:stop])
    untouched = np.r_[:start, padded(stop) : 57]
    assert_array_equal(values[:, untouched], before[:, untouched])


def test_a_kernel_without_stores_does_nothing():
    values = np.ones((1, 8))
    compile_kernel([])(frame_of(values), 0, 8, 0)
    assert_array_equal(values, 1)


@pytest.mark.parametrize("back_end", BACK_ENDS)
def test_threads_share_a_kernel(back_end):
    kernel = build([graph.normal() + graph.variate("binomial", 40, graph.uniform())], back_end)

    def draw(seed):
        return execute(kernel, 1, n=20_000, seed=seed)

    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(draw, range(8))), [draw(seed) for seed in range(8)])


def test_numba_code_calls_a_kernel():
    function = build([X * 3])._function

    @numba.njit
    def call(frame):
        return function(frame.ctypes.data, 0, 8, 0)

    source, result = np.arange(8.0), np.zeros(8)
    assert call(frame_of(source, result)) == 0
    assert_array_equal(result, 3 * source)


def test_an_opaque_op_takes_the_numpy_path():
    low, high = graph.call(graph.Opaque("Sort", lambda _, x: np.sort(x, axis=0)), [X, 1.0], 2)
    kernel = compile_kernel([(OUTPUT, 0, low), (OUTPUT, 1, high)])
    assert (kernel.native, kernel.obstacles) == (False, ("Sort",))
    assert_array_equal(execute(kernel, 2, [0.0, 3.0]), [[0, 1], [1, 3]])


def test_a_special_function_without_a_c_entry_takes_the_numpy_path():
    kernel = compile_kernel([(OUTPUT, 0, graph.special("polygamma", 1, X))])
    assert kernel.obstacles == ("scipy.special.polygamma",)
    assert_allclose(execute(kernel, 1, [1.0]), np.pi**2 / 6)


def test_a_missing_c_sampler_takes_the_numpy_path(monkeypatch):
    monkeypatch.setattr(externals, "address", lambda symbol: None)
    kernel = compile_kernel([(OUTPUT, 0, graph.variate("hypergeometric", X, 0.0, X))])
    assert kernel.obstacles == ("numpy.random.Generator.hypergeometric",)
    assert_array_equal(execute(kernel, 1, [4.0]), 4)


def test_a_huge_table_takes_the_numpy_path():
    size = codegen.MAX_TABLE + 1
    kernel = compile_kernel([(OUTPUT, 0, graph.table(graph.Table(2.0 * np.arange(size)), X))])
    assert "lookup among" in kernel.obstacles[0]
    assert_array_equal(execute(kernel, 1, [3.0, size - 1, size]), [[6, 2 * size - 2, np.nan]])


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_an_exception_crosses_the_c_boundary_once(error):
    def fail(*_):
        raise error("from Python")

    kernel = compile_kernel([(OUTPUT, 0, graph.call(graph.Opaque("Fail", fail), [X], 1)[0])])
    with pytest.raises(error, match="from Python"):
        execute(kernel, 1, [1.0])
    kernel.raise_error()


def test_a_callback_gets_its_arguments_and_keeps_an_error_for_another_thread():
    def fail(frame, *rest):
        raise LookupError(view(frame, (1, 2), np.int64).tolist(), *rest)

    callback, frame = Callback(fail), np.array([[5, 6]])
    with ThreadPoolExecutor(1) as pool:
        call = pool.submit(Kernel(callback.address)._function, frame.ctypes.data, 8, 9, 2**64 - 1)
    assert call.result() == 1
    with pytest.raises(LookupError) as caught:
        callback.raise_error()
    assert caught.value.args == ([[5, 6]], 8, 9, 2**64 - 1)


def test_graphs_that_cannot_run_are_refused():
    with pytest.raises(ModelError, match="'x' is flat"):
        compile_kernel([(OUTPUT, 0, graph.undrawable("'x' is flat") + 1)])
    with pytest.raises(ValueError, match="replaced before compiling"):
        compile_kernel([(OUTPUT, 0, graph.symbol("x"))])
    with pytest.raises(ValueError, match="per-particle"):
        compile_kernel([(SHARED, 0, X)])
