"""The unsigned draft on a regularized particle filter for the balloon model of BOLD."""

from seqmc.evaluation._studies.base import Part, Study
from seqmc.evaluation._studies.bold import real, volume, voxel

STUDY = Study(
    "The regularized filter for the balloon model",
    "An unsigned draft on particle filters for fMRI, which plans these experiments and gives no "
    "results.",
    (
        Part("voxel", "One voxel under each of the draft's conditions", voxel.run),
        Part("noise", "One voxel with less noise", voxel.run_noise),
        Part("volume", "A simulated volume", volume.run),
        Part("real", "A real map against the GLM", real.run, needs="bold"),
    ),
    real.check,
)
