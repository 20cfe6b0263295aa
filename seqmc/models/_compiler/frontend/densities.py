"""PyMC's log-densities, corrected where they would shift an evidence.

PyMC builds the density of a censored, truncated, mixed or custom variable from those of its parts,
through dispatch tables. The corrections are put in those tables while a graph is built, so that
they reach any depth, and taken out again, so that the user's own PyMC is as it was.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial, reduce
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import multivariate
from pymc.distributions.dist_math import check_parameters, i0e
from pymc.logprob.abstract import _logccdf, _logcdf, _logprob
from pytensor.graph.basic import Constant
from pytensor.graph.op import Op

from seqmc.models._compiler.frontend import tails
from seqmc.models._compiler.frontend.incomplete import Graph, log_normal_cdf
from seqmc.models._compiler.frontend.tails import Tails, log_between, real

_LOCK = threading.RLock()
#: While the corrections are in place, what each table had for each class of op.
_replaced: dict[tuple[Any, type], Callable[..., Graph]] = {}


def _variable(op: Op, inputs: Sequence[Graph]) -> Graph:
    return op.make_node(*inputs).default_output()


def _pymcs(kind: type, op: Op, values: Sequence[Graph], *inputs: Graph) -> Graph:
    return _replaced[_logprob, kind](op, values, *inputs)


def _is_open(bound: Graph) -> bool:
    return isinstance(bound, Constant) and bool((abs(bound.data) == math.inf).all())


def ends(base: Graph, lower: Graph, upper: Graph) -> tuple[Tails, Tails]:
    """Return the tails of a variable at the two ends of a closed interval."""
    empty = real(-math.inf), real(0.0)
    return (
        empty if _is_open(lower) else tails.tails(base, tails.before(base, lower)),
        empty[::-1] if _is_open(upper) else tails.tails(base, upper),
    )


def _untruncated(op: Op, inputs: Sequence[Graph]) -> Graph:
    if isinstance(op, pm.TruncatedNormal.rv_type):
        return pm.Normal.dist(*inputs[2:4])
    return _variable(op.base_rv_op, inputs[:-2])


def _truncated(op: Op, values: Sequence[Graph], *inputs: Graph, **_: object) -> Graph:
    (x,), base, (lower, upper) = values, _untruncated(op, inputs), inputs[-2:]
    start, stop = ends(base, lower, upper)
    if _is_open(lower) or _is_open(upper):
        log_mass = stop[0] if _is_open(lower) else start[1]
    else:
        log_mass = log_between(start, stop)
    density = pm.logp(base, x, warn_rvs=False) - log_mass
    return check_parameters(
        pt.switch((x < lower) | (x > upper), -math.inf, density),
        lower <= upper,
        pt.neq(log_mass, -math.inf),
        msg="lower <= upper, with some probability between them",
    )


def _truncated_tail(side: int, op: Op, x: Graph, *inputs: Graph, **_: object) -> Graph:
    base, (lower, upper) = _untruncated(op, inputs), inputs[-2:]
    start, stop = ends(base, lower, upper)
    here = tails.tails(base, pt.clip(x, tails.before(base, lower), upper))
    part = log_between(here, stop) if side else log_between(start, here)
    return part - log_between(start, stop)


def _basic_tail(side: int, op: Op, x: Graph, *inputs: Graph, **_: object) -> Graph:
    return tails.tails(_variable(op, inputs), x)[side]


def _by_component(function: Callable[..., Graph], x: Graph, components: Sequence[Graph]) -> Graph:
    """Apply ``function(component, x)`` along a last axis of univariate components."""
    if len(components) == 1:
        return function(components[0], x[..., None])
    return pt.stack(pt.broadcast_arrays(*(function(each, x) for each in components)), axis=-1)


def _mixture_upper_tail(
    op: Op, x: Graph, _rng: Graph, w: Graph, *parts: Graph, **_: object
) -> Graph:
    upper = _by_component(lambda part, x: tails.tails(part, x)[1], x, parts)
    return pt.logsumexp(pt.log(w) + upper, axis=-1)


def _at_atom(rv: Graph, x: Graph) -> Graph | None:
    """Tell where a variable may have a point mass, or return None if it has none."""
    node, kind = rv.owner, type(rv.owner.op).__name__
    if kind == "DiracDeltaRV":
        return pt.eq(x, node.inputs[-1])
    if kind == "CensoredRV":
        base, lower, upper = node.inputs
        inner = pt.as_tensor(True) if tails.is_discrete(base) else _at_atom(base, x)
        at_end = pt.eq(x, lower) | pt.eq(x, upper)
        return at_end if inner is None else at_end | inner
    if kind in ("MixtureRV", "_HurdleRV"):
        parts = node.inputs[2:]
        if len(parts) == 1:
            found = _at_atom(parts[0], x[..., None])
            return None if found is None else found.any(axis=-1)
        found = [each for part in parts if (each := _at_atom(part, x)) is not None]
        return reduce(pt.or_, found) if found else None
    return None


def _mixture(op: Op, values: Sequence[Graph], *inputs: Graph, **_: object) -> Graph:
    """Leave out the densities at a value that has a probability of its own."""
    (x,), (w, *parts) = values, inputs[1:]
    theirs = _pymcs(pm.Mixture.rv_type, op, values, *inputs)
    if tails.is_discrete(parts[0]) or all(_at_atom(part, x) is None for part in parts):
        return theirs

    def log_mass(part: Graph, x: Graph) -> Graph:
        found = _at_atom(part, x)
        if found is None:
            return real(-math.inf)
        return pt.switch(found, pm.logp(part, x, warn_rvs=False), -math.inf)

    mass = pt.logsumexp(pt.log(w) + _by_component(log_mass, x, parts), axis=-1)
    return tails.checked_like(theirs, pt.switch(mass > -math.inf, mass, theirs))


def _ex_gaussian(op: Op, values: Sequence[Graph], *inputs: Graph, **_: object) -> Graph:
    """PyMC drops the exponential part where it is short, and with it a shift of the mean."""
    mu, sigma, nu = tails.parameters_of(_variable(op, inputs))
    density = tails.ex_gaussian_excess(values[0], mu, sigma, nu) - pt.log(nu)
    return check_parameters(density, sigma > 0, nu > 0, msg="nu > 0, sigma > 0")


def _skew_normal(op: Op, values: Sequence[Graph], *inputs: Graph, **_: object) -> Graph:
    """PyMC's ``1 + erf`` cancels in the short tail."""
    mu, sigma, alpha = tails.parameters_of(_variable(op, inputs))
    z = (values[0] - mu) / sigma
    density = log_normal_cdf(alpha * z) - z * z / 2 - pt.log(sigma * math.sqrt(math.pi / 2))
    return check_parameters(density, sigma > 0, msg="sigma > 0")


def _rice(op: Op, values: Sequence[Graph], *inputs: Graph, **_: object) -> Graph:
    """PyMC takes the log of a density that has underflowed."""
    b, sigma = tails.parameters_of(_variable(op, inputs))
    z = values[0] / sigma
    density = pt.log(z / sigma * i0e(z * b)) - (z - b) ** 2 / 2
    density = pt.switch(z <= 0, -math.inf, density)
    return check_parameters(density, sigma > 0, b >= 0, msg="sigma > 0, b >= 0")


def _car(op: Op, values: Sequence[Graph], *inputs: Graph, **_: object) -> Graph:
    """Add the normalising constant, and take away an axis that PyMC gives a single vector."""
    w = inputs[3]
    # The copy hides a sparse origin, whose products PyMC would use and we cannot lower.
    w = real(w.toarray() if hasattr(w, "toarray") else w).copy()
    density = _pymcs(pm.CAR.rv_type, op, values, *inputs[:3], w, *inputs[4:])
    constant = pt.log(w.sum(axis=-1) / (2 * math.pi)).sum() / 2
    return (density[0] if values[0].ndim == 1 else density) + constant


def _icar(op: Op, values: Sequence[Graph], *inputs: Graph, **_: object) -> Graph:
    """Add the normalising constant, which depends on ``sigma``."""
    w, sigma, _sd = tails.parameters_of(_variable(op, inputs))
    n = real(w.shape[-1])
    # The graph's Laplacian, with eigenvalue 1 in place of the 0 that belongs to the sum.
    spectrum = pt.linalg.eigh(pt.diag(w.sum(axis=-1)) - w + 1 / n)[0]
    constant = pt.log(spectrum).sum() + pt.log(n) - (n - 1) * pt.log(2 * math.pi * sigma**2)
    density = _pymcs(pm.ICAR.rv_type, op, values, *inputs) + constant / 2
    return check_parameters(density, spectrum > 1e-10, msg="W connects all its nodes")


def _lkj(kind: type, op: Op, values: Sequence[Graph], *inputs: Graph, **_: object) -> Graph:
    """PyMC 5 multiplies by the normalising constant, where it should divide."""
    density = _pymcs(kind, op, values, *inputs)
    n, eta = map(pt.get_underlying_scalar_constant_value, op.dist_params(op.make_node(*inputs))[:2])
    return density - 2 * multivariate._lkj_normalizing_constant(float(eta), int(n))


@cache
def _corrections() -> dict[tuple[Any, type], Callable[..., Graph]]:
    found: dict[tuple[Any, type], Callable[..., Graph]] = {
        (_logprob, pm.Truncated.rv_type): _truncated,
        (_logprob, pm.Mixture.rv_type): _mixture,
        (_logprob, pm.ExGaussian.rv_type): _ex_gaussian,
        (_logprob, pm.SkewNormal.rv_type): _skew_normal,
        (_logprob, pm.Rice.rv_type): _rice,
        (_logprob, pm.CAR.rv_type): _car,
        (_logprob, pm.ICAR.rv_type): _icar,
        (_logccdf, pm.Mixture.rv_type.__base__): _mixture_upper_tail,
    }
    if pm.__version__.startswith("5."):
        for kind in (multivariate.LKJCorrRV, multivariate._LKJCholeskyCovRV):
            found[_logprob, kind] = partial(_lkj, kind)
    for side, table in enumerate((_logcdf, _logccdf)):
        for family in tails.FAMILIES:
            found[table, family.distribution.rv_type] = partial(_basic_tail, side)
        for truncated in (pm.Truncated, pm.TruncatedNormal):
            found[table, truncated.rv_type] = partial(_truncated_tail, side)
    return found


@contextmanager
def corrected() -> Iterator[None]:
    """Have PyMC build corrected densities and distribution functions inside the block."""
    with _LOCK:
        if _replaced:
            yield
            return
        _replaced.update({(table, kind): table.dispatch(kind) for table, kind in _corrections()})
        try:
            for (table, kind), function in _corrections().items():
                table.register(kind, function)
            yield
        finally:
            for (table, kind), function in _replaced.items():
                table.register(kind, function)
            _replaced.clear()


def log_density(rv: Graph, value: Graph) -> Graph:
    """Return a variable's log-density, one entry per independent event."""
    with corrected():
        return pm.logp(rv, value, warn_rvs=False)
