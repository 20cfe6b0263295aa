"""Dipole fits and streams resume to the result of an unbroken run."""

from functools import cache

import pandas as pd
import pytest
from interrupts import until_done

import seqmc as sq
from checks import assert_same
from seqmc.inference._loop import storage

pytestmark = pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")


@cache
def simulated():
    head = sq.SimulatedHead("biosemi32", spacing=0.03)
    source = sq.SimulatedDipole((0.04, -0.03, 0.06), (0, 3e-8, 3e-8), start=0.02, stop=0.1)
    return sq.simulate_evoked([source], head, duration=0.12, sfreq=100, random_seed=1)[:3], head


def build(name):
    data, head = simulated()
    recording = sq.prepare_evoked(*data, tmin=0)
    if name == "moving":
        return sq.models.moving_dipoles(recording, 2, sphere=head.conductor)
    return getattr(sq.models, f"{name}_dipoles")(recording)


@pytest.mark.parametrize("scales", ["fixed", "integrated"])
def test_fit_dipoles_resumes(scales, tmp_path):
    def fit(**more):
        options = {"particles": 50, "chains": 2, "draws": 20, "random_seed": 1, "scales": scales}
        return sq.fit_dipoles(*simulated()[0], tmin=0, **options, **more)

    resumed, calls = until_done(lambda: fit(checkpoint=tmp_path / "a.npz"), 5)
    assert calls > 2
    unbroken = fit()
    assert_same(resumed.fit, unbroken.fit)
    pd.testing.assert_frame_equal(resumed.table, unbroken.table)


@pytest.mark.parametrize(
    ("name", "method"),
    [("static", "resample_move"), ("random_walk", "auto"), ("moving", "auto")],
)
def test_other_samplers_resume_and_so_do_streams(name, method, tmp_path):
    model, path = build(name), tmp_path / "stream.npz"
    data = model.recording.data
    options = {"method": method, "params": model.params, "particles": 50, "random_seed": 1}
    resumed, calls = until_done(
        lambda: sq.sample(model, data, checkpoint=tmp_path / "a.npz", **options), 5
    )
    assert calls > 2
    assert_same(resumed, sq.sample(model, data, **options))
    assert_same(resumed, sq.sample(model, data, checkpoint=tmp_path / "a.npz", **options))
    one, other = sq.Filter(model, **options), sq.Filter(build(name), **options)
    for value in model.recording.y[:6]:
        one.update(value)
    one.save(path)
    other.restore(path)
    assert_same(one.result(), other.result())
    for value in model.recording.y[6:]:
        one.update(value)
        other.update(value)
    assert_same(one.result(), other.result())


@pytest.mark.parametrize("name", ["static", "moving"])
def test_a_stored_history_resumes_to_the_one_in_memory(name, tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "STRETCH", 10_000)
    model = build(name)

    def fit(**more):
        options = {"params": model.params, "particles": 50, "chains": 2, "random_seed": 1}
        return sq.sample(model, model.recording.data, draws=20, **options, **more)

    history = sq.History(store=tmp_path / "a.zarr")
    resumed, calls = until_done(lambda: fit(history=history, checkpoint=tmp_path / "a.npz"), 5)
    assert calls > 2
    assert_same(resumed, fit(history="full"))


@pytest.mark.parametrize("smoother", ["backward", sq.FixedLag(2)])
@pytest.mark.parametrize("name", ["static", "moving"])
def test_a_smoother_that_cannot_serve_is_refused(name, smoother):
    model, kind = build(name), sq.MovingDipoleSampler if name == "moving" else sq.DipoleSampler
    with pytest.raises(sq.ModelError, match=r"whole path|paths that were moved"):
        sq.sample(model, model.recording.data, method=kind(smoother=smoother), params=model.params)


@pytest.mark.parametrize("scales", ["fixed", "integrated"])
def test_a_precision_is_added_to_a_saved_fit(scales, tmp_path):
    options = {"particles": 100, "chains": 2, "draws": 20, "random_seed": 1, "scales": scales}
    options |= {"tmin": 0, "tmax": 0.03, "checkpoint": tmp_path / "a.npz"}
    fits = {x: sq.fit_dipoles(*simulated()[0], precision=x, **options) for x in (None, 0.1)}
    rough, precise = (sq.compare({"fit": each}).loc["fit"] for each in fits.values())
    assert precise["mcse"] <= 0.1
    assert abs(precise["log_evidence"] - rough["log_evidence"]) < 4 * (rough["mcse"] + 0.1)
    pd.testing.assert_frame_equal(fits[None].table, fits[0.1].table)
