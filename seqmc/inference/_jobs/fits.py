"""Run fits here, or on a cluster: a task for each chain where chains are separate runs."""

from __future__ import annotations

import contextlib
import dataclasses
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from seqmc._compat import Result
from seqmc._errors import CollapseError, Doubt, Held, ModelError, held_warnings, warn
from seqmc.inference._base import checkpoint
from seqmc.inference._base.checkpoint import Checkpoint, Paused, Shift
from seqmc.inference._base.problem import Problem
from seqmc.inference._base.result import Findings
from seqmc.inference._choice import earlier_default, settle
from seqmc.inference._jobs.cluster import worker_threads
from seqmc.inference._jobs.fit import Fit
from seqmc.inference._jobs.replicates import Workers
from seqmc.inference._jobs.resuming import resuming
from seqmc.inference._jobs.tasks import run_tasks
from seqmc.inference._method.method import Method
from seqmc.inference._method.request import Request
from seqmc.inference._precision.wrapped import Wrapped
from seqmc.io._storage.checkpoints import Tree
from seqmc.io._storage.files import check_target
from seqmc.io._storage.results import load

#: The fields of `Findings` that have chains on their first axis. The chains agree on the others.
_BY_CHAIN = (
    *(
        "log_predictive",
        "log_evidence",
        "replicates",
        "statistics",
        "draw_statistics",
        "means",
        "variances",
    ),
    *("paths", "parameters", "particles", "smoothed", "filtered", "diagnostics"),
)


class _Ready(NamedTuple):
    """A fit that has been checked, with its checkpoint open."""

    problem: Problem
    method: Method
    request: Request


class _Task(NamedTuple):
    """One chain of a fit, or all of it. With ``loops`` it goes on from them, for one shift."""

    fit: int
    chain: int | None
    loops: Tree | None = None
    seconds: float = 0.0
    cores: int = 1


class _Outcome(NamedTuple):
    """What a task has found, if it has ended, and the states in which it left its loops."""

    ended: bool
    found: Findings | Result | None
    loops: Tree


@contextlib.contextmanager
def naming(name: Any) -> Iterator[None]:
    """Add to an error which of several models it concerns."""
    try:
        yield
    except Exception as error:
        if name is not None:
            error.add_note(f"While fitting the model {name!r}.")
        raise


class _ChainFailedError(Exception):
    """A chain of the fit with this index could not go on."""


def _run(shared: tuple[Sequence[Fit], Sequence[Path]], task: _Task) -> _Outcome:
    fit, marks = shared[0][task.fit], shared[1]
    if not all(mark.exists() for mark in marks):
        raise ModelError(
            f"A Dask worker does not see the folder {marks[0].parent}, in which it would store the "
            "history. Name a folder on a disk that the workers share, or leave out client=."
        )
    shift = Checkpoint() if task.loops is None else Shift(task.loops, task.seconds)
    request = dataclasses.replace(
        fit.request, only=task.chain, cores=task.cores, progressbar=False, checkpoint=shift
    )
    with naming(fit.name):
        problem, method = fit.prepare()
        try:
            # The client finishes a fit whose replicates are to be spread, unless it is on disk.
            whole = task.chain is None and (request.precision is None or _store(request))
            found = (method._fit if whole else method._find)(problem, request)
        except Paused:
            return _Outcome(False, None, shift.loops)
        except (CollapseError, ModelError) as error:
            if task.chain is None:
                raise
            raise _ChainFailedError(task.fit) from error
    return _Outcome(True, None if _store(request) else found, shift.loops)


def _store(request: Request) -> Path | None:
    folder = getattr(request.history, "store", None)
    return folder and Path(folder).expanduser().absolute()


def _concatenate(parts: Sequence[Any]) -> Any:
    """Join arrays, or dicts or tuples of them."""
    if isinstance(parts[0], dict):
        return {name: _concatenate([each[name] for each in parts]) for name in parts[0]}
    if isinstance(parts[0], tuple):
        return tuple(_concatenate(each) for each in zip(*parts, strict=True))
    return None if parts[0] is None else np.concatenate(parts)


def join_chains(chains: Sequence[Findings]) -> Findings:
    """Return what one run of all the chains would have found."""
    if any(each.attrs != chains[0].attrs for each in chains):
        raise ModelError(
            "The workers tuned the method differently, since their processors round differently. "
            "Set its options yourself, such as sq.SMC2(state_particles=...)."
        )
    joined = {name: _concatenate([getattr(each, name) for each in chains]) for name in _BY_CHAIN}
    return dataclasses.replace(chains[0], **joined)


def _fit_here(problem: Problem, method: Method, request: Request) -> Result:
    if not request.checkpoint.by_chain:
        return method._fit(problem, request)
    # A cluster began this fit.
    parts = (
        dataclasses.replace(request, only=k, checkpoint=request.checkpoint.of_chain(k))
        for k in range(request.chains)
    )
    return method._finish(problem, join_chains([method._find(problem, x) for x in parts]), request)


def _tasks(index: int, ready: _Ready) -> list[_Task]:
    (problem, method, request), saved = ready, ready.request.checkpoint
    together = (saved.loops and not saved.by_chain) or _store(request) or request.chains == 1
    chains = [None] if together or not method._separable(problem) else range(request.chains)
    loops = (saved.of_chain(k).own if saved.resumable else None for k in chains)
    return [_Task(index, k, own, checkpoint.INTERVAL) for k, own in zip(chains, loops, strict=True)]


@contextlib.contextmanager
def _marks(requests: Sequence[Request]) -> Iterator[list[Path]]:
    """Put a file beside each store, by which a worker can tell that it sees the same disk."""
    stores = filter(None, map(_store, requests))
    marks = [store.with_name(f".seqmc-{uuid.uuid4().hex}") for store in stores]
    try:
        for mark in marks:
            check_target(mark, overwrite=True)
            mark.touch()
        yield marks
    finally:
        for mark in marks:
            mark.unlink(missing_ok=True)


def _travelling(fit: Fit, ready: _Ready) -> Fit:
    """Return a fit with its settled seed and a path that does not depend on the working folder."""
    request, settled = ready.request, ready.method if isinstance(ready.method, Wrapped) else None
    store = _store(request)
    history = dataclasses.replace(request.history, store=store) if store else request.history
    request = dataclasses.replace(request, history=history, checkpoint=Checkpoint())
    return dataclasses.replace(fit, request=request, checkpoint=None, settled=settled)


def _fit_on_cluster(
    client: Any, fits: Sequence[Fit], ready: Sequence[_Ready], cores: int | None
) -> list[Result]:
    threads, requests = worker_threads(client).values(), [each.request for each in ready]
    fits = [_travelling(fit, each) for fit, each in zip(fits, ready, strict=True)]
    found: dict[tuple[int, int | None], Any] = {}

    def run(tasks: list[_Task], marks: list[Path]) -> list[_Task]:
        """Give each task a shift, and return those that need another."""
        # A few tasks on large workers take the threads that would stand idle.
        spare, left = max(1, min(sum(threads) // len(tasks), *threads)), []

        def keep(position: int, outcome: _Outcome) -> None:
            task = tasks[position]
            if task.loops is not None:
                requests[task.fit].checkpoint.of_chain(task.chain).save(outcome.loops)
            if outcome.ended:
                found[task.fit, task.chain] = outcome.found
            else:
                left.append(task._replace(loops=outcome.loops))

        run_tasks(
            _run,
            [task._replace(cores=cores or spare) for task in tasks],
            shared=(fits, marks),
            client=client,
            progressbar=requests[0].progressbar,
            title=ready[0].method._name if len(fits) == 1 else "models",
            private=True,
            watch=keep,
        )
        return left

    tasks = [task for index, each in enumerate(ready) for task in _tasks(index, each)]
    with _marks(requests) as marks:
        try:
            while tasks:
                tasks = run(tasks, marks)
        except KeyboardInterrupt:
            kept = [each.checkpoint.advice for each in requests if each.checkpoint.loops]
            raise KeyboardInterrupt(*kept[:1]) from None
        except _ChainFailedError as error:
            tasks = [_Task(error.args[0], None)]
        if tasks:
            # The error tells of the earliest step that fails in any chain, and holds all chains.
            run(tasks, marks)
            raise ModelError(
                "A chain failed on one worker but not on another. Check that they are alike."
            )

    def result(index: int, problem: Problem, method: Method, request: Request) -> Result:
        if store := _store(request):
            return load(store)
        if (index, None) not in found:
            found[index, None] = join_chains([found[index, k] for k in range(request.chains)])
        if not isinstance(found[index, None], Findings):
            return found[index, None]
        workers = Workers(client, fits[index], cores or 1)
        with naming(fits[index].name):
            request = dataclasses.replace(request, cluster=workers)
            return method._finish(problem, found[index, None], request)

    return [result(index, *each) for index, each in enumerate(ready)]


def _checked(fit: Fit) -> _Ready:
    held: Held = []
    try:
        with held_warnings() as held:
            problem, method = fit.prepare()
    finally:
        for warning in held:
            warn(*warning)
    doubts = tuple(message for message, _ in held if isinstance(message, Doubt))
    request = dataclasses.replace(fit.request, doubts=doubts)
    earlier = None if fit.checkpoint is None else earlier_default(fit.method, method, problem)
    return _Ready(problem, *resuming(method, problem, request, fit.checkpoint, fit.seeded, earlier))


def _prepared(fits: Sequence[Fit]) -> list[_Ready]:
    """Check every fit, and only then run any pilots."""
    checked, ready = [], []
    for fit in fits:
        with naming(fit.name):
            checked.append(_checked(fit))
    for fit, (problem, method, request) in zip(fits, checked, strict=True):
        with naming(fit.name):
            ready.append(_Ready(problem, settle(fit.method, method, problem, request), request))
    return ready


def run_fits(fits: Sequence[Fit], client: Any, cores: int | None) -> list[Result]:
    """Check every fit, and then return their results, which do not depend on the client."""
    if client is None:
        ready, results = _prepared(fits), []
        for fit, each in zip(fits, ready, strict=True):
            with naming(fit.name):
                results.append(_fit_here(*each))
    else:
        with held_warnings() as held:
            ready = _prepared(fits)
            results = _fit_on_cluster(client, fits, ready, cores)
        # The client compiles a little of what the workers do, and meets the same obstacles.
        for warning in dict.fromkeys(held):
            warn(*warning)
    for _, _, request in ready:
        if request.checkpoint.path and _store(request):
            request.checkpoint.path.unlink(missing_ok=True)  # Its unfinished store is gone.
    return results
