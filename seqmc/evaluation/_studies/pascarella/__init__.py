"""Pascarella et al. (2010): a particle filter against RAP-MUSIC and a beamformer."""

from functools import partial

from seqmc.evaluation._studies.base import Part, Study
from seqmc.evaluation._studies.pascarella import averaged, recorded, simulated
from seqmc.evaluation._studies.pascarella.scenarios import SCENARIOS

STUDY = Study(
    "A particle filter, RAP-MUSIC and a beamformer",
    "Pascarella, Sorrentino, Campi and Piana (2010), Particle filtering, beamforming and multiple "
    "signal classification for the analysis of magnetoencephalography time series: a comparison "
    "of algorithms.",
    (
        *(Part(name, each.title, partial(simulated.run, each)) for name, each in SCENARIOS.items()),
        Part("averaged", "The paper's filter, averaged over runs", averaged.run),
        Part("real", "A real response with two sources", recorded.run, needs="recording"),
    ),
    recorded.check,
)
