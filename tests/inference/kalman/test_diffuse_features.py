"""A flat start together with the other features, beside statsmodels' exact diffuse filter."""

import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import logsumexp

import seqmc as sq

RNG = np.random.default_rng(0)
Y = 50 + np.cumsum(0.3 + 0.4 * RNG.normal(size=30)) + 0.5 * RNG.normal(size=30)
Y[[1, 12]] = np.nan
TREND = sq.models.structural(trend=True, diffuse=True)
PARAMS = {"sigma_y": 0.5, "sigma_level": 0.4, "sigma_slope": 0.05}
OTHER = sm.tsa.UnobservedComponents(Y, "lltrend", use_exact_diffuse=True)
EXACT = OTHER.smooth(np.square(list(PARAMS.values())))


def fit(model=TREND, y=Y, params=PARAMS, **options):
    return sq.sample(model, y, params=params, random_seed=1, progressbar=False, **options)


@pytest.mark.parametrize("method", ["auto", "ekf", "ukf"])
def test_the_evidence_of_each_step_is_statsmodels(method):
    result = fit(method=method)
    assert_allclose(result.sample_stats["log_predictive"][0], EXACT.llf_obs, atol=1e-10)
    assert_allclose(result.filtering["slope_mean"][0], EXACT.filtered_state[1], atol=1e-9)
    assert_array_equal(np.isinf(result.filtering["slope_sd"][0, :3]), [True, True, False])


@pytest.mark.parametrize("start", ["flat", "wide"])
@pytest.mark.parametrize("history", ["auto", 4])
def test_a_stream_that_is_saved_while_flat_equals_the_fit(start, history, tmp_path):
    model = TREND if start == "flat" else sq.models.structural(trend=True, initial_sd=1e7)
    first, second = (sq.Filter(model, params=PARAMS, random_seed=1, history=history) for _ in "12")
    for y in Y[:2]:
        update = first.update(y)
    if start == "flat":
        assert np.isinf(update.sd["slope"]).all()
        with pytest.raises(sq.ModelError, match="do not determine 'level', 'slope'"):
            first.result()
    first.save(tmp_path / "stream.npz")
    second.restore(tmp_path / "stream.npz")
    for y in Y[2:]:
        second.update(y)
    whole = fit(model, history=history)
    for group in ("posterior", "filtering"):
        for name, values in whole[group].items():
            assert_array_equal(second.result()[group][name], values)


def test_a_checkpoint_without_factors_is_filtered_again(tmp_path):
    from seqmc.io._storage.checkpoints import read_checkpoint, write_checkpoint

    path, model = tmp_path / "fit.npz", sq.models.structural(trend=True, initial_mean=50)
    expected = fit(model, checkpoint=path)
    tree = read_checkpoint(path)
    tree["loops"]["kalman"] = {"track": {"step": np.array([20, 0])}, "work": np.zeros((7, 2, 2))}
    write_checkpoint(path, tree, overwrite=True)
    assert_array_equal(fit(model, checkpoint=path).posterior["level"], expected.posterior["level"])


def test_forecasts_and_predictive_checks():
    result, ahead = fit(), EXACT.get_forecast(3)
    paths = sq.forecast(TREND, result, 3, random_seed=1)["y"].values.reshape(-1, 3)
    z = (paths - ahead.predicted_mean) / ahead.se_mean
    assert np.abs(z.mean(axis=0)).max() < 4 / np.sqrt(len(z))
    assert_allclose(z.std(axis=0), 1, atol=4 / np.sqrt(2 * len(z)))
    residuals = sq.predictive_checks(TREND, result)["y_residual"].values
    assert np.isnan(residuals[:3]).all()
    expected = np.where(np.isnan(Y), np.nan, EXACT.standardized_forecasts_error[0])
    assert_allclose(residuals[3:], expected[3:], atol=1e-8)


@pytest.fixture(scope="module")
def quadrature():
    """The evidence and the posterior mean with ``sigma_y`` free."""
    grid = (np.arange(150) + 0.5) / 60
    logs = np.array([OTHER.loglike([s**2, 0.4**2, 0.05**2]) for s in grid])
    logs += stats.halfnorm.logpdf(grid) - np.log(60)
    return logsumexp(logs), np.exp(logs - logsumexp(logs)) @ grid


@pytest.mark.parametrize(
    "method", ["auto", sq.SMC2(inner="ekf"), sq.PMMH(inner="ukf")], ids=["auto", "smc2", "pmmh"]
)
def test_free_parameters(method, quadrature):
    result = fit(params={"sigma_level": 0.4, "sigma_slope": 0.05}, method=method, draws=250)
    row = sq.compare({"free": result, "fixed": fit()}).loc["free"]
    assert row["mcse"] < 0.1
    assert abs(row["log_evidence"] - quadrature[0]) < 4 * row["mcse"]
    assert result.posterior["sigma_y"].mean() == pytest.approx(quadrature[1], abs=0.04)
    assert result.attrs["inner"] == getattr(method, "inner", "kalman")


def test_free_parameters_do_not_hide_a_state_that_stays_flat():
    with pytest.raises(sq.ModelError, match="do not determine"):
        fit(y=Y[:2], params=None)


@pytest.mark.parametrize("method", ["kalman", "ekf", "ukf"])
def test_a_nonlinear_model_needs_a_proper_start(method):
    model = TREND.replace(observation=lambda level: pm.Normal("y", level**2, 1))
    with pytest.raises(sq.ModelError, match=r"only in a linear-Gaussian.*proper prior"):
        fit(model, method=method)


@pytest.mark.parametrize("method", ["bootstrap", "guided", "marginalized", "enkf"])
def test_particles_name_the_kalman_filter(method):
    with pytest.raises(sq.ModelError, match="method='kalman'"):
        fit(method=method)


def test_a_stream_with_free_parameters_chooses_a_method_that_can_start_flat():
    assert np.isinf(sq.Filter(TREND, particles=50, random_seed=1).update(Y[0]).sd["slope"]).all()


def test_compare_says_which_diffuse_fits_are_comparable():
    level = {k: PARAMS[k] for k in ("sigma_y", "sigma_level")}
    fits = {
        "trend": fit(),
        "smooth": fit(params=PARAMS | {"sigma_level": 0.0}),
        "level": fit(sq.models.structural(diffuse=True), params=level),
        "proper": fit(sq.models.structural(initial_mean=50), params=level),
    }
    assert sq.compare({k: fits[k] for k in ("trend", "smooth")})["probability"].notna().all()
    message = "cannot be compared.*a proper start.*among 'trend', 'smooth'.*learning=3"
    for learning in (None, 2):
        with pytest.raises(sq.DataError, match=message):
            sq.compare(fits, learning=learning)
    table = sq.compare(fits, learning=3)
    assert table["probability"].isna().all()
    assert table["predictive_score"].is_monotonic_decreasing
    assert table.loc["trend", "predictive_score"] == pytest.approx(EXACT.llf_obs[3:].sum())
    assert "comparable only with 'smooth'" in table.loc["trend", "warning"]


def test_flat_coefficients_of_other_regressors_are_not_comparable():
    model, x = sq.models.structural(regressors=1, diffuse=True), np.sin(np.arange(len(Y)))
    params = {"sigma_y": 0.5, "sigma_level": 0.5}
    fits = {k: fit(model, params=params, inputs={"X": k * x}) for k in (1, 1000)}
    with pytest.raises(sq.DataError, match="units or regressors"):
        sq.compare(fits)
