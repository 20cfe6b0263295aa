"""Gaps, uneven times and ``dt``, held to the density of a random walk seen at any times."""

import json

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import seqmc as sq
from seqmc.models._time.grids import find_grid
from seqmc.models._time.times import plain_index

pytestmark = pytest.mark.filterwarnings("error::seqmc.SamplingWarning")

STEPS = sq.StateSpaceModel(
    initial=lambda: pm.Normal("x", 0, 1),
    transition=lambda x: pm.Normal("x", x, 1),
    observation=lambda x: pm.Normal("y", x, 1),
)
TIMED = STEPS.replace(transition=lambda x, dt: pm.Normal("x", x, pm.math.sqrt(dt)))
DRIVEN = STEPS.replace(transition=lambda x, Rain: pm.Normal("x", x + Rain, 1))
KEPT = np.array([0, 1, 2, 5, 6, 7, 8, 10, 11, 12, 13])
Y = np.random.default_rng(0).normal(size=len(KEPT)).cumsum()
REGULAR = {
    "integers": pd.Index(np.arange(14)),
    "years": pd.Index(1990 + 5 * np.arange(14)),
    "seconds": pd.Index(np.arange(14, dtype=np.float32) / 10),
    "durations": pd.timedelta_range(0, periods=14, freq="250ms"),
    **{
        freq: pd.date_range("2020-01-01", periods=14, freq=freq)
        for freq in ("h", "D", "B", "W", "28D", "MS", "ME", "QS", "QE", "YS", "YE")
    },
    "periods": pd.period_range("2020-01", periods=14, freq="M"),
    "text": pd.Index([f"2020-02-{day:02}" for day in range(1, 15)]),
}


def exact(times, y=Y):
    since = np.asarray(times, float) - times[0]
    covariance = 1 + np.minimum.outer(since, since) + np.eye(len(y))
    return stats.multivariate_normal(cov=covariance).logpdf(y)


def fit(model, data, **options):
    return sq.sample(model, data, random_seed=1, progressbar=False, cores=1, **options)


def evidence(result):
    return result.sample_stats["log_marginal_likelihood"].values.mean()


@pytest.mark.parametrize("kind", REGULAR)
def test_skipped_steps_become_missing_data(kind):
    full = REGULAR[kind]
    assert find_grid(plain_index(full)).skipped == 0
    with pytest.warns(sq.SamplingWarning, match="skip 3 step"):
        result = fit(STEPS, pd.Series(Y, full[KEPT]))
    assert_allclose(evidence(result), exact(KEPT))
    time, expected = result.observed_data.indexes["time"], plain_index(full)
    assert np.allclose(time, expected) if kind == "seconds" else time.equals(expected)
    assert_array_equal(result.observed_data["y"].values[KEPT], Y)


@pytest.mark.parametrize("zone", [None, "Europe/London", "Pacific/Auckland", "America/New_York"])
@pytest.mark.parametrize("freq", ["h", "D", "B", "MS", "BME", "BMS"])
@pytest.mark.parametrize("start", ["2020-01-01", "2020-07-01 21:00"])
def test_calendars_and_summer_time_are_not_gaps(freq, zone, start):
    time = plain_index(pd.date_range(start, periods=300, freq=freq, tz=zone))
    assert find_grid(time).skipped == 0
    assert find_grid(time.delete([100, 200, 201])).skipped == 3


def test_uneven_times_are_reported_and_recorded():
    with pytest.warns(sq.SamplingWarning, match="unevenly spaced.*dt"):
        result = fit(STEPS, pd.Series(Y, np.sqrt(KEPT)))
    assert "unevenly" in json.loads(result.attrs["warnings"])[0]
    with pytest.warns(sq.SamplingWarning, match="times are text"):
        fit(STEPS, pd.Series(Y[:2], ["02/01/2020", "01/01/2020"]))


@pytest.mark.parametrize(
    ("time", "cause"),
    [
        ([1, 3, 2], "not sorted: 2 at row 2"),
        (pd.Index([1, 3, 2], dtype=object), "not sorted"),
        (pd.CategoricalIndex([1, 3, 2]), "not sorted"),
        (["2020-01-02", "2020-01-01", "2020-01-03"], "not sorted"),
        (pd.to_datetime(["2020", "2021", "2021"]), "2021-01-01 is repeated"),
        (pd.Index([1, None, 3], dtype="Int64"), "missing at row 1"),
        ([1, 2, np.inf], "infinite"),
        ([1, 2, 10**9], "too many to fill"),
    ],
)
def test_bad_times_are_refused(time, cause):
    with pytest.raises(sq.DataError, match=cause):
        fit(STEPS, pd.Series(Y[:3], time))


def test_a_gap_in_the_inputs_is_refused():
    table = pd.DataFrame({"y": Y, "rain": 0.0}, KEPT)
    with pytest.raises(sq.DataError, match="between 2 and 5, where the input 'Rain' is not known"):
        fit(DRIVEN, table, inputs=table)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(1.5 * KEPT**2),
        pd.Timestamp("2020-01-01") + pd.to_timedelta(1.5 * KEPT**2, "D"),
        pd.to_timedelta(1.5 * KEPT**2, "s"),
    ],
)
def test_dt_in_a_series_and_in_a_stream(index, tmp_path):
    assert_allclose(evidence(fit(TIMED, pd.Series(Y, index))), exact(1.5 * KEPT**2))
    stream = sq.Filter(TIMED, random_seed=1)
    for step, (time, y) in enumerate(zip(index, Y, strict=True)):
        stream.update(y, time=time)
        if step == 4:
            stream.save(tmp_path / "stream.npz")
            stream = sq.Filter(TIMED, random_seed=1)
            stream.restore(tmp_path / "stream.npz")
    assert_allclose(evidence(stream.result()), exact(1.5 * KEPT**2))


@pytest.mark.parametrize("method", ["bootstrap", "guided"])
def test_dt_in_particle_filters(method):
    found = evidence(fit(TIMED, pd.Series(Y, KEPT), method=method, particles=20_000))
    assert_allclose(found, exact(KEPT), atol=0.05)


def test_the_name_dt_is_still_the_users():
    data = pd.Series(Y, 7 * np.arange(len(Y)))
    halved = exact(0.5 * np.arange(len(Y)))
    own = fit(TIMED, data, inputs={"dt": np.full(len(Y), 0.5)})
    assert_allclose(evidence(own), halved)
    with pytest.raises(sq.DataError, match="input 'dt'"):
        sq.forecast(TIMED, own, 2)
    parameter = TIMED.replace(priors=lambda: pm.HalfNormal("dt"))
    assert_allclose(evidence(fit(parameter, data, params={"dt": 0.5})), halved)
    default = STEPS.replace(transition=lambda x, dt=0.5: pm.Normal("x", x, np.sqrt(np.float64(dt))))
    assert_allclose(evidence(fit(default, data)), halved)
    with pytest.warns(sq.SamplingWarning, match="dt was counted in rows"):
        assert_allclose(evidence(fit(TIMED, Y)), exact(np.arange(len(Y))))
    with pytest.raises(sq.DataError, match="labels such as 'a'"):
        fit(TIMED, pd.Series(Y[:2], ["a", "b"]))


def test_simulations_and_forecasts_let_the_time_pass():
    drawn = sq.simulate(TIMED, pd.Index([0, 0.5, 9.5]), draws=8000, random_seed=1)
    assert_allclose(drawn["x"].var("draw"), [1, 1.5, 10.5], rtol=0.07)
    assert "dt" not in drawn

    def spread(model, result, steps):
        x = sq.forecast(model, result, steps, random_seed=1)["x"]
        return (x - result.posterior["x"].values[..., -1:]).var(("chain", "draw"))

    days = pd.bdate_range(end="2020-01-17", periods=len(Y))
    timed = fit(TIMED, pd.Series(Y, days))
    assert_allclose(spread(TIMED, timed, 2), [3, 4], rtol=0.1)
    later = pd.to_datetime(["2020-01-21", "2020-01-24"])
    assert_allclose(spread(TIMED, timed, later), [4, 7], rtol=0.1)
    plain = fit(STEPS, pd.Series(Y, days))
    with pytest.warns(sq.SamplingWarning, match="skip 3 step"):
        assert_allclose(spread(STEPS, plain, later), [2, 5], rtol=0.1)
    with pytest.raises(sq.DataError, match="precede"):
        sq.forecast(STEPS, plain, pd.to_datetime(["2019"]))
    with pytest.raises(sq.DataError, match="no regular step"):
        sq.forecast(TIMED, fit(TIMED, pd.Series(Y, np.sqrt(KEPT))), 2)


@pytest.mark.parametrize("kind", ["years", "seconds", "B", "MS", "periods", "text"])
def test_a_stream_refuses_to_skip_steps(kind):
    stream, times = sq.Filter(STEPS, random_seed=1), REGULAR[kind]
    for time in times[:9]:
        stream.update(0.0, time=time)
    with pytest.raises(sq.DataError, match="is 3 steps of"):
        stream.update(0.0, time=times[11])
    with pytest.raises(sq.DataError, match="does not come after"):
        stream.update(0.0, time=times[3])
    for time, missing in zip(times[9:12], (np.nan, pd.NA, np.ma.masked), strict=True):
        stream.update(missing, time=time)
    assert_allclose(evidence(stream.result()), exact(np.arange(9), np.zeros(9)))


def test_every_type_of_number_and_of_missing_value():
    y = np.array([1, 0, 3, 2])
    mask = y == 0
    forms = [
        np.ma.masked_array(y.astype(np.uint8), mask),
        np.ma.masked_array(y.astype(object), mask),
        list(np.ma.masked_array(y[:, None], mask[:, None])),
        [1, None, 3, 2],
        pd.array([1, None, 3, 2], "Int16"),
        pd.Series([1, None, 3, 2], dtype="Float32"),
        pd.DataFrame({" Y ": [1, pd.NA, 3, 2], "note": "text"}),
        pd.DataFrame({"flow": [1, None, 3, 2]}, dtype="Int64"),
    ]
    for data in forms:
        assert_allclose(evidence(fit(STEPS, data)), exact([0, 2, 3], y[~mask]))
    for rain in (pd.array([0] * 4, "Int8"), pd.array([False] * 4), np.zeros(4, np.float32)):
        table = pd.DataFrame({"y": y, "RAIN": rain})
        assert_allclose(evidence(fit(DRIVEN, table, inputs=table)), exact(np.arange(4), y))
    with pytest.raises(sq.DataError, match="declares 'y'"):
        fit(DRIVEN, table[["RAIN"]], inputs=table)


@pytest.mark.parametrize(("name", "index"), [("Year", "years"), ("when", "D"), ("date", "text")])
def test_a_column_of_times_is_the_index(name, index):
    table = pd.DataFrame({name: REGULAR[index][KEPT], "flow": Y})
    with pytest.warns(sq.SamplingWarning, match="skip 3 step"):
        assert evidence(fit(STEPS, table)) == pytest.approx(exact(KEPT))
    with pytest.raises(sq.DataError, match=r"not sorted.*drop that column"):
        fit(STEPS, table[::-1].reset_index(drop=True))


def test_a_column_of_times_is_left_if_it_is_an_input_or_one_of_several():
    table = pd.DataFrame({"year": KEPT, "y": Y})
    trend = STEPS.replace(observation=lambda x, year: pm.Normal("y", x + year, 1))
    rows = np.arange(len(Y))
    assert evidence(fit(trend, table, inputs=table)) == pytest.approx(exact(rows, Y - KEPT))
    with pytest.warns(sq.SamplingWarning, match="'year', 'month' look like times"):
        assert evidence(fit(STEPS, table.assign(month=1))) == pytest.approx(exact(rows))
