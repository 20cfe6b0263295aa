"""The sampler of the whole window, against dense algebra and against enumeration."""

import dataclasses
import itertools
import json
import math
from functools import cache

import numpy as np
import pytest
import test_grid_samplers as grid
from scipy import linalg, special, stats

import checks
import seqmc as sq
from seqmc._compat import groups_of
from seqmc.inference._dipoles.window import collapsed
from seqmc.inference._dipoles.window.annealing import Path, Population, Window
from seqmc.inference._dipoles.window.evidence import fixed_scales, sample_window
from seqmc.inference._dipoles.window.pilot import reference_of
from seqmc.inference._dipoles.window.prior import draw_prior
from seqmc.inference._precision import stopping

SCALES = np.array(list(grid.PARAMS.values()))


def spread_out(order, steps):
    """Return a recording with two regions, of which one is a source with no neighbours."""
    positions = 1e-3 * np.array([[0, 0, 0], [4, 0, 0], [12, 0, 0], [90, 0, 0]])
    return dataclasses.replace(grid.recording(order, steps), positions=positions)


def dense_log_likelihood(rec, prior, tracks, scales):
    steps, size = len(rec.y), rec.y.size
    covariance = np.zeros((size, size))
    for source, birth, end in tracks:
        ages = np.arange(end - birth)
        answers = np.tril(prior.kept ** np.abs(ages[:, None] - ages))
        answers[:, 1:] *= prior.step_sd
        course = np.zeros((steps, len(ages)))
        course[birth:end] = answers
        gain = scales[0] * np.kron(course, rec.leadfield[source].T)
        covariance += gain @ gain.T
    whitening = rec._noise.standardise(np.eye(size).reshape(size, *rec.y.shape)).reshape(size, -1)
    colouring = scales[1] * linalg.inv(whitening.T)
    return stats.multivariate_normal.logpdf(rec.y.ravel(), cov=covariance + colouring @ colouring.T)


@pytest.mark.parametrize(
    ("order", "steps", "rank"),
    [(0, 12, 3), (1, 12, 2), (2, 12, 1), (5, 14, 3), (4, 2, 2), (2, 1, 3)],
)
def test_the_likelihood_is_that_of_one_large_gaussian(order, steps, rank):
    rng, rec = np.random.default_rng(order), grid.recording(order, steps)
    seen = rng.normal(size=(4, 3, rank)) @ rec.leadfield[:, :rank]
    recordings = [dataclasses.replace(rec, leadfield=seen), grid.recording(1, steps)]
    recordings = recordings[: 1 + order % 2]
    prior = sq.models.static_dipoles(rec, moment_time=0.03, moment_diffusion=3.0)._dynamics
    products = collapsed.products_of(recordings, prior)
    scratch, scales = collapsed.scratch_for(products, 5), np.array([SCALES, 1.5 * SCALES])
    scales = scales[: len(recordings)]
    for count in range(6):
        births = rng.integers(steps, size=count)
        ends = rng.integers(births, steps) + 1
        tracks = np.column_stack([rng.integers(4, size=count), births, ends])
        found = collapsed.log_likelihood(products, scratch, tracks, count, scales)
        terms = zip(recordings, scales, strict=True)
        exact = sum(dense_log_likelihood(each, prior, tracks, own) for each, own in terms)
        assert found == pytest.approx(exact, abs=1e-8)


def summaries(sets, steps):
    """Return each set's tracks by source, by birth and by end."""
    used = sets.used[..., None]
    values = (np.arange(4), np.arange(steps), 1 + np.arange(steps))
    return np.hstack([((sets.tracks[..., [k]] == v) & used).sum(1) for k, v in enumerate(values)])


@pytest.mark.parametrize("informed", [False, True])
def test_the_moves_keep_the_prior_where_the_data_say_nothing(informed):
    rec, rng = spread_out(0, 9), np.random.default_rng(2)
    options = grid.PRIOR | {"max_dipoles": 3, "location_prior": [1, 4, 2, 3]}
    window = Window([rec], sq.models.static_dipoles(rec, **options)._dynamics)
    # A lopsided reference makes every term of the proposals' ratios count.
    few = draw_prior(window.dynamics, window.prior, 9, 12, rng)
    reference = reference_of(window, few, rng.random(12), mixed=True)
    path = Path(reference, fixed_scales([1e-30, 1], 1), informed)
    population = Population.start(window, path, 6000, rng)
    population.power = 0.0 if informed else 1.0
    before = summaries(population.sets, 9)
    population.move(100)
    change = summaries(population.sets, 9) - before
    checks.assert_zero_mean(np.column_stack([change, change[:, :4].sum(1)]), "tracks", 0.03)


@pytest.mark.parametrize("order", [0, 2])
def test_the_default_fit_matches_enumeration(order):
    model, exact = grid.problem(False, order)
    fit = grid.fit(model, chains=60, particles=50, draws=60)
    ratio = np.exp(fit.sample_stats["log_evidence_replicates"].values) / exact[-1][0]
    checks.assert_zero_mean(ratio.ravel() - 1, "evidence", precision=0.02)
    errors = grid.features(fit.posterior) - exact[-1][1]
    checks.assert_zero_mean(checks.weigh(ratio.mean(axis=1), errors), "smoothed", precision=0.05)
    # A dipole keeps its source and its birth, and the slots are in order of birth.
    count, birth = fit.posterior["count"].values, fit.posterior["birth"].values
    born = (birth == np.arange(4)[:, None]).sum(axis=-1)
    np.testing.assert_array_equal(born[..., 1:], np.diff(count) > 0)
    assert ((birth[..., 1] < 0) | (birth[..., 0] <= birth[..., 1])).all()


def test_a_fixed_count_in_two_recordings_matches_enumeration():
    recordings, places = [spread_out(2, 3), spread_out(0, 3)], np.array([0.2, 0, 0.3, 0.5])
    prior = sq.models.static_dipoles(recordings[0], count=2, location_prior=places)._dynamics
    pairs = list(itertools.product([0, 2, 3], repeat=2))
    logs = [
        np.log(places[[*pair]]).sum()
        + sum(dense_log_likelihood(x, prior, [(v, 0, 3) for v in pair], SCALES) for x in recordings)
        for pair in pairs
    ]
    found = sample_window(recordings, prior, SCALES, seed=1, chains=40, draws=50, effort=0.3)
    ratio = np.exp(found.replicates - special.logsumexp(logs))
    checks.assert_zero_mean(ratio.ravel() - 1, "evidence", precision=0.03)
    first = (found.source[:, :, 0, 0, None] == np.arange(4)).mean(axis=1)
    exact = np.bincount([pair[0] for pair in pairs], special.softmax(logs))
    checks.assert_zero_mean(checks.weigh(ratio.mean(axis=1), first - exact), "first slot", 0.03)


def test_a_prior_that_refuses_most_of_the_reference_is_annealed_from_itself():
    # A dipole is born at every step that has none, so few sets of tracks are possible.
    rec = spread_out(0, 60)
    model = sq.models.static_dipoles(
        rec, max_dipoles=1, birth_rate=math.inf, initial_count=1, lifetime=0.02
    )
    found = sample_window([rec], model._dynamics, [1e-30, 1], seed=1, draws=5, effort=0.3)
    assert not found.estimator.tuning.informed
    np.testing.assert_allclose(found.replicates, dense_log_likelihood(rec, None, [], [0, 1]))


@cache
def sudden():
    """Return a model of a strong source that sets in at once, which defeats a small filter."""
    head = sq.SimulatedHead("biosemi32", spacing=0.02)
    dipoles = [
        sq.SimulatedDipole((0.04, -0.02, 0.06), (0, 2e-7, 2e-7), start=0.02, stop=0.1),
        sq.SimulatedDipole((-0.04, 0.02, 0.06), (2e-7, 0, 2e-7), start=0.02, stop=0.1),
    ]
    data = sq.simulate_evoked(dipoles, head, duration=0.1, sfreq=100, random_seed=1)[:3]
    return sq.models.static_dipoles(sq.prepare_evoked(*data, tmin=0), max_dipoles=2)


@pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")
def test_a_collapsed_filter_spoils_only_the_filtered_results():
    model = sudden()
    options = {"params": model.params, "particles": 100, "draws": 50}
    fits = {seed: grid.fit(model, random_seed=seed, **options) for seed in (1, 2)}
    alone, table = grid.fit(model, sq.DipoleSampler(), **options), sq.compare(fits)
    assert abs(np.ptp(table["log_evidence"])) < 4 * np.hypot(*table["mcse"]) < 2
    assert "collapsed" in alone.attrs["warnings"]
    assert json.loads(fits[1].attrs["doubts"]) == []
    assert "collapsed" not in fits[1].attrs["warnings"]
    for name, group in groups_of(alone).items():
        assert group.keys() <= groups_of(fits[1])[name].keys()
    np.testing.assert_allclose(
        fits[1].sample_stats["log_predictive"].sum("time"),
        fits[1].sample_stats["log_marginal_likelihood"],
    )
    with pytest.warns(sq.SamplingWarning, match="filtered results are rough"):
        sq.estimate_dipoles(model, fits[1], "filtered")


@pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")
def test_a_precision_is_reached_alike_on_any_number_of_threads():
    model, exact = grid.problem(False, 2)
    one, two = (grid.fit(model, particles=50, precision=0.01, cores=n) for n in (1, 2))
    checks.assert_same(one, two)
    row = sq.compare({"fit": one}).loc["fit"]
    assert abs(row["log_evidence"] - math.log(exact[-1][0])) < 4 * row["mcse"] <= 0.04


def test_one_large_replicate_holds_up_a_fine_precision_but_not_a_coarse_one():
    logs = np.append(np.linspace(-0.5, 0.5, 199), 3.0)
    assert stopping.tail_shortfall(logs, 0.5) <= 1 < stopping.tail_shortfall(logs, 0.2)
