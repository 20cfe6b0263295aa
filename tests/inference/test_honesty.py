"""A small part of the honesty benchmark: an evidence is right, or comes with a doubt."""

import sys
from pathlib import Path

import pytest

sys.path.append(str(Path(__file__).resolve().parents[2]))

from benchmarks.honesty.trials import attempt

EASY = ["easy_counts", "easy_free_noise"]
HARD = ["shift_in_counts", "late_sign", "rare_switch", "late_frequency", "two_roots"]
# A shift that a slow walk can hardly follow may be out of reach, and a test must not wait for it.
WITHIN_REACH = [*EASY, "shift_in_a_gap", "rare_switch", "late_frequency", "two_roots"]


@pytest.mark.parametrize("name", EASY)
def test_an_easy_problem_is_right_without_a_warning(name):
    for seed in range(3):
        trial = attempt(name, seed)
        assert trial.is_within(4), trial
        assert trial.mcse < 0.2, trial
        assert not trial.doubts, trial


@pytest.mark.parametrize("name", HARD)
def test_a_hard_problem_is_right_or_warns(name):
    for seed in range(4):
        trial = attempt(name, seed)
        assert not trial.failure, trial
        assert not trial.is_silently_wrong, trial


@pytest.mark.parametrize("name", WITHIN_REACH)
def test_a_precision_is_reached_and_true(name):
    for seed in range(2):
        trial = attempt(name, seed, precision=0.1, budget=30)
        assert trial.mcse <= 0.1, trial
        assert trial.is_within(4), trial
