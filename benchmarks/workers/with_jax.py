"""A bootstrap filter as one jitted scan, which computes the log-likelihood and nothing else.

On a CPU the ``rbg`` generator is faster than JAX's default.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax, random
from models_jax import MODELS, arrays


def systematic(weights, u):
    """Mark where each particle's children end, and count the marks: no search is needed."""
    n, edges = len(weights), jnp.cumsum(weights)
    ends = (edges[:-1] * (n / edges[-1]) + u).astype(jnp.int32)
    return jnp.cumsum(jnp.zeros(n, jnp.int32).at[ends].add(1, mode="drop"))


@partial(jax.jit, static_argnums=(0, 1))
def log_likelihood(model, n, y, params, key):
    shape, initial, transition, density = MODELS[model]

    def noise(key):
        one, other = random.split(key)
        return random.normal(one, (n, *shape)), random.uniform(other, (n,))

    def weigh(x, y):
        log_weights = density(x, y)
        peak = log_weights.max()
        weights = jnp.exp(log_weights - peak)
        return (x, weights), peak + jnp.log(weights.mean())

    def step(state, row):
        (x, weights), (t, y, key, u) = state, row
        parents = systematic(weights, u)
        x = jax.tree.map(lambda each: each.at[parents].get(mode="promise_in_bounds"), x)
        return weigh(transition(x, *noise(key), t, params), y)

    keys = random.split(key, len(y) + 1)
    state, first = weigh(initial(*noise(keys[0]), params), y[0])
    rows = jnp.arange(1, len(y)), y[1:], keys[2:], random.uniform(keys[1], (len(y) - 1,))
    return first + lax.scan(step, state, rows)[1].sum()


def bootstrap(model, y, params, particles, seed, generator="rbg"):
    key = random.key(seed, impl=generator)
    return float(log_likelihood(model, particles, *arrays(y, params), key))
