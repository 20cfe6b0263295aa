"""What makes two fits the same, so that one may go on from the other's checkpoint."""

from __future__ import annotations

import dataclasses
import hashlib
import inspect
import re
import sys
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from numbers import Number
from types import CodeType, FunctionType
from typing import TYPE_CHECKING, Any

import numpy as np

from seqmc import __version__
from seqmc._errors import DataError, warn
from seqmc.inference._bootstrap import bootstrap_step
from seqmc.inference._history import History
from seqmc.inference._problem import Problem, bind
from seqmc.io._checkpoints import Tree
from seqmc.models._compiler import graph, traversal
from seqmc.models._dipoles.base import DipoleModel
from seqmc.models._trace import BUILDING

if TYPE_CHECKING:
    from seqmc.inference._sampler import Method, Request


class OtherFitError(DataError):
    """A checkpoint is whole, but of another fit."""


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


def _model_digest(problem: Problem) -> str:
    """Hash what the model computes, whatever its functions are called."""
    model = problem.model
    if isinstance(model, DipoleModel):
        own = [getattr(model, name, None) for name in ("_dynamics", "_motion", "_head")]
        return digest([own, model.params, model.recording.leadfield, model.recording._noise])
    binding = bind(problem.program, problem.fixed)
    with BUILDING:
        outputs = [store[2] for first in (True, False) for store in bootstrap_step(binding, first)]
    place = {node: index for index, node in enumerate(traversal.walk(outputs))}

    def attribute(node: graph.Node) -> Any:
        if node.op == "retry":
            return len(node.attr)
        return node.attr.name if node.op == "call" else node.attr

    def operands(scalars: Any) -> list[Any]:
        # Folded constants differ between processors in their last digits.
        return [place[x] if isinstance(x, graph.Node) else f"{x:.10g}" for x in scalars]

    return digest([[(n.op, attribute(n), operands(n.args)) for n in place], operands(outputs)])


def describe_fit(method: Method, problem: Problem, request: Request, history: Any) -> Tree:
    """Return what a checkpoint records of its fit, apart from the data."""
    options = {each.name: getattr(method, each.name) for each in dataclasses.fields(method)}
    # Code is compared only under equal versions, so it is kept apart from the plain options.
    plain = {k: v for k, v in options.items() if isinstance(v, Number | str | None)}
    own = [kind for kind in type(method).__mro__[:-1] if not kind.__module__.startswith("seqmc.")]
    code = [each for kind in own for each in vars(kind).values() if inspect.isfunction(each)]
    code = [each for each in code if not each.__name__.startswith("__")]
    if isinstance(history, History):
        history = [history.last, history.every, history.store is not None]
    return {
        "settings": {
            "method": method._name,
            **{f"method's {name}": digest(plain.get(name, ...)) for name in options},
            "particles": request.particles if request.particles_given else None,
            "draws": [request.draws, request.chain_draws],
            "chains": request.chains,
            "history": digest(history),
            "params": digest(sorted(problem.fixed.items())),
            "variables": digest([problem.binding.latent.shapes, problem.binding.data.shapes]),
        },
        "model": _model_digest(problem),
        "method's options": digest([options, code]),
        "versions": [__version__, version("pymc"), version("pytensor"), sys.version_info[1]],
    }


def check_same_fit(stored: Tree, given: Tree, path: Any) -> None:
    """Refuse a checkpoint of another fit. An option that is newer than the file is not compared."""
    differing = [k for k, value in stored["settings"].items() if given["settings"].get(k) != value]
    comparable = stored["versions"] == given["versions"]
    changed = [key for key in ("model", "method's options") if stored[key] != given[key]]
    differing += changed if comparable else []
    if differing:
        raise OtherFitError(
            f"The checkpoint {path} is of another fit: it differs in the {differing[0]}. Repeat "
            "the earlier call to resume it, or else name another file."
        )
    if changed:
        warn(
            f"The checkpoint {path} was written under other versions of seqmc, PyMC or Python, so "
            f"its {changed[0]} cannot be compared. The result is valid only if nothing has changed."
        )
