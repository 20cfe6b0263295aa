"""Errors of any method's dipoles, sample by sample."""

from __future__ import annotations

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from seqmc.evaluation import metrics
from seqmc.evaluation._base.evidence import Array
from seqmc.evaluation._studies.pascarella.methods import Dipoles

NAMES = ("position (mm)", "orientation (rad)", "amplitude (%)", "missed (%)", "false dipoles")
#: An estimate further than this from a source is not of that source.
_REACH = 0.03
#: A moment that is wrong by the peak's size counts as this distance, to tell neighbours apart.
_TIE = 0.01
#: A source is scored above the first share of its peak. A false dipole counts above the second.
_STRONG, _NOTICED = 0.5, 0.2

RULES = (
    "A source is scored at each sample at which it has half its peak strength or more. It is "
    f"missed if no estimate within {1e3 * _REACH:.0f} mm is matched to it, and the errors are "
    "means over the rest. False dipoles are the mean number of estimates left over at those "
    f"samples, with more than {_NOTICED:.0%} of the true peak strength."
)


def assign(found: Dipoles, truth: Dipoles) -> tuple[Dipoles, Array]:
    """Return the estimate of each true source, or NaN, and the false dipoles at each sample."""
    peak = np.nanmax(np.linalg.norm(truth.moments, axis=2))
    matched = Dipoles(*np.full((2, *truth.positions.shape), np.nan))
    false = np.zeros(len(truth.positions))
    for t, (positions, moments) in enumerate(zip(*found, strict=True)):
        ours = np.flatnonzero(np.isfinite(positions[:, 0]))
        true = np.flatnonzero(np.isfinite(truth.positions[t, :, 0]))
        distances = cdist(positions[ours], truth.positions[t, true])
        costs = distances + _TIE * np.minimum(
            cdist(moments[ours], truth.moments[t, true]) / peak, 1
        )
        rows, columns = linear_sum_assignment(np.where(distances <= _REACH, costs, _REACH + _TIE))
        near = distances[rows, columns] <= _REACH
        kept, sources = ours[rows[near]], true[columns[near]]
        matched.positions[t, sources], matched.moments[t, sources] = positions[kept], moments[kept]
        extra = moments[np.setdiff1d(ours, kept)]
        false[t] = np.sum(np.linalg.norm(extra, axis=1) > _NOTICED * peak)
    return matched, false


def errors(found: Dipoles, truth: Dipoles, source: int | None = None) -> Array:
    """Return the `NAMES`, of all sources or of one. The first three are NaN if all is missed."""
    matched, false = assign(found, truth)
    strengths = np.nan_to_num(np.linalg.norm(truth.moments, axis=2))
    strong = strengths >= (_STRONG - 1e-9) * strengths.max(axis=0)
    if source is not None:
        strong &= np.arange(strong.shape[1]) == source
    hit = strong & np.isfinite(matched.positions[..., 0])
    counts = [100 * (1 - hit.sum() / strong.sum()), false[strong.any(axis=1)].mean()]
    if not hit.any():
        return np.array([np.nan] * 3 + counts)
    moments = matched.moments[hit], truth.moments[hit]
    means = [
        1e3 * metrics.position_error(matched.positions[hit], truth.positions[hit]).mean(),
        np.radians(metrics.orientation_error(*moments)).mean(),
        100 * metrics.amplitude_error(*moments, relative=True).mean(),
    ]
    return np.array(means + counts)


def amplitudes(found: Dipoles, truth: Dipoles) -> Array:
    """Return the estimated strength (time, source) of each true source; 0 where it has none."""
    return np.asarray(np.nan_to_num(np.linalg.norm(assign(found, truth)[0].moments, axis=2)))


def peak_lag(courses: Array) -> float:
    """Return the samples from the first peak to the second. A flat peak counts at its middle."""
    if not courses.any(axis=0).all():
        return np.nan
    first, second = (np.flatnonzero(each == each.max()).mean() for each in courses.T)
    return float(second - first)
