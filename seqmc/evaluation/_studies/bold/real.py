"""Section 5.3: the map of epsilon in real data, beside the GLM's."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from seqmc._errors import DataError
from seqmc.evaluation._base.evidence import Array
from seqmc.evaluation._bold import glm, remarks
from seqmc.evaluation._studies.base import Estimate, Session
from seqmc.evaluation._studies.bold import fits
from seqmc.evaluation._studies.bold.fits import Data, Variant
from seqmc.evaluation._studies.inputs import Inputs
from seqmc.inference._base.options import check_between
from seqmc.io._bold.images import require_fmri

#: The GLM's z above which a voxel clearly responds, and within which it shows no sign of it.
_CLEAR, _QUIET = 5.0, 1.0
_RESAMPLES = 200


def check(inputs: Inputs) -> None:
    """Refuse to start without nilearn, or with events that miss the runs."""
    require_fmri()
    if inputs.has("bold"):
        check_between("shift", inputs.shift, -1e4, 1e4)
        remarks.check_overlap(inputs.runs.experiment, inputs.shift)
        if np.isnan(glm.z_scores(inputs.runs.experiment, inputs.runs.series[:1], inputs.shift)[0]):
            raise DataError(
                f"With a shift of {inputs.shift} s, no event has a response in its run."
            )


def choose_voxels(places: NDArray[Any], z: Array, most: int) -> tuple[NDArray[np.intp], list[int]]:
    """Return at most so many rows of one slice, and the axes of its plane.

    The slice is the one with the most response, and the voxels are those nearest its peak.
    """
    across = 2 - int(np.ptp(places, axis=0)[::-1].argmin())
    level = np.bincount(places[:, across], np.maximum(z, 0) ** 2 + 1e-9).argmax()
    rows = np.flatnonzero(places[:, across] == level)
    distances = np.linalg.norm(places[rows] - places[rows[z[rows].argmax()]], axis=1)
    nearest = rows[np.argsort(distances, kind="stable")[:most]]
    return np.sort(nearest), [axis for axis in range(3) if axis != across]


def _agreement(epsilon: Array, z: Array, seed: int) -> Estimate:
    """Return the rank correlation, with the bootstrap's standard error."""
    pairs = np.array([epsilon, z])[:, np.isfinite(epsilon)]
    if (count := pairs.shape[1]) < 10:
        return Estimate(np.nan)
    draws = np.random.default_rng(seed).integers(count, size=(_RESAMPLES, count))
    again = [stats.spearmanr(*pairs[:, rows]).statistic for rows in draws]
    return Estimate(float(stats.spearmanr(*pairs).statistic), float(np.std(again)))


def _plot(session: Session, places: NDArray[Any], z: Array, found: dict[str, Any]) -> None:
    places = places - places.min(axis=0)
    maps = {"z: GLM": z} | {f"epsilon: {name}": each["mean"][:, 0] for name, each in found.items()}
    caption = "The maps on the image's own axes, and each voxel's epsilon against its z."
    with session.figure(caption, (10, 5.4)) as figure:
        above, below = figure.subplots(2, 3)
        for ax, (title, values) in zip(above, maps.items(), strict=True):
            image = np.full(places.max(axis=0) + 1, np.nan)
            image[tuple(places.T)], most = values, np.nanquantile(np.abs(values), 0.98)
            shown = ax.imshow(image.T, "RdBu_r", vmin=-most, vmax=most, origin="lower")
            figure.colorbar(shown, shrink=0.7)
            ax.set(title=title, xticks=[], yticks=[], facecolor="0.75")
        for ax, each in zip(below[1:], found.values(), strict=True):
            for label, rows in (("active", each["active"]), ("not active", ~each["active"])):
                ax.plot(z[rows], each["mean"][rows, 0], ".", ms=3, label=label)
            ax.set(xlabel="z", ylabel="epsilon")
        below[0].legend(*ax.get_legend_handles_labels(), loc="center right", markerscale=3)
        below[0].set_axis_off()


def run(session: Session) -> None:
    """Map a slice of the user's runs with each method."""
    runs = session.inputs.runs
    shift = runs.net_shift(session.inputs.shift, [])
    most, particles = session.size((1000, 1000), (12, 100))
    z = glm.z_scores(runs.experiment, runs.series, shift)
    places = np.column_stack(np.unravel_index(runs.voxels, runs.mean_image.shape))
    rows, plane = choose_voxels(places, z, most)
    data, z = Data(runs.experiment, runs.series[rows], shift), z[rows]
    found = {
        "the draft's filter": fits.fit(session, "map", data, Variant(particles=particles)),
        "default": fits.fit(session, "map", data, None, responses=False),
    }
    clear, quiet = z > _CLEAR, np.abs(z) < _QUIET
    scores = [
        {
            "rank correlation of epsilon and z": _agreement(each["mean"][:, 0], z, session.seed()),
            f"active at z > {_CLEAR:g} (%)": Estimate.of(100.0 * each["active"][clear]),
            f"active at |z| < {_QUIET:g} (%)": Estimate.of(100.0 * each["active"][quiet]),
            "failed (%)": Estimate.of(100.0 * np.isnan(each["strength"])),
        }
        for each in found.values()
    ]
    for name in list(scores[0])[:-1]:
        session.headline(name, method=scores[0][name], default=scores[1][name])
    session.departure(fits.DEPARTURE)
    session.departure(
        f"The real map has {len(rows):,} of the user's {len(places):,} voxels: up to {most:,} from "
        f"the slice where the GLM finds most. All trial types are pooled, onsets move by {shift:g} "
        "s, and nothing is smoothed."
    )
    session.text(
        f"The GLM has z > {_CLEAR:g} in {clear.sum()} voxels and |z| < {_QUIET:g} in "
        f"{quiet.sum()}. It is a reference, not the truth. Standard errors take the voxels as "
        "independent, so they are too small."
    )
    session.table("agreement", ({"method": k} | x for k, x in zip(found, scores, strict=True)))
    _plot(session, places[rows][:, plane], z, found)
