"""Run compiled work on threads, with a progress bar, while this thread listens for Ctrl-C."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

#: Called with the number of steps done so far.
Progress = Callable[[int], None]

#: Work of fewer particle rows than this is over before a thread could start.
_SMALL = 500_000
_SECONDS_PER_ROUND = 0.15


@contextlib.contextmanager
def progress_bar(shown: bool, total: int, title: str, unit: str = "step") -> Iterator[Any]:
    """Yield a `Progress` that draws a bar on standard error, or None."""
    if not shown:
        yield None
        return
    from tqdm import tqdm

    with tqdm(total=total, desc=title, unit=unit) as bar:
        yield lambda done: bar.update(done - bar.n)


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
