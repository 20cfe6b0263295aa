"""What users are told of a start from ``pm.Flat``."""

from __future__ import annotations

import itertools
import json
from typing import Any

import numpy as np

from seqmc._errors import ModelError, quoted
from seqmc.inference._base.digests import digest
from seqmc.inference._base.problem import Binding, Problem, bind
from seqmc.inference._kalman import forms
from seqmc.models._compiler.scalars import traversal
from seqmc.models._program import flat


def _labels(binding: Binding) -> list[str]:
    """Name each row of the state, by its coordinates where it has any."""
    program, labels = binding.program, []
    for name, shape in binding.states.shapes.items():
        axes = [
            program.coords.get(k, range(n)) for k, n in zip(program.dims(name), shape, strict=True)
        ]
        places = (", ".join(map(str, each)) for each in itertools.product(*axes))
        labels += [f"{name}[{place}]" if shape else name for place in places]
    return labels


def _flat_part(binding: Binding) -> tuple[list[str], list[Any], list[str]]:
    """Name the flat states. Also return the constants and the inputs that give them their units."""
    program, scope, labels = binding.program, forms.scope_at_point(binding), _labels(binding)
    first = forms.linear_parts(binding, program.initial, binding.states, scope)
    shares, unknown = forms.split(first.loading[:, : first.flats])
    rows = sorted(np.flatnonzero((unknown | (shares != 0)).any(axis=1)), key=labels.__getitem__)
    slope = forms.linear_parts(binding, program.observation, binding.observed, scope).slope[:, rows]
    weights, varying = forms.split(slope)
    # Flat variables that are rotated into one another are as flat, and as high.
    constants = [np.round(x, 10) + 0.0 for x in (shares[rows] @ shares[rows].T, weights)]
    read = set(traversal.walk(slope[varying]))
    inputs = [name for name in program.inputs if not read.isdisjoint(scope[name].flat)]
    units = [first.flats, *constants, unknown[rows].any(axis=1), varying]
    return [labels[row] for row in rows], units, inputs


def attrs(problem: Problem) -> dict[str, str]:
    """Return what a result records of a flat start, whose arbitrary height its evidence shares.

    That height depends on which states are flat, and on the units in which the data see them.
    """
    program = problem.program
    if not flat.variables(program.initial):
        return {}
    binding = bind(program, dict.fromkeys(program.priors.random), problem.binding.gaps)
    names, units, inputs = binding.cached("flat part", lambda: _flat_part(binding))
    values = sorted(digest(problem.series.inputs[name].astype(float).ravel()) for name in inputs)
    return {"diffuse_states": json.dumps(names), "diffuse_units": digest([units, values])}


def undetermined(binding: Binding, variances: Any, flats: int) -> ModelError:
    """Return the error for flat variables that are left, given each step's filtered variances."""
    # If none is flat at the end, the transition has forgotten first values that nothing saw.
    unknown, labels = np.isinf(variances), _labels(binding)
    names = [labels[row] for row in np.flatnonzero(unknown[-1 if unknown[-1].any() else 0])]
    what = quoted(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")
    what = what if unknown[-1].any() or not names else f"all the first values of {what}"
    return ModelError(
        f"The data do not determine {what or 'the states'}: {flats} of the pm.Flat variables in "
        "initial(), or of their combinations, remain flat, so there is no posterior and no "
        "evidence. Either the data are too few, or a state does not reach them or repeats the "
        "effect of another. Give such states a proper prior, such as pm.Normal, or remove them."
    )
