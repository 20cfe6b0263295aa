import re
from pathlib import Path

import numpy as np
import pytest

import checks
import seqmc as sq
from cases import CASES


def documented():
    page = (Path(__file__).parents[3] / "docs/developing/extending.md").read_text()
    namespace = {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], namespace)
    return namespace["MultipleTry"]()


class Tilted(sq.Sampler):
    def look_ahead(self, step, previous):
        return -0.2 * (previous["x"] - step.data["y"]) ** 2


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (documented, "hidden_markov"),
        (documented, "missing_correlated_component"),
        (sq.Sampler, "free_parameter"),
        (sq.Sampler, "inputs_and_time"),
        (lambda: Tilted(ess_threshold=0.8), "scalar"),
    ],
)
def test_a_numpy_sampler_matches_the_oracle(make, name):
    case = CASES[name]()
    fit = case.sample(make(), chains=100, particles=600)
    checks.assert_unbiased_filter(fit, case.exact)
    checks.assert_posterior(fit, case.exact)


def test_a_move_acts_on_resampled_particles_and_sees_their_step():
    case, seen = CASES["deterministic_lag"](), []

    class Reset(sq.Sampler):
        def move(self, step, particles):
            seen.append((step.t, float(step.data["y"])))
            return {"x": np.full(step.size, 0.25)}

    fit = case.sample(Reset(ess_threshold=1), chains=1)
    assert seen == list(enumerate(case.data["y"][:-1]))
    assert (fit.particles["lag"][:, 1:] == 0.25).all()
    assert (fit.attrs["method"], fit.attrs["evidence"]) == ("Reset", "approximate")


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (lambda x: {"x": x}, "other than"),
        (lambda x: ({}, 0.0), "no value for 'x'"),
        (lambda x: ({"X": x}, 0.0), "unknown 'X'"),
        (lambda x: ({"x": x[:3]}, 0.0), r"shape \(3,\)"),
        (lambda x: ({"x": x}, x[:, None]), "log weights of shape"),
        (lambda x: ({"x": x}, x * np.nan), "NaN"),
    ],
)
def test_a_faulty_sampler_is_told_what_it_returned(returned, message):
    class Faulty(sq.Sampler):
        def propose(self, step, previous):
            return returned(previous["x"])

    with pytest.raises(sq.ModelError, match=rf"step 1: Faulty\.propose.*{message}"):
        CASES["scalar"]().sample(Faulty())


def test_an_exception_in_a_sampler_reaches_the_caller():
    class Broken(sq.Sampler):
        def initial(self, step):
            raise KeyError("mine")

    with pytest.raises(KeyError, match="mine"):
        CASES["scalar"]().sample(Broken(), particles=100_000, cores=2)
