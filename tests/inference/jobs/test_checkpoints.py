"""A fit that is stopped and resumed gives the result of an unbroken one, to the last bit."""

import datetime as dt
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from interrupts import until_done

import seqmc as sq
from cases import CASES, autoregression
from checks import assert_same
from seqmc.inference._base import checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")
FIXTURES = Path(__file__).parents[2] / "io" / "fixtures"
PARAMS = {"rho": 0.8, "sigma": 0.6}
Y = (2 * np.sin(np.arange(30.0))).round(3)
FILTERS = {
    **{name: name for name in ("bootstrap", "guided", "auxiliary", "marginalized", "sqmc")},
    "defensive": "defensive",
    "resample_move": "resample_move",
    "regularized": "regularized",
    "kalman": "kalman",
    "constrained": sq.Constrained(bounds={"x": (-1, 1)}, strategy="mdt"),
    "custom": sq.Sampler(),
    "lag": sq.Bootstrap(smoother=sq.FixedLag(3)),
}
INNER = {"inner": "bootstrap"}
FREE = {
    "smc2": sq.SMC2(**INNER),
    "smc2, exact": "smc2",
    "tempered": sq.Tempered(**INNER),
    "pmmh": sq.PMMH(tune=50, evidence_draws=20, **INNER),
    "pgas": sq.PGAS(tune=20, evidence_draws=20),
    "resample_move": "resample_move",
}


def fit(model=None, y=Y, **options):
    usual = {"method": "bootstrap", "params": PARAMS, "particles": 40, "chains": 2}
    return sq.sample(model or autoregression(), y, **usual | {"random_seed": 3} | options)


@pytest.mark.parametrize("name", FILTERS)
def test_a_filter_resumes(name, tmp_path):
    method = FILTERS[name]
    resumed, calls = until_done(lambda: fit(method=method, checkpoint=tmp_path / "a.npz"), 11)
    assert calls == 3
    assert_same(resumed, fit(method=method))
    assert_same(resumed, fit(method=method, checkpoint=tmp_path / "a.npz"))


@pytest.mark.parametrize("name", FREE)
def test_a_method_for_free_parameters_resumes(name, tmp_path):
    options = {"method": FREE[name], "params": None, "draws": 20}
    resumed, calls = until_done(lambda: fit(checkpoint=tmp_path / "a.npz", **options), 13)
    assert calls > 2
    assert_same(resumed, fit(**options))
    assert_same(resumed, fit(checkpoint=tmp_path / "a.npz", **options))


def test_a_killed_process_resumes_in_another(tmp_path):
    script = f"""
import os, sys
sys.path[:0] = {[str(Path(__file__).parent), str(Path(__file__).parents[2])]}
import test_checkpoints as t
write = t.checkpoint.write_checkpoint
def dying(path, tree, **options):
    write(path, tree, **options)
    if tree["loops"]["pmmh"]["done"] > 55:
        os._exit(9)
t.checkpoint.write_checkpoint, t.checkpoint.INTERVAL, t.checkpoint._PATIENCE = dying, 0, 0
t.fit(method=t.FREE["pmmh"], params=None, draws=20, checkpoint="a.npz")
"""
    options = {"method": FREE["pmmh"], "params": None, "draws": 20}
    expected = fit(**options)
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=False).returncode == 9
    resumed, calls = until_done(lambda: fit(checkpoint=tmp_path / "a.npz", **options), 15)
    assert calls == 1
    assert_same(resumed, expected)


def test_without_a_seed_that_of_the_checkpoint_is_taken(tmp_path):
    resumed, _ = until_done(lambda: fit(random_seed=None, checkpoint=tmp_path / "a.npz"), 11)
    assert_same(resumed, fit(random_seed=resumed.attrs["random_seed"]))


def test_several_models_resume_from_a_folder(tmp_path):
    models = {"../a": autoregression(), "b": autoregression().replace(observation=heavy)}
    options = {"method": "bootstrap", "params": PARAMS, "particles": 40, "random_seed": 1}
    folder = tmp_path / "kept"
    resumed, calls = until_done(lambda: sq.sample_all(models, Y, checkpoint=folder, **options), 20)
    assert calls > 2
    assert list(tmp_path.iterdir()) == [folder]
    for name, each in sq.sample_all(models, Y, **options).items():
        assert_same(resumed[name], each)


def heavy(x):
    pm.StudentT("y", nu=4, mu=x, sigma=1.1)


def test_another_fit_is_refused_and_the_file_is_kept(tmp_path):
    path = tmp_path / "a.npz"
    fit(checkpoint=path)
    before = path.read_bytes()
    for cause, change in {
        "data": {"y": Y + 1e-9},
        "model": {"model": autoregression().replace(observation=lambda x: pm.Normal("y", x, 1.2))},
        "params": {"params": PARAMS | {"rho": 0.7}},
        "particles": {"particles": 41},
        "seed": {"random_seed": 4},
        "method": {"method": "guided"},
        "method's resampling": {"method": sq.Bootstrap(resampling="multinomial")},
        "history": {"history": 3},
    }.items():
        with pytest.raises(sq.DataError, match=f"differs in the {cause}"):
            fit(checkpoint=path, **change)
    with pytest.raises(sq.DataError, match=r"checkpoint of sq\.sample"):
        sq.Filter(autoregression(), params=PARAMS).restore(path)
    assert path.read_bytes() == before


def test_another_function_in_the_method_is_refused(tmp_path):
    def below(limit):
        return sq.Constrained(bounds={"x": (-9, lambda t: limit + 0 * t)})

    fit(method=below(8.0), checkpoint=tmp_path / "a.npz")
    fit(method=below(8.0), checkpoint=tmp_path / "a.npz")
    with pytest.raises(sq.DataError, match="differs in the method's options"):
        fit(method=below(7.0), checkpoint=tmp_path / "a.npz")


def test_another_prior_is_refused(tmp_path):
    def priors():
        pm.Uniform("rho", -1, 1)
        pm.HalfNormal("sigma", 2)

    options = {"method": "smc2", "params": None, "checkpoint": tmp_path / "a.npz"}
    fit(**options)
    with pytest.raises(sq.DataError, match="differs in the model"):
        fit(autoregression().replace(priors=priors), **options)


def test_damaged_and_newer_files_are_refused(tmp_path):
    path = tmp_path / "a.npz"
    fit(checkpoint=path)
    whole = path.read_bytes()
    flipped = whole[:5000] + bytes([whole[5000] ^ 1]) + whole[5001:]
    for content in (whole[: len(whole) // 2], flipped, b"", b"year,flow"):
        path.write_bytes(content)
        with pytest.raises(sq.DataError, match="truncated or damaged"):
            fit(checkpoint=path)
        assert path.read_bytes() == content
    path.write_bytes(whole)
    with zipfile.ZipFile(path, "a") as archive:
        archive.comment = b"seqmc checkpoint, format 99"
    with pytest.raises(sq.DataError, match="newer seqmc"):
        fit(checkpoint=path)


def test_a_full_disk_does_not_stop_the_fit(tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(checkpoint, "write_checkpoint", full)
    with pytest.warns(sq.SamplingWarning, match="No space left"):
        assert_same(fit(checkpoint=tmp_path / "a.npz"), fit())


def stream(**options):
    usual = {"method": "bootstrap", "params": PARAMS, "particles": 40, "chains": 2}
    return sq.Filter(autoregression(), **usual | options)


@pytest.mark.parametrize("history", ["auto", 5])
@pytest.mark.parametrize("name", FILTERS)
def test_a_stream_resumes(name, history, tmp_path):
    options = {"method": FILTERS[name], "history": history}
    one, other, y = stream(random_seed=3, **options), stream(**options), np.tile(Y, 3)
    for value in y[:20]:
        one.update(value)
    one.save(tmp_path / "a.npz")
    other.restore(tmp_path / "a.npz")
    assert_same(one.result(), other.result())
    for value in y[20:]:
        updates = one.update(value), other.update(value)
    np.testing.assert_array_equal(*(each.log_marginal_likelihood for each in updates))
    assert_same(one.result(), other.result())


@pytest.mark.parametrize("name", ["missing_correlated_component", "inputs_and_time"])
def test_a_stream_with_gaps_or_inputs_resumes_at_every_step(name, tmp_path):
    case, path = CASES[name](), tmp_path / "a.npz"
    for t in range(len(case.data["y"])):
        each = sq.Filter(case.model, method="bootstrap", params=case.params, random_seed=1)
        if t:
            each.restore(path)
        each.update(case.data["y"][t], {k: v[t] for k, v in (case.inputs or {}).items()})
        each.save(path, overwrite=True)
    assert_same(each.result(), case.sample("bootstrap"))


@pytest.mark.parametrize(
    "times",
    [
        [0.5, 1.0, 1.5],
        ["a", "b", "c"],
        [dt.date(2020, 1, day) for day in (1, 2, 3)],
        pd.date_range("2020-03-28", periods=3),
        pd.date_range("2020-03-28", periods=3, tz="Europe/Rome"),
        pd.period_range("2020-01", periods=3, freq="M"),
    ],
)
def test_a_stream_keeps_its_times(times, tmp_path):
    one, other = stream(), stream()
    for time in times[:2]:
        one.update(0.0, time=time)
    one.save(tmp_path / "a.npz")
    with pytest.raises(FileExistsError):
        one.save(tmp_path / "a.npz")
    other.restore(tmp_path / "a.npz")
    for each in (one, other):
        each.update(0.0, time=times[2])
    assert_same(one.result(), other.result())


@pytest.mark.filterwarnings("ignore:.*written under other versions")
def test_checkpoints_of_format_1_resume(tmp_path):
    """Their first steps were made elsewhere, so the answer is held to the exact one."""
    exact = fit(method="kalman")
    old = stream(particles=200)
    old.restore(FIXTURES / "format1-stream.npz")
    assert old.steps == 5
    for value in Y[5:]:
        old.update(value)
    assert abs(old.result().filtering["x_mean"] - exact.filtering["x_mean"]).max() < 0.4
    for name in ("smc2", "pmmh", "pgas"):
        path = shutil.copy(FIXTURES / f"format1-{name}.npz", tmp_path)
        options = {"method": FREE[name], "params": None, "draws": 20, "y": Y[:8]}
        resumed = fit(checkpoint=path, **options)
        evidence = sq.compare({"a": resumed, "b": fit(**options)})["log_evidence"]
        assert abs(evidence["a"] - evidence["b"]) < 1
