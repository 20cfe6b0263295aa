"""The report of a dipole fit."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from seqmc._errors import check_choice
from seqmc.evaluation._base.evidence import statistic
from seqmc.evaluation._dipoles import plots, slices
from seqmc.evaluation._dipoles.estimates import DipoleEstimates
from seqmc.evaluation._dipoles.images import backdrop_of
from seqmc.evaluation._reports.report import Report
from seqmc.io._storage.files import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = ("svg", "pdf", "png")
FIGURES = ("slices", "views", "waveforms", "sensors", "gof", "agreement")
_MOST_ROWS = 8
VIEWS_CAPTION = (
    "Each track when it is strongest, in head coordinates, with its 90% credible radius and a line "
    "along its moment. A thin line is its path. Grey dots give the highest intensity (the expected "
    "number of dipoles) that a source reaches."
)
_KINDS = {"grad": "gradiometers", "mag": "magnetometers", "eeg": "EEG channels"}


@dataclass(frozen=True)
class _Picture:
    """A figure, for the page or for a file."""

    caption: str
    size: tuple[float, float]
    draw: Callable[[Figure], None]


def _pictures(estimates: DipoleEstimates) -> dict[str, _Picture]:
    """Return the figures that these estimates have, by the names of their files."""

    def waveforms(figure: Figure) -> None:
        above, below = figure.subplots(2, sharex=True, height_ratios=[3, 2])
        plots.draw_waveforms(above, estimates)
        plots.draw_count(below, estimates)
        above.label_outer()

    recording, pictures = estimates.recording, dict[str, _Picture]()
    if len(estimates.tracks) and (backdrop := backdrop_of(recording.anatomy)):
        shown = sorted(estimates.tracks["amplitude_nAm"].nlargest(_MOST_ROWS).index)
        which = (
            "Each" if len(shown) == len(estimates.tracks) else f"Each of the {len(shown)} strongest"
        )
        pictures["slices"] = _Picture(
            f"{which} track{'s' * (which != 'Each')} on sagittal, coronal and axial slices through "
            "it, with the outline of its 90% credible region, and its waveform with 90% intervals. "
            "The waveform is positive along the arrow, and bold while the dipole is active.",
            slices.size_of(len(shown)),
            lambda figure: slices.draw_slices(figure, estimates, backdrop, shown),
        )
    pictures["views"] = _Picture(
        VIEWS_CAPTION, (9.5, 3.4), lambda figure: plots.draw_views(figure, estimates)
    )
    pictures["waveforms"] = _Picture(
        "Above: each track's moment along its orientation, bold and with its 90% interval while it "
        "is active. Below: the posterior probability of each number of dipoles.",
        (8.5, 4.8),
        waveforms,
    )
    if recording.info is not None:
        pictures["sensors"] = _Picture(
            "Every channel as it was fitted, and what is left when the dipoles' mean field is "
            "taken away. The residual should look like noise.",
            (8.5, 0.8 + 1.7 * len(set(recording.info.get_channel_types()))),
            lambda figure: plots.draw_sensors(figure, estimates),
        )
    pictures["gof"] = _Picture(
        "The share of the whitened data's power that the dipoles explain. Noise is part of that "
        "power, so a correct fit to noisy data stays far below 100%.",
        (8.5, 2.2),
        lambda figure: plots.draw_gof(figure.subplots(), estimates),
    )
    if estimates.agreement.notna().to_numpy().any():
        pictures["agreement"] = _Picture(
            "How far independent runs agree on the number of dipoles and on their locations: 1 is "
            "fully. A brief dip at a birth or death is usual; a long one calls for more particles.",
            (8.5, 2.4),
            lambda figure: plots.draw_agreement(figure.subplots(), estimates),
        )
    return pictures


def write_figures(
    estimates: DipoleEstimates, folder: PathLike, kind: str = "svg", prefix: str = ""
) -> list[Path]:
    """Write the report's figures, as ``prefix + name`` for those of `FIGURES` that there are.

    The folder is made if need be, and files of these names are replaced.
    """
    from seqmc.evaluation._dipoles.paper import PaperFigure

    check_choice("The figures' format", kind, FORMATS)
    Path(folder).mkdir(parents=True, exist_ok=True)
    paths = []
    for name, picture in _pictures(estimates).items():
        figure = PaperFigure(figsize=picture.size, layout="constrained")
        picture.draw(figure)
        paths.append(Path(folder, f"{prefix}{name}.{kind}"))
        figure.savefig(paths[-1], dpi=300)
    return paths


def _add(report: Report, pictures: dict[str, _Picture], *names: str) -> None:
    for picture in (pictures[name] for name in names if name in pictures):
        with report.figure(picture.caption, picture.size) as figure:
            picture.draw(figure)


def dipole_report(estimates: DipoleEstimates, title: str, warnings: Iterable[str] = ()) -> Report:
    """Return the page. `warnings` are those that preparing and fitting gave."""
    report, recording = Report(title, "seqmc dipoles"), estimates.recording
    kinds, pictures = Counter(recording.info.get_channel_types()), _pictures(estimates)
    doubts = list(dict.fromkeys([*warnings, *estimates.warnings]))
    report.paragraph(summary(estimates))
    report.warnings(doubts)

    report.heading("Sources")
    if len(estimates.tracks):
        unbroken = track_table(estimates).replace(" to ", "\xa0to\xa0", regex=True)
        report.table(unbroken, text_columns=0)
        errors = (
            "They take the head model as exact: an error in it can move a source by more than that."
            if recording._error is None
            else "They allow for the errors of the head model and of the grid."
        )
        report.paragraph(
            "The place, in head coordinates, and the amplitude are those at the peak, and the "
            "probability is that of a dipole near that place then. The radius and the intervals "
            f"in brackets hold the truth with probability 90%. {errors}"
        )
        if (table := anatomy_table(estimates)) is not None:
            report.table(table, text_columns=0)
        report.paragraph(recording.anatomy.description)
    _add(report, pictures, "slices", "views", "waveforms")

    report.heading("Data and fit")
    _add(report, pictures, "sensors", "gof")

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
    _add_chains(report, estimates, pictures)
    return report


def summary(estimates: DipoleEstimates) -> str:
    """Say in a sentence what was found."""
    span = f"{1e3 * estimates.times[0]:.0f} to {1e3 * estimates.times[-1]:.0f} ms"
    start, tracks = f"The model of {estimates.model.name} finds", len(estimates.tracks)
    if not tracks:
        return f"{start} no dipole from {span}."
    most = estimates.table.groupby("time_s").size().max()
    return f"{start} {tracks} track{'s' * (tracks > 1)} from {span}, at most {most} at a time."


def _with_interval(
    tracks: pd.DataFrame, name: str, unit: str, scale: float, digits: int
) -> list[str]:
    rows = scale * tracks[[f"{name}{end}_{unit}" for end in ("", "_low", "_high")]].to_numpy()
    return [f"{x:z.{digits}f} ({low:z.{digits}f} to {high:z.{digits}f})" for x, low, high in rows]


def track_table(estimates: DipoleEstimates) -> pd.DataFrame:
    """Return the tracks as text, for a page or a terminal."""
    tracks = estimates.tracks
    columns = {"dipole": [str(number) for number in tracks.index]}
    # A tenth of a millisecond matters only for a response that is itself brief.
    digits = int(estimates.recording.step < 0.005)
    for name in ("onset", "peak"):
        columns[f"{name} (ms)"] = _with_interval(tracks, name, "s", 1e3, digits)
    columns["end (ms)"] = [f"{1e3 * value:z.0f}" for value in tracks["end_s"]]
    for name in ("x", "y", "z", "radius"):
        columns[f"{name} (mm)"] = [f"{value:z.0f}" for value in tracks[f"{name}_mm"]]
    columns["amplitude (nAm)"] = _with_interval(tracks, "amplitude", "nAm", 1, 1)
    columns["probability"] = [f"{value:.2f}" for value in tracks["probability"]]
    return pd.DataFrame(columns)


def anatomy_table(estimates: DipoleEstimates) -> pd.DataFrame | None:
    """Return the tracks' MNI coordinates, labels and vertices as text, or None without any."""
    tracks = estimates.tracks
    columns = {"dipole": [str(number) for number in tracks.index]}
    for axis in "xyz":
        if (name := f"mni_{axis}_mm") in tracks:
            columns[f"MNI {axis} (mm)"] = [f"{value:z.0f}" for value in tracks[name]]
    if "label" in tracks:
        columns["label"] = list(tracks["label"])
        columns["label's probability"] = [f"{value:.2f}" for value in tracks["label_probability"]]
    columns |= {
        name: list(map(str, tracks[name])) for name in ("hemisphere", "vertex") if name in tracks
    }
    return pd.DataFrame(columns) if len(columns) > 1 else None


def _add_chains(report: Report, estimates: DipoleEstimates, pictures: dict[str, _Picture]) -> None:
    fit = estimates.fit
    report.heading("Agreement between chains")
    _add(report, pictures, "agreement")
    evidence = statistic(fit, "log_marginal_likelihood")
    report.paragraph(
        f"Log evidence of each chain: {'; '.join(f'{value:.1f}' for value in evidence)}. The "
        f"method was {fit.attrs['method']}, with {fit.attrs['n_particles']} particles a chain "
        f"and the seed {fit.attrs['random_seed']}."
    )
