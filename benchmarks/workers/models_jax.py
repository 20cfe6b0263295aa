"""The models of benchmarks/problems.py in JAX, for one particle or a batch of them.

A model is the shape of a particle's normal draws ``z``, and three functions. ``u`` is uniform.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

jax.config.update("jax_enable_x64", True)


def _stationary(z, u, p):
    return p["mu"] + p["sigma"] / jnp.sqrt(1 - p["rho"] ** 2) * z


def _autoregression(x, z, u, t, p):
    return p["mu"] + p["rho"] * (x - p["mu"]) + p["sigma"] * z


def _growth(x, z, u, t, p):
    return x / 2 + 25 * x / (1 + x * x) + 8 * jnp.cos(1.2 * t) + 10**0.5 * z


def _switch(state, z, u, t, p):
    wild = u < jnp.where(state[0], 0.8, 0.05)
    return wild, 0.9 * state[1] + jnp.where(wild, 1.5, 0.3) * z


MODELS = {
    "volatility": (
        (),
        _stationary,
        _autoregression,
        lambda x, y: -0.5 * (jnp.log(2 * jnp.pi) + x + y * y * jnp.exp(-x)),
    ),
    "growth": (
        (),
        lambda z, u, p: 5**0.5 * z,
        _growth,
        lambda x, y: stats.norm.logpdf(y, x * x / 20),
    ),
    "linear": (
        (10,),
        lambda z, u, p: z,
        lambda x, z, u, t, p: x @ p["F"].T + z,
        lambda x, y: stats.norm.logpdf(y, x, 3.0).sum(axis=-1),
    ),
    "counts": (
        (),
        _stationary,
        _autoregression,
        lambda x, y: y * x - jnp.exp(x) - jax.lax.lgamma(y + 1),
    ),
    "switching": (
        (),
        lambda z, u, p: (u < 0.2, z),
        _switch,
        lambda state, y: stats.norm.logpdf(y, state[1], 0.3),
    ),
}


def arrays(y, params):
    return jax.device_put(
        (np.array(y, float), {name: np.array(value) for name, value in params.items()})
    )
