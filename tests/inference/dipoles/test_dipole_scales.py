"""Dipole fits with free scales, against quadrature."""

import dataclasses
from functools import cache

import numpy as np
import pytest
import test_grid_samplers as grid
import test_moving_dipoles as moving
from scipy import stats

import checks
import seqmc as sq
from seqmc.inference._dipoles.scale_conditionals import _moment_squares

pytestmark = pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")
SPREADS = {"moment_scale": 0.5, "noise_scale": 0.1}
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
QUIET = {"random_seed": 1, "progressbar": False}


def likelihoods(rec, gain, prior, moment_scale, noise_scale):
    """Return the data's density at each pair of scales, given the fields of unit moments."""
    size = rec.y.size
    white = rec._noise.standardise(gain.T.reshape(-1, *rec.y.shape)).reshape(-1, size).T
    power, vectors = np.linalg.eigh(white @ prior @ white.T)
    sd = np.sqrt(moment_scale[..., None] ** 2 * power.clip(0) + noise_scale[..., None] ** 2)
    jacobian = rec._noise.filters[np.minimum(range(len(rec.y)), rec._noise.order), 0].prod()
    return jacobian * (
        stats.norm._pdf(rec._noise.standardise(rec.y).ravel() @ vectors / sd) / sd
    ).prod(-1)


def scale_grid(model, fixed):
    z = dict(zip(SPREADS, np.meshgrid(NODES, NODES), strict=True))
    scales = {k: model.params[k] * np.exp(SPREADS[k] * z[k]) for k in z}
    scales |= {name: np.full_like(scales[name], value) for name, value in fixed.items()}
    return z, scales, np.outer(WEIGHTS, WEIGHTS) / WEIGHTS.sum() ** 2


@cache
def enumerated(walk, order):
    """Return a model of two steps, and each history's chance, last count, gain and covariance."""
    rec, found = grid.recording(order, 2), []
    for path, chance in grid.histories(2, walk):
        atoms = [(t, name, v) for t, dipoles in enumerate(path) for name, v in dipoles]
        gain = np.zeros((2, grid.SENSORS, len(atoms) + 1, 3))
        kernel = np.eye(len(atoms) + 1)
        for k, (t, name, v) in enumerate(atoms):
            gain[t, :, k] = rec.leadfield[v].T
            kernel[k, :-1] = [(name == other) * np.exp(-abs(s - t) / 3) for s, other, _ in atoms]
        found.append(
            (chance, len(path[-1]), gain.reshape(rec.y.size, -1), np.kron(kernel, np.eye(3)))
        )
    build = sq.models.random_walk_dipoles if walk else sq.models.static_dipoles
    return build(rec, **grid.PRIOR), found


def assert_scales(model, fit, z, mass, fixed):
    """Check the evidence and the moments of the scales; return each chain's weight."""
    ratio = np.exp(fit.sample_stats["log_marginal_likelihood"].values) / mass.sum()
    checks.assert_zero_mean(ratio - 1, "evidence", precision=0.02)
    for name in SPREADS.keys() - fixed.keys():
        drawn = np.log(fit.posterior[name].values / model.params[name]) / SPREADS[name]
        for power in (1, 2):
            errors = (drawn**power).mean(axis=1) - np.average(z[name] ** power, weights=mass)
            checks.assert_zero_mean(ratio * errors, f"{name} ** {power}", precision=0.05)
    return ratio


def test_the_quadrature_has_the_enumerations_likelihood():
    model, histories = enumerated(False, 2)
    scales = {name: np.array(value) for name, value in grid.PARAMS.items()}
    total = sum(p * likelihoods(model.recording, *rest, **scales) for p, _, *rest in histories)
    assert total == pytest.approx(
        grid.enumerate_posterior(model.recording, 2, False)[0], rel=1e-9, abs=0
    )


@pytest.mark.parametrize(
    ("walk", "order", "method", "fixed"),
    [
        (False, 2, "auto", {}),
        (True, 0, "auto", {}),
        (False, 0, "resample_move", {"noise_scale": 1.2}),
        (False, 0, "auto", {"moment_scale": 4e-8}),
    ],
)
def test_grid_models_match_quadrature(walk, order, method, fixed):
    model, histories = enumerated(walk, order)
    z, scales, prior = scale_grid(model, fixed)
    mass = np.zeros((3, *prior.shape))
    for chance, count, *rest in histories:
        mass[count] += chance * prior * likelihoods(model.recording, *rest, **scales)
    fit = grid.fit(model, method, params=fixed, chains=80, particles=200, draws=100)
    ratio = assert_scales(model, fit, z, mass.sum(axis=0), fixed)
    # The count and the scales must go together within a draw.
    name = next(name for name in SPREADS if name not in fixed)
    counts = fit.posterior["count"].values[:, :, -1, None] == np.arange(3)
    drawn = np.log(fit.posterior[name].values / model.params[name])[..., None] / SPREADS[name]
    filtered = fit.filtered["count"].values[:, :, -1, None] == np.arange(3)
    for found, exact in ((counts, mass), (filtered, mass), (counts * drawn, mass * z[name])):
        errors = found.mean(axis=1) - exact.sum(axis=(1, 2)) / mass.sum()
        checks.assert_zero_mean(checks.weigh(ratio, errors), "count", precision=0.03)
    errors = (
        fit.filtering["count_mean"].values[:, -1] - mass.sum(axis=(1, 2)) @ range(3) / mass.sum()
    )
    checks.assert_zero_mean(ratio * errors, "filtered count", precision=0.03)


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (sq.models.static_dipoles, {}),
        (sq.models.static_dipoles, {"anisotropy": 10}),
        (sq.models.random_walk_dipoles, {}),
    ],
)
def test_long_unseen_paths_have_chi_squared_moment_steps(build, options):
    rec = grid.recording(0, 15)
    rec = dataclasses.replace(rec, leadfield=1e-6 * rec.leadfield)
    model = build(rec, **grid.PRIOR | options | {"max_dipoles": 4, "initial_count": 3})
    posterior = grid.fit(model, chains=60, particles=100, draws=50).posterior
    paths = {k: np.concatenate(posterior[k].values) for k in ("count", "source", "birth", "moment")}
    scale = np.full(3000, grid.PARAMS["moment_scale"])
    squares = _moment_squares(model, paths, scale, np.random.default_rng(0)) / scale**2
    errors = squares - 3 * paths["count"].sum(axis=1)
    checks.assert_zero_mean(errors.reshape(60, -1).mean(axis=1), "squares", precision=1)


def test_moving_dipoles_that_barely_move_match_quadrature():
    rec, place = moving.recording(order=2), moving.PLACES[:1]
    model = moving.build(rec, 1, diffusion=1e-7, initial_position=place, initial_spread=1e-8)
    steps = np.arange(len(rec.y))
    gain = np.kron(np.eye(len(steps)), moving.fields(model, place)[0].T)
    kernel = np.kron(model._motion.kept ** np.abs(steps - steps[:, None]), np.eye(3))
    # The posterior is narrow, so the rule is a fine even one.
    z = dict(zip(SPREADS, np.meshgrid(*[np.linspace(-7, 7, 141)] * 2), strict=True))
    scales = {k: model.params[k] * np.exp(SPREADS[k] * z[k]) for k in z}
    prior = np.prod([0.1 * stats.norm.pdf(each) for each in z.values()], axis=0)
    method = sq.MovingDipoleSampler(start="prior")
    fit = sq.sample(model, rec.data, method=method, chains=80, particles=16, draws=200, **QUIET)
    assert_scales(model, fit, z, prior * likelihoods(rec, gain, kernel, **scales), {})


def test_the_result_can_be_estimated_compared_and_saved(tmp_path):
    model = enumerated(False, 2)[0]
    free, fixed = grid.fit(model, params=None, particles=200), grid.fit(model, particles=200)
    assert "log_predictive" not in free.sample_stats
    table = sq.compare({"free": free, "fixed": fixed})
    assert ["conditional" in table["warning"][name] for name in ("free", "fixed")] == [False, True]
    sq.save(free, tmp_path / "fit.nc")
    found = sq.estimate_dipoles(model, sq.load(tmp_path / "fit.nc"))
    np.testing.assert_allclose(found.count[-1], found.filtered.count[-1], atol=0.15)
    same = grid.fit(model, "smc2", params=None, particles=200, cores=1)
    np.testing.assert_array_equal(same.posterior["noise_scale"], free.posterior["noise_scale"])
    with pytest.raises(sq.ModelError, match="scales need values"):
        sq.Filter(model).update(model.recording.y[0])
    with pytest.raises(sq.ModelError, match="scales must be"):
        sq.fit_dipoles(None, scales="free")
