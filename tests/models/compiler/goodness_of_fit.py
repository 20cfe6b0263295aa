"""Tests of whether draws have a law."""

import numpy as np
from scipy import stats

#: About 500 hypotheses are tested with these, so right samplers fail for 1 seed in 200.
LEVEL = 1e-5


def assert_each_follows(samples, distribution):
    """Test each row by counts in cells of equal probability, and in finer cells in the tails."""
    assert not np.isnan(samples).any()
    size = samples.shape[1]
    tails = np.geomspace(20 / size, 0.01, 5)
    edges = np.unique(distribution.ppf([*tails, *np.linspace(0.02, 0.98, 49), *(1 - tails)]))
    edges = edges[distribution.sf(edges) * size > 5]
    expected = np.diff([0, *distribution.cdf(edges), 1]) * size
    for draws in samples:
        counts = np.bincount(np.searchsorted(edges, draws), minlength=len(expected))
        assert stats.chisquare(counts, expected).pvalue > LEVEL


def assert_follows(draws, distribution):
    assert_each_follows(draws.reshape(1, -1), distribution)


def assert_independent(first, second):
    """Test that two samples of uniforms fill the square evenly."""
    cells = (first * 8).astype(int) * 8 + (second * 8).astype(int)
    assert stats.chisquare(np.bincount(cells.ravel(), minlength=64)).pvalue > LEVEL
