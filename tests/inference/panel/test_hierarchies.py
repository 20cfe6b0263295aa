"""Panels with free parameters, against quadrature.

Each site is its level, plus an AR(1), plus noise. Its likelihood is then a Gaussian in the level,
and normal levels integrate out in closed form, which leaves a sum over their spread.
"""

import json

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from scipy.special import logsumexp, softmax

import seqmc as sq
from checks import assert_zero_mean
from seqmc.inference._panel.panel import make_panel
from seqmc.inference._panel.parameters import estimator, pilots
from seqmc.inference._panel.parameters.space import PanelSpace

SITES, LENGTHS = list("abcde"), (8, 8, 5, 8, 3)
LEVELS = np.array([0.2, 1.9, 1.1, 0.7, 1.4])
NEAR = 0.7 ** np.abs(np.subtract.outer(range(5), range(5)))
LOG_SPREADS = np.linspace(-14, 3, 400)
QUIET = {"units": "site", "progressbar": False, "cores": 1}


def hyper():
    return pm.Normal("centre", 0, 2), pm.LogNormal("spread", -2, 2)


def centred():
    pm.Normal("level", *hyper(), dims="site")


def non_centred():
    centre, spread = hyper()
    pm.Deterministic("level", centre + spread * pm.Normal("z", dims="site"), dims="site")


def vector():
    centre, spread = hyper()
    parts = pm.Normal("parts", centre / 2, spread / 2**0.5, dims=("part", "site"))
    pm.Deterministic("level", parts.sum(axis=0), dims="site")


def correlated():
    centre, spread = hyper()
    pm.MvNormal("level", centre * np.ones(5), chol=spread * np.linalg.cholesky(NEAR), dims="site")


def mixed():
    centre, spread = hyper()
    z = pm.Normal("z", dims="site")
    pm.Deterministic("level", centre + spread * (z - z.mean()), dims="site")


def declare(priors):
    def with_noise():
        priors()
        pm.HalfNormal("noise")

    return sq.StateSpaceModel(
        priors=with_noise,
        initial=lambda noise: pm.Normal("x", 0, noise),
        transition=lambda x, noise: pm.Normal("x", 0.5 * x, noise * 0.75**0.5),
        observation=lambda x, level, noise: pm.Normal("y", level + x, noise),
        coords={"site": SITES, "part": [0, 1]},
    )


def covariance(length):
    return 0.5 ** np.abs(np.subtract.outer(range(length), range(length))) + np.eye(length)


class Sites:
    """Simulated sites. Each one's likelihood is ``exp(height) N(mean; level, variance)``."""

    def __init__(self, noise):
        rng, self.noise, rows = np.random.default_rng(0), noise, []
        self.series = []
        for level, length in zip(LEVELS, LENGTHS, strict=True):
            law = stats.multivariate_normal(np.zeros(length), noise**2 * covariance(length))
            y, pull = level + law.rvs(random_state=rng), np.linalg.inv(law.cov).sum(axis=0)
            mean, variance = pull @ y / pull.sum(), 1 / pull.sum()
            rows.append((mean, variance, law.logpdf(y - mean) + np.log(2 * np.pi * variance) / 2))
            self.series.append(y)
        self.means, self.variances, self.heights = np.array(rows).T
        self.table = pd.DataFrame({"site": np.repeat(SITES, LENGTHS), "y": np.hstack(self.series)})

    def fit(self, priors, seed=1, **options):
        options = {"params": {"noise": self.noise}, "random_seed": seed, **QUIET, **options}
        return sq.sample(declare(priors), self.table, **options)

    def exact(self, shape=None, used=slice(None)):
        """Return the log evidence, the spreads' probabilities, and the levels' posterior mean."""
        shape = np.eye(5) if shape is None else shape
        priors = 4 + np.exp(2 * LOG_SPREADS)[:, None, None] * shape
        totals = (priors + np.diag(self.variances))[:, used][:, :, used]
        pulls = np.linalg.inv(totals) @ self.means[used]
        logs = -(pulls @ self.means[used] + np.linalg.slogdet(2 * np.pi * totals)[1]) / 2
        logs += stats.norm.logpdf(LOG_SPREADS, -2, 2) + np.log(np.diff(LOG_SPREADS)[0])
        levels = np.einsum("s,sij,sj->i", softmax(logs), priors[:, :, used], pulls)
        return logsumexp(logs) + self.heights[used].sum(), softmax(logs), levels


WEAK, STRONG = Sites(1.0), Sites(0.02)


def evidence(fit):
    return sq.compare({"fit": fit}).iloc[0][["log_evidence", "mcse"]].to_numpy(float)


def assert_evidence(fit, exact, precision=0.03):
    found, error = evidence(fit)
    assert error < precision
    assert abs(found - exact) < 4 * error
    assert not json.loads(fit.attrs["doubts"])


@pytest.mark.parametrize(
    ("priors", "sites", "shape"),
    [
        (centred, WEAK, None),
        (non_centred, STRONG, None),
        (vector, WEAK, None),
        (correlated, WEAK, NEAR),
        (mixed, WEAK, np.eye(5) - 1 / 5),
    ],
)
def test_a_hierarchy_has_the_exact_evidence_and_keeps_its_neck(priors, sites, shape):
    fit, (exact, chances, levels) = sites.fit(priors, draws=400), sites.exact(shape)
    assert_evidence(fit, exact)
    for limit in (-4, -1):
        share = (np.log(fit.posterior["spread"]) < limit).mean()
        assert share == pytest.approx(chances[limit > LOG_SPREADS].sum(), abs=0.05)
    level = fit.posterior["level"].stack(sample=("chain", "draw"))
    assert (np.abs(level.mean("sample") - levels) < 0.15 * level.std("sample")).all()


def test_errors_with_particle_filters_match_the_mcse_over_seeds(monkeypatch):
    monkeypatch.setattr(pilots, "_ROUND", 1)
    monkeypatch.setattr(estimator, "_BATCH", 1)
    options = {"method": "bootstrap", "draws": 4, "chains": 1, "history": "none"}
    found, errors = np.array([evidence(WEAK.fit(centred, k, **options)) for k in range(8)]).T
    gaps = found - WEAK.exact()[0]
    assert_zero_mean(np.expm1(gaps), "evidence", precision=0.03)
    assert 0.3 < np.sqrt(np.mean((gaps / errors) ** 2)) < 2


def test_paths_belong_to_their_draws_and_units_are_scored_given_the_others():
    fit = WEAK.fit(centred, method="bootstrap", draws=400)
    for unit, (site, y) in enumerate(zip(SITES, WEAK.series, strict=True)):
        own, length = fit.posterior.sel(site=site), len(y)
        gain = (covariance(length) - np.eye(length)) @ np.linalg.inv(covariance(length))
        errors = own["x"].values[..., :length] - (y - own["level"].values[..., None]) @ gain.T
        # Given its own level a path has this spread, and given another's it would have more.
        assert errors.std(axis=(0, 1)) == pytest.approx(gain.diagonal() ** 0.5, rel=0.1)
        assert np.abs(errors.mean(axis=(0, 1))).max() < 0.12
        first = fit.filtering["x_mean"].sel(site=site).isel(time=0).mean()
        assert first == pytest.approx((y[0] - float(own["level"].mean())) / 2, abs=0.1)
        given = WEAK.exact()[0] - WEAK.exact(used=np.arange(5) != unit)[0]
        found = fit.sample_stats["unit_log_marginal_likelihood"].sel(site=site).mean()
        assert found == pytest.approx(given, abs=0.1)


def test_units_that_share_nothing_add_up():
    def priors():
        pm.Uniform("level", -1, 3, dims="site")

    low, high = (stats.norm.cdf(x, WEAK.means, WEAK.variances**0.5) for x in (-1, 3))
    fit, exact = WEAK.fit(priors, draws=50), WEAK.heights + np.log((high - low) / 4)
    assert_evidence(fit, exact.sum())
    by_unit = fit.sample_stats["unit_log_marginal_likelihood"].mean("chain")
    assert by_unit.values == pytest.approx(exact, abs=0.05)


def test_a_shared_parameter_that_the_likelihood_takes_is_learnt_with_the_levels():
    def priors():
        pm.Normal("level", 0, 2, dims="site")

    noises = np.linspace(0.01, 5, 500)
    logs = stats.halfnorm.logpdf(noises) + np.log(0.01)
    for y in WEAK.series:
        totals = 4 + noises[:, None, None] ** 2 * covariance(len(y))
        logs -= (np.linalg.inv(totals) @ y @ y + np.linalg.slogdet(2 * np.pi * totals)[1]) / 2
    fit = WEAK.fit(priors, params=None, draws=200, precision=0.01)
    assert_evidence(fit, logsumexp(logs), precision=0.0101)
    assert fit.posterior["noise"].mean() == pytest.approx(softmax(logs) @ noises, abs=0.02)


def test_modes_of_the_shared_and_of_the_units_own_parameters_are_kept():
    def priors():
        z = pm.Normal("z", pm.Normal("centre", 0.5, 1), 0.7, dims="site")
        pm.Deterministic("level", abs(z), dims="site")

    centres, sd = np.linspace(-5, 5, 1001), np.sqrt(0.49 + STRONG.variances)
    sides = stats.norm.pdf([STRONG.means, -STRONG.means], centres[:, None, None], sd)
    logs = np.log(sides.sum(axis=1)).sum(axis=1) + stats.norm.logpdf(centres, 0.5, 1)
    fit = STRONG.fit(priors, draws=400)
    assert_evidence(fit, logsumexp(logs) + np.log(0.01) + STRONG.heights.sum())
    negative = softmax(logs) @ (sides[:, 1] / sides.sum(axis=1))
    assert (fit.posterior["z"] < 0).mean(("chain", "draw")).values == pytest.approx(
        negative, abs=0.06
    )


def test_tempered_replicates_stand_in_where_no_mixture_fits(monkeypatch):
    monkeypatch.setattr(pilots, "_USABLE", (1.0, 1.0))
    fit = WEAK.fit(centred, draws=10, chains=1)
    assert fit.attrs["evidence_route"].startswith("tempered SMC")
    assert_evidence(fit, WEAK.exact()[0], precision=0.06)


def zero_sum():
    pm.ZeroSumNormal("level", pm.HalfNormal("spread"), dims="site")


def shifted():
    first = pm.Normal("first", dims="site")
    pm.Normal("level", first[::-1], dims="site")


def above_a_shared_one():
    first = pm.HalfNormal("first", dims="site")
    pm.Normal("level", pm.Normal("centre", first[0]), dims="site")


def nested():
    first = pm.Dirichlet("first", np.ones(2), dims=("site", "part"))
    pm.Gamma("level", 1 + first[:, 0], pm.HalfNormal("rate"), dims="site")


def shares():
    pm.Dirichlet("level", np.ones(5), dims="site")


@pytest.mark.parametrize(
    ("priors", "local"),
    [
        (zero_sum, []),
        (shares, []),
        (shifted, ["level"]),
        (above_a_shared_one, ["level"]),
        (nested, ["first", "level"]),
    ],
)
def test_only_variables_that_factorise_are_the_units_own(priors, local):
    assert PanelSpace(make_panel(declare(priors), WEAK.table, "site", None, None)).local == local


def test_a_finished_checkpoint_and_more_cores_give_the_same_fit(tmp_path, monkeypatch):
    monkeypatch.setattr(estimator, "_BATCH", 1)
    options = {"method": "bootstrap", "draws": 10, "chains": 2, "checkpoint": tmp_path / "fit"}
    one, other = WEAK.fit(centred, **options), WEAK.fit(centred, **options | {"cores": 2})
    xr.testing.assert_equal(one.posterior, other.posterior)
    assert (evidence(one) == evidence(other)).all()


def test_a_method_that_moves_all_units_at_once_is_refused():
    with pytest.raises(sq.ModelError, match=r"'pmmh' cannot fit a panel.*method='auto'"):
        WEAK.fit(centred, method="pmmh")
