"""Python that a trace would turn into a constant: comparisons, random numbers, outer variables."""

# Each lambda is the user's frame, which the guards look for.
# ruff: noqa: PLW0108

import dataclasses
import functools
import math
import pickle
import random
import threading
import time
import types

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.replace import graph_replace
from scipy import stats

import seqmc as sq

Y = np.array([0.1, 0.5, 0.2, -0.3, 1.2])
ZEROS = {"u": np.zeros(len(Y))}
SDS = (0.1, 1.0, 10.0)
RNG = np.random.default_rng(0)


def start():
    pm.Normal("x", 0, 1)


def walk(x):
    pm.Normal("x", x, 1)


def see(x):
    pm.Normal("y", x, 1)


def declare(**changes):
    return sq.StateSpaceModel(
        **{"initial": start, "transition": walk, "observation": see} | changes
    )


def evidence(model, **options):
    fit = sq.sample(model, Y, cores=1, progressbar=False, random_seed=1, **options)
    return fit.sample_stats["log_marginal_likelihood"].values.mean()


def exact(sd=1.0, drift=0.0):
    steps = np.arange(len(Y))
    covariance = 1 + np.minimum.outer(steps, steps) + sd**2 * np.eye(len(Y))
    return stats.multivariate_normal(np.cumsum(drift + 0 * steps), covariance).logpdf(Y)


def noise_sd(model):
    """Read the observation's sd off its density at the mean."""
    logp = model.compile({"u": 0.0}).logp_observation({"y": 0.0}, {"x": 0.0, "u": 0.0})
    return float(np.exp(-logp) / math.sqrt(2 * math.pi))


def is_three(t):
    return t == 3


@pytest.mark.parametrize(
    "shift",
    [
        lambda t: t == 3,
        lambda t: 3 == t,  # noqa: SIM300
        lambda t: t != 3,
        lambda t: np.int64(2) == t,
        lambda t: t == t // 2 * 2,
        lambda t: 2 * is_three(t),
        lambda t: (t == 1) | (t == 4),
        lambda t: (t == 3) + (t != 1),
        lambda t: sum(t == k for k in (1, 1, 3)),
        lambda t: (np.array([1, 2]) == t).sum(),
    ],
)
def test_a_comparison_means_what_it_does_in_python(shift):
    model = declare(transition=lambda x, t: pm.Normal("x", x + 5 * shift(t), 1))
    drift = np.array([0, *(5 * shift(t) for t in range(1, len(Y)))])
    assert evidence(model) == pytest.approx(exact(drift=drift))


def test_a_custom_density_can_compare_its_value():
    def logp(value, rate):
        counted = math.log(0.7) + pm.logp(pm.Poisson.dist(rate), value)
        return pt.switch(value == 0, pt.logaddexp(math.log(0.3), counted), counted)

    model = declare(observation=lambda x: pm.CustomDist("y", pt.exp(x), logp=logp, dtype="int64"))
    found = model.compile().logp_observation({"y": [0, 2]}, {"x": 0.0})
    np.testing.assert_allclose(np.exp(found), [0.3, 0] + 0.7 * stats.poisson.pmf([0, 2], 1))


def test_a_constraint_can_compare():
    rule = sq.Constraint(lambda x, t: x * (t == 2), lower=0)
    method = sq.Constrained(constraints=[rule])
    paths = sq.sample(declare(), Y, method=method, progressbar=False, random_seed=1).posterior["x"]
    assert paths[:, :, 2].min() >= 0 > paths[:, :, 3].min()


@pytest.mark.parametrize(
    "shift",
    [
        lambda t: 1 if t == 3 else 0,
        lambda t: t in (1, 2),
        lambda t: t not in [1, 2],
        lambda t: t in {1, 2},
        lambda t: t in range(3),
        lambda t: t in np.array([1, 2]),
        lambda t: t in {1: "a"},
        lambda t: {1: 5.0}.get(t, 0.0),
        lambda t: {1: 5.0}[t],
        lambda t: np.isin(t, [1, 2]),
        lambda t: np.where(t == 3, 1, 0),
        lambda t: [1, 2].count(t),
        lambda t: t > 1 and t < 3,
        lambda t: max(t, 2),
    ],
)
def test_a_branch_on_a_symbolic_value_is_refused(shift):
    with pytest.raises(sq.ModelError, match=r"transition\(\) cannot be traced.*pm\.math\.switch"):
        declare(transition=lambda x, t: pm.Normal("x", x + shift(t), 1))


@pytest.mark.parametrize(
    ("shift", "advice"),
    [
        (lambda t: t == "spring", "label's index"),
        (lambda t: math.exp(t), "pm.math in place of math"),
        (lambda t: np.arange(9.0)[t], r"constant\(values\)"),
        (lambda t: [1.0, 2.0][t], r"constant\(values\)"),
    ],
)
def test_other_uses_of_a_symbolic_value_get_advice(shift, advice):
    with pytest.raises(sq.ModelError, match=advice):
        declare(transition=lambda x, t: pm.Normal("x", x + shift(t), 1))


def test_tensors_still_serve_pytensor_and_code_outside_the_model():
    def transition(x):
        hole = pt.scalar()
        swaps = {hole: x}
        assert hole in swaps
        assert x != None  # noqa: E711
        pm.Normal("x", graph_replace(hole + 0.5, swaps), 1)

    assert evidence(declare(transition=transition)) == pytest.approx(
        exact(drift=np.array([0, 0.5, 0.5, 0.5, 0.5]))
    )
    assert (pt.scalar() == 3) is False


class Noisy:
    def __init__(self):
        self.rng = random.Random(1)

    def draw(self):
        return self.rng.random()


NOISY = Noisy()


@pytest.mark.parametrize(
    "draw",
    [
        lambda: np.random.normal(),  # noqa: NPY002
        lambda: np.random.binomial(1, 1e-9),  # noqa: NPY002
        lambda: RNG.normal(),
        lambda: np.random.default_rng().poisson(1e-9),
        lambda: random.gauss(0, 1),
        lambda: random.SystemRandom().random(),
        lambda: stats.norm.rvs(),
        lambda: stats.norm(0, 1).rvs(random_state=RNG),
        lambda: NOISY.draw(),
        lambda draw=np.random.normal: draw(),
        lambda draw=random.random: draw(),
        lambda: pm.draw(pm.Normal.dist(), mode="FAST_COMPILE"),
        lambda: pm.Normal.dist().eval(mode="FAST_COMPILE"),
    ],
)
def test_a_random_number_from_outside_is_refused(draw):
    with pytest.raises(sq.ModelError, match=r"transition\(\) draws a random number.*pm\.Normal"):
        declare(transition=lambda x: pm.Deterministic("x", x + draw()))


def test_a_generator_seeded_in_a_function_gives_a_constant_and_a_warning():
    with pytest.warns(sq.SamplingWarning, match="constants of the model"):
        declare(transition=lambda x: pm.Normal("x", x + np.random.default_rng(0).normal(), 1))


def test_another_threads_draws_are_not_taken_for_the_models():
    stop = threading.Event()

    def drawing():
        while not stop.wait(1e-4):
            random.random(), np.random.normal()  # noqa: NPY002

    def transition(x):
        time.sleep(0.01)
        walk(x)

    other = threading.Thread(target=drawing)
    other.start()
    try:
        model = declare(transition=transition)
        for draw in (lambda: random.random(), lambda: np.random.normal(), lambda: stats.t.rvs(3)):  # noqa: NPY002
            with pytest.raises(sq.ModelError, match="draws a random number"):
                declare(transition=lambda x, draw=draw: pm.Deterministic("x", x + draw()))
    finally:
        stop.set()
        other.join()
    assert evidence(model) == pytest.approx(exact())


def test_variants_built_in_a_loop_keep_their_values():
    plain = [declare(observation=lambda x: pm.Normal("y", x, sd)) for sd in SDS]  # noqa: B023
    taking = [declare(observation=lambda x, u: pm.Normal("y", x + u, sd)) for sd in SDS]  # noqa: B023
    for models in (plain, taking):
        found = [evidence(model, inputs=ZEROS) for model in models]
        assert found == pytest.approx([exact(sd) for sd in SDS])


@dataclasses.dataclass
class Settings:
    sd: float

    def observe(self, x, u):
        pm.Normal("y", x + u, self.sd)

    __call__ = observe


LOOP = """
def helper():
    return sd

def logp(value, mean):
    return pm.logp(pm.Normal.dist(mean, sd), value)

def observe(x, u, table):
    pm.Normal("y", x + u, table["sd"])

array, table, settings, space = np.zeros(1), {}, Settings(0), types.SimpleNamespace()
models = []
for sd in SDS:
    array[0] = table["sd"] = settings.sd = space.sd = sd
    models.append(declare(observation=FUNCTION))
sd = array[0] = table["sd"] = settings.sd = space.sd = 77.0
"""


@pytest.mark.parametrize(
    "function",
    [
        "lambda x, u: pm.Normal('y', x + u, sd)",
        "lambda x, u: pm.Normal('y', x + u, helper())",
        "lambda x, u: pm.Normal('y', x + u, array[0])",
        "lambda x: pm.Normal('y', x, pt.as_tensor(array)[0])",
        "lambda x, u: pm.Normal('y', x + u, table['sd'])",
        "lambda x, u: pm.Normal('y', x + u, settings.sd * space.sd / sd)",
        "lambda x: pm.CustomDist('y', x, logp=logp)",
        "functools.partial(observe, table=table)",
        "settings.observe",
        "settings",
    ],
)
def test_a_model_means_what_it_meant_when_declared(function):
    scope = {**globals(), "functools": functools, "types": types, "__name__": "__main__"}
    exec(LOOP.replace("FUNCTION", function), scope)
    models = scope["models"]
    models[1] = models[1].replace(transition=walk)
    models[2] = cloudpickle.loads(cloudpickle.dumps(models[2]))
    assert [noise_sd(model) for model in models] == pytest.approx(SDS)


def test_a_name_defined_after_the_model_is_found():
    scope = {"pm": pm, "declare": declare}
    exec("model = declare(observation=lambda x, u: pm.Normal('y', x + u, sd))\nsd = 3.0", scope)
    assert noise_sd(scope["model"]) == pytest.approx(3)


def test_a_changed_attribute_of_a_class_is_refused():
    class Config:
        sd = 1.0

    model = declare(observation=lambda x, u: pm.Normal("y", x + u, Config.sd))
    Config.sd = 2.0
    with pytest.raises(sq.ModelError, match=r"Config\.sd, which has changed"):
        noise_sd(model)


def test_a_model_of_plain_functions_needs_only_pickle():
    model = pickle.loads(pickle.dumps(declare()))
    assert model.transition is walk
    assert evidence(model) == pytest.approx(exact())


@pytest.mark.parametrize("use", [lambda sd: sd, lambda sd: sd.get_value()])
def test_a_shared_variable_has_its_current_value(use):
    shared = pytensor.shared(1.0)
    model = declare(observation=lambda x: pm.Normal("y", x, use(shared)))
    compiled = model.compile()
    for sd in SDS:
        shared.set_value(sd)
        assert evidence(model) == pytest.approx(exact(sd))
        logp = compiled.logp_observation({"y": 1.0}, {"x": 0.0})
        assert logp == pytest.approx(stats.norm.logpdf(1, 0, sd))


def test_a_stream_refuses_a_shared_variable_that_changes_on_the_way():
    shared = pytensor.shared(1.0)
    stream = sq.Filter(declare(observation=lambda x: pm.Normal("y", x, shared)))
    stream.update(0.0)
    shared.set_value(2.0)
    with pytest.raises(sq.ModelError, match="update's inputs"):
        stream.update(0.0)
