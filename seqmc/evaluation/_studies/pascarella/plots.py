"""The paper's figures."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from seqmc.evaluation._base.evidence import Array
from seqmc.evaluation._studies.base import Estimate, Session
from seqmc.evaluation._studies.pascarella import scores
from seqmc.evaluation._studies.pascarella.methods import Dipoles


def against_noise(
    session: Session, decibels: Sequence[float], methods: Sequence[str], errors: Array
) -> None:
    """Plot errors of shape (case, repeat, method, score), as in figure 1."""
    caption = "Errors against the signal-to-noise ratio, as in the paper's figure 1."
    with session.figure(caption) as figure:
        panels = figure.subplots(1, 3)
        for k, ax in enumerate(panels):
            for m, method in enumerate(methods):
                means, ses = np.transpose([Estimate.of(case) for case in errors[:, :, m, k]])
                ax.errorbar(decibels, means, np.nan_to_num(ses), marker="o", ms=3, label=method)
            ax.set(xlabel="SNR at the peak (dB)", ylabel=scores.NAMES[k])
        handles = panels[0].get_legend_handles_labels()
        figure.legend(*handles, loc="outside lower center", ncols=len(methods))


def reconstructions(
    session: Session, caption: str, times: Array, found: Mapping[str, Dipoles], truth: Dipoles
) -> None:
    """Plot each method's strengths, and its dipoles from above and from the side."""
    peak = np.nanmax(np.linalg.norm(truth.moments, axis=2))
    caption += (
        " Black is the reference, and colour is time. Maps show dipoles above a fifth of its peak "
        "strength, and their lines show the moments."
    )
    with session.figure(caption, (2.1 * len(found) + 0.6, 6.4)) as figure:
        panels = figure.subplots(3, len(found), sharey="row", sharex="row")
        for (name, dipoles), (course, *maps) in zip(found.items(), panels.T, strict=True):
            strengths = np.linalg.norm(dipoles.moments, axis=2)
            when = np.broadcast_to(1e3 * times[:, None], strengths.shape)
            colours = {"vmin": when.min(), "vmax": when.max(), "s": 9}
            course.plot(1e3 * times, 1e9 * np.linalg.norm(truth.moments, axis=2), "k", lw=0.8)
            course.scatter(when, 1e9 * strengths, c=when, **colours)
            course.set(title=name, xlabel="time (ms)")
            shown = strengths > 0.2 * peak
            starts = 1e3 * dipoles.positions[shown]
            ends = starts + 10 * dipoles.moments[shown] / strengths[shown, None]
            true = 1e3 * truth.positions.reshape(-1, 3)
            for ax, (across, up) in zip(maps, ((0, 1), (1, 2)), strict=True):
                lines = np.stack([starts, ends])
                ax.plot(lines[..., across], lines[..., up], color="0.7", lw=0.5, zorder=0)
                ax.plot(true[:, across], true[:, up], "k+", ms=8, mew=0.6, zorder=1)
                ax.scatter(starts[:, across], starts[:, up], c=when[shown], **colours)
                ax.set(xlabel=f"{'xyz'[across]} (mm)")
        for ax, label in zip(panels[:, 0], ("strength (nAm)", "y (mm)", "z (mm)"), strict=True):
            ax.set(ylabel=label)
