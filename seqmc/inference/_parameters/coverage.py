"""Tell whether a twisted filter leaves out part of the posterior.

A quadratic policy has one peak. Where the states have several modes it steers all particles to one,
and the estimate is then precise but too low. A comparison of evidences needs far better pilots to
see that than a comparison of where the particles are.
"""

from __future__ import annotations

import dataclasses

import numpy as np
from scipy.special import logsumexp

from seqmc.inference._base.history import History
from seqmc.inference._base.problem import Problem
from seqmc.inference._base.result import Arrays
from seqmc.inference._base.weighted import choose
from seqmc.inference._method.fitting import Floats
from seqmc.inference._method.method import FilterMethod
from seqmc.inference._method.particle_batch import ParticleBatch
from seqmc.inference._parameters.likelihood import Likelihood, new_keys

#: The filters of each kind, their particles, the paths of each, and the steps that are compared.
_FILTERS, _PARTICLES, _PATHS, _COMPARED = 8, 256, 16, 32
#: The most steps that are filtered.
_STEPS = 2000
#: A path is outside a filter's reach beyond this many standard deviations.
_REACH = 6.0
#: The share of the likelihood that may lie there. Skewed states put a little there by nature.
_TOLERATED = 0.03


def _outside(paths: Floats, means: Floats, sds: Floats) -> float:
    """Return the share of paths (path, step, row) out of reach of filters (filter, step, row)."""
    distances = np.abs(paths[None] - means[:, None])
    is_far = distances > (_REACH * sds + 1e-9 * np.abs(means))[:, None]
    return float(is_far.any(axis=(2, 3)).mean())


def misses_a_mode(
    problem: Problem, twisted: FilterMethod, values: Arrays, seed: int, cores: int
) -> bool:
    """Compare twisted filters with each other and with plain ones, at given parameters."""
    names = [k for k in problem.binding.states.shapes if not problem.program.is_discrete(k)]
    if not names:
        return False
    problem = dataclasses.replace(problem, series=problem.series.head(_STEPS))
    steps, rng = len(problem.series), np.random.default_rng([seed, 9])
    history = History(every=max(steps // _COMPARED, 1))
    keys = new_keys(2 * _FILTERS, rng).reshape(2, -1)

    def rows(arrays: Arrays) -> Floats:
        parts = [arrays[k].reshape(*arrays[k].shape[:3], -1) for k in names]
        return np.concatenate(parts, axis=-1)

    ours, plain = Likelihood(problem, twisted, cores), Likelihood(problem, "auto", cores)
    batch = ours.batch(_FILTERS, _PARTICLES // 2, history)
    logs = ours(batch, values, keys[0])
    if not (alive := np.isfinite(logs)).any():
        return True
    if not alive.all():
        batch = ours.batch(int(alive.sum()), _PARTICLES // 2, history)
        ours(batch, values, keys[0, alive])
    # As drawn, without their weights, twisted particles follow the states given all the data.
    assert isinstance(batch, ParticleBatch)
    drawn = rows(batch.run.storage.particles(batch.run, batch.run.plan, rng))
    means, sds = drawn.mean(axis=2), drawn.std(axis=2)
    typical = choose(np.exp(logs[alive] - logs.max())[None], _FILTERS, rng)[0]
    if _outside(means[typical], means, sds) > _TOLERATED:
        return True

    theirs = plain(plain.batch(_FILTERS, _PARTICLES), values, keys[1])
    ratio = logsumexp(theirs) - logsumexp(logs)
    if ratio < np.log(_TOLERATED):
        return False
    picked = keys[1, choose(np.exp(theirs - theirs.max())[None], _FILTERS, rng)[0], None]
    repeated = {k: np.repeat(np.asarray(v)[None], _FILTERS, axis=0) for k, v in values.items()}
    paths = rows(plain.paths(repeated, picked, [steps], _PARTICLES, history, _PATHS, rng))
    share = _outside(paths.reshape(-1, *paths.shape[2:]), means, sds)
    return bool(share * np.exp(min(ratio, 1.0)) > _TOLERATED)
