"""Hashes of values and of models, which are the same in every process."""

from __future__ import annotations

import contextlib
import dataclasses
import hashlib
import inspect
import json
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
from seqmc.models._compiler.scalars import graph, traversal
from seqmc.models._program.block import Block
from seqmc.models._program.layout import Layout, Values
from seqmc.models._program.trace import BUILDING


def _constants_of(function: FunctionType) -> list[Any]:
    """Return the numbers and arrays that a function takes from around it."""
    around = inspect.getclosurevars(function)
    values = sorted({**around.globals, **around.nonlocals}.items())
    return [each for _, each in values if isinstance(each, Number | np.ndarray)]


def _contents(value: Any) -> Iterator[Any]:
    """Yield bytes that stand for a value, and are the same in every process."""
    if isinstance(value, np.ndarray) and value.dtype != object:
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


def _outline(outputs: list[Any]) -> list[Any]:
    """Write a graph as plain values: its nodes in order, and then its outputs."""
    place = {node: index for index, node in enumerate(traversal.walk(outputs))}

    def attribute(node: graph.Node) -> Any:
        if node.op == "retry":
            return len(node.attr)
        return node.attr.name if node.op == "call" else node.attr

    def operands(scalars: Any) -> list[Any]:
        # Folded constants differ between processors in their last digits.
        return [place[x] if isinstance(x, graph.Node) else f"{x:.10g}" for x in scalars]

    return [[(n.op, attribute(n), operands(n.args)) for n in place], operands(outputs)]


def model_digest(problem: Problem) -> str:
    """Hash what the model computes, whatever its functions are called."""
    if parts := _own_parts(problem, portable=False):
        return digest(list(parts.values()))
    binding = bind(problem.program, problem.fixed)
    with BUILDING:
        outputs = [store[2] for first in (True, False) for store in bootstrap_step(binding, first)]
    return digest(_outline(outputs))


def _rounded(values: Any) -> Any:
    """Drop the digits of constants in which processors differ."""
    with np.errstate(over="ignore"):
        return np.asarray(values, dtype=np.float32)


def function_digest(block: Block, names: list[str], scope: Values, given: Values) -> str:
    """Hash how a function draws the named variables, with those in ``given`` held."""
    drawn = block.draw(scope, given)
    outputs = [scalar for name in names for scalar in drawn[name].flat]
    constants = []
    if any(node.op in ("call", "undrawable") for node in traversal.walk(outputs)):
        # The graph of the draws says too little, so add the densities and the declared numbers.
        with contextlib.suppress(ModelError):
            values = block.layout().symbols()
            outputs.append(block.log_density(scope, values, sorted(block.random.keys() - given)))
        above = ancestors([block.variables[name].tensor for name in names])
        data = (np.asarray(each.data) for each in above if isinstance(each, Constant))
        constants = [_rounded(each) for each in data if each.dtype.kind in "biuf"]
    nodes, results = _outline(outputs)
    tables = dict.fromkeys(attribute for op, attribute, _ in nodes if op == "table")
    constants += [_rounded(table.values) for table in tables]
    numbers = {table: number for number, table in enumerate(tables)}
    nodes = [(op, numbers[attr] if op == "table" else attr, args) for op, attr, args in nodes]
    return digest([repr([names, nodes, results]), constants])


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
        return json.dumps(_function_digests(binding))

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
    if "initial()" in stored and "initial()" not in given:
        with BUILDING:
            given = _function_digests(bind(problem.program, problem.fixed))
    return [k for k in dict.fromkeys([*given, "priors()"]) if stored.get(k) != given.get(k)]
