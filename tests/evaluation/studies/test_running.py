"""A study gives the same figures however it is run."""

import math

import pandas as pd
import pytest

import seqmc as sq
from seqmc.evaluation._studies.base import Estimate

OPTIONS = {"parts": "coverage", "quick": True, "progressbar": False}


def test_same_figures_on_threads_on_dask_and_after_a_resume(client, tmp_path):
    serial = sq.run_study("sorrentino", cores=1, checkpoint=tmp_path, **OPTIONS)
    lost, *kept = sorted(tmp_path.iterdir())
    written = [path.stat().st_mtime_ns for path in kept]
    lost.unlink()
    for options in ({"cores": 2}, {"client": client}, {"checkpoint": tmp_path}):
        again = sq.run_study("sorrentino", **options, **OPTIONS)
        pd.testing.assert_frame_equal(again.summary, serial.summary, check_exact=True)
    assert lost.exists()
    assert [path.stat().st_mtime_ns for path in kept] == written
    other = sq.run_study("sorrentino", checkpoint=tmp_path, random_seed=1, **OPTIONS)
    assert not other.tables["coverage_coverage"].equals(serial.tables["coverage_coverage"])


@pytest.mark.parametrize(
    ("repeats", "text"),
    [
        ([1, 3, math.nan], "2.0 ± 1.0"),
        ([0.5], "0.5"),
        ([math.nan], ""),
        ([1e3, 3e3], "2,000 ± 1,000"),
    ],
)
def test_a_mean_is_shown_with_its_standard_error(repeats, text):
    assert str(Estimate.of(repeats)) == text
