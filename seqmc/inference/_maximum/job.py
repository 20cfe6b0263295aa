"""From the arguments of a search to its `Work`."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

from seqmc._errors import ModelError
from seqmc.inference._base.digests import digest
from seqmc.inference._base.options import check_count, count_cores
from seqmc.inference._base.seeds import Seed, resolve_seed
from seqmc.inference._jobs.cluster import check_client
from seqmc.inference._jobs.resuming import check_checkpoint, resuming
from seqmc.inference._maximum.starts import read_starts
from seqmc.inference._maximum.work import Bar, Call, Options, Work
from seqmc.inference._method.method import FilterMethod
from seqmc.inference._method.request import Request
from seqmc.inference._panel.sample import panel_identity
from seqmc.inference._parameters.likelihood import check_inner
from seqmc.io._storage.files import PathLike
from seqmc.models._model import StateSpaceModel


@contextlib.contextmanager
def open_work(
    model: StateSpaceModel,
    data: Any,
    *,
    inputs: Any = None,
    params: Any = None,
    start: Any = None,
    units: str | None = None,
    starts: Any = None,
    inner: str | FilterMethod = "auto",
    particles: int | None = None,
    iterations: int | None = None,
    cores: int | None = None,
    client: Any = None,
    checkpoint: PathLike | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    title: str = "maximize",
    purpose: Any = None,
) -> Iterator[Work]:
    """Check a call, and yield its work.

    ``title`` names the bar. ``purpose`` holds the plain values and arrays of any further arguments
    by which a checkpoint must be of this call.
    """
    if not isinstance(model, StateSpaceModel):
        raise ModelError(f"model must be a sq.StateSpaceModel; got {type(model).__name__}.")
    if model._unordered:
        raise ModelError(
            "Cannot maximize the likelihood of a dipole model: only its tuned samplers "
            "estimate that well enough. Give its free parameters priors and use sq.sample, which "
            "returns their posterior."
        )
    check_inner(inner)
    check_client(client)
    check_checkpoint(checkpoint)
    options = Options(
        inner=inner,
        particles=None if particles is None else check_count("particles", particles),
        iterations=None if iterations is None else check_count("iterations", iterations),
    )
    call = Call(model, data, inputs, params, start, units, options, resolve_seed(random_seed))
    subject = call.prepare()
    work = Work(call, read_starts(starts, subject), count_cores(cores), client)
    if checkpoint is not None:
        more = {} if subject.panel is None else panel_identity(subject.panel)
        given = work.starts
        given = [sorted(each.items()) for each in given] if isinstance(given, list) else given
        more |= {"starts": digest(given), "purpose": digest([title, purpose])}
        request = Request(1, 1, 1, 1, "none", call.seed, progressbar=False)
        seeded = random_seed is not None
        request = resuming(options, subject.problems[0], request, checkpoint, seeded, more=more)[1]
        call.seed, work.checkpoint = request.seed, request.checkpoint
    with contextlib.ExitStack() as stack:
        work.bar = Bar(stack, bool(progressbar), title)
        yield work
