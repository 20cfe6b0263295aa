"""The report of a set of maps."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from seqmc.evaluation._bold import glm
from seqmc.evaluation._bold.maps import ACTIVE, PARAMETERS, BoldMaps
from seqmc.evaluation._bold.slices import Layer, Slices
from seqmc.evaluation._bold.voxel_plots import draw_voxel
from seqmc.evaluation._reports.report import Report

#: The z of a two-sided p of 0.001.
_Z = 3.29
_LISTED, _DRAWN = 8, 3
_UNITS = {"tau_s": " (s)", "tau_f": " (s²)", "tau_0": " (s)"}


def bold_report(maps: BoldMaps, title: str, warnings: Iterable[str] = ()) -> Report:
    """Return the page. `warnings` are those that reading and fitting gave."""
    report, doubts = Report(title, "seqmc bold"), list(dict.fromkeys([*warnings, *maps.warnings]))
    best = np.argsort(-maps._strength, kind="stable")
    z, slices = glm.z_scores(maps.experiment, maps._series, maps.shift), Slices(maps, best[0])
    report.paragraph(summary(maps))
    report.warnings(doubts)
    _add_detection(report, maps, slices, z)
    _add_best(report, maps, best, z)
    _add_physiology(report, maps, slices)
    _add_data(report, maps)
    for note in maps.notes:
        if note not in doubts:
            report.paragraph(note)
    return report


def summary(maps: BoldMaps) -> str:
    """Say in a sentence or two what was found."""
    rule = f"a log Bayes factor above {ACTIVE:g} for a response against none"
    if maps._draft:
        rule = f"an efficacy more than {ACTIVE:g} of its sds from 0"
    text = f"{maps._active.sum():,} of {len(maps._voxels):,} voxels are active, with {rule}."
    left_out = sum(maps.left_out.values())
    return text + f" {left_out:,} more could not be fitted." * (left_out > 0)


def _measure(maps: BoldMaps) -> str:
    return "|epsilon| / sd" if maps._draft else "log Bayes factor"


def _add_detection(report: Report, maps: BoldMaps, slices: Slices, z: NDArray[Any]) -> None:
    from matplotlib.colors import CenteredNorm, Normalize

    strength, active, passes = maps._strength, maps._active, np.abs(z) > _Z
    scale = Normalize(ACTIVE, max(strength.max(), 2 * ACTIVE))
    layers = [
        Layer(_measure(maps), np.where(active, strength, np.nan), "autumn", scale),
        Layer(
            "GLM z",
            np.where(passes, z, np.nan),
            "coolwarm",
            CenteredNorm(halfrange=np.abs(z[passes]).max(initial=2 * _Z)),
        ),
    ]
    report.heading("Where the brain responds")
    with report.figure(
        f"Active voxels, which may rise or fall, and those where nilearn's GLM has |z| > {_Z} "
        "(p < 0.001, uncorrected). The GLM has the same events and shift, with all trial types "
        "pooled, Glover's response, cosine drifts and AR(1) noise.",
        size=slices.size(len(layers)),
    ) as figure:
        slices.draw(figure, layers)
    report.paragraph(
        f"Both methods find {(active & passes).sum():,} voxels; only the balloon model finds "
        f"{(active & ~passes).sum():,}, and only the GLM {(~active & passes).sum():,}."
    )
    if not maps._draft and active.any():
        versus = maps._values["log_bayes_factor_balloon_vs_linear"].to_numpy()[active]
        report.paragraph(
            f"Against a linear response of fixed shape, the evidence favours the balloon model in "
            f"{(versus > ACTIVE).sum():,} of the active voxels and the linear one in "
            f"{(versus < -ACTIVE).sum():,}, by a log Bayes factor above {ACTIVE:g}."
        )
    with report.figure("Every fitted voxel, with both thresholds.", size=(8.5, 3)) as figure:
        ax = figure.subplots()
        ax.plot(z, strength, ".", markersize=3, alpha=0.6)
        ax.axhline(ACTIVE, color="0.5", linewidth=0.7)
        for threshold in (-_Z, _Z):
            ax.axvline(threshold, color="0.5", linewidth=0.7)
        ax.set(xlabel="GLM z", ylabel=_measure(maps))


def _add_best(report: Report, maps: BoldMaps, best: NDArray[Any], z: NDArray[Any]) -> None:
    from nibabel.affines import apply_affine

    listed = best[:_LISTED]
    rows = maps.table.iloc[listed]
    places = np.array(rows.index.tolist())
    amplitudes = rows[[f"response_amplitude_{k}" for k in ("mean", "lower", "upper")]].to_numpy()
    cells = {
        "voxel": [", ".join(map(str, place)) for place in places],
        "x, y, z": [", ".join(f"{x:z.0f}" for x in at) for at in apply_affine(maps.affine, places)],
        _measure(maps): [f"{value:.1f}" for value in maps._strength[listed]],
        "GLM z": [f"{value:z.1f}" for value in z[listed]],
        "peak in % (90% interval)": [f"{m:z.2f} ({a:z.2f} to {b:z.2f})" for m, a, b in amplitudes],
    }
    report.heading("The best voxels")
    report.table(pd.DataFrame(cells), text_columns=2)
    drawn = best[:_DRAWN]
    with report.figure(
        "Dots are the data less a slow drift, the line and band are the fitted response with its "
        "90% interval, and grey is the stimulus. On the right both are averaged around the onsets"
        + " of the voxel's strongest type of trial" * (maps._values["epsilon_mean"].ndim > 1)
        + ", over all runs; neighbouring events are part of that average.",
        size=(9, 0.3 + 1.9 * len(drawn)),
    ) as figure:
        panels = figure.subplots(len(drawn), 2, squeeze=False, sharey="row", width_ratios=[5, 2])
        for (whole, locked), row in zip(panels, drawn, strict=True):
            draw_voxel(whole, locked, maps, row)
        for ax in panels[:-1].flat:
            ax.set_xlabel("")


def _add_physiology(report: Report, maps: BoldMaps, slices: Slices) -> None:
    from matplotlib.colors import CenteredNorm, Normalize

    report.heading("Physiology")
    if not (active := maps._active).any():
        report.paragraph("With no active voxel, the data inform none of the parameters.")
        return
    table = maps.information
    cells = {"parameter": [name + _UNITS.get(name, "") for name in table.index]}
    cells["informed by the data"] = ["yes" if each else "no" for each in table["informed"]]
    for kind in ("prior", "posterior"):
        pairs = table[[f"{kind}_mean", f"{kind}_sd"]].to_numpy()
        cells[kind] = [f"{mean if abs(mean) > sd / 50 else 0:.3g} ± {sd:.2g}" for mean, sd in pairs]
    cells["ratio of sds"] = [f"{value:.2f}" for value in table["sd_ratio"]]
    report.table(pd.DataFrame(cells), text_columns=2)
    report.paragraph(
        "Means ± sds; the posterior's are medians over the active voxels. A parameter counts as "
        "informed if the data cut its sd by a fifth, or move its mean by more than a prior sd. The "
        "maps of the others mostly repeat the prior, and are not shown."
    )

    def means(name: str) -> NDArray[Any]:
        return np.where(active, maps._values[f"{name}_mean"], np.nan)

    layers = [Layer("peak response (%)", means("response_amplitude"), "coolwarm", CenteredNorm())]
    for name in PARAMETERS:
        if name not in maps.uninformed and maps._values[f"{name}_mean"].ndim == 1:
            scale = Normalize(*np.nanpercentile(means(name), [2, 98]))
            layers.append(Layer(name + _UNITS.get(name, ""), means(name), "plasma", scale))
    layers[0].norm.halfrange = np.nanmax(np.abs(layers[0].values))
    with report.figure("Posterior means in the active voxels.", slices.size(len(layers))) as figure:
        slices.draw(figure, layers)
    if (efficacies := maps._values["epsilon_mean"].to_numpy()[active]).ndim > 1:
        medians = [f"{value:z.3f}" for value in np.median(efficacies, axis=0)]
        columns = {
            "trial type": maps.experiment.trial_types,
            "volume of the epsilon maps": range(len(medians)),
            "median epsilon": medians,
        }
        report.table(pd.DataFrame(columns))


def _add_data(report: Report, maps: BoldMaps) -> None:
    experiment, attrs = maps.experiment, maps._result.attrs
    blur = f"smoothed to {attrs['smoothing']:g} mm" if attrs["smoothing"] else "not smoothed"
    report.heading("Data and notes")
    report.paragraph(
        f"{sum(experiment.volumes):,} volumes of {experiment.tr:g} s in {len(experiment.volumes)} "
        f"run(s), {blur}; {len(experiment.events):,} events, moved by {maps.shift:zg} s. The "
        f"method was {attrs['method']!r}, with the seed {maps.random_seed}."
    )
    if any(experiment.starts):
        times = ", ".join(f"{start:g}" for start in experiment.starts)
        report.paragraph(
            f"On the clock of the onsets, the runs' fitted volumes begin at {times} s."
        )
    if maps.left_out:
        report.table(pd.DataFrame(maps.left_out.items(), columns=["left out", "voxels"]))
    else:
        report.paragraph("No voxel of the mask was left out.")
