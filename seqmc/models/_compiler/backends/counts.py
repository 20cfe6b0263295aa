"""Poisson and binomial draws for all lanes at once, exact but for rounding at any mean.

A small mean is drawn by inversion, which adds up probabilities from zero. A large one is drawn by
Hörmann's transformed rejection: PTRS ("The transformed rejection method for generating Poisson
random variables", 1993) and BTRS ("The generation of binomial random variates", 1993). Each method
runs only if some lane needs it, until the last such lane is done.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from seqmc.models._compiler.backends import vector_math
from seqmc.models._compiler.backends.ir import DOUBLES, MASK, Value, routine
from seqmc.models._compiler.backends.vector_math import normal_log
from seqmc.models._compiler.backends.vector_special import stirling_error
from seqmc.models._compiler.backends.xoshiro import uniform

#: Rejection is used if some lane has this mean, from which it is the faster method.
REJECTION_FROM = 64.0
#: It then takes every lane with this mean. Below it, the counts at which Stirling's series is not
#: exact to rounding would have a probability that matters.
REJECTION_ALLOWED = 32.0
#: Inversion starts again if it gets this far, which only rounding in its sum can bring about.
_LAST_COUNT = 200
#: Terms that inversion adds before it looks whether all lanes are done.
_TERMS = 4
#: Terms of inversion are kept above this, since subnormal numbers are slow.
_NEGLIGIBLE = 1e-100
#: A relative step that keeps a number above zero, whatever the rounding.
_LEAST = 2.0**-50 - 1


class Hat(NamedTuple):
    """Proposes ``floor((2 a / (1/2 - |u|) + b) u + c)``, for ``u`` uniform on (-1/2, 1/2).

    Its density, times ``height``, lies above the probabilities that it is compared with.
    """

    a: Value
    b: Value
    c: Value
    height: Value

    def propose(self, u: Value) -> tuple[Value, Value]:
        """Return the proposal, and the height of the hat there."""
        steepness = 1.0 / (0.5 - abs(u))
        proposal = steepness.muladd(self.a * 2.0, self.b).muladd(u, self.c).intrinsic("floor")
        return proposal, self.height / (steepness * steepness).muladd(self.a, self.b)


def _invert(
    state: Value, active: Value, u: Value, first: Value, growth: Callable[[Value], Value]
) -> Value:
    """Return the least count whose distribution function reaches ``u``.

    ``first`` is the probability of 0, and ``P(k + 1) = P(k) growth(k) / (k + 1)``.
    """
    function, zero = state.function, u.lift(0.0)
    reciprocals = function.constants([1 / (k + 1) for k in range(_LAST_COUNT + _TERMS)])
    # An idle lane may have any terms, negative ones too, and none of them changes a NaN.
    count, rest = function.variable(zero), function.variable(active.choose(u, math.nan))
    term, reached = function.variable(first), function.variable(zero)
    position = function.variable(function.constant("i64", 0))
    with function.loop() as proceed_if:
        index, k, found = position.load("i64"), reached.load(DOUBLES), count.load(DOUBLES)
        left, start = rest.load(DOUBLES), term.load(DOUBLES)
        start = probability = (start > _NEGLIGIBLE).choose(start, _NEGLIGIBLE)
        product = start.lift(1.0)
        for step in range(_TERMS):
            left = left - probability
            waiting = left > math.sqrt(_NEGLIGIBLE)
            found = waiting.choose(k + (step + 1), found)
            ratio = growth(k + step) * reciprocals.at(index + step).load("double").broadcast()
            # The ratios are multiplied first, since they need not wait for the turn before.
            product = product * ratio
            probability = start * product
        count.store(found)
        proceed_if(waiting.any())
        rest.store(left)
        term.store(probability)
        reached.store(k + _TERMS)
        position.store(index + _TERMS)
        with function.when(index >= _LAST_COUNT):
            rest.store(waiting.choose(uniform(state), math.nan))
            count.store(waiting.choose(0.0, found))
            term.store(first)
            reached.store(zero)
            position.store(index.lift(0))
    return count.load(DOUBLES)


def _reject(
    state: Value, active: Value, hat: Hat, target: Callable[[Value], tuple[Value, Value]]
) -> Value:
    """Draw from the hat until each lane has accepted.

    ``target`` tells whether a proposal is possible, and gives its log-probability if so.
    """
    function = state.function
    result, waiting = function.variable(hat.a.lift(0.0)), function.variable(active)
    with function.loop() as proceed_if:
        proposal, ceiling = hat.propose(uniform(state) - 0.5)
        possible, log_probability = target(proposal)
        lanes = waiting.load(MASK)
        result.store(lanes.choose(proposal, result.load(DOUBLES)))
        lanes = lanes & ~(possible & (normal_log(uniform(state) * ceiling) <= log_probability))
        waiting.store(lanes)
        proceed_if(lanes.any())
    return result.load(DOUBLES)


def _log_gamma_excess(base: Value, step: Value) -> Value:
    """Return ``log Gamma(base + step) - step log(base)``, less Stirling's formula at ``base``.

    At 1e9 the first and last are near 2e10, and the result near 1. Here it is written without them,
    and so that the rounding of ``ratio`` cancels to first order.
    """
    ratio = step.muladd(1.0 / base, 1.0)
    z, logarithm = base + step, normal_log(ratio)
    return (z * logarithm - base * (ratio - 1.0)) + logarithm.muladd(-0.5, stirling_error(z))


def poisson_hat(mean: Value) -> Hat:
    """Return the hat for a count less ``floor(mean)``, over ``sqrt(2 pi mean) P(count)``."""
    deviation = mean.intrinsic("sqrt")
    b = deviation.muladd(2.53, 0.931)
    # The published hat is too low in places, by up to 0.4% at means from 32 to about 2,000.
    height = (1.1239 + 1.1328 / (b - 3.4)) * deviation * (1.01 * math.sqrt(2 * math.pi))
    return Hat(b.muladd(0.02483, -0.059), b, (mean - mean.intrinsic("floor")) + 0.43, height)


def poisson_target(mean: Value) -> Callable[[Value], tuple[Value, Value]]:
    """Return what `poisson_hat` lies above, as `_reject` takes it."""
    mode = mean.intrinsic("floor")
    shift = 1.0 - (mean - mode)

    def target(offset: Value) -> tuple[Value, Value]:
        step = offset + shift
        return (offset >= -mode) & (step > mean * _LEAST), -_log_gamma_excess(mean, step)

    return target


def _binomial_mode(n: Value, p: Value) -> Value:
    return n.muladd(p, p).intrinsic("floor")


def binomial_hat(n: Value, p: Value) -> Hat:
    """Return the hat for a count less the mode, over ``P(count) / P(mode)``; ``p <= 1/2``."""
    deviation = (n * p * (1.0 - p)).intrinsic("sqrt")
    b = deviation.muladd(2.53, 1.15)
    a = b.muladd(0.0248, p.muladd(0.01, -0.0873))
    return Hat(a, b, (n * p - _binomial_mode(n, p)) + 0.5, (2.83 + 5.1 / b) * deviation)


def binomial_target(n: Value, p: Value) -> Callable[[Value], tuple[Value, Value]]:
    """Return what `binomial_hat` lies above, as `_reject` takes it."""
    mode = _binomial_mode(n, p)
    hits, misses = mode + 1.0, (n - mode) + 1.0
    slope = normal_log(p * misses / ((1.0 - p) * hits))
    at_mode = stirling_error(hits) + stirling_error(misses)

    def target(offset: Value) -> tuple[Value, Value]:
        excess = _log_gamma_excess(hits, offset) + _log_gamma_excess(misses, -offset)
        possible = (offset > hits * _LEAST) & (-offset > misses * _LEAST)
        return possible, offset.muladd(slope, at_mode) - excess

    return target


@routine
def _small_poisson(state: Value, active: Value, u: Value, mean: Value) -> Value:
    state.function.inline = False
    return _invert(state, active, u, vector_math.moderate_exp(-mean), lambda _: mean)


@routine
def _large_poisson(state: Value, active: Value, mean: Value) -> Value:
    state.function.inline = False
    offset = _reject(state, active, poisson_hat(mean), poisson_target(mean))
    return mean.intrinsic("floor") + offset


@routine
def _small_binomial(state: Value, active: Value, u: Value, n: Value, p: Value) -> Value:
    state.function.inline = False
    q = 1.0 - p
    odds = p / q
    # The second term restores what the rounding of q has lost, which is all of a tiny p.
    first = vector_math.moderate_exp(n * (normal_log(q) + ((1.0 - q) - p) / q))
    return _invert(state, active, u, first, lambda k: (n - k) * odds)


@routine
def _large_binomial(state: Value, active: Value, n: Value, p: Value) -> Value:
    state.function.inline = False
    offset = _reject(state, active, binomial_hat(n, p), binomial_target(n, p))
    return _binomial_mode(n, p) + offset


def _by_mean(
    state: Value,
    active: Value,
    mean: Value,
    methods: tuple[Callable[..., Value], Callable[..., Value]],
    *parameters: Value,
) -> Value:
    """Draw each lane by the first method if its mean is small, and else by the second."""
    function, u = state.function, uniform(state)
    result = function.variable(mean.lift(0.0))
    rejecting = (active & (mean >= REJECTION_FROM)).any()
    large = active & (mean >= rejecting.choose(mean.lift(REJECTION_ALLOWED), REJECTION_FROM))
    # P(0) >= 1 - mean, which settles rare events and empty classes without an exponential.
    small = active & ~large & (u > 1.0 - mean)
    with function.when(small.any()):
        result.store(methods[0](state, small, u, *parameters))
    with function.when(rejecting):
        result.store(large.choose(methods[1](state, large, *parameters), result.load(DOUBLES)))
    return active.choose(result.load(DOUBLES), math.nan)


@routine
def poisson(state: Value, active: Value, mean: Value) -> Value:
    """Draw Poisson counts in the active lanes. The others are NaN."""
    return _by_mean(state, active, mean, (_small_poisson, _large_poisson), mean)


@routine
def binomial(state: Value, active: Value, n: Value, p: Value) -> Value:
    """Draw binomial counts in the active lanes, by way of the rarer outcome. The others are NaN."""
    mirrored = p > 0.5
    p = mirrored.choose(1.0 - p, p)
    count = _by_mean(state, active, n * p, (_small_binomial, _large_binomial), n, p)
    return mirrored.choose(n - count, count)
