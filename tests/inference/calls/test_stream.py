import numpy as np
import pymc as pm
import pytest

import seqmc as sq
from cases import CASES, autoregression
from checks import assert_same
from seqmc.inference._base import history as _history

pytestmark = pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")
PARAMS = {"rho": 0.8, "sigma": 0.6}
METHODS = [
    *[
        "bootstrap",
        "importance",
        "kalman",
        "ekf",
        "ukf",
        "marginalized",
        "resample_move",
        "guided",
        "auxiliary",
    ],
    "regularized",
    sq.Constrained(bounds={"x": (-1, 1)}, strategy="mdt"),
    sq.Sampler(),
]


def feed(stream, data, inputs=None):
    for t in range(len(next(iter(data.values())))):
        now = {name: values[t] for name, values in (inputs or {}).items()}
        update = stream.update({name: values[t] for name, values in data.items()}, now)
    return update


@pytest.mark.parametrize("history", ["auto", "none", 5, sq.History(every=7, last=30)])
@pytest.mark.parametrize("method", METHODS, ids=lambda method: getattr(method, "_name", method))
def test_a_stream_equals_the_batch_run(method, history):
    data = {"y": 2 * np.sin(np.arange(139.0))}
    options = {"method": method, "params": PARAMS, "particles": 60, "chains": 2, "random_seed": 3}
    stream = sq.Filter(autoregression(), history=history, **options)
    feed(stream, {"y": data["y"][:31]})
    early = stream.result()
    update = feed(stream, {"y": data["y"][31:]})
    options |= {"history": history, "progressbar": False}
    batch = sq.sample(autoregression(), data, **options)
    assert_same(stream.result(), batch)
    assert_same(early, sq.sample(autoregression(), data["y"][:31], **options))
    np.testing.assert_array_equal(update.sd["x"], batch.filtering["x_sd"][:, -1])
    np.testing.assert_allclose(
        update.log_marginal_likelihood, batch.sample_stats["log_marginal_likelihood"]
    )


@pytest.mark.parametrize("name", CASES)
def test_every_case_streams(name):
    case = CASES[name]()
    stream = sq.Filter(case.model, params=case.params, particles=100, random_seed=1)
    feed(stream, case.data, case.inputs)
    assert_same(stream.result(), case.sample(stream.result().attrs["method"], particles=100))


def test_a_late_gap_and_a_late_fraction_are_caught_up_with():
    def observation(x, u):
        pm.MvNormal("y", x + u * np.ones(2), np.array([[1, 0.5], [0.5, 1]]))

    model, y = autoregression().replace(observation=observation), np.ones((5, 2))
    y[3, 0], inputs = np.nan, {"u": [0, 1, 0.5, 2, 3]}
    options = {"method": "bootstrap", "params": PARAMS, "random_seed": 1}
    stream = sq.Filter(model, **options)
    update = feed(stream, {"y": y}, inputs)
    batch = sq.sample(model, y, inputs=inputs, progressbar=False, **options)
    assert_same(stream.result(), batch)
    np.testing.assert_allclose(
        update.log_marginal_likelihood, batch.sample_stats["log_marginal_likelihood"]
    )


def test_a_failed_update_loses_nothing():
    model = autoregression().replace(observation=lambda x: pm.Uniform("y", x - 2, x + 2))
    options = {"params": PARAMS, "random_seed": 1, "history": 2}
    stream = sq.Filter(model, **options)
    feed(stream, {"y": [0.1, 0.5, 0.2]})
    with pytest.raises(sq.CollapseError, match="step 3") as caught:
        stream.update(99)
    assert_same(caught.value.result, stream.result())
    for bad in ({"data": np.inf}, {"data": [1, 2]}, {"data": {"z": 1}}, {"data": 0, "time": 1}):
        with pytest.raises(sq.DataError):
            stream.update(**bad)
    feed(stream, {"y": [np.nan, 0.3]})
    batch = sq.sample(model, [0.1, 0.5, 0.2, np.nan, 0.3], progressbar=False, **options)
    assert_same(stream.result(), batch)


def test_an_endless_stream_keeps_within_the_budget(monkeypatch):
    monkeypatch.setattr(_history, "BUDGET", 1_000_000)
    stream = sq.Filter(autoregression(), method="bootstrap", params=PARAMS)
    with pytest.warns(sq.SamplingWarning, match="keeps the last 10 steps"):
        feed(stream, {"y": np.zeros(100)})
    assert stream.result().particles["time"].values.tolist() == list(range(90, 100))


def test_mistakes_show_before_any_data():
    with pytest.raises(sq.ModelError, match="Did you mean 'sigma'"):
        sq.Filter(autoregression(), params={"sigam": 1})
    with pytest.raises(sq.DataError, match="no data yet"):
        sq.Filter(autoregression()).result()
