import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from interrupts import until_done
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import seqmc as sq
from browser import check_report
from seqmc.cli import main

PREAMBLE = """\
import pymc as pm
import seqmc as sq
_walk = sq.StateSpaceModel(
    initial=lambda: pm.Normal("x", 0, 1),
    transition=lambda x: pm.Normal("x", x, 1),
    observation=lambda x: pm.Normal("y", x, 1),
)
"""
MODELS = """\
walk = again = _walk
driven = _walk.replace(
    priors=lambda: pm.Normal("gain"),
    observation=lambda x, gain, rain_fall: pm.Normal("y", x + gain * rain_fall, 1),
)
if __name__ == "__main__":
    raise RuntimeError
"""
Y, RAIN = np.array([0.5, 2.25, 1.5, 4.5, 2.5, 2.75]), np.array([0, 1, 0, 2, 0, 0])


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    declare(MODELS)
    rows = [
        f"{13 + k}.01.2020;{y};{RAIN[k]};n/a?".replace(f"{y}", f"{y}".replace(".", ","))
        for k, y in enumerate(Y)
    ]
    Path("data.csv").write_text("\n".join(["Gauge 7", "Date; Y ;Rain Fall;note", *rows]), "utf-16")


def declare(source):
    Path("m.py").write_text(PREAMBLE + source, "utf-8")


def fit(*options, data="data.csv", out="out"):
    return main(["fit", "m.py", data, "--out", out, "--seed", "1", "--draws", "20", *options])


def exact(y, times=range(6)):
    return stats.multivariate_normal(
        cov=1 + np.minimum.outer(times, times) + np.eye(len(y))
    ).logpdf(y)


def table(out="out"):
    return pd.read_csv(f"{out}/comparison.csv", index_col="model")


def test_every_model_is_fitted_and_compared(capsys):
    assert fit("--param", "driven:gain=1", "--param", "gain=5") == 0
    found = table()["log_evidence"].to_dict()
    assert found == pytest.approx({"driven": exact(Y - RAIN), "walk": exact(Y)})
    written = {"result.nc", "driven.nc", "walk.nc", "comparison.csv", "report.html"}
    assert {path.name for path in Path("out").iterdir()} == written
    best = sq.load("out/result.nc")
    assert json.loads(best.attrs["fixed_params"]) == {"gain": 1}
    assert best.observed_data.indexes["time"].equals(pd.date_range("2020-01-13", periods=6))
    printed = capsys.readouterr()
    assert printed.out.splitlines()[1].startswith("driven")
    assert "Gauge 7" in printed.err
    assert fit("--model", "walk") == 2
    assert "--overwrite" in capsys.readouterr().err
    assert fit("--model", "walk", "--overwrite") == 0
    assert list(table().index) == ["walk"]


def test_names_stay_text_and_stay_in_the_folder(tmp_path):
    names = ["../../<script>alert(1)</script>$\\x$", "=cmd|a", "RESULT", "nul", "雨", "雪"]
    declare(f"models = {{name: _walk.replace() for name in {names!r}}}")
    assert fit(out="deep/er") == 0
    found = table("deep/er")
    assert set(found.index) == {name.replace("=", "'=") for name in names}
    assert {path.name for path in tmp_path.rglob("*.nc")} == {*found["file"], "result.nc"}
    assert {path.parent for path in tmp_path.rglob("*.nc")} == {tmp_path / "deep/er"}
    assert len({file.lower() for file in found["file"]} - {"result.nc", "nul.nc"}) == len(names)
    check_report(Path("deep/er/report.html"), *names)


def test_models_with_and_without_dt_share_their_steps(capsys):
    declare(
        'a = _walk\nb = a.replace(transition=lambda x, dt: pm.Normal("x", x, pm.math.sqrt(dt)))'
    )
    times = np.array([0, 1, 2, 5, 6, 7])
    pd.DataFrame({"Year": 1990 + times, "flow": Y}).to_excel("gaps.xlsx", index=False)
    assert fit(data="gaps.xlsx") == 0
    assert_allclose(table()["log_evidence"], exact(Y, times))
    assert "skip 2 step" in capsys.readouterr().err
    assert (
        fit("--no-time", "--column", "y=FLOW", "--model", "b", data="gaps.xlsx", out="closed") == 0
    )
    assert_allclose(table("closed")["log_evidence"], exact(Y))


def test_a_vector_is_matched_by_its_labels():
    declare(
        'm = _walk.replace(observation=lambda x: pm.Normal("y", x, 1, dims="site"),'
        ' coords={"site": ["North", "South"]})'
    )
    pd.DataFrame({"south": Y, "other": 1, "NORTH": RAIN}).to_csv("sites.csv", index=False)
    assert fit(data="sites.csv") == 0
    assert_array_equal(sq.load("out/m.nc").observed_data["y"], np.transpose([RAIN, Y]))


def test_ctrl_c_keeps_the_work_and_the_same_command_resumes(capsys, monkeypatch):
    options = ("--method", "bootstrap", "--particles", "50", "--param", "gain=1")
    assert fit(*options, out="whole") == 0

    def command():
        capsys.readouterr()
        monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
        if (status := fit(*options)) == 130:
            raise KeyboardInterrupt(capsys.readouterr().err)
        return status

    status, calls = until_done(command, every=4)
    assert (status, calls > 2) == (0, True)
    pd.testing.assert_frame_equal(table(), table("whole"))
    assert not Path("out/.seqmc-blocks").exists()


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ("", [], "m.py declares no model"),
        ("1 / 0", [], "m.py, line 8: ZeroDivisionError"),
        ("def f(:", [], "m.py, line 8: it is not valid Python"),
        ("raise SystemExit(0)", [], "line 8: it exits"),
        ("def f():\n    oops\nm = _walk.replace(initial=f)", [], "line 9: initial() failed"),
        ("m = _walk.replace(observation=lambda x, u: pm.Normal('y', x, u))", [], "--column u="),
        ("a = _walk\nb = a.replace(observation=lambda x: pm.Normal('z', x))", [], "be compared"),
        ("m = _walk.replace(observation=lambda x: pm.Normal('z', x))", [], "--column z="),
        (MODELS, ["--model", "wlak"], "Did you mean 'walk'"),
        (MODELS, ["--param", "gian=1"], "Did you mean 'gain'"),
        (MODELS, ["--param", "walk:gain=1"], "the parameters are none"),
        (MODELS, ["--param", "gain=one"], "must be a number"),
        (MODELS, ["--param", "gain"], "NAME=VALUE"),
        (MODELS, ["--method", "kalman"], "the model 'driven'"),
        (MODELS, ["--method", "kalmann"], "Did you mean"),
        (MODELS, ["--column", "y=note"], "line 3, column 'note': 'n/a?' is not a number"),
        (MODELS, ["--column", "y=flow"], "has no column 'flow'"),
        (MODELS, ["--column", "z=y"], "--column names 'z'"),
        (MODELS, ["--time", "y"], "Or give --sort."),
    ],
)
def test_bad_input_ends_in_one_line(source, options, message, capsys):
    declare(source)
    assert fit(*options) == 2
    last = capsys.readouterr().err.splitlines()[-1]
    assert last.startswith("seqmc: error:")
    assert message in last
    assert not list(Path().glob("out/[!.]*"))


def test_a_precision_is_reached(capsys):
    assert fit("--model", "walk", "--method", "bootstrap", "--precision", "0.01") == 0
    row = pd.read_csv("out/comparison.csv").iloc[0]
    assert abs(row["log_evidence"] - exact(Y)) < 4 * row["mcse"] <= 0.04
    assert fit("--budget", "5", out="other") != 0
    assert "Give --precision too" in capsys.readouterr().err


CLOCKED = """\
def _priors():
    pm.Normal("level", 0, 3, **_DIMS)
filling = sq.StateSpaceModel(
    priors=_priors,
    initial=lambda level: pm.Deterministic("x", level),
    transition=lambda x, flow, dt: pm.Deterministic("x", x + flow * dt),
    observation=lambda x: pm.Normal("y", x, 1),
    max_step=0.5,
)
"""


def test_a_start_and_inputs_at_their_own_times(capsys):
    declare("_DIMS = {}\n" + CLOCKED)
    Path("data.csv").write_text("time,y\n1,1.5\n3,4\n")
    Path("flow.csv").write_text("time,flow\n0,0\n2,2\n4,0\n")
    options = ["--start", "0", "--interpolate", "flow.csv", "--param", "level=1"]
    for out, more, means in (
        ("a", [], [1.25, 1.25 + 0.5 * (1 + 1.5 + 2 + 1.5)]),
        ("b", ["--hold", "flow"], [1, 3]),
    ):
        assert fit(*options, *more, out=out) == 0
        assert_allclose(sq.load(f"{out}/result.nc").filtering["x_mean"][0], means)
    assert fit(*options, "--hold", "flux") != 0
    assert "--hold names 'flux'" in capsys.readouterr().err


def test_a_panel_with_inputs_by_unit(capsys):
    declare("_DIMS = {'dims': 'tank'}\n" + CLOCKED)
    Path("data.csv").write_text("Tank,time,y\nb,1,1.5\na,1,0\nb,3,4\na,2,1\na,3,2\n")
    Path("flow.csv").write_text("tank,time,flow\na,0,1\na,4,1\nb,0,2\nb,4,2\n")
    options = ["--units", "tank", "--start", "0", "--interpolate", "flow.csv"]
    assert fit(*options, "--param", "level=0") == 0
    evidence = pd.read_csv("out/comparison.csv")["log_evidence"].item()
    assert evidence == pytest.approx(stats.norm.logpdf([1.5, 4, 0, 1, 2], [2, 6, 1, 2, 3]).sum())
    Path("data.csv").write_text("Tank,time,y\nb 2,1,1.5\na,1,0\nb\xa02,1,4\n", "utf-8")
    Path("flow.csv").write_text("time,flow\n0,1\n4,1\n")
    assert fit(*options, out="again") != 0
    assert "In tank 'b 2': The time 1 is repeated" in capsys.readouterr().err
