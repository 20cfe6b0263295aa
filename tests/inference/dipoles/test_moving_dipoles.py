"""Moving dipoles: fields against MNE, kernels against the declared model, and the filters."""

from functools import cache

import mne
import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import seqmc as sq
from checks import assert_zero_mean
from seqmc.inference._dipoles.moving import kalman, places, sampler
from seqmc.inference._dipoles.moving.fields import Setup, lead_field
from seqmc.inference._dipoles.moving.start import Scanner
from seqmc.models._dipoles.recording import Noise

pytestmark = pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")
CENTRE, SCALE = np.array([0.0, 0.005, 0.04]), 2e-8
SPHERE = mne.make_sphere_model(CENTRE, 0.09, verbose="error")
PLACES = np.array([[-0.045, 0.01, 0.07], [0.04, -0.02, 0.075]])
#: About the sd of a position in the small problems.
UNIT = 0.02


def sensors(kinds, count):
    """Spread magnetometers, gradiometers and electrodes over the upper head."""
    meg, eeg = ["mag", "grad", "grad"] * (count // 3), ["eeg"] * count
    types = meg * ("meg" in kinds) + eeg * ("eeg" in kinds)
    info = mne.create_info(len(types), 100.0, types)
    info["dev_head_t"] = mne.transforms.Transform("meg", "head")
    for i, channel in enumerate(info["chs"]):
        z, angle = 0.98 - 1.2 * (i % count) / count, 2.4 * i
        up = np.append(np.sqrt(1 - z * z) * np.array([np.cos(angle), np.sin(angle)]), z)
        across = np.array([-np.sin(angle), np.cos(angle), 0])
        channel["loc"][:] = 0
        channel["loc"][:3] = CENTRE + 0.09 * up
        if types[i] != "eeg":
            channel["loc"][:] = np.concatenate(
                [CENTRE + 0.11 * up, across, np.cross(up, across), up]
            )
    return info


def mne_fields(info, points, sphere=SPHERE):
    """Return MNE's lead fields, (point, axis, channel)."""
    pos = {"rr": points, "nn": np.tile([0.0, 0, 1], (len(points), 1))}
    source = mne.setup_volume_source_space(pos=pos, verbose="error")
    kinds = {"meg": "mag" in info.get_channel_types(), "eeg": "eeg" in info.get_channel_types()}
    forward = mne.make_forward_solution(info, None, source, sphere, **kinds, verbose="error")
    return forward["sol"]["data"].T.reshape(len(points), 3, -1)


@cache
def recording(kinds="meg eeg", count=6, order=0, snr=1.0):
    info, rng = sensors(kinds, count), np.random.default_rng(0)
    grid = rng.uniform(-0.08, 0.08, (500, 3))
    grid = CENTRE + grid[np.linalg.norm(grid, axis=1) < 0.075]
    gain = mne_fields(info, grid)
    size = gain.shape[2]
    whitener = np.linalg.qr(rng.normal(size=(size, size)))[0][1:] * snr / (SCALE * gain.std((0, 1)))
    filters = np.zeros((order + 1, order + 1, size - 1))
    for stage in range(order + 1):
        taps = np.array([1.0, -0.6, 0.25])[: stage + 1, None]
        filters[stage, : stage + 1] = taps * rng.uniform(0.7, 1.3, (stage + 1, size - 1))
    return sq.Recording(
        times=np.arange(7) * 0.01,
        step=0.01,
        y=rng.normal(size=(7, size - 1)),
        leadfield=gain @ whitener.T,
        positions=grid,
        axes=np.tile(np.eye(3), (len(grid), 1, 1)),
        moment_scale=SCALE,
        whitener=whitener,
        info=info,
        _noise=Noise(filters),
    )


def build(rec, count, **options):
    return sq.models.moving_dipoles(rec, count, sphere=SPHERE, **options)


@numba.njit
def _each_field(record, points, raw, out):
    for i in range(len(points)):
        lead_field(record, points[i], raw, out[i])


def fields(model, points):
    setup = Setup(model)
    out = np.empty((len(points), 3, setup.record["components"]))
    _each_field(setup.record, points.copy(), np.zeros((5, setup.record["sensors"])), out)
    return out


def run(model, y, **options):
    options = {"params": model.params, "random_seed": 1, "progressbar": False} | options
    return sq.sample(model, {"y": y}, **options)


@pytest.mark.parametrize("kinds", ["meg", "eeg", "meg eeg"])
def test_fields_equal_mne(kinds):
    rec = recording(kinds)
    model = build(rec, 1)
    assert_allclose(fields(model, rec.positions), rec.leadfield, atol=1e-6 / SCALE)
    assert np.isfinite(fields(model, CENTRE[None])).all()
    assert not fields(model, CENTRE + np.array([[0, 0, 0.082], [0, 0, 0.11]])).any()


def test_compensated_fields_equal_mne(data_dir):
    raw = mne.io.read_raw_fif(data_dir / "meg" / "ctf-compensated_raw.fif", verbose="error")
    evoked = mne.EvokedArray(raw.get_data(), raw.info, verbose="error")
    assert evoked.compensation_grade == 3
    cov = mne.make_ad_hoc_cov(evoked.info, verbose="error")
    rec = sq.prepare_evoked(
        evoked, None, cov, picks="meg", baseline=None, noise="white", step=None, spacing=0.03
    )
    found = fields(sq.models.moving_dipoles(rec, 1), rec.positions)
    assert_allclose(found, rec.leadfield, atol=1e-5 * np.abs(rec.leadfield).max())


@pytest.mark.filterwarnings("ignore::seqmc.PerformanceWarning")
@pytest.mark.parametrize("order", [0, 2])
def test_kernel_density_equals_the_declared_one(order):
    rec, rng = recording(count=3, order=order), np.random.default_rng(1)
    model, scales = build(rec, 2), np.array([1.5 * SCALE, 1.2])
    path = PLACES + 0.005 * rng.normal(size=(4, 2, 3))
    path[1, 0, 2] = 0.2
    moments, setup = SCALE * rng.normal(size=path.shape), Setup(model)
    work = kalman.new_work(setup.record, np.column_stack([rec.times, rec.y]), scales)
    compiled = model.compile({k: v[0] for k, v in rec.inputs.items()})
    for t in range(4):
        given = {"position": path[t], "moment": moments[t], "t": t, "noise_scale": scales[1]}
        if order:
            lags = t - 1 - np.arange(order)
            given |= {"earlier_position": path[lags], "earlier_moment": moments[lags]}
            given["past"] = rec.inputs["past"][t]
        found = kalman.log_density(setup.record, work, path.reshape(4, 6), moments.reshape(4, 6), t)
        assert_allclose(found, compiled.logp_observation({"y": rec.y[t]}, given), rtol=1e-10)


def oracle(model, params, y, draws=20_000, allowed=None):
    """Weigh paths from the prior by a dense Gaussian likelihood, without their moments."""
    rng, motion, rec, steps = np.random.default_rng(2), model._motion, model.recording, len(y)
    size = motion.start.size
    walk = rng.normal(size=(draws, steps, size))
    walk[:, 0] = motion.start.ravel() + motion.spread.ravel() * walk[:, 0]
    walk[:, 1:] *= motion.walk_sd
    paths = walk.cumsum(axis=1)
    gain = fields(model, paths.reshape(-1, 3)).reshape(draws, steps, size, 1, -1)
    gain = (gain * np.eye(steps)[:, None, :, None]).reshape(draws, steps * size, steps, -1)
    design = rec._noise.standardise(gain).reshape(draws, steps * size, -1) / params["noise_scale"]
    z = rec._noise.standardise(y).ravel() / params["noise_scale"]
    lags = np.abs(np.arange(steps)[:, None] - np.arange(steps))
    prior = params["moment_scale"] ** 2 * np.kron(motion.kept**lags, np.eye(size))
    covariance = np.linalg.inv(np.linalg.inv(prior) + design @ design.swapaxes(1, 2))
    means = np.einsum("nij,nj->ni", covariance, design @ z)
    gains = rec._noise.filters[np.minimum(np.arange(steps), rec._noise.order), 0]
    log = 0.5 * ((means * (design @ z)).sum(axis=1) - z @ z + np.linalg.slogdet(covariance)[1])
    log += np.log(gains / params["noise_scale"] / np.sqrt(2 * np.pi)).sum()
    log -= 0.5 * np.linalg.slogdet(prior)[1]
    if allowed:
        log[~allowed(paths).all(axis=1)] = -np.inf
    squares = means**2 + np.einsum("nii->ni", covariance)
    moments = np.stack([means / SCALE, squares / SCALE**2], axis=1).reshape(draws, 2, steps, size)
    offsets = (paths - motion.start.ravel()) / UNIT
    return log, np.concatenate([np.stack([offsets, offsets**2], axis=1), moments], axis=1)


def assert_agrees(model, params, fit, log, features):
    total = special.logsumexp(log) - np.log(len(log))
    exact, ratio = np.exp(log - total), np.exp(fit.sample_stats["log_marginal_likelihood"] - total)
    assert len(exact) / np.mean(exact**2) > 1000, "too few of the oracle's paths count"
    ratio, start = ratio.values, model._motion.start

    def check(found, truth):
        error = np.hypot(found.std(0) / len(found) ** 0.5, truth.std(0) / len(truth) ** 0.5)
        assert np.all(np.abs(found.mean(0) - truth.mean(0)) < 4.5 * error)
        assert np.all(error < 0.1 * np.maximum(np.abs(truth.mean(0)), 1))

    check(ratio, exact)
    truth = np.average(features, axis=0, weights=exact)
    errors = truth + exact[:, None, None, None] * (features - truth)
    for group, steps in ((fit.posterior, np.s_[:]), (fit.filtered, np.s_[-1:])):
        x, q = (group["position"].values - start) / UNIT, group["moment"].values / SCALE
        found = np.stack([x, x**2, q, q**2], axis=2).mean(axis=1).reshape(-1, *truth.shape)
        check(
            (truth + ratio[:, None, None, None] * (found - truth))[:, :, steps], errors[:, :, steps]
        )
    mean, sd = (fit.filtering[f"moment_{k}"].values[:, -1] / SCALE for k in ("mean", "sd"))
    found, last = np.stack([mean, mean**2 + sd**2], axis=1).reshape(len(mean), 2, -1), truth[2:, -1]
    check(last + ratio[:, None, None] * (found - last), errors[:, 2:, -1])


@pytest.fixture
def first_pass(monkeypatch):
    """Keep the filter's own evidence and paths, which streams and inner filters rely on."""
    monkeypatch.setattr(sampler, "can_look_ahead", lambda run: False)


@cache
def small(order, count=1):
    model = build(
        recording(count=3, order=order, snr=0.3),
        count,
        moment_scale=SCALE,
        moment_time=0.03,
        initial_spread=0.015,
        initial_position=PLACES[:count],
        diffusion=0.07,
    )
    params, y = {"moment_scale": 1.3 * SCALE, "noise_scale": 1.1}, model.recording.y[:6]
    # Quiet data keep the posterior within reach of the oracle's draws from the prior.
    y = 0.4 * y + SCALE * fields(model, PLACES[:1] + 0.01)[0].sum(axis=0)
    return model, params, y, oracle(model, params, y, draws=20_000)


@pytest.mark.parametrize(("order", "count"), [(0, 1), (2, 2)])
@pytest.mark.parametrize(
    "method", ["bootstrap", "marginalized", sq.MovingDipoleSampler(moves=1.5, window=2)]
)
@pytest.mark.usefixtures("first_pass")
def test_samplers_agree_with_the_oracle(order, count, method):
    model, params, y, exact = small(order, count)
    particles = 1500 if method == "bootstrap" else 200
    fit = run(model, y, params=params, method=method, chains=40, particles=particles, draws=200)
    assert_agrees(model, params, fit, *exact)


@pytest.mark.parametrize(("share", "moves", "particles"), [(0, 4, 250), (0.3, 0.1, 1200)])
@pytest.mark.usefixtures("first_pass")
def test_misleading_places_are_corrected_for(monkeypatch, share, moves, particles):
    """The quiet data give hardly any guidance and no onset, so these places are made up."""

    def mislead(self, data, t):
        rng = np.random.default_rng(t)
        for place, near in zip(self.places[t], PLACES, strict=False):
            place[:3] = np.linalg.qr(rng.normal(size=(3, 3)))[0]
            place[places.CENTRE] = near + np.array([0.008, -0.008, 0.005])
            place[places.PRECISIONS] = (np.array([0.9, 1, 1.3]) * (0.02 if share else 0.009)) ** -2
            place[places.GAIN] = 2, share, 0

    monkeypatch.setattr(Scanner, "_fit", mislead)
    model, params, y, exact = small(0, 1)
    method = sq.MovingDipoleSampler(moves=moves, window=2)
    fit = run(model, y, params=params, method=method, chains=40, particles=particles, draws=200)
    assert_agrees(model, params, fit, *exact)


@pytest.mark.parametrize("marginalize", [True, False])
@pytest.mark.parametrize("built_in", [True, False])
@pytest.mark.usefixtures("first_pass")
def test_rejection_agrees_with_the_oracle(marginalize, built_in):
    model, params, y, (log, features) = small(2)
    paths = model._motion.start.ravel() + UNIT * features[:, 0]
    inside = (np.linalg.norm(paths - CENTRE, axis=2) < model._head.radius).all(axis=1)
    limits = sq.Constrained(constraints=model.inside_head)
    if not built_in:
        inside = (paths > -0.06).all(axis=(1, 2))
        limits = sq.Constrained(bounds={"position": (-0.06, None)})
    assert 0.3 < inside.mean() < 0.85
    method = sq.MovingDipoleSampler(marginalize=marginalize, constrained=limits, window=2, moves=1)
    fit = run(model, y, params=params, method=method, chains=40, particles=500, draws=200)
    assert fit.attrs["evidence"] == "constrained"
    assert_agrees(model, params, fit, np.where(inside, log, -np.inf), features)


@pytest.mark.parametrize("strategy", ["reject", "pdt", "mdt", "imdt"])
@pytest.mark.parametrize("name", ["position", "moment"])
def test_constraints_hold(strategy, name):
    model, _, y, _ = small(2)
    lower = {"position": -0.04, "moment": 0.5 * SCALE}[name]
    assert run(model, y, particles=200).filtering[f"{name}_mean"].min() < lower
    method = sq.Constrained(bounds={name: (lower, None)}, strategy=strategy)
    fit = run(model, y, method=method, particles=400)
    assert fit.sample_stats["n_constrained"].sum() > 0
    assert fit.filtering[f"{name}_mean"].min() >= lower - 1e-12 * abs(lower)
    if strategy in ("reject", "pdt"):
        assert min(fit.posterior[name].min(), fit.filtered[name].min()) >= lower


@pytest.mark.parametrize("strategy", ["reject", "pdt"])
def test_dipoles_stay_inside_the_head(strategy):
    model = build(recording(order=2, snr=0.4), 2, diffusion=0.15)
    method = sq.Constrained(constraints=model.inside_head, strategy=strategy)
    fits = [run(model, model.recording.y, method=each, particles=200) for each in (method, "auto")]
    reach = [np.linalg.norm(fit.posterior["position"] - CENTRE, axis=-1).max() for fit in fits]
    assert reach[0] < model._head.radius < reach[1]


@pytest.mark.parametrize("kinds", ["meg", "eeg"])
def test_two_dipoles_are_tracked_from_a_cold_start(kinds):
    rec, steps = recording(kinds, count=60, snr=1.5), np.arange(20)[:, None, None]
    path = PLACES + steps * np.array([[0, 1e-3, 0], [-5e-4, 1e-3, 0]])
    moments = SCALE * np.array([[0, 1, 0.3], [0.5, 1, -0.3]]) * (1 + 0.3 * np.sin(steps / 3))
    gain = mne_fields(rec.info, path.reshape(-1, 3)).reshape(20, 2, 3, -1) @ rec.whitener.T
    y = np.einsum("tka,tkam->tm", moments, gain) + np.random.default_rng(3).normal(size=(20, 59))
    fit = run(build(rec, 2, diffusion=0.02), y, particles=400, chains=3)
    # Every chain and group has the dipoles in one order.
    order = np.argsort(fit.filtering["position_mean"].values[0, -1, :, 0])
    means = [group["position"].values.mean(axis=1) for group in (fit.posterior, fit.filtered)]
    for mean in (fit.filtering["position_mean"].values, *means):
        assert np.linalg.norm(mean[:, :, order] - path, axis=-1).mean(axis=1).max() < 0.01


def test_late_sources_are_found_within_two_steps():
    rec, on = recording("meg", count=60, snr=3.0), np.arange(14)[:, None] >= [4, 9]
    moments = SCALE * np.array([[0, 1, 0.3], [0.5, 1, -0.3]])
    y = on @ np.einsum("ka,kac->kc", moments, mne_fields(rec.info, PLACES)) @ rec.whitener.T
    y += np.random.default_rng(5).normal(size=y.shape)
    means = run(build(rec, 2), y, particles=400, chains=3).filtering["position_mean"].values
    errors = np.linalg.norm(means[:, :, :, None] - PLACES, axis=-1).min(axis=2)
    # At a sudden onset one or two particles carry all the weight, and moves need time to act.
    assert errors[:, 2:][:, on[:-2]].max() < 0.01


def test_an_idle_dipole_does_not_blur_the_mean_of_a_busy_one():
    rec, moment = recording("meg", count=60, snr=3.0), SCALE * np.array([0, 1, 0.3])
    y = rec.whitener @ (moment @ mne_fields(rec.info, PLACES[:1])[0])
    y = y + np.random.default_rng(6).normal(size=(8, len(y)))
    means = run(build(rec, 2), y, particles=400).filtering["position_mean"].values
    # The chains are averaged too, so their labels must agree.
    assert np.linalg.norm(means.mean(axis=0) - PLACES[0], axis=-1).min(axis=1)[2:].max() < 0.01


def test_streams_and_threads_change_nothing():
    model = build(recording(order=2, snr=0.4), 2)
    y = np.random.default_rng(4).normal(size=(70, 11))
    fit = run(model, y, particles=260, chains=1, cores=2, draws=20)
    options = {"particles": 260, "chains": 1, "cores": 1, "draws": 20, "random_seed": 1}
    stream = sq.Filter(model, params=model.params, **options)
    for row in y:
        stream.update(row)
    result = stream.result()
    for group in ("posterior", "filtered", "particles"):
        for name in ("position", "moment"):
            assert_array_equal(result[group][name], fit[group][name])
    last = run(model, y[:5], particles=40, history="none")
    assert last.posterior["position"].shape == (4, 40, 1, 2, 3)


@pytest.mark.usefixtures("first_pass")
def test_evidence_is_on_the_scale_of_the_grid_models():
    rec = recording(order=2)
    models = {"moving": build(rec, 1), "static": sq.models.static_dipoles(rec)}
    params = {"moment_scale": 1e-6 * SCALE, "noise_scale": 1.1}
    fits = {k: run(m, rec.y, params=params, particles=400, chains=20) for k, m in models.items()}
    assert set(sq.compare(fits).index) == set(models)
    moving, static = (fit.sample_stats["log_marginal_likelihood"].values for fit in fits.values())
    assert_zero_mean(np.exp(moving - static) - 1, "silent dipoles", precision=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": 0}, "count must be"),
        ({"diffusion": np.inf}, "finite"),
        ({"initial_position": [40, 0, 60]}, "in metres"),
        ({"initial_position": np.zeros((3, 3))}, "broadcast"),
        ({"initial_spread": 0}, "positive"),
        ({"sphere": (0, 0, 0.04)}, "make_sphere_model"),
        ({"sphere": None}, "No sphere can be fitted"),
        ({"sphere": mne.make_sphere_model(CENTRE, None, verbose="error")}, "layers"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(sq.ModelError, match=message):
        sq.models.moving_dipoles(
            **{"recording": recording(), "count": 2, "sphere": SPHERE} | options
        )


def test_gaps_are_refused():
    model = build(recording(), 1)
    with pytest.raises(sq.DataError, match="NaN"):
        run(model, np.where(np.eye(7, 11), np.nan, model.recording.y))
