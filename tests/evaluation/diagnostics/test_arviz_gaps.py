"""ArviZ's leave-one-out tools on data with gaps, against the closed form for Gaussian data."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import seqmc as sq
from seqmc._compat import groups_of, import_arviz, uses_datatree

az = import_arviz()
STEPS = 14
Y = np.random.default_rng(0).normal(size=(STEPS, 2))
Y[[2, 9], 0] = Y[[2, 5], 1] = np.nan


def level(observation):
    return sq.StateSpaceModel(
        initial=lambda: pm.Normal("x", 0, 1),
        transition=lambda x: pm.Normal("x", x, 0.1),
        observation=observation,
    )


SCALAR = level(lambda x: pm.Normal("y", x, 1))
VECTOR = level(lambda x: pm.Normal("y", x, 1, shape=2))
JOINT = level(lambda x: pm.MvNormal("y", x * np.ones(2), np.eye(2)))
PAIR = level(lambda x: (pm.Normal("y", x, 1), pm.Normal("z", x, 1)))


def exact(y, by_step=False):
    """Return the leave-one-out log-densities, and the PIT values, of the values present."""
    step, column = np.nonzero(~np.isnan(y))
    precision = np.linalg.inv(1 + 0.01 * np.minimum.outer(step, step) + np.eye(len(step)))
    scaled, sd = precision @ y[step, column], np.diag(precision) ** -0.5
    if not by_step:
        return stats.norm.logpdf(scaled * sd**2, 0, sd), stats.norm.cdf(scaled * sd)
    blocks = [(np.linalg.inv(precision[np.ix_(step == t, step == t)]), t) for t in np.unique(step)]
    return [stats.multivariate_normal.logpdf(c @ scaled[step == t], cov=c) for c, t in blocks]


def sample(model, data, **options):
    return sq.sample(model, data, chains=2, draws=2000, random_seed=0, progressbar=False, **options)


def scored(model, data, **options):
    fit = sq.sample_posterior_predictive(model, sample(model, data), random_seed=1)
    return sq.compute_log_likelihood(model, fit, **options)


def pointwise(fit, name="y"):
    loo = az.loo(fit, pointwise=True, var_name=name)
    assert float(loo.pareto_k.max()) < 0.7
    return (loo.elpd_i if uses_datatree() else loo.loo_i).values


def pit(fit, name="y"):
    return np.asarray(az.loo_pit(fit)[name] if uses_datatree() else az.loo_pit(fit, y=name))


def assert_right(fit, expected, name="y", among=slice(None)):
    np.testing.assert_allclose(pointwise(fit, name), expected[0][among], atol=0.06)
    np.testing.assert_allclose(pit(fit, name), expected[1][among], atol=0.04)


@pytest.mark.parametrize("predictive_first", [True, False])
def test_missing_values_are_not_scored(predictive_first):
    fit = sample(SCALAR, {"y": Y[:, 0]})
    calls = [lambda *both: sq.sample_posterior_predictive(*both, random_seed=1)]
    calls.insert(predictive_first, sq.compute_log_likelihood)
    for call in calls * 2:
        call(SCALAR, fit)
    assert_right(fit, exact(Y[:, :1]))
    assert fit.predictions["y"].sizes["time"] == STEPS
    np.testing.assert_array_equal(fit.observed_series["y"], Y[:, 0])


@pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")
def test_rows_added_for_skipped_steps_are_not_scored():
    days = pd.date_range("2024-03-01", periods=STEPS)
    fit = scored(SCALAR, pd.DataFrame({"y": Y[:, 0]}, days).dropna())
    assert fit.posterior.sizes["time"] == STEPS
    assert_right(fit, exact(Y[:, :1]))


def test_variables_with_different_gaps():
    fit, column = scored(PAIR, {"y": Y[:, 0], "z": Y[:, 1]}), np.nonzero(~np.isnan(Y))[1]
    for index, name in enumerate("yz"):
        assert_right(fit, exact(Y), name, column == index)


@pytest.mark.parametrize("model", [VECTOR, JOINT])
def test_a_partly_missing_step_is_scored_on_what_it_has(model):
    fit = scored(model, {"y": Y})
    np.testing.assert_allclose(pointwise(fit), exact(Y, by_step=True), atol=0.08)


@pytest.mark.parametrize("y", [Y, np.nan_to_num(Y)])
def test_components_can_be_scored_one_by_one(y):
    fit, expected = scored(VECTOR, {"y": y}, per="value"), exact(y)
    np.testing.assert_allclose(pointwise(fit).ravel(), expected[0], atol=0.06)
    np.testing.assert_allclose(pit(fit).ravel(), expected[1], atol=0.04)


def test_joint_components_cannot():
    with pytest.raises(sq.ModelError, match="one joint density"):
        scored(JOINT, {"y": Y}, per="value")


def test_a_variable_that_depends_on_a_missing_one():
    model = level(lambda x: pm.Normal("z", pm.Normal("y", x, 1), 1))
    fit = scored(model, {"y": Y[:, 0], "z": Y[:, 0] + 0.5})
    assert fit.log_likelihood.sizes["time"] == STEPS - 2
    np.testing.assert_allclose(fit.log_likelihood["z"], stats.norm.logpdf(0.5))
    with pytest.raises(sq.DataError, match="'z' depends on 'y', which is missing"):
        scored(model, {"y": Y[:, 0], "z": Y[:, 1]})


def test_compare():
    wide = level(lambda x: pm.Normal("y", x, 4))
    fits = {
        k: scored(model, {"y": Y[:, 0]}) for k, model in {"wide": wide, "right": SCALAR}.items()
    }
    table = az.compare(fits, **({"round_to": "none"} if uses_datatree() else {}))
    assert list(table.index) == ["right", "wide"]
    elpd = table["elpd" if uses_datatree() else "elpd_loo"].iloc[0]
    assert elpd == pytest.approx(exact(Y[:, :1])[0].sum(), abs=0.1)


def test_a_scored_fit_serves_as_before(tmp_path):
    months = pd.period_range("2020-01", periods=STEPS, freq="M")
    data = pd.DataFrame(Y, months, ["y", "z"])
    plain, fit = sample(PAIR, data), scored(PAIR, data)
    sq.save(fit, tmp_path / "fit.nc")
    loaded = sq.load(tmp_path / "fit.nc")
    for name, group in groups_of(fit).items():
        xr.testing.assert_equal(groups_of(loaded)[name], group)
    for use in (lambda *both, **seed: sq.forecast(*both, 2, **seed), sq.predictive_checks):
        xr.testing.assert_equal(use(PAIR, loaded, random_seed=0), use(PAIR, plain, random_seed=0))
    assert np.ptp(sq.compare({"plain": plain, "scored": loaded})["log_evidence"]) == 0


@pytest.mark.parametrize(("history", "kept"), [("none", 1), (sq.History(every=3), 5)])
def test_a_thinned_history_warns(history, kept):
    fit = sample(SCALAR, {"y": Y[:, 0]}, history=history)
    with pytest.warns(sq.SamplingWarning, match=f"only {kept} of the 12 steps.*history='full'"):
        sq.compute_log_likelihood(SCALAR, fit)


def test_a_history_without_data_is_refused():
    with pytest.raises(sq.DataError, match="thinned to steps that have no data"):
        sq.compute_log_likelihood(SCALAR, sample(SCALAR, {"y": Y[:3, 0]}, history="none"))
