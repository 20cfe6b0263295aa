"""Variants of the dipole models keep the tuned kernels, or say that they have lost them."""

import dataclasses
import functools
import json
import math

import cloudpickle
import numpy as np
import pymc as pm
import pytest
import test_dipole_scales as quadrature
import test_grid_samplers as grid
from scipy import stats
from test_dipole_checkpoints import simulated

import checks
import seqmc as sq

pytestmark = pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")
SMALL = {"chains": 2, "particles": 100, "draws": 50}


def evidence(fit):
    return fit.sample_stats["log_marginal_likelihood"].values


def reordered():
    pm.LogNormal("noise_scale", 0, 0.3)
    pm.HalfNormal("moment_scale", 5e-8)


def derived():
    pm.Deterministic("moment_scale", 1e-9 * pm.Gamma("nano", 4, 0.2))
    pm.Deterministic("noise_scale", pm.Uniform("variance", 0.8, 2) ** 0.5)


def hierarchical():
    pm.LogNormal("noise_scale", 0, 0.1)
    pm.LogNormal("moment_scale", pm.Normal("level", math.log(3e-8), 0.3), 0.4)


def shifted():
    pm.LogNormal("noise_scale", 0.2, 0.15)
    pm.LogNormal("moment_scale", math.log(3e-8), 0.3)


def plain(model, priors):
    functions = {k: getattr(model, k) for k in ("initial", "transition", "observation")}
    return sq.StateSpaceModel(priors=priors, coords=model.coords, **functions)


@pytest.mark.parametrize("replace", [sq.StateSpaceModel.replace, dataclasses.replace, plain])
def test_the_prior_of_a_fixed_scale_changes_nothing(replace):
    model = quadrature.enumerated(False, 2)[0]
    variant, expected = replace(model, priors=reordered), evidence(grid.fit(model, **SMALL))
    variant = cloudpickle.loads(cloudpickle.dumps(variant))
    for inputs in (None, model.recording.inputs):
        options = {"params": grid.PARAMS, "inputs": inputs, **SMALL, **quadrature.QUIET}
        fit = sq.sample(variant, model.recording.data, **options)
        np.testing.assert_array_equal(evidence(fit), expected)
    assert len(sq.estimate_dipoles(variant, fit).times) == 2


def test_derived_scales_reach_the_kernels_and_params_follow_the_priors():
    model = quadrature.enumerated(False, 2)[0]
    variant = model.replace(priors=derived)
    fit = grid.fit(variant, params={"nano": 22, "variance": 1.21}, **SMALL)
    np.testing.assert_allclose(evidence(fit), evidence(grid.fit(model, **SMALL)))
    medians = {"nano": stats.gamma.median(4, scale=5), "variance": 1.4}
    assert variant.params == pytest.approx(medians, rel=0.02)
    assert model.replace(priors=hierarchical).params["moment_scale"] == pytest.approx(3e-8, 1e-9, 0)


def exact_over(moment, noise):
    """Return the evidence and the posterior means of the logs, under independent priors."""
    model, histories = quadrature.enumerated(False, 2)
    levels = (np.arange(60) + 0.5) / 60
    scales = np.meshgrid(moment(levels), noise(levels))
    mass = sum(
        chance * quadrature.likelihoods(model.recording, *rest, *scales)
        for chance, _, *rest in histories
    )
    return mass.mean(), [np.average(np.log(each), weights=mass) for each in scales]


@pytest.mark.parametrize(
    ("priors", "moment", "noise"),
    [
        (reordered, stats.halfnorm(0, 5e-8).ppf, stats.lognorm(0.3).ppf),
        (derived, stats.gamma(4, 0, 5e-9).ppf, lambda p: np.sqrt(0.8 + 1.2 * p)),
        (hierarchical, stats.lognorm(0.5, 0, 3e-8).ppf, stats.lognorm(0.1).ppf),
        (shifted, stats.lognorm(0.3, 0, 3e-8).ppf, stats.lognorm(0.15, 0, math.exp(0.2)).ppf),
    ],
)
def test_declared_priors_match_quadrature(priors, moment, noise):
    total, means = exact_over(moment, noise)
    variant = quadrature.enumerated(False, 2)[0].replace(priors=priors)
    fit = grid.fit(variant, params=None, chains=100, particles=100, draws=30)
    ratio = np.exp(evidence(fit)) / total
    checks.assert_zero_mean(ratio - 1, "evidence", precision=0.04)
    for name, mean in zip(("moment_scale", "noise_scale"), means, strict=True):
        errors = np.log(fit.posterior[name].values).mean(axis=1) - mean
        checks.assert_zero_mean(ratio * errors, name, precision=0.04)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (sq.SMC2(inner=sq.DipoleSampler(moves=1), state_particles=40), {"particles": 20}),
        (sq.SMC2(state_particles=40, moves=1), {"particles": 20, "history": 1}),
        (sq.PMMH(tune=60, evidence_draws=30), {"particles": 40}),
    ],
)
def test_outer_samplers_run_the_tuned_filter(method, options):
    total, _ = exact_over(stats.gamma(4, 0, 5e-9).ppf, lambda p: np.sqrt(0.8 + 1.2 * p))
    variant = quadrature.enumerated(False, 2)[0].replace(priors=derived)
    fit = grid.fit(variant, method, params=None, chains=12, draws=40, **options)
    assert (fit.attrs["method"], fit.attrs["inner"]) == (method._name, "dipole_sampler")
    checks.assert_zero_mean(np.exp(evidence(fit)) / total - 1, "evidence", precision=0.12)


def test_another_function_costs_the_tuned_sampler_and_is_heeded():
    model, exact = grid.problem(False, 2)
    same = dataclasses.replace(model, initial=functools.partial(model.initial))
    with pytest.warns(sq.SamplingWarning, match=r"own initial\(\).*far less accurate"):
        fit = grid.fit(same, chains=20, particles=2000, draws=20)
    assert fit.attrs["method"] == "guided"
    assert "a general sampler runs" in sq.compare({"fit": fit}).loc["fit", "warning"]
    checks.assert_zero_mean(np.exp(evidence(fit)) / exact[-1][0] - 1, "evidence", precision=0.1)
    assert len(sq.estimate_dipoles(same, fit).times) == 4
    stream = sq.Filter(same, params=grid.PARAMS, chains=20, particles=2000, random_seed=1)
    for y in model.recording.y:
        stream.update(y)
    np.testing.assert_allclose(evidence(stream.result()), evidence(fit))
    with pytest.raises(sq.ModelError, match="that they are built with"):
        grid.fit(same, sq.DipoleSampler())


def test_what_cannot_be_heeded_is_refused():
    model = quadrature.enumerated(False, 2)[0]
    with pytest.raises(sq.ModelError, match="Build a model of the new one"):
        dataclasses.replace(model, recording=grid.recording(1, 2))
    with pytest.raises(sq.ModelError, match="must declare 'noise_scale'"):
        model.replace(priors=lambda: pm.HalfNormal("moment_scale", 1e-8))
    signed = model.replace(priors=lambda: [pm.Normal(name, 1, 1) for name in grid.PARAMS])
    with pytest.raises(sq.ModelError, match="not positive"):
        grid.fit(signed, params=None)
    with pytest.raises(sq.ModelError, match="must be positive"):
        grid.fit(signed, params=grid.PARAMS | {"noise_scale": -1})


def test_fit_dipoles_holds_a_variant_at_the_medians_of_its_priors():
    def build(recording):
        return sq.models.static_dipoles(recording).replace(priors=shifted)

    fit = sq.fit_dipoles(*simulated()[0], tmin=0, model=build, **SMALL, **quadrature.QUIET).fit
    assert fit.attrs["method"] == "dipole_sampler"
    medians = {"noise_scale": math.exp(0.2), "moment_scale": 3e-8}
    assert json.loads(fit.attrs["fixed_params"]) == pytest.approx(medians, 1e-9, 0)
