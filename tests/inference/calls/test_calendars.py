"""Forecast dates, held to those that pandas goes on with."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pandas import offsets

import seqmc as sq
from seqmc.models._time.calendar import Calendar
from seqmc.models._time.grids import find_grid
from seqmc.models._time.timeline import Timeline
from seqmc.models._time.times import plain_index

pytestmark = pytest.mark.filterwarnings("error::seqmc.SamplingWarning")

WALK = sq.StateSpaceModel(
    initial=lambda: pm.Normal("x", 0, 1),
    transition=lambda x: pm.Normal("x", x, 1),
    observation=lambda x: pm.Normal("y", x, 1),
)
HOLIDAYS = ["2020-10-28", "2020-11-02", "2021-12-31"]
ABSTRACT = {"BaseOffset", "Tick", "DateOffset"}
EVERY = [
    kind(n)
    for name, kind in vars(offsets).items()
    if isinstance(kind, type) and name not in ABSTRACT and name == kind.__name__
    for n in (1, 2)
] + [
    offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu", holidays=HOLIDAYS),
    offsets.CustomBusinessDay(calendar=np.busdaycalendar("1110100", HOLIDAYS)),
    offsets.CustomBusinessMonthEnd(holidays=HOLIDAYS),
    offsets.CustomBusinessHour(start=["08:00", "14:00"], end=["12:00", "16:00"], holidays=HOLIDAYS),
    offsets.WeekOfMonth(week=2, weekday=4),
    offsets.SemiMonthEnd(day_of_month=10),
    offsets.FY5253Quarter(weekday=5, startingMonth=1, variation="last"),
    offsets.Hour(24),
    pd.DateOffset(months=1),
    pd.DateOffset(days=10),
    pd.DateOffset(hours=30),
]
ZONES = [None, "Europe/London", "Pacific/Auckland", "dateutil/America/New_York", "+05:30"]


def assert_continued(index, known, *, freq=True):
    past = index[:known] if freq else pd.DatetimeIndex(index[:known], freq=None)
    timeline = Timeline.of(past)
    grid = find_grid(timeline.index, Calendar.from_json(timeline.calendar.to_json()))
    assert grid.skipped == 0
    assert list(grid.continued(len(index) - known)) == list(plain_index(index[known:]))


@pytest.mark.parametrize("offset", EVERY, ids=lambda offset: offset.freqstr)
def test_every_offset_is_continued(offset):
    for zone in ZONES:
        index = pd.date_range("2020-10-15 09:00", periods=25, freq=offset, tz=zone, unit="ns")
        for known in (1, 2, 8, 20):
            assert_continued(index, known)


@pytest.mark.parametrize(
    "freq",
    "h 6h D 3D B 2B bh W-WED 2W SMS SME MS ME BMS BME QS QE BQS BQE YS YE BYS BYE WOM-3FRI LWOM-MON".split(),  # noqa: E501, SIM905
)
def test_a_calendar_is_told_from_its_dates(freq):
    for zone in ZONES[:3]:
        for start in ("2020-03-01", "2020-09-20"):
            index = pd.date_range(start, periods=45, freq=freq, tz=zone)
            assert_continued(index, 20, freq=False)


@pytest.mark.parametrize(
    "freq", ["min", "h", "D", "3D", "W", "M", "2M", "Q", "Q-NOV", "Y", "Y-JUN"]
)
def test_periods_are_continued(freq):
    for known in (1, 2, 9):
        assert_continued(pd.period_range("2020-02-01", periods=14, freq=freq), known)


@pytest.mark.parametrize("freq", ["250ms", "90min", "2D"])
def test_durations_are_continued(freq):
    for known in (1, 5):
        assert_continued(pd.timedelta_range(0, periods=8, freq=freq), known)


def test_a_midnight_that_never_came():
    days = pd.date_range("2018-10-28", periods=12)
    index = days.tz_localize("America/Sao_Paulo", nonexistent="shift_forward")
    for known in (5, 8, 10):
        assert_continued(index, known)


def fit(data):
    return sq.sample(WALK, data, draws=500, cores=1, random_seed=1, progressbar=False)


@pytest.mark.parametrize("freq", ["D", "MS", "BME", "bh", EVERY[-11]], ids=str)
def test_a_stored_result_keeps_its_calendar(freq, tmp_path):
    index = pd.date_range("2020-10-15", periods=20, freq=freq, tz="Europe/London")
    sq.save(fit(pd.Series(np.zeros(8), index[:8])), tmp_path / "fit.nc")
    result = sq.load(tmp_path / "fit.nc")
    assert list(sq.forecast(WALK, result, 12).indexes["time"]) == list(plain_index(index[8:]))
    with pytest.warns(sq.SamplingWarning, match="skip 5 step"):
        x = sq.forecast(WALK, result, index[[10, 14]], random_seed=1)["x"]
    moved = x - result.posterior["x"].values[..., -1:]
    assert_allclose(moved.var(("chain", "draw")), [3, 7], rtol=0.15)


def test_a_column_and_a_stream_keep_their_zone():
    index = pd.date_range("2020-10-15", periods=14, tz="Europe/London")
    stream = sq.Filter(WALK, random_seed=1)
    for time in index[:8]:
        stream.update(0.0, time=time)
    for result in (stream.result(), fit(pd.DataFrame({"date": index[:8], "y": 0.0}))):
        assert list(sq.forecast(WALK, result, 6).indexes["time"]) == list(plain_index(index[8:]))


def test_skipped_business_month_ends_are_filled_with_their_own_dates():
    index = pd.date_range("2020-01-01", periods=20, freq="BME")
    with pytest.warns(sq.SamplingWarning, match="skip 1 step"):
        result = fit(pd.Series(0.0, index[:12].delete(4)))
    assert list(result.observed_data.indexes["time"]) == list(index[:12])
    assert list(sq.forecast(WALK, result, 8).indexes["time"]) == list(index[12:])


def test_a_calibration_fits_the_steps_that_it_simulated():
    week = offsets.CustomBusinessDay(weekmask="Mon Tue Wed Sat")
    index = pd.date_range("2020-10-12", periods=12, freq=week, tz="Europe/London")
    dated, counted = (
        sq.calibrate(WALK, steps, repeats=20, cores=1, random_seed=1, progressbar=False)
        for steps in (index, 12)
    )
    np.testing.assert_array_equal(dated.ranks, counted.ranks)
