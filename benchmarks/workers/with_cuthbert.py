"""cuthbert's particle filter, jitted whole so that JAX drops the history that it would keep."""

from functools import partial

import cuthbert
import jax
import jax.numpy as jnp
from cuthbert.smc.particle_filter import build_filter
from cuthbertlib.resampling import systematic
from jax import random
from models_jax import MODELS, arrays


@partial(jax.jit, static_argnums=(0, 1))
def log_likelihood(model, n, y, params, key):
    shape, initial, transition, density = MODELS[model]

    def noise(key):
        if model != "switching":
            return random.normal(key, shape), None
        one, other = random.split(key)
        return random.normal(one), random.uniform(other)

    def propagate(key, x, row):
        # cuthbert's first state has no observation, so the first step draws it again.
        drawn = noise(key)
        choices = initial(*drawn, params), transition(x, *drawn, row[0], params)
        return jax.tree.map(partial(jnp.where, row[0] == 0), *choices)

    method = build_filter(
        lambda key: initial(*noise(key), params),
        propagate,
        lambda before, x, row: density(x, row[1]),
        n,
        systematic.resampling,
    )
    one, other = random.split(key)
    rows = jnp.arange(len(y)), y
    states = cuthbert.filter(method, rows, method.init_prepare(key=one), key=other)
    return states.log_normalizing_constant[-1]


def bootstrap(model, y, params, particles, seed):
    return float(log_likelihood(model, particles, *arrays(y, params), random.key(seed)))
