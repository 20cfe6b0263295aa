"""A variance beyond the largest number is invalid, and never read as zero."""

import pymc as pm
import pytest

import seqmc as sq


def priors():
    pm.HalfFlat("start")
    pm.HalfFlat("shift")
    pm.HalfFlat("noise")


def initial(start):
    pm.Normal("level", 1000, start)


def transition(level, shift):
    pm.Normal("level", level, shift)


def observation(level, noise):
    pm.Normal("y", level, noise)


MODEL = sq.StateSpaceModel(
    priors=priors, initial=initial, transition=transition, observation=observation
)


@pytest.mark.parametrize("name", ["start", "shift", "noise"])
def test_an_overflowing_variance_is_refused(name):
    params = {"start": 300, "shift": 40, "noise": 120, name: 1e170}
    with pytest.raises(sq.ModelError):
        sq.sample(MODEL, sq.models.nile(), params=params, method="kalman", progressbar=False)
