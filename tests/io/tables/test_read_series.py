"""Layouts of time series, and what is said when a file leaves a doubt."""

import datetime as dt

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import seqmc as sq

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def read(tmp_path):
    def save_and_read(content, **options):
        path = tmp_path / "series"
        if isinstance(content, dict):
            book = openpyxl.Workbook()
            for title, rows in content.items():
                sheet = book.create_sheet(title)
                for row in rows:
                    sheet.append(row)
            book.save(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return sq.read_series(path, **options)

    return save_and_read


def dates(*texts):
    return list(map(pd.Timestamp, texts))


MONTHS = dates("2020-01", "2020-02")
NOONS = dates("2020-01-31 00:30", "2020-01-31 12:30")


@pytest.mark.parametrize(
    ("content", "options", "times"),
    [
        ("y\n1.5\n2\n", {}, [0, 1]),
        ("# t y\n0.5 1.5\n1 2\n", {}, [0.5, 1]),
        (",y\n3,1.5\n4,2\n", {}, [3, 4]),
        ("Time (s)   Y\n0.5   1.5\n1   2\n", {}, [0.5, 1]),
        ("Annual means\nyear,y\n1990,1.5\n1991,2\nMean,1.75\n", {}, [1990, 1991]),
        ("year,month,y\n2020,1,1.5\n2020,2,2\n", {}, MONTHS),
        ("year,quarter,y\n2020,1,1.5\n2020,2,2\n", {}, dates("2020-01", "2020-04")),
        ("q,y\n2020Q1,1.5\nQ2 2020,2\n", {}, dates("2020-01", "2020-04")),
        ("week,y\n2020-W01,1.5\n2020-W02,2\n", {}, dates("2019-12-30", "2020-01-06")),
        ("step\ty\n1 000\t1,5\n2 000\t2\n", {}, [1000, 2000]),
        ("month,y\n202001,1.5\n202002,2\n", {}, MONTHS),
        ("month y\nJan 2020 1.5\nFeb 2020 2\n", {}, MONTHS),
        ("when,y\n01/01/2020,1.5\n01/02/2020,2\n", {"dayfirst": True}, MONTHS),
        ("when,y\n01/01/2020,1.5\n02/01/2020,2\n", {"dayfirst": False}, MONTHS),
        ("when,y\nJan-20,1.5\nFeb-20,2\n", {"date_format": "%b-%y"}, MONTHS),
        ("date,y\n43831,1.5\n43862,2\n", {"date_format": "excel"}, MONTHS),
        ("date,y\n2020-02-01,2\n2020-01-01,1.5\n", {"sort": True}, MONTHS),
        ("date time y\n2020-01-31 00:30 1.5\n2020-01-31 12:30 2\n", {}, NOONS),
        ("time,y\n1/31/20 12:30 AM,1.5\n1/31/20 12:30 PM,2\n", {}, NOONS),
        ("time,y\n2020-01-31T01:30+01:00,1.5\n2020-01-31T12:30:00Z,2\n", {}, NOONS),
        ("time,y\n0:00:01.5,1.5\n25:00:00,2\n", {}, list(pd.to_timedelta([1.5, 90000], "s"))),
        (f"time,y\n{2**60},1.5\n{2**60 + 1},2\n", {}, [2**60, 2**60 + 1]),
        ("n;v\n7;1,500\n8;2\n", {"decimal": ",", "time": "N", "columns": {"y": "V"}}, [7, 8]),
        ("год;y\n7;1,5\n8;2\n".encode("cp1251"), {"encoding": "cp1251", "time": "год"}, [7, 8]),
        ("a:1\nyear:y\n7:1.5\n8:2\n", {"separator": ":", "header": 2}, [7, 8]),
        (
            {"a": [["notes"]], "b": [[], [None, "t", "y"], [None, 7, 1.5], [None, 8, "2"]]},
            {},
            [7, 8],
        ),
        ({"a": [[1], [2]], "b": [["y"], [1.5], [2]]}, {"sheet": "b"}, [0, 1]),
        (
            {
                "a": [
                    ["Date", "Time", "y"],
                    *([dt.date(2020, 1, 31), dt.time(h, 30), y] for h, y in [(0, 1.5), (12, 2)]),
                ]
            },
            {},
            NOONS,
        ),
    ],
)
def test_layouts(read, content, options, times):
    frame = read(content, **options)
    assert frame.to_dict("list") == {"y": [1.5, 2]}
    assert list(frame.index) == times


def test_types_of_columns(read):
    frame = read(
        "day,On,Site Name,y\n2,TRUE,a,-999.0\n1,false,,gone\n1,True,c,3\n", missing=[-999, "gone"]
    )
    assert frame.index.equals(pd.RangeIndex(3))
    assert [dtype.kind for dtype in frame.dtypes] == list("ibOf")
    assert list(frame["site_name"].isna()) == [False, True, False]
    assert_array_equal(frame["y"], [np.nan, np.nan, 3])
    assert_array_equal(read('y\n""\n1.5\n""\n')["y"], [np.nan, 1.5, np.nan])
    assert list(read("1 2\n3 4\n")) == ["column_1", "column_2"]
    assert list(read("time,1,2\n0,3,4\n1,5,6\n")) == ["1", "2"]
    assert list(read("X,x\n1,2.5\n")) == ["X", "x"]
    assert read({"a": [["a", "b"], [1.234, "1.234"]]}, decimal=",").values.tolist() == [
        [1.234, 1234]
    ]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("d,y\n01/02/2020,1\n01/03/2020,2\n", "'01/02/2020' is ambiguous.*dayfirst=True"),
        ("d,y\n20/01/30,1\n20/01/31,2\n", "or the year.*date_format=.%y/%m/%d"),
        (
            "d,y\n13/01/2020,1\n01/14/2020,2\n",
            "begins with the day and '01/14/2020' with the month",
        ),
        ("d,y\nJan-20,1\nFeb-20,2\n", "date_format='%b-%y'"),
        ("date,y\n43831,1\n43832,2\n", "serial number.*date_format='excel'"),
        ("d,y\n2020-02-28,1\n2020-02-30,2\n", "line 3.*not a date that exists"),
        ("d,y\n2020-02-28 10:00Z,1\n2020-02-28 11:00,2\n", "line 3.*time zone"),
        ("t;y\n1;1,234\n2;5\n", "line 2.*1.234 or 1234.*decimal=','"),
        ("t,y\n1,1\n3,2\n2,3\n", "line 4.*not sorted.*sort=True"),
        ("t,y\n1,1\n2,2\n2,3\n", "line 4.*repeated from line 3"),
        ("t,y\n1,1\n,2\n3,3\n", "line 3.*time is missing"),
        ("from,to,y\n2020-01-01,2020-01-02,1\n", "time='from' or time='to'"),
        ("y\n#DIV/0!\n1\n2\n", "line 2.*missing='#DIV/0!'"),
        ("y\n1\n2\ninf\n", "line 4.*not a number"),
        ("d,y\n2020-01-01,oops\n2020-01-02,1\n2020-01-03,1\n", "line 2.*not a number"),
        ("d,y\n2020-01-01,1\n2020-01-02,1\n2020-01-03,oops\n", "line 4.*not a number"),
        ("y,y\n1,2.5\n", "2 columns called 'y'"),
        ("t,y\n", "no rows of data"),
        ({"a": [[1], [2]], "b": [[1], [2]]}, "sheet='a' or sheet='b'"),
        ({"a": [["y"], [1], ["=A2+1"]]}, "row 3: the formula '=A2.1' has no saved result"),
    ],
)
def test_refusals(read, content, cause):
    with pytest.raises(sq.DataError, match=cause):
        read(content)


@pytest.mark.parametrize(
    ("content", "doubt", "y"),
    [
        ("y\n1\n\n2\n", "blank row.*line 3", [1, 2]),
        ("x,y\n0,1\n,\n0,2\n", "blank row.*line 3", [1, 2]),
        ("t,y\n1,1\n2,2\n3", "end early", [1, 2, np.nan]),
        ("y\n1\n2\nbroken\n", "may be part of the table: line 4", [1, 2]),
        ("time,y\ns,mV\n1,1\n2,2\n", "may be part of the table: line 2", [1, 2]),
        ("site,y\na,1\nb,2\nTotal,3\n", "may be part of the table: line 4", [1, 2]),
        ("Rows:,2\nsite,y\na,1\nb,2\n", "may be part of the table: line 1", [1, 2]),
        ("y\n-\n1\n", "dashes on line 2", [np.nan, 1]),
    ],
)
def test_doubts_are_warned_of(read, content, doubt, y):
    with pytest.warns(sq.SamplingWarning, match=doubt):
        assert_array_equal(read(content)["y"], y)


@pytest.mark.parametrize(
    "options",
    [
        {"decimal": ";"},
        {"header": 0},
        {"time": 1},
        {"separator": "ab"},
        {"encoding": "x"},
        {"sheet": "a"},
        {"date_format": "dmy"},
    ],
)
def test_bad_options(read, options):
    with pytest.raises(sq.DataError, match=next(iter(options))):
        read("y\n1\n", **options)


def test_a_long_file_is_checked_to_its_end(read, monkeypatch):
    for module in ("reader", "table"):
        monkeypatch.setattr(f"seqmc.io._tables.{module}.CHUNK", 128)
    monkeypatch.setattr("seqmc.io._tables.text._BLOCK", 100)
    rows = ["t;y", *(f"{k};{k},125" for k in range(1000)), "1000;0,5", "The end"]
    assert_array_equal(read("\n".join(rows))["y"], [*np.arange(1000) + 0.125, 0.5])
    rows[600] = "599;12o"
    with pytest.raises(sq.DataError, match="line 601, column 'y'"):
        read("\n".join(rows))


def test_real_rates_go_straight_into_a_model(data_dir):
    rates = sq.read_series(data_dir / "series" / "gbp-usd.txt", columns="GBP/USD")
    assert (len(rates), rates.index[0], rates.iloc[-1, 0]) == (
        751,
        pd.Timestamp("1997-01-02"),
        0.61907,
    )
    with pytest.warns(sq.SamplingWarning, match="skip 31 step.s. of 1 business day"):
        fit = sq.sample(sq.models.constant_level(), rates, params={"sigma_y": 1}, progressbar=False)
    assert fit.observed_data.indexes["time"].equals(pd.bdate_range("1997-01-02", "1999-12-31"))
