"""Whether a source is so strong that the data can tell it from the nearest point of the grid.

The sampler then explains the difference with further dipoles, and is sure of them.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from seqmc.models._dipoles.neighbours import source_tree
from seqmc.models._dipoles.recording import Recording

#: About the drop in chi-square that pays for a dipole's birth, place and moments.
_PRICE = 50.0
_NEIGHBOURS = 6


def misfit(recording: Recording, track: pd.DataFrame) -> float:
    """Return the chi-square that a track leaves if its source lies anywhere in its cell.

    The misfit of a small shift grows with its square. A uniform place in a cube is shifted along
    each of three axes by a twelfth of a squared spacing, so it leaves a quarter of what a
    neighbouring point would.
    """
    source = int(track["source"].iloc[track["amplitude_nAm"].argmax()])
    moments = np.zeros((len(recording.times), 3))
    steps = np.abs(track["time_s"].to_numpy()[:, None] - recording.times).argmin(axis=1)
    moments[steps] = 1e-9 * track[["qx_nAm", "qy_nAm", "qz_nAm"]].to_numpy()
    field = moments @ recording.axes[source].T @ recording.leadfield[source]
    field = recording._noise.standardise(field)
    gain = recording._noise.filters[-1, 0]
    count = min(_NEIGHBOURS + 1, len(recording.positions))
    near = source_tree(recording)[0].query(recording.positions[source], k=range(2, count + 1))[1]
    left = []
    for leadfield in recording.leadfield[near] * gain:
        fitted = np.linalg.lstsq(leadfield.T, field.T, rcond=1e-6)[0].T @ leadfield
        left.append(((field - fitted) ** 2).sum())
    return float(np.mean(left)) / 4


def grid_doubts(recording: Recording, table: pd.DataFrame, spacing: float) -> tuple[str, ...]:
    """Return a warning if a track that the grid cannot fit shares its time with a weaker one."""
    # Where the grid's error counts as noise, it is no longer in the lead fields that are compared.
    if (error := recording._error) is not None and len(error.places):
        return ()
    if not spacing or table["dipole"].nunique() < 2:
        return ()
    for number, track in table.groupby("dipole"):
        others = table[table["time_s"].isin(track["time_s"]) & (table["dipole"] != number)]
        weakest = others.groupby("dipole")["amplitude_nAm"].max().min()
        if weakest < track["amplitude_nAm"].max() / 2 and misfit(recording, track) > _PRICE:
            return (
                f"Dipole {number} is too strong for a grid of {1e3 * spacing:.0f} mm. Weaker "
                "dipoles at the same time may only make up for its place between the points, "
                "whatever their probability. See if they remain on a finer grid.",
            )
    return ()
