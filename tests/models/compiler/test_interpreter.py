"""What only the NumPy back end does: symbols, opaque calls and the search for a failed check."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from seqmc._errors import ModelError
from seqmc.models._compiler.backends.interpreter import evaluate, failed_checks
from seqmc.models._compiler.scalars import graph
from seqmc.models._compiler.scalars.graph import apply, check, select

A, B = graph.symbol("a"), graph.symbol("b")
LEAVES = {A: np.array([-1.0, 0.0, 4.0]), B: 2}


def positive(value, name):
    return check(value, apply("lt", 0, value), f"{name} > 0")


def failures(*outputs):
    return failed_checks(outputs, LEAVES, 3, np.random.default_rng(0))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("leaves", [LEAVES, LEAVES.get])
def test_outputs_are_broadcast_without_warnings(leaves):
    result = evaluate([apply("sqrt", A), 1 / A, B * 2, 7.0], leaves, 3, None)
    assert_array_equal(result, [[np.nan, 0, 2], [-1, np.inf, 0.25], [4] * 3, [7] * 3])


def test_a_call_on_shared_values_runs_once_unless_it_is_random():
    def width(_, operands):
        return np.full_like(operands, operands.shape[1])

    outputs = [
        graph.call(graph.Opaque("Width", width, random), [operand], 1)[0]
        for operand, random in [(B, False), (B, True), (A, False)]
    ]
    assert_array_equal(evaluate(outputs, LEAVES, 3, None), [[1] * 3, [3] * 3, [3] * 3])


def test_retry_repeats_a_random_call():
    opaque = graph.Opaque("Jitter", lambda rng, x: x + rng.random(x.shape), random=True)
    (draw,) = graph.call(opaque, [A], 1)
    kept = graph.retry(draw, apply("lt", A + 0.99, draw), draw.args)
    excess = evaluate([kept - A], LEAVES, 3, np.random.default_rng(0))
    assert np.all((excess > 0.99) & (excess < 1))


def test_intermediate_values_are_freed():
    value, n = A, 10_000
    for _ in range(200):
        value = value + 1
    tracemalloc.start()
    evaluate([value], {A: np.zeros(n)}, n, None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * 8 * n


def test_an_undrawable_variable_gives_its_reason():
    with pytest.raises(ModelError, match="it is flat"):
        evaluate([graph.undrawable("it is flat")], {}, 1, None)


def test_failed_checks_are_listed():
    assert failures(positive(A, "a") + positive(B, "b"), 1.0) == ["a > 0"]
    assert failures(positive(A, "a") + positive(-B, "-b")) == ["a > 0", "-b > 0"]
    assert failures(check(1.0, 0.0, "never")) == ["never"]
    assert failures(apply("log", A)) == []


def test_a_check_that_spoils_no_output_is_not_listed():
    assert failures(select(apply("lt", 0, A), positive(A, "a"), 1.0)) == []
    assert failures(select(apply("le", 0, A), positive(A, "a"), 1.0)) == ["a > 0"]
    assert failures(apply("lt", positive(A, "a"), 1)) == []


def test_only_the_root_cause_is_listed():
    assert failures(positive(positive(A, "a") + 1, "sigma")) == ["a > 0"]
    assert failures(check(B, apply("lt", 0, positive(A, "a")), "sigma > 0")) == ["a > 0"]


def test_a_check_inside_a_retry_is_listed():
    noise = graph.normal()
    value = positive(A, "sigma") * noise
    assert failures(positive(graph.retry(value, apply("lt", 0, value), [noise]), "x")) == [
        "sigma > 0"
    ]
