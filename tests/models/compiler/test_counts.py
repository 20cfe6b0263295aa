"""The laws of vectorised counts: each method's parts against exact values, then many draws."""

import itertools
import math
from decimal import Decimal, localcontext

import numpy as np
import pymc as pm
import pytest
from goodness_of_fit import LEVEL, assert_each_follows, assert_follows, assert_independent
from kernel_runs import X, Y, Z, build, execute, run
from numpy.testing import assert_allclose, assert_array_equal, assert_array_less
from scipy import special, stats

import seqmc as sq
from seqmc.models._compiler.backends import counts, random_streams
from seqmc.models._compiler.backends.ir import LANES
from seqmc.models._compiler.backends.variates import VARIATES, Variate
from seqmc.models._compiler.backends.vector_math import normal_log
from seqmc.models._compiler.scalars import graph

LOW, HIGH = counts.REJECTION_ALLOWED, counts.REJECTION_FROM
BELOW = 1 - 1e-9


@pytest.fixture
def probe(monkeypatch):
    """Run ``write(state, active, x, y, z)``, a piece of a sampler, on columns of numbers."""

    def call(write, *columns):
        monkeypatch.setitem(VARIATES, "probe", Variate("", "ddd", "d", lambda *_: 1.0))
        monkeypatch.setitem(random_streams.VECTOR_VARIATES, "probe", write)
        columns = np.broadcast_arrays(*columns)
        found = run([graph.variate("probe", X, Y, Z)], [each.ravel() for each in columns])
        return found.reshape(columns[0].shape)

    return call


def log_factorial(k):
    if k < 1000:
        return Decimal(math.factorial(k)).ln()
    k = Decimal(k)
    rest = 1 / (12 * k) - 1 / (360 * k**3) + Decimal(math.log(2 * math.pi) / 2)
    return (k + Decimal("0.5")) * k.ln() - k + rest


def exact_poisson(offset, mean, _):
    k, mean = int(mean) + offset, Decimal(mean)
    return k * mean.ln() - mean - log_factorial(k) + (Decimal(2 * math.pi) * mean).ln() / 2


def exact_binomial(offset, n, p):
    n, p = int(n), Decimal(p)
    mode = int((n + 1) * p)
    above, below = (log_factorial(k) + log_factorial(n - k) for k in (mode, mode + offset))
    return above - below + offset * (p / (1 - p)).ln()


def poisson_parts(mean, _):
    return counts.poisson_hat(mean), counts.poisson_target(mean)


def binomial_parts(n, p):
    return counts.binomial_hat(n, p), counts.binomial_target(n, p)


@pytest.mark.parametrize("cpu", ["host", "generic"])
@pytest.mark.parametrize("parts", [poisson_parts, binomial_parts])
def test_rejection_compares_with_the_exact_probability_at_any_size(probe, monkeypatch, cpu, parts):
    monkeypatch.setenv("SEQMC_CPU", cpu)
    means = [LOW + 0.3, 100.7, 1e4 + 0.1, 1e9 + 0.4, 1e13 + 0.5]
    if parts is poisson_parts:
        exact, cases = exact_poisson, [(mean, 1.0) for mean in [*means, 1e18]]
    else:
        exact = exact_binomial
        cases = [(math.ceil(mean / p), p) for mean in means for p in (0.4999, 0.03, 1e-4)]
        cases += [(1e18, 1.234e-16), (1e18, 0.25)]
    x, y = np.transpose(cases)[..., None]
    deviation = np.sqrt(x * y * (1 if parts is poisson_parts else 1 - y))
    offsets = np.rint(deviation * np.linspace(-4, 8, 25))
    found = probe(lambda _s, _a, x, y, k: parts(x, y)[1](k)[1], x, y, offsets)
    with localcontext(prec=50):
        for case, row, values, size in zip(cases, offsets, found, deviation[:, 0], strict=True):
            expected = np.array([float(exact(int(k), *case)) for k in row])
            # A difference of log-gammas in doubles is off by 4e-6 at 1e9, where this allows 1e-10.
            # Stirling's series may err within a few counts of the ends, by a probability of 1e-20.
            allowed = 1e-13 + 4e-15 * size + 1e-20 * np.exp(-expected) * (size < 10)
            assert_array_less(abs(values - expected), allowed)


@pytest.mark.parametrize("parts", [poisson_parts, binomial_parts])
def test_the_hat_lies_above_the_probabilities_and_close_to_them(probe, parts):
    def log_acceptance(_state, _active, x, y, u):
        hat, target = parts(x, y)
        proposal, ceiling = hat.propose(u)
        possible, log_probability = target(proposal)
        return possible.choose(log_probability - normal_log(ceiling), -math.inf)

    means = np.concatenate([np.linspace(LOW, 100, 150), np.geomspace(100, 1e14, 70)])[:, None]
    u = np.linspace(-0.5, 0.5, 4001)[1:-1]
    for p in [1] if parts is poisson_parts else [0.5, 0.41, 0.2, 0.03, 1e-4]:
        found = probe(log_acceptance, means if p == 1 else np.ceil(means / p), p, u)
        assert found.max() <= 0
        assert np.exp(found).mean(axis=1).min() > 0.75


def test_rejection_knows_the_ends_of_the_support(probe):
    def possible(parts):
        return lambda _s, _a, x, y, k: parts(x, y)[1](k)[0].choose(1.0, 0.0)

    k = np.arange(-60.0, 60)
    assert_array_equal(probe(possible(binomial_parts), 80, 0.45, k), (k >= -36) & (k <= 44))
    for mean in (40, 40.001, 40.999):
        assert_array_equal(probe(possible(poisson_parts), mean, 1, k), k >= -40)


def test_inversion_steps_where_the_distribution_function_does(probe):
    def poisson(state, active, mean, _, u):
        return counts._small_poisson(state, active, u, mean)

    def binomial(state, active, n, p, u):
        return counts._small_binomial(state, active, u, n, p)

    cases = [(poisson, mean, 0, stats.poisson(mean)) for mean in (1e-9, 0.3, 11, HIGH)]
    for n, p in [(1, 0.5), (7, 0.3), (2 * HIGH, 0.5), (1e9, 1e-17), (1e9, HIGH / 1e9)]:
        k = np.arange(min(n, 199))
        terms = np.cumprod([np.exp(n * np.log1p(-p)), *((n - k) / (k + 1) * p / (1 - p))])
        assert_allclose(terms[:9], stats.binom.pmf(np.arange(len(terms))[:9], n, p), rtol=1e-6)
        cases.append((binomial, n, p, stats.rv_discrete(values=(range(len(terms)), terms))))
    for write, x, y, law in cases:
        k = np.flatnonzero(np.minimum(law.pmf(np.arange(200)), law.sf(np.arange(200))) > 1e-12)
        assert_array_equal(probe(write, x, y, law.cdf(k) * (1 - 1e-13)), k)
        assert_array_equal(probe(write, x, y, law.cdf(k) * (1 + 1e-13)), k + 1)
    # A uniform that rounding has put beyond the sum of all terms is drawn again.
    assert_follows(probe(poisson, 3.0, 0, np.full(5000, 1 + 1e-9)), stats.poisson(3))
    assert_follows(probe(binomial, 3, 0.4, np.full(5000, 1 + 1e-9)), stats.binom(3, 0.4))


MEANS = [1e-3, 0.9, 1.1, 12, LOW * BELOW, LOW, HIGH * BELOW, HIGH, 700.5, 1e6, 1e9]
LAWS = {
    "poisson": (stats.poisson, [(mean,) for mean in MEANS]),
    "binomial": (
        stats.binom,
        [
            *((1e9, mean / 1e9) for mean in MEANS[:-1]),
            *((1e9, 1 - mean / 1e9) for mean in (1e-3, 12, 700)),
            *((n, 0.5) for n in (1, 2, 2 * LOW - 1, 2 * LOW, 2 * HIGH - 1, 2 * HIGH, 1e9)),
            *itertools.product((5, 300), (1e-3, 0.3, 0.5 / BELOW, 0.999)),
        ],
    ),
    "negative_binomial": (
        stats.nbinom,
        [(1e-3, 1e-3), (0.4, 0.9), (1, 0.02), (50, 0.5), (5, 5e-9), (1e9, 0.5), (1e9, 1 - 3e-9)],
    ),
    "standard_gamma": (stats.gamma, [(shape,) for shape in (0.02, 0.35, BELOW, 1, 30, 1e5)]),
}


@pytest.mark.parametrize("name", LAWS)
def test_draws_have_their_law_alone_and_beside_lanes_of_any_other(name):
    law, cases = LAWS[name]
    which = np.arange(len(cases)).repeat(200_000)
    which = np.array([which, np.random.default_rng(0).permutation(which)])
    inputs = np.transpose(cases)[:, which.ravel()]
    draws = run([graph.variate(name, *(X, Y)[: len(inputs)])], inputs).reshape(2, -1)
    for index, case in enumerate(cases):
        assert_each_follows(draws[which == index].reshape(2, -1), law(*case))


@pytest.mark.parametrize("shape", [1e-5, 1e-3])
def test_a_gamma_of_tiny_shape_is_right_from_underflow_to_its_rare_large_values(shape):
    draws = run([graph.variate("standard_gamma", X)], np.full(4_000_000, shape))[0]
    edges = [1e-320, 1e-300, 1e-100, 1e-30, 1e-10, 1e-3, 0.1, 0.5]
    expected = np.diff([0, *special.gammainc(shape, edges), 1]) * draws.size
    found = np.bincount(np.searchsorted(edges, draws), minlength=len(expected))
    assert stats.chisquare(found, expected).pvalue > LEVEL


def test_huge_means_keep_their_spread_and_their_last_digits():
    outputs = [graph.variate("poisson", X), graph.variate("binomial", 4 * X, 0.25)]
    kernel = build([*outputs, graph.variate("standard_gamma", X)])
    for mean in (1e9, 1e15, 2e17):
        draws = execute(kernel, 3, np.full(200_000, mean))
        for row, variance in zip(draws, [mean, 0.75 * mean, mean], strict=True):
            assert_follows((row - mean) / np.sqrt(variance), stats.norm())
        if mean < 2**53:
            assert_independent(*(draws[:2] % 8 / 8))


def test_certain_counts_are_certain_beside_lanes_that_are_not():
    cases = [(0, 0.3), (0, 1), (1e9, 0), (1e9, 1), (7, 1), (7, -0.0), (900, 0.5), (9, 0.5)]
    n, p = np.tile(np.transpose(cases), 1000)
    outputs = [graph.variate("binomial", X, Y), graph.variate("poisson", X * Y)]
    binomial, poisson = run(outputs, [n, p])
    assert_array_equal(binomial[p != 0.5], (n * p)[p != 0.5])
    assert_array_equal(poisson[n * p == 0], 0)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, -1, 1e300])
def test_an_invalid_lane_is_nan_and_leaves_the_others_alone(bad):
    outputs = [graph.variate("binomial", X, Y), graph.variate("negative_binomial", X, Y)]
    kernel = build([*outputs, graph.variate("poisson", X * Y)])
    inputs = np.tile([[3, 90, 4000, 1e9], [0.5, 0.5, 0.1, 0.9]], 500)
    invalid = np.arange(inputs.shape[1]) % (LANES + 1) == 0
    expected = execute(kernel, 3, np.where(invalid, np.nan, inputs))
    assert_array_equal(np.isnan(expected), [invalid] * 3)
    for row in range(2):
        spoilt = inputs.copy()
        spoilt[row, invalid] = bad
        assert_array_equal(execute(kernel, 3, spoilt), expected)


def test_successive_counts_and_neighbouring_lanes_are_independent():
    rng, means = np.random.default_rng(0), np.tile([0.4, 0.4, 40, 40, 90, 90, 5, 5], 50_000)
    draws = run([graph.variate("poisson", X), graph.variate("poisson", X)], means)
    ranks = stats.poisson.cdf(draws - 1, means) + rng.random(draws.shape) * stats.poisson.pmf(
        draws, means
    )
    assert_independent(*ranks)
    for lag in (1, 2, 4, LANES):
        assert_independent(*ranks[0].reshape(-1, 2, lag).swapaxes(0, 1))


def test_a_declared_multinomial_has_its_margins_and_its_total():
    totals, shares = np.array([0, 4, 300, 10**9]), np.array([1e-3, 0.6, 0, 0.399 - 1e-9, 1e-9])
    model = sq.StateSpaceModel(
        initial=lambda: pm.Multinomial("x", totals, shares),
        transition=lambda x: pm.Multinomial("x", x.sum(axis=1), shares),
        observation=lambda x: pm.Normal("y", x[0, 0]),
    )
    x = sq.simulate(model, 2, draws=25_000, random_seed=0)["x"].values.reshape(-1, 4, 5)
    assert (x.sum(axis=2) == totals).all()
    assert not x[..., 2].any()
    for row, columns in [(1, [1]), (2, [0]), (2, [3]), (3, [4]), (3, [0, 3]), (3, [1])]:
        law = stats.binom(totals[row], shares[columns].sum())
        assert_follows(x[:, row, columns].sum(axis=1), law)
