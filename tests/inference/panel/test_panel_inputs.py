"""The forms that a panel's data, parameters, inputs and starts may take."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from panels import FIXED, LEVELS, QUIET, by_site, gaussian, gaussian_evidence, table, total

import seqmc as sq
from seqmc.inference._panel.panel import make_panel

DATA = table().assign(u=lambda rows: rows["time"] / 10 + rows["site"].map(LEVELS))
SHARED = pd.Series(np.arange(40) / 10, pd.Index(range(40), name="time"))
INDEXED = DATA.set_index(["site", "time"])
driven = gaussian.replace(observation=lambda x, level, u: pm.Normal("y", level + u + x, 0.4))


def panel_of(data=DATA, inputs=DATA, params=FIXED, start=None, units="site"):
    return make_panel(driven, data, units, inputs, params, start)


def problem_of(site, **arguments):
    panel = panel_of(**arguments)
    return panel.problems[panel.units.get_loc(site)]


@pytest.mark.parametrize(
    "data",
    [DATA, INDEXED, INDEXED["y"], INDEXED.swaplevel(), DATA.set_index("time"), {"y": INDEXED["y"]}],
)
def test_a_long_table_may_have_its_units_and_times_anywhere(data):
    series = problem_of("east", data=data, inputs={"u": 0.0}).series
    assert series.time.tolist() == list(range(3, 15))
    np.testing.assert_array_equal(series.observed["y"], INDEXED["y"]["east"])


def test_arrays_and_tables_without_times_count_each_units_steps_from_zero():
    values = np.arange(6.0).reshape(3, 2)
    array = xr.DataArray(values, {"site": ["west", "east", "north"]}, ("site", "time"))
    long = pd.DataFrame({"site": np.repeat(array["site"].values, 2), "y": values.ravel()})
    for data in (array, array.T.to_dataset(name="y"), long):
        series = problem_of("east", data=data, inputs={"u": 0.0}).series
        assert (series.time.tolist(), series.observed["y"].tolist()) == ([0, 1], [2, 3])


@pytest.mark.parametrize(
    "params",
    [
        {"level": LEVELS},
        {"level": pd.Series(LEVELS)},
        {"level": [1.0, 0.5, 2.0]},
        {"level": xr.DataArray(pd.Series(LEVELS).rename_axis("site"))},
        pd.DataFrame({"level": LEVELS}),
        {site: {"level": level} for site, level in LEVELS.items()},
    ],
)
def test_params_are_matched_by_label(params):
    assert {site: problem_of(site, params=params).fixed["level"] for site in LEVELS} == LEVELS


@pytest.mark.parametrize(
    ("inputs", "slope", "offset"),
    [
        (DATA, 1, 1),
        (DATA.sort_values(["site", "time"]), 1, 1),
        ({"u": DATA["u"]}, 1, 1),
        ({"u": DATA["u"].to_numpy()}, 1, 1),
        ({"u": INDEXED["u"]}, 1, 1),
        ({"u": sq.Interpolated(INDEXED["u"])}, 1, 1),
        ({"u": {k: sq.Interpolated((SHARED + v).iloc[::13]) for k, v in LEVELS.items()}}, 1, 1),
        ({"u": LEVELS}, 0, 1),
        ({"u": pd.Series(LEVELS)}, 0, 1),
        (pd.DataFrame({"site": list(LEVELS), "u": LEVELS.values()}), 0, 1),
        ({"u": SHARED}, 1, 0),
        (SHARED.rename("u").reset_index(), 1, 0),
        ({"u": sq.Interpolated(SHARED.iloc[::13])}, 1, 0),
    ],
)
def test_inputs_reach_their_unit_at_its_times(inputs, slope, offset):
    fit = sq.sample(driven, DATA, units="site", params=FIXED, inputs=inputs, draws=1, **QUIET)
    means = {k: v * (1 + offset) + slope * INDEXED["y"][k].index / 10 for k, v in LEVELS.items()}
    assert total(fit)[0] == pytest.approx(sum(by_site(DATA, gaussian_evidence, means).values()))


def test_cells_of_a_dataset_without_data_or_inputs_are_no_steps():
    padded = INDEXED.to_xarray()
    series = problem_of("west", data=padded, inputs=padded).series
    assert series.time.tolist() == list(range(14))
    np.testing.assert_array_equal(series.inputs["u"], INDEXED["u"]["west"])


def test_each_unit_has_its_own_start_and_irregular_times():
    walk = sq.StateSpaceModel(
        initial=lambda: pm.Normal("x", 0, 1),
        transition=lambda x, dt: pm.Normal("x", x, pm.math.sqrt(dt)),
        observation=lambda x: pm.Normal("y", x, 1),
    )
    data = pd.DataFrame({"site": [7, 3, 3], "time": [2.5, 1.0, 4.25], "y": [1.0, 0.0, np.nan]})
    fit = sq.sample(walk, data, units="site", start={3: 0.5, 7: -1}, **QUIET)
    expected = -0.5 * np.log(2 * np.pi * np.array([5.5, 2.5])) - [0.5 / 5.5, 0]
    np.testing.assert_allclose(fit.sample_stats["unit_log_marginal_likelihood"][0], expected)


def test_all_units_share_one_program_and_see_their_part_of_free_parameters():
    panel = panel_of(params={})
    assert len({problem.program for problem in panel.problems}) == 1
    assert panel.free.shapes == {"centre": (), "level": (3,)}
    own = panel.own({"centre": np.zeros(2), "level": np.arange(6).reshape(2, 3)}, 1)
    assert {name: values.tolist() for name, values in own.items()} == {"level": [1, 4]}


def changed(column, time, value):
    return DATA.assign(**{column: DATA[column].mask(DATA["time"].eq(time), value)})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": changed("time", 22, 21)}, "site 'north'.*time 21 is repeated"),
        ({"data": changed("time", 22, 21).rename(columns={"time": "week"})}, "'north'.*21 is rep"),
        ({"data": changed("site", 22, None)}, r"time 22.*has no site"),
        ({"inputs": changed("u", 22, np.nan)}, "site 'north'.*'u'.*time 22"),
        ({"inputs": {"u": SHARED[:25]}}, "site 'north'.*no value at the time 25"),
        ({"inputs": {"u": sq.Interpolated(SHARED[:25])}}, "site 'north'.*'u'.*24"),
        ({"inputs": DATA.query("site != 'east'")}, "inputs lacks the site 'east'"),
        ({"start": {"west": 0, "east": 5, "north": 20}}, "site 'east'.*start.*3"),
        ({"params": {"level": {"west": 0, "east": 5}}}, "lacks the site 'north'"),
        ({"params": {"level": {"west": 0, "east": 5, "norht": 1}}}, "'norht' a misspelling"),
        ({"params": {"level": LEVELS | {"east": np.nan}}}, "site 'east' is nan"),
        ({"params": {"level": [1, 2]}}, "there are 3 units"),
        ({"params": {"centre": LEVELS}}, "'level' depends. Declare it with dims='site'"),
        ({"units": "sites"}, "Did you mean 'site'"),
    ],
)
def test_bad_input_names_the_unit_and_the_time(arguments, message):
    with pytest.raises((sq.DataError, sq.ModelError), match=message):
        panel_of(**arguments)


def test_a_value_outside_its_prior_and_a_parameter_without_its_dim_are_refused():
    positive = gaussian.replace(priors=lambda: pm.HalfNormal("level", dims="site"))
    with pytest.raises(sq.ModelError, match="site 'east' is outside the support"):
        make_panel(positive, DATA, "site", None, {"level": LEVELS | {"east": -1}})
    bare = gaussian.replace(priors=lambda: pm.Deterministic("level", pm.Normal("z", dims="site")))
    with pytest.raises(sq.ModelError, match="Declare it with dims='site'"):
        make_panel(bare, DATA, "site", None, None)


def test_a_warning_that_units_share_is_given_once():
    skipping = DATA[~DATA["time"].isin([7, 8])]
    with pytest.warns(sq.SamplingWarning, match="In site 'west', 'east': The times skip") as caught:
        sq.sample(gaussian, skipping, units="site", params=FIXED, **QUIET)
    assert sum("The times skip" in str(each.message) for each in caught) == 1


def test_a_model_may_list_its_units_in_coords_and_they_set_the_order():
    listed = gaussian.replace(
        coords={"site": ["north", "west", "east"]},
        transition=lambda x, level: pm.Normal("x", 0.8 * x + level, 0.3),
    )
    panel = make_panel(listed, DATA, "site", None, {"level": [1, 2, 3]})
    assert panel.units.tolist() == ["north", "west", "east"]
    assert (panel.problems[0].series.time[0], panel.problems[0].fixed["level"]) == (20, 1)
    assert "level" in repr(listed)


def test_labels_that_are_nearly_the_same_are_pointed_out():
    table = pd.DataFrame({"site": ["Bude", "bude ", "Bude"], "time": [0, 1, 2], "y": 1.0})
    with pytest.warns(sq.SamplingWarning, match="'Bude' and 'bude ' were taken as two units"):
        make_panel(gaussian, table, "site", None, None)
