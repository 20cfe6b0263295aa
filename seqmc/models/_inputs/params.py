"""The values at which users fix parameters, checked against the priors."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc._errors import ModelError, quoted, suggest
from seqmc.models._compiler.scalars import queries
from seqmc.models._inputs.labels import in_model_order
from seqmc.models._program.batch import BatchFunction
from seqmc.models._program.layout import Values
from seqmc.models._program.program import Program
from seqmc.models._program.summary import describe

#: Prior draws of free parameters against which a fixed one that depends on them is checked.
_SUPPORT_DRAWS = 1000


def _check_support(program: Program, fixed: Mapping[str, NDArray[np.float64]]) -> None:
    priors, names = program.priors, tuple(name for name in program.priors.random if name in fixed)

    def build(given: Values) -> Values:
        values = priors.draw({}, given)
        densities = {}
        for name in names:
            try:
                terms = priors.log_density_terms(name, {}, values)
            except ModelError:
                continue  # A prior with no density has no support to check against.
            if not queries.why_undrawable(terms.flat):
                densities[name] = terms
        return densities

    def prepare() -> tuple[BatchFunction, int]:
        conditional = any(priors.parents(k) & priors.random.keys() - set(names) for k in names)
        function = BatchFunction(program, priors.layout(names).shapes, build)
        return function, _SUPPORT_DRAWS if conditional else 1

    function, draws = program.cached(("support", names), prepare)
    for name, density in function(fixed, (draws,)).items():
        if not (density > -np.inf).any(axis=0).all():
            raise ModelError(
                f"params[{name!r}] = {fixed[name].tolist()} is outside the support of its prior, "
                f"{describe(priors, name)}. Change the value or the prior."
            )


def read_params(program: Program, params: Mapping[str, Any] | None) -> dict[str, Any]:
    """Check the values of the fixed parameters against their priors."""
    priors, fixed = program.priors, {}
    if params is not None and not hasattr(params, "items"):
        raise ModelError(f"params must map names to values; got {type(params).__name__}.")
    for name, given in ({} if params is None else params).items():
        if name in priors.variables and name not in priors.random:
            raise ModelError(
                f"{name!r} is computed from {quoted(sorted(priors.parents(name)))} in priors(). "
                "Fix those instead."
            )
        if name not in priors.random:
            raise ModelError(
                f"params has {name!r}, which is not a parameter.{suggest(name, priors.random)} "
                f"priors() declares {quoted(priors.random)}."
            )
        variable = priors.random[name]
        given = in_model_order(given, variable, program.coords)
        try:
            value = fixed[name] = np.array(given, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise ModelError(f"params[{name!r}] must be numeric; got {given!r}.") from error
        if value.shape != variable.shape:
            raise ModelError(
                f"params[{name!r}] has shape {value.shape}, but its prior has shape "
                f"{variable.shape}."
            )
        if not np.isfinite(value).all() or (variable.discrete and (value % 1).any()):
            needed = "whole, as its prior is discrete" if variable.discrete else "finite"
            raise ModelError(f"params[{name!r}] = {value.tolist()} must be {needed}.")
    if fixed:
        _check_support(program, fixed)
    return fixed
