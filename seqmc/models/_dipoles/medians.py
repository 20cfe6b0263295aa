"""Central values of declared priors, at which a fit may hold its parameters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.replace import clone_replace

from seqmc.models._program.block import Block

_DRAWS = 10_001


def _centre(variable: Any) -> Any:
    try:
        return pm.icdf(variable, np.full(variable.type.shape, 0.5)).eval(mode="FAST_COMPILE")
    except (NotImplementedError, TypeError, ValueError):
        draws = pm.draw(variable, _DRAWS, random_seed=0, mode="FAST_COMPILE")
    # The medians of a joint distribution's components may lie outside its support.
    if getattr(variable.owner.op, "ndim_supp", 0):
        return draws.mean(axis=0)
    return np.sort(draws, axis=0)[_DRAWS // 2]


def prior_medians(priors: Block, otherwise: Mapping[str, float]) -> dict[str, Any]:
    """Return each random parameter's median, given those of its parents.

    An improper prior has none, so its value comes from ``otherwise``, or is left out.
    """
    values: dict[str, Any] = {}
    for name, variable in priors.variables.items():
        if not priors.parents(name) <= values.keys():
            continue
        parents = {priors.placeholders[key]: values[key] for key in priors.parents(name)}
        given = {
            key: key.type.make_constant(np.asarray(x, key.dtype)) for key, x in parents.items()
        }
        graph = clone_replace(priors.conditional(name), given)
        try:
            value = _centre(graph) if variable.random else graph.eval(mode="FAST_COMPILE")
        except NotImplementedError:
            if name not in otherwise:
                continue
            value = otherwise[name]
        values[name] = np.asarray(value) if variable.shape else float(value)
    return {name: values[name] for name in priors.random if name in values}
