"""The distributions that have a sampler of their own: a vector routine, or NumPy's.

Samplers trust their parameters: given NaN, some loop for ever. Each entry therefore says which
parameters are valid, once, as a graph that both back ends compute.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc.models._compiler.scalars.graph import Scalar, apply

#: Counts stay below this, so that they fit the samplers' 64-bit integers.
MAX_COUNT = 1e18
#: NumPy's limit on each kind of item in a hypergeometric draw.
MAX_POPULATION = 1e9 - 1


@dataclass(frozen=True)
class Variate:
    """A method of ``numpy.random.Generator``.

    Attributes
    ----------
    entry : str
        Name of its C function. It is empty if kernels have a vector routine instead.
    parameters : str
        A letter for each parameter: ``d`` for a double, ``i`` for a 64-bit integer.
    result : str
        The letter of the result.
    valid : callable
        Maps scalars, the parameters, to a scalar that is 1 where they are valid.
    """

    entry: str
    parameters: str
    result: str
    valid: Callable[..., Scalar]


def _all(*conditions: Scalar) -> Scalar:
    return reduce(lambda left, right: apply("and", left, right), conditions)


def _within(value: Scalar, low: Scalar, high: Scalar = sys.float_info.max) -> Scalar:
    return _all(apply("le", low, value), apply("le", value, high))


def _positive(*values: Scalar) -> Scalar:
    return _all(*(_all(apply("lt", 0, value), apply("lt", value, np.inf)) for value in values))


def _count(value: Scalar, high: Scalar) -> Scalar:
    return _all(_within(value, 0, high), apply("eq", value, apply("floor", value)))


def _negative_binomial(n: Scalar, p: Scalar) -> Scalar:
    # The draw is Poisson with a gamma rate, which must stay a count far into its tail.
    rate = apply("div", 1 - p, p) * (n + 10 * apply("sqrt", n) + 40)
    return _all(_positive(n, p), apply("le", p, 1), apply("le", rate, MAX_COUNT))


def _hypergeometric(good: Scalar, bad: Scalar, sample: Scalar) -> Scalar:
    return _all(
        _count(good, MAX_POPULATION), _count(bad, MAX_POPULATION), _count(sample, good + bad)
    )


#: The names that a ``variate`` node may have.
VARIATES: dict[str, Variate] = {
    "standard_gamma": Variate("", "d", "d", lambda shape: _within(shape, 0)),
    "beta": Variate("random_beta", "dd", "d", _positive),
    "poisson": Variate("", "d", "i", lambda lam: _within(lam, 0, MAX_COUNT)),
    "binomial": Variate("", "id", "i", lambda n, p: _all(_count(n, MAX_COUNT), _within(p, 0, 1))),
    "negative_binomial": Variate("", "dd", "i", _negative_binomial),
    "vonmises": Variate(
        "random_vonmises",
        "dd",
        "d",
        lambda mu, kappa: _all(_within(apply("abs", mu), 0), _within(kappa, 0)),
    ),
    "wald": Variate("random_wald", "dd", "d", _positive),
    "geometric": Variate("random_geometric", "d", "i", lambda p: _within(p, 40 / MAX_COUNT, 1)),
    "hypergeometric": Variate("random_hypergeometric", "iii", "i", _hypergeometric),
    "standard_t": Variate("", "d", "d", _positive),
}


def draw(
    name: str, parameters: list[Any], valid: NDArray[np.bool_], rng: np.random.Generator
) -> NDArray[np.float64]:
    """Draw with NumPy where ``valid`` holds; the result is NaN elsewhere."""
    result = np.full(valid.shape, np.nan)
    if valid.any():
        # Adding zero turns -0.0, which NumPy refuses as negative, into 0.0.
        chosen = [
            (np.broadcast_to(value, valid.shape)[valid] + 0.0).astype("i8" if kind == "i" else "f8")
            for value, kind in zip(parameters, VARIATES[name].parameters, strict=True)
        ]
        result[valid] = getattr(rng, name)(*chosen)
    return result
