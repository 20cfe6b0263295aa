import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import special

from seqmc.inference._base import frame as f
from seqmc.inference._loop import weights as w
from seqmc.inference._loop.plan import BLOCK
from seqmc.inference._loop.resampling import SCHEMES, resampler
from seqmc.models._compiler.backends.kernel import Kernel


class Population:
    """Log weights, taken through the blockwise passes as the loop does. Particle i has value i."""

    def __init__(self, log_weights):
        self.n = n = len(log_weights)
        self.blocks = [(start, min(n, start + BLOCK)) for start in range(0, n, BLOCK)]
        self.partial = np.zeros((len(self.blocks), w.MOMENTS + 2))
        self.rows = np.full((5, n + 8), np.nan)
        self.rows[0, :n], self.ancestors = np.arange(n), np.zeros(n + 40, dtype=np.int32)
        self.log_weights, self.frame = log_weights, np.zeros((f.SLOTS, 2), dtype=np.int64)
        for slot, row in zip(
            (f.CURRENT, f.INCREMENT, f.UPDATED, f.WEIGHTS), self.rows, strict=False
        ):
            self.frame[slot, 0] = row.ctypes.data
        self.frame[f.PARTIAL] = self.partial.ctypes.data, self.partial.shape[1]
        self.frame[f.ANCESTORS, 0] = self.ancestors.ctypes.data
        self.frame[f.STEP], self.frame[f.BLOCKS] = (0, n), (BLOCK, 1)

    def weigh(self):
        self.rows[1, : self.n] = self.log_weights
        for block in self.blocks:
            w.weigh()(self.frame, *block)
        return w.combine(self.partial)


def children(log_weights, scheme, seeds):
    population, (piece, whole) = Population(log_weights), resampler(scheme)
    kernel, n = Kernel(piece.address), population.n
    for seed in seeds:
        population.weigh()
        # Any order of the blocks must do, since threads share them.
        for block in [(0, n)] if whole else reversed(population.blocks):
            kernel(population.frame, *block, seed)
        yield np.bincount(population.ancestors[:n], minlength=n)


@pytest.mark.parametrize("offset", [0, -1e6, 900])
def test_sums_match_numpy_across_blocks(offset):
    log_weights = np.random.default_rng(0).normal(offset, 3, 3000)
    log_weights[1024:2048] = -np.inf
    population, weights = Population(log_weights), special.softmax(log_weights)
    log_total, ess = population.weigh()
    mean, variance = w.pooled_moments(population.partial, 0)
    assert log_total == pytest.approx(special.logsumexp(log_weights), rel=1e-13)
    assert ess == pytest.approx(1 / np.sum(weights**2), rel=1e-12)
    assert mean == pytest.approx(weights @ np.arange(3000), rel=1e-12)
    assert variance == pytest.approx(weights @ (np.arange(3000) - mean) ** 2, rel=1e-12)


@pytest.mark.parametrize("bad", [np.nan, -np.nan, np.inf])
@pytest.mark.parametrize("rest", [0.0, -np.inf])
def test_one_invalid_weight_is_never_lost(bad, rest):
    log_weights = np.full(1500, rest)
    log_weights[1203] = bad
    assert np.isnan(Population(log_weights).weigh()[0])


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


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(
    n=st.integers(1, 3 * BLOCK),
    offset=st.sampled_from([0, -1e6, 900]),
    seed=st.integers(0, 2**32),
)
@example(n=249, offset=0, seed=0)
def test_equal_weights_lose_no_particle_and_a_lone_one_takes_all(n, offset, seed):
    for scheme in ("systematic", "stratified", "residual"):
        assert (next(children(np.full(n, float(offset)), scheme, [seed])) == 1).all(), scheme
    lone = np.where(np.arange(n) == seed % n, offset, -np.inf)
    for scheme in SCHEMES:
        assert next(children(lone, scheme, [seed]))[seed % n] == n, scheme


@pytest.mark.parametrize("scheme", SCHEMES)
def test_expected_children_are_proportional_to_weight(scheme):
    weights = np.array([0.02, 0.33, 0.0, 0.11, 0.07, 0.29, 0.18])
    with np.errstate(divide="ignore"):
        counts = np.array(list(children(np.log(weights), scheme, range(20_000))))
    error = counts.std(axis=0) / np.sqrt(len(counts))
    assert (np.abs(counts.mean(axis=0) - 7 * weights) <= 4 * error).all()
    if scheme == "multinomial":
        np.testing.assert_allclose(counts.var(axis=0), 7 * weights * (1 - weights), rtol=0.1)
