"""A step's data as a mean plus uncorrelated noise, which is all that an ensemble filter reads."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.traversal import ancestors

from seqmc.models._compiler.frontend.draws import positive, probability
from seqmc.models._compiler.scalars import graph, linalg
from seqmc.models._compiler.scalars.graph import Scalar, Tensor
from seqmc.models._program import missing
from seqmc.models._program.block import Block
from seqmc.models._program.layout import Values
from seqmc.models._program.program import Program
from seqmc.models._program.summary import describe


def _not_negative(x: Any, name: str) -> Any:
    return graph.check(x, graph.apply("le", 0, x), f"{name} >= 0")


def _normal(mu: Any, sigma: Any) -> tuple[Any, Any]:
    return mu, _not_negative(sigma, "sigma") * sigma


def _student(nu: Any, mu: Any, sigma: Any) -> tuple[Any, Any]:
    return mu, positive(sigma, "sigma") * sigma * graph.apply("div", nu, positive(nu - 2, "nu - 2"))


def _binomial(n: Any, p: Any) -> tuple[Any, Any]:
    return n * p, _not_negative(n, "n") * probability(p) * (1 - p)


def _negative_binomial(n: Any, p: Any) -> tuple[Any, Any]:
    mean = graph.apply("div", positive(n, "n") * (1 - probability(p)), p)
    return mean, graph.apply("div", mean, p)


#: A family's mean and variance, from its parameters. For a log-normal, those of its logarithm.
_MOMENTS: dict[str | None, Callable[..., tuple[Any, Any]]] = {
    "normal": _normal,
    "lognormal": _normal,
    "t": _student,
    "laplace": lambda mu, b: (mu, 2 * positive(b, "b") * b),
    "logistic": lambda mu, s: (mu, math.pi**2 / 3 * positive(s, "s") * s),
    "uniform": lambda a, b: ((a + b) / 2, positive(b - a, "upper - lower") * (b - a) / 12),
    "gamma": lambda a, scale: (a * scale, positive(a, "alpha") * positive(scale, "beta") * scale),
    "poisson": lambda mu: (mu, _not_negative(mu, "mu")),
    "binomial": _binomial,
    "negative_binomial": _negative_binomial,
}
#: The families of which the moments say everything.
GAUSSIAN = ("normal", "lognormal", "multivariate_normal")
#: The first of a family's parameters that only spreads it, where it has such.
_SPREAD = dict.fromkeys((*GAUSSIAN, "laplace", "logistic"), 1) | {"t": 2}
#: States that cannot be averaged.
_LABELS = ("bernoulli", "categorical", "vonmises", "dirichlet")


class Residuals(NamedTuple):
    """Each component's mean minus its datum, and its variance, which is -1 if it is missing."""

    values: Tensor
    variances: Tensor
    #: What turns the log-density of these into that of the data.
    log_jacobian: Scalar


def _reads_states(program: Program, parameters: Any) -> bool:
    above = set(ancestors(parameters))
    return any(program.observation.arguments.get(name) in above for name in program.states)


def spread_reads_states(program: Program, name: str) -> bool:
    """Tell whether an observed variable has a scale of its own, which depends on the states."""
    variable = program.observation.variables[name]
    node, place = variable.tensor.owner, _SPREAD.get(variable.family or "")
    return place is not None and _reads_states(program, node.op.dist_params(node)[place:])


def ensemble_obstacle(program: Program) -> str | None:
    """Say why members of this model cannot be moved by regression on its data, or return None."""
    for name in program.states:
        for block in (program.transition, program.initial):
            if block.variables[name].family in _LABELS:
                return f"the state {describe(block, name)} has values that cannot be averaged"
    block = program.observation
    for name, variable in block.random.items():
        node, what = variable.tensor.owner, describe(block, name)
        if variable.family not in (*_MOMENTS, *GAUSSIAN):
            return (
                f"it needs the mean and variance of {what}, and knows those of Normal, MvNormal, "
                "LogNormal, StudentT, Laplace, Logistic, Uniform, Gamma, Poisson, Binomial and "
                "NegativeBinomial"
            )
        if not spread_reads_states(program, name):
            continue
        if not _reads_states(program, node.op.dist_params(node)[: _SPREAD[variable.family or ""]]):
            return f"the states set only the scale of {what}, from which it learns nothing"
        if variable.family == "multivariate_normal":
            return f"the covariance of {what} depends on the states"
    return None


def _whitened(y: Tensor, mean: Tensor, cov: Tensor, partial: bool) -> tuple[Tensor, Scalar]:
    """Return residuals with unit variance and no correlation, and the log of their scale."""
    absent = graph.elementwise(graph.is_nan, y)
    if partial:
        either = graph.elementwise(lambda a, b: graph.apply("or", a, b), absent[:, None], absent)
        cov = graph.elementwise(graph.select, either, np.eye(len(y)), cov)
    factor = linalg.cholesky(cov)
    logs = graph.tensor(graph.apply("log", entry) for entry in np.diagonal(factor))
    return (
        linalg.solve_triangular(factor, graph.elementwise(graph.select, absent, 0.0, mean - y)),
        graph.total(graph.elementwise(graph.select, absent, 0.0, logs)),
    )


def _parameters(block: Block, name: str, scope: Values, values: Values) -> list[Tensor]:
    node, lowering = block.conditional(name).owner, block.lowering_at(scope, values)
    return [lowering[parameter] for parameter in node.op.dist_params(node)]


def means(block: Block, scope: Values) -> list[list[Scalar]]:
    """List, for each observed component, the scalars that its own mean is made of."""
    values = block.draw(scope, {name: scope[name] for name in block.random})
    found: list[list[Scalar]] = []
    for name, variable in block.random.items():
        located = _parameters(block, name, scope, values)[: _SPREAD.get(variable.family or "")]
        columns = [np.broadcast_to(each, variable.shape).flat for each in located]
        found += map(list, zip(*columns, strict=True))
    return found


def residuals(block: Block, scope: Values, gaps: frozenset[str]) -> Residuals:
    """Compare the data in ``scope`` with their distribution at its states."""
    missing.require_closed_form(block, gaps)
    values = block.draw(scope, {name: scope[name] for name in block.random})
    rows: list[tuple[Scalar, Scalar]] = []
    logs: list[Scalar] = []
    for name, variable in block.random.items():
        y, parameters = scope[name], _parameters(block, name, scope, values)
        if variable.family == "multivariate_normal":
            mean = np.broadcast_to(parameters[0], y.shape)
            cov = np.broadcast_to(parameters[1], y.shape + y.shape[-1:])
            for i in np.ndindex(y.shape[:-1]):
                white, log_scale = _whitened(y[i], mean[i], cov[i], name in gaps)
                units = [graph.select(graph.is_nan(datum), -1.0, 1.0) for datum in y[i]]
                rows += zip(white, units, strict=True)
                logs.append(log_scale)
            continue
        columns = [each.flat for each in np.broadcast_arrays(y, *parameters)]
        for datum, *own in zip(*columns, strict=True):
            gone, (centre, variance) = graph.is_nan(datum), _MOMENTS[variable.family](*own)
            if variable.family == "lognormal":
                datum = graph.apply("log", datum)
                logs.append(graph.select(gone, 0.0, datum))
            error = graph.select(gone, 0.0, centre - datum)
            rows.append((error, graph.select(gone, -1.0, variance)))
    errors, variances = zip(*rows, strict=True)
    return Residuals(graph.tensor(errors), graph.tensor(variances), -graph.total(logs))
