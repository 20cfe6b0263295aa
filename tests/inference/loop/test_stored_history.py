"""A history on disk equals the one in memory, and a request that cannot fit is refused."""

import json
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from interrupts import until_done

import seqmc as sq
from cases import CASES, autoregression
from checks import assert_same
from seqmc._compat import groups_of
from seqmc.evaluation._base import steps
from seqmc.inference._loop import storage

pytestmark = pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")
Y = 2 * np.sin(np.arange(23.0))


@pytest.fixture(autouse=True)
def short_stretches(monkeypatch):
    monkeypatch.setattr(storage, "STRETCH", 10_000)


def fit(y=Y, **options):
    usual = {"method": "bootstrap", "params": {"rho": 0.8, "sigma": 0.6}, "particles": 45}
    return sq.sample(autoregression(), y, **usual | {"chains": 2, "random_seed": 3} | options)


@pytest.mark.parametrize(
    ("method", "kept"),
    [
        ("bootstrap", {}),
        ("bootstrap", {"every": 2}),
        ("bootstrap", {"last": 11}),
        ("guided", {}),
        ("sqmc", {}),
        (sq.Bootstrap(smoother="ancestry"), {}),
        ("bootstrap", {"params": {"rho": 0.8}}),
        ("resample_move", {}),
        ("resample_move", {"every": 2}),
        ("resample_move", {"params": {"rho": 0.8}}),
        (sq.ResampleMove(smoother="backward"), {}),
        (sq.ResampleMove(smoother=sq.FixedLag(3)), {}),
        (sq.Bootstrap(smoother=sq.FixedLag(3)), {}),
    ],
)
def test_it_equals_the_history_in_memory(method, kept, tmp_path):
    kept = dict(kept)
    options = {"method": method} | ({"params": kept.pop("params")} if "params" in kept else {})
    stored = fit(history=sq.History(store=tmp_path / "a.zarr", **kept), **options)
    assert not stored.particles["x"].variable._in_memory
    expected = fit(history=sq.History(**kept), **options)
    assert_same(stored, expected)
    assert [each.name for each in tmp_path.iterdir()] == ["a.zarr"]
    sq.save(sq.load(tmp_path / "a.zarr"), tmp_path / "a.nc")
    assert_same(sq.load(tmp_path / "a.nc"), expected)


@pytest.mark.parametrize(
    ("name", "method"),
    [("vector_state", "bootstrap"), ("hidden_markov", "bootstrap"), ("scalar", "marginalized")],
)
def test_other_states(name, method, tmp_path):
    case = CASES[name]()
    stored = case.sample(method, particles=45, history=sq.History(store=tmp_path / "a.zarr"))
    expected = case.sample(method, particles=45, history="full")
    for group in ("posterior", "filtering", "sample_stats"):
        assert groups_of(stored)[group].equals(groups_of(expected)[group])
    if method == "bootstrap":  # Otherwise the linear states are fresh draws.
        assert_same(stored, expected)


def test_it_is_diagnosed_and_plotted_a_few_steps_at_a_time(tmp_path, monkeypatch):
    def readings(result):
        band = sq.plot_filtered(result).collections[0].get_paths()[0].vertices
        ax = sq.plot_genealogy(result, chain=1)
        lines, cloud = ax.collections[0].get_segments(), ax.lines[0].get_xydata()
        plt.close("all")
        pit = sq.predictive_checks(autoregression(), result, random_seed=1)["y_pit"]
        return band, lines, cloud, pit, sq.diagnose(result)["value"]

    expected = readings(fit(history="full"))
    monkeypatch.setattr(steps, "BLOCK", 2000)
    stored = fit(history=sq.History(store=tmp_path / "a.zarr"))
    for found, wanted in zip(readings(stored), expected, strict=True):
        np.testing.assert_array_equal(found, wanted)
    assert not any(each.variable._in_memory for each in stored.particles.data_vars.values())


@pytest.mark.parametrize(
    "method",
    ["bootstrap", sq.Guided(smoother=sq.FixedLag(3)), sq.ResampleMove(smoother=sq.FixedLag(3))],
)
def test_it_resumes(method, tmp_path):
    options = {"history": sq.History(store=tmp_path / "a.zarr"), "checkpoint": tmp_path / "a.npz"}
    resumed, calls = until_done(lambda: fit(method=method, **options), 7)
    assert calls > 2
    assert_same(resumed, fit(method=method))
    assert [each.name for each in tmp_path.iterdir()] == ["a.zarr"]


def test_an_earlier_store_goes_only_when_asked_and_only_for_a_whole_one(tmp_path):
    path = tmp_path / "a.zarr"
    fit(history=sq.History(store=path))
    with pytest.raises(FileExistsError, match="overwrite=True"):
        fit(history=sq.History(store=path))
    with pytest.raises(FileExistsError, match="no stored history"):
        fit(history=sq.History(store=tmp_path, overwrite=True))
    again = sq.History(store=path, overwrite=True)
    with pytest.raises(sq.CollapseError):
        fit(np.append(Y, 1e200), history=again)
    assert list(tmp_path.iterdir()) == [path]
    assert_same(sq.load(path), fit())
    assert_same(fit(-Y, history=again), fit(-Y))


def test_ctrl_c_between_the_renames_puts_the_earlier_store_back(tmp_path, monkeypatch):
    history = sq.History(store=tmp_path / "a.zarr", overwrite=True)
    fit(history=history)
    rename = type(tmp_path).rename

    def interrupted(source, target):
        if source.name.startswith(".partial-"):
            raise KeyboardInterrupt
        return rename(source, target)

    monkeypatch.setattr(type(tmp_path), "rename", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fit(-Y, history=history)
    assert_same(sq.load(history.store), fit())


def test_a_damaged_store_is_refused(tmp_path):
    path = tmp_path / "a.zarr"
    fit(history=sq.History(store=path))
    layout = path / "particles" / "x" / "zarr.json"
    whole = layout.read_text()
    layout.write_text(json.dumps(json.loads(whole) | {"codecs": [{"name": "numcodecs.pickle"}]}))
    with pytest.raises(sq.DataError, match="damaged"):
        sq.load(path)
    layout.write_text(whole)
    (layout.parent / "c" / "0" / "1" / "0").unlink()
    with pytest.raises(sq.DataError, match="incomplete"):
        sq.load(path)


def test_a_method_without_particles_says_so(tmp_path):
    with pytest.raises(sq.ModelError, match="last="):
        fit(method="kalman", history=sq.History(store=tmp_path / "a.zarr"))


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"y": np.zeros(100_000), "particles": 10**7, "history": "full"}, "TiB.*store="),
        ({"particles": 2 * 10**9, "chains": 100, "history": "none"}, "fewer particles"),
        ({"y": np.zeros(100_000), "draws": 10**7, "history": "full"}, "fewer draws"),
        ({"method": "smc2", "params": None, "particles": 2 * 10**9, "draws": 9}, "fewer particles"),
    ],
)
def test_a_request_that_cannot_fit_is_refused_at_once(options, remedy):
    with pytest.raises(sq.ModelError, match=f"no room.*{remedy}"):
        fit(**options)


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
def test_a_history_larger_than_a_memory_cap(tmp_path):
    script = """
import resource, numpy as np, psutil, seqmc as sq
def fit(particles, history):
    return sq.sample(
        sq.models.stochastic_volatility(), np.ones(500), method="bootstrap", particles=particles,
        params={"mu": 0, "rho": 0.9, "sigma": 0.3}, chains=1, cores=1, draws=50, history=history,
    )
fit(100, sq.History(store="small.zarr"))
cap = psutil.Process().memory_info().data + 350 * 2**20
resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
try:
    fit(50_000, "full")
except sq.ModelError as error:
    print(error)
particles = fit(50_000, sq.History(store="large.zarr")).particles
print(particles.nbytes > 450 * 2**20, np.exp(particles["log_weight"][0, 250]).sum().item())
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
    refusal, figures = done.stdout.splitlines()
    assert "store=" in refusal
    assert figures.split()[0] == "True"
    assert float(figures.split()[1]) == pytest.approx(1)


def test_a_store_of_format_1_opens_whole():
    stored = sq.load(Path(__file__).parents[2] / "io" / "fixtures" / "format1.zarr")
    particles = stored.particles
    assert dict(particles.sizes) == {"chain": 1, "time": 3, "particle": 8}
    assert stored.observed_data["y"].values.tolist() == [0.5, -1, 2]
    means = (np.exp(particles["log_weight"]) * particles["x"]).sum("particle")
    np.testing.assert_allclose(means, stored.filtering["x_mean"])
