"""Call pieces on every block of particles, on one thread or on a team of them.

A step lasts microseconds, far less than waking a thread takes, so the members of a team spin on a
shared board while their filter runs. Each has a fixed share of the blocks, which keeps its
particles in its own cache. The leader takes any share that its owner has not claimed, so a member
that the system has paused delays nothing.
"""

from __future__ import annotations

import contextlib
import ctypes
import os
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from seqmc._jit import array_at, atomic_load, atomic_store, atomic_swap_if, call_kernel, jit
from seqmc.inference._base import frame as f
from seqmc.inference._base.seeds import derive

#: The board's first row is the job. Row ``m`` belongs to member ``m``, and is a cache line apart.
_JOB, _FIRST, _SECOND, _FRAME, _SEED, _STREAMS, _PAUSE = range(7)
_CLAIMED, _FINISHED, _STATUS = range(3)
_DISMISSED = -1


def new_board(members: int) -> Any:
    """Make the memory through which a team of that size works."""
    board = np.zeros((members, 16), dtype=np.int64)
    if members > 1:
        windows = os.name == "nt"
        library = ctypes.CDLL("kernel32" if windows else None)
        pause = library.SwitchToThread if windows else library.sched_yield
        board[0, _PAUSE] = ctypes.cast(pause, ctypes.c_void_p).value or 0
    return board


@jit()
def _do_share(board: Any, member: int) -> int:
    address = board[0, _FRAME]
    frame = array_at(address, (f.SLOTS, 2), np.int64)
    n, size = frame[f.STEP, 1], frame[f.BLOCKS, 0]
    blocks, status = (n + size - 1) // size, 0
    for block in range(member * blocks // len(board), (member + 1) * blocks // len(board)):
        if atomic_load(frame[f.CANCEL, 0]):
            return f.CANCELLED
        start, stop = block * size, min(n, (block + 1) * size)
        seed = derive(np.uint64(board[0, _SEED]), block * board[0, _STREAMS])
        if board[0, _FIRST]:
            status = call_kernel(board[0, _FIRST], address, start, stop, seed)
        if board[0, _SECOND] and not status:
            status = call_kernel(board[0, _SECOND], address, start, stop, seed)
        if status:
            break
    return status


@jit()
def _try_share(board: Any, member: int, job: int) -> None:
    row = board.ctypes.data + member * board.strides[0]
    if atomic_swap_if(row + 8 * _CLAIMED, job - 1, job):
        board[member, _STATUS] = _do_share(board, member)
        atomic_store(row + 8 * _FINISHED, job)


@jit()
def run_blocks(board: Any, first: int, second: int, frame: int, seed: Any, streams: int) -> int:
    """Call up to two pieces on each block in turn; return a status that is not DONE, if any.

    With ``streams`` 1 every block has its own seed, and with 0 all have the same.
    """
    board[0, _FIRST], board[0, _SECOND], board[0, _FRAME] = first, second, frame
    board[0, _SEED], board[0, _STREAMS] = seed, streams
    job = board[0, _JOB] + 1
    atomic_store(board.ctypes.data + 8 * _JOB, job)
    status = _do_share(board, job - job)
    for member in range(1, len(board)):
        _try_share(board, member, job)
        while atomic_load(board.ctypes.data + member * board.strides[0] + 8 * _FINISHED) != job:
            call_kernel(board[0, _PAUSE], 0, 0, 0, 0)
        status = status or board[member, _STATUS]
    return int(status)


@jit()
def _serve(board: Any, member: int) -> None:
    seen = 0
    while seen != _DISMISSED:
        job = atomic_load(board.ctypes.data + 8 * _JOB)
        if job in (seen, _DISMISSED):
            call_kernel(board[0, _PAUSE], 0, 0, 0, 0)
        else:
            _try_share(board, member, job)
        seen = job


@contextlib.contextmanager
def helped(board: Any) -> Iterator[None]:
    """Have the other members of a team serve its board while the block runs."""
    threads = [threading.Thread(target=_serve, args=(board, m)) for m in range(1, len(board))]
    board[0, _JOB], board[1:] = 0, 0
    try:
        for thread in threads:
            thread.start()
        yield
    finally:
        board[0, _JOB] = _DISMISSED
        for thread in threads:
            thread.join()
