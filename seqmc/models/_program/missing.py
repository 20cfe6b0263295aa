"""The log-likelihood of one step's data, with missing values integrated out."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc._errors import DataError
from seqmc.models._compiler.scalars import graph, linalg
from seqmc.models._compiler.scalars.graph import Scalar, Tensor
from seqmc.models._program.block import Block, Variable
from seqmc.models._program.layout import Values


def event_ndim(block: Block, name: str) -> int:
    """Count the trailing axes of a variable that share one log-density."""
    return len(block.variables[name].shape) - int(block.log_density_graph(name).ndim)


def has_children(block: Block, name: str) -> bool:
    """Tell whether another random variable of the block depends on this one."""
    return any(name in block.parents(other) for other in block.random)


def has_marginals(block: Block, name: str) -> bool:
    """Tell whether single components of a multivariate observation may be missing."""
    elliptical = block.variables[name].family in ("multivariate_normal", "multivariate_studentt")
    return elliptical and not has_children(block, name)


def _elliptical(y: Tensor, mean: Tensor, scale: Tensor, nu: Scalar | None) -> Scalar:
    """Return the normal or Student-t log-density of the components of ``y`` that are present.

    A missing component is given residual 0 and an identity row and column, so it adds nothing.
    """
    absent = graph.elementwise(graph.is_nan, y)
    either = graph.elementwise(lambda a, b: graph.apply("or", a, b), absent[:, None], absent)
    factor = linalg.cholesky(graph.elementwise(graph.select, either, np.eye(len(y)), scale))
    white = linalg.solve_triangular(factor, graph.elementwise(graph.select, absent, 0.0, y - mean))
    distance = graph.total(white * white)
    log_scale = graph.total(graph.apply("log", entry) for entry in np.diagonal(factor))
    count = len(y) - graph.total(absent)
    if nu is None:
        return -0.5 * (distance + count * math.log(2 * math.pi)) - log_scale
    nu = graph.check(nu, graph.apply("lt", 0.0, nu), "nu > 0")
    return (
        graph.special("gammaln", (nu + count) / 2)
        - graph.special("gammaln", nu / 2)
        - count / 2 * graph.apply("log", nu * math.pi)
        - log_scale
        - (nu + count) / 2 * graph.apply("log1p", distance / nu)
    )


def _marginal_terms(
    block: Block, name: str, scope: Mapping[str, Tensor], values: Values, y: Tensor
) -> Tensor:
    node, lowering = block.conditional(name).owner, block.lowering_at(scope, values)
    *nu, mean, scale = (lowering[parameter] for parameter in node.op.dist_params(node))
    mean, scale = np.broadcast_to(mean, y.shape), np.broadcast_to(scale, y.shape + y.shape[-1:])
    nus: Any = np.broadcast_to(nu[0] if nu else np.array(None), y.shape[:-1])
    terms = (_elliptical(y[i], mean[i], scale[i], nus[i]) for i in np.ndindex(nus.shape))
    return graph.tensor(terms, nus.shape)


def log_likelihood_terms(
    block: Block, scope: Mapping[str, Tensor], data: Mapping[str, Tensor], gaps: Collection[str]
) -> Values:
    """Return each observed variable's log-density per event; 0 where the event is missing.

    Variables named in ``gaps`` need more than skipping. A multivariate one may lack single
    components. One that others depend on is drawn where it is missing, which keeps the likelihood
    unbiased.
    """

    def fill(variable: Variable, drawn: Tensor) -> Tensor:
        if not variable.random:
            return drawn
        y = data[variable.name]
        stand_in = drawn if variable.name in gaps else 0.0
        return graph.elementwise(lambda a, b: graph.select(graph.is_nan(a), b, a), y, stand_in)

    values = block.draw(
        scope, {name: data[name] for name in block.random if name not in gaps}, fill
    )
    result = {}
    for name in block.random:
        if name in gaps and has_marginals(block, name):
            terms = _marginal_terms(block, name, scope, values, data[name])
        else:
            terms = block.log_density_terms(name, scope, values)
        events = data[name].reshape(terms.size, -1)
        absent = (
            reduce(lambda a, b: graph.apply("and", a, b), map(graph.is_nan, event))
            for event in events
        )
        result[name] = graph.elementwise(
            graph.select, graph.tensor(absent, terms.shape), 0.0, terms
        )
    return result


def find_gaps(block: Block, data: Mapping[str, NDArray[np.float64]]) -> frozenset[str]:
    """Return the ``gaps`` of `log_likelihood_terms` for these data; refuse impossible ones."""
    gaps = set()
    for name, values in data.items():
        absent = np.isnan(values)
        if not absent.any():
            continue
        event = tuple(range(-event_ndim(block, name), 0))
        partial = absent.any(axis=event) & ~absent.all(axis=event)
        if partial.any() and not has_marginals(block, name):
            step = f" at step {np.argwhere(partial)[0][0]}" if partial.ndim else ""
            raise DataError(
                f"{name!r} is partly missing{step}. Single components can be integrated out of a "
                "pm.MvNormal or pm.MvStudentT that no other observed variable depends on, and of "
                "independent distributions. Mark the whole vector as missing."
            )
        if partial.any() or has_children(block, name):
            gaps.add(name)
    return frozenset(gaps)


def require_closed_form(block: Block, gaps: Collection[str]) -> None:
    """Refuse gaps that `log_likelihood_terms` would fill with random draws."""
    if drawn := [name for name in gaps if has_children(block, name)]:
        raise DataError(
            f"{drawn[0]!r} is missing at a step and other observed variables depend on it, so the "
            "log-likelihood has no closed form. method='bootstrap' integrates it out."
        )
