"""Section 4.5.2: two moving dipoles for a real visual response, from 16 electrodes."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import optimize

from seqmc._errors import DataError, held_warnings
from seqmc.evaluation import metrics
from seqmc.evaluation._base.evidence import Array
from seqmc.evaluation._dipoles.sensors import CENTRE
from seqmc.evaluation._studies.base import Estimate, Session
from seqmc.evaluation._studies.ebinger import filters
from seqmc.evaluation._studies.ebinger.filters import ELECTRODES
from seqmc.evaluation._studies.inputs import Inputs
from seqmc.io._dipoles.evoked import prepare_evoked
from seqmc.models._dipoles.moving import moving_dipoles
from seqmc.models._dipoles.recording import Recording

#: In seconds. It holds the first two visual waves, P1 and N1.
_WINDOW = (0.07, 0.2)
_FREQUENCY, _COARSE = 10.0, 0.015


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


def _single_dipole(recording: Recording) -> tuple[Array, Array]:
    """Return at each step the best grid point (mm), and its share of the whitened power."""
    bases = np.linalg.qr(recording.leadfield.swapaxes(1, 2)).Q
    shares = ((recording.y @ bases) ** 2).sum(axis=2) / (recording.y**2).sum(axis=1)
    return 1e3 * recording.positions[shares.argmax(axis=0)], shares.max(axis=0)


def _millimetres(position: Array) -> str:
    return f"{tuple(round(x) for x in position.tolist())} mm"


def _trial(recording: Recording, item: tuple[str, int, int]) -> dict[str, Any]:
    name, particles, seed = item
    if name == "default":
        model, method = moving_dipoles(recording, 2), "auto"
    else:
        model, method = filters.random_walks(recording, 2, _FREQUENCY), name
    return {"position": filters.track(model, method, particles, seed)[0][0]}


def _plot(session: Session, tracks: dict[str, Array], radius: float, single: Array) -> None:
    caption = (
        "Both dipoles of each run, from the sphere's centre, as in figure 18. The cross is the "
        "single fit, and the dots are at its step."
    )
    with session.figure(caption, (8.5, 4.4)) as figure:
        angles = np.linspace(0, 2 * np.pi, 100)
        for ax, (a, b) in zip(figure.subplots(1, 2), ((0, 1), (1, 2)), strict=True):
            ax.plot(radius * np.cos(angles), radius * np.sin(angles), color="0.6")
            for name, places in tracks.items():
                ax.plot(places[..., a].ravel(), places[..., b].ravel(), "o", ms=4, label=name)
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
    chosen, (best, shares) = nearest_electrodes(whole.info, centre / 1e3), _single_dipole(whole)
    picks, step = list(chosen.values()), shares.argmax()
    recordings = {
        "marginalized": _prepare(inputs, picks, spacing, step=None, noise="white"),
        "default": _prepare(inputs, picks, spacing),
    }
    rows, tracks = [], {}
    for name, recording in recordings.items():
        items = [(name, particles, session.seed(name, k)) for k in range(runs)]
        positions = session.repeat(name, _trial, items, recording)["position"]
        then = positions[:, np.abs(recording.times - whole.times[step]).argmin()]
        behind = positions[..., 1] - centre[1] < -radius / 3
        figures = {
            "a dipole in the back third (% of steps)": 100 * behind.any(axis=2).mean(axis=1),
            "both in the back third (% of steps)": 100 * behind.all(axis=2).mean(axis=1),
            "nearer dipole to the single fit (mm)": np.linalg.norm(then - best[step], axis=2).min(
                1
            ),
            "distance between two runs (mm)": [
                metrics.matched_distance(*pair) for pair in zip(then[::2], then[1::2], strict=True)
            ],
        }
        rows.append({k: Estimate.of(x) for k, x in figures.items()})
        tracks[name] = then - centre
    for quantity, paper in zip(figures, ("occipital", "occipital", "", ""), strict=True):
        session.headline(quantity, paper=paper, method=rows[0][quantity], default=rows[1][quantity])
    swaps = ", ".join(f"{own} for {k}" for k, own in chosen.items() if k.lower() != own.lower())
    start, end = (1e3 * time for time in inputs.window(*_WINDOW).values())
    session.departure(
        f"The real response is the user's average from {start:.0f} to {end:.0f} ms, not the "
        "thesis's single trials, in a sphere fitted to the head. It has the thesis's electrodes"
        + (f", or the nearest: {swaps}." if swaps else ".")
    )
    session.departure(
        f"There the marginalized filter has {particles:,} particles, every sample, white noise, "
        f"seqmc's walk for positions and the moment steps of a {_FREQUENCY:g} Hz wave. The default "
        "has as many particles, and its own bins and noise model."
    )
    alone, every = _single_dipole(recordings["default"])[0][step], len(whole.info.ch_names)
    session.text(
        f"The {runs} runs differ only in their seeds. The back third is measured along the brain's "
        f"diameter. The single fit is one dipole for all {every} electrodes, at the step that it "
        f"explains best: {shares[step]:.0%} of the whitened power at {1e3 * whole.times[step]:.0f} "
        f"ms, from {_millimetres(best[step])}. The 16 alone put it at {_millimetres(alone)}. "
        "Distances are taken at that step."
    )
    session.table("dipoles", ({"filter": k} | x for k, x in zip(recordings, rows, strict=True)))
    _plot(session, tracks, radius, best[step] - centre)
