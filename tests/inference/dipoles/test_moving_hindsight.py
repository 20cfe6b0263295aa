"""The second pass over moving dipoles, against paths from the prior, quadrature and real data."""

import dataclasses
import json
from functools import cache

import mne
import numpy as np
import pytest
import test_moving_dipoles as moving
from scipy import special
from test_moving_dipoles import CENTRE, PLACES, SCALE, UNIT

import seqmc as sq
from checks import assert_zero_mean
from seqmc.inference._dipoles.moving import forms, hindsight

pytestmark = pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")
PACE = {"moment_scale": SCALE, "moment_time": 0.03}


@pytest.fixture
def one_pilot(monkeypatch):
    """Let many chains share the work of one pilot; the evidence is unbiased given any guide."""
    monkeypatch.setattr(hindsight.SecondPass, "pilot", _shared(hindsight.SecondPass.pilot))
    monkeypatch.setattr(hindsight.Guides, "guide", _by_sources(hindsight.Guides.guide))


def _shared(pilot):
    first = cache(lambda self: pilot(self, 0))
    return lambda self, chain: first(self)


def _by_sources(guide):
    made = {}

    def cached(self, data, centres, *rest):
        if (key := centres.tobytes()) not in made:
            made[key] = guide(self, data, centres, *rest)
        return made[key]

    return cached


def assert_exact(model, fit, log, features):
    """Compare the evidence, and the paths' moments summed over dipoles, whose labels may differ."""
    total = special.logsumexp(log) - np.log(len(log))
    exact, ratio = np.exp(log - total), np.exp(fit.sample_stats["log_marginal_likelihood"] - total)
    x = (fit.posterior["position"].values - model._motion.start) / UNIT
    q, ratio = fit.posterior["moment"].values / SCALE, ratio.values
    found = np.stack([x, x**2, q, q**2], axis=2).mean(axis=1).sum(axis=-2)
    features = features.reshape(*features.shape[:3], -1, 3).sum(axis=-2)
    truth = np.average(features, axis=0, weights=exact)
    ours, theirs = (
        np.column_stack([w, w[:, None] * (values - truth).reshape(len(w), -1)])
        for w, values in ((ratio, found), (exact, features))
    )
    error = np.hypot(ours.std(0) / len(ours) ** 0.5, theirs.std(0) / len(theirs) ** 0.5)
    assert np.all(np.abs(ours.mean(0) - theirs.mean(0)) < 4.5 * error)
    assert error[0] < 0.06
    assert np.all(error[1:] < 0.1 * np.maximum(np.abs(truth.ravel()), 1))


@cache
def exchangeable():
    model, params, y, _ = moving.small(2, 2)
    options = {"initial_position": PLACES[0], "initial_spread": 0.015, "diffusion": 0.07}
    model = moving.build(model.recording, 2, **options, **PACE)
    return model, params, y, moving.oracle(model, params, y, draws=10_000)


@pytest.mark.usefixtures("one_pilot")
@pytest.mark.parametrize(
    ("problem", "sharp"),
    [
        (
            lambda: moving.small(2, 2),
            0.003,
        ),
        (exchangeable, 0.003),
        (lambda: moving.small(0, 1), 0.1),
    ],
    ids=["own priors", "one prior", "forms"],
)
def test_evidence_and_paths_agree_with_the_oracle(monkeypatch, problem, sharp):
    """The quiet data have no strong source, so in the last case weak ones count as that."""
    monkeypatch.setattr(forms, "_SHARP", sharp)
    strong, find = [], forms.strong_sites
    monkeypatch.setattr(forms, "strong_sites", lambda *a: strong.append(find(*a)) or strong[-1])
    model, params, y, exact = problem()
    fit = moving.run(model, y, params=params, chains=30, particles=100, draws=50, cores=1)
    assert fit.attrs["unguided_chains"] == 0
    assert strong[-1][0].any() == (sharp > 0.003)
    assert_exact(model, fit, *exact)


@pytest.mark.parametrize("guided", [True, False])
def test_the_limit_of_the_head_is_kept_with_a_guide_or_without(monkeypatch, request, guided):
    if guided:
        request.getfixturevalue("one_pilot")
    else:
        monkeypatch.setattr(hindsight.SecondPass, "pilot", lambda *_: (-np.inf, None))
    model, params, y, (log, features) = moving.small(2)
    paths = model._motion.start.ravel() + UNIT * features[:, 0]
    inside = (np.linalg.norm(paths - CENTRE, axis=2) < model._head.radius).all(axis=1)
    options = {"method": sq.Constrained(constraints=model.inside_head), "params": params}
    fit = moving.run(model, y, chains=30, particles=100, draws=50, cores=1, **options)
    assert fit.attrs["unguided_chains"] == (0 if guided else 30)
    assert_exact(model, fit, np.where(inside, log, -np.inf), features)


def test_a_strong_late_source_has_the_evidence_of_quadrature():
    """A dipole that all but stands still has an evidence that is an integral over one position."""
    rec, rng = moving.recording("meg", count=30, order=2, snr=3.0), np.random.default_rng(7)
    model = moving.build(rec, 1, diffusion=1e-4, **PACE)
    y = rng.normal(size=rec.y.shape)
    y[4:] += SCALE * np.array([0, 1, 0.3]) @ moving.fields(model, PLACES[:1])[0]
    fit = moving.run(model, y, chains=8, particles=300, draws=50)
    drawn = fit.posterior["position"].values[:, :, -1, 0].reshape(-1, 3)
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    z = np.stack(np.meshgrid(nodes, nodes, nodes), axis=-1).reshape(-1, 3)
    factor = 1.3 * np.linalg.cholesky(np.cov(drawn.T))
    points, steps = drawn.mean(axis=0) + z @ factor.T, np.arange(len(y))
    gains = moving.fields(model, points)[:, None, :, None] * np.eye(len(y))[:, None, :, None]
    design = SCALE * rec._noise.standardise(gains).reshape(len(z), 3 * len(y), -1)
    kernel = np.kron(model._motion.kept ** np.abs(steps - steps[:, None]), np.eye(3))
    white = rec._noise.standardise(y).ravel()
    precision, shift = np.linalg.inv(kernel) + design @ design.swapaxes(1, 2), design @ white
    log = (shift * np.linalg.solve(precision, shift[..., None])[..., 0]).sum(axis=1) - white @ white
    log = (log - np.linalg.slogdet(precision @ kernel)[1] + (z**2).sum(axis=1)) / 2
    spread = model._motion.spread[0]
    log -= (((points - CENTRE) / spread) ** 2 / 2 + np.log(spread * np.sqrt(2 * np.pi))).sum(axis=1)
    log += np.log(rec._noise.filters[np.minimum(steps, 2), 0] / np.sqrt(2 * np.pi)).sum()
    rule = np.einsum("i,j,k->ijk", weights, weights, weights).ravel() * np.linalg.det(factor)
    ratios = np.exp(fit.sample_stats["log_evidence_replicates"] - special.logsumexp(log, b=rule))
    assert_zero_mean(ratios.values.ravel() - 1, "the evidence", precision=0.3)


def test_chains_agree_on_a_real_response(data_dir):
    evoked = mne.read_evokeds(data_dir / "meg" / "sample-ave.fif.gz", 2, verbose="error")
    cov = mne.read_cov(data_dir / "meg" / "sample-cov.fif", verbose="error")
    rec = sq.prepare_evoked(evoked, None, cov, picks="mag", tmin=0, tmax=0.2, spacing=0.02)
    fit = moving.run(sq.models.moving_dipoles(rec, 1), rec.y, chains=3, draws=30)
    assert fit.sample_stats["log_evidence_replicates"].std() < 1.5
    # The paths branch near 160 ms, so it may be that just one pilot finds the better way.
    assert all("Only one of" in doubt for doubt in json.loads(fit.attrs["doubts"]))
    terms = fit.sample_stats["log_predictive"].sum("time")
    np.testing.assert_allclose(terms, fit.sample_stats["log_marginal_likelihood"])


@pytest.mark.parametrize(("size", "time"), [(0.5, 0.1), (2.0, 0.015)])
def test_the_moments_size_and_speed_are_learnt(size, time):
    rec, rng = moving.recording("eeg", count=60, order=2, snr=1.5), np.random.default_rng(8)
    kept, moments = np.exp(-0.01 / time), rng.normal(size=(120, 2, 3))
    noise, filters = rng.normal(size=(120, 59)), rec._noise.filters
    noise[0] /= filters[0, 0]
    for t in range(1, 120):
        moments[t] = kept * moments[t - 1] + np.sqrt(1 - kept**2) * moments[t]
        taps = filters[min(t, 2)]
        noise[t] = (noise[t] - taps[1] * noise[t - 1] - taps[2] * noise[t - 2]) / taps[0]
    y = noise + size * SCALE * np.einsum("tka,kam->tm", moments, rec.leadfield[:2])
    rec = dataclasses.replace(rec, y=y, times=0.01 * np.arange(120))
    model = moving.build(rec, 2)
    learnt = model.params["moment_scale"] / SCALE, -0.01 / np.log(model._motion.kept)
    np.testing.assert_allclose(np.log(learnt), np.log([size, time]), atol=0.4)
    given = moving.build(rec, 2, moment_time=0.05)
    assert given._motion.kept == pytest.approx(np.exp(-0.2))
    assert moving.build(rec, 2, moment_scale=3e-8).params["moment_scale"] == 3e-8
