"""From the ``checkpoint`` argument to a fit that resumes."""

from __future__ import annotations

import dataclasses
import os
from pathlib import Path
from typing import Any

from seqmc._compat import Result
from seqmc._errors import ModelError
from seqmc.inference._checkpoint import Checkpoint
from seqmc.inference._identity import OtherFitError, check_same_fit, describe_fit, digest
from seqmc.inference._problem import Problem
from seqmc.inference._sampler import Method, Request
from seqmc.io._checkpoints import read_checkpoint
from seqmc.io._files import PathLike, check_target


@dataclasses.dataclass(frozen=True)
class OwnPath:
    """A place that a command has chosen itself, where another fit's checkpoint may be replaced."""

    path: Path

    def __fspath__(self) -> str:
        return str(self.path)


def check_checkpoint(checkpoint: Any, client: Any, history: Any = None) -> None:
    """Refuse what is no path, and files of this machine for a fit on a cluster."""
    if checkpoint is not None and not isinstance(checkpoint, str | os.PathLike):
        raise ModelError(f"checkpoint must be a path; got {type(checkpoint).__name__}.")
    if client is not None and (checkpoint is not None or getattr(history, "store", None)):
        raise ModelError(
            "A fit on a cluster cannot write a checkpoint or a stored history. Leave out client=."
        )


def fit_resuming(
    method: Method, problem: Problem, request: Request, checkpoint: PathLike | None, seeded: bool
) -> Result:
    """Fit, going on from the file if it exists. Unless ``seeded``, the file's seed is taken."""
    if checkpoint is None:
        return method._fit(problem, request)
    path, series = Path(checkpoint).expanduser(), problem.series
    check_target(path, overwrite=True)
    stored = read_checkpoint(path) if path.exists() else None
    fit = describe_fit(method, problem, request, request.history)
    fit["settings"] |= {"data": digest([series.observed, series.inputs]), "seed": request.seed}
    if stored:
        if not seeded:
            fit["settings"]["seed"] = stored["fit"]["settings"]["seed"]
        try:
            if "loops" not in stored:
                raise OtherFitError(f"{path} was saved by a sq.Filter. Pass it to Filter.restore.")
            check_same_fit(stored["fit"], fit, path)
        except OtherFitError:
            if not isinstance(checkpoint, OwnPath):
                raise
            stored, fit["settings"]["seed"] = None, request.seed
    own = Checkpoint(path, fit, stored["loops"] if stored else {})
    request = dataclasses.replace(request, seed=fit["settings"]["seed"], checkpoint=own)
    result = method._fit(problem, request)
    if getattr(request.history, "store", None):
        path.unlink(missing_ok=True)  # It refers to the unfinished store, which is gone.
    return result
