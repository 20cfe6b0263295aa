import numpy as np
import pandas as pd
import pytest
from scipy import stats

import seqmc as sq
from cases import CASES


def test_a_forecast_continues_inputs_and_t():
    case = CASES["inputs_and_time"]()
    fit = case.sample("kalman", history="none", draws=2000)
    u, v = np.array([[1.0, -2.0], [0.5, 3.0], [0.0, 1.0]]), np.array([2.0, -1.0, 0.3])
    future = sq.forecast(case.model, fit, 3, inputs={"u": u, "v": v}, random_seed=0)
    mean, variance = case.exact.filtered["x"].mean[-1], case.exact.filtered["x"].sd[-1] ** 2
    for k, t in enumerate([8, 9, 10]):
        mean = 0.6 * mean + u[k] @ [0.5, -0.3] + 0.4 * np.cos(1.3 * t)
        variance = 0.36 * variance + 0.36
        truth = stats.norm(mean + v[k] - 0.1 * t, np.sqrt(variance + 1.3**2))
        assert stats.kstest(future["y"].sel(time=t).values.ravel(), truth.cdf).pvalue > 1e-3
    with pytest.raises(sq.DataError, match="future values"):
        sq.forecast(case.model, fit, 3)
    with pytest.raises(sq.DataError, match="same length"):
        sq.forecast(case.model, fit, 4, inputs={"u": u, "v": v})


def test_each_path_keeps_its_own_parameters():
    case = CASES["free_parameter"]()
    fit = case.sample("bootstrap")
    x = sq.forecast(case.model, fit, 1, random_seed=0)["x"].values[..., 0]
    noise = (x - 0.8 * fit.posterior["x"].values[..., -1]) / fit.posterior["sigma"].values
    assert stats.kstest(noise.ravel(), "norm").pvalue > 1e-3


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        (pd.date_range("2020-01-01", periods=8, freq="MS"), pd.to_datetime(["2020-09", "2020-10"])),
        (1990 + 5 * np.arange(8), [2030, 2035]),
        (2 ** np.arange(8), [8, 9]),
    ],
)
@pytest.mark.filterwarnings("ignore:The times are unevenly spaced")
def test_the_time_index_is_continued(index, expected):
    case = CASES["scalar"]()
    fit = sq.sample(
        case.model, pd.Series(case.data["y"], index), params=case.params, progressbar=False
    )
    assert list(sq.forecast(case.model, fit, 2).indexes["time"]) == list(expected)
