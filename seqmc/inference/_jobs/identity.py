"""What makes two fits the same, so that one may go on from the other's checkpoint."""

from __future__ import annotations

import dataclasses
import inspect
import sys
from importlib.metadata import version
from numbers import Number
from typing import Any

from seqmc import __version__
from seqmc._errors import DataError, warn
from seqmc.inference._base.digests import digest, has_large_matrices, has_long_scans, model_digest
from seqmc.inference._base.history import History
from seqmc.inference._base.problem import Problem
from seqmc.inference._method.method import Method
from seqmc.inference._method.request import Request
from seqmc.io._storage.checkpoints import Tree

#: Raised whenever the compiler comes to build another graph for some model, as for a density that
#: is corrected. Digests from before then cannot show that a model is another.
_GRAPHS = 2


class OtherFitError(DataError):
    """A checkpoint is whole, but of another fit."""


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
        "model": model_digest(problem),
        "large matrices": has_large_matrices(problem.program),
        "long scans": has_long_scans(problem.program),
        "method's options": digest([options, code]),
        "versions": [
            __version__,
            version("pymc"),
            version("pytensor"),
            sys.version_info[1],
            _GRAPHS,
        ],
    }


def check_same_fit(stored: Tree, given: Tree, path: Any) -> None:
    """Refuse a checkpoint of another fit. An option that is newer than the file is not compared."""
    differing = [k for k, value in stored["settings"].items() if given["settings"].get(k) != value]
    comparable = stored["versions"] == given["versions"]
    # A file without such an entry is from before those had nodes of their own.
    comparable &= all(key in stored or not given[key] for key in ("large matrices", "long scans"))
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
