"""The thesis's electrodes, its model of moving dipoles and its filters, and seqmc's default."""

from __future__ import annotations

import math
from typing import Any

from seqmc.evaluation._base.evidence import Array, group
from seqmc.evaluation._dipoles.sensors import SimulatedHead
from seqmc.evaluation._studies.base import sample_quietly
from seqmc.models._dipoles.moving import MovingDipoles, moving_dipoles
from seqmc.models._dipoles.recording import Recording

ELECTRODES = (
    *("Fp1", "Fp2", "F3", "F4", "C3", "C4", "P3", "P4"),
    *("O1", "O2", "F7", "F8", "Fz", "Cz", "Pz", "Oz"),
)


def electrodes() -> Any:
    """Return the ``mne.Info`` of the `ELECTRODES`, in that order, on the simulator's sphere."""
    import mne

    info = SimulatedHead("biosemi32", spacing=0.05).info
    return mne.pick_info(info, [info.ch_names.index(name) for name in ELECTRODES], verbose="error")


def random_walks(
    recording: Recording, count: int, frequency: float, **options: Any
) -> MovingDipoles:
    """Return model (4.3). A moment's step is that of a sinusoid of the prior's size."""
    diffusion = 2 * math.pi * frequency * math.sqrt(recording.step)
    return moving_dipoles(
        recording, count, moment_time=math.inf, moment_diffusion=diffusion, **options
    )


def track(
    model: MovingDipoles, method: str, particles: int, seed: int, smooth: bool = False
) -> list[tuple[Array, Array]]:
    """Return the mean positions (mm) and moments (nAm), as (step, dipole, axis).

    They are the filtered ones, and then if asked for those given all the data.
    """
    fit = sample_quietly(
        model,
        model.recording.data,
        method=method,
        params=model.params,
        particles=particles,
        draws=100 if smooth else 1,
        history="auto" if smooth else "none",
        random_seed=seed,
    )
    means = [[group(fit, "filtering")[f"{name}_mean"] for name in ("position", "moment")]]
    if smooth:
        means.append([group(fit, "posterior")[k].mean("draw") for k in ("position", "moment")])
    return [(1e3 * x.to_numpy()[0], 1e9 * q.to_numpy()[0]) for x, q in means]
