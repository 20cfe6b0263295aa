import numpy as np
import pandas as pd
import pytest
from handmade import handmade
from matplotlib.figure import Figure

import seqmc as sq
from seqmc._compat import groups_of, make_result, set_groups


@pytest.fixture
def ax():
    return Figure().subplots()


def band(ax, step=0):
    corners = ax.collections[0].get_paths()[0].vertices
    heights = corners[corners[:, 0] == step, 1]
    return heights.min(), heights.max()


def labels(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def without_history(fit):
    return make_result({k: v for k, v in groups_of(fit).items() if k != "particles"}, fit.attrs)


def test_band_is_the_weighted_quantiles_of_all_chains(ax):
    x = np.zeros((2, 5, 1)) + np.array([[[0.0, 1, 2, 3]], [[10, 11, 12, 13]]])
    fit = handmade(x=x, weights=[0.02, 0.48, 0.48, 0.02])
    assert sq.plot_filtered(fit, ax=ax) is ax
    assert band(ax) == (1, 12)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 6.5)


def test_band_without_history_includes_the_spread_between_chains(ax):
    x = np.zeros((2, 5, 1)) + np.array([[[-7.0, -1]], [[1, 7]]])  # sd 3 within, 4 between
    sq.plot_filtered(without_history(handmade(x=x)), prob=0.95, ax=ax)
    assert band(ax) == pytest.approx((-1.959964 * 5, 1.959964 * 5))


def test_discrete_state_shows_probabilities_and_data_on_their_own_scale(ax):
    fit = handmade(x=np.zeros((2, 5, 1), int) + np.array([0, 2]), weights=[0.3, 0.7])
    sq.plot_filtered(fit, observed=True, ax=ax)
    assert labels(ax) == ["x = 0", "x = 2", "y: data"]
    assert band(ax) == pytest.approx((0, 0.3))
    np.testing.assert_array_equal(ax.figure.axes[1].lines[0].get_ydata(), np.arange(5))


def test_vector_components_are_chosen_by_label(ax):
    fit = handmade(x=np.zeros((2, 5, 3, 12)) + np.arange(12))
    with pytest.raises(sq.DataError, match="12 components"):
        sq.plot_filtered(fit, ax=ax)
    with pytest.raises(sq.DataError, match="'axis' has 'a0'"):
        sq.plot_filtered(fit, coords={"axis": "b"}, ax=ax)
    sq.plot_filtered(fit, coords={"axis": ["a3", "a7"]}, ax=ax)
    assert [line.get_ydata()[0] for line in ax.lines] == pytest.approx([3, 7])
    assert labels(ax)[1].startswith("x[a7]")


@pytest.mark.parametrize(
    "time",
    [
        np.linspace(0, 1, 5),
        ["a", "$\\b$", "c", "d", "e"],
        pd.date_range("2020-01-01", periods=5, tz="Asia/Tokyo"),
        pd.period_range("2020-01", periods=5, freq="M"),
        pd.timedelta_range(0, periods=5, freq="s"),
    ],
)
def test_every_plot_draws_on_any_index(time):
    fit, figure = handmade(time=time), Figure()
    axes = figure.subplots(4)
    sq.plot_filtered(fit, observed=True, ax=axes[0])
    sq.plot_ess(fit, ax=axes[1])
    sq.plot_genealogy(fit, ax=axes[2])
    sq.plot_bayes_factor({"$\\bad$": fit, "_b": handmade([-20, -21], time=time)}, ax=axes[3])
    figure.draw_without_rendering()
    assert len({ax.get_xlim() for ax in axes}) == 1
    assert labels(axes[3])[1] == "_b"


def test_ess_marks_resampling(ax):
    sq.plot_ess(handmade(), ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 6)
    assert list(ax.lines[2].get_xdata()) == [1, 3, 1, 3]


def test_genealogy_follows_ancestors_over_the_kept_steps(ax):
    fit = handmade([0], x=np.arange(10.0).reshape(1, 5, 2))
    history = groups_of(fit)["particles"].isel(time=[0, 2, 4])
    history["ancestor"].values[0] = [[0, 1], [1, 0], [1, 1]]
    set_groups(fit, {"particles": history})
    sq.plot_genealogy(fit, ax=ax)
    edges = [edge.tolist() for edge in ax.collections[0].get_segments()]
    assert edges == [[[2, 5], [4, 8]], [[2, 5], [4, 9]], [[0, 0], [2, 5]]]


def test_running_bayes_factor_ends_at_the_table(ax):
    fits = {"a": handmade([-12, -12.5, -13]), "b": handmade([-10, -10.2, -10.1])}
    table = sq.compare(fits)
    sq.plot_bayes_factor(fits, ax=ax)
    end, error = table.loc["a", "log_bayes_factor"], 1.959964 * np.hypot(*table["mcse"])
    assert ax.lines[1].get_ydata()[-1] == pytest.approx(end)
    assert band(ax, step=4) == pytest.approx((end - error, end + error))
    flipped = sq.plot_bayes_factor(fits, reference="a", ax=Figure().subplots())
    assert flipped.lines[1].get_ydata()[-1] == pytest.approx(-end)


def test_a_new_figure_is_made_by_default():
    import matplotlib.pyplot as plt

    ax = sq.plot_ess(handmade())
    assert ax.figure is plt.gcf()
    plt.close(ax.figure)


def test_bad_arguments(ax):
    fit, kalman = handmade(), without_history(handmade(method="kalman"))
    groups_of(kalman)["sample_stats"]["ess"].values[:] = np.nan
    for call, message in [
        (lambda: sq.plot_filtered(fit, "X", ax=ax), "Did you mean 'x'"),
        (lambda: sq.plot_filtered(fit, prob=90, ax=ax), "between 0 and 1"),
        (lambda: sq.plot_filtered(fit, observed="z", ax=ax), "no observed variable 'z'"),
        (lambda: sq.plot_ess(kalman, ax=ax), "'kalman' has no particles"),
        (lambda: sq.plot_genealogy(kalman, ax=ax), "history='full'"),
        (lambda: sq.plot_genealogy(fit, chain=2, ax=ax), "from 0 to 1"),
        (lambda: sq.plot_bayes_factor({"a": fit}, ax=ax), "two fits"),
        (lambda: sq.plot_bayes_factor({"a": fit, "b": fit}, reference="c", ax=ax), "one of"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
