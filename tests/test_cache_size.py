import os
import subprocess
import sys

import pytest

from seqmc import DataError, _cache

KEYS = [f"{number:064x}" for number in range(30)]
CODE = bytes(968)  # 1,000 bytes with its checksum


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SEQMC_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("SEQMC_CACHE_MB", "0.01")
    return tmp_path / "kernels"


def size_of(folder):
    return sum(path.stat().st_size for path in folder.iterdir())


def test_the_least_recently_used_go_first(folder):
    for age, key in enumerate(KEYS):
        _cache.write(key, CODE)
        os.utime(folder / f"{key}.bin", (age, age))  # The clock may be too coarse to order them.
        assert _cache.read(KEYS[0]) == CODE
        assert size_of(folder) <= 10_000
    kept = [key for key in KEYS[1:] if _cache.read(key)]
    assert len(kept) >= 8
    assert kept == KEYS[-len(kept) :]


def test_only_entries_and_their_leftovers_are_deleted(folder, monkeypatch):
    folder.mkdir()
    for name in ("notes.bin", "notes.tmp", "tmpabcd1234.tmp"):
        (folder / name).write_bytes(CODE)
    monkeypatch.setenv("SEQMC_CACHE_MB", "0")
    _cache.write(KEYS[0], CODE)
    assert {path.name for path in folder.iterdir()} == {"notes.bin", "notes.tmp"}


def test_processes_that_trim_at_once_read_whole_entries_or_none(folder):
    code = """if True:
        from seqmc import _cache
        for turn in range(300):
            key = f"{turn * 7 % 30:064x}"
            assert _cache.read(key) in (None, 15 * key.encode())
            _cache.write(key, 15 * key.encode())
    """
    processes = [subprocess.Popen([sys.executable, "-c", code]) for _ in range(3)]
    assert [process.wait() for process in processes] == [0, 0, 0]
    assert 0 < size_of(folder) <= 12_000  # Each may have written a tenth since it last looked.


@pytest.mark.parametrize("setting", ["1GB", "-1", "nan"])
def test_a_bad_limit_is_named_and_the_remedy_works(folder, monkeypatch, setting):
    monkeypatch.setenv("SEQMC_CACHE_MB", setting)
    with pytest.raises(DataError, match="SEQMC_CACHE_MB must be a number"):
        _cache.write(KEYS[0], CODE)
    monkeypatch.setenv("SEQMC_CACHE_MB", "inf")
    for key in KEYS:
        _cache.write(key, CODE)
    assert size_of(folder) == 30_000
