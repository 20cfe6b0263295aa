"""The structural model beside statsmodels' UnobservedComponents."""

import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.initialization import Initialization

import seqmc as sq

RNG = np.random.default_rng(0)
Y, X = RNG.normal(size=60).cumsum(), RNG.normal(size=(60, 2))
Y[[3, 20]] = np.nan
PARAMS = {
    "sigma_y": 0.5,
    "sigma_level": 0.7,
    "sigma_slope": 0.1,
    "sigma_season": [0.2, 0.1],
    "sigma_ar": 0.4,
    "partial": [0.5, -0.3],
}


@pytest.mark.parametrize("diffuse", [False, True])
def test_every_component_together(diffuse):
    model = sq.models.structural(
        trend=True,
        seasons=[4, 9.5],
        harmonics=["auto", 2],
        regressors=["price", "rain"],
        ar=2,
        diffuse=diffuse,
    )
    fit = sq.sample(model, Y, inputs={"X": X}, params=PARAMS, chains=1, draws=1, progressbar=False)
    other = sm.tsa.UnobservedComponents(
        Y,
        "lltrend",
        seasonal=4,
        freq_seasonal=[{"period": 9.5, "harmonics": 2}],
        autoregressive=2,
        exog=X,
        mle_regression=False,
        use_exact_diffuse=True,
    )
    if not diffuse:
        start = Initialization(13)
        start.set((0, 9), "known", stationary_cov=np.diag([100, 1] + [100] * 7))
        start.set((9, 11), "stationary")
        start.set((11, 13), "known", stationary_cov=100 * np.eye(2))
        other.ssm.initialize(start)
    exact = other.smooth([*np.square([0.5, 0.7, 0.1, 0.2, 0.1, 0.4]), 0.65, -0.3])
    assert_allclose(fit.sample_stats["log_marginal_likelihood"], exact.llf, atol=1e-6)
    names = ("level", "slope", "season", "ar", "beta")
    means = np.column_stack([fit.smoothing[f"{name}_mean"][0] for name in names])
    assert_allclose(means, exact.smoothed_state.T, atol=1e-5)
    assert list(fit.posterior["regressor"].values) == ["price", "rain"]


def test_all_harmonics_of_a_fixed_season_are_its_dummies():
    params, levels = {"sigma_y": 0.5, "sigma_level": 0.7, "sigma_season": 0}, []
    for harmonics in ("dummy", 2):
        model = sq.models.structural(seasons=4, harmonics=harmonics, diffuse=True)
        fit = sq.sample(model, Y, params=params, draws=1, progressbar=False)
        levels.append(fit.smoothing["level_mean"])
    assert_allclose(*levels, atol=1e-9)


def test_a_variant_with_heavy_tails():
    model = sq.models.structural(trend=True).replace(
        observation=lambda level, sigma_y: pm.StudentT("y", nu=4, mu=level, sigma=sigma_y)
    )
    assert sq.simulate(model, 5, random_seed=1)["y"].sizes["time"] == 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seasons": 1}, "2 steps or more"),
        ({"seasons": [7, 7]}, "different periods"),
        ({"seasons": 12, "harmonics": 7}, "at most 6"),
        ({"seasons": 52.18, "harmonics": "dummy"}, "not whole"),
        ({"seasons": 12, "harmonics": "trig"}, "'dummy' or 'auto'"),
        ({"harmonics": 2}, "0 periods"),
        ({"ar": -1}, "ar must be"),
        ({"regressors": X}, "regressors must be"),
        ({"scale": 0}, "scale must be positive"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(sq.ModelError, match=message):
        sq.models.structural(**options)


def test_regressors_of_another_shape_are_refused():
    with pytest.raises(sq.ModelError, match=r"X needs shape \(time, 3\)"):
        sq.sample(sq.models.structural(regressors=3), Y, inputs={"X": X})
