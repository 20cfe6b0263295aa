"""One short step of a population: exits from a compartment, noise on a rate, and an ODE.

Each builds an ordinary PyMC graph in ``transition``, so the compiler need know none of them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.compile.builders import OpFromGraph

from seqmc._errors import ModelError
from seqmc.models._compiler.frontend.tails import real

#: Noise of less variance than this is left out: it would change a rate in the twelfth digit.
_NO_VARIANCE = 1e-24


# A printed model shows these by name, in place of formulas that are mostly guards.
class exit_chance(OpFromGraph):
    """The probability of one route out of a compartment, from ``dt`` and all the rates."""


class noise_shape(OpFromGraph):
    """The shape of gamma noise, from ``sigma`` and ``dt``."""


class noise_factor(OpFromGraph):
    """A draw of gamma noise, or 1 where ``sigma`` and ``dt`` leave it no variance."""


def _formula(kind: type[OpFromGraph], function: Callable[..., Any], *values: Any) -> Any:
    tensors = [real(each) for each in values]
    inputs = [each.type() for each in tensors]
    return kind(inputs, [function(*inputs)], inline=True)(*tensors)


def exits(count: Any, dt: Any, /, **rates: Any) -> Any:
    """Declare how many leave a compartment during a step, by each of several competing routes.

    Each member leaves with probability ``1 - exp(-sum(rates) dt)``, and takes a route in proportion
    to its rate. This is the Euler-multinomial law. No more can leave than there are,
    however long the step.

    Parameters
    ----------
    count : tensor_like
        The whole number in the compartment. An array is several compartments.
    dt : tensor_like
        The length of the step.
    **rates : tensor_like
        Each route's rate per member and unit of time, which may be 0. Its keyword names the
        variable that is declared, so it must be new to the function.

    Returns
    -------
    tensor or tuple of tensor
        The number that take each route, in order. For one route, that number alone.

    Examples
    --------
    >>> def transition(I, gamma, mu, dt):
    ...     recovered, died = sq.models.exits(I, dt, recovered=gamma, died=mu)
    ...     pm.Deterministic("I", I - recovered - died)
    """
    if not rates:
        raise ModelError("exits needs a rate for each route, as in exits(I, dt, recovered=gamma).")
    taken = []
    for name in rates:
        function = partial(_exit_chance, list(rates), name)
        chance = _formula(exit_chance, function, dt, *rates.values())
        taken.append(pm.Binomial(name, count, chance))
        count = count - taken[-1]
    return tuple(taken) if len(taken) > 1 else taken[0]


def _exit_chance(names: list[str], route: str, dt: Any, *given: Any) -> Any:
    """Return the probability of a route, for a member who took none of those before it."""
    rates = [_not_negative(x, f"the rate of {k}") for k, x in zip(names, given, strict=True)]
    onward = list(accumulate(reversed(rates)))[::-1]
    # Staying is one more route. With this weight its share is exp(-total dt), and each chance is a
    # ratio of sums in which nothing cancels.
    total = pt.switch(pt.eq(onward[0], 0), 1, onward[0])
    staying = total / pt.expm1(total * _not_negative(dt, "dt"))
    weight = onward[names.index(route)] + staying
    return rates[names.index(route)] / pt.switch(pt.eq(weight, 0), 1, weight)


def gamma_noise(name: str, sigma: Any, dt: Any, **kwargs: Any) -> Any:
    """Declare white noise that multiplies a rate during a step, and keeps it positive.

    The factor is ``dw / dt``, where ``dw`` is gamma with mean ``dt`` and variance ``sigma^2 dt``.
    Such increments add up to a gamma process, so ``sigma`` means the same at any step length.

    Parameters
    ----------
    name : str
        The name of the variable that is declared.
    sigma : tensor_like
        The intensity, in the square root of the unit of time. At 0 the factor is 1.
    dt : tensor_like
        The length of the step.
    **kwargs
        ``shape`` or ``dims``, for several independent factors.

    Returns
    -------
    tensor
        The factor, with mean 1 and variance ``sigma^2 / dt``.

    Examples
    --------
    >>> def transition(S, force, sigma, dt):
    ...     noisy = force * sq.models.gamma_noise("noise", sigma, dt)
    ...     pm.Deterministic("S", S - sq.models.exits(S, dt, infected=noisy))
    """
    shape = _formula(noise_shape, partial(_noise_shape, name), sigma, dt)
    draw = pm.Gamma(name, alpha=shape, beta=shape, **kwargs)
    return _formula(noise_factor, lambda w, *rest: pt.switch(_quiet(*rest), 1, w), draw, sigma, dt)


def _quiet(sigma: Any, dt: Any) -> Any:
    return (sigma**2 <= _NO_VARIANCE * dt) | pt.eq(dt, 0)


def _noise_shape(name: str, sigma: Any, dt: Any) -> Any:
    sigma, dt = _not_negative(sigma, f"the sigma of {name}"), _not_negative(dt, "dt")
    # No gamma law has variance 0, so there a harmless one is drawn and not used.
    quiet = _quiet(sigma, dt)
    return pt.switch(quiet, 1, dt) / pt.switch(quiet, 1, sigma**2)


def runge_kutta(slopes: Callable[..., Any], state: Any, dt: Any, *, time: Any = None) -> Any:
    """Advance differential equations by one step of the classical fourth-order method.

    Parameters
    ----------
    slopes : callable
        Takes each state as an argument, and then the time if ``time`` is given. Returns the rate of
        change of each. It is called four times, so declare any noise outside it.
    state : tensor_like, or tuple or list of them
        One state, which may be an array, or several.
    dt : tensor_like
        The length of the step.
    time : tensor_like, optional
        The time at the start of the step.

    Returns
    -------
    tensor or tuple of tensor
        The state at the end of the step, or each of the states.

    Examples
    --------
    >>> def transition(x, growth, dt):
    ...     pm.Deterministic("x", sq.models.runge_kutta(lambda x: growth * x * (1 - x), x, dt))
    """
    several = isinstance(state, tuple | list)
    start, dt = [real(each) for each in (state if several else [state])], real(dt)

    def slopes_at(share: float, direction: Sequence[Any] | None) -> list[Any]:
        point = start if direction is None else _moved(start, direction, share * dt)
        clock = [] if time is None else [real(time) + share * dt]
        found = slopes(*point, *clock)
        return _one_for_each(found if several else [found], start)

    first = slopes_at(0.0, None)
    second = slopes_at(0.5, first)
    third = slopes_at(0.5, second)
    fourth = slopes_at(1.0, third)
    sums = [a + 2 * (b + c) + d for a, b, c, d in zip(first, second, third, fourth, strict=True)]
    end = _moved(start, sums, dt / 6)
    return tuple(end) if several else end[0]


def _moved(states: Sequence[Any], slopes: Sequence[Any], dt: Any) -> list[Any]:
    return [state + dt * slope for state, slope in zip(states, slopes, strict=True)]


def _one_for_each(slopes: Any, states: Sequence[Any]) -> list[Any]:
    """Refuse slopes that would broadcast against the states, and so change their shapes."""
    if not isinstance(slopes, tuple | list) or len(slopes) != len(states):
        raise ModelError(
            f"runge_kutta has {len(states)} states, so its function must return a tuple of "
            f"{len(states)} slopes, in the same order."
        )
    if any(each is None for each in slopes):
        raise ModelError("runge_kutta's function returned None. It must return the slopes.")
    slopes = [real(each) for each in slopes]
    for slope, state in zip(slopes, states, strict=True):
        if slope.ndim > state.ndim:
            raise ModelError(
                f"runge_kutta's function returned a slope with {slope.ndim} axes for a state with "
                f"{state.ndim}. Pass several states as a tuple, as in runge_kutta(f, (x, y), dt)."
            )
    return slopes


def _not_negative(value: Any, name: str) -> Any:
    return check_parameters(value, value >= 0, msg=f"{name} >= 0", can_be_replaced_by_ninf=False)
