"""Models on a clock, against their sub-steps written out in Python."""

from math import ceil

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import seqmc as sq

QUIET = {"progressbar": False, "cores": 1, "random_seed": 1}
TIMES = pd.Index([1.0, 1.5, 3.0, 3.1, 6.0], name="time")
KNOTS = pd.Series([1.0, 3.0, -1.0, 2.0], pd.Index([0.0, 1.25, 4.0, 9.0], name="time"))


def flow(x, total, u, w, time, dt):
    pm.Deterministic("x", x + dt * (u + w * pm.math.sin(time) - 0.5 * x))
    pm.Deterministic("total", total + dt * x)


FLOW = sq.StateSpaceModel(
    initial=lambda u, time: (
        pm.Deterministic("x", u + time),
        pm.Deterministic("total", pt.zeros(())),
    ),
    transition=flow,
    observation=lambda total, u, time, dt: pm.Normal("y", total + u + time + dt, 1),
    max_step=0.25,
    accumulate=["total"],
)
W = np.array([1.0, 2.0, -1.0, 0.5, 3.0])
Y = pd.Series([2.0, 3.0, np.nan, 4.0, 9.0], TIMES)


def flowed(times, w, start, max_step=0.25, held=False):
    """Return x, total and the data's mean at each time."""

    def u(time):
        return KNOTS.asof(time + 1e-9) if held else np.interp(time, KNOTS.index, KNOTS)

    x, rows = u(start) + start, []
    for end, weight in zip(times, w, strict=True):
        count, total = ceil((end - start) / max_step - 1e-9), 0.0
        for time in np.linspace(start, end, count + 1)[:-1]:
            dt = (end - start) / count
            x, total = x + dt * (u(time) + weight * np.sin(time) - 0.5 * x), total + dt * x
        rows.append((x, total, total + u(end) + end + end - start))
        start = end
    return np.transpose(rows)


def inputs(method="linear"):
    return {"u": sq.Interpolated(KNOTS, method), "w": W}


def evidence(fit):
    return sq.compare({"fit": fit}).iloc[0][["log_evidence", "mcse"]].to_numpy(float)


@pytest.mark.parametrize(
    ("start", "max_step", "method"),
    [(None, 0.25, "linear"), (0, 0.25, "previous"), (0.3, 0.001, "linear"), (0.5, 5, "linear")],
)
def test_sub_steps_follow_the_clock(start, max_step, method):
    model = FLOW.replace(max_step=max_step)
    made = sq.simulate(model, TIMES, inputs=inputs(method), start=start, random_seed=1)
    first = 1.0 if start is None else start
    x, total, mean = flowed(TIMES, W, first, max_step, method == "previous")
    np.testing.assert_allclose([made["x"], made["total"]], [x, total], atol=1e-9)
    fit = sq.sample(model, Y, inputs=made, start=start, **QUIET)
    assert evidence(fit)[0] == pytest.approx(np.nansum(stats.norm.logpdf(Y, mean)))
    assert fit.attrs["evidence"] == "exact"


def test_a_saved_fit_is_scored_and_forecast_on_its_own_clock(tmp_path):
    sq.save(sq.sample(FLOW, Y, inputs=inputs(), start=0, **QUIET), tmp_path / "a.nc")
    fit = sq.load(tmp_path / "a.nc")
    assert set(fit.constant_data) == {"u", "w", "dt"}
    later = pd.Index([6.2, 8.9])
    x, total, mean = flowed([*TIMES, *later], [*W, 1, 2], 0)
    checks = sq.predictive_checks(FLOW, fit, draws=4000, random_seed=1)
    np.testing.assert_allclose(checks["y_mean"], mean[:5], atol=4 / np.sqrt(4000))
    ahead = sq.forecast(FLOW, fit, later, inputs={"w": [1, 2.0]}, random_seed=1)
    np.testing.assert_allclose([ahead["x"][0, 0], ahead["total"][0, 0]], [x[5:], total[5:]])
    with pytest.raises(sq.DataError, match=r"'u' runs from 0.0 to 9.0, which does not cover"):
        sq.forecast(FLOW, fit, pd.Index([9.5]), inputs={"w": [1.0]})


def test_a_stream_grows_its_sub_steps_and_is_restored(tmp_path):
    options = {"inputs": {"u": sq.Interpolated(KNOTS)}, "start": 0.9, "random_seed": 1}
    stream = sq.Filter(FLOW, **options)
    for time, y, w in zip(TIMES, Y, W, strict=True):
        update = stream.update(y, {"w": w}, time=time)
        stream.save(tmp_path / "a.npz", overwrite=True)
        stream = sq.Filter(FLOW, **options)
        stream.restore(tmp_path / "a.npz")
    x, _, mean = flowed(TIMES, W, 0.9)
    assert update.mean["x"][0] == pytest.approx(x[-1])
    fit = stream.result()
    assert evidence(fit)[0] == pytest.approx(np.nansum(stats.norm.logpdf(Y, mean)))
    scored = sq.compute_log_likelihood(FLOW, fit).log_likelihood["y"][0, 0]
    np.testing.assert_allclose(scored, stats.norm.logpdf(Y, mean)[Y.notna()])


def test_dates_count_days():
    def dated(values):
        return values.set_axis(pd.to_datetime(values.index, unit="D").round("s"))

    model = FLOW.replace(max_step=pd.Timedelta("6h"))
    known = {"u": sq.Interpolated(dated(KNOTS)), "w": W}
    fit = sq.sample(model, dated(Y), inputs=known, start="1970-01-01 12:00", **QUIET)
    mean = flowed(TIMES, W, 0.5)[2]
    assert evidence(fit)[0] == pytest.approx(np.nansum(stats.norm.logpdf(Y, mean)))
    scored = sq.compute_log_likelihood(model, fit).log_likelihood["y"][0, 0]
    assert float(scored.sum()) == pytest.approx(evidence(fit)[0])


def test_rounded_times_get_no_further_sub_step():
    model = sq.StateSpaceModel(
        initial=lambda: pm.Deterministic("n", pt.constant(0)),
        transition=lambda n: pm.Deterministic("n", n + 1),
        observation=lambda n: pm.Normal("y", n, 1),
        max_step=1 / 365.25,
        accumulate="n",
    )
    weeks = pd.Index(np.round(1950 + np.array([0, 7, 14, 21, 28.01]) / 365.25, 8))
    assert sq.simulate(model, weeks)["n"].values.tolist() == [0, 7, 7, 7, 8]


def walk(**options):
    return sq.StateSpaceModel(
        initial=lambda: pm.Normal("x", 1, 0.5),
        transition=lambda x, dt: pm.Normal("x", x - 0.5 * x * dt, pm.math.sqrt(dt)),
        observation=lambda x: pm.Normal("y", x, 0.7),
        **options,
    )


def walked(y, start, max_step):
    mean, variance, total = 1.0, 0.25, 0.0
    for end, value in y.items():
        count = ceil((end - start) / max_step - 1e-9)
        for _ in range(count):
            dt = (end - start) / count
            mean, variance = (1 - 0.5 * dt) * mean, (1 - 0.5 * dt) ** 2 * variance + dt
        total += stats.norm.logpdf(value, mean, np.sqrt(variance + 0.49))
        gain = variance / (variance + 0.49)
        mean, variance, start = mean + gain * (value - mean), (1 - gain) * variance, end
    return total


def test_each_sub_step_has_noise_of_its_own():
    y = pd.Series([0.5, 1.2, -0.4, 0.1, 2.0], TIMES)
    found, error = evidence(sq.sample(walk(max_step=0.1), y, start=-1, precision=0.01, **QUIET))
    assert found == pytest.approx(walked(y, -1, 0.1), abs=4 * error + 1e-9)
    # One step from the start is still linear, and so exact.
    fit = sq.sample(walk(), y, start=-1, **QUIET)
    assert (fit.attrs["method"], evidence(fit)[0]) == ("kalman", pytest.approx(walked(y, -1, 99)))


def test_the_last_data_are_held_through_the_sub_steps():
    model = sq.StateSpaceModel(
        initial=lambda: (pm.Deterministic("x", pt.zeros(())), pm.Deterministic("y", pt.ones(()))),
        transition=lambda x, y, dt: pm.Deterministic("x", x + dt * (y - x)),
        observation=lambda x: pm.Normal("y", x, 1),
        max_step=0.5,
    )
    fit = sq.sample(model, pd.Series([2.0, 0.0], [1.0, 2.0]), start=0, **QUIET)
    np.testing.assert_allclose(fit.filtering["x_mean"][0], [0.75, 2 - 1.25 / 4])


def test_a_model_without_dt_starts_one_step_earlier():
    model = walk().replace(transition=lambda x: pm.Normal("x", 0.5 * x, 1))
    y = pd.Series([0.5, 1.2, -0.4], [1.0, 2.0, 3.0])
    assert evidence(sq.sample(model, y, start=0, **QUIET))[0] == pytest.approx(walked(y, 0, 1))
    with pytest.raises(sq.DataError, match="start is 3 before the first observation"):
        sq.sample(model, y, start=-2)


def test_an_input_called_time_takes_the_clocks_place():
    model = walk().replace(observation=lambda x, time: pm.Normal("y", x + time, 0.7))
    y = pd.Series([0.5, 1.2, -0.4, 0.1, 2.0], TIMES)
    for known, shift in (({}, TIMES), ({"time": W}, W)):
        fit = sq.sample(model, y + shift, inputs=known, **QUIET)
        assert evidence(fit)[0] == pytest.approx(walked(y, 1, 99))
        assert sq.compute_log_likelihood(model, fit).log_likelihood["y"].mean() > -2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start": 1.2}, "start is 1.2, after the first observation at 1.0"),
        ({"start": "yesterday"}, "start must be a time like those of the data"),
        ({"start": -1}, "'u' runs from 0.0 to 9.0, which does not cover the time -1"),
        ({"u": KNOTS[:4.0]}, "does not cover the time 4.06"),
        ({"u": KNOTS.iloc[[0, 1, 1, 3]]}, "input 'u': The time 1.25 is repeated"),
        ({"u": KNOTS.where(KNOTS > 0)}, r"'u' is nan at step 2 \(time 4.0\)"),
        ({"u": KNOTS.reset_index(drop=True)}, "only row numbers"),
        ({"u": KNOTS.set_axis(pd.date_range("2020", periods=4))}, "are dates, but those of"),
        ({"max_step": 1e-6}, r"before step 4 \(time 6.0\) would take 2,899,711 sub-steps"),
        ({"max_step": pd.Timedelta("1D")}, "but the times are numbers"),
        ({"dt": [0, 0.5, 1, 0.1, 2.9]}, r"'dt' is 1 at step 2 \(time 3.0\). It must be 1.5"),
    ],
)
def test_bad_times_are_named(changes, message):
    known = {"u": sq.Interpolated(changes.get("u", KNOTS)), "w": W}
    known |= {"dt": changes["dt"]} if "dt" in changes else {}
    model = FLOW.replace(max_step=changes.get("max_step", 0.25))
    with pytest.raises(sq.DataError, match=message):
        sq.sample(model, Y, inputs=known, start=changes.get("start"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"max_step": x}, "positive length") for x in (0, -1, np.nan, "1D", pd.Timedelta(0))),
        ({"accumulate": ["z"]}, "accumulate names 'z', but the states are 'x'"),
        ({"accumulate": 3}, "must list names"),
    ],
)
def test_a_bad_clock_is_refused(options, message):
    with pytest.raises(sq.ModelError, match=message):
        walk(**options)


@pytest.mark.parametrize("method", ["pgas", "resample_move", sq.Bootstrap(smoother="backward")])
def test_a_method_that_needs_a_density_says_so(method):
    with pytest.raises(sq.ModelError, match="sub-steps"):
        sq.sample(walk(max_step=0.1), Y, method=method, **QUIET)


def test_an_invalid_sub_step_names_its_variable():
    model = walk(max_step=0.1).replace(transition=lambda x, time: pm.Normal("x", x, 2 - time))
    with pytest.raises(sq.ModelError, match=r"time 3.0.*x ~ Normal\(x, 2 - time\).*sigma"):
        sq.sample(model, Y, method="bootstrap", **QUIET)
