"""Maximum likelihood with standard errors for three classic models, in seqmc and in statsmodels.

Each call starts from the data, as a user's does. Only seqmc's declared model is kept between calls.
"""

import warnings
from functools import cache

import numpy as np
import statsmodels.api as sm
from statsmodels.tsa.regime_switching.tests.test_markov_autoregression import rgnp

import seqmc as sq

DATA = {
    "nile": sm.datasets.nile.load_pandas().data["volume"].to_numpy(),
    "hamilton": np.array(rgnp),
    "co2": sm.datasets.co2.load_pandas().data["co2"].resample("MS").mean().to_numpy(),
}
#: Our names for statsmodels' parameters, in its order. It has variances where we have ``sigma``.
NAMES = {
    "nile": ["sigma_y", "sigma_level"],
    "hamilton": [
        *("switching[0, 0]", "switching[1, 0]", "level[0]", "level[1]", "sigma_y"),
        *(f"ar[{lag}]" for lag in range(1, 5)),
    ],
    "co2": ["sigma_y", "sigma_level", "sigma_slope", "sigma_season"],
}


@cache
def our_model(name):
    if name == "hamilton":
        return sq.models.markov_switching(2, 4, presample=DATA[name][:4])
    if name == "nile":
        return sq.models.structural(diffuse=True, scale=100)
    return sq.models.structural(trend=True, seasons=12, diffuse=True, scale=0.5)


def their_model(name):
    if name == "hamilton":
        return sm.tsa.MarkovAutoregression(DATA[name], 2, order=4, switching_ar=False)
    parts = {"level": "llevel"} if name == "nile" else {"level": "lltrend", "seasonal": 12}
    return sm.tsa.UnobservedComponents(DATA[name], **parts, use_exact_diffuse=True)


def fit(library, name, seed):
    """Return the maximum, and the estimates and their errors in statsmodels' parameters."""
    with warnings.catch_warnings():
        # Both speak of Hamilton's other maxima, and statsmodels of its diffuse start.
        warnings.simplefilter("ignore")
        if library == "statsmodels":
            best = their_model(name).fit(disp=False, cov_type="approx")
            return [best.llf, best.params.tolist(), best.bse.tolist()]
        data = DATA[name][4 * (name == "hamilton") :]
        best = sq.maximize(our_model(name), data, cores=1, progressbar=False, random_seed=seed)
    table = best.summary()
    rows = [table.index.get_loc(each) for each in NAMES[name]]
    estimates, errors = (table[column].to_numpy()[rows] for column in ("estimate", "se"))
    powers = np.array([1 + each.startswith("sigma") for each in NAMES[name]])
    errors = errors * powers * estimates ** (powers - 1)
    return [best.log_likelihood, (estimates**powers).tolist(), errors.tolist()]


def their_errors(name, params):
    """Return statsmodels' log-likelihood and standard errors at some parameters."""
    at = their_model(name).smooth(np.array(params), cov_type="approx")
    return [at.llf, at.bse.tolist()]
