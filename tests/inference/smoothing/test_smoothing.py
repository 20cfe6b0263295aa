"""Backward sampling and fixed-lag smoothing against the Kalman smoother."""

import json
import tracemalloc
from functools import partial

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import checks
import oracles
import seqmc as sq
from cases import CASES, VECTOR, Case, autoregression, series, solve_autoregression
from seqmc.inference._smoothing.backward import fill_alias_table

pytestmark = pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")
PARAMS = {"rho": 0.8, "sigma": 0.6}
BACKWARD = sq.Bootstrap(smoother="backward")


def long_case(steps):
    rng, x = np.random.default_rng(3), np.zeros(steps)
    for t in range(1, steps):
        x[t] = 0.8 * x[t - 1] + 0.6 * rng.normal()
    y = x + 1.1 * rng.normal(size=steps)
    return Case(autoregression(), {"y": y}, solve_autoregression(y, 0.6), PARAMS)


def variant(**functions):
    return Case(autoregression().replace(**functions), {"y": series()}, None, PARAMS)


class Moving(sq.Sampler):
    evidence = "unbiased"

    def move(self, step, particles):
        return {}


def messages(fit):
    return " ".join(json.loads(fit.attrs["warnings"]))


def test_first_step_of_a_long_series():
    case = long_case(1000)
    truth = case.exact.smoothed["x"]
    fit = case.sample("bootstrap", chains=24, draws=300)
    assert fit.attrs["smoother"] == "backward"
    assert not messages(fit)
    z = (fit.posterior["x"].values - truth.mean) / truth.sd
    # Within each chain, so that chains of one value each could not pass.
    for errors in (z.mean(axis=1), z.var(axis=1, ddof=1) - 1):
        checks.assert_zero_mean(errors[:, [0, 1, 500, 999]], "smoothed moments", precision=0.04)
        assert np.sqrt(np.mean(errors.mean(axis=0) ** 2)) < 0.04
    assert fit.sample_stats["distinct_draws"].values[:, 0].min() > 150

    with pytest.warns(sq.SamplingWarning, match=r"collapsed from step \d+ back.*'backward' would"):
        lineages = case.sample(sq.Bootstrap(smoother="ancestry"), chains=24, draws=300)
    assert lineages.attrs["smoother"] == "ancestry"
    assert np.median(lineages.sample_stats["distinct_draws"].values[:, 0]) < 10
    for name in ("log_predictive", "distinct_ancestors"):
        assert_array_equal(lineages.sample_stats[name], fit.sample_stats[name])


@pytest.mark.parametrize("threshold", [0.0, 0.5, 1.0])
def test_few_particles_leave_weighted_paths_unbiased(threshold):
    case = CASES["inputs_and_time"]()
    method = sq.Bootstrap(smoother="backward", ess_threshold=threshold)
    checks.assert_posterior(case.sample(method, chains=6000, particles=8), case.exact)


def test_uneven_weights_are_proposed_by_weight():
    def observation(x):
        pm.Normal("y", x, 0.12)

    y = series() / 3
    exact = oracles.kalman(y, {"x": 0}, A=0.8, Q=0.36, C=1, R=0.12**2, m0=0.5, P0=1.2**2)
    case = Case(autoregression().replace(observation=observation), {"y": y}, exact, PARAMS)
    fit = case.sample(BACKWARD, chains=400, particles=300)
    assert (fit.sample_stats["ess"].values[:, :-1] < 60).mean() > 0.1
    checks.assert_posterior(fit, exact)


@pytest.mark.parametrize(
    "kind", [partial(sq.Bootstrap, ess_threshold=1), sq.Guided, sq.Auxiliary, sq.SQMC]
)
def test_free_parameters_leave_weighted_paths_unbiased(kind):
    case = CASES["free_parameter"]()
    fit = case.sample(kind(smoother="backward"), chains=3000, particles=16)
    checks.assert_posterior(fit, case.exact)


def test_paths_keep_their_own_parameters_and_still_spread():
    case = Case(autoregression(), long_case(300).data, None, {"rho": 0.8})
    fit = case.sample("bootstrap", chains=2, particles=2000, draws=200)
    assert fit.attrs["smoother"] == "backward"
    draws, ancestors = (fit.sample_stats[f"distinct_{k}"].values for k in ("draws", "ancestors"))
    assert (draws[:, 100] > 3 * ancestors[:, 100]).all()
    for t in (0, 20, 100):
        stored = zip(*(fit.particles[k].values[0, t] for k in ("x", "sigma")), strict=True)
        drawn = zip(
            fit.posterior["x"].values[0, :, t], fit.posterior["sigma"].values[0], strict=True
        )
        assert set(drawn) <= set(stored)


@pytest.mark.parametrize("kind", [sq.ResampleMove, sq.Regularized, Moving])
def test_backward_sampling_after_moves(kind):
    case = long_case(30)
    truth = case.exact.smoothed["x"]
    fit = case.sample(kind(smoother="backward"), chains=16, particles=500, draws=100)
    assert fit.attrs["smoother"] == "backward"
    z = (fit.posterior["x"].values - truth.mean) / truth.sd
    assert np.abs(z.mean(axis=(0, 1))).max() < 0.2
    assert z.var(axis=1, ddof=1).mean() == pytest.approx(1, abs=0.08)
    assert fit.sample_stats["distinct_draws"].values[:, 0].min() > 50


def test_fixed_lag_after_jitter():
    case = long_case(30)
    truth = case.exact.smoothed["x"]
    found = case.sample(sq.Regularized(smoother=sq.FixedLag(8)), chains=8, particles=4000).smoothing
    assert np.abs((found["x_mean"].values.mean(axis=0) - truth.mean) / truth.sd).max() < 0.15
    assert_allclose(found["x_sd"].values.mean(axis=0), truth.sd, rtol=0.1)


def test_alias_table_has_the_weights():
    weights = np.random.default_rng(0).dirichlet(np.full(50, 0.2))
    cutoff, (alias, stacks) = np.empty(50), np.empty((2, 50), dtype=np.int32)
    fill_alias_table(np.log(weights), cutoff, alias, stacks)
    own = np.minimum(cutoff, 1)
    assert_allclose((own + np.bincount(alias, 1 - own, 50)) / 50, weights, atol=1e-14)


@pytest.mark.parametrize("smoother", ["backward", "ancestry"])
def test_counts_are_those_of_the_draws(smoother):
    fit = long_case(60).sample(sq.Bootstrap(smoother=smoother), particles=101, history=40)
    counted = [[len(set(step)) for step in chain.T] for chain in fit.posterior["x"].values]
    assert_array_equal(fit.sample_stats["distinct_draws"].values[:, 20:], counted)
    ancestors = fit.sample_stats["distinct_ancestors"].values
    assert np.isnan(ancestors[:, :20]).all()
    assert (ancestors[:, 20:] == counted).all() == (smoother == "ancestry")


def test_state_computed_from_the_same_step():
    def initial():
        pm.Deterministic("twice", 2 * pm.Normal("x", 0.5, 1.2))

    def transition(twice, rho, sigma):
        mean = pm.Deterministic("mean", rho * twice / 2)
        pm.Deterministic("twice", 2 * pm.Normal("x", mean, sigma))

    fit = variant(initial=initial, transition=transition).sample(BACKWARD, chains=200, particles=99)
    checks.assert_posterior(fit, CASES["scalar"]().exact)
    assert_array_equal(fit.posterior["twice"], 2 * fit.posterior["x"])


def test_rejection_constraints_are_smoothed():
    method = sq.Constrained(bounds={"x": (-0.5, 1)}, smoother="backward")
    x = CASES["scalar"]().sample(method).posterior["x"].values
    assert -0.5 <= x.min() < x.max() <= 1


def local_noise(x):
    pm.Deterministic("x", 0.8 * x + pm.Normal("noise", 0, 1))


def censored(x):
    pm.Censored("x", pm.Normal.dist(x, 1), lower=x - 1, upper=None)


def clipped(x):
    def dist(x, size):
        return pm.math.clip(pm.Normal.dist(x, 1, size=size), x - 1, x + 1)

    pm.CustomDist("x", x, dist=dist)


@pytest.mark.parametrize(
    ("case", "method", "options", "history", "reason"),
    [
        ("deterministic_lag", sq.Bootstrap, {}, "full", "'lag' is computed from the previous"),
        (local_noise, sq.Bootstrap, {}, "full", "draws 'noise'"),
        (censored, sq.Bootstrap, {}, "full", "point masses"),
        (clipped, sq.Bootstrap, {}, "full", "point masses"),
        ("free_parameter", sq.Regularized, {}, "full", "change a particle's 'sigma'"),
        ("free_parameter", sq.ResampleMove, {}, "full", "change a particle's 'sigma'"),
        ("free_parameter", Moving, {}, "full", "change a particle's 'sigma'"),
        ("scalar", sq.Bootstrap, {}, "none", "consecutive steps"),
        ("scalar", sq.Bootstrap, {}, sq.History(every=2), "consecutive steps"),
        ("scalar", sq.Constrained, {"bounds": {"x": (0, 1)}, "strategy": "pdt"}, "full", "approx"),
        ("scalar", sq.Marginalized, {}, "full", "depend on their whole past"),
    ],
)
def test_backward_sampling_is_refused_where_it_is_wrong(case, method, options, history, reason):
    case = CASES[case]() if isinstance(case, str) else variant(transition=case)
    with pytest.raises(sq.ModelError, match=reason):
        case.sample(method(smoother="backward", **options), history=history)
    fit = case.sample(method(**options), history=history, particles=50)
    assert fit.attrs["smoother"] == "ancestry"


def test_marginalized_warns_of_its_sampled_states_only():
    def initial():
        pm.Normal("x", 0, 1)
        pm.Normal("h", 0, 1)

    def transition(x, h):
        pm.Normal("x", 0.8 * x, 0.3)
        pm.Normal("h", 0.5 * h, 1)

    def observation(x, h):
        pm.Normal("y", x, pm.math.exp(h / 2))

    model = sq.StateSpaceModel(initial=initial, transition=transition, observation=observation)
    linear = long_case(400)
    fit = Case(model, linear.data, None).sample("marginalized", particles=200)
    assert "paths of 'h' have collapsed" in messages(fit)
    assert not messages(linear.sample("marginalized", particles=200))


def test_backward_sampling_warns_when_it_cannot_move():
    def transition(x):
        pm.Normal("x", x, 1e-9)

    model = autoregression().replace(transition=transition)
    case = Case(model, {"y": np.random.default_rng(0).normal(size=3000)}, None, PARAMS)
    fit = case.sample(sq.Bootstrap(ess_threshold=1, resampling="multinomial"), particles=300)
    assert "rarely finds another parent" in messages(fit)


@pytest.mark.parametrize("lag", [1, 3, 50])
@pytest.mark.parametrize("kind", [sq.Auxiliary, partial(sq.ResampleMove, window=1)])
def test_fixed_lag_moments(kind, lag):
    case = CASES["vector_state"]()
    method = kind(smoother=sq.FixedLag(lag), ess_threshold=0.8)
    fit = case.sample(method, chains=400, particles=203, history="none")
    assert fit.attrs["fixed_lag"] == lag
    errors = fit.sample_stats["log_predictive"].values - case.exact.log_predictive
    for t in range(8):
        seen = np.s_[: t + lag + 1]
        truth = oracles.kalman(case.data["y"][seen], {"x": slice(2)}, **VECTOR).smoothed["x"]
        ratio = np.exp(errors[:, seen].sum(axis=1))
        z = (fit.smoothing["x_mean"].values[:, t] - truth.mean[t]) / truth.sd[t]
        square = (fit.smoothing["x_sd"].values[:, t] / truth.sd[t]) ** 2 + z**2
        checks.assert_zero_mean(checks.weigh(ratio, z), "fixed-lag mean", precision=0.02)
        checks.assert_zero_mean(checks.weigh(ratio, square - 1), "fixed-lag sd", precision=0.02)


def test_fixed_lag_equals_its_plain_twin_for_any_history():
    case, lag = long_case(40), 7
    method = sq.Bootstrap(smoother=sq.FixedLag(lag))
    fit = case.sample(method, chains=1, particles=2100)
    x, links, log_weights = (fit.particles[k].values[0] for k in ("x", "ancestor", "log_weight"))
    for t in range(40):
        end, index = min(t + lag, 39), np.arange(2100)
        for step in range(end, t, -1):
            index = links[step, index]
        mean = np.exp(log_weights[end]) @ x[t, index]
        assert fit.smoothing["x_mean"].values[0, t] == pytest.approx(mean, abs=1e-10)
    assert_array_equal(
        fit.posterior["x"], case.sample("bootstrap", chains=1, particles=2100).posterior["x"]
    )
    for history in ("none", sq.History(every=3)):
        other = case.sample(method, chains=1, particles=2100, history=history)
        assert_array_equal(other.smoothing["x_sd"], fit.smoothing["x_sd"])


def test_fixed_lag_keeps_no_particles_of_earlier_steps():
    method, case = sq.Bootstrap(smoother=sq.FixedLag(5)), long_case(1000)
    long_case(10).sample(method, history="none")
    tracemalloc.start()
    case.sample(method, chains=1, particles=4000, history="none")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1000 * 4000 * 8 / 10


def test_too_long_a_lag_warns():
    fit = long_case(400).sample(sq.Bootstrap(smoother=sq.FixedLag(300)), particles=200)
    assert "lag shorter than 300" in messages(fit)


@pytest.mark.parametrize(("history", "lag"), [("full", 5), (9, 100), ("none", 5)])
@pytest.mark.parametrize("kind", [sq.Bootstrap, sq.ResampleMove])
def test_streams_and_threads_change_nothing(kind, history, lag):
    case, method = long_case(150), kind(smoother=sq.FixedLag(lag))
    options = {"history": history, "particles": 500, "random_seed": 1}
    stream = sq.Filter(case.model, method=method, params=PARAMS, cores=1, **options)
    for t, y in enumerate(case.data["y"]):
        stream.update(y)
        if t == 69:
            with pytest.raises(sq.CollapseError):
                stream.update(1e200)
            stream.result()
    found, batch = stream.result(), case.sample(method, cores=2, **options)
    for group in ("posterior", "smoothing", "sample_stats"):
        for name in batch[group].data_vars:
            assert_array_equal(found[group][name], batch[group][name])


def test_bad_options():
    with pytest.raises(sq.ModelError, match="Did you mean 'backward'"):
        sq.Guided(smoother="backwards")
    for lag in (0, 2.5, True):
        with pytest.raises(sq.ModelError, match="lag must be an integer"):
            sq.FixedLag(lag)
    with pytest.raises(sq.ModelError, match="cannot bring later data"):
        CASES["scalar"]().sample(sq.Marginalized(smoother=sq.FixedLag(2)))
    with pytest.raises(sq.ModelError, match="weighed the moved particles"):
        CASES["scalar"]().sample(Moving(smoother=sq.FixedLag(2)))
