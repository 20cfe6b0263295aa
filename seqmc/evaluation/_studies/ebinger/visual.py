"""Section 4.5.2: two moving dipoles for a real visual response, from 16 electrodes."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import optimize

from seqmc._errors import DataError, held_warnings
from seqmc.evaluation._dipoles.sensors import CENTRE
from seqmc.evaluation._studies.base import Estimate, Session
from seqmc.evaluation._studies.ebinger import filters
from seqmc.evaluation._studies.ebinger.filters import ELECTRODES, Array
from seqmc.evaluation._studies.inputs import Inputs
from seqmc.io._evoked import prepare_evoked
from seqmc.models._dipoles.moving import moving_dipoles
from seqmc.models._dipoles.recording import Recording

#: In seconds. It holds the first two visual waves, P1 and N1.
_WINDOW = (0.07, 0.2)
_FREQUENCY, _COARSE = 10.0, 0.015
_FILTERS = ("marginalized", "default")


def _directions(info: Any, centre: Any) -> Array:
    offsets = np.array([channel["loc"][:3] for channel in info["chs"]]) - centre
    return np.asarray(offsets / np.linalg.norm(offsets, axis=1, keepdims=True))


def nearest_electrodes(info: Any, centre: Any) -> dict[str, str]:
    """Give each of the thesis's electrodes the channel of its name, or else a near one."""
    angles = np.arccos(
        np.clip(_directions(filters.electrodes(), CENTRE) @ _directions(info, centre).T, -1, 1)
    )
    same = np.char.lower(ELECTRODES)[:, None] == np.char.lower(info.ch_names)
    # A name outweighs any sum of angles.
    columns = optimize.linear_sum_assignment(angles**2 - 1e3 * same)[1]
    return {name: info.ch_names[k] for name, k in zip(ELECTRODES, columns, strict=True)}


def _prepare(inputs: Inputs, picks: Any, spacing: float, **options: Any) -> Recording:
    options |= inputs.window(*_WINDOW)
    return prepare_evoked(
        inputs.evoked, None, inputs.noise_cov, picks=picks, spacing=spacing, **options
    )


def check(inputs: Inputs) -> None:
    """Refuse a recording without 16 usable electrodes, or without the window."""
    if not inputs.has("recording"):
        return
    if inputs.forward is not None:
        raise DataError("The study 'ebinger' fits its own sphere. Leave out the forward model.")
    count = inputs.evoked.get_channel_types().count("eeg")
    if count >= len(ELECTRODES):
        with held_warnings():
            count = len(_prepare(inputs, "eeg", _COARSE).info.ch_names)
    if count < len(ELECTRODES):
        raise DataError(
            f"The study 'ebinger' needs {len(ELECTRODES)} good EEG channels, and the recording has "
            f"{count}. Leave the recording out to run the simulations alone."
        )


def _single_dipole(recording: Recording) -> tuple[float, Array]:
    """Return the time of the strongest field, and the grid point (mm) that fits it best."""
    step = np.linalg.norm(recording.y, axis=1).argmax()
    bases = np.linalg.qr(recording.leadfield.swapaxes(1, 2)).Q
    best = np.linalg.norm(recording.y[step] @ bases, axis=1).argmax()
    return float(recording.times[step]), 1e3 * recording.positions[best]


def _trial(recording: Recording, item: tuple[str, int, list[int]]) -> dict[str, Any]:
    name, particles, seeds = item
    if name == "default":
        model, method = moving_dipoles(recording, 2), "auto"
    else:
        model, method = filters.random_walks(recording, 2, _FREQUENCY), name
    positions, moments = zip(
        *(filters.track(model, method, particles, s) for s in seeds), strict=True
    )
    return {"position": positions, "moment": moments}


def _plot(session: Session, tracks: dict[str, Array], radius: float, single: Array) -> None:
    caption = (
        "The mean position of the stronger (filled) and weaker (open) dipole in each run, from the "
        "sphere's centre, as in figure 18. The cross is one dipole fitted to all electrodes."
    )
    with session.figure(caption, (8.5, 4.4)) as figure:
        angles = np.linspace(0, 2 * np.pi, 100)
        for ax, (a, b) in zip(figure.subplots(1, 2), ((0, 1), (1, 2)), strict=True):
            ax.plot(radius * np.cos(angles), radius * np.sin(angles), color="0.6")
            for k, (name, places) in enumerate(tracks.items()):
                ax.plot(places[:, 0, a], places[:, 0, b], f"C{k}o", ms=4, label=name)
                ax.plot(places[:, 1, a], places[:, 1, b], f"C{k}o", ms=4, mfc="none")
            ax.plot(single[a], single[b], "kx", ms=9)
            sides = ("right (mm)", "front (mm)", "up (mm)")
            ax.set(aspect="equal", xlabel=sides[a], ylabel=sides[b])
        figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=2)


def run(session: Session) -> None:
    """Fit the user's response many times with each filter."""
    runs, particles, spacing = session.size((20, 1000, 0.005), (2, 100, _COARSE))
    inputs = session.inputs
    whole = _prepare(inputs, "eeg", spacing)
    centre, radius = 1e3 * whole._sphere["r0"], 1e3 * whole._sphere["layers"][0]["rad"]
    chosen, (peak, single) = nearest_electrodes(whole.info, centre / 1e3), _single_dipole(whole)
    options: list[dict[str, Any]] = [{"step": None, "noise": "white"}, {}]
    rows, tracks = [], {}
    for name, own in zip(_FILTERS, options, strict=True):
        recording = _prepare(inputs, list(chosen.values()), max(spacing, 0.01), **own)
        seeds = [session.seed(name, k) for k in range(runs)]
        items = [(name, particles, seeds[half::2]) for half in range(2)]
        found = {
            k: np.concatenate(x) for k, x in session.repeat(name, _trial, items, recording).items()
        }
        order = np.argsort(-np.linalg.norm(found["moment"], axis=-1).mean(axis=1), axis=1)
        places = np.take_along_axis(found["position"].mean(axis=1), order[..., None], 1) - centre
        behind = places[..., 1] < -radius / 3
        at_peak = found["position"][:, np.abs(recording.times - peak).argmin()]
        scatter = np.linalg.norm(places[:, 0] - places[:, 0].mean(axis=0), axis=1)
        figures = {
            "stronger dipole in the back third (% of runs)": 100.0 * behind[:, 0],
            "both in the back third (% of runs)": 100.0 * behind.all(axis=1),
            "nearer dipole to the single fit (mm)": np.linalg.norm(at_peak - single, axis=2).min(1),
            "stronger dipole from its mean over runs (mm)": scatter,
        }
        rows.append({k: Estimate.of(x) for k, x in figures.items()})
        tracks[name] = places
    for quantity, paper in zip(figures, ("occipital", "occipital", "", ""), strict=True):
        session.headline(quantity, paper=paper, method=rows[0][quantity], default=rows[1][quantity])
    swaps = ", ".join(f"{own} for {k}" for k, own in chosen.items() if k.lower() != own.lower())
    start, end = (1e3 * time for time in inputs.window(*_WINDOW).values())
    session.departure(
        f"The real response is the user's average from {start:.0f} to {end:.0f} ms, not the "
        "thesis's single trials, in a sphere fitted to the head. It has the thesis's electrodes"
        + (f", but {swaps}." if swaps else ".")
    )
    session.departure(
        f"There the marginalized filter has {particles:,} particles, every sample, white noise, "
        f"seqmc's walk for positions and the moment steps of a {_FREQUENCY:g} Hz wave. The default "
        "has as many particles, and its own bins and noise model."
    )
    x, y, z = single
    session.text(
        f"The {runs} runs differ only in their seeds. The back third is measured along the "
        f"brain's diameter. The single fit is the best dipole for all {len(whole.info.ch_names)} "
        f"electrodes at the strongest field, {1e3 * peak:.0f} ms: ({x:.0f}, {y:.0f}, {z:.0f}) mm."
    )
    session.table("dipoles", ({"filter": k} | row for k, row in zip(_FILTERS, rows, strict=True)))
    _plot(session, tracks, radius, single - centre)
