"""A maximum and a profile that an earlier release saved open whole, and without their model."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from normal_samples import Y, height
from numpy.testing import assert_allclose

import seqmc as sq
from seqmc._compat import groups_of, make_result

FIXTURES = Path(__file__).parents[1] / "fixtures"
MEAN, SD = np.nanmean(Y), np.nanstd(Y)


def test_a_maximum_opens():
    """It is that of a panel whose two sites share the series, and have a mean each."""
    best = sq.load(FIXTURES / "format1-maximum.nc")
    parts = {"north": Y[:7], "south": Y[7:]}
    means = {site: np.nanmean(part) for site, part in parts.items()}
    residuals = np.concatenate([part - means[site] for site, part in parts.items()])
    errors = np.nanstd(residuals) / np.sqrt([6, 5])
    assert best.params["mu"].to_dict() == pytest.approx(means, abs=1e-4)
    assert best.aic == pytest.approx(6 - 2 * height(residuals))
    assert best.unit_log_likelihood.sum() == pytest.approx(best.log_likelihood)
    table = best.summary(0.9).loc[["mu[north]", "mu[south]"]]
    assert_allclose(table["upper"] - table["estimate"], 1.645 * errors, rtol=1e-3)
    assert_allclose(np.diag(best.covariance)[:2], errors**2, rtol=1e-3)
    assert_allclose(best.starts["log_likelihood"], [best.log_likelihood] * 2)
    assert "mu[south]" in str(best)
    assert sq.compare({"stored": best})["weight"].item() == 1
    assert len(sq.plot_starts(best)) == 4
    plt.close("all")


def test_a_profile_opens():
    profile = sq.load(FIXTURES / "format1-profile.nc")
    half = SD * np.sqrt(np.expm1(3.8415 / 11))
    assert_allclose(profile.interval, [MEAN - half, MEAN + half], rtol=1e-3)
    assert (profile.name, profile.ends, profile.warnings) == ("mu", ("closed", "closed"), [])
    points = profile.points["log_likelihood"]
    assert_allclose(points, [height(Y, mean) for mean in points.index], atol=1e-4)
    assert profile.params["mu"] == pytest.approx(MEAN, abs=1e-4)
    assert "95% interval" in str(profile)
    assert sq.plot_profile(profile).get_xlabel() == "mu"
    plt.close("all")
    with pytest.raises(sq.DataError, match=r"params=profile\.params"):
        sq.diagnose(profile)


def test_an_incomplete_file_is_refused(tmp_path):
    whole = sq.load(FIXTURES / "format1-maximum.nc")._as_result()
    groups = {name: group for name, group in groups_of(whole).items() if name != "starts"}
    sq.save(make_result(groups, whole.attrs), tmp_path / "part.nc")
    with pytest.raises(sq.DataError, match="lacks 'starts'"):
        sq.load(tmp_path / "part.nc")
