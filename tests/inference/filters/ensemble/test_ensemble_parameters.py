"""The ensemble filter inside the methods that learn parameters."""

import lorenz96
import numpy as np
import pytest

import checks
import seqmc as sq
from cases import CASES
from seqmc.inference._base.history import History
from seqmc.inference._base.problem import make_problem
from seqmc.inference._parameters.likelihood import Likelihood, new_keys
from seqmc.inference._parameters.tempered import pilots

pytestmark = pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")
LOCAL = sq.EnKF(localization=6)


@pytest.mark.parametrize(
    ("method", "particles"),
    [
        (sq.SMC2(inner=LOCAL, state_particles=40), 40),
        (sq.PMMH(inner=LOCAL, tune=150, evidence_draws=0), 40),
    ],
    ids=["smc2", "pmmh"],
)
def test_the_forcing_and_noise_of_lorenz_96_are_recovered(method, particles):
    y = lorenz96.series(60, 0.2)[1]
    fit = lorenz96.fit(y, method=method, params={}, particles=particles, draws=150, history="none")
    for name, truth, widest in (("forcing", 8, 0.2), ("noise", 0.2, 0.04)):
        draws = fit.posterior[name].values
        assert widest / 8 < draws.std() < widest
        assert abs(draws.mean() - truth) < 3 * draws.std()
    assert "share their random numbers" in fit.attrs["doubts"]


def test_a_small_linear_model_has_its_exact_evidence_and_posterior():
    case = CASES["free_parameter"]()
    fit = case.sample(sq.SMC2(inner="enkf", state_particles=500), particles=100, chains=12)
    assert fit.attrs["evidence"] == "approximate"
    errors = fit.sample_stats["log_marginal_likelihood"].values - case.exact.log_evidence
    checks.assert_zero_mean(errors, "evidence", 0.05)
    [(name, truth)] = case.exact.parameters.items()
    checks.assert_zero_mean(
        (fit.posterior[name].mean("draw").values - truth.mean) / truth.sd, name, 0.1
    )


def test_large_ensembles_share_their_noise_but_not_their_paths():
    problem = make_problem(lorenz96.model(), lorenz96.series(10, 0.2)[1], None, {"noise": 0.2})
    likelihood, rng = Likelihood(problem, LOCAL, 1), np.random.default_rng(0)
    batch = likelihood.batch(20, 40, History())
    assert np.ptp(likelihood(batch, {"forcing": np.full(20, 8.0)}, new_keys(20, rng))) == 0
    assert batch.paths(1, rng)["x"].std(axis=0).min() > 0.1


def test_replicates_for_a_precision_are_independent():
    fit = CASES["scalar"]().sample("enkf", precision=0.05, draws=10)
    replicates = fit.sample_stats["log_evidence_replicates"].values
    assert len(np.unique(replicates)) == replicates.size


def test_tempering_keeps_the_default_size_and_its_fit_can_be_checked(monkeypatch):
    monkeypatch.setattr(pilots, "_SWEEP", 1)  # The fewest particles of parameters will do.
    y = lorenz96.series(25, 0.2)[1]
    options = {"params": {"noise": 0.2}, "particles": 32, "draws": 100, "history": "none"}
    fit = lorenz96.fit(y, method=sq.Tempered(inner=LOCAL), **options)
    assert fit.attrs["state_particles"] == 64
    draws = fit.posterior["forcing"].values
    assert abs(draws.mean() - 8) < 3 * draws.std() < 0.9
    pit = sq.predictive_checks(lorenz96.model(), fit, draws=200, random_seed=1)["y_pit"].values
    assert np.std(pit) == pytest.approx(12**-0.5, abs=0.02)


def test_tuning_stops_at_the_most_members():
    likelihood = Likelihood(make_problem(lorenz96.model(), np.zeros((3, 40)), None, {}), "enkf", 1)
    # Every ensemble fails here, which looks like endless variance.
    values = {"forcing": np.full(4, 8.0), "noise": np.full(4, -1.0)}
    assert likelihood.enough_particles(values, 32, 3, np.random.default_rng(0)) == 100


def test_diagnose_gives_an_ensemble_advice_that_can_help():
    y = lorenz96.series(60, 0.2)[1]
    good, lost = (
        sq.diagnose(lorenz96.fit(y, 0.2, method, chains=2, particles=members)).set_index("check")
        for method, members in ((LOCAL, 40), ("enkf", 8))
    )
    assert (good.status["innovations"], lost.status["innovations"]) == ("ok", "warning")
    assert not lost.advice.str.contains("particles|weights|smoother|Markov").any()
