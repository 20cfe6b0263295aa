"""Round trips and Jacobians of the unconstrained scale."""

import numpy as np
import pymc as pm
import pytest

from seqmc.models._compiler.scalars import traversal
from seqmc.models._program.layout import Layout
from seqmc.models._program.program import Spec
from seqmc.models._program.trace import trace_block
from seqmc.models._program.transforms import (
    from_unconstrained,
    to_unconstrained,
    unconstrained_shape,
)

TRANSFORMS = pm.distributions.transforms
SCOPE, PARENTS = {"low": np.array(-0.5)}, {"width": np.array(2.5), "high": np.array(2.0)}


def inside(x):
    return ((x > -0.5) & (x < 2)).all()


def positive(x):
    return (x > 0).all()


#: A declaration, its unconstrained shape, and what its values obey.
CASES = {
    "none": (lambda a, b: pm.Normal("x", shape=2), (2,), np.all),
    "log": (lambda a, b: pm.Gamma("x", 2, 1, shape=(2, 2)), (2, 2), positive),
    "logit": (lambda a, b: pm.Beta("x", 2, 3), (), lambda x: 0 < x < 1),
    "interval": (lambda a, b: pm.Uniform("x", a, b, shape=2), (2,), inside),
    "lower": (lambda a, b: pm.TruncatedNormal("x", 0, 1, lower=b), (), lambda x: x > 2),
    "truncated": (lambda a, b: pm.Truncated("x", pm.Laplace.dist(0, 1), a, b), (), inside),
    "simplex": (
        lambda a, b: pm.Dirichlet("x", np.ones(4)),
        (3,),
        lambda x: positive(x) and np.isclose(x.sum(), 1),
    ),
    "ordered": (
        lambda a, b: pm.Normal("x", shape=3, transform=TRANSFORMS.ordered),
        (3,),
        lambda x: positive(np.diff(x)),
    ),
    "chain": (
        lambda a, b: pm.HalfNormal("x", shape=3, transform=TRANSFORMS.ordered),
        (3,),
        lambda x: positive(x) and positive(np.diff(x)),
    ),
    "circular": (lambda a, b: pm.VonMises("x", 0, 1), (), lambda x: abs(x) <= np.pi),
    "cholesky": (
        lambda a, b: pm.LKJCholeskyCov(
            "x", n=3, eta=2, sd_dist=pm.HalfNormal.dist(shape=3), compute_corr=False
        ),
        (6,),
        lambda x: positive(x[[0, 2, 5]]),
    ),
}


def block_of(declare):
    def function(low):
        declare(low, pm.Deterministic("high", low + pm.HalfNormal("width")))

    return trace_block("initial", function, {"low": Spec(())}, {})


@pytest.mark.parametrize("case", CASES)
def test_round_trip_and_jacobian(case):
    declare, shape, obeys = CASES[case]
    block = block_of(declare)
    assert unconstrained_shape(block, "x") == shape
    unknown = Layout({"u": shape}).symbols()["u"]
    value, log_jacobian = from_unconstrained(block, "x", SCOPE, PARENTS, unknown)
    back = to_unconstrained(block, "x", SCOPE, PARENTS | {"x": value})

    def at(outputs, u):
        return np.array(
            traversal.substitute(outputs, dict(zip(unknown.flat, u, strict=True))), float
        )

    for u in np.random.default_rng(1).uniform(-2, 2, (3, unknown.size)):
        assert obeys(at(value.flat, u).reshape(value.shape))
        np.testing.assert_allclose(at(back.flat, u), u, atol=1e-10)
        steps = 1e-6 * np.eye(u.size)
        slopes = np.array([at(value.flat, u + h) - at(value.flat, u - h) for h in steps]) / 2e-6
        expected = np.linalg.slogdet(slopes[:, : u.size])[1]
        np.testing.assert_allclose(at([log_jacobian], u), expected, atol=1e-6)
