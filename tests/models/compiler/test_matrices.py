"""Large matrix operations: machine code, the interpreter and NumPy must agree."""

import numpy as np
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from kernel_runs import BACK_ENDS, INPUT, SHARED, run, symbols
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg as dense
from scipy import stats
from scipy.sparse import csr_matrix

from seqmc.models._compiler.backends.interpreter import evaluate, failed_checks
from seqmc.models._compiler.frontend.lowering import Lowering
from seqmc.models._compiler.scalars import graph, linalg, matrices, traversal
from seqmc.models._compiler.scalars.affine import NotAffineError, affine, gaussian_noises

#: Neither is a multiple of a block of rows or of a group of particles.
D, N = 151, 11
RNG = np.random.default_rng(0)
A = RNG.normal(size=(D, D)) / np.sqrt(D)
C = A @ A.T + np.eye(D)
L = np.linalg.cholesky(C)
SPARSE = A * (RNG.random((D, D)) < 0.2)
GAPS = abs(np.subtract.outer(np.arange(D), np.arange(D))).astype(float)
x, s = pt.vector("x", shape=(D,)), pt.scalar("s")


def loads(buffer, shape, first=0):
    return graph.tensor((graph.load(buffer, first + k) for k in range(np.prod(shape))), shape)


def normal(y, cov):
    return stats.multivariate_normal(cov=cov).logpdf(y)


def mv_logp(**scale):
    return pm.logp(pm.MvNormal.dist(np.zeros(D), **scale), x)


CASES = {
    "constant": (lambda: A @ x, lambda x, s: A @ x),
    "from the right": (lambda: x @ A[:, 3:], lambda x, s: x @ A[:, 3:]),
    "triangle": (lambda: L @ pt.tanh(L.T @ x), lambda x, s: L @ np.tanh(L.T @ x)),
    "several vectors": (
        lambda: A @ pt.stack([x, s * x, x * 0 + s], 1),
        lambda x, s: A @ np.stack([x, s * x, x * 0 + s], 1),
    ),
    "blend": (
        lambda: (s * A - np.eye(D) + A.T / s).T @ x,
        lambda x, s: (s * A - np.eye(D) + A.T / s).T @ x,
    ),
    "written out": (lambda: pt.sin(s * GAPS + 1) @ x, lambda x, s: np.sin(s * GAPS + 1) @ x),
    "square of a difference": (
        lambda: pt.mul(*[GAPS + 1e9 - (s + 1e9)] * 2) @ x,
        lambda x, s: (GAPS + 1e9 - (s + 1e9)) ** 2 @ x,
    ),
    "constant covariance": (lambda: mv_logp(cov=C), lambda x, s: normal(x, C)),
    "scaled covariance": (lambda: mv_logp(cov=s * C), lambda x, s: normal(x, s * C)),
    "scaled factor": (lambda: mv_logp(chol=-s * L), lambda x, s: normal(x, s * s * C)),
    "scaled precision": (
        lambda: mv_logp(tau=s * C),
        lambda x, s: normal(x, np.linalg.inv(s * C)),
    ),
    "any covariance": (
        lambda: mv_logp(cov=pt.exp(-GAPS / s)),
        lambda x, s: normal(x, np.exp(-GAPS / s)),
    ),
    "upper solve": (
        lambda: pt.linalg.solve_triangular(L.T + s * np.eye(D), x, lower=False),
        lambda x, s: dense.solve_triangular(L.T + s * np.eye(D), x),
    ),
}


@pytest.mark.parametrize(
    ("name", "shared"),
    [(name, "s") for name in CASES]
    + [(name, shared) for name in ("blend", "any covariance") for shared in ("nothing", "both")],
)
def test_both_back_ends_agree_with_numpy(name, shared):
    expression, reference = CASES[name]
    rows = np.vstack([1 + RNG.random(N), RNG.normal(size=(D, N))])
    common = {"nothing": 0, "s": 1, "both": D + 1}[shared]
    rows[:common] = rows[:common, :1]
    leaves = np.concatenate([loads(SHARED, (D + 1,))[:common], loads(INPUT, (D + 1,))[common:]])
    outputs = list(Lowering({s: leaves[0], x: leaves[1:]})[expression()].flat)
    assert any(node.op == "matrix" for node in traversal.walk(outputs))
    expected = np.array([np.ravel(reference(each[1:], each[0])) for each in rows.T]).T
    for back_end in BACK_ENDS:
        found = run(outputs, rows, back_end, shared=rows[:, 0])
        assert_allclose(found, expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("back_end", BACK_ENDS)
def test_a_sparse_matrix_in_one_node(back_end):
    rows = RNG.normal(size=(D, N))
    outputs = [matrices.product(SPARSE, loads(each, (D, 1)))[:, 0] for each in (INPUT, SHARED)]
    found = run([*outputs[0], *outputs[1]], rows, back_end, shared=rows[:, 0])
    assert_allclose(found[:D], SPARSE @ rows, atol=1e-12)
    assert_allclose(found[D:, 0], SPARSE @ rows[:, 0], atol=1e-12)


@pytest.mark.parametrize("matrix", [SPARSE, np.triu(np.tril(A, 1), -2)])
def test_scipys_sparse_matrices(matrix):
    given, rows = pytensor.sparse.as_sparse_variable(csr_matrix(matrix)), RNG.normal(size=(D, N))
    products = pytensor.sparse.dot(given, x), pytensor.sparse.dot(x, given)
    both = pt.concatenate([*products, pytensor.sparse.structured_dot(given, x[:, None])[:, 0]])
    found = run(list(Lowering({x: loads(INPUT, (D,))})[both]), rows)
    assert_allclose(found, np.vstack([matrix, matrix.T, matrix]) @ rows, atol=1e-12)


def test_a_banded_matrix_keeps_its_zeros_at_any_size():
    size = 2100
    band = np.triu(np.tril(np.ones((size, size)), 2), -2)
    unknowns = symbols((size, 1))
    result = linalg.matmul(band, unknowns)[:, 0]
    under = [node for node in traversal.walk([result[10]]) if node.op == "symbol"]
    assert under == list(unknowns[8:13, 0])


@pytest.mark.parametrize("back_end", BACK_ENDS)
def test_singular_and_indefinite_covariances(back_end):
    size = 31
    thin = RNG.integers(-3, 4, size=(size, size)) * np.tri(size, k=-1) / 16 + np.eye(size)
    thin[:, [4, 17]] = 0
    broken = thin @ thin.T
    broken[20, 4] += 0.1
    covariances = np.stack([C[:size, :size], thin @ thin.T, broken, -C[:size, :size]])
    given, rows = loads(INPUT, (size, size)), covariances.reshape(4, -1).T
    for factorise, valid in ((linalg.cholesky_psd, 2), (linalg.cholesky, 1)):
        outputs = list(factorise(given).flat)
        factors = run(outputs, rows, back_end).T.reshape(4, size, size)
        assert np.isnan(factors).any(axis=(1, 2)).tolist() == [k >= valid for k in range(4)]
        for factor, covariance in zip(factors[:valid], covariances, strict=False):
            assert_allclose(factor @ factor.T, covariance, atol=1e-12)
    leaves = dict(zip(given.flat, rows[:, 3], strict=True))
    assert failed_checks(outputs, leaves, 1, None) == [linalg.POSITIVE_DEFINITE]


def test_a_failed_check_is_named_through_a_product():
    scale, unknowns = graph.symbol(), symbols((D,))
    draw = pm.MvNormal.dist(np.zeros(D), cov=s * C)
    outputs = Lowering({s: scale, x: unknowns})[A @ (draw + x)]
    leaves = dict.fromkeys(unknowns, 1.0) | {scale: -1.0}
    assert failed_checks(outputs, leaves, 1, RNG) == [linalg.SEMI_DEFINITE]


def test_substitution_rebuilds_and_folds():
    before, after, point = symbols((D,)), symbols((D,)), RNG.normal(size=D)
    one, other = (list(Lowering({x: each})[A @ pt.exp(A @ x)]) for each in (before, after))
    assert traversal.substitute(one, dict(zip(before, after, strict=True))) == other
    folded = traversal.substitute(one, dict(zip(before, point, strict=True)))
    assert_allclose(folded, A @ np.exp(A @ point))


LINEAR = {
    "constant": (lambda: A @ x + 1, lambda s: A),
    "nested": (lambda: x - 2 * (A @ (x @ L + s))[::-1], lambda s: np.eye(D) - 2 * (A @ L.T)[::-1]),
    "scaled": (lambda: (s * A + L) @ x, lambda s: s * A + L),
    "scaled twice": (lambda: s * (A @ (s * x)) + x, lambda s: s * s * A + np.eye(D)),
    "scaled by row": (lambda: s ** GAPS[0] * (A @ x), lambda s: s ** GAPS[:, :1] * A),
    "any matrix": (lambda: x @ pt.exp(-s * np.triu(GAPS)), lambda s: np.exp(-s * np.tril(GAPS))),
    "solve": (lambda: pt.linalg.solve_triangular(L, x, lower=True), lambda s: np.linalg.inv(L)),
    "unknown matrix": (
        lambda: pt.stack([pt.roll(x, 1), x])[np.arange(D) % 2] @ (s + A[0]),
        lambda s: np.stack([np.roll(s + A[0], -1), s + A[0]])[np.arange(D) % 2],
    ),
    "two vectors": (
        lambda: pt.flatten(A @ pt.stack([x, x[::-1]], 1)),
        lambda s: np.stack([A, A[:, ::-1]], 1).reshape(-1, D),
    ),
}


@pytest.mark.parametrize("name", LINEAR)
def test_affine_finds_the_matrix(name):
    expression, reference = LINEAR[name]
    scale, unknowns, point = graph.symbol(), symbols((D,)), RNG.normal(size=D)
    outputs = Lowering({s: scale, x: unknowns})[expression()]
    matrix, offset = affine(outputs, list(unknowns))
    assert (matrix.dtype == np.float64) == np.array_equal(reference(0.9), reference(2.0))
    found = evaluate([*offset, *matrix.flat], {scale: 0.9}, 1, None)[:, 0]
    assert_allclose(found[len(offset) :].reshape(matrix.shape), reference(0.9), atol=1e-12)
    values = evaluate(outputs, dict(zip(unknowns, point, strict=True)) | {scale: 0.9}, 1, None)
    assert_allclose(found[: len(offset)] + reference(0.9) @ point, values[:, 0], atol=1e-10)


@pytest.mark.parametrize("name", ["constant", "scaled", "any"])
def test_a_draw_loads_its_noise_by_the_covariance(name):
    def covariance(s, exp):
        return {"constant": C, "scaled": s * C, "any": exp(-GAPS / s)}[name]

    scale = graph.symbol()
    outputs = Lowering({s: scale})[pm.MvNormal.dist(A[0], cov=covariance(s, pt.exp))]
    matrix, offset = affine(outputs, gaussian_noises(outputs))
    loading = evaluate(matrix.flat, {scale: 2.0}, 1, None).reshape(D, D)
    assert_allclose(loading @ loading.T, covariance(2.0, np.exp), atol=1e-12)
    assert_array_equal(offset.astype(float), A[0])


@pytest.mark.parametrize(
    "expression",
    [
        lambda: A @ x**2,
        lambda: (A @ x) * x,
        lambda: (A + x) @ x,
        lambda: pt.linalg.cholesky(C + pt.diag(x))[-1],
    ],
)
def test_what_is_not_affine_is_refused(expression):
    unknowns = symbols((D,))
    with pytest.raises(NotAffineError):
        affine(Lowering({x: unknowns})[expression()], list(unknowns))
