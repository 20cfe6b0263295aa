"""Tasks on the workers of a dask.distributed cluster.

What the tasks share is itself the result of a task. The scheduler keeps that task's recipe, so it
can make the value again if the workers that hold it die, which it cannot do for scattered data.

The scheduler imports this module, and nothing that imports PyMC: functions and items pass it as
bytes.
"""

from __future__ import annotations

import asyncio
import contextlib
import pickle
import queue
import sys
import threading
import time
import traceback
import uuid
import warnings
import weakref
from collections.abc import Callable, Generator, Mapping
from itertools import islice
from typing import Any, NamedTuple

from seqmc import __version__
from seqmc._errors import Held, ModelError, held_warnings

#: Seconds to wait for a first worker, and for another when all have gone in the middle of a job.
_FIRST_WAIT, _LATER_WAIT = 10.0, 120.0
#: Seconds to wait for a first worker that is known to be coming, perhaps through a batch queue.
_SCALING_WAIT = 1800.0
#: Tasks in flight for each thread of the cluster.
_AHEAD = 2


class Finished(NamedTuple):
    """The result of a task, and the warnings that it gave."""

    position: int
    result: Any
    warnings: Held


class _Failed(NamedTuple):
    error: Exception
    trace: str


class WorkerTraceback(Exception):
    """Shows, as the cause of an error, where on a worker it was raised."""


def check_client(client: Any) -> None:
    """Refuse anything but None or an open, blocking Dask client."""
    if client is None:
        return
    distributed = sys.modules.get("distributed")
    if distributed is None or not isinstance(client, distributed.Client):
        raise ModelError(
            "client must be a dask.distributed.Client, such as Client(address) or Client(cluster); "
            f"got {type(client).__name__}."
        )
    if client.asynchronous:
        raise ModelError("client is asynchronous. Make one with asynchronous=False.")
    if client.status != "running":
        raise ConnectionError(f"The Dask client is {client.status}. Connect a new one.")


def _is_scaling(client: Any) -> bool:
    """Tell whether the client's own cluster is adaptive, or has been asked for workers."""
    adaptive = getattr(client.cluster, "_adaptive", None)
    return bool(getattr(adaptive, "periodic_callback", None) or getattr(client.cluster, "plan", ()))


def worker_threads(client: Any) -> dict[str, int]:
    """Return the threads of each worker, by address, after a wait if there is none."""
    if threads := client.nthreads():
        return dict(threads)
    # An adaptive cluster starts a worker only once a task is waiting for one.
    demand, start = client.submit(int, key=f"seqmc_start-{uuid.uuid4().hex}"), time.monotonic()
    try:
        while not (threads := client.nthreads()):
            waited, address = time.monotonic() - start, client.scheduler.address
            if waited > _SCALING_WAIT:
                raise ConnectionError(
                    f"The Dask cluster at {address} has no workers after {waited:.0f} s, though it "
                    "was asked for some. See its logs and its queue. To wait longer, call "
                    "cluster.adapt(minimum=1) and then client.wait_for_workers(1)."
                )
            if waited > _FIRST_WAIT and not _is_scaling(client):
                raise ConnectionError(
                    f"The Dask scheduler at {address} has no workers. Start some with 'dask worker "
                    f"{address}'. If they are on their way, call client.wait_for_workers(1) first; "
                    "an adaptive cluster then needs cluster.adapt(minimum=1)."
                )
            time.sleep(0.1)
    finally:
        demand.release()
    return dict(threads)


def _software_reader() -> Callable[..., str]:
    # Nested, so that it travels by value to workers that cannot import this module.
    def read(seqmc: str | None = None) -> str:
        import sys
        from importlib import metadata

        def version(name: str) -> str:
            # A process keeps what it has imported, whatever has been installed since.
            try:
                return getattr(sys.modules.get(name), "__version__", "") or metadata.version(name)
            except metadata.PackageNotFoundError:
                return "missing"

        try:
            from seqmc import __version__ as installed
        except ImportError:
            return "no seqmc"
        # A model travels as a pickled graph, which only the same PyMC and PyTensor read alike.
        return (
            f"seqmc {seqmc or installed} on Python {sys.version_info[0]}.{sys.version_info[1]} "
            f"with PyMC {version('pymc')} and PyTensor {version('pytensor')}"
        )

    return read


def _software() -> str:
    return _software_reader()(__version__)


def _mismatch(worker: str, theirs: str, ours: str) -> ConnectionError:
    return ConnectionError(
        f"{worker} has {theirs}, but the client has {ours}. Install the same on every worker, and "
        "restart them."
    )


def _check_software(client: Any) -> None:
    for address, theirs in client.run(_software_reader(), on_error="ignore").items():
        if theirs != _software():
            raise _mismatch(f"The Dask worker at {address}", theirs, _software())


def _pack(value: Any) -> bytes:
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps(value))
    except (pickle.PicklingError, TypeError, ValueError) as error:
        raise ModelError(
            f"Cannot send the job to the Dask workers: {error}. Its functions must not refer to "
            "open files, locks or connections."
        ) from error


class _Parcel:
    """What the tasks of a job share. A worker unpacks it once, or once for each of its threads."""

    def __init__(self, job: str, packed: bytes, software: str, private: bool) -> None:
        self.job, self.packed, self.software, self.private = job, packed, software, private
        self._opened: dict[int, Any] = {}
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _parcel, (self.job, self.packed, self.software, self.private)

    def open(self) -> Any:
        # A worker may have joined since the client checked.
        if self.software != _software():
            raise _mismatch("A Dask worker", _software(), self.software)
        owner = threading.get_ident() if self.private else 0
        with self._lock:
            if owner not in self._opened:
                try:
                    self._opened[owner] = pickle.loads(self.packed)
                except ModuleNotFoundError as error:
                    raise ModelError(
                        f"A Dask worker cannot import {error.name!r}, which the job uses. Install "
                        "it on the workers, or send it along with "
                        f"cloudpickle.register_pickle_by_value({error.name})."
                    ) from error
            return self._opened[owner]


_parcels = weakref.WeakValueDictionary[str, _Parcel]()


def _parcel(job: str, packed: bytes, software: str, private: bool) -> _Parcel:
    """Return this process's one parcel of a job, however often it arrives."""
    return _parcels.setdefault(job, _Parcel(job, packed, software, private))


def _hold(parcel: _Parcel) -> _Parcel:
    """Keep a parcel open on a worker, though Dask drops the copy of one that is briefly idle."""
    return parcel


def _run(parcel: _Parcel, index: int, item: bytes) -> Finished | _Failed:
    """Run a task on a worker. An error is returned, since Dask would log it and may wrap it."""
    try:
        function, shared = parcel.open()
        with held_warnings() as held:
            return Finished(index, function(shared, pickle.loads(item)), held)
    except Exception as error:
        trace = traceback.format_exc()
        try:
            return _Failed(pickle.loads(_pack(error)), trace)
        except Exception:
            return _Failed(RuntimeError(f"{type(error).__name__}: {error}"), trace)


def _collect(future: Any) -> Finished:
    from distributed import KilledWorker

    try:
        outcome: Finished | _Failed = future.result()
    except KilledWorker as error:
        raise ConnectionError(
            "Every Dask worker that took up one of the tasks died. The usual cause is too little "
            "memory; see the workers' logs."
        ) from error
    except (Exception, asyncio.CancelledError) as error:
        raise ConnectionError(f"The Dask cluster did not finish a task: {error}") from error
    if isinstance(outcome, _Failed):
        raise outcome.error from WorkerTraceback(f"\n{outcome.trace}")
    return outcome


def on_cluster(
    client: Any,
    function: Callable[[Any, Any], Any],
    shared: Any,
    items: Mapping[int, Any],
    private: bool,
) -> Generator[Finished, None, None]:
    """Yield each task as it ends. Closing the generator cancels the others."""
    threads = worker_threads(client)
    _check_software(client)
    job, packed = uuid.uuid4().hex, _pack((function, shared))
    # Dask would queue the first tasks where the parcel is, and only later think of moving them.
    order = [w for turn in range(max(threads.values())) for w in threads if turn < threads[w]]
    seats = dict(zip(items, order, strict=False))
    waiting, ended = iter(items), queue.SimpleQueue[Any]()
    running: dict[str, Any] = {}

    def submit(name: str, *call: Any, **placement: Any) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return client.submit(*call, key=name, **placement)

    parcel = submit(f"seqmc_shared-{job}", _parcel, job, packed, _software(), private)
    holders = [
        submit(f"seqmc_hold-{job}-{k}", _hold, parcel, workers=[worker], allow_other_workers=True)
        for k, worker in enumerate(islice(threads, len(items)))
    ]
    try:
        counted = staffed = time.monotonic()
        while True:
            room = _AHEAD * max(sum(threads.values()), 1) - len(running)
            for index in islice(waiting, max(room, 0)):
                seat = seats.get(index)
                placement = {"workers": [seat], "allow_other_workers": True} if seat else {}
                key = f"seqmc-{job}-{index}"
                running[key] = submit(key, _run, parcel, index, _pack(items[index]), **placement)
                running[key].add_done_callback(ended.put)
            if not running:
                return
            try:
                future = ended.get(timeout=0.2)
            except queue.Empty:
                pass
            else:
                yield _collect(running.pop(future.key))
                future.release()
            if time.monotonic() - counted > 1:
                check_client(client)
                threads, counted = client.nthreads(), time.monotonic()
                staffed = counted if threads else staffed
                if counted - staffed > _LATER_WAIT:
                    raise ConnectionError(
                        f"All Dask workers have been gone for {_LATER_WAIT:.0f} s. See their logs, "
                        "start others and run the job again."
                    )
    finally:
        if client.status == "running":
            with contextlib.suppress(OSError):
                client.cancel([*running.values(), *holders, parcel])
