"""Measles and cholera, declared as their papers write them, have the published likelihoods."""

import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.special import logsumexp

sys.path.append(str(Path(__file__).resolve().parents[3]))

from benchmarks.workers import epidemics_seqmc as epidemics

pytestmark = [
    pytest.mark.usefixtures("data_dir"),
    pytest.mark.filterwarnings("error::seqmc.PerformanceWarning"),
    pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning"),
]


def log_likelihood(place, particles, chains):
    return logsumexp(epidemics.log_likelihoods(place, particles, 1, chains)) - np.log(chains)


def test_measles_in_a_small_town():
    listed, error = epidemics.listed("Mold")
    assert log_likelihood("Mold", 2000, 3) == pytest.approx(listed, abs=4 * np.hypot(error, 0.5))


def test_cholera_in_dhaka():
    # Filters of 5,000 particles, pypomp's too, give -3747.9 to -3750.3.
    assert log_likelihood("Dhaka", 5000, 3) == pytest.approx(-3748.6, abs=2)
