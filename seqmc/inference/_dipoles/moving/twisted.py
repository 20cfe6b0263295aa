"""A marginalized filter that looks ahead: its target at a step is the filter's times a twist.

A filter prefers a silent dipole where it has no field, so few of its paths are near a source that
then sets in. The twist is the `guides`' guess at the later data's likelihood. Dipoles may follow
the sources in any order ``s``, so it is::

    twist_t(x) = sum over s of the product over dipoles k of ahead_t[s(k)](x_k)

A step draws an order by its share of the twist. Each dipole then picks one of many candidates by
its source's maps, which cost far less than a field, and only that one is weighed exactly. The twist
of the last step is constant, so the evidence is unbiased and the paths are the posterior's.
"""

from __future__ import annotations

import math
import threading
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from seqmc._jit import array_at, jit
from seqmc.inference._base.seeds import derive, uniform
from seqmc.inference._base.weighted import choose, effective_size, log_sum
from seqmc.inference._dipoles.moving import kalman
from seqmc.inference._dipoles.moving.forms import evaluate
from seqmc.inference._dipoles.moving.guides import Array, Guide, look_up
from seqmc.inference._dipoles.moving.kalman import copy, normal
from seqmc.inference._dipoles.moving.paths import allowed

#: A dipole's candidates at the first step, whose prior is wide, and at later ones.
_FIRST_CANDIDATES, _CANDIDATES = 400, 24
#: The share of a strong source's candidates that ignore it.
_BLIND = 0.2
#: The most memory for the fields of the last steps, which are otherwise computed again.
_FIELD_BYTES = 2**27


class Particles(NamedTuple):
    """The particles of one step."""

    #: (particle, order + 1, size), and in which column of the stored fields each step's are.
    trails: Array
    columns: NDArray[np.int64]
    states: Array
    #: (particle, dipole, source): the logs of ``ahead``.
    aheads: Array


class Paths(NamedTuple):
    """A twisted filter's evidence, and equally weighted draws."""

    log_evidence: float
    #: (draw, time, size), and the source that each dipole followed, (draw, time, dipole).
    positions: Array
    sources: NDArray[np.int64]
    #: The least effective sample size, as a share of the particles.
    evenness: float


@jit()
def _over_orders(orders: Any, logs: Any, seed: Any) -> tuple[float, int]:
    """Return the log of a sum over orders of products over dipoles, and draw one by its term."""
    total, chosen = -np.inf, 0
    for s in range(len(orders)):
        term = 0.0
        for k in range(len(logs)):
            term += logs[k, orders[s, k]]
        total = np.logaddexp(total, term)
        if math.log(uniform(seed, s)) < term - total:
            chosen = s
    return total, chosen


@jit()
def _is_inside(c: Any, x: Any) -> bool:
    square = 0.0
    for i in range(3):
        square += (x[i] - c.centre[i]) ** 2
    return bool(square < c.radius**2)


@jit()
def _site(c: Any, guide: Guide, t: int, source: int, x: Any) -> float:
    return look_up(c, guide.maps[t, source, 0], x) if _is_inside(c, x) else 0.0


@jit()
def _ahead(c: Any, guide: Guide, t: int, source: int, x: Any) -> float:
    if t + 1 < len(guide.strong) and guide.strong[t + 1, source]:
        return evaluate(guide.aheads[t, source], x, guide.centres[t, source])
    return look_up(c, guide.maps[t, source, 1], x)


@jit()
def _condition(guide: Guide, t: int, source: int, mean: Any, sd: Any, site: Any, a: Any) -> None:
    """Write a strong site's form given the position before, and ``[U, u]`` for its proposal.

    That is the product of the walk and the forms, with precision ``U'U`` and mean ``U^-1 u``.
    """
    joint, ahead, centre = guide.sites[t, source], guide.aheads[t, source], guide.centres[t, source]
    for i in range(3):
        site[i, 3] = joint[i, 6]
        for j in range(3):
            site[i, j] = joint[i, j]
            site[i, 3] += joint[i, 3 + j] * (mean[j] - guide.centres[t - 1, source, j]) if t else 0
            a[i, j] = (i == j) / sd[i] ** 2 - 2 * (joint[i, j] + ahead[i, j])
        a[i, 3] = (mean[i] - centre[i]) / sd[i] ** 2 + 2 * (site[i, 3] + ahead[i, 3])
    for k in range(3):
        pivot = math.sqrt(a[k, k])
        for j in range(k, 4):
            a[k, j] /= pivot
        for i in range(k + 1, 3):
            for j in range(i, 4):
                a[i, j] -= a[k, i] * a[k, j]


@jit()
def _strong_candidate(a: Any, centre: Any, mean: Any, sd: Any, seed: Any, x: Any) -> float:
    """Draw from `_condition`'s proposal, or blindly. Return the log of the walk over that mix."""
    is_blind, near = uniform(seed, -1) < _BLIND, 0.0
    for i in range(2, -1, -1):
        known = -a[i, 3]
        for j in range(i + 1, 3):
            known += a[i, j] * (x[j] - centre[j])
        noise = normal(seed, i)
        x[i] = mean[i] + sd[i] * noise if is_blind else centre[i] + (noise - known) / a[i, i]
        near += math.log(a[i, i] * sd[i]) + 0.5 * ((x[i] - mean[i]) / sd[i]) ** 2
        near -= 0.5 * (known + a[i, i] * (x[i] - centre[i])) ** 2
    return float(-np.logaddexp(math.log(_BLIND), math.log(1 - _BLIND) + near))


@jit()
def _pick(
    c: Any, guide: Guide, t: int, source: int, mean: Any, sd: Any, seed: Any, spare: Any, out: Any
) -> float:
    """Pick among candidates for a Gaussian's draw, and return the log of its importance weight."""
    site, factor, x = spare[0], spare[1], spare[2, 0, :3]
    is_strong, centre = guide.strong[t, source], guide.centres[t, source]
    if is_strong:
        _condition(guide, t, source, mean, sd, site, factor)
    total, kept, count = -np.inf, 0.0, _CANDIDATES if t or is_strong else _FIRST_CANDIDATES
    for m in range(count):
        own, ratio = derive(seed, m), 0.0
        if is_strong:
            ratio = _strong_candidate(factor, centre, mean, sd, own, x)
            score = evaluate(site, x, centre)
            score -= 0.0 if _is_inside(c, x) else guide.sites[t, source, 6, 6]
        else:
            for i in range(3):
                x[i] = mean[i] + sd[i] * normal(own, i)
            score = _site(c, guide, t, source, x)
        score += _ahead(c, guide, t, source, x)
        total = np.logaddexp(total, score + ratio)
        if m == 0 or math.log(uniform(own, -2)) < score + ratio - total:
            copy(x, out)
            kept = score
    return float(total - math.log(count) - kept)


@jit(allocates=True)
def _step(
    c: Any,
    w: kalman.Work,
    guide: Guide,
    before: Particles,
    after: Particles,
    parents: Any,
    fields: Any,
    t: int,
    seed: Any,
    followed: Any,
    increments: Any,
) -> None:
    """Make and weigh the particles of step ``t``."""
    count, lags, orders = c.size // 3, c.order + 1, guide.orders
    start, spread = array_at(c.start, c.size, np.float64), array_at(c.spread, c.size, np.float64)
    walk, spare, both = np.full(3, c.walk_sd), np.empty((3, 3, 4)), np.empty((count, count))
    new = np.empty(c.size)
    for i, parent in enumerate(parents):
        own, trail, ahead = derive(seed, i), after.trails[i], after.aheads[i]
        copy(before.states[parent], after.states[i])
        for lag in range(lags):
            copy(before.trails[parent, lag], trail[lag])
            column = after.columns[i, lag] = before.columns[parent, lag]
            if len(fields) and lag < t and lag != t % lags and w.places[lag, 0] != trail[lag, 0]:
                copy(trail[lag], w.places[lag])
                copy(fields[lag, column].reshape(-1), w.fields[lag].reshape(-1))
        logs = before.aheads[parent] if t else guide.suits
        total, s = _over_orders(orders, logs, derive(own, -1))
        # The twist before this step cancels with the probability of the order.
        weight = 0.0 if t else total
        for k in range(count):
            j, source = 3 * k, orders[s, k]
            mean = trail[(t - 1) % lags, j : j + 3] if t else start[j : j + 3]
            sd, x = walk if t else spread[j : j + 3], new[j : j + 3]
            weight += _pick(c, guide, t, source, mean, sd, derive(own, k), spare, x)
            for other in range(count):
                ahead[k, other] = _ahead(c, guide, t, other, x)
                both[k, other] = ahead[k, other] + _site(c, guide, t, other, x)
            weight += both[k, source] - logs[k, source]
        # The order is an auxiliary variable, whose law given the positions is by ``both``.
        weight += _over_orders(orders, ahead, own)[0] - _over_orders(orders, both, own)[0]
        copy(new, trail[t % lags])
        weight += kalman.kalman_step(c, w, trail, after.states[i], t)
        increments[i], followed[i] = weight if allowed(c, new) else -np.inf, s
        if len(fields):
            copy(w.fields[t % lags].reshape(-1), fields[t % lags, i].reshape(-1))
            after.columns[i, t % lags] = i


def is_compiled() -> bool:
    """Tell whether this process has the kernel yet."""
    return bool(_step.overloads)


def run_twisted(
    c: Any,
    data: Array,
    scales: Array,
    guide: Guide,
    particles: int,
    draws: int,
    rng: np.random.Generator,
    stop: threading.Event,
) -> Paths | None:
    """Run a filter with the constants ``c``. Return None if it dies, or ``stop`` is set."""
    size, lags, steps = int(c["size"]), int(c["order"]) + 1, len(data)
    before, after = (
        Particles(
            np.zeros((particles, lags, size)),
            np.zeros((particles, lags), np.int64),
            np.zeros((particles, c["state"])),
            np.zeros((particles, size // 3, size // 3)),
        )
        for _ in range(2)
    )
    shape = (particles, size, c["components"])
    fields = np.empty((lags * (lags > 1 and 8 * lags * math.prod(shape) <= _FIELD_BYTES), *shape))
    positions, work = np.empty((steps, particles, size)), kalman.new_work(c, data, scales)
    parents, followed = np.empty((2, steps, particles), np.int64)
    log_weights, increments = np.zeros(particles), np.empty(particles)
    log_evidence, evenness = -math.log(len(guide.orders)), 1.0
    for t in range(steps):
        parents[t] = np.arange(particles)
        if effective_size(log_weights) < particles / 2:
            parents[t] = np.sort(choose(np.exp(log_weights)[None], particles, rng)[0])
            log_weights[:] = 0
        seed = rng.integers(2**64, dtype=np.uint64)
        _step(c, work, guide, before, after, parents[t], fields, t, seed, followed[t], increments)
        log_weights += increments
        gain = float(log_sum(log_weights)) - math.log(particles)
        if stop.is_set() or not math.isfinite(gain):
            return None
        log_weights -= gain
        log_evidence += gain
        evenness = min(evenness, effective_size(log_weights) / particles)
        positions[t], before, after = after.trails[:, t % lags], after, before
    index = choose(np.exp(log_weights)[None], draws, rng)[0]
    paths, orders = np.empty((draws, steps, size)), np.empty((draws, steps), np.int64)
    for t in reversed(range(steps)):
        paths[:, t], orders[:, t], index = (
            positions[t, index],
            followed[t, index],
            parents[t, index],
        )
    return Paths(log_evidence, paths, guide.orders[orders], evenness)
