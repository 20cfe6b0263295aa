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
