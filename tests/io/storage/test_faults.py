"""A full disk, a kill or Ctrl-C never damages an earlier file."""

import json
import os
import pickle
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from handmade import handmade

import seqmc as sq
from seqmc.io._storage import netcdf

FILES = ["result", "checkpoint", "table", "report", "maps", "history"]


@pytest.fixture(scope="module")
def trials(tmp_path_factory):
    if sys.platform != "linux":
        pytest.skip("the trials fork, and limit the size of files")
    folder = tmp_path_factory.mktemp("faults")
    command = [sys.executable, "-B", str(Path(__file__).with_name("failing_writes.py")), folder]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run(command, env=environment, capture_output=True, check=False, timeout=300)
    assert done.returncode == 0, done.stderr.decode()
    return folder, json.loads(done.stdout)


def test_a_full_disk_or_a_kill_leaves_the_earlier_file(trials):
    folder, outcomes = trials
    assert list(outcomes) == FILES
    for name, found in outcomes.items():
        assert all(found["errors"]), name
        assert found["kept_when_full"], name
        assert found["exit"] == -signal.SIGXFSZ, name
        assert found["kept_when_killed"], name
        assert found["replaced"], name
        assert not found["litter"], name
        for error in found["errors"]:
            assert f"Cannot write {folder / name}" in error
            assert ".partial" not in error


def test_ctrl_c_during_a_save_leaves_the_earlier_result(tmp_path, monkeypatch):
    path = tmp_path / "fit.nc"
    sq.save(handmade(method="first"), path)
    add, added = netcdf._Variables.add, []

    def interrupted(self, source, target):
        added.append(source)
        if len(added) == 3:
            os.kill(os.getpid(), signal.SIGINT)
            deadline = time.monotonic() + 30
            while not self._file.failure and time.monotonic() < deadline:
                time.sleep(0.01)
        add(self, source, target)

    monkeypatch.setattr(netcdf._Variables, "add", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            sq.save(handmade(), path, overwrite=True)
    finally:
        signal.signal(signal.SIGINT, before)
    assert len(added) == 3
    assert list(tmp_path.iterdir()) == [path]
    assert sq.load(path).attrs["method"] == "first"


def test_a_result_cut_anywhere_is_refused(tmp_path):
    path = tmp_path / "fit.nc"
    sq.save(handmade(), path)
    for size in np.linspace(path.stat().st_size - 1, 8, 40).astype(int):
        os.truncate(path, size)
        with pytest.raises(sq.DataError, match=r"fit\.nc is truncated"):
            sq.load(path)


def test_a_damaged_index_of_chunks_is_not_read_as_missing_values(tmp_path):
    path = tmp_path / "fit.nc"
    sq.save(handmade(x=np.ones((2, 5, 3000))), path)
    with h5py.File(path) as file:
        address = file["particles/x"].id.get_chunk_info(1).byte_offset.to_bytes(8, "little")
    whole = path.read_bytes()
    assert whole.count(address) == 1
    path.write_bytes(whole.replace(address, b"\xff" * 8))  # HDF5's "never written"
    with pytest.raises(sq.DataError, match="damaged"):
        sq.load(path)


def test_load_runs_no_code_from_a_file(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    (tmp_path / "pickled.nc").write_bytes(pickle.dumps(Trap()))
    with pytest.raises(sq.DataError, match="not a netCDF"):
        sq.load(tmp_path / "pickled.nc")

    sq.save(handmade(time=pd.date_range("2020", periods=5)), path := tmp_path / "fit.nc")
    code = f"__import__('os').mkdir({str(tmp_path / 'ran')!r})"
    for place, name in [("filtering/time", "seqmc_dtype"), ("/", "seqmc_json_attrs")]:
        with h5py.File(changed := shutil.copy(path, tmp_path / "changed.nc"), "r+") as file:
            file[place].attrs[name] = code
        with pytest.raises(sq.DataError, match="damaged"):
            sq.load(changed)
    assert not (tmp_path / "ran").exists()
