"""Every PyMC distribution and its forms, as a state and as data, through the default sampler.

A model holds several variables, whose parameters depend on a coin that is tossed at each step. Each
step observes one variable, so that its predictive density judges that variable alone.
"""

import inspect
from itertools import cycle

import distribution_laws as laws
import numpy as np
import pymc as pm
import pytest
from distribution_laws import COMPOSED, MULTIVARIATE, NO_CDF, UNIVARIATE
from scipy import stats
from scipy_laws import direction, projected

import seqmc as sq

pytestmark = pytest.mark.filterwarnings(
    "ignore::UserWarning", "ignore::RuntimeWarning", "ignore::DeprecationWarning"
)

NOT_SWEPT = {
    "base classes": {"Continuous", "Discrete", "Distribution", "SymbolicRandomVariable"},
    "other names": {"DensityDist", "Lognormal"},
    "forms of the others": {"Censored", "Mixture", "Truncated"},
    "improper, and refused below": {"Flat", "HalfFlat"},
    "needs a package that we do not install": {"PolyaGamma"},
    "has no likelihood": {"Simulator"},
    "a function that declares other variables": {"WishartBartlett"},
}
VALUES = (1.0, 1.4)
PARTICLES, DRAWS = 5000, 1000
SIDES = [("upper",), ("lower", "upper"), ("lower",)]


def all_cases():
    cases = {name: laws.plain(name) for name in UNIVARIATE | COMPOSED | MULTIVARIATE}
    for name, sides in zip([*UNIVARIATE, "NormalMixture", "ZeroInflatedPoisson"], cycle(SIDES)):
        cases[f"censored_{name}"] = laws.bounded(pm.Censored, name, sides)
    for name, sides in zip(UNIVARIATE, cycle(SIDES[::-1])):
        cases[f"truncated_{name}"] = laws.bounded(pm.Truncated, name, sides)
    for name in [*UNIVARIATE, "Dirichlet", "MvNormal"]:
        cases[f"mixed_{name}"] = laws.mixture(name)
    return cases | {
        "spike_and_slab": laws.spike_and_slab(),
        "floored_or_not": laws.floored_or_not(),
        "censored_HurdleGamma": laws.bounded(pm.Censored, "HurdleGamma", ["upper"]),
    }


CASES = all_cases()
NO_DENSITY = [f"{form}_{name}" for form in ("censored", "truncated") for name in sorted(NO_CDF)]


def batches(names, size=6):
    groups = [names[start : start + size] for start in range(0, len(names), size)]
    return pytest.mark.parametrize("names", groups, ids="-".join)


def toss():
    return pm.Bernoulli("coin", 0.5)


def declare(names, coin):
    a = VALUES[0] + (VALUES[1] - VALUES[0]) * coin.astype("float64")
    for name in names:
        kind, args, kwargs = CASES[name].declare(a)
        yield kind(name, *args, **kwargs)


def fit(model, data, **options):
    return sq.sample(model, data, chains=1, cores=1, random_seed=1, progressbar=False, **options)


def test_every_distribution_is_listed():
    listed = set().union(UNIVARIATE, COMPOSED, MULTIVARIATE, *NOT_SWEPT.values())
    assert set(pm.distributions.__all__) <= listed


@batches([name for name in CASES if name not in NO_DENSITY])
def test_as_data(names):
    model = sq.StateSpaceModel(
        initial=toss, transition=toss, observation=lambda coin: list(declare(names, coin))
    )
    both = {name: [CASES[name].law(a) for a in VALUES] for name in names}
    steps = [(name, x) for name in names for x in both[name][0].points]
    data = {
        name: np.array([x if k == name else np.nan * both[name][0].points[0] for k, x in steps])
        for name in names
    }
    found = fit(model, data, particles=64, draws=8).sample_stats["log_predictive"].values[0]
    for (name, x), log_predictive in zip(steps, found, strict=True):
        exact = np.logaddexp(*(law.logp(x) for law in both[name])) - np.log(2)
        # PyMC keeps some constants in single precision.
        assert log_predictive == pytest.approx(exact, abs=1e-6), (name, x)


def assert_follows(draws, law, name):
    values, counts = np.unique(draws, return_counts=True)
    above = np.cumsum(counts) / len(draws)
    distance = max(
        np.abs(above - law.cdf(values)).max(),
        np.abs(above - counts / len(draws) - law.cdf(values - 1e-8)).max(),
    )
    # Kolmogorov's bound at 1e-5, for draws of which resampling repeats up to half.
    assert distance < 2.5 * np.sqrt(2 / len(draws)), name


@batches([name for name in CASES if name != "ICAR"])
def test_as_states(names):
    both = {name: [CASES[name].law(a) for a in VALUES] for name in names}
    seen = [projected(both[k][0].points, len(both[k][0].points)) for k in names]
    centres, sds = np.array([x[0] for x in seen]), np.array([np.ptp(x) / 2 + 0.1 for x in seen])

    def transition(coin):
        toss()
        list(declare(names, coin))

    def observation(**states):
        means = [states[k].ravel() for k in names]
        pm.Normal("y", [(x * direction(n)).sum() for x, n in zip(means, sizes, strict=True)], sds)

    sizes = [np.size(both[name][0].points[0]) for name in names]
    model = sq.StateSpaceModel(
        initial=lambda: list(declare(names, toss())),
        transition=transition,
        observation=taking(names, observation),
    )
    # The first two steps have no data, and the third tells nothing of the second's states.
    y = np.full((len(names) + 2, len(names)), np.nan)
    np.fill_diagonal(y[2:], centres)
    result = fit(model, {"y": y}, particles=PARTICLES, draws=DRAWS)
    predictive = np.exp(result.sample_stats["log_predictive"].values[0, 2:])
    for k, name in enumerate(names):
        edges = np.linspace(-7, 7, 2001)
        masses = sum(np.diff(law.cdf(centres[k] + sds[k] * edges)) for law in both[name]) / 2
        heights = stats.norm.pdf((edges[1:] + edges[:-1]) / 2) / sds[k]
        exact = masses @ heights
        error = np.sqrt((masses @ heights**2 - exact**2) / PARTICLES * 2) + 2e-4 * exact
        assert abs(predictive[k] - exact) < 5 * error, name
    coins = result.posterior["coin"].values[0, :, 0]
    for name in names:
        draws = projected(result.posterior[name].values[0, :, 1], DRAWS)
        for coin, law in enumerate(both[name]):
            assert_follows(draws[coins == coin], law, name)


def taking(names, function):
    """Give a function of keywords the signature by which a model passes it states."""
    kind = inspect.Parameter.KEYWORD_ONLY
    function.__signature__ = inspect.Signature([inspect.Parameter(k, kind) for k in names])
    return function


@pytest.mark.parametrize("name", NO_DENSITY)
def test_bounded_data_without_a_distribution_function_are_refused(name):
    model = sq.StateSpaceModel(
        initial=toss, transition=toss, observation=lambda coin: list(declare([name], coin))
    )
    with pytest.raises(sq.ModelError, match="has no log-density"):
        fit(model, [CASES[name].law(1.0).points[1]])


@pytest.mark.parametrize(
    "state",
    [lambda: pm.Flat("x"), lambda: pm.HalfFlat("x"), lambda: pm.ICAR("x", laws.PATH)],
    ids=["Flat", "HalfFlat", "ICAR"],
)
def test_improper_states_are_refused(state):
    model = sq.StateSpaceModel(
        initial=state, transition=state, observation=lambda x: pm.Normal("y", x.sum())
    )
    with pytest.raises(sq.ModelError, match="improper"):
        fit(model, [0.0])
