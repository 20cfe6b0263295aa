import datetime as dt
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from handmade import handmade

import seqmc as sq
from seqmc._compat import groups_of


def assert_same(loaded, fit):
    assert type(loaded) is type(fit)
    assert loaded.attrs == fit.attrs
    assert {k: type(v) for k, v in loaded.attrs.items()} == {
        k: type(v) for k, v in fit.attrs.items()
    }
    assert list(groups_of(loaded)) == list(groups_of(fit))
    for name, expected in groups_of(fit).items():
        found = groups_of(loaded)[name]
        xr.testing.assert_identical(found, expected)
        assert found.dtypes == expected.dtypes
        assert found.indexes["time"].dtype == expected.indexes["time"].dtype


@pytest.mark.parametrize(
    "time",
    [
        np.arange(1871, 1876),
        np.linspace(0, 1, 5),
        ["a", "é", "", "NaN", "1"],
        pd.Index(list("abcde")),
        pd.date_range("1500-01-01", periods=5, unit="s"),
        pd.date_range("2020-01-01", periods=5, freq="1ns", unit="ns"),
        pd.date_range("2020-10-25", periods=5, freq="h", tz="Europe/Rome"),
        pd.date_range("2020-10-25", periods=5, tz=dt.timezone(dt.timedelta(hours=2))),
        pd.period_range("2020Q1", periods=5, freq="Q"),
        pd.timedelta_range(0, periods=5, freq="ms"),
        [dt.date(2020, 1, day) for day in range(1, 6)],
    ],
)
def test_round_trip(time, tmp_path):
    x = np.ones((2, 5, 3, 2), "float32")
    fit = handmade(y=[1, np.nan, 3, 4, 5], time=time, x=x, random_seed=2**100, note=None)
    sq.save(fit, tmp_path / "fit.nc")
    loaded = sq.load(str(tmp_path / "fit.nc"))
    (tmp_path / "fit.nc").write_bytes(b"")  # nothing is read later
    assert_same(loaded, fit)


@pytest.mark.parametrize("name", ["format1-arviz0.nc", "format1-arviz1.nc"])
def test_files_of_either_stack_open(name):
    expected = handmade(
        time=pd.date_range("2020-01-01", periods=5, unit="s"),
        x=np.arange(20).reshape(2, 5, 2),
        created_at="2026",
    )
    assert_same(sq.load(Path(__file__).parents[1] / "fixtures" / name), expected)


def test_other_readers_see_dates_and_load_reads_their_files(tmp_path):
    time = pd.date_range("2020-01-01", periods=5)
    fit = handmade(time=time)
    sq.save(fit, tmp_path / "ours.nc")
    with xr.open_dataset(tmp_path / "ours.nc", group="filtering", engine="h5netcdf") as group:
        assert (group.indexes["time"] == time).all()
    fit.to_netcdf(str(tmp_path / "theirs.nc"))
    for name, group in groups_of(sq.load(tmp_path / "theirs.nc")).items():
        xr.testing.assert_equal(group, groups_of(fit)[name])


def test_overwrites_only_when_asked_and_able(tmp_path):
    path = tmp_path / "fit.nc"
    sq.save(handmade(method="first"), path)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        sq.save(handmade(), path)
    with pytest.raises(sq.DataError, match="Cannot store"):
        sq.save(handmade(note=object()), path, overwrite=True)
    assert sq.load(path).attrs["method"] == "first"
    sq.save(handmade(method="second"), path, overwrite=True)
    assert sq.load(path).attrs["method"] == "second"
    assert list(tmp_path.iterdir()) == [path]


def test_bad_files_are_refused(tmp_path):
    sq.save(handmade(format_version=2), tmp_path / "newer.nc")
    sq.save(handmade(y=[1, 2, 3, 4, 1234.5]), tmp_path / "good.nc")
    good = (tmp_path / "good.nc").read_bytes()
    (tmp_path / "cut.nc").write_bytes(good[:-10])
    changed = good.replace(np.float64(1234.5).tobytes(), np.float64(7).tobytes())
    (tmp_path / "changed.nc").write_bytes(changed)
    (tmp_path / "empty.nc").touch()
    (tmp_path / "text.nc").write_text("year,y\n")
    xr.Dataset({"a": 1}).to_netcdf(tmp_path / "foreign.nc", engine="h5netcdf")
    for name, message in {
        "newer": "format 2.*Upgrade",
        "cut": "truncated",
        "changed": "damaged",
        "empty": "is empty",
        "text": "not a netCDF",
        "foreign": "not a seqmc result",
        "absent": "No such file",
    }.items():
        with pytest.raises(sq.DataError, match=f"{name}.nc.*{message}"):
            sq.load(tmp_path / f"{name}.nc")


def test_swapped_arguments_are_refused(tmp_path):
    with pytest.raises(sq.DataError, match=r"save\(fit, path\)"):
        sq.save(tmp_path / "fit.nc", handmade())
