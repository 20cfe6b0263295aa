"""Sections 4.2 and 5.2: regions with their own parameters, with and without spatial smoothing."""

from __future__ import annotations

from typing import Any

import numpy as np

from seqmc.evaluation._base.evidence import Array
from seqmc.evaluation._bold import glm
from seqmc.evaluation._bold.simulator import simulate_volume
from seqmc.evaluation._studies.base import Estimate, Session, defined_mean
from seqmc.evaluation._studies.bold import fits
from seqmc.evaluation._studies.bold.fits import Data, Variant
from seqmc.io._bold.nifti import read_runs

#: The GLM's threshold is a two-sided p of 0.001, since the other maps also take either sign.
_Z, _BLUR = 3.29, 6.0
_DRAFT, _DEFAULT = "the draft's filter", "default"


def _scores(found: dict[str, Array], responses: Array, epsilon: Array) -> dict[str, Estimate]:
    """Return each figure over the volumes. The truth has shape (volume, voxel, ...)."""
    rows = []
    for k, (response, true) in enumerate(zip(responses, epsilon, strict=True)):
        own = {name: x[k * len(true) : (k + 1) * len(true)] for name, x in found.items()}
        inside = true != 0
        errors = fits.response_error(own["response"][inside], response[inside])
        row = {
            "AUC": fits.area_under_curve(own["strength"], inside),
            "responding voxels found (%)": 100 * own["active"][inside].mean(),
            "silent voxels called active (%)": 100 * own["active"][~inside].mean(),
            "median response error (%)": np.nanmedian(errors),
        }
        if "mean" in own:
            row["epsilon error"] = defined_mean(np.abs(own["mean"][:, 0] - true)[inside])
        rows.append(row)
    return {name: Estimate.of([row[name] for row in rows]) for name in rows[0]}


def _plot(session: Session, found: dict[str, Any], epsilon: Array, shape: tuple[int, ...]) -> None:
    count = epsilon.shape[1]
    caption = (
        "The middle slice of the first volume, unsmoothed, with a dot on each voxel called active. "
        "The histogram has the responding voxels of all volumes; its end bins hold all beyond."
    )
    with session.figure(caption, (9.5, 5.4)) as figure:
        panels = figure.subplots(2, 3).ravel()
        maps = [("true epsilon", epsilon[0], np.zeros(count), 1.0)]
        maps += [
            (f"epsilon: {k}", found[k]["mean"][:, 0], found[k]["active"], 1.0)
            for k in (_DRAFT, _DEFAULT)
        ]
        maps.append(("z: GLM", found["GLM"]["z"], found["GLM"]["active"], 10.0))
        for ax, (title, values, active, most) in zip(panels, maps, strict=False):
            image, dots = (x[:count].reshape(shape)[..., shape[2] // 2] for x in (values, active))
            figure.colorbar(ax.imshow(image.T, "RdBu_r", vmin=-most, vmax=most, origin="lower"))
            ax.plot(*np.nonzero(dots), "k.", ms=2.5)
            ax.set(title=title, xticks=[], yticks=[])
        true = epsilon.ravel()
        for name in (_DRAFT, _DEFAULT):
            errors = 100 * (found[name]["mean"][true != 0, 0] / true[true != 0] - 1)
            bins = np.linspace(-200, 200, 21)
            panels[4].hist(errors.clip(-200, 200), bins, histtype="step", label=name)
        panels[4].set(xlabel="error of epsilon (%)", ylabel="voxels")
        panels[5].legend(*panels[4].get_legend_handles_labels(), loc="center left")
        panels[5].set_axis_off()


def run(session: Session) -> None:
    """Map several volumes with the draft's filter, the default and the GLM."""
    count, shape, particles = session.size((4, (10, 10, 1), 1000), (2, (3, 3, 1), 100))
    experiment, rows = fits.blocks(session), []
    volumes = [
        simulate_volume(experiment, shape=shape, deactivation=False, random_seed=session.seed(k))
        for k in range(count)
    ]
    responses = np.array([v.responses[np.ravel(v.regions.dataobj)] for v in volumes])
    epsilon = np.array([v.params["epsilon"].get_fdata().ravel() for v in volumes])
    for blur in session.size((None, _BLUR), (None,)):
        label = f"smoothed by {blur:g} mm" if blur else "unsmoothed"
        runs = [read_runs(v.bold, v.events, mask=v.mask, smoothing=blur) for v in volumes]
        data = Data(experiment, np.concatenate([each.series for each in runs]))
        z = glm.z_scores(experiment, data.series, 0.0)
        found: dict[str, Any] = {
            _DRAFT: fits.fit(session, label, data, Variant(particles=particles)),
            _DEFAULT: fits.fit(session, label, data, None),
            "GLM": {"z": z, "strength": np.abs(z), "active": np.abs(z) > _Z},
        }
        found["GLM"]["response"] = fits.linear_responses(data)
        scores = {name: _scores(each, responses, epsilon) for name, each in found.items()}
        rows += [{"data": label, "method": name} | each for name, each in scores.items()]
        if not blur:
            for name, figure in scores[_DRAFT].items():
                session.headline(name, method=figure, default=scores[_DEFAULT][name])
            _plot(session, found, epsilon, shape)
    session.departure(fits.DEPARTURE)
    session.departure(
        f"The simulated volumes are {count} of {' x '.join(map(str, shape))} voxels, a fifth of "
        "them in regions that draw their parameters from the priors. They have the noise of the "
        f"single voxels, not POSSUM's scanner. The draft names no blur; it is {_BLUR:g} mm here."
    )
    session.text(
        "A voxel is active if epsilon is 3 of the filter's sds from 0, if the default's log Bayes "
        f"factor is above 3, or if the GLM's |z| is above {_Z}. AUC ranks the voxels by the same "
        "three. The GLM's response is fitted with two derivatives. Smoothing spreads a response "
        "into silent neighbours, which then count as false. Standard errors are over the volumes."
    )
    session.table("maps", rows)
