"""Fits on a cluster: a task for each chain where chains are separate runs, else one for the fit."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqmc._compat import Result
from seqmc._errors import CollapseError, ModelError, held_warnings, warn
from seqmc.inference._choice import adapted, choose_method
from seqmc.inference._cluster import worker_threads
from seqmc.inference._problem import Problem, make_problem
from seqmc.inference._result import Findings
from seqmc.inference._sampler import Method, Request
from seqmc.inference._tasks import run_tasks
from seqmc.models._model import StateSpaceModel
from seqmc.models._trace import BUILDING

#: The fields of `Findings` that have chains on their first axis. The chains agree on the others.
_BY_CHAIN = (
    *("log_predictive", "log_evidence", "statistics", "draw_statistics", "means", "variances"),
    *("paths", "parameters", "particles", "smoothed", "filtered", "diagnostics"),
)


@dataclass(frozen=True)
class Fit:
    """A call of `sample`, in a form that can travel. ``name`` tells it from others in a job."""

    model: StateSpaceModel
    data: Any
    inputs: Any
    params: Any
    method: str | Method
    request: Request
    name: Any = None

    def prepare(self) -> tuple[Problem, Method]:
        """Check the call, and choose its method."""
        with BUILDING:
            model = adapted(self.model, self.method)
            problem = make_problem(model, self.data, self.inputs, self.params)
            return problem, choose_method(self.method, problem)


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


def _run(fits: Sequence[Fit], task: tuple[int, int | None, int]) -> Findings | Result:
    index, chain, cores = task
    request = dataclasses.replace(fits[index].request, only=chain, cores=cores, progressbar=False)
    with naming(fits[index].name):
        problem, method = fits[index].prepare()
        if chain is None:
            return method._fit(problem, request)
        try:
            return method._find(problem, request)
        except (CollapseError, ModelError) as error:
            raise _ChainFailedError(index) from error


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


def _fit_all(client: Any, fits: Sequence[Fit], cores: int | None) -> list[Result]:
    prepared, tasks = [], list[tuple[int, int | None]]()
    for index, fit in enumerate(fits):
        with naming(fit.name):
            problem, method = fit.prepare()
        prepared.append((problem, method))
        apart = method._separable(problem) and fit.request.chains > 1
        tasks += [(index, k) for k in range(fit.request.chains)] if apart else [(index, None)]
    threads = worker_threads(client).values()

    def run(tasks: Sequence[tuple[int, int | None]]) -> list[Any]:
        # A few tasks on large workers take the threads that would stand idle.
        spare = max(1, min(sum(threads) // len(tasks), *threads))
        return run_tasks(
            _run,
            [(*task, cores or spare) for task in tasks],
            shared=fits,
            client=client,
            progressbar=fits[0].request.progressbar,
            title=prepared[0][1]._name if len(fits) == 1 else "models",
            private=True,
        )

    try:
        outcomes = run(tasks)
    except _ChainFailedError as error:
        failed = error.args[0]
    else:
        results = []
        for index, (problem, method) in enumerate(prepared):
            parts = [each for task, each in zip(tasks, outcomes, strict=True) if task[0] == index]
            if len(parts) == 1:
                results += parts
            else:
                results.append(method._finish(problem, join_chains(parts), fits[index].request))
        return results
    # The error tells of the earliest step that fails in any chain, and holds all chains until then.
    run([(failed, None)])
    raise ModelError("A chain failed on one worker but not on another. Check that they are alike.")


def fit_on_cluster(client: Any, fits: Sequence[Fit], cores: int | None) -> list[Result]:
    """Return the result of each fit, as it would be without a client."""
    with held_warnings() as held:
        results = _fit_all(client, fits, cores)
    # The client compiles a little of what the workers do, and meets the same obstacles.
    for warning in dict.fromkeys(held):
        warn(*warning)
    return results
