"""Keeping BLAS to one thread, since a product's rounding depends on how it is split.

Some libraries have a limit for each calling thread. OpenBLAS usually has one for the process, which
threadpoolctl lets only the thread that set it lift again. Callers come and go in any order, so a
thread of its own holds that limit for as long as any of them is inside.
"""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import lru_cache

from threadpoolctl import ThreadpoolController


@lru_cache(maxsize=1)
def _libraries(_modules: int) -> ThreadpoolController:
    """Find the libraries. That takes milliseconds, so it is done again only after an import."""
    return ThreadpoolController()


class _ProcessLimit:
    def __init__(self) -> None:
        self._lock, self._users, self._held = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> ThreadpoolController:
        with self._lock:
            if not self._users:
                self._libraries = found = _libraries(len(sys.modules))
                with ExitStack() as stack:
                    keeper, limit = stack.enter_context(ThreadPoolExecutor(1)), ExitStack()
                    stack.callback(lambda: keeper.submit(limit.close).result())
                    keeper.submit(lambda: limit.enter_context(found.limit(limits=1))).result()
                    self._held = stack.pop_all()
            self._users += 1
            return self._libraries

    def __exit__(self, *_error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._held.close()


_PROCESS = _ProcessLimit()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Make matrix products round the same way everywhere. The last thread out lifts the limit."""
    with _PROCESS as libraries, libraries.limit(limits=1):
        yield
