"""Lowered ops against PyTensor's own evaluation, and the rules of `Lowering`."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from kernel_runs import symbols
from pytensor.compile.mode import Mode
from pytensor.graph import Apply, Op
from pytensor.ifelse import ifelse
from pytensor.scan.utils import until
from scipy import special

from seqmc._errors import ModelError
from seqmc.models._compiler.backends.interpreter import evaluate
from seqmc.models._compiler.frontend.lowering import Lowering
from seqmc.models._compiler.scalars import graph, linalg, traversal

PLAIN = Mode(linker="py", optimizer=None)
s, i, j = pt.dscalar("s"), pt.lscalar("i"), pt.lscalar("j")
v, m = pt.dvector("v", shape=(3,)), pt.dmatrix("m", shape=(3, 3))
RNG = np.random.default_rng(0)
POINTS = {
    s: np.array([0.3, -2.5, 1.5, 0.9]),
    i: np.array([0, -1, 2, -3]),
    j: np.array([2, 1, -2, 1]),
    v: RNG.normal(size=(4, 3)),
    m: RNG.normal(size=(4, 3, 3)),
}
C = RNG.normal(size=(3, 4, 3))
BIG = RNG.normal(size=(45, 45))
spd = m @ m.T + pt.eye(3)
big = pt.as_tensor(BIG) / 7 + s * pt.eye(45)


class Twice(Op):
    """A user's op that says nothing about its shape."""

    def make_node(self, x):
        return Apply(self, [x], [pt.dvector()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.tile(inputs[0], 2)


def loop(step, **options):
    return pytensor.scan(step, mode=PLAIN, return_updates=False, **options)


def each(names, x):
    return pt.stack([getattr(pt, name)(x) for name in names.split()])


def composite():
    a, b = pytensor.scalar.float64(), pytensor.scalar.float64()
    return pt.stack(
        pt.elemwise.Elemwise(pytensor.scalar.Composite([a, b], [a * b + 1, a - b]))(s, v)
    )


NATIVE = {
    "unary": lambda: each(
        "exp expm1 exp2 sin cos tan arctan sinh cosh tanh arcsinh abs sign floor ceil trunc sqr "
        "round_half_to_even round_half_away_from_zero reciprocal sigmoid softplus erf erfc erfcx "
        "i0 i1 j0 j1 gamma gammaln deg2rad isnan isinf",
        s,
    ),
    "unit": lambda: each(
        "log log2 log10 log1p sqrt arcsin arccos arctanh erfinv erfcinv psi tri_gamma",
        pt.sigmoid(v),
    ),
    "integers": lambda: pt.stack([i // j, i % j, s // 0.4, s % -0.4, s.astype("int64"), ~i]),
    "logic": lambda: pt.stack(
        [(s > 0) & (i < 0), (s > 0) ^ (i < 0), ~(s > 0), (s > 0).astype("int8") & i]
    ),
    "clip": lambda: pt.clip(v, -0.5, abs(s)) + pt.logaddexp(v, s) + pt.log1mexp(-abs(v)),
    "composite": composite,
    "large constant": lambda: (pt.softplus(BIG) % 0.3 + pt.gammaln(abs(BIG))).sum(0) * s,
    "arrange": lambda: pt.concatenate([m.T.ravel(), pt.tile(v, 2), pt.repeat(v, [1, 0, 2])]),
    "split": lambda: pt.split(m, [1, 2], n_splits=2, axis=1)[1] + pt.full((3, 2), s),
    "reduce": lambda: pt.stack([m.sum(0), m.prod(1), m.max(0), m.min(1), m.std(0), (m > 0).all(1)]),
    "order": lambda: pt.stack([m.argmax(0), m.argmin(1), pt.sort(v), pt.argsort(v)]) + m.argmax(),
    "cumulative": lambda: m.cumsum(0) + m.cumprod(1),
    "searchsorted": lambda: pt.searchsorted(np.array([-1.0, 0, 2]), pt.stack([s, i]), side="right"),
    "softmax": lambda: pt.special.softmax(m, axis=0) + pt.special.log_softmax(m, axis=1),
    "logsumexp": lambda: pt.logsumexp(m, axis=1),
    "products": lambda: m @ v + v @ m + v @ v + pt.einsum("ij,kj,k->i", m, m, v) + (C @ m).sum(),
    "diagonals": lambda: pt.diag(v) + pt.diag(m) + pt.tril(m) + pt.fill_diagonal(m, s),
    "blocks": lambda: pt.linalg.block_diag(m, m[:1]).sum(0) + pt.linalg.kron(m, m[:2, :2]),
    "index": lambda: m[i] + m[:, j] + m[i, j] + m[::-1, 1] + m[[0, 2, 2], [i, j, 1]],
    "table": lambda: pt.as_tensor(C)[i, 1:, j] + pt.as_tensor(C)[1, i],
    "index arrays": lambda: (m * C[:, :3])[pt.stack([i, j]), :, pt.stack([[j], [0]])],
    "new axis": lambda: m[None, pt.stack([i, j])] + m[np.array([True, False, True])],
    "set": lambda: m[i, 1:].set(v[:2])[:, j].inc(s)[0].set(2.0),
    "repeated inc": lambda: v[pt.stack([i, j, i])].inc(m[0])[[0, 0]].inc(s),
    "ifelse": lambda: ifelse(s > 0, v, m[0]),
    "cholesky": lambda: pt.linalg.cholesky(spd) + pt.linalg.cholesky(spd, lower=False),
    "known factor": lambda: pt.linalg.cholesky(pt.tril(m) @ pt.tril(m).T),
    "solve": lambda: pt.linalg.solve(m, v) + pt.linalg.solve(spd, m, assume_a="pos"),
    "triangular": lambda: pt.linalg.solve_triangular(m, v, lower=False, unit_diagonal=True),
    "cho_solve": lambda: pt.linalg.cho_solve((pt.linalg.cholesky(spd), True), v),
    "inverse": lambda: pt.linalg.inv(pt.stack([m, spd])),
    "determinant": lambda: pt.stack([pt.linalg.det(m), *pt.linalg.slogdet(m)]),
    "scan": lambda: pt.stack(
        loop(
            lambda x, a, b: (pt.sin(a) + s * b + x, a * x),
            sequences=[v],
            outputs_info=[{"initial": m[0, :2], "taps": [-2, -1]}, None],
        )
    ),
    "while": lambda: loop(lambda x: (2 * x, until(x > 9)), outputs_info=[abs(s)], n_steps=50)[-1],
    "vector while": lambda: loop(
        lambda x: (2 * x, until(x.sum() > 9)), outputs_info=[abs(v)], n_steps=50
    )[-1],
    "long scan": lambda: pt.stack(
        loop(
            lambda x, k, a, b: (pt.sin(a) / 2 + b / 3 + x[0] + v[k % 3], a * x[1]),
            sequences=[pt.outer(pt.linspace(0, 1, 300), v), pt.arange(300)],
            outputs_info=[{"initial": m[0], "taps": [-3, -1]}, None],
        )
    ),
    "scan of computed length": lambda: pt.concatenate(
        [
            each[-1]
            for each in loop(
                lambda x, a, b: (pt.sin(a) + s * b + x, a * x),
                sequences=[pt.concatenate([v, v])],
                outputs_info=[{"initial": m[:2], "taps": [-2, -1]}, None],
                n_steps=i + 4,
            )
        ]
    ),
    "large product": lambda: (big * s) @ big,
    "large cholesky": lambda: pt.linalg.cholesky(BIG @ BIG.T + s * s * pt.eye(45)),
}
THROUGH_PYTHON = {
    "user's op": lambda: Twice()(v * [1, 0, 1]),
    "expm": lambda: pt.linalg.expm(m),
    "eigh": lambda: pt.linalg.eigh(spd)[0],
    "bits": lambda: i | j,
    "large solve": lambda: pt.linalg.solve(big, BIG[0]),
    "mask": lambda: v[v > 0].sum() + s,
    "history of a while": lambda: loop(
        lambda x: (2 * x, until(x > 9)), outputs_info=[abs(s)], n_steps=50
    ).sum(),
}


@pytest.fixture(autouse=True)
def _references_run_in_python():
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def run(expression, points):
    givens = {x: symbols(values.shape[1:]) for x, values in points.items()}
    result, n = Lowering(givens)[expression], len(next(iter(points.values())))
    leaves = {}
    for x, values in points.items():
        leaves.update(zip(givens[x].flat, values.reshape(n, -1).T, strict=True))
    rows = evaluate(result.flat, leaves, n, np.random.default_rng(0))
    return rows.T.reshape((n, *result.shape)), {node.op for node in traversal.walk(result.flat)}


@pytest.mark.parametrize("name", NATIVE | THROUGH_PYTHON)
def test_ops_agree_with_pytensor(name):
    expression = (NATIVE | THROUGH_PYTHON)[name]()
    reference = pytensor.function(list(POINTS), expression, mode=PLAIN, on_unused_input="ignore")
    expected = np.array([reference(*x) for x in zip(*POINTS.values(), strict=True)], dtype=float)
    found, ops = run(expression, POINTS)
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-10)
    assert ("call" in ops) == (name in THROUGH_PYTHON)
    folded = Lowering({x: values[1] for x, values in POINTS.items()})[expression]
    np.testing.assert_allclose(folded.astype(float), expected[1], rtol=1e-8, atol=1e-10)


def scores(x):
    return pt.stack([x, 0, 2 * x])


def log_softmax(x):
    return special.log_softmax([x, 0 * x, 2 * x], axis=0)


TAILS = {
    "sigmoid": (lambda: pt.log(pt.sigmoid(s)), special.log_expit),
    "1 - sigmoid": (lambda: pt.log(1 - pt.sigmoid(s)), lambda x: special.log_expit(-x)),
    "by hand": (lambda: pt.log(pt.exp(s) / (1 + pt.exp(s))), special.log_expit),
    "softplus": (lambda: pt.log(1 + pt.exp(s)), lambda x: np.logaddexp(0, x)),
    "exp": (lambda: pt.log(pt.exp(s)), lambda x: x),
    "sum": (lambda: pt.log(pt.exp(scores(s)).sum()), lambda x: -log_softmax(x)[1]),
    "probit": (lambda: pt.log(pm.math.invprobit(s)), special.log_ndtr),
    "Bernoulli": (
        lambda: pm.logp(pm.Bernoulli.dist(logit_p=s), 0),
        lambda x: special.log_expit(-x),
    ),
    "Categorical": (
        lambda: pm.logp(pm.Categorical.dist(logit_p=scores(s)), 0),
        lambda x: log_softmax(x)[0],
    ),
}


@pytest.mark.parametrize("name", TAILS)
def test_tails(name):
    expression, x = TAILS[name][0](), np.array([-900.0, -45, 0.5, 45, 900])
    expected = TAILS[name][1](x)
    np.testing.assert_allclose(run(expression, {s: x})[0], expected, rtol=1e-6, atol=1e-12)
    folded = [Lowering({s: each})[expression].item() for each in x]
    np.testing.assert_allclose(folded, expected, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("expression", [v[i], pt.as_tensor(C)[0, 0, i], v[i].set(1.0).sum()])
def test_computed_index_out_of_range_is_nan(expression):
    found, _ = run(expression, {v: POINTS[v], i: np.array([3, -4, np.nan, 2])})
    assert np.isnan(found).tolist() == [True, True, True, False]


def test_one_variable_is_one_draw_and_bind_cuts_the_graph():
    x = pm.Normal.dist()
    difference, lowering = x - x, Lowering({})
    assert sum(map(graph.is_draw, traversal.walk(lowering[difference].flat))) == 1
    lowering.bind(x, 2.0)
    assert lowering[difference].item() == 0


def test_replays_of_a_random_loop_agree():
    def step(x, rng):
        rng, noise = pt.random.uniform(rng=rng).owner.outputs
        return (x + noise, rng), until(x + noise > 1)

    start = [pt.zeros((), "float64"), pytensor.shared(np.random.default_rng(0))]
    path = loop(step, outputs_info=start, n_steps=30)[0]
    found, _ = run(pt.stack([path[-1], path.max()]), {s: np.zeros(20)})
    np.testing.assert_array_equal(found[:, 0], found[:, 1])
    assert len(set(found[:, 0])) == 20
    assert (np.abs(found - 1.5) < 0.5).all()


def test_long_scan_is_one_loop():
    path = loop(lambda x: pt.sin(m @ pt.cos(m @ x) @ m) + s, outputs_info=[v], n_steps=450)
    found, ops = run(path[-1], POINTS | {m: POINTS[m] / 4})
    shift, x, a = POINTS[s][0], POINTS[v][0], POINTS[m][0] / 4
    for _ in range(450):
        x = np.sin(a @ np.cos(a @ x) @ a) + shift
    np.testing.assert_allclose(found[0], x)
    assert "loop" in ops
    assert "call" not in ops


def test_deep_graph_and_shared_variable():
    x, one = s, pytensor.shared(1.0)
    for _ in range(1100):
        x = x + one
    assert Lowering({s: 0.0})[x].item() == 1100


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        (pt.zeros((i,)), "depends on random values"),
        (pt.specify_shape(pt.dvector("w"), 2), "'w', which has no value"),
        (v[j], "out of bounds"),
        (v + pt.ones((j,)), r"shape \(3,\), \(5,\)"),
    ],
)
def test_errors(expression, message):
    with pytest.raises(ModelError, match=message):
        Lowering({i: symbols(()), j: 5, v: symbols(3)})[expression]


def on_numbers(function, a):
    matrix = np.where(a == 0, 0.0, symbols(a.shape))
    result = np.asarray(function(matrix), dtype=object)
    leaves = dict(zip(matrix[a != 0], a[a != 0], strict=True))
    return result, evaluate(result.flat, leaves, 1, None).reshape(result.shape)


def inverse(a):
    return linalg.solve(a, np.eye(len(a)))


@pytest.mark.parametrize("function", [linalg.cholesky, linalg.cholesky_psd, inverse])
def test_structural_zeros_stay_constant(function):
    result, _ = on_numbers(function, np.array([[2.0, 1, 0], [1, 2, 0], [0, 0, 3]]))
    assert [*result[2, :2], *result[:2, 2]] == [0.0] * 4


def test_singular_and_indefinite_matrices():
    singular, indefinite = C[0] @ C[0].T, np.array([[1.0, 1, 1], [1, 1, 2], [1, 2, 9]])
    _, factor = on_numbers(linalg.cholesky_psd, singular)
    np.testing.assert_allclose(factor @ factor.T, singular, atol=1e-12)
    assert np.isnan(on_numbers(linalg.cholesky_psd, indefinite)[1]).any()
    assert np.isnan(on_numbers(linalg.cholesky, np.ones((2, 2)))[1]).any()
    assert np.isnan(on_numbers(inverse, np.ones((2, 2)))[1]).all()
    assert on_numbers(linalg.det, np.ones((3, 3)))[1] == 0
    assert on_numbers(linalg.det, np.array([[0.0, 2], [3, 1]]))[1] == -6
