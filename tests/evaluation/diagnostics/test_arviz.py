"""ArviZ's own functions work on a result as it is."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import seqmc as sq
from seqmc._compat import groups_of, import_arviz, uses_datatree

az = import_arviz()


@pytest.fixture(scope="module", params=["bootstrap", "kalman"])
def fit(request):
    model = sq.models.local_level(initial_mean=1000, initial_sd=300)
    fit = sq.sample(
        model,
        sq.models.nile().iloc[:6],
        method=request.param,
        params={"sigma_y": 123.0, "sigma_level": 38.0},
        particles=200,
        chains=2,
        random_seed=1,
        progressbar=False,
    )
    return sq.sample_posterior_predictive(model, fit, random_seed=2)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def lines_drawn():
    plt.gcf().draw_without_rendering()
    return sum(len(ax.lines) + len(ax.collections) for ax in plt.gcf().axes)


def test_summary(fit):
    summary = az.summary(fit, round_to=6)
    assert list(summary.index) == [f"level[{year}]" for year in range(1871, 1877)]
    expected = fit.posterior["level"].mean(["chain", "draw"])
    np.testing.assert_allclose(summary["mean"].astype(float), expected, rtol=1e-5)


def test_trace_plot(fit):
    az.plot_trace(fit)
    assert lines_drawn() >= 12  # six years in two chains


def test_posterior_predictive_plot(fit):
    if uses_datatree():
        az.plot_ppc_dist(fit, num_samples=10)
    else:
        az.plot_ppc(fit, num_pp_samples=10)
    assert lines_drawn() > 10


def test_to_netcdf_and_save(fit, tmp_path):
    fit.to_netcdf(str(tmp_path / "arviz.nc"))
    sq.save(fit, tmp_path / "seqmc.nc")
    for name in ("arviz.nc", "seqmc.nc"):
        for read in (sq.load, az.from_netcdf):
            found = groups_of(read(str(tmp_path / name)))
            for group, expected in groups_of(fit).items():
                xr.testing.assert_equal(found[group], expected)


@pytest.mark.filterwarnings("ignore:.*Pareto")
def test_loo_and_compare():
    model, flows = sq.models.local_level(initial_mean=1000, initial_sd=300), sq.models.nile()[:20]
    fits = {}
    for name, sigma in (("fitting", 140.0), ("too_wide", 600.0)):
        params = {"sigma_y": sigma, "sigma_level": 10.0}
        fit = sq.sample(model, flows, params=params, random_seed=1, progressbar=False)
        fits[name] = sq.compute_log_likelihood(model, fit)
    # For jointly Gaussian data, leaving one out has a closed form.
    steps = np.arange(20)
    precision = np.linalg.inv(300**2 + 100 * np.minimum.outer(steps, steps) + 140**2 * np.eye(20))
    scaled, diagonal = precision @ (flows["y"].to_numpy() - 1000), np.diag(precision)
    exact = 0.5 * np.sum(np.log(diagonal / (2 * np.pi)) - scaled**2 / diagonal)
    loo = az.loo(fits["fitting"])
    assert (loo.elpd if uses_datatree() else loo.elpd_loo) == pytest.approx(exact, abs=0.15)
    assert list(az.compare(fits).index) == ["fitting", "too_wide"]
