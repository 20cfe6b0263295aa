"""Draws from both back ends: their distributions, tails and independence."""

import itertools

import numpy as np
import pytest
from goodness_of_fit import LEVEL, assert_follows, assert_independent
from kernel_runs import BACK_ENDS, SHARED, X, Y, Z, build, execute, run
from numpy.testing import assert_array_equal
from scipy import stats

from seqmc.models._compiler.backends import codegen
from seqmc.models._compiler.backends.ir import LANES
from seqmc.models._compiler.backends.variates import VARIATES
from seqmc.models._compiler.scalars import graph
from seqmc.models._compiler.scalars.graph import apply

GOLDEN, WORD = 0x9E3779B97F4A7C15, 2**64
both = pytest.mark.parametrize("back_end", BACK_ENDS)

CASES = {
    "standard_gamma": [((a,), stats.gamma(a)) for a in (0.05, 0.7, 1, 2.5, 1e3, 1e12)],
    "beta": [(ab, stats.beta(*ab)) for ab in [(0.4, 0.6), (9, 2)]],
    "poisson": [((lam,), stats.poisson(lam)) for lam in (0.7, 300)],
    "binomial": [(np_, stats.binom(*np_)) for np_ in [(10, 0.3), (500, 0.8)]],
    "negative_binomial": [((3.5, 0.2), stats.nbinom(3.5, 0.2))],
    "vonmises": [((0, 2), stats.vonmises(2))],
    "wald": [((2, 5), stats.invgauss(2 / 5, scale=5))],
    "geometric": [((p,), stats.geom(p)) for p in (0.02, 0.6)],
    "hypergeometric": [((30, 50, 20), stats.hypergeom(80, 30, 20))],
    "standard_t": [((df,), stats.t(df)) for df in (0.8, 5, 200)],
}


def split_mix(z):
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % WORD
    z = (z ^ z >> 27) * 0x94D049BB133111EB % WORD
    return z ^ z >> 31


def xoshiro(s):
    def rotate(x, k):
        return (x << k | x >> 64 - k) % WORD

    while True:
        yield (rotate((s[0] + s[3]) % WORD, 23) + s[0]) % WORD
        shifted = (s[1] << 17) % WORD
        for target, source in [(2, 0), (3, 1), (1, 2), (0, 3)]:
            s[target] ^= s[source]
        s[2] ^= shifted
        s[3] = rotate(s[3], 45)


@pytest.mark.parametrize("cpu", ["host", "generic"])
@pytest.mark.parametrize("seed", [0, WORD - 1])
def test_each_lane_is_xoshiro_seeded_by_split_mix(monkeypatch, cpu, seed):
    monkeypatch.setenv("SEQMC_CPU", cpu)
    draws = run([graph.uniform()], n=20 * LANES, seed=seed).reshape(20, LANES)
    base = split_mix((seed + GOLDEN) % WORD)
    for lane in range(LANES):
        state = [split_mix((base + (row * LANES + lane) * GOLDEN) % WORD) for row in range(4)]
        expected = [((bits >> 12) + 0.5) / 2**52 for bits in itertools.islice(xoshiro(state), 20)]
        assert_array_equal(draws[:, lane], expected)


@both
def test_uniforms_and_normals_have_their_distributions(back_end):
    draws = run([graph.uniform(), *(graph.normal() for _ in range(3))], (), back_end, n=2_000_000)
    assert 0 < draws[0].min() < draws[0].max() < 1
    assert_follows(draws[0], stats.uniform())
    for row in draws[1:]:
        assert_follows(row, stats.norm())
    assert_follows(np.sum(draws[1:] ** 2, axis=0), stats.chi2(3))


def test_lanes_and_successive_draws_are_independent():
    draws = run([graph.uniform(), *(graph.normal() for _ in range(3))], n=400_000)
    draws[1:] = stats.norm.cdf(draws[1:])
    for first, second in itertools.combinations(draws, 2):
        assert_independent(first, second)
    for row, lag in itertools.product(draws, [1, 2, 4, 8, 16, 32]):
        pairs = row.reshape(-1, 2, lag)
        assert_independent(pairs[:, 0], pairs[:, 1])


@pytest.mark.parametrize("step", [1, 2**32, 2**50, GOLDEN])
def test_nearby_seeds_are_independent(step):
    kernel = build([graph.uniform(), graph.variate("beta", 1, 1)])
    draws = np.array([execute(kernel, 2, n=8, seed=i * step % WORD) for i in range(2000)])
    assert np.unique(draws).size == draws.size
    assert_independent(draws[::2], draws[1::2])
    assert_independent(draws[:, 0], draws[:, 1])


def test_every_variate_has_a_case():
    assert CASES.keys() == VARIATES.keys()


@both
@pytest.mark.parametrize("name", CASES)
def test_variates_have_their_distributions(name, back_end):
    # Neighbouring lanes get different parameters.
    parameters, distributions = zip(*CASES[name], strict=True)
    inputs = np.tile(np.transpose(parameters), 100_000)
    draws = run([graph.variate(name, *(X, Y, Z)[: len(inputs)])], inputs, back_end)[0]
    for case, distribution in enumerate(distributions):
        assert_follows(draws[case :: len(distributions)], distribution)


@pytest.mark.parametrize("name", VARIATES)
def test_invalid_parameters_give_nan_and_extreme_ones_return(name):
    edges = [np.nan, -np.inf, np.inf, -1, -0.0, 0, 1e-300, 1e-9, 0.5, 1, 3, 1e8, 1e18, 1e300]
    arity = len(VARIATES[name].parameters)
    inputs = np.array(list(itertools.product(edges, repeat=arity))).T
    node = graph.variate(name, *(X, Y, Z)[:arity])
    native, twin = (run([node], inputs, back_end)[0] for back_end in BACK_ENDS)
    assert np.isnan(native[~np.isfinite(inputs).all(axis=0) | (inputs[-1] < 0)]).all()
    assert_array_equal(np.isnan(native), np.isnan(twin))
    if VARIATES[name].result == "i":
        assert np.nanmin(native) >= 0


def above(bound):
    draw = graph.normal()
    return graph.retry(draw, apply("lt", bound, draw), [draw])


def test_draws_do_not_depend_on_the_padding():
    outputs = [graph.variate("poisson", X), graph.variate("standard_gamma", X), above(X)]
    outputs.append(graph.uniform())
    first, *others = (run(outputs, [0.1] * 3, padding=value) for value in (np.nan, 0.5, 1e9))
    for other in others:
        assert_array_equal(other, first)


@both
def test_retry_truncates_each_particle_at_its_own_bound(back_end):
    draws = run(
        [above(X), above(graph.load(SHARED, 0) * 2)], [-1, 2] * 30_000, back_end, shared=[0.5]
    )
    assert_follows(draws[0, ::2], stats.truncnorm(-1, np.inf))
    assert_follows(draws[0, 1::2], stats.truncnorm(2, np.inf))
    assert_follows(draws[1], stats.truncnorm(1, np.inf))


@both
@pytest.mark.parametrize("part_size", [1, codegen.PART_SIZE])
def test_retry_keeps_the_draws_that_are_not_its_own(monkeypatch, back_end, part_size):
    monkeypatch.setattr(codegen, "PART_SIZE", part_size)
    centre, noise = graph.normal(), graph.normal()
    kept = graph.retry(centre + noise, apply("lt", centre, centre + noise), [noise])
    total, first = run([kept, centre], (), back_end, n=50_000)
    assert_follows(first, stats.norm())
    assert_follows(total - first, stats.halfnorm())


@both
def test_retries_nest(back_end):
    inner = above(X)
    outer = graph.retry(inner, apply("lt", inner, 1.5), [inner])
    assert_follows(run([outer], [0.5] * 50_000, back_end), stats.truncnorm(0.5, 1.5))


@both
def test_retry_repeats_a_variate(back_end):
    count = graph.variate("poisson", X)
    draws = run([graph.retry(count, count, [count])], [0.5] * 50_000, back_end)[0]
    ones = int(np.sum(draws == 1))
    assert draws.min() == 1
    assert stats.binomtest(ones, draws.size, 0.5 / np.expm1(0.5)).pvalue > LEVEL


@both
def test_a_hopeless_retry_is_nan(back_end):
    assert_array_equal(np.isnan(run([above(X)], [0, 50, np.nan], back_end)[0]), [0, 1, 1])


@both
def test_a_nan_value_ends_a_retry_at_once(back_end):
    u = graph.uniform()
    value = graph.check(u, apply("lt", 0.25, u), "u > 1/4")
    draws = run([graph.retry(value, apply("lt", 0.75, u), [u])], (), back_end, n=10_000)
    assert stats.binomtest(int(np.isnan(draws).sum()), draws.size, 0.5).pvalue > LEVEL
