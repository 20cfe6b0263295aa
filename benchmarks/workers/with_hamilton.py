"""Hamilton's model of GNP at a batch of parameters, in seqmc and in statsmodels."""

from functools import cache

import numpy as np
from statsmodels.tsa.regime_switching.markov_autoregression import MarkovAutoregression
from statsmodels.tsa.regime_switching.tests.test_markov_autoregression import rgnp

GNP = np.array(rgnp)
#: The estimates, in statsmodels' order: P(0 | 0), P(0 | 1), the levels, the variance, the lags.
BEST = np.array([0.7547, 0.0959, -0.3588, 1.1635, 0.5914, 0.0135, -0.0575, -0.2470, -0.2129])


def points(count, seed):
    return BEST * np.random.default_rng(seed).uniform(0.8, 1.2, (count, len(BEST)))


@cache
def their_model():
    return MarkovAutoregression(GNP, 2, order=4, switching_ar=False)


@cache
def our_likelihood():
    import seqmc as sq
    from seqmc.inference._base.problem import make_problem
    from seqmc.inference._parameters.likelihood import Likelihood

    model = sq.models.markov_switching(2, 4, presample=GNP[:4])
    return Likelihood(make_problem(model, GNP[4:], None, None), "auto", cores=1)


def likelihoods(library, count, seed):
    rows = points(count, seed)
    if library == "statsmodels":
        return float(sum(map(their_model().loglike, rows)))
    values = {
        "switching": np.stack([rows[:, :2], 1 - rows[:, :2]], axis=2),
        "level": rows[:, 2:4],
        "sigma_y": np.sqrt(rows[:, 4]),
        "ar": rows[:, 5:],
    }
    likelihood = our_likelihood()
    return float(likelihood(likelihood.batch(count, 1), values, np.zeros(count, np.uint64)).sum())
