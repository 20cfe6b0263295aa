"""The demonstration's second part: whether simulated MEG sources stay in place or wander."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from seqmc.evaluation._dipoles import plots
from seqmc.evaluation._dipoles.estimates import DipoleEstimates
from seqmc.evaluation._dipoles.report import VIEWS_CAPTION, track_table
from seqmc.evaluation._dipoles.sensors import SimulatedHead
from seqmc.evaluation._dipoles.simulator import SimulatedDipole, SimulatedEvoked, simulate_evoked
from seqmc.evaluation._reports.report import Report
from seqmc.inference._calls.sample import sample
from seqmc.inference._dipoles.grid.sampler import DipoleSampler
from seqmc.io._dipoles.evoked import prepare_evoked
from seqmc.models._dipoles.grid import random_walk_dipoles, static_dipoles

DESCRIPTION = (
    "Two simulated sources, one on each side of the brain, rise and fall in turn under 306 MEG "
    "sensors, amid slow background activity. They stay in place, on points of a 10 mm grid. "
    "Neither model is told how many there are. In one, a dipole stays where it was born; in the "
    "other, it may step to a neighbouring point. The noise model and the moments' scale are "
    "fitted to the data, and are the same for both."
)


def simulate() -> SimulatedEvoked:
    """Return the data and their truth."""
    dipoles = [
        SimulatedDipole((-0.055, 0.007, 0.063), (0, 3e-8, 4e-8), waveform="bell", stop=0.09),
        SimulatedDipole((0.045, -0.013, 0.083), (2e-8, 4e-8, 0), waveform="bell", start=0.04),
    ]
    head = SimulatedHead(spacing=0.01)
    return simulate_evoked(dipoles, head, duration=0.13, noise="realistic", random_seed=1)


def fit_models(
    simulated: SimulatedEvoked, particles: int = 2000, progressbar: bool = False
) -> dict[str, DipoleEstimates]:
    """Fit static and random-walk dipoles."""
    recording = prepare_evoked(simulated.evoked, simulated.forward, simulated.noise_cov, tmin=0.0)
    models = {"static": static_dipoles(recording), "random_walk": random_walk_dipoles(recording)}
    return {
        name: DipoleEstimates(
            model,
            sample(
                model,
                recording.data,
                method=DipoleSampler(filtered_draws=0),
                params=model.params,
                particles=particles,
                draws=100,
                history="none",
                random_seed=1,
                progressbar=progressbar,
            ),
        )
        for name, model in models.items()
    }


def rehearse() -> None:
    """Run a tiny fit, which leaves the sampler's compiled code in the cache."""
    fit_models(simulate(), particles=20)


def add_sources(
    report: Report, estimates: Mapping[str, DipoleEstimates], simulated: SimulatedEvoked
) -> None:
    """Add what each model found, beside the truth."""
    truth = simulated.truth
    amplitudes = 1e9 * np.linalg.norm(truth["moment"], axis=-1)
    for name, found in estimates.items():
        report.heading(f"Sources under the {name} model")
        report.table(track_table(found), text_columns=0)
        report.warnings(found.warnings)
        with report.figure(
            f"{VIEWS_CAPTION} Below are the amplitudes, with 90% intervals. Red crosses and dashed "
            "lines are the truth.",
            size=(9.5, 5.6),
        ) as figure:
            above, below = figure.subfigures(2, 1, squeeze=False, height_ratios=[4, 3])[:, 0]
            plots.draw_views(above, found, truth["position"].mean("time").to_numpy())
            ax = below.subplots()
            ax.plot(1e3 * truth["time"], amplitudes, "--", color="crimson", linewidth=1)
            plots.draw_waveforms(ax, found)
