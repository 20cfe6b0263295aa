"""What the fMRI simulators return."""

from __future__ import annotations

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from seqmc.io._storage.files import PathLike, atomic_write, check_target, write_text
from seqmc.models._bold.experiment import Experiment


@dataclass(frozen=True, eq=False, repr=False)
class SimulatedVoxel:
    """A voxel with known haemodynamics. Get one from `simulate_voxel`.

    Attributes
    ----------
    experiment : Experiment
        Its timing.
    params : dict of str to float or ndarray
        The true parameters of the balloon, and ``noise_sd``.
    response : ndarray
        The signal without drift or noise, in percent, with the runs end to end.
    raw : ndarray
        What a scanner would record.
    series : ndarray
        ``raw`` in percent of change from each run's mean, as the models take it.
    """

    experiment: Experiment
    params: dict[str, Any]
    response: NDArray[np.float64]
    raw: NDArray[np.float64]
    series: NDArray[np.float64]

    def __repr__(self) -> str:
        return (
            f"<SimulatedVoxel: {len(self.series)} volumes, response sd {self.response.std():.2f}%, "
            f"noise sd {self.params['noise_sd']:.2f}%>"
        )


@dataclass(frozen=True, eq=False, repr=False)
class SimulatedVolume:
    """Runs with known regions. Get them from `simulate_volume`.

    Attributes
    ----------
    experiment : Experiment
        Their timing.
    bold : list of Nifti1Image
        A 4-D image for each run, with the TR in its header.
    mask : Nifti1Image
        All voxels.
    regions : Nifti1Image
        The number of each voxel's region, from 1; 0 where there is no response.
    responses : ndarray
        The signal without drift or noise, in percent, with shape (region, time). Row 0 is zero.
    params : dict of str to Nifti1Image
        A map of each true parameter. Outside the regions ``epsilon`` is 0 and the others are NaN.
    noise_sd : float
        The sd of the noise, in percent.
    """

    experiment: Experiment
    bold: list[Any]
    mask: Any
    regions: Any
    responses: NDArray[np.float64]
    params: dict[str, Any]
    noise_sd: float

    def __repr__(self) -> str:
        return (
            f"<SimulatedVolume: {' x '.join(map(str, self.mask.shape))} voxels, "
            f"{len(self.responses) - 1} region(s), {sum(self.experiment.volumes)} volumes>"
        )

    @property
    def events(self) -> list[pd.DataFrame]:
        """A BIDS table of events for each run."""
        table = self.experiment.events.rename(columns={"amplitude": "modulation"})
        # The images say nothing of when they start.
        table["onset"] -= np.array(self.experiment.starts)[table["run"]]
        columns = ["onset", "duration", "trial_type"]
        columns += ["modulation"] * bool((table["modulation"] != 1).any())
        return [
            table.loc[table["run"] == run, columns].reset_index(drop=True)
            for run in range(len(self.bold))
        ]

    def save(self, folder: PathLike, *, overwrite: bool = False) -> None:
        """Write the input of ``seqmc bold``, and the truth beside it.

        The files are ``run-01_bold.nii``, ``run-01_bold.json`` and ``run-01_events.tsv`` for each
        run, ``mask.nii.gz``, ``true_regions.nii.gz`` and ``true_<parameter>.nii.gz``.

        Parameters
        ----------
        folder : str or path
            Where to write. It is made if need be.
        overwrite : bool, default False
            Whether files may be replaced.
        """
        folder = Path(folder).expanduser()
        truth = {"regions": self.regions} | self.params
        files = {"mask.nii.gz": self.mask} | {f"true_{k}.nii.gz": v for k, v in truth.items()}
        for number, (image, events) in enumerate(zip(self.bold, self.events, strict=True), 1):
            run = f"run-{number:0{max(2, len(str(len(self.bold))))}}"
            # Noise does not compress.
            files[f"{run}_bold.nii"] = image
            files[f"{run}_bold.json"] = json.dumps({"RepetitionTime": self.experiment.tr})
            files[f"{run}_events.tsv"] = events.to_csv(sep="\t", index=False, lineterminator="\n")
        folder.mkdir(parents=True, exist_ok=True)
        for name in files:
            check_target(folder / name, overwrite=overwrite)
        for name, content in files.items():
            if isinstance(content, str):
                write_text(folder / name, content, overwrite=overwrite)
                continue
            with atomic_write(folder / name, overwrite=overwrite) as partial:
                # Saving ties an image to the file's name, so a twin is saved.
                type(content)(content.dataobj, content.affine, content.header).to_filename(partial)
