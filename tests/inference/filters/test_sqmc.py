"""What is special to SQMC. The oracle suite holds it to the exact answers."""

import itertools

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import checks
import seqmc as sq
from cases import CASES
from seqmc.inference._filters.sqmc.hilbert import hilbert_keys, spatial_order
from seqmc.inference._filters.sqmc.sqmc import reversed_bits, scramble


@pytest.mark.parametrize(("axes", "bits"), [(2, 4), (3, 3), (5, 2)])
def test_the_curve_visits_every_cell_by_unit_steps(axes, bits):
    cells = np.array(list(itertools.product(range(2**bits), repeat=axes)), np.int32)
    keys = np.empty(len(cells), np.int32)
    hilbert_keys(cells.T.copy(), bits, keys)
    assert sorted(keys) == list(range(len(cells)))
    assert (np.abs(np.diff(cells[keys.argsort()], axis=0)).sum(axis=1) == 1).all()


@pytest.mark.parametrize("values", [np.zeros(9), np.array([1e308, -1e308, 1e308, 0.0]), np.ones(1)])
def test_any_particles_get_an_order(values):
    for rows in (values[None], np.array([values, values])):
        assert sorted(spatial_order(rows, len(values))) == list(range(len(values)))


def test_scrambled_points_stay_stratified_and_each_is_uniform():
    sobol = stats.qmc.Sobol(2, scramble=False).random_base2(6).T
    words = reversed_bits.py_func(np.ascontiguousarray(sobol * 2.0**32, dtype=np.uint32))
    points = np.empty((2000, 2, 64))
    for seed, axis in np.ndindex(2000, 2):
        scramble(words[axis], np.uint64(2 * seed + axis), points[seed, axis])
    for rows in (1, 8, 64):
        boxes = np.floor(points[:, 0] * rows) * (64 // rows) + np.floor(points[:, 1] * (64 // rows))
        assert (np.sort(boxes) == np.arange(64)).all()
    for i in (0, 1, 63):
        assert stats.kstest(points[:, 0, i], "uniform").pvalue > 1e-3


def test_the_evidence_varies_far_less_than_the_bootstraps():
    variances = [
        CASES["scalar"]()
        .sample(method, chains=100, particles=1024, history="none")
        .sample_stats["log_marginal_likelihood"]
        .var()
        for method in ("bootstrap", "sqmc")
    ]
    assert variances[1] < variances[0] / 10


@pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")
def test_five_particles_are_still_unbiased():
    case = CASES["scalar"]()
    fit = case.sample("sqmc", chains=6000, particles=5, history="none")
    checks.assert_unbiased_filter(fit, case.exact)


def test_many_dimensions_are_refused():
    model = sq.StateSpaceModel(
        initial=lambda: pm.Normal("x", shape=11),
        transition=lambda x: pm.Normal("x", x),
        observation=lambda x: pm.Normal("y", x.sum()),
    )
    with pytest.raises(sq.ModelError, match=r"at most 10 .* has 11"):
        sq.sample(model, np.zeros(3), method="sqmc")
