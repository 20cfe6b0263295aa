"""The error of the one forward that several conditions have.

Each condition has found its strong sources between the grid's points, and counts as noise the step
to its own nearest point. Two may choose different points for one source, which would then seem to
have moved. So their places are joined, and each also allows for the step from the joint place.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from seqmc.io._dipoles.head_error import _LEFT, _shrunk
from seqmc.io._dipoles.interpolation import Fields
from seqmc.io._dipoles.pilot import Pilot, strong_courses
from seqmc.models._dipoles.forward_error import ForwardError
from seqmc.models._dipoles.recording import Recording

#: Sources of two conditions are one if they are this near, in metres, beyond their errors.
_SAME_PLACE = 0.01


def _joined(errors: list[ForwardError]) -> ForwardError:
    """Join the sources. The error does not average out, so each keeps the least of its own."""
    places, between, whole, shown, gains = (
        np.concatenate([getattr(each, name) for each in errors])
        for name in ("places", "between", "whole", "shown", "gains")
    )
    owner = np.repeat(np.arange(len(errors)), [len(each.places) for each in errors])
    sizes, free, best = np.einsum("kaa->k", whole), np.ones(len(owner), bool), []
    for k in np.argsort(sizes):
        if free[k]:
            near = np.linalg.norm(places - places[k], axis=1) <= _SAME_PLACE + 2 * np.sqrt(sizes)
            same = np.append(k, np.flatnonzero(free & near & (owner != owner[k])))
            places[k] = np.average(places[same], axis=0, weights=1 / (sizes[same] + 1e-12))
            free[same], between[k] = False, between[same].any()
            best.append(k)
    return replace(
        errors[0],
        shift=max(each.shift for each in errors),
        gain=max(each.gain for each in errors),
        places=places[best],
        between=between[best],
        whole=whole[best],
        shown=shown[best],
        gains=gains[best],
    )


def _allowing(recording: Recording, error: ForwardError) -> Recording:
    """Count as noise what the nearest points miss of the joint places' fields."""
    if not error.between.any() or not (strong := strong_courses(recording.y, recording._noise)):
        return recording
    fields, rows = Fields(recording, strong[1]), []
    sources = Pilot(strong[0], fields)._at(list(error.places))
    for source in (sources[k] for k in np.flatnonzero(error.between)):
        nearest = fields.on_grid(fields.around(source.place, 1))[0]
        _, gains, seen = np.linalg.svd(nearest, full_matrices=False)
        seen, missed = seen[gains > 0.2 * gains[0]], source.field - nearest
        missed = (missed - missed @ seen.T @ seen) / np.sqrt(_LEFT)
        rows += [moment @ missed for _, moment in source.orientations()]
    return _shrunk(recording, np.array(rows), strong[1])


def with_common_error(recordings: Mapping[str, Recording]) -> dict[str, Recording]:
    """Return the recordings with the same strong sources, so that tracks lie alike in all."""
    errors = [each._error for each in recordings.values() if each._error is not None]
    if not errors:
        return dict(recordings)
    error, result = _joined(errors), {}
    for name, recording in recordings.items():
        changed, size = _allowing(recording, error), recording.y.shape[1]
        fields = Fields(changed, np.ones(size))
        own = np.reshape([fields.at(place)[0] for place in error.places], (-1, 3, size))
        result[name] = replace(changed, _error=replace(error, fields=own))
    return result
