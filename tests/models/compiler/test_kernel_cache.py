"""Compiled code is reused, and no state of the cache folder does harm."""

import os
import subprocess
import sys
from dataclasses import astuple
from pathlib import Path

import llvmlite.binding as llvm
import numpy as np
import pytest
from kernel_runs import OUTPUT, X, Y, run

from seqmc import _cache as cache
from seqmc.models._compiler.backends import codegen, jit, rolled
from seqmc.models._compiler.backends.templates import Forest
from seqmc.models._compiler.scalars import graph, matrices
from seqmc.models._compiler.scalars.schedule import schedule

SCRIPT = """
from dataclasses import astuple
from kernel_runs import X, run
from seqmc import _cache as cache
from seqmc.models._compiler.scalars import graph

value = graph.special("gammaln", X) + graph.variate("poisson", X) + X**1.7 + graph.normal()
entry = graph.table(graph.Table([1.0, 2.0, 3.0]), X)
print(run([value, entry], [2.0]).sum(), *astuple(cache.statistics))
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SEQMC_CACHE_DIR", str(tmp_path))
    monkeypatch.delenv("SEQMC_CPU", raising=False)
    monkeypatch.setattr(cache, "statistics", cache.Statistics())
    monkeypatch.setattr(jit, "_loaded", {})
    return tmp_path / "kernels"


def counts_after_a_run(factor=3):
    """Return the counts of kernels compiled, read from disk and found in memory."""
    assert run([X * factor], [2.0]) == 2 * factor
    return astuple(cache.statistics)


def test_memory_comes_first_then_disk():
    assert counts_after_a_run() == (1, 0, 0)
    assert counts_after_a_run() == (1, 0, 1)
    jit._loaded.clear()
    assert counts_after_a_run() == (1, 1, 1)
    assert counts_after_a_run(factor=5) == (2, 1, 1)


def test_each_processor_has_its_own_entry(monkeypatch):
    counts_after_a_run()
    monkeypatch.setenv("SEQMC_CPU", "generic")
    assert counts_after_a_run() == (2, 0, 0)
    monkeypatch.setenv("SEQMC_CPU", "fast")
    with pytest.raises(ValueError, match="'host' or 'generic', not 'fast'"):
        counts_after_a_run()


@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[:-40], lambda data: data[:99] + b"?" + data[100:]],
)
def test_a_damaged_entry_is_rebuilt(folder, damage):
    counts_after_a_run()
    (entry,) = folder.iterdir()
    intact = entry.read_bytes()
    entry.write_bytes(damage(intact))
    jit._loaded.clear()
    assert counts_after_a_run() == (2, 0, 0)
    assert entry.read_bytes() == intact


def test_an_entry_under_another_name_is_not_used(folder):
    cache.write("first", b"code")
    (folder / "first.bin").rename(folder / "second.bin")
    assert cache.read("second") is None


def test_a_folder_that_cannot_be_made_does_no_harm(folder):
    folder.write_text("a file in the way")
    assert counts_after_a_run() == (1, 0, 0)


def test_a_failed_write_leaves_nothing_behind(folder, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(Path, "replace", refuse)
    assert counts_after_a_run() == (1, 0, 0)
    assert not list(folder.iterdir())


def test_concurrent_processes_fill_the_cache_for_a_later_one(folder):
    def start():
        command = [sys.executable, "-c", SCRIPT]
        path = os.pathsep.join([str(Path(__file__).parent), *sys.path])
        environment = {**os.environ, "PYTHONPATH": path}
        return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)

    first, second = (process.communicate()[0].split() for process in [start(), start()])
    later = start().communicate()[0].split()
    assert first[0] == second[0] == later[0]
    assert later[1:] == ["0", "1", "0"]
    assert len(list(folder.iterdir())) == 1


@pytest.mark.parametrize(
    ("triple", "cpu"),
    [("aarch64-unknown-linux-gnu", "generic"), ("x86_64-pc-linux-gnu", "haswell")],
)
def test_the_ir_compiles_for_other_processors(triple, cpu):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        machine = llvm.Target.from_triple(triple).create_target_machine(cpu)
    except RuntimeError:
        pytest.skip(f"this llvmlite has no back end for {triple}")
    value = graph.apply("sin", X) ** Y + graph.variate("standard_t", graph.special("ndtri", X))
    value = graph.table(graph.Table(np.ones(3)), value)
    square = graph.tensor((X + k for k in range(4)), (2, 2))
    solved = matrices.solve(matrices.cholesky(square, True), matrices.product(square, square))
    small, large = schedule([value]), schedule([total := value + solved[1, 1]])
    forest = Forest(large, codegen.shared_nodes(large), [total])
    for text, *_ in (
        codegen.generate(small, codegen.shared_nodes(small), [(OUTPUT, 0, value)]),
        rolled.generate(forest, [(OUTPUT, 0, total)]),
    ):
        assert jit.build(text, machine).startswith(b"\x7fELF")
