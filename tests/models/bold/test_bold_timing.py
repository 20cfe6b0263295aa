"""Impulses and late first volumes, against SciPy's integrator and the sum of short blocks."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import seqmc as sq
from seqmc.evaluation._bold import checkpoint, glm
from seqmc.inference._bold.responses import simulator_of
from seqmc.models._bold.hrf import canonical_response

TYPICAL = {"decay": 0.65, "feedback": 0.41, "tau_0": 0.98, "alpha": 0.32, "E0": 0.34, "V0": 0.02}
#: Impulses at 0, on a step of the integrator and between two, and blocks.
EVENTS = pd.DataFrame({"onset": [0, 1.5, 12, 20.06, 26.3], "duration": [0, 2, 0, 0, 3.0]})
VOLUMES, STARTS = 36, (5.0, 0.0, 0.5)
EXPERIMENT = sq.read_experiment([EVENTS] * 3, VOLUMES, 1.0, starts=STARTS)


def solve(times):
    """Integrate from rest at 0, with a jump of the signal at each impulse."""
    on, off = EVENTS["onset"], EVENTS["onset"] + EVENTS["duration"]

    def slope(_, x, drive):
        s, f, v, q = x
        inflow, outflow = f * (1 - 0.66 ** (1 / f)) / 0.34, v ** (1 / 0.32)
        signal = drive - 0.65 * s - 0.41 * (f - 1)
        return [signal, s, (f - outflow) / 0.98, (inflow - outflow * q / v) / 0.98]

    x, states = np.array([0.0, 1, 1, 1]), []
    for a, b in pairwise(np.unique([*on, *off, 50])):
        x[0] += 0.5 * ((on == a) & (off == a)).sum()
        drive = 0.5 * ((on <= a) & (a < off)).sum()
        path = integrate.solve_ivp(slope, (a, b), x, args=(drive,), rtol=1e-8, dense_output=True)
        states += [path.sol(t) for t in times[(a <= times) & (times < b)]]
        x = path.y[:, -1].copy()
    _, _, v, q = np.transpose(states)
    return 2 * (7 * 0.34 * (1 - q) + 2 * (1 - q / v) + 0.48 * (1 - v))


@pytest.mark.parametrize("shift", [0.0, "estimate"])
def test_balloon_feels_impulses_and_what_came_before_the_first_volume(shift):
    model = sq.models.balloon(EXPERIMENT, shift=shift, substep=0.25 if shift else 0.125)
    params = TYPICAL | {"epsilon": 0.5} | ({"shift": 0.0} if shift else {})
    bold = sq.simulate(model, 3 * VOLUMES, params=params, random_seed=1)["bold"].values
    truth = np.concatenate([solve(start + np.arange(VOLUMES)) for start in STARTS])
    assert_allclose(bold, truth, atol=0.01 * truth.max())
    if not shift:  # The maps must not take runs with the same events and other starts as twins.
        response = simulator_of(model)({k: np.array([v]) for k, v in params.items() if k != "V0"})
        assert_allclose(0.02 * response[0], bold, atol=1e-9)


def test_linear_responses_to_an_impulse_are_the_limit_of_a_short_block():
    events, width = EXPERIMENT.events, 0.02
    brief = events["duration"] == 0
    events = events.assign(
        onset=events["onset"] - brief * width / 2,
        duration=events["duration"].mask(brief, width),
        amplitude=np.where(brief, 1 / width, 1),
    )
    blocks, times = sq.Experiment(1.0, (VOLUMES + 5,) * 3, events), 5.0 + np.arange(VOLUMES)
    limit = canonical_response(blocks, 0, times, True)
    assert_allclose(canonical_response(EXPERIMENT, 0, times, True), limit, atol=1e-4)
    regressor = glm.design(EXPERIMENT, 0, 0.0, "spm")["stimulus"]
    assert_allclose(regressor, limit[:, 0], atol=0.02 * limit.max())


def test_only_a_late_start_changes_the_name_of_a_job(monkeypatch):
    monkeypatch.setattr(checkpoint, "__version__", "0")
    events = EVENTS.assign(duration=2.0)
    names = [
        checkpoint.fingerprint(
            sq.read_experiment(events, VOLUMES, 1.0, starts=start), np.ones(2), np.ones(1), []
        )
        for start in (0, 0.5)
    ]
    # Folders on users' disks have this one.
    assert names[0] == "2431aae2b276cc54c44165f1ec2ac0c910fcdbb75e9bd597bd617a1dbddccaed"
    assert names[1] != names[0]
