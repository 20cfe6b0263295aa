"""Files and DataFrames find and read their times alike, and ``dt`` is never made up in silence."""

import io
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import seqmc as sq
from seqmc.cli import main
from seqmc.inference._base.problem import make_problem

pytestmark = pytest.mark.filterwarnings("error::seqmc.SamplingWarning")

STEPS = sq.StateSpaceModel(
    initial=lambda: pm.Normal("x", 0, 1),
    transition=lambda x: pm.Normal("x", x, 1),
    observation=lambda x: pm.Normal("y", x, 1),
)
TIMED = STEPS.replace(transition=lambda x, dt: pm.Normal("x", x, pm.math.sqrt(dt)))
DRIVEN = TIMED.replace(observation=lambda x, rain: pm.Normal("y", x + rain, 1))
DATES, Y = pd.to_datetime(["2024-01-01", "2024-01-11", "2024-02-20"]), [0.0, 3.0, -2.0]
COUNTED = "dt was counted in rows"


def series(data, model=TIMED, inputs=None):
    return make_problem(model, data, inputs, None).series


@pytest.fixture
def read(tmp_path):
    def written(text, **options):
        (tmp_path / "a.csv").write_text(text)
        return sq.read_series(tmp_path / "a.csv", **options)

    return written


def table(header, cells):
    return f"{header},y\n" + "".join(f"{cell},{k}\n" for k, cell in enumerate(cells.split("|")))


@pytest.mark.parametrize(
    ("header", "cells", "dt"),
    [
        *((name, "0|10|50", [10, 40]) for name in ("t", "day", "Time (s)", "t [ms]", "Elapsed")),
        *((name, "20240131|20240201|20240301", [1, 29]) for name in ("date", "time", "t")),
        ("month", "202311|202312|202401", [30, 31]),
        ("time", "200001|200002|200004", [1, 2]),
        ("time", "20000000|20000100|20000300", [100, 200]),
        ("timestamp", "202401311800|202402010000|202402011200", [0.25, 0.5]),
        ("when", "31/01/2024|01/02/2024|01/03/2024", [1, 29]),
        ("year,month", "2023,12|2024,1|2024,3", [31, 60]),
        ("date,time", "2024-01-31,6 PM|2024-02-01,00:00|2024-02-01,noon", [0.25, 0.5]),
        ("date,time", "2024-01-31,0|2024-01-31,10|2024-01-31,50", [10, 40]),
        ("date,hour", "2024-01-31,6|2024-01-31,12|2024-02-01,0", [0.25, 0.5]),
        ("year,time", "2024,0|2024,10|2024,50", [10, 40]),
        ("time", "9:00|9:01|9:03", [60, 120]),
        ("Year", "2009-10|2010-11|2011-12", [365, 365]),
    ],
)
def test_a_file_and_a_dataframe_agree(read, header, cells, dt):
    text = table(header, cells)
    filed, framed = series(read(text)), series(pd.read_csv(io.StringIO(text)))
    assert list(filed.time) == list(framed.time)
    assert_allclose(framed.inputs["dt"], [0, *dt])
    texts = pd.read_csv(io.StringIO(text), dtype=str).astype({"y": float})
    assert list(series(texts).time) == list(filed.time)
    assert not filed.notes + framed.notes


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("1998/99|1999/00", "1998-01-01|1999-01-01"),
        ("2011-2012|2012-2013", "2011-01-01|2012-01-01"),
        ("2009-10|2009-11", "2009-10-01|2009-11-01"),
        ("12.09.24|13.09.24|14.09.24", "2024-09-12|2024-09-13|2024-09-14"),
        ("12/09/24|13/09/24", "2024-09-12|2024-09-13"),
        ("12/31/68|1/1/69", "1968-12-31|1969-01-01"),
        ("31-Dec-49|1-Jan-50", "1949-12-31|1950-01-01"),
        ("31-Dec-70|1-Jan-24", "1970-12-31|2024-01-01"),
        ("09/12/2024 2 PM|09/13/2024 12am", "2024-09-12 14:00|2024-09-13 00:00"),
        ("5 Jan 2024 at 2.30 p.m.|5 Jan 2024 24:00", "2024-01-05 14:30|2024-01-06 00:00"),
        ("13.01.2024 9.15 Uhr|13.01.2024 14h30", "2024-01-13 09:15|2024-01-13 14:30"),
    ],
)
def test_times_as_people_type_them(read, cells, expected):
    assert list(read(table("Date", cells)).index) == list(map(pd.Timestamp, expected.split("|")))


@pytest.mark.parametrize(
    ("header", "cells", "cause"),
    [
        ("date", "20/01/01|21/01/01|22/01/01", "or the year"),
        ("date", "24.02.01|24.01.31|24.01.30", "or the year"),
        ("date", "2024-01-01 1 AM|2024-01-01 14 AM", "not a date that exists"),
        ("time", "11 PM|1 AM", "pass midnight"),
        ("day", "3|2|1", "not sorted"),
    ],
)
def test_times_in_doubt_are_refused(read, header, cells, cause):
    with pytest.raises(sq.DataError, match=cause):
        read(table(header, cells))


def test_a_table_keeps_its_time_whatever_was_done_to_its_rows():
    long = pd.DataFrame({"date": DATES.repeat(2), "site": list("ABABAB"), "y": np.repeat(Y, 2)})
    long["rain"] = 2 * long["y"]
    for rows in (
        long[long["site"] == "A"],
        long.iloc[1::2],
        long.assign(y=long["y"].where(long["site"] == "B")).dropna(),
        long[::-2].reset_index(drop=True).sort_values("date"),
        long[::2].set_index("site"),
        long[::2].set_axis(pd.Index([7, 8, 9], name="id")),
    ):
        for data, inputs in ((rows, rows), (rows, {"rain": rows["rain"]}), (rows["y"], rows)):
            found = series(data, DRIVEN, inputs)
            assert list(found.time) == list(DATES)
            assert_allclose(found.inputs["dt"], [0, 10, 40])
            assert_allclose([found.observed["y"], found.inputs["rain"] / 2], [Y, Y])
            assert not found.notes


@pytest.mark.parametrize(("name", "times"), [("date", DATES), ("day", [1, 2, 3])])
def test_a_table_is_not_fitted_backwards(name, times):
    newest = pd.DataFrame({"y": Y, name: times[::-1], "rain": Y})
    with pytest.raises(sq.DataError, match="not sorted"):
        series(newest.set_axis([1, 2, 3]), STEPS)
    with pytest.raises(sq.DataError, match="same rows in the same order"):
        series(newest.sort_values(name), DRIVEN, {"rain": newest["rain"]})


def test_columns_that_are_not_the_time():
    assert list(series(pd.DataFrame({"T": [9.5, 7.0, 8.0], "y": Y}), STEPS).time) == [0, 1, 2]
    pair = STEPS.replace(observation=lambda x: pm.Normal("y", x, 1, shape=2))
    assert series(pd.DataFrame({"hours": [1, 2, 5], "b": Y}), pair).observed["y"].shape == (3, 2)
    with pytest.warns(sq.SamplingWarning, match="'day' may be the time"):
        series(pd.DataFrame({"y": Y, "day": [2, 3, 1]}), STEPS)


def test_times_in_an_index_or_a_coordinate():
    for data in (
        pd.Series(Y, [20240101, 20240111, 20240220]),
        pd.Series(Y, ["20240101", "20240111", "20240220"]),
        pd.Series(Y, ["01.01.2024", "11.01.2024", "20.02.2024"]),
        xr.DataArray(Y, {"date": ("visit", DATES)}, "visit"),
    ):
        assert list(series(data).time) == list(DATES)
    stream = sq.Filter(TIMED)
    for time in (20240131, 20240201):
        stream.update(0.0, time=time)
    assert list(stream.result().constant_data["dt"].values) == [0, 1]


def test_a_dt_without_times_is_announced(tmp_path):
    frame = pd.DataFrame({"visit": [0, 5, 10, 50], "y": [0, np.nan, 3, -2]})
    for data in (Y, frame, frame[1:], frame.dropna(), frame.dropna()["y"]):
        assert COUNTED in series(data).notes[0]
    assert not series(frame.assign(time=range(4))).notes
    assert not series(frame.set_index("visit")).notes
    assert not series(Y, inputs={"dt": [0.0, 1, 2]}).notes
    sq.simulate(TIMED, pd.RangeIndex(3))
    stream = sq.Filter(TIMED)
    for call in (lambda: sq.simulate(TIMED, 3), lambda: TIMED.to_pymc(Y), lambda: stream.update(0)):
        with pytest.warns(sq.SamplingWarning, match=COUNTED):
            call()
    stream.save(tmp_path / "stream.npz")
    (later := sq.Filter(TIMED)).restore(tmp_path / "stream.npz")
    with pytest.warns(sq.SamplingWarning, match=COUNTED):
        later.result()


@pytest.mark.parametrize("header", ["visit", ""])
def test_the_command_announces_it_too(header, tmp_path, capsys):
    warnings.simplefilter("default", sq.SamplingWarning)  # The command prints them.
    (tmp_path / "a.csv").write_text(table(header, "1|2|5"))
    (tmp_path / "m.py").write_text(
        "import pymc as pm, seqmc as sq\n"
        "model = sq.StateSpaceModel(initial=lambda: pm.Normal('x'),\n"
        "    transition=lambda x, dt: pm.Normal('x', x, dt),\n"
        "    observation=lambda x: pm.Normal('y', x))\n"
    )
    command = ["fit", str(tmp_path / "m.py"), str(tmp_path / "a.csv")]
    assert main([*command, "--out", str(tmp_path / "one")]) == 0
    assert COUNTED in " ".join("".join(capsys.readouterr()).split())
    assert main([*command, "--out", str(tmp_path / "two"), "--time", header or "column_1"]) == 0
    assert COUNTED not in " ".join("".join(capsys.readouterr()).split())


def test_the_row_numbers_of_a_saved_frame_are_not_taken_for_times(tmp_path):
    pd.DataFrame({"y": [0.1, 0.4, 0.2]}).to_csv(tmp_path / "y.csv")
    model = sq.StateSpaceModel(
        initial=lambda: pm.Normal("x", 0, 1),
        transition=lambda x, dt: pm.Normal("x", x, pm.math.sqrt(dt)),
        observation=lambda x: pm.Normal("y", x, 1),
    )
    with pytest.warns(sq.SamplingWarning, match="dt"):
        sq.sample(model, sq.read_series(tmp_path / "y.csv"), progressbar=False)
