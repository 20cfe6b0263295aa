"""Laws of random variables and of their censored, truncated and mixed forms, from SciPy alone."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats as st


class Law(NamedTuple):
    """``cdf`` is that of `projected` values; ``points`` are some values to observe."""

    logp: Callable
    cdf: Callable
    points: list
    discrete: bool = False


def direction(size):
    return np.cos(np.arange(size))


def projected(values, count):
    flat = np.reshape(values, (count, -1))
    return flat @ direction(flat.shape[1])


def from_scipy(frozen):
    discrete = hasattr(frozen, "logpmf")
    logp = frozen.logpmf if discrete else frozen.logpdf
    cdf = (lambda x: frozen.cdf(np.floor(x))) if discrete else frozen.cdf
    return Law(logp, cdf, list(frozen.ppf([0.15, 0.5, 0.85])), discrete)


def tabulated(masses, first=0):
    return st.rv_discrete(values=(first + np.arange(len(masses)), masses))


def mapped(frozen, forward, inverse, log_slope):
    """The law of an increasing function of a variable."""
    base = from_scipy(frozen)
    return Law(
        lambda x: base.logp(inverse(x)) + log_slope(x),
        lambda x: base.cdf(inverse(np.clip(x, 0, 1))),
        [forward(x) for x in base.points],
    )


def atom(c, discrete=False):
    return Law(lambda x: np.where(x == c, 0, -np.inf), lambda x: 1.0 * (x >= c), [c], discrete)


def mixed(w, first, second):
    return Law(
        lambda x: np.logaddexp(np.log(w) + first.logp(x), np.log1p(-w) + second.logp(x)),
        lambda x: w * first.cdf(x) + (1 - w) * second.cdf(x),
        first.points + second.points[:1],
        first.discrete,
    )


def inflated(psi, law):
    """A point mass at zero beside a law; a density there counts for nothing."""
    both = mixed(psi, law, atom(0))
    if law.discrete:
        return both
    return both._replace(logp=lambda x: np.log1p(-psi) if x == 0 else both.logp(x))


def truncated(law, lower=-np.inf, upper=np.inf):
    low = law.cdf(lower - law.discrete) if lower > -np.inf else 0
    mass = (law.cdf(upper) if upper < np.inf else 1) - low
    return Law(
        lambda x: np.where((lower <= x) & (x <= upper), law.logp(x) - np.log(mass), -np.inf),
        lambda x: np.clip((law.cdf(x) - low) / mass, 0, 1),
        list(np.clip(law.points, lower, upper)),
        law.discrete,
    )


def censored(law, lower=-np.inf, upper=np.inf):
    def logp(x):
        if not lower <= x <= upper:
            return -np.inf
        if x == upper:
            return np.log1p(-law.cdf(x - law.discrete))
        return np.log(law.cdf(x)) if x == lower else law.logp(x)

    def cdf(x):
        return np.where(x < lower, 0, np.where(x >= upper, 1, law.cdf(x)))

    return Law(logp, cdf, list(np.clip(law.points, lower, upper)), law.discrete)


def sampled(logp, draw):
    draws = draw(np.random.default_rng(0), 40_000)
    ordered = np.sort(projected(draws, len(draws)))
    return Law(logp, lambda x: np.searchsorted(ordered, x + 1e-9) / len(ordered), list(draws[:2]))


def joint(frozen):
    logp = frozen.logpmf if hasattr(frozen, "logpmf") else frozen.logpdf
    return sampled(logp, lambda rng, n: frozen.rvs(n, random_state=rng))
