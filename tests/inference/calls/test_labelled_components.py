"""Labelled components are matched by name, and give what the array in the right order gives."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import seqmc as sq

pytestmark = pytest.mark.filterwarnings("error::seqmc.SamplingWarning")

DAYS = pd.date_range("2020-01-01", periods=8, name="time")
X = pd.DataFrame(np.random.default_rng(0).normal(size=(8, 2)), DAYS, ["price", "rain"])
Y, SWAPPED = (X @ [2, -1])[:5], X[["rain", "price"]]
MODEL = sq.StateSpaceModel(
    initial=lambda: pm.Normal("x", 0, 1),
    transition=lambda x: pm.Normal("x", x, 0.1),
    observation=lambda x, X: pm.Normal("y", x + X @ np.array([2.0, -1.0]), 0.2),
)
COORDS = {"kind": ["price", "rain"]}
PAIR = MODEL.replace(
    observation=lambda x: pm.Normal("y", x, np.array([0.3, 2.0]), dims="kind"), coords=COORDS
)


def fit(model=MODEL, data=Y, **options):
    return sq.sample(model, data, draws=20, cores=1, random_seed=1, progressbar=False, **options)


def evidence(result):
    return result.sample_stats["log_marginal_likelihood"].values.mean()


def ahead(result, inputs):
    return sq.forecast(MODEL, result, 3, inputs=inputs, random_seed=1)["y"]


def test_a_forecast_matches_covariates_by_name(tmp_path):
    sq.save(fit(inputs={"X": X[:5]}), tmp_path / "fit.nc")
    result = sq.load(tmp_path / "fit.nc")
    expected, future = ahead(result, {"X": X[5:].to_numpy()}), SWAPPED[5:]
    array = xr.DataArray(future, dims=("time", "kind"))
    for inputs in (
        {"X": future},
        {"X": future.rename(columns=str.title).assign(spare=1.0)},
        {"X": future.set_axis([5, 6, 7])},
        {"X": array.T},
        xr.Dataset({"X": array}),
    ):
        xr.testing.assert_allclose(ahead(result, inputs), expected)
    with pytest.raises(sq.DataError, match="had 'price', 'rain' in the fit"):
        ahead(result, {"X": future.rename(columns={"rain": "snow"})})
    del result.attrs["input_labels"]
    with pytest.warns(sq.SamplingWarning, match="does not record the labels"):
        xr.testing.assert_allclose(ahead(result, {"X": X[5:]}), expected)


def test_a_stream_matches_them_too(tmp_path):
    stream = sq.Filter(MODEL, draws=20, random_seed=1)
    for step, time in enumerate(Y.index):
        row = (SWAPPED if step else X).loc[time]
        stream.update(Y[time], {"X": xr.DataArray(row) if step == 3 else row}, time=time)
        stream.save(tmp_path / "stream.npz", overwrite=True)
        (stream := sq.Filter(MODEL, draws=20)).restore(tmp_path / "stream.npz")
    result = stream.result()
    assert_allclose(evidence(result), evidence(fit(inputs={"X": X[:5].to_numpy()})))
    assert_allclose(ahead(result, {"X": SWAPPED[5:]}), ahead(result, {"X": X[5:].to_numpy()}))
    with pytest.raises(sq.DataError, match="in earlier updates"):
        stream.update(0.0, {"X": pd.Series({"price": 1, "snow": 2})}, time=DAYS[5])


def test_a_row_of_a_table_serves_as_data_and_inputs():
    model = MODEL.replace(observation=lambda x, rain: pm.Normal("y", x + rain, 1))
    table = pd.DataFrame({"t": range(5), "X": 0.0, "Y": Y.to_numpy(), "Rain": Y.to_numpy() ** 2})
    stream = sq.Filter(model)
    for _, row in table.iterrows():
        stream.update(row, row)
    assert_allclose(evidence(stream.result()), evidence(fit(model, table, inputs=table)))


def test_data_follow_the_coords():
    expected = evidence(fit(PAIR, X.to_numpy()))
    for data in (SWAPPED, SWAPPED.add_prefix("y_"), xr.DataArray(SWAPPED)):
        assert_allclose(evidence(fit(PAIR, data)), expected)
    with pytest.raises(sq.DataError, match="the model has 'price', 'rain'"):
        fit(PAIR, SWAPPED.rename(columns={"price": "cost"}))
    for model, first in ((PAIR, SWAPPED), (PAIR.replace(coords={"kind": [0, 1]}), X)):
        stream = sq.Filter(model)
        for step in range(len(X)):
            stream.update((SWAPPED if step else first).iloc[step])
        assert_allclose(evidence(stream.result()), expected)


def test_parameters_and_inputs_follow_the_coords():
    model = MODEL.replace(
        priors=lambda: pm.Normal("beta", dims="kind"),
        observation=lambda x, X, beta: pm.Normal("y", x + X @ beta, 0.2),
        coords=COORDS,
    )
    expected, params = (
        evidence(fit(inputs={"X": X[:5]})),
        {"beta": pd.Series({"rain": -1, "price": 2})},
    )
    assert_allclose(evidence(fit(model, inputs={"X": X[:5]}, params=params)), expected)
    with pytest.warns(sq.SamplingWarning, match="order of the model's coords"):
        assert_allclose(evidence(fit(model, inputs={"X": SWAPPED[:5]}, params=params)), expected)
