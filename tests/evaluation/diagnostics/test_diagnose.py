"""Error estimates against real runs whose truth the Kalman filter gives."""

import numpy as np
import pytest
import xarray as xr
from handmade import handmade

import seqmc as sq
from seqmc._compat import groups_of, make_result, set_groups
from seqmc.evaluation._base.genealogy import single_run
from seqmc.evaluation._reports.report import Report, add_comparison, add_diagnostics, add_runs

pytestmark = pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")
MODEL = sq.models.local_level(initial_mean=1000, initial_sd=300, noise_scale=200, shift_scale=50)
REPEATS = 200


def run(method="bootstrap", steps=60, **options):
    options = {"params": {"sigma_y": 123, "sigma_level": 38}, "random_seed": 1, **options}
    return sq.sample(MODEL, sq.models.nile()[:steps], method=method, progressbar=False, **options)


def tables(fit, chains, **options):
    """Compare each of the fits that a run of many chains can be cut into."""
    groups = {k: v for k, v in groups_of(fit).items() if k in ("sample_stats", "particles")}
    data = {"observed_data": groups_of(fit)["observed_data"]}
    rows = []
    for k in range(REPEATS):
        part = {
            name: g.isel(chain=slice(k * chains, (k + 1) * chains)) for name, g in groups.items()
        }
        rows.append(sq.compare({"a": make_result(part | data, fit.attrs)}, **options).iloc[0])
    return {column: np.array([row[column] for row in rows]) for column in rows[0].index}


def values(fit, **options):
    return sq.diagnose(fit, **options).set_index("check")


@pytest.fixture(scope="module")
def truth():
    return sq.compare({"exact": run("kalman")}, learning=20).iloc[0]


@pytest.fixture(scope="module")
def many():
    return run(particles=200, chains=4 * REPEATS, draws=1)


@pytest.mark.parametrize("chains", [1, 4])
def test_intervals_cover_the_kalman_truth(many, truth, chains):
    found = tables(many, chains, learning=20)
    for value, error in (("log_evidence", "mcse"), ("predictive_score", "predictive_mcse")):
        assert 0.9 <= np.mean(np.abs(found[value] - truth[value]) < 1.96 * found[error]) <= 0.99
    assert np.mean(["unreliable" in text for text in found["warning"]]) < 0.1


@pytest.mark.parametrize("chains", [1, 4])
def test_too_few_particles_are_warned_about(truth, chains):
    found = tables(run(particles=8, chains=chains * REPEATS, draws=1), chains)
    warned = np.array(["unreliable" in text for text in found["warning"]])
    missed = ~(np.abs(found["log_evidence"] - truth["log_evidence"]) < 1.96 * found["mcse"])
    assert missed.mean() > 0.05
    assert warned[missed].mean() > 0.8


@pytest.mark.parametrize(
    "method",
    [
        sq.Bootstrap(),
        sq.Bootstrap(resampling="multinomial", ess_threshold=1),
        "guided",
        "auxiliary",
    ],
    ids=str,
)
def test_single_run_error_is_the_spread_between_runs(method):
    chains = 200
    fit = run(method, particles=400, chains=chains, draws=1)
    spread = float(fit.sample_stats["log_marginal_likelihood"].std())
    assert single_run(fit).sd == pytest.approx(spread, rel=4 / np.sqrt(2 * chains))


def test_short_run_sums_the_squared_gains_of_the_first_families():
    count = 5000
    fit = run(sq.Bootstrap(ess_threshold=1), steps=6, particles=count, chains=1, draws=1)
    weights, ancestors = np.exp(fit.particles["log_weight"][0]), fit.particles["ancestor"][0]
    founders, gains = np.arange(count), np.zeros(count)
    for step_weights, parents in zip(weights.to_numpy(), ancestors.to_numpy(), strict=True):
        founders = founders[parents]
        np.add.at(gains, founders, step_weights - 1 / count)
    # What is left is the correction for degrees of freedom: one in some hundreds of families.
    assert single_run(fit).sd ** 2 == pytest.approx(gains @ gains, rel=0.01)


def test_single_run_error_survives_coalescence():
    params, chains = {"sigma_y": 123, "sigma_level": 38}, 60
    data = sq.simulate(MODEL, 1500, params=params, random_seed=1)
    options = {"particles": 100, "draws": 1, "random_seed": 2, "progressbar": False}
    fit = sq.sample(MODEL, data, method="bootstrap", params=params, chains=chains, **options)
    assert values(fit).loc["distinct ancestors", "value"] == 1
    spread = float(fit.sample_stats["log_marginal_likelihood"].std())
    assert single_run(fit).sd == pytest.approx(spread, rel=4 / np.sqrt(2 * chains))


def test_chains_that_agree_by_luck_keep_their_error():
    fit = run(particles=100)
    stats = groups_of(fit)["sample_stats"]
    equal = xr.full_like(stats["log_marginal_likelihood"], -390.0)
    set_groups(fit, {"sample_stats": stats.assign(log_marginal_likelihood=equal)})
    assert sq.compare({"a": fit}).loc["a", "mcse"] >= single_run(fit).sd / 2 > 0.1


def test_the_particles_advised_give_the_precision():
    needed = values(run(particles=300), precision=0.05).loc["particles needed"]
    assert needed["status"] == "warning"
    fit = run(particles=int(needed["value"]), chains=40, history="none", random_seed=2)
    assert 0.025 < fit.sample_stats["log_marginal_likelihood"].std() / 2 < 0.07


def test_copies_count_once():
    rng = np.random.default_rng(1)
    copies = rng.permuted(np.repeat(rng.normal(size=(1, 5, 10)), 100, axis=2), axis=2)
    table = values(handmade([-1.0], x=copies))
    assert table.loc["effective draws: x", "value"] == pytest.approx(10)
    assert table.loc["effective draws: x", "status"] == "warning"
    assert table.loc["ArviZ's ESS: x", "value"] > 500


def test_chains_that_disagree_are_worth_few_draws():
    x = np.random.default_rng(1).normal(size=(4, 5, 500)) + np.arange(4)[:, None, None]
    table = values(handmade([-1.0, -3, -5, -7], x=x))
    assert table.loc["effective draws: x", "value"] < 10
    assert set(table.filter(like="disagreement", axis=0)["status"]) == {"warning"}


def test_collapse_is_located():
    options = {"params": {"sigma_y": 123, "sigma_level": 38}, "random_seed": 1}
    fit = sq.sample(MODEL, {"y": [1000.0, 9000.0, 1000.0]}, method="bootstrap", **options)
    row = values(fit).loc["smallest ESS of the weights"]
    assert row["status"] == "warning"
    assert "at time 1." in row["advice"]


@pytest.mark.parametrize(
    ("method", "options", "expected"),
    [
        ("kalman", {}, "The evidence is exact."),
        ("bootstrap", {}, "From the particles' genealogy."),
        ("bootstrap", {"history": "none", "chains": 1}, "From the weights alone"),
        ("smc2", {"params": None, "particles": 200}, "From the weights alone"),
        ("pmmh", {"params": None, "draws": 100, "chains": 2}, "keeps no weighted particles"),
    ],
)
def test_every_kind_of_result_and_its_file(method, options, expected, tmp_path):
    fit = run(method, steps=15, **options)
    table = sq.diagnose(fit)
    assert list(table) == ["check", "value", "status", "advice"]
    assert expected in " ".join(table["advice"])
    sq.save(fit, tmp_path / "fit.nc")
    assert sq.diagnose(sq.load(tmp_path / "fit.nc")).equals(table)


def test_results_without_steps_are_reported_but_not_plotted():
    whole = handmade([-9.0, -9.1], method="pmmh")
    groups = groups_of(whole)
    groups["sample_stats"] = groups["sample_stats"][["log_marginal_likelihood"]]
    del groups["filtering"], groups["particles"]
    fits = {"whole": make_result(groups, whole.attrs), "filter": handmade()}
    report = Report("title")
    for add in (add_comparison, add_runs, add_diagnostics):
        add(report, fits)
    assert "no running Bayes factor" in report.to_html()
    for plot in (sq.plot_filtered, sq.plot_ess, sq.plot_genealogy):
        with pytest.raises(sq.DataError, match="method"):
            plot(fits["whole"])
    with pytest.raises(sq.DataError, match="'whole' has no running evidence"):
        sq.plot_bayes_factor(fits)
    with pytest.raises(sq.DataError, match="'whole' has no 'log_predictive'"):
        sq.compare(fits, learning=2)


def test_bad_arguments():
    with pytest.raises(sq.DataError, match="must be a result"):
        sq.diagnose("fit.nc")
    for precision in (0, np.nan, "high"):
        with pytest.raises(sq.DataError, match="precision must be"):
            sq.diagnose(handmade(), precision=precision)
