"""Every sampler against every exact answer that it should reach."""

from dataclasses import dataclass

import numpy as np
import pytest

import checks
import oracles
import seqmc as sq
from cases import CASES, TRAITS
from seqmc.inference._loop.plan import BLOCK

SCHEMES = ("systematic", "stratified", "residual", "multinomial")


@dataclass(frozen=True)
class Sampler:
    method: object
    #: Traits that a case must have (see cases.TRAITS).
    needs: tuple[str, ...] = ()
    #: Whether the filter has no Monte Carlo error.
    exact: bool = False
    chains: int = 400
    particles: int = 250


# One line here puts a sampler through all the cases.
SAMPLERS = {
    "kalman": Sampler(sq.Kalman(), needs=("linear", "fixed"), exact=True, chains=100),
    "resample-move": Sampler(sq.ResampleMove(window=3), particles=128),
    **{f"guided-{share}": Sampler(sq.Guided(ess_threshold=share)) for share in (1.0, 0.5)},
    **{f"auxiliary-{share}": Sampler(sq.Auxiliary(ess_threshold=share)) for share in (1.0, 0.5)},
    "marginalized": Sampler(sq.Marginalized(), needs=("linear",), chains=100),
    "ekf": Sampler(sq.EKF(), needs=("linear", "fixed"), exact=True, chains=100),
    "ukf": Sampler(sq.UKF(), needs=("linear", "fixed"), exact=True, chains=100),
    "sqmc": Sampler(sq.SQMC()),
    "defensive": Sampler(sq.Defensive()),
    "never-resample": Sampler(sq.Importance()),
    **{
        f"{scheme}-{threshold}": Sampler(sq.Bootstrap(resampling=scheme, ess_threshold=threshold))
        for scheme in SCHEMES
        for threshold in (1.0, 0.5)
    },
}
PAIRS = [(s, c) for c in CASES for s in SAMPLERS if TRAITS[c].issuperset(SAMPLERS[s].needs)]


@pytest.mark.parametrize(("sampler_name", "case_name"), PAIRS)
def test_sampler_matches_oracle(sampler_name, case_name):
    sampler, case = SAMPLERS[sampler_name], CASES[case_name]()
    fit = case.sample(sampler.method, chains=sampler.chains, particles=sampler.particles)
    if sampler.exact:
        checks.assert_exact_filter(fit, case.exact)
    else:
        checks.assert_unbiased_filter(fit, case.exact)
    checks.assert_posterior(fit, case.exact)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_particles_that_span_several_blocks(scheme):
    """The loop weighs particles a block at a time, and the suite above fills less than one."""
    case = CASES["dependent_states"]()
    fit = case.sample(sq.Bootstrap(resampling=scheme), chains=100, particles=2 * BLOCK + 77)
    checks.assert_unbiased_filter(fit, case.exact)
    checks.assert_posterior(fit, case.exact)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")
def test_five_particles_are_still_unbiased(scheme):
    """A slip of order 1/particles in resampling hides at 250 particles, and shows at 5."""
    case = CASES["scalar"]()
    method = sq.Bootstrap(resampling=scheme, ess_threshold=1.0)
    checks.assert_unbiased_filter(
        case.sample(method, chains=6000, particles=5, history="none"), case.exact
    )


@pytest.mark.parametrize(("threshold", "shares"), [(0.0, (0, 0)), (0.5, (0.1, 0.7)), (1.0, (1, 1))])
def test_thresholds_lead_to_different_amounts_of_resampling(threshold, shares):
    """Otherwise the suite would not be testing the weights that are carried across steps."""
    fit = CASES["scalar"]().sample(sq.Bootstrap(ess_threshold=threshold), particles=250)
    assert shares[0] <= fit.sample_stats["resampled"].values[:, 1:-1].mean() <= shares[1]


def fit_nile(method, **options):
    model = sq.models.local_level(initial_mean=0, initial_sd=np.sqrt(1e7))
    params = {"sigma_y": np.sqrt(15099), "sigma_level": np.sqrt(1469.1)}
    options = {"random_seed": 1, "progressbar": False, **options}
    return sq.sample(model, sq.models.nile(), method=method, params=params, **options)


def test_nile_kalman():
    fit = fit_nile("kalman")
    system = {"A": 1, "Q": 1469.1, "C": 1, "R": 15099, "m0": 0, "P0": 1e7}
    checks.assert_exact_filter(fit, oracles.kalman(sq.models.nile(), {"level": 0}, **system))
    assert fit.sample_stats["log_marginal_likelihood"].values == pytest.approx(-641.5856, abs=5e-5)


def test_nile_bootstrap():
    fit = fit_nile("bootstrap", chains=200, particles=2000, history="none")
    ratio = np.exp(fit.sample_stats["log_marginal_likelihood"].values + 641.5856)
    checks.assert_zero_mean(ratio - 1, "evidence", precision=0.03)


def test_stochastic_volatility_on_gbp_usd(data_dir):
    rates = np.genfromtxt(
        data_dir / "series" / "gbp-usd.txt", skip_header=2, skip_footer=1, usecols=3
    )
    fit = sq.sample(
        sq.models.stochastic_volatility(),
        {"y": 100 * np.diff(np.log(rates))},
        method="bootstrap",
        params={"mu": -1.02, "rho": 0.9702, "sigma": 0.178},
        chains=32,
        particles=5000,
        history="none",
        random_seed=1,
        progressbar=False,
    )
    # The reference is from particles 0.4, and has a standard error of its own.
    reference, reference_error = -492.44, 0.014
    ratio = np.exp(fit.sample_stats["log_marginal_likelihood"].values - reference)
    standard_error = np.hypot(ratio.std(ddof=1) / np.sqrt(len(ratio)), reference_error)
    assert standard_error < 0.05
    assert abs(ratio.mean() - 1) < 4 * standard_error
