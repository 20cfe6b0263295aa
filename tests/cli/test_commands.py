import subprocess
import sys

import pandas as pd
import pytest
from handmade import handmade

import seqmc as sq
from seqmc.cli import main


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sq.save(handmade([-12, -12.1], fixed_params='{"rho": 1}'), "a.nc")
    sq.save(handmade([-3, -3.1]), "=b.nc")


@pytest.mark.parametrize("arguments", [["--version"], ["--help"], ["demo", "--help"]])
def test_help_imports_nothing_heavy(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "seqmc", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "seqmc" in done.stdout
    assert "argparse" in imported
    assert not imported & {"numpy", "pandas", "xarray", "pymc", "matplotlib"}


def test_compare_prints_the_table_and_then_the_warnings(capsys):
    assert main(["compare", "a.nc", "=b.nc"]) == 0
    header, best, worst, *notes = capsys.readouterr().out.splitlines()
    assert header.split() == ["model", "log_evidence", "mcse", "log_bayes_factor", "probability"]
    assert best.split()[:2] == ["=b", "-3.05"]
    assert worst.split()[3] == "-9.00"
    assert notes[-1] == "  a: conditional on fixed parameters (rho)"


def test_files_of_one_name_are_told_apart(tmp_path, capsys):
    (tmp_path / "other").mkdir()
    sq.save(handmade(), "other/a.nc")
    assert main(["compare", "a.nc", "other/a.nc"]) == 0
    assert "other/a.nc" in capsys.readouterr().out


def test_compare_overwrites_only_when_asked(capsys):
    command = ["compare", "a.nc", "=b.nc", "--out", "new/dir"]
    assert main(command) == 0
    assert list(pd.read_csv("new/dir/comparison.csv")["model"]) == ["'=b", "a"]
    capsys.readouterr()
    assert main(command) == 2
    printed = capsys.readouterr()
    assert "--overwrite" in printed.err
    assert printed.out == ""
    assert main([*command, "--overwrite"]) == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "required"),
        (["dmeo"], "invalid choice"),
        (["demo", "--out", "a.nc"], "is a file"),
        (["demo", "--out", "a.nc/below"], "Cannot make"),
        (["demo", "--out", ""], "empty"),
        (["demo", "--out", "."], "result.nc already exists"),
        (["compare", "a.nc"], "two or more"),
        (["compare", "a.nc", "./a.nc"], "more than once"),
        (["compare", "a.nc", "absent\n.nc"], "No such file"),
        (["compare", "a.nc", "."], "Is a directory"),
        (["compare", "a.nc", "result.nc"], "different data"),
    ],
)
def test_bad_input_ends_with_one_line(arguments, message, capsys):
    sq.save(handmade(y=[1, 2]), "result.nc")
    assert main(arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("seqmc: error: ")
    assert message in line


def test_interrupt(monkeypatch, capsys):
    def interrupted(path):
        raise KeyboardInterrupt

    monkeypatch.setattr("seqmc.io._storage.results.load", interrupted)
    assert main(["compare", "a.nc", "=b.nc"]) == 130
    assert capsys.readouterr().err == "seqmc: interrupted\n"
