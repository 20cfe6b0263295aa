"""Allowing for the error of the head model and of the grid (after Kaipio and Somersalo, 2005).

Part of the error looks like another place or moment. The data cannot reveal it, so it is kept in
`ForwardError` and added to the estimates. The rest would be explained by further dipoles, so it
must count as noise, in proportion to the source's strength.

Its whole covariance ``S`` would hide weak sources at all other times. But only one error came
about. With ``n`` the residual times the inverse of ``I + S``, the covariance ``S n n' S / n' S n``
has rank one, is no larger than ``S``, and gives the same fit and the same chi-square. That is what
enters the whitener. So does the difference between a source's field and that of the nearest point.
"""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from seqmc._errors import ModelError
from seqmc.io._dipoles.bins import is_number
from seqmc.io._dipoles.field_errors import Modality, levels_of, modalities_of
from seqmc.io._dipoles.interpolation import Fields
from seqmc.io._dipoles.pilot import Errors, Pilot, Solution, Source, at_most, strong_courses
from seqmc.models._dipoles.forward_error import ForwardError
from seqmc.models._dipoles.recording import Noise, Recording

Array = NDArray[np.float64]

_MOST_SOURCES = 6
#: Twice the log of the number of regions in which a source might be, and a margin.
_PRICE = 7.0
#: Errors have heavier tails than a Gaussian. So where they outweigh the noise, beyond a chi-square
#: of about the second number, a further source costs the first more.
_TAILS, _STRONG = 50.0, 10000.0
#: Below this chi-square, a source's error is too small to pay for a dipole. Its residual is then
#: mostly weaker sources, which must not be hidden.
_FAINT = 2500.0
#: A source is plainly between the points if moving it to the nearest costs this chi-square.
_BETWEEN = 14.0
#: The chi-square that is left of that cost: too little to pay for a further dipole.
_LEFT = 4.0


def check_head_error(value: Any) -> None:
    """Refuse anything but "auto", None or a multiple of a sphere's error."""
    if value is None or (isinstance(value, str) and value == "auto"):
        return
    if not is_number(value) or not (value == 0 or 0.05 <= value <= 5):
        raise ModelError(
            "head_error must be 'auto', 0 for a forward that is exact, or a multiple from 0.05 to "
            f"5 of the error of a fitted sphere; got {value!r}. It is not a distance."
        )


def _sources(pilot: Pilot, modalities: list[Modality], levels: Array, prior: Array) -> list[Source]:
    """Add sources while the evidence rises, with one level of error for all modalities."""
    sources: list[Source] = []
    cost = float((pilot.z**2).sum())
    price = _PRICE + _TAILS * cost / (cost + _STRONG)
    more: list[Source] = []
    while len(more) < min(_MOST_SOURCES, pilot.z.shape[1] // 8):
        more = pilot.with_another(more)
        errors = Errors(more, modalities)
        alike = np.repeat(levels[:, None], len(modalities), axis=1)
        costs = np.array([pilot.solve(more, errors.flattened(level)).cost for level in alike])
        total = -2 * logsumexp(-costs / 2, b=prior) + _PRICE + price * (len(more) - 1)
        if total < cost:
            sources, cost = more, total
        # A misfit that strains the largest error may be two sources, though one does not pay.
        elif len(more) > len(sources) + 1 or not 0 < costs.argmin() == len(levels) - 1:
            break
    return pilot.escaped(sources)


def _level(
    pilot: Pilot, sources: list[Source], modalities: list[Modality], levels: Array, prior: Array
) -> Array:
    """Return the posterior mean of each modality's level."""
    errors = Errors(sources, modalities)
    choices = np.array(list(itertools.product(range(len(levels)), repeat=len(modalities))))
    costs = np.array([pilot.solve(sources, errors.flattened(levels[k])).cost for k in choices])
    log_weights = np.log(prior[choices]).sum(axis=1) - costs / 2
    return np.tensordot(np.exp(log_weights - logsumexp(log_weights)), levels[choices], 1)


def _realised(errors: Errors, level: Array, solution: Solution) -> list[Array]:
    """Return rows whose outer products stand for the errors' covariances."""
    rows = []
    shares = errors.powers**2 / np.hypot(errors.powers**2, _FAINT**2)
    covariances = errors.covariances(level) * shares[:, None, None]
    for course, covariance in zip(errors.courses, covariances, strict=True):
        noise = course @ solution.noise
        error = covariance @ noise
        rows.append(error / np.sqrt(max(error @ noise, 1e-300)))
    return rows


def _off_grid(
    pilot: Pilot, sources: list[Source], best: Solution
) -> tuple[list[Array], list[bool]]:
    """Return rows for the error of the nearest points, and which sources are plainly off them."""
    fields, rows, between = pilot.fields, [], []
    plain = pilot.solve(sources, vague=True)
    for each, mean, step, block in zip(sources, best.mean, plain.mean, _blocks(plain), strict=True):
        nearest = fields.around(each.place, 1)
        offset = each.place + step[:3] - fields.positions[nearest[0]]
        between.append(bool(offset @ np.linalg.solve(block[:3, :3], offset) > _BETWEEN))
        if not between[-1]:
            continue
        # Past the grid's edge the fit stops short, and its last step shows what is left.
        beyond = at_most(mean[:3], fields.spacing)
        error = each.field + np.tensordot(beyond, each.slopes, 1) - fields.on_grid(nearest)[0]
        seen = np.linalg.svd(fields.on_grid(nearest)[0], full_matrices=False)
        seen = seen.Vh[0.2 * seen.S[0] < seen.S]
        # The moments take up the rest, and must not pay for it at every step.
        error = (error - error @ seen.T @ seen) / np.sqrt(_LEFT)
        rows += [moment @ error for _, moment in each.orientations()]
    return rows, between


def _blocks(solution: Solution) -> list[Array]:
    """Return the covariance of each source's own parameters."""
    count, size = solution.mean.shape
    blocks = solution.covariance.reshape(count, size, count, size)
    return [blocks[k, :, k] for k in range(count)]


def _gain_variance(source: Source, block: Array) -> float:
    """Return the variance of a common factor on the moments that the sensors see."""
    axes, gains, _ = np.linalg.svd(source.field, full_matrices=False)
    seen = axes[:, gains > 0.2 * gains[0]]
    along = sum(np.outer(u, q) for u, q in source.orientations()[:1]) @ seen @ seen.T
    along = along.ravel() / max((along**2).sum(), 1e-300)
    return float(along @ block[3:, 3:] @ along)


def _shrunk(recording: Recording, rows: Array, weights: Array) -> Recording:
    """Return the recording whitened again, for further noise of covariance ``rows' rows``."""
    _, values, axes = np.linalg.svd(rows, full_matrices=False)
    # A variance under a tenth of the noise's is not worth a change.
    kept, size = values**2 > 0.1, len(weights)
    if not kept.any():
        return recording
    factors = np.hypot(1, values[kept])
    into, back = (axes[kept] * weights).T, axes[kept] / weights

    def changed(array: Array, into: Array, back: Array) -> Array:
        result = array.copy()
        flat = result.reshape(-1, array.shape[-1])[:, :size]
        flat += (flat @ into) @ back
        return result

    less = into, back * (1 / factors - 1)[:, None]
    assert recording._colourer is not None
    samples = recording._samples
    return replace(
        recording,
        y=changed(recording.y, *less),
        _samples=samples and replace(samples, y=changed(samples.y, *less)),
        leadfield=changed(recording.leadfield, *less),
        whitener=changed(recording.whitener.T, *less).T,
        _colourer=changed(recording._colourer, back.T * (factors - 1), into.T),
    )


def _plain(fields: Fields, modalities: list[Modality], variances: Array) -> tuple[float, float]:
    """Return the sds of a weak source's place and gain. Each modality counts by what it sees."""
    some = fields.on_grid(fields.some[::10])
    shares = np.array([((some @ each.part) ** 2).sum() for each in modalities])
    sizes = np.array([[each.sizes.plain_shift, each.sizes.plain_gain] for each in modalities])
    shift, gain = np.sqrt((variances * shares / shares.sum()) @ sizes**2)
    return float(shift), float(gain)


def _described(
    recording: Recording, sources: list[Source], whole: list[Array], shown: list[Array]
) -> dict[str, Array]:
    """Return what `ForwardError` holds of each source, from its parameters' covariances."""
    size = recording.y.shape[1]
    fields, gains = Fields(recording, np.ones(size)), np.empty(len(sources))
    for k, (source, true, seen) in enumerate(zip(sources, whole, shown, strict=True)):
        fixed = seen - seen[:, :3] @ np.linalg.solve(seen[:3, :3], seen[:3])
        gains[k] = _gain_variance(source, true - fixed)
    return {
        "places": np.reshape([each.place for each in sources], (-1, 3)),
        "whole": np.reshape([each[:3, :3] for each in whole], (-1, 3, 3)),
        "shown": np.reshape([each[:3, :3] for each in shown], (-1, 3, 3)),
        "gains": gains,
        "fields": np.reshape([fields.at(each.place)[0] for each in sources], (-1, 3, size)),
    }


def with_head_error(recording: Recording, noise: Noise, head_error: Any, kind: str) -> Recording:
    """Return the recording with the error of its forward allowed for.

    ``kind`` is the conductor's, and ``noise`` is that by which the sources' strength is judged.
    """
    levels, prior = levels_of(head_error, kind)
    if len(recording.positions) < 2:
        return recording
    strong = strong_courses(recording.y, noise)
    weights = strong[1] if strong else noise.filters[0, 0]
    fields = Fields(recording, weights)
    modalities = modalities_of(recording, fields, weights)
    level = np.tile(prior @ levels, (len(modalities), 1))
    pilot = Pilot(strong[0], fields) if strong else None
    sources = _sources(pilot, modalities, levels, prior) if pilot else []
    whole, shown, between = list[Array](), list[Array](), list[bool]()
    if pilot and sources:
        level = _level(pilot, sources, modalities, levels, prior)
        for _ in range(2 * fields.smooth):
            error = Errors(sources, modalities).flattened(level)
            sources = pilot.moved(sources, pilot.solve(sources, error, vague=True))
        errors = Errors(sources, modalities)
        best = pilot.solve(sources, errors.flattened(level), vague=True)
        shifts, between = _off_grid(pilot, sources, best)
        rows = np.array(_realised(errors, level, best) + shifts)
        whole = _blocks(best)
        added: Any = np.kron(np.eye(len(pilot.z)), rows.T @ rows)
        shown = _blocks(pilot.solve(sources, added, vague=True))
        recording = _shrunk(recording, rows, weights)
    if not fields.smooth:
        # Without slopes, the fit says nothing of how sure a place is.
        sources, whole, shown, between = [], [], [], []
    shift, gain = _plain(fields, modalities, level[:, 1])
    described = _described(recording, sources, whole, shown)
    found = ForwardError(shift, gain, between=np.array(between, bool), **described)
    return replace(recording, _error=found)
