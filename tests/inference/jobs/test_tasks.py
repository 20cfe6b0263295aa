"""Tasks give one answer on threads and on workers, after a death and after a resume."""

import os
import signal
import socket
import sys
import threading
import time
import types
import uuid
import warnings
from pathlib import Path

import cloudpickle
import numpy as np
import pytest
from distributed import Client, LocalCluster

import seqmc as sq
from seqmc._errors import warn
from seqmc.cli import _cluster as command_line
from seqmc.inference._jobs import cluster as _cluster
from seqmc.inference._jobs.tasks import run_tasks

# As for functions in a notebook, the workers do not import this module.
cloudpickle.register_pickle_by_value(sys.modules[__name__])

ITEMS = range(24)


def walk(scale, item):
    return {"path": scale * np.random.default_rng(item).normal(size=50).cumsum(), "item": item}


def assert_walks(results):
    np.testing.assert_equal(results, [walk(2.0, item) for item in ITEMS])


def logged(folder, item):
    """Leave a file for each call, whichever process makes it."""
    (folder / f"{item}-{uuid.uuid4().hex}").touch()
    return walk(2.0, item)


def take_calls(folder):
    files = [path for path in folder.iterdir() if path.is_file()]
    for path in files:
        path.unlink()
    return sorted(int(path.name.split("-")[0]) for path in files)


@pytest.fixture(params=["serial", "threads", "dask"])
def place(request):
    if request.param == "dask":
        return {"client": request.getfixturevalue("client")}
    return {"cores": 1 if request.param == "serial" else 3}


def test_results_come_in_order(place):
    def early_ones_last(scale, item):
        time.sleep(0.05 * (item < 2))
        return walk(scale, item)

    assert_walks(run_tasks(early_ones_last, ITEMS, shared=2.0, **place))
    assert run_tasks(walk, [], **place) == []


def test_an_error_is_raised_as_itself_and_stops_the_rest(place, tmp_path):
    def fail(folder, item):
        if item == 1:
            raise sq.CollapseError("no weight", step=7)
        time.sleep(0.02)
        return logged(folder, item)

    with pytest.raises(sq.CollapseError, match=r"^no weight$") as caught:
        run_tasks(fail, range(2000), shared=tmp_path, **place)
    assert caught.value.step == 7
    assert len(take_calls(tmp_path)) < 1000


def test_a_warning_is_issued_once_by_the_caller(place):
    with warnings.catch_warnings(record=True) as issued:
        warnings.simplefilter("always")
        run_tasks(lambda _, item: warn("thin"), ITEMS, **place)
    ours = [each for each in issued if each.category is sq.SamplingWarning]
    assert [(str(each.message), each.filename) for each in ours] == [("thin", __file__)]


def test_ctrl_c_keeps_what_is_saved_and_the_job_resumes(place, tmp_path):
    options = {"store": tmp_path / "blocks", "identity": "a"}
    seen = []

    def interrupt(index, _):
        seen.append(index)
        if len(seen) == 5:
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        run_tasks(walk, ITEMS, shared=2.0, watch=interrupt, **options, **place)
    saved = {int(path.name.split("-")[1]) for path in options["store"].iterdir()}
    assert set(seen) <= saved < set(ITEMS)
    assert_walks(run_tasks(logged, ITEMS, shared=tmp_path, **options, **place))
    assert take_calls(tmp_path) == sorted(set(ITEMS) - saved)


def test_only_whole_blocks_of_the_same_job_are_reused(tmp_path):
    options = {"shared": tmp_path, "store": tmp_path / "blocks", "identity": "a"}
    run_tasks(logged, ITEMS, **options)
    take_calls(tmp_path)
    files = sorted(options["store"].iterdir())
    files[0].write_bytes(b"")
    files[1].write_bytes(files[1].read_bytes()[:-100])
    flipped = bytearray(files[2].read_bytes())
    flipped[300] ^= 1
    files[2].write_bytes(flipped)
    files[3].write_bytes(files[4].read_bytes())
    files[5].unlink()
    assert_walks(run_tasks(logged, ITEMS, **options))
    assert take_calls(tmp_path) == [0, 1, 2, 3, 5]

    run_tasks(logged, [0, 100], **options)
    assert take_calls(tmp_path) == [100]
    run_tasks(logged, ITEMS, **options | {"identity": "b"})
    assert take_calls(tmp_path) == list(ITEMS)


def test_the_store_holds_no_pickles(tmp_path):
    class Marker:
        def __reduce__(self):
            return Path.touch, (tmp_path / "unpickled",)

    options = {"shared": 2.0, "store": tmp_path / "blocks", "identity": "a"}
    run_tasks(walk, ITEMS, **options)
    np.savez(min(options["store"].iterdir()), path=np.array([Marker()]))
    assert_walks(run_tasks(walk, ITEMS, **options))
    assert not (tmp_path / "unpickled").exists()

    with pytest.raises(ValueError, match="Object arrays"):
        run_tasks(lambda *_: {"x": np.array([None])}, [0], store=tmp_path / "other", identity="a")
    assert not list((tmp_path / "other").iterdir())


def test_what_is_shared_is_unpacked_once_by_each_worker(client):
    class Stamp:
        def __reduce__(self):
            return uuid.uuid4, ()

    found = set(
        run_tasks(lambda stamp, _: (os.getpid(), stamp), ITEMS, shared=Stamp(), client=client)
    )
    assert len(found) == len({pid for pid, _ in found}) == 2


def test_the_job_outlives_all_its_workers(client, tmp_path):
    """Every copy of what is shared is lost as well."""
    first = set(client.run(os.getpid).values())

    def fatal(scale, item):
        if item >= 12 and os.getpid() in first:
            os._exit(1)
        return walk(scale, item)

    assert_walks(run_tasks(fatal, ITEMS, shared=2.0, client=client))
    client.wait_for_workers(2)
    assert first != set(client.run(os.getpid).values())


def test_a_cluster_that_cannot_serve_is_refused(client, monkeypatch):
    with pytest.raises(sq.ModelError, match=r"must be a dask\.distributed\.Client.*got str"):
        run_tasks(walk, ITEMS, client=client.scheduler.address)
    with pytest.raises(sq.ModelError, match="Cannot send the job"):
        run_tasks(walk, ITEMS, shared=threading.Lock(), client=client)
    monkeypatch.setitem(sys.modules, "only_here", types.ModuleType("only_here"))
    with pytest.raises(sq.ModelError, match="cannot import 'only_here'"):
        run_tasks(walk, ITEMS, shared=sys.modules["only_here"], client=client)
    monkeypatch.setattr(_cluster, "__version__", "0.0.0")
    with pytest.raises(ConnectionError, match=r"the client has seqmc 0\.0\.0"):
        run_tasks(walk, ITEMS, client=client)


@pytest.mark.parametrize(("module", "name"), [("pymc", "PyMC"), ("pytensor", "PyTensor")])
def test_workers_need_the_same_pymc_and_pytensor(client, monkeypatch, module, name):
    monkeypatch.setitem(sys.modules, module, types.SimpleNamespace(__version__="0.0.1"))
    with pytest.raises(ConnectionError, match=rf"{name} [1-9].*the client has .*{name} 0\.0\.1"):
        run_tasks(walk, ITEMS, client=client)


def test_an_adaptive_cluster_starts_from_no_workers(monkeypatch):
    monkeypatch.setattr(_cluster, "_FIRST_WAIT", 0.0)
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=0, host="127.0.0.1", scheduler_kwargs=quiet) as cluster,
        Client(cluster, set_as_default=False) as empty,
    ):
        cluster.adapt(minimum=0, maximum=1, interval="200ms", wait_count=50)
        assert_walks(run_tasks(walk, ITEMS, shared=2.0, client=empty))


def test_a_cluster_without_workers_is_refused(monkeypatch):
    monkeypatch.setattr(_cluster, "_FIRST_WAIT", 0.0)
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=0, host="127.0.0.1", scheduler_kwargs=quiet) as cluster,
        Client(cluster, set_as_default=False) as empty,
        pytest.raises(ConnectionError, match="has no workers"),
    ):
        run_tasks(walk, ITEMS, client=empty)
    with pytest.raises(ConnectionError, match="client is closed"):
        run_tasks(walk, ITEMS, client=empty)


def test_the_command_line_connects_and_leaves_the_cluster_running(client):
    with command_line.connect(None) as none:
        assert none is None
    with command_line.connect(client.scheduler.address) as second:
        assert_walks(run_tasks(walk, ITEMS, shared=2.0, client=second))
    assert second.status == "closed"
    assert len(client.nthreads()) == 2


def test_the_command_line_says_why_it_cannot_connect(monkeypatch):
    def refused(address, kind, message):
        with pytest.raises(kind, match=message) as caught, command_line.connect(address):
            pass
        assert "\n" not in str(caught.value)

    monkeypatch.setattr(command_line, "_TIMEOUT", 0.3)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        refused(address, ConnectionError, f"Cannot connect to a Dask scheduler at {address}")
    for mistake in ("", "127.0.0.1", "tcp://127.0.0.1:port", "http://127.0.0.1:0"):
        refused(mistake, sq.ModelError, "must be an address like")
    monkeypatch.setitem(sys.modules, "distributed", None)
    refused(address, sq.ModelError, r"seqmc\[cluster\]")
