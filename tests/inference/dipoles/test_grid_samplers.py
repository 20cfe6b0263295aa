"""The tuned dipole samplers, against enumeration of every history on a tiny grid."""

import itertools
import math
from functools import cache

import numpy as np
import pytest
import xarray as xr
from scipy import linalg, stats

import checks
import seqmc as sq
from seqmc._compat import groups_of
from seqmc.models._dipoles.recording import Noise

pytestmark = pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")

SENSORS, STEP = 5, 0.01
PARAMS = {"moment_scale": 2.2e-8, "noise_scale": 1.1}
PRIOR = {"max_dipoles": 2, "birth_rate": 25, "lifetime": 0.05, "initial_count": 0.9}
PRIOR["moment_time"] = 0.03
# The sources have 2, 2, 3 and 1 neighbours, so a move's proposal is not symmetric.
POSITIONS = 1e-3 * np.array([[0, 0, 0], [4, 0, 0], [9, 0, 0], [17, 0, 0]])


def recording(order, steps):
    rng = np.random.default_rng(0)
    leadfield = rng.normal(size=(4, 3, SENSORS)) * 2e7
    filters = np.tril(np.ones((order + 1, order + 1)))[..., None] * rng.uniform(
        -0.5, 0.2, (order + 1, order + 1, SENSORS)
    )
    filters[:, 0] = rng.uniform(0.8, 1.3, (order + 1, SENSORS))
    wave = np.resize([0.3, 1.0, 1.3, 0.4], steps)[:, None]
    y = wave * (np.array([3e-8, -2e-8, 1e-8]) @ leadfield[2]) + rng.normal(size=(steps, SENSORS))
    return sq.Recording(
        times=STEP * np.arange(steps),
        step=STEP,
        y=y,
        leadfield=leadfield,
        positions=POSITIONS,
        axes=np.broadcast_to(np.eye(3), (4, 3, 3)),
        moment_scale=2e-8,
        whitener=np.eye(SENSORS),
        _noise=Noise(filters),
    )


def histories(steps, walk, count=None, location_prior=(1, 1, 1, 1)):
    """Yield each history, a list by step of (identity, source) pairs, with its probability."""
    birth, poisson = 1 - math.exp(-0.25), stats.poisson.pmf(range(3), 0.9)
    distances = np.abs(POSITIONS[:, :1] - POSITIONS[:, 0])
    jumps = np.exp(-0.5 * (distances / 0.005) ** 2) * (distances <= 0.01) if walk else np.eye(4)
    places = np.divide(location_prior, sum(location_prior))
    jumps = jumps * np.sqrt(places)
    jumps /= np.maximum(jumps.sum(axis=1, keepdims=True), 1e-300)
    poisson = poisson if count is None else np.eye(3)[count]

    def extend(path, chance):
        if len(path) == steps:
            yield path, chance
            return
        now, n = path[-1], len(path[-1])
        born, died = birth * (n < 2), 1 - math.exp(-0.2 * n)
        born, died = (born, died) if count is None else (0, 0)
        events = [(now, [], 1 - born - died)]
        events += [(now[:k] + now[k + 1 :], [], died / n) for k in range(n) if died]
        events += [
            (now, [(10 * len(path), v)], born * places[v]) for v in range(4) if born * places[v]
        ]
        for kept, new, event in events:
            for targets in itertools.product(*(np.flatnonzero(jumps[v]) for _, v in kept)):
                moved = [(name, to) for (name, _), to in zip(kept, targets, strict=True)]
                jumped = np.prod([jumps[v, to] for (_, v), to in zip(kept, targets, strict=True)])
                yield from extend([*path, moved + new], chance * event * jumped)

    for n in range(3):
        for sources in itertools.product(range(4), repeat=n):
            if chance := poisson[n] / poisson.sum() * places[list(sources)].prod():
                yield from extend([list(enumerate(sources))], chance)


def enumerate_posterior(rec, steps, walk, **options):
    """Return the evidence, and by step the posterior mean of each of `features`."""
    size, order, y = steps * SENSORS, rec._noise.order, rec.y[:steps].ravel()
    whitening = np.zeros((steps, SENSORS, steps, SENSORS))
    for t in range(steps):
        for lag in range(min(t, order) + 1):
            whitening[t, :, t - lag] = np.diag(rec._noise.filters[min(t, order), lag])
    colouring = PARAMS["noise_scale"] * np.linalg.inv(whitening.reshape(size, size))
    evidence, total = 0, 0
    for path, chance in histories(steps, walk, **options):
        atoms = [(t, name, v) for t, dipoles in enumerate(path) for name, v in dipoles]
        gain = np.zeros((steps, SENSORS, len(atoms), 3))
        for k, (t, _, v) in enumerate(atoms):
            gain[t, :, k] = PARAMS["moment_scale"] * rec.leadfield[v].T
        gain = gain.reshape(size, -1)
        kernel = [[(a == b) * math.exp(-abs(s - t) / 3) for s, a, _ in atoms] for t, b, _ in atoms]
        prior = np.kron(np.reshape(kernel, (len(atoms), len(atoms))), np.eye(3))
        factor = np.linalg.cholesky(gain @ prior @ gain.T + colouring @ colouring.T)
        white = linalg.solve_triangular(factor, np.column_stack([y, gain @ prior]), lower=True)
        weight = chance * np.prod(stats.norm._pdf(white[:, 0]) / np.diag(factor))
        means = (white[:, 0] @ white[:, 1:]).reshape(-1, 3)
        squares = (np.diag(prior) - (white[:, 1:] ** 2).sum(axis=0)).reshape(-1, 3) + means**2
        found = np.zeros((steps, 13))
        found[np.arange(steps), [len(dipoles) for dipoles in path]] = 1
        for (t, _, v), mean, square in zip(atoms, means, squares, strict=True):
            found[t, 3:] += np.r_[np.arange(4) == v, mean, square]
        evidence, total = evidence + weight, total + weight * found
    return evidence, total / evidence


def features(draws):
    """Indicators of the count, the intensity at each source, and sums of moments and squares."""
    moment = draws["moment"].values / PARAMS["moment_scale"]
    count = draws["count"].values[..., None] == np.arange(3)
    intensity = (draws["source"].values[..., None] == np.arange(4)).sum(axis=-2)
    parts = [count, intensity, moment.sum(axis=-2), (moment**2).sum(axis=-2)]
    return np.concatenate(parts, axis=-1).mean(axis=1)


@cache
def problem(walk, order, **options):
    rec = recording(order, 3 if walk else 4)
    build = sq.models.random_walk_dipoles if walk else sq.models.static_dipoles
    exact = [enumerate_posterior(rec, t + 1, walk, **options) for t in range(len(rec.y))]
    return build(rec, **PRIOR, **options), exact


def fit(model, method="auto", declared=False, **options):
    data = model.recording.data
    if declared:
        model = model._as_declared()
    options = {"params": PARAMS, "random_seed": 1, "progressbar": False, **options}
    return sq.sample(model, data, method=method, **options)


def assert_matches(result, exact):
    evidence = np.exp(result.sample_stats["log_predictive"].values.cumsum(axis=1))
    ratio = evidence / [each[0] for each in exact]
    checks.assert_zero_mean(ratio - 1, "evidence", precision=0.02)
    errors = features(result.posterior) - exact[-1][1]
    checks.assert_zero_mean(checks.weigh(ratio[:, -1], errors), "smoothed", precision=0.05)
    if "filtered" in groups_of(result):
        errors = features(result.filtered) - [each[1][-1] for each in exact]
        checks.assert_zero_mean(checks.weigh(ratio, errors), "filtered", precision=0.05)


METHODS = {
    "default filter": sq.DipoleSampler(),
    "bootstrap": "bootstrap",
    "guided": "guided",
    "marginalized": "marginalized",
    "resample_move": sq.ResampleMove(ess_threshold=1),
    "many moves": sq.DipoleSampler(ess_threshold=1, moves=8, sweeps=0, births="tikhonov"),
    "short window": sq.DipoleSampler(ess_threshold=1, window=2, sweeps=0, births="uniform"),
    "many sweeps": sq.DipoleSampler(moves=2, sweeps=20),
    "conditional sweeps": sq.DipoleSampler(proposal="guided", sweeps=10),
}


@pytest.mark.parametrize("order", [0, 2])
@pytest.mark.parametrize("name", METHODS)
def test_static_dipoles_match_enumeration(name, order):
    model, exact = problem(False, order)
    particles = 1000 if name in ("bootstrap", "guided", "resample_move") else 300
    assert_matches(fit(model, METHODS[name], chains=150, particles=particles, draws=60), exact)


@pytest.mark.parametrize("order", [0, 1])
@pytest.mark.parametrize("name", ["auto", "bootstrap", "guided"])
def test_random_walk_dipoles_match_enumeration(name, order):
    model, exact = problem(True, order)
    assert_matches(fit(model, name, chains=150, particles=800, draws=100), exact)


@pytest.mark.parametrize(("walk", "order"), [(False, 2), (True, 0)])
def test_the_declared_program_matches_enumeration(walk, order):
    model, exact = problem(walk, order)
    assert_matches(fit(model, "bootstrap", declared=True, chains=150, draws=100), exact)


WEIGHTS = (3, 0, 0.5, 1)
RESTRICTED = {
    "places": {"location_prior": WEIGHTS},
    "one": {"count": 1},
    "two in places": {"count": 2, "location_prior": WEIGHTS},
}


@pytest.mark.parametrize("walk", [False, True])
@pytest.mark.parametrize("name", ["filter", "bootstrap", "resample_move"])
@pytest.mark.parametrize("prior", RESTRICTED)
def test_a_fixed_count_and_a_location_prior_match_enumeration(prior, name, walk):
    model, exact = problem(walk, 1, **RESTRICTED[prior])
    method = sq.DipoleSampler(ess_threshold=1) if name == "filter" else METHODS[name]
    result = fit(model, method, chains=100, particles=300 if name == "filter" else 1500, draws=60)
    assert_matches(result, exact)
    assert prior == "one" or not (result.posterior["source"] == 1).any()


def test_the_declared_program_has_the_fixed_count_and_the_location_prior():
    model, exact = problem(True, 0, **RESTRICTED["two in places"])
    assert_matches(fit(model, "bootstrap", declared=True, chains=150, draws=100), exact)


@pytest.mark.parametrize("method", ["auto", "bootstrap", "guided"])
def test_the_null_model_has_the_exact_evidence_of_noise(method):
    rec = recording(2, 4)
    result = fit(sq.models.static_dipoles(rec, max_dipoles=0), method, particles=50)
    exact = math.log(enumerate_posterior(rec, 4, False, count=0)[0])
    np.testing.assert_allclose(result.sample_stats["log_marginal_likelihood"], exact, rtol=1e-12)
    assert result.attrs["evidence"] == "exact"
    assert not result.posterior["count"].any()


@pytest.mark.parametrize("order", [0, 2])
def test_the_kernel_has_the_declared_log_density(order):
    model = problem(False, order)[0]
    rec, particles = model.recording, fit(model, sq.Bootstrap(ess_threshold=0), chains=1).particles
    compiled = model.compile({name: past[0] for name, past in rec.inputs.items()})
    source, moment = (particles[name].values[0] for name in ("source", "moment"))
    total = 0
    for t, y in enumerate(rec.y):
        given = {"source": source[t], "moment": moment[t], "t": t, **PARAMS}
        if order:
            lags = [max(t - 1, 0), max(t - 2, 0)]
            given["past"] = rec.inputs["past"][t]
            given["earlier_source"] = source[lags].swapaxes(0, 1)
            given["earlier_moment"] = moment[lags].swapaxes(0, 1)
        total = total + compiled.logp_observation({"y": y}, given)
    result = fit(model, sq.Bootstrap(ess_threshold=0), chains=1)
    unnormalised = (
        particles["log_weight"][0, -1] + result.sample_stats["log_marginal_likelihood"][0]
    )
    np.testing.assert_allclose(unnormalised + np.log(1000), total, rtol=1e-10)


@pytest.mark.parametrize("name", ["bootstrap", "resample_move"])
def test_an_anisotropic_random_walk_of_moments_matches_the_declared_program(name):
    options = PRIOR | {"anisotropy": 10, "moment_time": np.inf, "moment_diffusion": 4}
    model = sq.models.static_dipoles(recording(0, 4), **options)
    tuned, declared = (
        np.exp(fit(model, *how, chains=150, draws=1).sample_stats["log_marginal_likelihood"].values)
        for how in ((name, False), ("bootstrap", True))
    )
    checks.assert_zero_mean((tuned - declared) / declared.mean(), "evidence", precision=0.02)
    with pytest.raises(sq.ModelError, match="anisotropy=1"):
        fit(model, "marginalized")


def test_the_older_heuristic_has_its_own_prior_and_says_so():
    model = sq.models.random_walk_dipoles(recording(0, 4), heuristic=True, max_dipoles=3)
    silent = fit(model, "bootstrap", params=PARAMS | {"moment_scale": 1e-20}, particles=20_000)
    assert silent.attrs["evidence"] == "approximate"
    steps = (np.eye(4, k=1) + np.eye(4, k=-1) + np.diag([2, 1, 1, 2])) / 3
    chances = stats.poisson.pmf(range(4), 0.3) / [1, 1, 2, 3]
    for _ in range(3):
        chances = chances @ steps / [1, 1, 2, 3]
    found = silent.filtering["count_mean"].values[:, -1].mean()
    assert found == pytest.approx(chances @ np.arange(4) / chances.sum(), abs=4 / np.sqrt(40_000))


def test_threads_streams_and_histories_agree_over_a_long_run():
    model = sq.models.static_dipoles(recording(2, 90), **PRIOR)
    options = {"particles": 600, "chains": 1, "draws": 70, "method": sq.DipoleSampler(window=8)}
    alone, team = (
        fit(model, cores=1, history="full", **options),
        fit(model, cores=2, history="none", **options),
    )
    stream = sq.Filter(model, params=PARAMS, random_seed=1, **options)
    for y, time in zip(model.recording.y, model.recording.times, strict=True):
        stream.update(y, time=time)
    for other in (team, stream.result()):
        for group in ("posterior", "filtered", "sample_stats"):
            # Ancestors are counted only at kept steps.
            pair = (groups_of(fit)[group] for fit in (alone, other))
            xr.testing.assert_equal(
                *(each.drop_vars("distinct_ancestors", errors="ignore") for each in pair)
            )
    # Compacting the store must leave each path a possible history.
    count, birth = alone.posterior["count"].values, alone.posterior["birth"].values
    assert np.abs(np.diff(count)).max() == 1
    np.testing.assert_array_equal(
        (birth == np.arange(90)[:, None]).sum(axis=-1)[..., 1:], np.diff(count) > 0
    )


def test_bad_options():
    rec = recording(0, 3)
    with pytest.raises(sq.ModelError, match="lifetime must be a positive"):
        sq.models.static_dipoles(rec, lifetime=-1)
    for options, message in [
        ({"count": -1}, "count must be from 0 to 15"),
        ({"count": 3, "max_dipoles": 2}, "only one"),
        ({"location_prior": [1, 2]}, "4 sources"),
        ({"location_prior": [1, 1, -1, np.nan]}, "zero or more"),
        ({"location_prior": np.zeros(4)}, "every source"),
    ]:
        with pytest.raises(sq.ModelError, match=message):
            sq.models.static_dipoles(rec, **options)
    with pytest.raises(sq.ModelError, match="prepare_evoked"):
        sq.models.static_dipoles(rec.y)
    with pytest.raises(TypeError, match="Did you mean 'lifetime'"):
        sq.models.random_walk_dipoles(rec, liftime=1)
    with pytest.raises(sq.ModelError, match="static_dipoles"):
        sq.sample(sq.models.local_level(), [1.0], method=sq.DipoleSampler())
