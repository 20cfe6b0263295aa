"""What makes two fits the same, so that one may go on from the other's checkpoint."""

from __future__ import annotations

import dataclasses
import hashlib
import re
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from types import CodeType
from typing import TYPE_CHECKING, Any

import numpy as np

from seqmc import __version__
from seqmc._errors import DataError, warn
from seqmc.inference._bootstrap import bootstrap_step
from seqmc.inference._problem import Problem, bind
from seqmc.io._checkpoints import Tree
from seqmc.models._compiler import graph
from seqmc.models._dipoles.base import DipoleModel
from seqmc.models._trace import BUILDING

if TYPE_CHECKING:
    from seqmc.inference._sampler import Method, Request


class OtherFitError(DataError):
    """A checkpoint is whole, but of another fit."""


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
    elif isinstance(getattr(value, "__code__", None), CodeType):
        constants = [c for c in value.__code__.co_consts if isinstance(c, int | float)]
        yield repr((value.__name__, constants)).encode()
    else:
        plain = value.item() if isinstance(value, np.generic) else value
        yield re.sub(r" at 0x\w+", "", repr(plain)).encode()


def digest(value: Any) -> str:
    """Hash a value. A function is known by its name and the numbers written in it."""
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
    place = {node: index for index, node in enumerate(graph.walk(outputs))}

    def attribute(node: graph.Node) -> Any:
        if node.op == "retry":
            return len(node.attr)
        return node.attr.name if node.op == "call" else node.attr

    def operands(scalars: Any) -> list[Any]:
        return [place[each] if isinstance(each, graph.Node) else float(each) for each in scalars]

    return digest([[(n.op, attribute(n), operands(n.args)) for n in place], operands(outputs)])


def describe_fit(method: Method, problem: Problem, request: Request, history: Any) -> Tree:
    """Return what a checkpoint records of its fit, apart from the data."""
    options = {each.name: digest(getattr(method, each.name)) for each in dataclasses.fields(method)}
    if dataclasses.is_dataclass(history):
        history = [history.last, history.every, history.store is not None]  # type: ignore[attr-defined]
    return {
        "settings": {
            "method": method._name,
            **{f"method's {name}": value for name, value in options.items()},
            "particles": request.particles if request.particles_given else None,
            "draws": [request.draws, request.chain_draws],
            "chains": request.chains,
            "history": digest(history),
            "params": digest(sorted(problem.fixed.items())),
            "variables": digest([problem.binding.latent.shapes, problem.binding.data.shapes]),
        },
        "model": _model_digest(problem),
        "versions": [__version__, version("pymc"), version("pytensor")],
    }


def check_same_fit(stored: Tree, given: Tree, path: Any) -> None:
    """Refuse a checkpoint of another fit. An option that is newer than the file is not compared."""
    differing = [k for k, value in stored["settings"].items() if given["settings"].get(k) != value]
    comparable = stored["versions"] == given["versions"]
    if comparable and stored["model"] != given["model"]:
        differing.insert(0, "model")
    if differing:
        raise OtherFitError(
            f"The checkpoint {path} is of another fit: it differs in the {differing[0]}. Repeat "
            "the earlier call to resume it, or else name another file."
        )
    if stored["model"] != given["model"]:
        warn(
            f"The checkpoint {path} was written under other versions of seqmc or PyMC, so it "
            "cannot be checked that the model is unchanged. The result is valid only if it is."
        )
