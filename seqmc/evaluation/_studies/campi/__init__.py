"""Campi et al. (2008): the Rao-Blackwellised particle filter for MEG dipoles."""

from seqmc.evaluation._studies.base import Part, Study
from seqmc.evaluation._studies.campi import accuracy, effort, real, regions

STUDY = Study(
    "A Rao-Blackwellised filter for MEG",
    "Campi, Pascarella, Sorrentino and Piana (2008), A Rao-Blackwellized particle filter for "
    "magnetoencephalography.",
    (
        Part("one", "One dipole", accuracy.run_one),
        Part("two", "Table 1: two dipoles", accuracy.run_two),
        Part("settings", "Table 1 under other settings", accuracy.run_settings),
        Part("weights", "The variance of the weights", effort.run_weights),
        Part("effort", "Error against particles and time", effort.run),
        Part("coverage", "Coverage of credible regions", regions.run),
        Part("real", "A real evoked response", real.run, needs="recording"),
    ),
    real.check,
)
