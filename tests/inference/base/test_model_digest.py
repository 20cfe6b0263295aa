"""A result knows the model that it came from."""

import json
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import seqmc as sq


def declare(gain=1.0, drift=0.0, start=1.0, width=1.0, table=(0.0, 0.5, 0.2)):
    def priors():
        pm.Deterministic("twice", 2 * pm.HalfNormal("sigma", width))

    def observation(x, t, u):
        season = pm.math.constant(np.tile(table, 40))[t]
        pm.Normal("y", gain * x + season + u, 1)

    return sq.StateSpaceModel(
        priors=priors,
        initial=lambda: pm.Normal("x", 0, start),
        transition=lambda x, twice, dt: pm.Normal("x", x + drift * dt, twice),
        observation=observation,
    )


def sample(model, **options):
    steps, inputs = pd.Index(2000 + np.arange(12)), {"u": np.arange(12)}
    data = sq.simulate(MODEL, steps, params={"sigma": 0.3}, inputs=inputs, random_seed=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sq.SamplingWarning)
        return sq.sample(
            model, data, inputs=data, draws=20, random_seed=0, progressbar=False, **options
        )


MODEL = declare()


@pytest.fixture
def fit():
    return sample(MODEL, params={"sigma": 0.3})


def complaints(model, fit):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sq.sample_posterior_predictive(model, fit)
    return [str(each.message) for each in caught if "different model" in str(each.message)]


@pytest.mark.parametrize(
    "use",
    [
        lambda model, fit: sq.forecast(model, fit, 1, inputs={"u": [12]}),
        sq.compute_log_likelihood,
        sq.predictive_checks,
        sq.sample_posterior_predictive,
        sq.sample_prior_predictive,
    ],
)
def test_every_user_of_a_fit_warns_of_another_model(fit, use):
    with pytest.warns(sq.SamplingWarning, match=r"different model.*in its observation\(\)\."):
        use(declare(gain=2.0), fit)


@pytest.mark.parametrize(
    ("change", "part"),
    [
        ({"drift": 0.1}, "transition()"),
        ({"start": 2.0}, "initial()"),
        ({"table": (0.0, 0.5, 0.3)}, "observation()"),
    ],
)
def test_the_warning_names_the_function(fit, change, part):
    (message,) = complaints(declare(**change), fit)
    assert f"differs in its {part}." in message


def test_a_prior_counts_only_if_its_parameter_was_free(fit):
    assert not complaints(declare(width=3.0), fit)
    free = sample(MODEL, method="bootstrap", particles=200)
    assert not complaints(declare(), free)
    with pytest.warns(sq.SamplingWarning, match=r"differs in its priors\(\)"):
        sq.prior_sensitivity({"a": declare(width=3.0)}, {"a": free})


def test_a_custom_density_counts():
    def model(scale):
        def observation(x):
            pm.CustomDist("y", x, logp=lambda y, x: pm.logp(pm.Normal.dist(x, scale), y))

        return sq.StateSpaceModel(
            initial=lambda: pm.Normal("x"),
            transition=lambda x: pm.Normal("x", x),
            observation=observation,
        )

    fit = sq.sample(model(1.0), {"y": [0.1, 0.4]}, random_seed=0, progressbar=False)
    with warnings.catch_warnings():
        warnings.simplefilter("error", sq.SamplingWarning)
        sq.compute_log_likelihood(model(1.0), fit)
    with pytest.warns(sq.SamplingWarning, match="different model"):
        sq.compute_log_likelihood(model(2.0), fit)


def test_a_stored_result_is_still_checked(fit, tmp_path):
    sq.save(fit, tmp_path / "fit.nc")
    loaded = sq.load(tmp_path / "fit.nc")
    assert not complaints(declare().replace(name="again"), loaded)
    assert complaints(declare(gain=2.0), loaded)


def test_results_that_cannot_be_compared_are_used_in_silence(fit):
    fit.attrs["model_digest"] = json.dumps({"observation()": "of another graph"})
    assert complaints(MODEL, fit)
    versions = fit.attrs["versions"]
    fit.attrs["versions"] = json.dumps(json.loads(versions) | {"pymc": "4.0.0"})
    assert not complaints(MODEL, fit)
    fit.attrs["versions"] = versions
    del fit.attrs["model_digest"]
    assert not complaints(MODEL, fit)


def test_the_digest_is_the_same_in_another_process(fit):
    code = (
        f"import runpy; test = runpy.run_path({__file__!r})\n"
        "print(test['sample'](test['MODEL'], params={'sigma': 0.3}).attrs['model_digest'])"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == fit.attrs["model_digest"]
