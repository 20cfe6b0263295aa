"""Plain, Student-t and leverage volatility, compared as a user would."""

import time

import numpy as np
import pymc as pm

import seqmc as sq

plain = sq.models.stochastic_volatility()


def priors():
    plain.priors()
    pm.Uniform("leverage", -1, 1)


def transition(x, mu, rho, sigma, leverage, last_return):
    """The step of the log variance is correlated with the shock of the day before."""
    shock = last_return * pm.math.exp(-x / 2)
    mean = mu + rho * (x - mu) + sigma * leverage * shock
    pm.Normal("x", mean, sigma * pm.math.sqrt(1 - leverage**2))


MODELS = {
    "plain": plain,
    "Student-t": sq.models.stochastic_volatility("student"),
    "leverage": plain.replace(priors=priors, transition=transition),
}


def compared(y, precision):
    options = {"inputs": {"last_return": np.r_[0, y[:-1]]}, "cores": 1, "progressbar": False}
    fits, seconds = {}, {}
    for name, model in MODELS.items():
        began = time.perf_counter()
        fits[name] = sq.sample(model, np.array(y), precision=precision, random_seed=1, **options)
        seconds[name] = f"{time.perf_counter() - began:.1f}"
    figures = ["log_evidence", "mcse", "log_bayes_factor"]
    return [
        [name, *(f"{x:.3f}" for x in row[figures]), seconds[name], row["warning"]]
        for name, row in sq.compare(fits).iterrows()
    ]
