import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from normal_samples import Y, height
from numpy.testing import assert_allclose

import seqmc as sq
from browser import check_report
from seqmc.cli import main
from seqmc.inference._maximum import work

NAME = "../<script>alert(1)</script>$\\x$: =a"
MODELS = f"""\
import pymc as pm
from normal_samples import MODEL as _MODEL
models = {{"zero": _MODEL.replace(), {NAME!r}: _MODEL}}
"""
SEEN = Y[~np.isnan(Y)]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("m.py").write_text(MODELS, "utf-8")
    pd.DataFrame({"year": 2000 + np.arange(len(Y)), "y": Y}).to_csv("data.csv", index=False)


def fit(*options, data="data.csv", out="out"):
    return main(["fit", "m.py", data, "--out", out, "--seed", "1", *options])


def maximize(*options, **where):
    return fit("--maximize", "--param", "zero:mu=0", *options, **where)


def table(name, out="out"):
    return pd.read_csv(f"{out}/{name}.csv", index_col="model")


def test_maxima_and_profiles_are_written_printed_and_compared_again(capsys):
    assert maximize("--starts", "3", "--profile", "mu", "--profile", "zero:variance") == 0
    ranking, profiles = table("comparison"), table("profiles")
    assert_allclose(ranking["aic"][[NAME, "zero"]], [4 - 2 * height(Y), 2 - 2 * height(Y, 0)])
    assert table("estimates").loc[NAME, "parameter"].tolist() == ["mu", "sigma", "variance"]
    assert len(table("starts")) == 6
    assert profiles["parameter"].to_dict() == {NAME: "mu", "zero": "variance"}
    ends = profiles.loc[NAME, ["lower", "upper"]].tolist()
    assert_allclose([height(Y) - height(Y, end) for end in ends], 1.9207, atol=0.01)
    assert sq.load(f"out/{profiles['file'][NAME]}").interval == pytest.approx(ends)
    assert sq.load("out/result.nc").params["mu"] == pytest.approx(SEEN.mean(), abs=1e-4)
    saved = {*ranking["file"], *profiles["file"], "result.nc"}
    assert set(Path().rglob("*.nc")) == {Path("out", file) for file in saved}
    assert "Profile intervals" in capsys.readouterr().out

    assert main(["compare", *(f"out/{file}" for file in ranking["file"]), "--out", "again"]) == 0
    assert_allclose(table("comparison", "again")["weight"], ranking["weight"])
    assert main(["compare", "out/zero.nc", f"out/{profiles['file']['zero']}"]) == 2
    assert "is a profile" in capsys.readouterr().err
    assert maximize("--overwrite", out="again") == 0
    assert not Path("again/profiles.csv").exists()
    check_report(Path("out/report.html"), NAME, "Profiles", "variance")


def test_a_panel():
    frame = pd.DataFrame({"site": ["<a>"] * 7 + ["b"] * 5, "y": Y})
    frame.assign(time=frame.groupby("site").cumcount()).to_csv("long.csv", index=False)
    assert maximize("--units", "site", data="long.csv") == 0
    assert table("comparison")["log_likelihood"][NAME] == pytest.approx(height(Y))
    assert list(sq.load("out/result.nc").unit_log_likelihood.index) == ["<a>", "b"]
    check_report(Path("out/report.html"), "In site '<a>'")


def test_ctrl_c_keeps_the_work_and_the_same_command_resumes(capsys, monkeypatch):
    options = ("--model", "zero", "--profile", "sigma")
    count, run, moves, tasks, last = work.Bar.count, work._run, [], [], 0

    def pressing(bar, done):
        count(bar, done)
        moves.append(done)
        if len(moves) == last:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(work.Bar, "count", pressing)
    monkeypatch.setattr(work, "_run", lambda *given: tasks.append(0) or run(*given))
    assert maximize(*options, out="whole") == 0
    whole, last = len(tasks), 2 * len(moves)
    assert maximize(*options) == 130
    assert "the same command resumes" in capsys.readouterr().err
    tasks.clear()
    assert maximize(*options) == 0
    assert len(tasks) <= 1 < whole
    for name in ("estimates", "profiles"):
        pd.testing.assert_frame_equal(table(name), table(name, "whole"))
    assert not Path("out/.seqmc-blocks").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--maximize", "--chains", "4"], "--chains is for sampling"),
        (["--maximize", "--precision", "0.1"], "--precision is for sampling"),
        (["--maximize", "--history", "auto"], "--history is for sampling"),
        (["--maximize", "--method", "smc2"], "--method must be one of"),
        (["--maximize", "--profile", "sgima"], "Did you mean 'sigma'"),
        (["--maximize", "--profile", "none:mu"], "names the model 'none'"),
        (["--maximize", "--profile", "mu", "--param", "mu=1"], "which --param fixes"),
        (["--profile", "mu"], "Give --maximize too"),
        (["--starts", "1950"], "initial states is --start."),
    ],
)
def test_bad_options_end_in_one_line(options, message, capsys):
    assert fit(*options) == 2
    assert message in capsys.readouterr().err.splitlines()[-1]
    assert not list(Path().glob("out/*"))
