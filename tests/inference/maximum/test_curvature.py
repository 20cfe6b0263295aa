"""What is read from an information, exact or noisy."""

import numpy as np

from seqmc.inference._maximum.curvature import covariance, spread_of
from seqmc.inference._maximum.found import Summit

#: The first two coordinates count only by their sum.
COMBINED = np.array([[1.0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
INFORMATION = np.array([[1.0, 0.3, 0.1], [0.3, 1, -0.2], [0.1, -0.2, 1]])


def summit(information, error=0.0, bounds=(0, 0, 0, 0)):
    none = np.zeros(1)
    return Summit(np.zeros(4), 0.0, 0.0, none, np.array(bounds), none, none, information, error)


def test_noise_and_units_do_not_change_what_is_identified():
    units, rng = np.array([1e-8, 1e3, 1.0, 1e9]), np.random.default_rng(0)
    for _ in range(20):
        noise = rng.uniform(-0.02, 0.02, (4, 4))
        information = COMBINED.T @ INFORMATION @ COMBINED + (noise + noise.T) / 2
        found = covariance(summit(information * np.outer(units, units), 0.02))
        assert np.isnan(found[:2]).all()
        unscaled = (found * np.outer(units, units))[2:, 2:]
        np.testing.assert_allclose(unscaled, np.linalg.inv(INFORMATION)[1:, 1:], atol=0.06)


def test_a_boundary_across_the_coordinates_is_not_called_unidentified():
    spread = spread_of(summit(COMBINED.T @ INFORMATION @ COMBINED, bounds=(1, 0, 0, 0)))
    assert spread.unidentified == 0
    assert spread.is_on_edge(np.eye(4)).tolist() == [True, True, False, False]
    assert not spread.is_on_edge(COMBINED).any()
    np.testing.assert_allclose(COMBINED @ spread.inverse @ COMBINED.T, np.linalg.inv(INFORMATION))
