"""Run compiled work on threads, with a progress bar, while this thread listens for Ctrl-C."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc._progress import Progress

#: Work of fewer particle rows than this is over before a thread could start.
_SMALL = 500_000
_SECONDS_PER_ROUND = 0.15
#: Particle-steps below which even a waiting thread costs more than it saves.
_SMALL_SHARED = 40_000


def drive(
    work: Callable[[int, int], bool],
    workers: int,
    steps: range,
    cost: int,
    cancel: Any,
    progress: Progress | None,
) -> bool:
    """Have each worker call ``work(worker, stop)`` in rounds, until the end or until one fails.

    The workers meet after each round, so all have done the same steps when the bar moves. ``cost``
    is the rough number of values computed in a step. On Ctrl-C, ``cancel[0]`` is set, which the
    compiled code polls.
    """
    if cost * len(steps) < _SMALL:
        succeeded = all([work(worker, steps.stop) for worker in range(workers)])  # noqa: C419
        if progress and succeeded:
            progress(steps.stop)
        return succeeded
    done, size = steps.start, max(1, 4 * _SMALL // cost)
    with ThreadPoolExecutor(workers, thread_name_prefix="seqmc") as pool:
        try:
            while done < steps.stop:
                began, stop = time.perf_counter(), min(done + size, steps.stop)
                jobs = [pool.submit(work, worker, stop) for worker in range(workers)]
                # On Windows a wait without a timeout cannot be interrupted.
                while wait(jobs, timeout=0.1).not_done:
                    pass
                if not all([job.result() for job in jobs]):  # noqa: C419
                    return False
                speed = (stop - done) / (time.perf_counter() - began)
                done, size = stop, max(1, min(8 * size, int(speed * _SECONDS_PER_ROUND)))
                if progress:
                    progress(done)
        except BaseException:
            cancel[0] = 1
            raise
    return True


@cache
def _pool(_process: int) -> ThreadPoolExecutor:
    """Return threads that wait between short jobs. A forked process has none of its parent's."""
    return ThreadPoolExecutor(1024, thread_name_prefix="seqmc")


def share(
    work: Callable[[int, NDArray[np.int64]], object],
    items: NDArray[np.int64],
    workers: int,
    cost: int,
    cancel: NDArray[np.int64],
) -> None:
    """Call ``work(worker, part)`` for each worker's part of the items, which cost so much each."""
    if len(items) * cost < _SMALL_SHARED:
        work(0, items)
        return
    parts = enumerate(np.array_split(items, workers))
    jobs = [_pool(os.getpid()).submit(work, worker, part) for worker, part in parts]
    try:
        while wait(jobs, timeout=0.1).not_done:
            pass
    except BaseException:
        cancel[0] = 1
        wait(jobs)
        raise
    for job in jobs:
        job.result()
