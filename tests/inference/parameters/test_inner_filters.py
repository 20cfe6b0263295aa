"""Any filter inside SMC² and PMMH, with its smoother; and SMC² as a stream."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cases
import checks
import oracles
import seqmc as sq
from seqmc.inference._parameters.smc2.population import Population

pytestmark = pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")
CASE = cases.CASES["free_parameter"]
INNER = {
    "kalman": "unbiased",
    "ekf": "unbiased",
    "ukf": "unbiased",
    "importance": "unbiased",
    "resample_move": "unbiased",
    "regularized": "approximate",
    sq.Sampler(): "approximate",
    sq.Bootstrap(smoother="backward"): "unbiased",
}


def ratios(fit, case):
    return np.exp(fit.sample_stats["log_marginal_likelihood"].values - case.exact.log_evidence)


@pytest.mark.parametrize("inner", INNER, ids=str)
def test_smc2_takes_any_filter(inner):
    case, method = CASE(), sq.SMC2(inner=inner, state_particles=64, ess_threshold=0.9, moves=1)
    fit = case.sample(method, chains=40, particles=30, draws=20)
    assert fit.attrs["evidence"] == INNER[inner]
    assert fit.sample_stats["resampled"].any()
    checks.assert_zero_mean(ratios(fit, case) - 1, "evidence", precision=0.03)
    smoothed = case.exact.smoothed["x"]
    z = ((fit.posterior["x"].values - smoothed.mean) / smoothed.sd).mean(axis=1)
    checks.assert_zero_mean(z, "paths", precision=0.06)


@pytest.mark.parametrize(
    "inner", ["kalman", "resample_move", sq.Bootstrap(smoother="backward")], ids=str
)
def test_pmmh_takes_any_filter(inner):
    case, method = CASE(), sq.PMMH(inner=inner, tune=60, evidence_draws=60)
    fit = case.sample(method, chains=12, particles=32, draws=60)
    checks.assert_zero_mean(ratios(fit, case) - 1, "evidence", precision=0.04)


def test_a_constrained_inner_filter_keeps_its_bounds_and_its_kind_of_evidence():
    """Steps are independent here, so the evidence is a product of integrals over x > 0."""
    model = sq.StateSpaceModel(
        priors=lambda: pm.Normal("m"),
        initial=lambda m: pm.Normal("x", m),
        transition=lambda m: pm.Normal("x", m),
        observation=lambda x: pm.Normal("y", x),
    )
    y, m = cases.series()[:4], np.linspace(-8, 8, 801)[:, None]
    terms = stats.norm.pdf(y, m, 2**0.5) * stats.norm.cdf((y + m) / 2**0.5)
    exact = np.log(np.trapezoid(terms.prod(axis=1) * stats.norm.pdf(m[:, 0]), m[:, 0]))
    inner = sq.Constrained(bounds={"x": (lambda floor: floor, np.inf)})
    options = {"inputs": {"floor": np.zeros(4)}, "chains": 40, "particles": 60, "random_seed": 1}
    method = sq.SMC2(inner=inner, state_particles=64)
    fit = sq.sample(model, y, method=method, progressbar=False, **options)
    assert fit.attrs["evidence"] == "constrained"
    assert fit.posterior["x"].min() >= 0
    ratio = np.exp(fit.sample_stats["log_marginal_likelihood"].values - exact)
    checks.assert_zero_mean(ratio - 1, "evidence", precision=0.05)


def test_a_fixed_lag_inside_smc2_is_given_the_data_up_to_that_lag():
    case, lag = CASE(), 2
    method = sq.SMC2(inner=sq.Bootstrap(smoother=sq.FixedLag(lag)), state_particles=128)
    fit, y = case.sample(method, chains=20, particles=100, draws=5), case.data["y"]
    for t in range(len(y)):
        head = y[: t + lag + 1]
        exact = oracles.integrate(
            "sigma", stats.halfnorm(), lambda s, y=head: cases.solve_autoregression(y, s), 30
        ).smoothed["x"]
        found = fit.smoothing.isel(time=t).mean("chain")
        assert found["x_mean"] == pytest.approx(exact.mean[t], abs=0.06 * exact.sd[t])
        assert found["x_sd"] == pytest.approx(exact.sd[t], rel=0.05)


def test_a_smoother_that_cannot_serve_is_refused_and_not_ignored():
    with pytest.raises(sq.ModelError, match="only the final posterior"):
        sq.PMMH(inner=sq.Bootstrap(smoother=sq.FixedLag(2)))
    with pytest.raises(sq.ModelError, match="smoother='backward'"):
        CASE().sample(sq.SMC2(inner=sq.Bootstrap(smoother="backward")), history=sq.History(every=2))
    with pytest.raises(sq.ModelError, match="cannot be an inner filter"):
        sq.SMC2(inner=sq.PMMH())


def stream_of(method, **options):
    options = {"particles": 50, "chains": 2, "random_seed": 1, "cores": 1} | options
    return sq.Filter(CASE().model, method=method, params=CASE().params, **options)


FIXED_SIZE = ["smc2", sq.SMC2(inner="kalman")]
FIXED_SIZE += [sq.SMC2(inner=each, state_particles=16) for each in ("bootstrap", "resample_move")]


@pytest.mark.parametrize("method", FIXED_SIZE, ids=str)
def test_a_stream_of_smc2_is_the_fit_of_the_whole_series(method, tmp_path):
    y, stream = np.tile(cases.series(), 9), stream_of(method, draws=20)
    for t, value in enumerate(y):
        update = stream.update(value)
        if t == 20:
            stream.result()
            stream.save(tmp_path / "a.npz")
            stream = stream_of(method, draws=20)
            stream.restore(tmp_path / "a.npz")
    options = {"particles": 50, "chains": 2, "draws": 20, "random_seed": 1, "progressbar": False}
    whole = sq.sample(CASE().model, y, method=method, params=CASE().params, **options)
    checks.assert_same(stream.result(), whole)
    assert_allclose(update.log_marginal_likelihood, whole.sample_stats["log_marginal_likelihood"])
    assert_allclose(update.mean["sigma"], whole.filtering["sigma_mean"][:, -1])


def test_a_stream_of_smc2_gains_inner_particles_as_the_series_grows():
    y = np.tile(cases.series(), 16) * 2
    stream = stream_of(sq.SMC2(inner="bootstrap"), chains=8, particles=100, draws=5)
    updates = [stream.update(value) for value in y]
    fit = stream.result()
    assert fit.attrs["state_particles"] > 32
    totals = fit.sample_stats["log_marginal_likelihood"].values
    assert_allclose(updates[-1].log_marginal_likelihood, totals)
    exact = oracles.integrate("sigma", stats.halfnorm(), lambda s: cases.solve_autoregression(y, s))
    checks.assert_zero_mean(np.exp(totals - exact.log_evidence) - 1, "evidence", precision=0.25)


def test_an_update_of_smc2_that_is_stopped_leaves_the_stream_as_it_was(monkeypatch):
    method = sq.SMC2(inner="bootstrap", state_particles=16, ess_threshold=1)
    stream, unbroken, step = stream_of(method), stream_of(method), Population.step

    def stopped(self):
        step(self)
        raise KeyboardInterrupt

    for value in cases.series():
        with monkeypatch.context() as patch:
            patch.setattr(Population, "step", stopped)
            with pytest.raises(KeyboardInterrupt):
                stream.update(9.0)
        stream.update(value)
        unbroken.update(value)
    checks.assert_same(stream.result(), unbroken.result())
