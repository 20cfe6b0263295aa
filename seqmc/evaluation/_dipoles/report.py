"""The report of a dipole fit."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable

import pandas as pd

from seqmc.evaluation._base.evidence import group, statistic
from seqmc.evaluation._dipoles import plots
from seqmc.evaluation._dipoles.estimates import DipoleEstimates
from seqmc.evaluation._reports.report import Report

VIEWS_CAPTION = (
    "Each track when it is strongest, in head coordinates, with its 90% credible radius and a line "
    "along its moment. A thin line is its path. Grey dots give the highest intensity (the expected "
    "number of dipoles) that a source reaches; the outline encloses all sources."
)
_KINDS = {"grad": "gradiometers", "mag": "magnetometers", "eeg": "EEG channels"}


def dipole_report(estimates: DipoleEstimates, title: str, warnings: Iterable[str] = ()) -> Report:
    """Return the page. `warnings` are those that preparing and fitting gave."""
    report, recording = Report(title, "seqmc dipoles"), estimates.recording
    kinds = Counter(recording.info.get_channel_types())
    doubts = list(dict.fromkeys([*warnings, *estimates.warnings]))
    report.paragraph(summary(estimates))
    report.warnings(doubts)

    report.heading("Sources")
    if len(estimates.tracks):
        report.table(track_table(estimates), text_columns=0)
        report.paragraph(
            "Place, amplitude and radius are those at the peak, and the probability is that of a "
            "dipole near that place then. They assume that the head model is right: an error in "
            "it can move a source by more than its radius."
        )
    with report.figure(VIEWS_CAPTION, size=(9.5, 3.2)) as figure:
        plots.draw_views(figure, estimates)
    with report.figure(
        "Above: each track's amplitude, with its 90% credible interval. Below: the posterior "
        "probability of each number of dipoles.",
        size=(8.5, 4.8),
    ) as figure:
        above, below = figure.subplots(2, sharex=True, height_ratios=[3, 2])
        plots.draw_waveforms(above, estimates)
        plots.draw_count(below, estimates)
        above.label_outer()

    report.heading("Data and fit")
    with report.figure(
        "Every channel as it was fitted, and what is left when the dipoles' mean field is taken "
        "away. The residual should look like noise.",
        size=(8.5, 0.8 + 1.7 * len(kinds)),
    ) as figure:
        plots.draw_sensors(figure, estimates)
    with report.figure(
        "The share of the whitened data's power that the dipoles explain. Noise is part of that "
        "power, so a correct fit to noisy data stays far below 100%.",
        size=(8.5, 2.2),
    ) as figure:
        plots.draw_gof(figure.subplots(), estimates)

    report.heading("Channels and noise")
    channels = ", ".join(f"{count} {_KINDS.get(kind, kind)}" for kind, count in kinds.items())
    order = recording._noise.order
    report.paragraph(
        f"The fit uses {channels}, whitened to {recording.y.shape[1]} components, in steps of "
        f"{1e3 * recording.step:.3g} ms, and {len(recording.positions):,} possible sources. The "
        f"noise is {f'autoregressive of order {order}' if order else 'independent'} in time. The "
        f"moment scale is {1e9 * recording.moment_scale:.3g} nAm."
    )
    for note in recording.notes:
        if note not in doubts:
            report.paragraph(note)
    _add_chains(report, estimates)
    return report


def summary(estimates: DipoleEstimates) -> str:
    """Say in a sentence what was found."""
    span = f"{1e3 * estimates.times[0]:.0f} to {1e3 * estimates.times[-1]:.0f} ms"
    start, tracks = f"The model of {estimates.model.name} finds", len(estimates.tracks)
    if not tracks:
        return f"{start} no dipole from {span}."
    most = estimates.table.groupby("time_s").size().max()
    return f"{start} {tracks} track{'s' * (tracks > 1)} from {span}, at most {most} at a time."


def track_table(estimates: DipoleEstimates) -> pd.DataFrame:
    """Return the tracks as text, for a page or a terminal."""
    tracks = estimates.tracks
    columns = {"dipole": [str(number) for number in tracks.index]}
    for name in ("start", "end", "peak"):
        columns[f"{name} (ms)"] = [f"{1e3 * value:z.0f}" for value in tracks[f"{name}_s"]]
    for name in ("x", "y", "z", "radius"):
        columns[f"{name} (mm)"] = [f"{value:z.0f}" for value in tracks[f"{name}_mm"]]
    columns["amplitude (nAm)"] = [f"{value:.1f}" for value in tracks["amplitude_nAm"]]
    columns["probability"] = [f"{value:.2f}" for value in tracks["probability"]]
    return pd.DataFrame(columns)


def _add_chains(report: Report, estimates: DipoleEstimates) -> None:
    fit = estimates.fit
    report.heading("Agreement between chains")
    if group(fit, "sample_stats").sizes["chain"] > 1:
        with report.figure(
            "How far independent runs agree on the number of dipoles and on their locations: 1 is "
            "fully. A brief dip at a birth or death is usual; a long one calls for more particles.",
            size=(8.5, 2.4),
        ) as figure:
            plots.draw_agreement(figure.subplots(), estimates)
    evidence = statistic(fit, "log_marginal_likelihood")
    report.paragraph(
        f"Log evidence of each chain: {'; '.join(f'{value:.1f}' for value in evidence)}. The "
        f"method was {fit.attrs['method']}, with {fit.attrs['n_particles']} particles a chain "
        f"and the seed {fit.attrs['random_seed']}."
    )
