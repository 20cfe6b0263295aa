"""The declared models of a voxel, against SciPy's integrator and their own definitions."""

import warnings
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import seqmc as sq

TYPICAL = {"decay": 0.65, "feedback": 0.41, "tau_0": 0.98, "alpha": 0.32, "E0": 0.34, "V0": 0.02}
NOISE = {"noise_variance": 0.25, "drift_class": 2, "colour_class": 3}
EVENTS = pd.DataFrame(
    [
        (0, 3.3, 12.0, 1.0, "a"),
        (0, 24.07, 0.6, 2.0, "b"),
        (0, 36.0, 14.0, 1.0, "a"),
        (1, 5.0, 4.0, 1.0, "b"),
    ],
    columns=["run", "onset", "duration", "amplitude", "trial_type"],
)
# The first run ends during a stimulus, far from rest.
EXPERIMENT = sq.Experiment(1.0, (45, 25), EVENTS)
STEPS = 70


def build(**options):
    return sq.models.balloon(EXPERIMENT, noise="gaussian", **options)


def simulate(model, params, **options):
    return sq.simulate(model, STEPS, params={"scale": 1.0} | params, random_seed=1, **options)


def solve(p, shift=0.0, coefficients=None):
    """Integrate the equations from one change of the stimulus to the next."""
    efficacy = dict(zip("ab", np.broadcast_to(p["epsilon"], 2), strict=True))
    E0, states = p["E0"], []

    def slope(_, x, drive):
        s, f, v, q = x
        outflow = v ** (1 / p["alpha"])
        return [
            drive - p["decay"] * s - p["feedback"] * (f - 1),
            s,
            (f - outflow) / p["tau_0"],
            (f * (1 - (1 - E0) ** (1 / f)) / E0 - outflow * q / v) / p["tau_0"],
        ]

    for run, count in enumerate(EXPERIMENT.volumes):
        events = EVENTS[EVENTS["run"] == run]
        on, times = events["onset"] + shift, np.arange(count) * EXPERIMENT.tr
        off, sizes = on + events["duration"], events["amplitude"] * events.trial_type.map(efficacy)
        x = [0.0, 1.0, 1.0, 1.0]
        for a, b in pairwise(np.unique([0, *on, *off, 100])):
            drive = sizes[(on <= a) & (a < off)].sum()
            path = integrate.solve_ivp(
                slope, (a, b), x, "DOP853", args=(drive,), rtol=1e-10, atol=1e-12, dense_output=True
            )
            states += [path.sol(t) for t in times[(a <= times) & (times < b)]]
            x = path.y[:, -1]
    _, _, v, q = np.transpose(states)
    k1, k2, k3 = coefficients or (7 * E0, 2, 2 * E0 - 0.2)
    return 100 * p["V0"] * (k1 * (1 - q) + k2 * (1 - q / v) + k3 * (1 - v))


def error(model, params, **options):
    """Return the largest error as a share of the peak."""
    truth = solve(params, **options)
    return np.abs(simulate(model, params)["bold"].values - truth).max() / np.abs(truth).max()


@pytest.fixture(scope="module")
def model():
    return build()


def test_the_integrator_is_of_second_order(model):
    params = TYPICAL | {"epsilon": 0.5}
    errors = [error(each, params) for each in (build(substep=0.25), model, build(substep=0.0625))]
    assert errors[1] < 0.001
    assert np.log2(errors[0] / errors[2]) / 2 == pytest.approx(2, abs=0.3)


def test_the_integrator_is_accurate_across_the_prior(model):
    draws = simulate(model, {}, draws=100)
    valid, sign = draws["f"].min("time") > 0.2, np.sign(draws["epsilon"])
    for draw in np.concatenate([np.flatnonzero(valid & (sign == k))[[0, 1, 2]] for k in (1, -1)]):
        one = draws.isel(draw=draw)
        truth = solve({name: one[name].item() for name in [*TYPICAL, "epsilon"]})
        assert np.abs(one["bold"].values - truth).max() < 0.01 * np.abs(truth).max()


@pytest.mark.parametrize("priors", ["informative", "flat"])
def test_states_stay_in_range_over_the_widest_prior(priors):
    draws = simulate(build(priors=priors, spread=4, substep=0.5), {}, draws=5000)
    assert draws["f"].min() < -1, "the prior should reach flows that the equations cannot take"
    assert np.isfinite(draws["bold"]).all()
    assert draws["v"].min() >= 0.01
    assert draws["q"].min() > 0
    assert (draws["v"].max("time") <= 1.5 * draws["f"].max("time") ** draws["alpha"]).all()
    # No more oxygen can be taken than the blood brings.
    assert (draws["q"] / draws["v"] * draws["E0"]).max() < 1 + 1e-9


def test_priors_have_twice_the_published_sds(model):
    size = 40_000
    draws = model.compile().draw_priors(size=size, random_seed=1)
    published = {"decay": 0.12, "feedback": 0.045, "tau_0": 0.24, "alpha": 0.04, "E0": 0.05}
    for name, sd in published.items():
        assert draws[name].mean() == pytest.approx(TYPICAL[name], abs=4 * 2 * sd / size**0.5)
        assert draws[name].std() == pytest.approx(2 * sd, rel=4 / size**0.5)
    np.testing.assert_allclose(draws["tau_s"], 1 / draws["decay"])


@pytest.mark.parametrize("priors", ["informative", "flat"])
def test_deactivation_can_be_ruled_out(priors):
    compiled = build(priors=priors, deactivation=False, substep=1).compile()
    assert compiled.draw_priors(size=2000, random_seed=1)["epsilon"].min() > 0


def test_revised_output_with_an_efficacy_for_each_type_and_a_shift():
    model = build(field=3, echo_time=0.025, efficacy="per_type", shift=-1.7)
    k = (4.3 * 80.6 * 0.34 * 0.025, 0.47 * 110 * 0.34 * 0.025, 1 - 0.47)
    params = TYPICAL | {"epsilon": [0.4, -0.05]}
    assert error(model, params, shift=-1.7, coefficients=k) < 0.005


def test_an_estimated_shift_moves_the_events():
    model = build(shift="estimate")
    for shift in (-2.93, 11.9):
        assert error(model, TYPICAL | {"epsilon": 0.5, "shift": shift}, shift=shift) < 0.005


def test_each_run_starts_at_rest(model):
    made = simulate(model, TYPICAL | {"epsilon": 0.5})
    assert made["bold"][44] > 1
    assert [made[name][45].item() for name in "sfvq"] == [0, 1, 1, 1]
    np.testing.assert_allclose(made["bold"][45:51], 0, atol=1e-12)


def test_a_series_cannot_outlast_the_experiment(model):
    with pytest.raises(sq.ModelError, match="no longer than the experiment's 70 volumes"):
        sq.simulate(model, STEPS + 1, params=TYPICAL | {"epsilon": 0.5, "scale": 1.0})


def test_state_noise_gives_the_flow_an_oscillators_variance():
    size, sd = 20_000, 0.02
    made = simulate(
        build(state_noise=0.1, substep=0.25), TYPICAL | {"epsilon": 0, "state_sd": sd}, draws=size
    )
    # A shock lasts a whole volume, which filters white noise by a sinc.
    w = np.linspace(0, 60, 60_001)
    power = np.sinc(w / (2 * np.pi)) ** 2 / ((0.41 - w**2) ** 2 + (0.65 * w) ** 2)
    variance = sd**2 * integrate.trapezoid(power, w) / np.pi
    assert made["f"][:, 44].var() == pytest.approx(variance, rel=4 * (2 / size) ** 0.5)
    assert made["f"][:, 45].var() == 0


def test_differences_are_changes_within_a_run():
    made = simulate(build(differences=True, substep=1), TYPICAL | {"epsilon": 0.5})
    expected = np.where(EXPERIMENT.times == 0, 0, np.diff(made["bold"], prepend=0))
    np.testing.assert_allclose(made["change"], expected, atol=1e-12)


def test_the_linear_response_is_a_convolution():
    model = sq.models.linear_response(EXPERIMENT, efficacy="per_type", shift=1.0)
    made = sq.simulate(model, STEPS, params=NOISE | {"amplitude": [2.0, -1.0]}, random_seed=1)
    fine = (np.arange(4500) + 0.5) / 100
    stimulus = sum(
        {"a": 2, "b": -1}[e.trial_type] * e.amplitude * (abs(fine - 1 - middle) < e.duration / 2)
        for e in EVENTS[:3].itertuples()
        for middle in [e.onset + e.duration / 2]
    )
    lags = np.arange(45)[:, None] - fine
    kernel = (stats.gamma.pdf(lags, 6) - stats.gamma.pdf(lags, 16) / 6) / (1 - 1 / 6)
    np.testing.assert_allclose(made["bold"][:45], kernel @ stimulus / 100, atol=1e-4)


def test_the_noise_has_the_stated_covariance():
    t, same = EXPERIMENT.times, EXPERIMENT.run[:, None] == EXPERIMENT.run
    colour = 0.95 * 0.45 ** np.abs(t[:, None] - t) + 0.05 * np.eye(STEPS)
    covariance = 0.25 * same * (10**2 + 0.1**2 * np.minimum(t[:, None], t) + colour)
    y = np.random.default_rng(1).normal(size=STEPS)
    fit = sq.sample(
        sq.models.no_response(EXPERIMENT),
        y,
        method="kalman",
        params=NOISE,
        chains=1,
        draws=2,
        progressbar=False,
    )
    expected = stats.multivariate_normal(cov=covariance).logpdf(y)
    assert fit.sample_stats["log_marginal_likelihood"].item() == pytest.approx(expected)


def test_every_option_compiles_to_machine_code():
    model = sq.models.balloon(
        EXPERIMENT, efficacy="per_type", shift="estimate", state_noise=0.1, field=1.5, substep=0.5
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error", sq.PerformanceWarning)
        made = sq.simulate(model, STEPS, draws=50, random_seed=1)
    assert made["y"].shape == (50, STEPS)
    assert np.isfinite(made["y"]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": "flatt"}, "Did you mean 'flat'"),
        ({"shift": "late"}, "shift must be"),
        ({"shift": np.nan}, "shift must be"),
        ({"spread": 0}, "spread must be"),
        ({"spread": None}, "spread must be"),
        ({"echo_time": 30}, "echo_time must be"),
        ({"substep": "fine"}, "substep must be"),
        ({"substep": 1e-4}, "steps between volumes"),
        ({"field": 7}, "field must be"),
        ({"field": (80.6, 110)}, "field must be"),
        ({"deactivation": "no"}, "deactivation must be"),
        ({"differences": True}, "needs noise="),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(sq.ModelError, match=message):
        sq.models.balloon(EXPERIMENT, **options)
