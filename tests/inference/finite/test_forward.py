"""The forward algorithm against enumeration, dense recursions in logarithms, and statsmodels."""

import itertools
from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import expit, logsumexp

import seqmc as sq
from seqmc._compat import groups_of

pytestmark = pytest.mark.filterwarnings("ignore:The data at.*are far from")
RNG = np.random.default_rng(3)
Y, U = RNG.normal(0.7, 1, 9), RNG.normal(size=9)


def fit_of(model, y, **options):
    options = {"chains": 2, "particles": 40, "random_seed": 1, **options}
    return sq.sample(model, y, progressbar=False, **options)


def evidence(fit):
    assert (fit.attrs["method"], fit.attrs["evidence"]) == ("forward", "exact")
    return fit.sample_stats["log_marginal_likelihood"].values[0]


def dense(start, moves, log_densities):
    """Return the log evidence, and the filtered and smoothed probabilities."""
    steps = len(log_densities)
    with np.errstate(divide="ignore"):
        start, moves = np.log(start), np.broadcast_to(np.log(moves), (steps, *np.shape(moves)[-2:]))
    forward, backward = [start + log_densities[0]], [np.zeros(len(start))]
    for t in range(1, steps):
        forward.append(logsumexp(forward[-1][:, None] + moves[t], axis=0) + log_densities[t])
        later = log_densities[steps - t] + backward[0]
        backward.insert(0, logsumexp(moves[steps - t] + later, axis=1))
    total = logsumexp(forward[-1])
    filtered = np.exp(forward - logsumexp(forward, axis=1, keepdims=True))
    return total, filtered, np.exp(np.add(forward, backward) - total)


def assert_matches(fit, name, *chain):
    total, filtered, smoothed = dense(*chain)
    assert evidence(fit) == pytest.approx(total, rel=1e-11)
    for group, expected in ((fit.filtering, filtered), (fit.smoothing, smoothed)):
        assert group[f"{name}_probability"].dims == ("chain", "time", "value")
        np.testing.assert_allclose(group[f"{name}_probability"][1], expected, atol=1e-10)


@cache
def flipping():
    """Two kinds of noise lead to one state, at rates that vary with an input and with time."""

    def priors():
        pm.Beta("rate", 2, 2)
        pm.Normal("gap", 1, 1)

    def initial(gap):
        pm.Deterministic("level", gap * pm.Bernoulli("s", 0.3))

    def transition(s, u, t, rate, gap):
        flip = pm.Bernoulli("flip", rate * pm.math.sigmoid(u + 0.1 * t))
        kept = pm.Bernoulli("kept", 0.9)
        pm.Deterministic("level", gap * pm.Deterministic("s", kept * pt.switch(flip, 1 - s, s)))

    return sq.StateSpaceModel(
        priors=priors,
        initial=initial,
        transition=transition,
        observation=lambda level: pm.Normal("y", level, 1),
    )


def flipping_chain(y, rate=0.6, gap=1.5):
    flip = rate * expit(U + 0.1 * np.arange(len(U)))
    up = 0.9 * np.stack([flip, 1 - flip], axis=1)
    densities = np.nan_to_num(stats.norm.logpdf(y[:, None], [0, gap]))
    return np.array([0.7, 0.3]), np.stack([1 - up, up], axis=2), densities


FLIPPING = {"inputs": {"u": U}, "params": {"rate": 0.6, "gap": 1.5}}


def test_varying_transitions_and_a_missing_value():
    y = np.where(np.arange(9) == 4, np.nan, Y)
    fit = fit_of(flipping(), y, **FLIPPING)
    assert_matches(fit, "s", *flipping_chain(y))
    np.testing.assert_allclose(fit.smoothing["level_mean"], 1.5 * fit.smoothing["s_mean"])
    np.testing.assert_allclose(fit.filtering["level_sd"], 1.5 * fit.filtering["s_sd"])
    np.testing.assert_array_equal(fit.posterior["level"], 1.5 * fit.posterior["s"])


def test_paths_and_the_most_probable_one_agree_with_enumeration():
    start, moves, densities = flipping_chain(Y)
    paths, t = np.array(list(itertools.product((0, 1), repeat=9))), np.arange(9)
    logs = np.log(start[paths[:, 0]]) + densities[t, paths].sum(axis=1)
    logs += np.log(moves[t[1:], paths[:, :-1], paths[:, 1:]]).sum(axis=1)
    fit = fit_of(flipping(), Y, draws=20_000, **FLIPPING)
    assert fit.smoothing["s_viterbi"][0].values.tolist() == paths[logs.argmax()].tolist()
    counts = np.bincount(fit.posterior["s"].values.reshape(-1, 9) @ 2 ** t[::-1], minlength=512)
    expected = 40_000 * np.exp(logs - logsumexp(logs))
    common = expected > 10
    cells = [np.append(each[common], each[~common].sum()) for each in (counts, expected)]
    assert stats.chisquare(*cells).pvalue > 1e-3


@pytest.mark.parametrize("history", ["none", 3, sq.History(every=4)])
def test_a_shorter_history_has_the_same_paths_at_its_steps(history):
    fit = fit_of(flipping(), Y, draws=5000, history=history, **FLIPPING)
    smoothed = dense(*flipping_chain(Y))[2][fit.posterior["time"], 1]
    np.testing.assert_allclose(fit.posterior["s"].mean(("chain", "draw")), smoothed, atol=0.02)
    assert ("particles" in groups_of(fit)) == (history != "none")


def test_a_default_call_has_all_that_a_particle_filter_gives():
    exact, other = (fit_of(flipping(), Y, method=m, **FLIPPING) for m in ("auto", "bootstrap"))
    for name, group in groups_of(other).items():
        for variable, values in group.items():
            assert exact[name][variable].shape == values.shape
            assert exact[name][variable].dtype == values.dtype
    for fit in (exact, other):
        weights = np.exp(fit.particles["log_weight"])
        shares = (weights * fit.particles["s"]).sum("particle")
        np.testing.assert_allclose(shares, fit.filtering["s_probability"].sel(value=1))
        np.testing.assert_allclose(shares, fit.filtering["s_mean"])
    assert "warning" not in sq.diagnose(exact)["status"].tolist()


def test_free_parameters_agree_with_quadrature():
    rates = (np.arange(100) + 0.5) / 100
    found = [dense(*flipping_chain(Y, rate)) for rate in rates]
    logs = np.array([each[0] for each in found]) + stats.beta.logpdf(rates, 2, 2) - np.log(100)
    fit = fit_of(flipping(), Y, inputs={"u": U}, params={"gap": 1.5}, particles=400)
    row = sq.compare({"m": fit}).iloc[0]
    assert fit.attrs["inner"] == "forward"
    assert abs(row.iloc[row.index.get_loc("mcse") - 1] - logsumexp(logs)) < 4 * row["mcse"] + 1e-3
    last = np.exp(logs - logsumexp(logs)) @ [each[1][-1] for each in found]
    assert fit.filtering["s_probability"][:, -1].mean("chain").values == pytest.approx(
        last, abs=0.01
    )
    assert not [name for name in fit.filtering if "=" in name]


@cache
def absorbing():
    return sq.StateSpaceModel(
        priors=lambda: pm.Uniform("p", 0, 1),
        initial=lambda: pm.DiscreteUniform("s", 0, 0),
        transition=lambda s, p: pm.Deterministic("s", pt.minimum(s + pm.Bernoulli("up", p), 2)),
        observation=lambda s: pm.Normal("y", 50 * s, 1),
    )


@pytest.mark.parametrize(
    ("p", "y"),
    [
        (1e-300, [0, 0, 50, 100, 100]),
        (0.1, [0, 50, 100, 0, 0, 0, 0, 0]),
        (1e-300, [0] + [25.7] * 30),
    ],
    ids=["rare switches", "outliers that are overturned", "slow evidence"],
)
def test_no_regime_is_lost_to_underflow(p, y):
    y = np.array(y, dtype=float)
    fit = fit_of(absorbing(), y, params={"p": p})
    moves = [[1 - p, p, 0], [0, 1 - p, p], [0, 0, 1]]
    assert_matches(fit, "s", [1, 0, 0], moves, stats.norm.logpdf(y[:, None], [0, 50, 100]))
    states, ancestors = fit.particles["s"].values, fit.particles["ancestor"].values
    rises = states[:, 1:] - np.take_along_axis(states[:, :-1], ancestors[:, 1:], axis=2)
    assert set(np.unique(rises)) == {0, 1}
    assert set(np.unique(np.diff(fit.posterior["s"]))) <= {0, 1}


def counts(transition, start=2):
    return sq.StateSpaceModel(
        initial=lambda: pm.Deterministic("n", pt.as_tensor(np.int64(start))),
        transition=transition,
        observation=lambda n: pm.Poisson("y", n + 0.5),
    )


def queue(n):
    waiting = pm.Binomial("left", n, 0.6) + pm.Poisson("new", 1.5)
    pm.Deterministic("n", pt.minimum(waiting, 5))


def queue_moves():
    k = np.arange(6)
    moves = np.array(
        [np.convolve(stats.binom.pmf(k, n, 0.6), stats.poisson.pmf(k, 1.5)) for n in k]
    )
    return np.column_stack([moves[:, :5], 1 - moves[:, :5].sum(axis=1)])


def epidemic(n):
    new = pm.Binomial("new", 5 - n, 1 - pt.exp(-0.3 * (n + 1)))
    pm.Deterministic("n", n + new - pm.Binomial("gone", n, 0.4))


def epidemic_moves():
    moves = np.zeros((6, 11))
    for n, new, gone in itertools.product(range(6), repeat=3):
        p = stats.binom.pmf(new, 5 - n, 1 - np.exp(-0.3 * (n + 1))) * stats.binom.pmf(gone, n, 0.4)
        moves[n, np.clip(n + new - gone, 0, 10)] += p
    return moves[:, :6]


def truncated_moves():
    moves = stats.poisson.pmf(np.arange(6), np.arange(6)[:, None] + 1)
    return moves / moves.sum(axis=1, keepdims=True)


COUNTS = np.array([2, 1, 4, 0, 6, 3, 3, 1, 2])
ROOM = np.array([5, 5, 3, 0, 4, 5, 2, 5, 5])
BOUNDED = {
    "a queue with a capacity": (queue, queue_moves),
    "a closed epidemic": (epidemic, epidemic_moves),
    "a truncated count": (
        lambda n: pm.Truncated("n", pm.Poisson.dist(n + 1), upper=5),
        truncated_moves,
    ),
    "a bound from an input": (
        lambda n, room: pm.Binomial("n", room, (n + 1) / 8),
        lambda: stats.binom.pmf(np.arange(6), ROOM[:, None, None], np.arange(1, 7)[:, None] / 8),
    ),
    "a reset by an input": (
        lambda n, room: pm.Deterministic(
            "n", pt.switch(room > 3, (n + pm.Bernoulli("up", 0.3)) % 6, 0)
        ),
        lambda: np.where(
            ROOM[:, None, None] > 3, 0.7 * np.eye(6) + 0.3 * np.roll(np.eye(6), 1, 1), np.eye(6)[0]
        ),
    ),
}


@pytest.mark.parametrize("case", BOUNDED)
def test_bounded_counts(case):
    transition, moves = BOUNDED[case]
    fit = fit_of(counts(transition), COUNTS, inputs={"room": ROOM})
    densities = stats.poisson.logpmf(COUNTS[:, None], np.arange(6) + 0.5)
    assert_matches(fit, "n", np.eye(6)[2], moves(), densities)


def test_a_clipped_walk_is_listed_however_far_its_bounds_are():
    walk = counts(
        lambda n: pm.Deterministic("n", pt.clip(n + pm.DiscreteUniform("e", -1, 1), 0, 250))
    )
    assert fit_of(walk, COUNTS).attrs["joint_states"] == 251


def switches(count):
    return sq.StateSpaceModel(
        initial=lambda: pm.Bernoulli("s", 0.5, shape=count),
        transition=lambda s: pm.Bernoulli("s", 0.1 + 0.7 * s),
        observation=lambda s: pm.Normal("y", s @ np.linspace(0.1, 1, count), 1),
    )


def test_a_vector_state_is_listed_jointly():
    fit, one = fit_of(switches(3), Y, particles=6), np.array([[0.9, 0.1], [0.2, 0.8]])
    values = np.array(list(itertools.product((0, 1), repeat=3)))
    densities = stats.norm.logpdf(Y[:, None], values @ np.linspace(0.1, 1, 3))
    total, _, smoothed = dense(np.full(8, 1 / 8), np.kron(one, np.kron(one, one)), densities)
    assert evidence(fit) == pytest.approx(total)
    np.testing.assert_allclose(fit.smoothing["s_probability"][0, ..., 1], smoothed @ values)
    np.testing.assert_allclose(np.exp(fit.particles["log_weight"]).sum("particle"), 1)


def test_too_many_joint_values_are_refused_or_left_to_particles():
    model = switches(13)
    with pytest.raises(sq.ModelError, match=r"up to 8,192 joint values.*max_states"):
        fit_of(model, Y + 3, method="forward")
    with pytest.warns(sq.PerformanceWarning, match="8,192 joint values"):
        fit = fit_of(model, Y + 3, particles=500)
    assert fit.attrs["evidence"] == "unbiased"
    assert "8,192" in fit.attrs["method_choice"]


def path_dependent():
    def initial():
        pm.Deterministic("x", 1.0 * pm.Bernoulli("s", 0.5))

    def transition(x, u):
        pm.Deterministic("x", u * x + pm.Bernoulli("s", 0.5))

    return sq.StateSpaceModel(
        initial=initial, transition=transition, observation=lambda x: pm.Normal("y", x, 1)
    )


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (lambda: counts(lambda n: pm.Poisson("n", n + 1)), "Poisson.* has no bound"),
        (lambda: counts(lambda n: pm.Normal("n", n)), "Normal.* is continuous"),
        (lambda: counts(lambda n: pm.Deterministic("n", n + pm.Bernoulli("e", 0.5))), "new values"),
        (lambda: counts(lambda: pm.Deterministic("n", pm.Bernoulli.dist(0.5))), "without a name"),
        (path_dependent, "'x' is continuous, depends on random variables"),
    ],
)
def test_other_states_are_refused_with_the_reason(model, reason):
    with pytest.raises(sq.ModelError, match=reason):
        fit_of(model(), COUNTS, inputs={"u": U}, method="forward")


def test_a_garch_variance_is_carried_by_one_particle():
    model = sq.StateSpaceModel(
        initial=lambda: pm.Deterministic("h", pt.as_tensor(0.5)),
        transition=lambda h, y: pm.Deterministic("h", 0.05 + 0.4 * y**2 + 0.5 * h),
        observation=lambda h: pm.Normal("y", 0, pt.sqrt(h)),
    )
    h = np.array(
        [*itertools.accumulate(Y[:-1], lambda h, y: 0.05 + 0.4 * y**2 + h / 2, initial=0.5)]
    )
    fit, stream = fit_of(model, Y, particles=None), sq.Filter(model)
    assert evidence(fit) == pytest.approx(stats.norm.logpdf(Y, 0, np.sqrt(h)).sum())
    assert fit.particles.sizes["particle"] == 1
    np.testing.assert_allclose(fit.posterior["h"][1, 7], h)
    assert [stream.update(y).mean["h"][0] for y in Y] == pytest.approx(h)
    assert evidence(stream.result()) == evidence(fit)


def test_a_missing_binary_value_that_is_fed_back_is_summed_over():
    model = sq.StateSpaceModel(observation=lambda y=0: pm.Bernoulli("y", 0.2 + 0.5 * y))
    y, moves = np.array([1, np.nan, np.nan, 1, 0, np.nan, 0]), np.array([[0.8, 0.2], [0.3, 0.7]])
    densities = np.where(y[:, None] == [1, 0], -np.inf, 0)
    total, stream = dense(moves[0], moves, densities)[0], sq.Filter(model, particles=8)
    assert evidence(fit_of(model, y)) == pytest.approx(total)
    for value in y:
        stream.update(value)
    assert evidence(stream.result()) == pytest.approx(total)


def test_a_gap_is_summed_over_even_if_all_values_are_equal():
    model = sq.StateSpaceModel(observation=lambda y=0: pm.Binomial("y", 1 + (y > 0), 0.5))
    assert evidence(fit_of(model, [0, np.nan, 0])) == pytest.approx(np.log(0.5 * (1 / 4 + 1 / 8)))


def test_failures_name_their_step_and_leave_a_stream_whole():
    model = sq.StateSpaceModel(
        initial=lambda: pm.Bernoulli("s", 0.5),
        transition=lambda s, u: pm.Bernoulli("s", u * s),
        observation=lambda s: pm.Binomial("y", s, 0.5),
    )
    with pytest.raises(sq.CollapseError, match=r"step 2.*can explain y = 2") as caught:
        fit_of(model, [0, 1, 2], inputs={"u": [0.5] * 3})
    assert evidence(caught.value.result) == pytest.approx(np.log(1 / 16))
    stream = sq.Filter(model, particles=8)
    stream.update(0, {"u": 0.5})
    with pytest.raises(
        sq.ModelError, match=r"step 1.*transition\(\) are NaN: it needs 0 <= p <= 1"
    ):
        stream.update(1, {"u": 1.5})
    assert stream.update(1, {"u": 0.5}).log_marginal_likelihood[0] == pytest.approx(np.log(1 / 16))
    # The invalid probability now belongs to a state that cannot occur.
    assert evidence(fit_of(model, [0, 0, 0], inputs={"u": [0, 0, 1.5]})) == pytest.approx(
        np.log(0.75)
    )


def test_a_checkpoint_of_the_earlier_default_resumes(tmp_path):
    options = {"checkpoint": tmp_path / "a.npz", **FLIPPING}
    first, again = (fit_of(flipping(), Y, method=m, **options) for m in ("guided", "auto"))
    assert again.attrs["method"] == "guided"
    assert again.sample_stats["log_predictive"].equals(first.sample_stats["log_predictive"])


def test_a_stream_of_the_earlier_default_is_restored(tmp_path):
    options = {"params": FLIPPING["params"], "particles": 40, "random_seed": 1}
    first, again = (sq.Filter(flipping(), method=m, **options) for m in ("guided", "auto"))
    first.update(Y[0], {"u": U[0]})
    first.save(tmp_path / "a.npz")
    again.restore(tmp_path / "a.npz")
    one, other = (each.update(Y[1], {"u": U[1]}).log_predictive for each in (first, again))
    assert one.tolist() == other.tolist()


def test_a_stored_history_is_that_in_memory(tmp_path):
    histories = ("full", sq.History(store=tmp_path / "a.zarr"))
    plain, stored = (fit_of(flipping(), Y, history=each, **FLIPPING) for each in histories)
    for name, group in groups_of(plain).items():
        assert groups_of(stored)[name].equals(group)


def test_the_plot_shows_the_exact_probabilities_without_a_history():
    fit = fit_of(flipping(), Y, history="none", **FLIPPING)
    ax = sq.plot_filtered(fit, "s")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["s = 0", "s = 1"]
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert set(fit.filtering["s_probability"][0, :, 0].values) <= set(heights)
