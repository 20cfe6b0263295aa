"""Run independent tasks on threads or on a Dask cluster, and save them as they end."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Generator, Iterable, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from itertools import islice
from typing import Any

from seqmc._errors import held_warnings, warn
from seqmc._progress import progress_bar
from seqmc.inference._base.blas import one_blas_thread
from seqmc.inference._base.options import count_cores
from seqmc.inference._jobs.cluster import Finished, check_client, on_cluster
from seqmc.inference._jobs.store import Store
from seqmc.io._storage.files import PathLike


def _on_threads(
    function: Callable[[Any, Any], Any], shared: Any, items: Mapping[int, Any], cores: int
) -> Generator[Finished, None, None]:
    def run(index: int) -> Finished:
        with held_warnings() as held:
            return Finished(index, function(shared, items[index]), held)

    waiting = iter(items)
    # The cores are taken by tasks, and a product's rounding may depend on how it is split.
    with one_blas_thread():
        if min(cores, len(items)) == 1:
            yield from map(run, waiting)
            return
        pool = ThreadPoolExecutor(cores, thread_name_prefix="seqmc")
        running: dict[Future[Finished], int] = {}
        try:
            while True:
                for index in islice(waiting, 2 * cores - len(running)):
                    running[pool.submit(run, index)] = index
                if not running:
                    return
                # On Windows a wait without a timeout cannot be interrupted.
                ended = wait(running, timeout=0.1, return_when=FIRST_COMPLETED).done
                for job in sorted(ended, key=lambda job: (bool(job.exception()), running[job])):
                    del running[job]
                    yield job.result()
        finally:
            pool.shutdown(cancel_futures=True)


def run_tasks(
    function: Callable[[Any, Any], Any],
    items: Iterable[Any],
    *,
    shared: Any = None,
    client: Any = None,
    cores: int | None = None,
    store: PathLike | None = None,
    identity: str = "",
    progressbar: bool = False,
    title: str = "",
    private: bool = False,
    watch: Callable[[int, Any], None] | None = None,
) -> list[Any]:
    """Return ``function(shared, item)`` for each item, in order.

    The first exception is raised as itself. That, or Ctrl-C, cancels the tasks that have not begun.
    Each distinct warning that seqmc gives in the tasks is issued once, by the caller's thread.

    Parameters
    ----------
    function : callable
        Its result must depend on its arguments alone: a task may be run again, anywhere.
    items : iterable
        What differs between the tasks.
    shared : object, optional
        What they have in common. It is sent to each worker once.
    client : distributed.Client, optional
        Where to run them. By default on threads here, so ``function`` should release the GIL.
    cores : int, optional
        Threads to use without a client; by default all. With 1 the caller's thread does the work.
    store : path, optional
        A folder in which each result, a dict of arrays, is saved as soon as it is known.
    identity : str
        Stands for ``function`` and ``shared``. A saved result is used only for the same identity,
        item and version of seqmc.
    progressbar, title
        Whether to show progress on standard error, and under what name.
    private : bool, default False
        Whether each thread of a worker needs its own copy of ``shared``, as with a model.
    watch : callable, optional
        Called with the index and the result of each task as it ends. It may raise to stop the rest.
    """
    check_client(client)
    items, cores = list(items), count_cores(cores)
    saved = None if store is None else Store(store, identity, items)
    results: dict[int, Any] = {} if saved is None else saved.load()
    left = {index: item for index, item in enumerate(items) if index not in results}
    if not left:
        return [results[index] for index in range(len(items))]

    def run_and_save(shared: Any, index: int) -> Any:
        # Saving on the task's thread keeps the work that is under way at Ctrl-C.
        result = function(shared, left[index])
        return result if saved is None else saved.save(index, result)

    if client is None:
        tasks = _on_threads(run_and_save, shared, {index: index for index in left}, cores)
    else:
        tasks = on_cluster(client, function, shared, left, private)
    issued = set()
    with contextlib.closing(tasks), progress_bar(progressbar, len(items), title, "task") as bar:
        if bar:
            bar(len(results))
        for index, result, held in tasks:
            if saved is not None and client is not None:
                result = saved.save(index, result)
            results[index] = result
            for warning in held:
                if warning not in issued:
                    issued.add(warning)
                    warn(*warning)
            if bar:
                bar(len(results))
            if watch:
                watch(index, result)
    return [results[index] for index in range(len(items))]
