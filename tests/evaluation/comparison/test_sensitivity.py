"""Prior sensitivity against quadrature, and averaged forecasts against their mixture."""

import json

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import seqmc as sq

Y = np.array([0.3, 1.9, 1.1, -0.4, 2.2, 0.8, 1.5, 0.1])
MU, SIGMA = np.meshgrid(np.linspace(-8, 8, 801), np.linspace(0.005, 9.995, 1000))


def priors():
    pm.Normal("mu", 0.5, 1)
    pm.HalfNormal("sigma", 2)
    pm.Beta("unused", 3, 2)


MODEL = sq.StateSpaceModel(
    priors=priors,
    initial=lambda mu: pm.Normal("x", mu, 0.5),
    transition=lambda mu: pm.Normal("x", mu, 0.5),
    observation=lambda x, sigma: pm.Normal("y", x, sigma),
)
MODELS = {"free": MODEL, "zero": MODEL}


def quadrature(mu=None, sigma=None):
    """The log evidence, but for the constant area of a cell."""
    mu, sigma = mu or stats.norm(0.5, 1), sigma or stats.halfnorm(scale=2)
    likelihood = sum(stats.norm.logpdf(y, MU, np.hypot(SIGMA, 0.5)) for y in Y)
    return special.logsumexp(likelihood + mu.logpdf(MU) + sigma.logpdf(SIGMA))


@pytest.fixture(scope="module")
def fits():
    options = {"method": "smc2", "particles": 2000, "draws": 2000, "progressbar": False}
    return {
        "free": sq.sample(MODEL, Y, random_seed=1, **options),
        "zero": sq.sample(MODEL, Y, params={"mu": 0.0}, random_seed=2, **options),
    }


def check(row, expected):
    assert row["evidence_change"] == pytest.approx(expected, abs=4 * row["evidence_change_mcse"])
    assert row["evidence_change_mcse"] < 0.04
    assert row["warning"] == ""


def test_scaled_priors_match_quadrature(fits):
    table, base = sq.prior_sensitivity(MODELS, fits, scales=(0.5, 1.5)), quadrature()
    for k in (0.5, 1.5):
        check(table.loc[f"mu x {k}", "free"], quadrature(mu=stats.norm(0.5, k)) - base)
        check(table.loc[f"sigma x {k}", "free"], quadrature(sigma=stats.halfnorm(0, 2 * k)) - base)
    # The data say nothing of this one, so any normalised prior leaves the evidence as it is.
    check(table.loc["unused x 0.5", "free"], 0)
    assert table.loc[("mu x 0.5", "zero"), "evidence_change"] == 0
    for _, part in table.groupby("prior"):
        gaps = part["log_evidence"] - part["log_evidence"].iloc[0]
        np.testing.assert_allclose(part["log_bayes_factor"], gaps, atol=1e-9)


def test_another_family_matches_quadrature(fits):
    table = sq.prior_sensitivity(
        MODELS, fits, priors={"t": lambda: pm.StudentT("mu", nu=3, sigma=2)}
    )
    assert list(table.index.unique("prior")) == ["as fitted", "t"]
    check(table.loc["t", "free"], quadrature(mu=stats.t(3, 0, 2)) - quadrature())


def test_unreliable_reweighting_is_flagged(fits):
    others = {
        "far": {"free": lambda: pm.Normal("mu", 4, 0.2)},
        "outside": lambda: pm.Normal("sigma", 1, 1),
    }
    table = sq.prior_sensitivity(MODELS, fits, parameters=["unused"], scales=[10], priors=others)
    for label in ("far", "outside", "unused x 10"):
        assert table.loc[label]["warning"].str.contains("unreliable").all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"a": lambda: pm.Flat("mu")}}, "improper"),
        ({"priors": {"a": lambda: pm.Normal("muu")}}, "Did you mean 'mu'"),
        ({"priors": {"a": lambda: pm.Poisson("mu", 1)}}, "another shape or kind"),
        ({"priors": {"a": lambda: pm.Normal("mu", pm.Normal("m"))}}, "depends on 'm'"),
        ({"priors": priors}, "dict of functions"),
        ({"parameters": ["sigm"]}, "Did you mean 'sigma'"),
        ({"scales": [0]}, "positive"),
    ],
)
def test_bad_priors(fits, options, message):
    with pytest.raises(sq.ModelError, match=message):
        sq.prior_sensitivity(MODELS, fits, **options)


def test_averaged_forecast_is_the_mixture(fits):
    prior = {"free": 0.2, "zero": 0.8}
    share = sq.compare(fits, prior=prior).loc["free", "probability"]
    mixed = sq.average_forecasts(MODELS, fits, 2, prior=prior, random_seed=1)
    assert mixed["y"].dims == ("chain", "draw", "time")
    assert json.loads(mixed.attrs["probabilities"])["free"] == pytest.approx(share)
    is_free = (mixed["model"] == "free").to_numpy()
    assert is_free.mean() == pytest.approx(share, abs=4 * 0.5 / np.sqrt(is_free.size))
    for chosen, mean in ((is_free, float(fits["free"].posterior["mu"].mean())), (~is_free, 0)):
        y = mixed["y"].to_numpy()[chosen][:, 0]
        assert y.mean() == pytest.approx(mean, abs=4 * y.std() / np.sqrt(len(y)))
    assert mixed.identical(sq.average_forecasts(MODELS, fits, 2, prior=prior, random_seed=1))
    with pytest.raises(sq.DataError, match="models must be a dict with the names"):
        sq.average_forecasts({"free": MODEL}, fits, 2)
