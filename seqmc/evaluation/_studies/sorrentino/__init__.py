"""Sorrentino et al. (2013): static dipoles, and the Resample-Move filter for them."""

from functools import partial

from seqmc.evaluation._studies import real_noise
from seqmc.evaluation._studies.base import Part, Study
from seqmc.evaluation._studies.sorrentino import (
    five_sources,
    four_sources,
    recorded,
    regions,
    settings,
)

STUDY = Study(
    "Static dipoles and Resample-Move",
    "Sorrentino, Johansen, Aston, Nichols and Kendall (2013), Dynamic filtering of static dipoles "
    "in magnetoencephalography.",
    (
        Part("simulation1", "Simulation 1: five sources", five_sources.run),
        Part("noise", "Simulation 1 at other noise levels", five_sources.run_noise),
        Part("settings", "Simulation 1 under other settings", settings.run),
        Part("coverage", "Coverage of credible regions", regions.run),
        Part("simulation2", "Simulation 2, in simulated noise", partial(four_sources.run, False)),
        Part(
            "real_noise",
            "Simulation 2, in real noise",
            partial(four_sources.run, True),
            "recording",
        ),
        Part("real", "Static against random walk on real data", recorded.run, "recording"),
    ),
    real_noise.check,
)
