"""Established methods to compare with: five for MEG and EEG, and the GLM for fMRI.

Each is a frozen object that holds its settings and has a ``fit`` method.
"""

from seqmc.evaluation.baselines._base import Sources
from seqmc.evaluation.baselines._beamformer import Beamformer
from seqmc.evaluation.baselines._dipole_fit import DipoleFit
from seqmc.evaluation.baselines._distributed import DSPM, MixedNorm
from seqmc.evaluation.baselines._glm import GLM
from seqmc.evaluation.baselines._music import RapMusic

__all__ = ["DSPM", "GLM", "Beamformer", "DipoleFit", "MixedNorm", "RapMusic", "Sources"]
