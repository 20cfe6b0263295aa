"""Use each dependency once, as a check of an environment that has their lowest versions.

Usage, with the extras ``fmri`` and ``cluster`` installed::

    python tools/check_floors.py
"""

import contextlib
import re
import sys
import tempfile
import time
import traceback
import zipfile
from functools import cache
from pathlib import Path

import matplotlib as mpl
import numpy as np
import pandas as pd
import xarray as xr

import seqmc as sq
from seqmc._compat import groups_of
from seqmc.cli import main

ROOT = Path(__file__).resolve().parents[1]
OPTIONS = {"params": {"shift": 38, "noise": 123}, "method": "bootstrap", "random_seed": 1}


@cache
def example():
    """Run the README's example, and return its variables."""
    variables = {}
    exec(
        re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1], variables
    )
    return variables


def assert_same(found, expected):
    """Compare two results, group by group."""
    found, expected = groups_of(found), groups_of(expected)
    assert found.keys() == expected.keys()
    for name, group in expected.items():
        xr.testing.assert_equal(found[name], group)


def readme():
    """Compare the README's models, and summarise one in ArviZ."""
    import arviz as az

    fits = example()["fits"]
    assert abs(sq.compare(fits).loc["drifting", "log_evidence"] + 642.7) < 0.5
    assert 100 < float(az.summary(fits["drifting"], var_names=["noise"])["mean"].iloc[0]) < 150


def saved_results():
    """Save and load a fit whose times are dates, and open the files of earlier versions."""
    values = np.random.default_rng(0).normal(1000, 130, 20)
    for zone in (None, "Europe/Rome"):
        series = pd.Series(values, pd.date_range("2024-03-20", periods=20, tz=zone), name="y")
        fit = sq.sample(example()["model"], series, **OPTIONS)
        sq.save(fit, "fit.nc", overwrite=True)
        assert_same(sq.load("fit.nc"), fit)
        sq.forecast(example()["model"], fit, 3, random_seed=1)
    for path in (ROOT / "tests/io/fixtures").glob("format*"):
        if path.suffix == ".npz":
            continue
        loaded = sq.load(path)
        assert isinstance(loaded, sq.Maximum | sq.Profile) or groups_of(loaded)
    assert len(sq.load_dipoles(ROOT / "tests/io/fixtures/format1-dipoles.nc").tracks) == 1


def stored_history():
    """Keep a history on disk, and read it back."""
    model, data = example()["model"], sq.models.nile()
    sq.sample(model, data, history=sq.History(store="history"), **OPTIONS)
    whole = sq.sample(model, data, history="full", **OPTIONS)
    xr.testing.assert_equal(*(groups_of(x)["particles"] for x in (sq.load("history"), whole)))


def tables():
    """Read one table from text and from workbooks."""
    frame = pd.DataFrame({"date": pd.date_range("2024-01-30", periods=4), "y": [1.5, 2, 3, 5]})
    frame.to_csv("table.csv", index=False)
    frame.to_excel("table.xlsx", index=False)
    write_ods("table.ods", frame)
    for name in ("table.csv", "table.xlsx", "table.ods"):
        found = sq.read_series(name)
        np.testing.assert_array_equal(found["y"], frame["y"])
        np.testing.assert_array_equal(found.index, frame["date"])


def write_ods(path, frame):
    """Write dates and numbers as an OpenDocument sheet, since no dependency can."""
    cell = '<table:table-cell office:value-type="{}" office:{}="{}"/>'.format
    rows = ["".join(cell("string", "string-value", name) for name in frame)]
    for date, value in frame.itertuples(index=False):
        rows.append(cell("date", "date-value", date.date()) + cell("float", "value", value))
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    space = 'xmlns:{0}="urn:oasis:names:tc:opendocument:xmlns:{0}:1.0"'.format
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", f"<manifest:manifest {space('manifest')}/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {space('office')} {space('table')}><office:body>"
            f'<office:spreadsheet><table:table table:name="data">{body}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )


def command_line():
    """Compare saved fits in a report, which draws the plots."""
    for name, fit in example()["fits"].items():
        sq.save(fit, f"{name}.nc")
    assert main(["compare", "drifting.nc", "constant.nc", "--out", "compared"]) == 0


def cluster():
    """Fit on a Dask worker."""
    from distributed import Client, LocalCluster

    model, data = example()["model"], sq.models.nile()
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=1, **local) as workers, Client(workers) as client:
        fit = sq.sample(model, data, client=client, **OPTIONS)
    here = sq.sample(model, data, **OPTIONS)
    xr.testing.assert_equal(fit.posterior["level"], here.posterior["level"])


def meg():
    """Prepare a simulated response and locate its source, without compiling the dipole kernels."""
    place = [-0.0525, 0.0195, 0.0705]
    source = sq.SimulatedDipole(place, [0, 80e-9, 0], waveform="bell", stop=0.07)
    evoked, forward, cov, _ = sq.simulate_evoked(
        [source], sq.SimulatedHead(spacing=0.015), random_seed=1
    )
    sq.models.moving_dipoles(sq.prepare_evoked(evoked, None, cov, spacing=0.03), 1)
    for method in (sq.baselines.DipoleFit(), sq.baselines.MixedNorm()):
        found = method.fit(evoked, forward, cov, tmin=0.02, tmax=0.05)
        assert np.linalg.norm(found.positions[0] - place) < 0.02, (method, found)


def fmri():
    """Map a few voxels of a NIfTI run, and write the report."""
    import nibabel as nib

    values = np.random.default_rng(0).normal(1000, 3, (3, 3, 2, 60))
    values[0] += 30 * ((2 * np.arange(60) - 14) % 40 < 16)
    image = nib.Nifti1Image(values.astype("float32"), np.diag([3.0, 3, 3, 1]))
    image.header.set_xyzt_units("mm", "sec")
    image.header.set_zooms((3, 3, 3, 2))
    image.to_filename("run.nii.gz")
    events = pd.DataFrame({"onset": [10, 50, 90], "duration": 16, "trial_type": "task"})
    events.to_csv("events.tsv", sep="\t", index=False)
    assert main(["bold", "run.nii.gz", "--events", "events.tsv", "--out", "maps"]) == 0


CHECKS = [readme, saved_results, stored_history, tables, command_line, cluster, meg, fmri]

if __name__ == "__main__":
    mpl.use("agg")
    failed = []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for check in CHECKS:
            if sys.argv[1:] and check.__name__ not in sys.argv[1:]:
                continue
            start = time.monotonic()
            try:
                check()
            except Exception:
                traceback.print_exc()
                failed.append(check.__name__)
            print(f"{check.__name__}: {time.monotonic() - start:.0f} s", flush=True)
    sys.exit(f"Failed at the lowest versions: {', '.join(failed)}." if failed else 0)
