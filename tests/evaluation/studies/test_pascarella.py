import numpy as np
import pytest

from seqmc.evaluation._studies.heads import shared_head
from seqmc.evaluation._studies.pascarella import averaged, recorded, scores
from seqmc.evaluation._studies.pascarella.methods import Dipoles
from seqmc.evaluation._studies.pascarella.scenarios import SCENARIOS, simulate
from seqmc.evaluation.baselines._problem import Problem
from seqmc.io._dipoles.evoked import prepare_evoked


def test_a_case_has_its_length_and_its_decibels():
    case = SCENARIOS["short"].cases[0]
    _, _, cov, truth = simulate(case, shared_head(0.02), 1)
    power = np.mean(truth["signal"].values ** 2 / np.diag(cov.data), axis=1)
    assert np.count_nonzero(power) == 3
    assert 10 * np.log10(power.max()) == pytest.approx(6)


def test_the_reference_fit_finds_two_sources():
    *data, truth = simulate(SCENARIOS["dependent"].cases[0], shared_head(0.02), 1)
    problem = Problem(*data, 0, None)
    found = problem.positions[recorded.two_dipoles(problem, slice(18, 26))]
    true = np.nanmean(truth["position"].values, axis=0)
    np.testing.assert_allclose(found[found[:, 0].argsort()], true, atol=1e-9)


def test_errors_count_misses_and_false_dipoles_only_while_a_source_is_strong():
    truth = Dipoles(np.zeros((3, 1, 3)), np.array([0.1, 1, 1])[:, None, None] * [1.0, 0, 0])
    found = Dipoles.empty(3)
    found.positions[0, 0], found.moments[0, 0] = (0.02, 0, 0), (9, 0, 0)
    found.positions[1, :2] = (0.06, 0, 0), (0, 0.004, 0)
    found.moments[1, :2] = (0.1, 0, 0), (0, 0.75, 0)
    found.positions[2, 0], found.moments[2, 0] = (0.04, 0, 0), (1, 0, 0)
    np.testing.assert_allclose(scores.errors(found, truth), [4, np.pi / 2, 25, 50, 0.5])
    np.testing.assert_allclose(scores.errors(Dipoles.empty(3), truth), [np.nan] * 3 + [100, 0])


def test_a_flat_peak_counts_at_its_middle():
    assert scores.peak_lag(np.array([[1, 1, 1, 0, 0], [0, 0, 1, 2, 1]]).T) == 2


def test_runs_are_averaged_by_source_whatever_their_slots():
    truth = Dipoles(np.array([[[0.0, 0, 0], [0.1, 0, 0]]]), np.ones((1, 2, 3)))
    runs = [Dipoles.empty(1) for _ in range(2)]
    runs[0].positions[0, :2], runs[0].moments[0, :2] = [(0.11, 0, 0), (0, 0.01, 0)], 1
    runs[1].positions[0, :2], runs[1].moments[0, :2] = [(0, -0.004, 0), (0, 0, 0.09)], 3
    mean = averaged.mean_of_runs(runs, truth)
    np.testing.assert_allclose(mean.positions[0], [(0, 0.003, 0), (0.11, 0, 0)])
    np.testing.assert_allclose(mean.moments[0, :, 0], [2, 1])


def test_four_sources_with_one_course_do_not_pass_for_the_error_of_the_head():
    *data, _ = simulate(SCENARIOS["four"].cases[0], shared_head(0.005), 1)
    allowed, exact = (prepare_evoked(*data, tmin=0, head_error=e).y for e in ("auto", None))
    assert (allowed**2).sum() > 0.8 * (exact**2).sum()
