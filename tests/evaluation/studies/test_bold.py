"""The logic of the BOLD study that no figure would show to be wrong."""

import numpy as np
import pytest

import seqmc as sq
from seqmc.evaluation._bold.maps import PARAMETERS
from seqmc.evaluation._studies.base import Job, Session
from seqmc.evaluation._studies.bold import STUDY, fits, real
from seqmc.inference._bold_draft import draft


def test_overlapping_tasks_give_each_voxel_the_fit_that_a_map_would(monkeypatch):
    monkeypatch.setattr(fits, "_BLOCK", 2)
    session = Session(Job("bold", quick=True, cores=1), STUDY.parts[0])
    experiment, variant = fits.blocks(session), fits.Variant(particles=100)
    series = np.random.default_rng(1).standard_normal((5, 60))
    found = fits.fit(session, "test", fits.Data(experiment, series), variant)
    options, seed = sq.DraftFilter(particles=100), session.seed(f"test, {variant}")
    expected = draft.score_block(options, experiment, {"shift": 0.0}, series, range(5), seed)
    for summary in ("mean", "lower", "upper"):
        columns = np.column_stack([expected[f"{name}_{summary}"] for name in PARAMETERS])
        np.testing.assert_allclose(found[summary], columns, equal_nan=False)


def test_the_area_counts_ties_as_half_and_failures_as_last():
    scores, chosen = np.array([3, 1, np.nan, 1, 0]), np.array([True, True, True, False, False])
    assert fits.area_under_curve(scores, chosen) == pytest.approx((2 + 1.5 + 0) / 6)


def test_a_large_map_is_cut_to_the_peak_of_its_best_slice():
    places = np.argwhere(np.ones((9, 3, 9)))
    z = 8 - np.linalg.norm(places - [6, 2, 3], axis=1)
    rows, plane = real.choose_voxels(places, z, 5)
    assert plane == [0, 2]
    assert places[rows].tolist() == [[5, 2, 3], [6, 2, 2], [6, 2, 3], [6, 2, 4], [7, 2, 3]]
