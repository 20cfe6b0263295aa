"""From the ``checkpoint`` argument to a fit that resumes."""

from __future__ import annotations

import contextlib
import dataclasses
import os
from pathlib import Path
from typing import Any

from seqmc._errors import ModelError
from seqmc.inference._base.checkpoint import Checkpoint
from seqmc.inference._base.digests import digest
from seqmc.inference._base.problem import Problem
from seqmc.inference._jobs.identity import OtherFitError, check_same_fit, describe_fit
from seqmc.inference._method.method import Method
from seqmc.inference._method.request import Request
from seqmc.io._storage.checkpoints import Tree, read_checkpoint
from seqmc.io._storage.files import PathLike, check_target


@dataclasses.dataclass(frozen=True)
class OwnPath:
    """A place that a command has chosen itself, where another fit's checkpoint may be replaced."""

    path: Path

    def __fspath__(self) -> str:
        return str(self.path)


def check_checkpoint(checkpoint: Any) -> None:
    """Refuse what is no path."""
    if checkpoint is not None and not isinstance(checkpoint, str | os.PathLike):
        raise ModelError(f"checkpoint must be a path; got {type(checkpoint).__name__}.")


def resuming(
    method: Method,
    problem: Problem,
    request: Request,
    checkpoint: PathLike | None,
    seeded: bool,
    alternative: Method | None = None,
    more: Tree | None = None,
) -> tuple[Method, Request]:
    """Return the method and request that go on from the file. Unless ``seeded``, its seed is taken.

    The ``alternative`` takes the method's place if the file is of that. ``more`` are further
    settings by which the file must be of this fit.
    """
    if checkpoint is None:
        return method, request
    path, series = Path(checkpoint).expanduser(), problem.series
    check_target(path, overwrite=True)
    stored = read_checkpoint(path) if path.exists() else None
    if stored and alternative and stored["fit"]["settings"]["method"] == alternative._name:
        # A command's own file of another fit is replaced, by a fit with the method as chosen.
        with contextlib.suppress(OtherFitError):
            return resuming(alternative, problem, request, path, seeded)
    fit = describe_fit(method, problem, request, request.history)
    fit["settings"] |= {"data": digest([series.observed, series.inputs]), "seed": request.seed}
    fit["settings"] |= more or {}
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
    return method, dataclasses.replace(request, seed=fit["settings"]["seed"], checkpoint=own)
