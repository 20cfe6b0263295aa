"""Whole fits of a model whose matrices are too large to unroll."""

import json

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import seqmc as sq
from seqmc.inference._base.digests import changed_parts, declared_digest, model_digest
from seqmc.inference._base.problem import make_problem

D = 104
RNG = np.random.default_rng(0)
A = 0.8 * np.eye(D) + 0.03 * RNG.normal(size=(D, D))
C = np.cov(RNG.normal(size=(D, 3 * D)))
H = RNG.normal(size=(2, D)) / 10
Y = RNG.normal(size=(4, 2))
PARAMS = {"rho": 0.9}


def declare(a):
    return sq.StateSpaceModel(
        priors=lambda: pm.Uniform("rho", 0.5, 1),
        initial=lambda: pm.Normal("x", 0, 1, shape=D),
        transition=lambda x, rho: pm.MvNormal("x", (rho * a) @ x, cov=rho * C),
        observation=lambda x: pm.Normal("y", H @ x, 2),
    )


@pytest.fixture(scope="module")
def model():
    return declare(A)


def exact_evidence(rho):
    mean, cov, total = np.zeros(D), np.eye(D), 0.0
    for y in Y:
        spread = H @ cov @ H.T + 4 * np.eye(2)
        total += stats.multivariate_normal(H @ mean, spread).logpdf(y)
        gain = cov @ H.T @ np.linalg.inv(spread)
        mean = rho * A @ (mean + gain @ (y - H @ mean))
        cov = rho**2 * A @ (cov - gain @ H @ cov) @ A.T + rho * C
    return total


def evidences(model, **options):
    fit = sq.sample(model, Y, params=PARAMS, draws=2, random_seed=1, progressbar=False, **options)
    return fit.attrs["method"], fit.sample_stats["log_marginal_likelihood"].values.ravel()


@pytest.mark.parametrize(("method", "used"), [("auto", "kalman"), ("ekf", "ekf")])
def test_gaussian_filters_are_exact(model, method, used):
    name, found = evidences(model, method=method, chains=1)
    assert name == used
    assert_allclose(found[-1], exact_evidence(0.9), rtol=1e-10)


def test_the_bootstrap_filter_is_unbiased_on_threads(model):
    _, found = evidences(model, method="bootstrap", chains=16, particles=2000, cores=2)
    ratios = np.exp(np.unique(found[np.isfinite(found)]) - exact_evidence(0.9))
    assert stats.sem(ratios) < 0.01
    assert abs(ratios.mean() - 1) < 4.5 * stats.sem(ratios)


def test_digests_see_one_entry_of_a_matrix_and_excuse_older_results(model):
    other = A.copy()
    other[70, 3] += 1e-3
    one, same, changed = (
        make_problem(each, Y, None, PARAMS) for each in (model, declare(A.copy()), declare(other))
    )
    assert model_digest(one) == model_digest(same) != model_digest(changed)
    attrs = sq.sample(model, Y, params=PARAMS, draws=1, chains=1, progressbar=False).attrs
    assert changed_parts(same, attrs) == []
    assert changed_parts(changed, attrs) == ["transition()"]
    older = {k: "another graph" for k in json.loads(declared_digest(one)) if k.endswith("()")}
    assert changed_parts(one, {**attrs, "model_digest": json.dumps(older)}) == []
