import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from seqmc.inference import _weights as w
from seqmc.inference._resampling import SCHEMES, resample


def normalise(log_weights):
    """Go through the blockwise kernels as the loop does."""
    n = len(log_weights)
    weights, partial = np.zeros(n), np.zeros((-(-n // w.BLOCK), w.MOMENTS + 2))
    for sums, start in zip(partial, range(0, n, w.BLOCK), strict=True):
        part = slice(start, start + w.BLOCK)
        block = log_weights[part]
        peak = w.accumulate(np.empty_like(block), block, 0.0, block, False)
        w.exponentiate(weights[part], block, peak, sums)
        w.block_moments(np.arange(n, dtype=float)[part], weights[part], sums, 0)
    return weights, partial, *w.combine(partial)


def children(log_weights, scheme, seeds):
    n = len(log_weights)
    weights, partial, _, _ = normalise(log_weights)
    ancestors, scratch = np.zeros(n + 1, dtype=np.int32), np.zeros(n + 1)
    for seed in seeds:
        resample(ancestors, weights, partial, n, SCHEMES.index(scheme), np.uint64(seed), scratch)
        yield np.bincount(ancestors[:n], minlength=n)


def test_exponential_is_accurate():
    x = -np.concatenate([np.geomspace(1e-18, 707, 5000), [0]])
    found = np.array([w.exp_nonpositive(value) for value in x])
    np.testing.assert_allclose(found, np.exp(x), rtol=5e-16)
    assert w.exp_nonpositive(-np.inf) == w.exp_nonpositive(-1e300) == 0


@pytest.mark.parametrize("offset", [0, -1e6, 900])
def test_sums_match_numpy_across_blocks(offset):
    log_weights = np.random.default_rng(0).normal(offset, 3, 3000)
    log_weights[1024:2048] = -np.inf
    _, partial, log_total, ess = normalise(log_weights)
    weights, mean, variance = special.softmax(log_weights), np.zeros(1), np.zeros(1)
    w.combine_moments(partial, mean, variance)
    assert log_total == pytest.approx(special.logsumexp(log_weights), rel=1e-13)
    assert ess == pytest.approx(1 / np.sum(weights**2), rel=1e-12)
    assert mean[0] == pytest.approx(weights @ np.arange(3000), rel=1e-12)
    assert variance[0] == pytest.approx(weights @ (np.arange(3000) - mean) ** 2, rel=1e-12)


@pytest.mark.parametrize("bad", [np.nan, -np.nan, np.inf])
@pytest.mark.parametrize("rest", [0.0, -np.inf])
def test_one_invalid_weight_is_never_lost(bad, rest):
    log_weights = np.full(1500, rest)
    log_weights[1203] = bad
    assert np.isnan(normalise(log_weights)[2])


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    n=st.sampled_from([1, 2, 7, 100, 1024, 2500]),
    spread=st.sampled_from([0, 1, 30]),
    dead=st.sampled_from([0, 0.5, 0.99]),
    seed=st.integers(0, 2**32),
)
def test_invariants(n, spread, dead, seed):
    rng = np.random.default_rng(seed)
    log_weights = np.where(rng.random(n) < dead, -np.inf, spread * rng.normal(size=n))
    log_weights[rng.integers(n)] = 0
    expected = n * special.softmax(log_weights)
    counts = {scheme: next(children(log_weights, scheme, [seed])) for scheme in SCHEMES}
    for count in counts.values():
        assert len(count) == count.sum() == n
        assert not count[expected == 0].any()
    assert (np.abs(counts["systematic"] - expected) < 1 + 1e-9).all()
    assert (np.abs(counts["stratified"] - expected) < 2).all()
    assert (counts["residual"] >= np.floor(expected - 1e-9)).all()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_expected_children_are_proportional_to_weight(scheme):
    weights = np.array([0.02, 0.33, 0.0, 0.11, 0.07, 0.29, 0.18])
    with np.errstate(divide="ignore"):
        counts = np.array(list(children(np.log(weights), scheme, range(20_000))))
    error = counts.std(axis=0) / np.sqrt(len(counts))
    assert (np.abs(counts.mean(axis=0) - 7 * weights) <= 4 * error).all()
    if scheme == "multinomial":
        np.testing.assert_allclose(counts.var(axis=0), 7 * weights * (1 - weights), rtol=0.1)
