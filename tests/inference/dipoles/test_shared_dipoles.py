"""Dipoles that conditions share, against enumeration with dense Gaussian algebra."""

import itertools
import math
from functools import cache

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import checks
import seqmc as sq
from seqmc.evaluation._dipoles.conditions_evidence import noise_evidence
from seqmc.evaluation._dipoles.conditions_fit import fit_conditions
from seqmc.models._dipoles.conditions import shared_dipoles
from seqmc.models._dipoles.recording import Noise

pytestmark = pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")

STEPS, SCALE, PLACES = 3, 2e-8, np.array([0.5, 0.2, 0.3])
PRIOR = {"max_dipoles": 2, "birth_rate": 25, "lifetime": 0.05, "initial_count": 0.9}
PRIOR |= {"moment_time": 0.03, "location_prior": PLACES}
QUIET = {"progressbar": False, "cores": 1}


def recording(sensors, order, source, wave):
    rng = np.random.default_rng(sensors)
    leadfield = rng.normal(size=(3, 3, sensors)) * 1.2e7
    filters = np.tri(order + 1)[..., None] * rng.uniform(-0.5, 0.2, (order + 1, order + 1, sensors))
    filters[:, 0] = rng.uniform(0.8, 1.3, (order + 1, sensors))
    signal = np.outer(wave, np.array([3e-8, -2e-8, 1e-8]) @ leadfield[source])
    return sq.Recording(
        times=0.01 * np.arange(STEPS),
        step=0.01,
        y=signal + rng.normal(size=signal.shape),
        leadfield=leadfield,
        positions=1e-3 * np.array([[0, 0, 0], [4, 0, 0], [9, 0, 0]]),
        axes=np.broadcast_to(np.eye(3), (3, 3, 3)),
        moment_scale=SCALE,
        whitener=np.eye(sensors),
        _noise=Noise(filters),
    )


# They differ in their components and in the order of their noise.
RECORDINGS = {"a": recording(4, 2, 2, [0.3, 1.0, 1.5]), "b": recording(6, 1, 1, [0, -1.2, 0.4])}


def build(each):
    return sq.models.static_dipoles(each, **PRIOR)


def histories():
    """Yield each history, a list by step of (identity, source) pairs, with its probability."""

    def extend(path, chance):
        if len(path) == STEPS:
            yield path, chance
            return
        now, n = path[-1], len(path[-1])
        born, died = (1 - math.exp(-0.25)) * (n < 2), 1 - math.exp(-0.2 * n)
        yield from extend([*path, now], chance * (1 - born - died))
        for k in range(n):
            yield from extend([*path, now[:k] + now[k + 1 :]], chance * died / n)
        for v in range(3 * (n < 2)):
            yield from extend([*path, [*now, (10 * len(path), v)]], chance * born * PLACES[v])

    poisson = stats.poisson.pmf(range(3), 0.9)
    for n in range(3):
        for sources in itertools.product(range(3), repeat=n):
            chance = poisson[n] / poisson.sum() * PLACES[list(sources)].prod()
            yield from extend([list(enumerate(sources))], chance)


def given(path, rec):
    """Return the log-likelihood of a history, and the mean sum of its moments (step, 3)."""
    sensors, order = rec.y.shape[1], rec._noise.order
    whitening = np.zeros((STEPS, sensors, STEPS, sensors))
    for t in range(STEPS):
        for lag in range(min(t, order) + 1):
            whitening[t, :, t - lag] = np.diag(rec._noise.filters[min(t, order), lag])
    colouring = np.linalg.inv(whitening.reshape(rec.y.size, -1))
    atoms = [(t, name, v) for t, dipoles in enumerate(path) for name, v in dipoles]
    gain, sums = np.zeros((STEPS, sensors, len(atoms), 3)), np.zeros((STEPS, len(atoms)))
    for k, (t, _, v) in enumerate(atoms):
        gain[t, :, k], sums[t, k] = SCALE * rec.leadfield[v].T, 1
    gain = gain.reshape(rec.y.size, -1)
    kernel = [[(a == b) * math.exp(-abs(s - t) / 3) for s, a, _ in atoms] for t, b, _ in atoms]
    prior = np.kron(np.reshape(kernel, (len(atoms), len(atoms))), np.eye(3))
    covariance = gain @ prior @ gain.T + colouring @ colouring.T
    means = prior @ gain.T @ np.linalg.solve(covariance, rec.y.ravel())
    return stats.multivariate_normal.logpdf(rec.y.ravel(), cov=covariance), sums @ means.reshape(
        -1, 3
    )


@cache
def exact():
    """Return the three log evidences, and the shared posterior's moments and intensity."""
    paths, chances = zip(*histories(), strict=True)
    assert sum(chances) == pytest.approx(1)
    found = [[given(path, each) for each in RECORDINGS.values()] for path in paths]
    logs, means = (np.array([[each[k] for each in row] for row in found]) for k in (0, 1))
    shared = np.log(chances) + logs.sum(axis=1)
    separate = logsumexp(np.log(chances)[:, None] + logs, axis=0).sum()
    none = logs[paths.index([[]] * STEPS)].sum()
    weights = np.exp(shared - logsumexp(shared))
    counts = [[np.bincount([v for _, v in now], minlength=3) for now in path] for path in paths]
    evidence = [logsumexp(shared), separate, none]
    return evidence, np.einsum("h,hcta->tca", weights, means), np.tensordot(weights, counts, 1)


@pytest.fixture(scope="module")
def model():
    return shared_dipoles({name: build(each) for name, each in RECORDINGS.items()})


def assert_exact(fit, precision):
    evidence, moments, intensity = exact()
    ratio = np.exp(fit.sample_stats["log_marginal_likelihood"].values - evidence[0])
    checks.assert_zero_mean(ratio - 1, "evidence", precision=precision)
    drawn = fit.posterior["moment"].sum("dipole").mean("draw").values / SCALE
    checks.assert_zero_mean(checks.weigh(ratio, drawn - moments), "moments", precision=0.05)
    counts = (fit.posterior["source"].values[..., None] == np.arange(3)).sum(axis=-2).mean(axis=1)
    checks.assert_zero_mean(checks.weigh(ratio, counts - intensity), "sources", precision=0.05)


def test_the_tuned_sampler_matches_enumeration(model):
    data = model.recording.data
    fit = sq.sample(model, data, params=model.params, chains=40, draws=100, random_seed=1, **QUIET)
    assert fit.posterior["moment"].dims == ("chain", "draw", "time", "dipole", "condition", "axis")
    assert_exact(fit, 0.02)


def test_the_declared_program_is_the_same_model(model):
    options = {"particles": 5000, "chains": 40, "draws": 200, "random_seed": 1}
    declared, data = model._as_declared(), model.recording.data
    method = sq.Bootstrap(smoother="ancestry")
    fit = sq.sample(declared, data, params=model.params, method=method, **options, **QUIET)
    assert_exact(fit, 0.04)


def test_every_row_of_the_evidence_is_within_its_precision():
    options = {"precision": 0.02, "budget": None, "checkpoint": None, "random_seed": 2}
    evidence = fit_conditions(RECORDINGS, build, **options, **QUIET).evidence
    assert (evidence["mcse"] <= 0.02).all()
    assert (abs(evidence["log_evidence"] - exact()[0]) <= 4 * evidence["mcse"] + 1e-9).all()
    assert noise_evidence(RECORDINGS.values(), 1.0) == pytest.approx(exact()[0][2], abs=1e-9)


def test_what_the_sampler_cannot_do_is_refused(model):
    data = model.recording.data
    with pytest.raises(sq.ModelError, match="method must be 'auto'"):
        sq.sample(model, data, params=model.params, method=sq.DipoleSampler(), **QUIET)
    with pytest.raises(sq.ModelError, match="'noise_scale' must be fixed"):
        sq.sample(model, data, params={"moment_scale": SCALE}, **QUIET)
    with pytest.raises(sq.ModelError, match="whole window"):
        sq.Filter(model, params=model.params).update({"y": model.recording.y[0]})
