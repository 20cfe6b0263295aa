"""Hashes of values and of models, which are the same in every process."""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import inspect
import json
import math
import re
import sys
from collections.abc import Iterator, Mapping
from numbers import Number
from types import CodeType, FunctionType
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from seqmc import __version__
from seqmc._errors import ModelError
from seqmc.inference._base.model_step import bootstrap_step
from seqmc.inference._base.problem import Binding, Problem, bind
from seqmc.models._compiler.scalars import queries, traversal
from seqmc.models._compiler.scalars.outline import outline, portable_outline, rounded
from seqmc.models._program.block import Block
from seqmc.models._program.guards import BUILDING
from seqmc.models._program.layout import Layout, Values
from seqmc.models._program.program import Program

#: No operation on square matrices of this width becomes a ``matrix`` node.
_NARROW = 21
#: The entry by which the digest of a wider model shows that it knows such nodes.
_MARK = "matrix nodes"
#: The same for the loops of long scans.
_LOOPS = "loops"


def _constants_of(function: FunctionType) -> list[Any]:
    """Return the numbers and arrays that a function takes from around it."""
    around = inspect.getclosurevars(function)
    values = sorted({**around.globals, **around.nonlocals}.items())
    return [each for _, each in values if isinstance(each, Number | np.ndarray)]


def _contents(value: Any) -> Iterator[Any]:
    """Yield bytes that stand for a value, and are the same in every process."""
    if type(value) is int:
        yield repr(value).encode()
    elif isinstance(value, np.ndarray) and value.dtype != object:
        yield from (repr(value.shape).encode(), np.ascontiguousarray(value).tobytes())
    elif isinstance(value, Mapping):
        yield from _contents(list(value.items()))
    elif isinstance(value, list | tuple):
        for each in value:
            yield from _contents(each)
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        yield from _contents([getattr(value, each.name) for each in dataclasses.fields(value)])
    elif isinstance(value, FunctionType):
        yield from _contents([value.__code__, value.__defaults__, _constants_of(value)])
    elif isinstance(value, CodeType):
        yield from _contents([value.co_code, value.co_names, value.co_consts])
    elif isinstance(value, set | frozenset):
        yield from _contents(sorted(map(repr, value)))
    else:
        plain = value.item() if isinstance(value, np.generic) else value
        yield re.sub(r" at 0x\w+", "", repr(plain)).encode()


def digest(value: Any) -> str:
    """Hash a value. A function is known by its own code, and the numbers that it refers to."""
    found = hashlib.sha256()
    for part in _contents(value):
        found.update(part)
    return found.hexdigest()[:32]


def model_digest(problem: Problem) -> str:
    """Hash what the model computes, whatever its functions are called."""
    if parts := _own_parts(problem, portable=False):
        return digest(list(parts.values()))
    binding = bind(problem.program, problem.fixed)
    with BUILDING:
        outputs = [store[2] for first in (True, False) for store in bootstrap_step(binding, first)]
    return digest(outline(outputs))


def function_digest(block: Block, names: list[str], scope: Values, given: Values) -> str:
    """Hash how a function draws the named variables, with those in ``given`` held."""
    drawn = block.draw(scope, given)
    outputs = [scalar for name in names for scalar in drawn[name].flat]
    constants = []
    if queries.why_undrawable(outputs) or any(map(queries.is_opaque, traversal.walk(outputs))):
        # The graph of the draws says too little, so add the densities and the declared numbers.
        with contextlib.suppress(ModelError):
            values = block.layout().symbols()
            outputs.append(block.log_density(scope, values, sorted(block.random.keys() - given)))
        above = ancestors([block.variables[name].tensor for name in names])
        data = (np.asarray(each.data) for each in above if isinstance(each, Constant))
        constants = [rounded(each) for each in data if each.dtype.kind in "biuf"]
    parts, tables = portable_outline(outputs)
    return digest([repr([names, *parts]), constants + tables])


def has_large_matrices(program: Program) -> bool:
    """Tell whether a model may have another graph than it had before ``matrix`` nodes existed."""
    blocks = program.priors, program.initial, program.transition, program.observation
    tensors = ancestors([each.tensor for block in blocks for each in block.variables.values()])
    shapes = (getattr(x.data if isinstance(x, Constant) else x.type, "shape", ()) for x in tensors)
    return any(len(x) > 1 and math.prod(n or 1 for n in x) > _NARROW**2 for x in shapes)


def _has_scan(tensors: list[Any]) -> bool:
    """Look for a scan, other than the one by which PyMC draws a truncated variable."""
    ops = [x.owner.op for x in ancestors(tensors) if x.owner and hasattr(x.owner.op, "fgraph")]
    own = [op for op in ops if type(op).__name__ != "TruncatedRV"]
    return any(type(op).__name__ == "Scan" or _has_scan(op.fgraph.outputs) for op in own)


def has_long_scans(program: Program) -> bool:
    """Tell whether a model has another graph than it had before scans became loops."""

    def in_block(block: Block) -> bool:
        if not _has_scan([each.tensor for each in block.variables.values()]):
            return False
        values = block.draw(block.argument_layout().symbols())
        return queries.has_loop(scalar for each in values.values() for scalar in each.flat)

    def look() -> bool:
        blocks = program.priors, program.initial, program.transition, program.observation
        with BUILDING:
            return not program.stepping and any(map(in_block, blocks))

    return bool(program.cached("long scans", look))


def _function_digests(binding: Binding) -> dict[str, str]:
    program, priors = binding.program, binding.program.priors
    parameters = priors.layout().symbols()
    scope = Layout(binding.data.shapes | binding.states.shapes).symbols()
    scope |= priors.draw({}, parameters)
    # The prior of a fixed parameter has no part in a fit.
    fixed, states = {k: parameters[k] for k in binding.fixed.shapes}, sorted(program.states)
    observed = sorted(program.observation.random)
    return {
        "priors()": function_digest(priors, sorted(binding.free.shapes), {}, fixed),
        "initial()": function_digest(program.initial, states, scope, {}),
        "transition()": function_digest(program.transition, states, scope, {}),
        "observation()": function_digest(program.observation, observed, scope, {}),
    }


def _own_parts(problem: Problem, portable: bool) -> dict[str, Any] | None:
    """Return the values that a model gives for itself, with its priors if it asks for those."""
    parts, binding = problem.model._identity(portable), bind(problem.program, problem.fixed)
    if parts and "priors()" in parts:
        del parts["priors()"]
        priors = problem.program.priors
        if names := sorted(priors.variables.keys() - problem.fixed.keys()):
            fixed = binding.fixed.symbols()
            with BUILDING:
                parts["priors()"] = function_digest(priors, names, {}, fixed)
    return parts


def declared_digest(problem: Problem) -> str:
    """Return what a result records of its model: a digest of each part, as JSON text."""
    binding = bind(problem.program, problem.fixed)

    def build() -> str:
        if parts := _own_parts(problem, portable=True):
            return json.dumps({name: digest(value) for name, value in parts.items()})
        wide = binding.latent.width + binding.data.width > _NARROW
        mark = {_MARK: "1"} if wide or has_large_matrices(binding.program) else {}
        mark |= {_LOOPS: "1"} if has_long_scans(binding.program) else {}
        return json.dumps(_function_digests(binding) | mark)

    text: str = binding.cached("declared digest", build)
    return text


def changed_parts(problem: Problem, attrs: Mapping[str, Any]) -> list[str]:
    """Name the parts in which a model is known to differ from that of a result.

    Other versions may build another graph for the same model, so their digests say nothing.
    """
    if "model_digest" not in attrs or attrs.get("inference_library_version") != __version__:
        return []
    written = json.loads(attrs.get("versions", "{}"))
    if any(written.get(name) != sys.modules[name].__version__ for name in ("pymc", "pytensor")):
        return []
    stored, given = json.loads(attrs["model_digest"]), json.loads(declared_digest(problem))
    if given.pop(_MARK, None) and _MARK not in stored and has_large_matrices(problem.program):
        return []
    if given.pop(_LOOPS, None) and _LOOPS not in stored:
        return []
    if "initial()" in stored and "initial()" not in given:
        with BUILDING:
            given = _function_digests(bind(problem.program, problem.fixed))
    return [k for k in dict.fromkeys([*given, "priors()"]) if stored.get(k) != given.get(k)]
