"""Small NIfTI runs with a known response, made without the package's own models."""

import nibabel
import numpy as np
import pandas as pd
from scipy import stats

TR, VOLUMES, SHAPE = 2.0, 80, (5, 4, 3)
#: The first axis runs to the left, and the voxels are not cubes.
AFFINE = np.array([[-3.0, 0, 0, 20], [0, 2.5, 0, -30], [0, 0, 4, 7], [0, 0, 0, 1]])
#: The first kind of trial sorts first, and is what a path or a page must not obey.
KINDS = ["../<b>a</b>$x^$", "tone"]
ACTIVE = [(0, 1, 2), (1, 1, 2), (3, 2, 0)]
CONSTANT, MISSING, OUTSIDE = (2, 0, 0), (2, 1, 0), (4, 3, 2)


def write_runs(folder, late=0.0, weights=(3.0, 3.0), lag=4.5):
    """Write two runs whose listed onsets are `late`. Return their images, events and mask."""
    rng, times = np.random.default_rng(1), TR * np.arange(VOLUMES)
    bold, tables = [], []
    for run in range(2):
        onsets = np.array([12.0, 45, 83, 118]) + 3 * run
        lags = times[:, None] - onsets
        shapes = stats.gamma.cdf(lags, lag) - stats.gamma.cdf(lags - 12, lag)
        percent = 0.5 * rng.normal(size=(*SHAPE, VOLUMES)) + times / 200
        for voxel in ACTIVE:
            percent[voxel] += shapes @ np.tile(weights, 2)
        data = (1000 + 10 * percent).astype(np.float32)
        data[CONSTANT], data[(*MISSING, 7)] = 1000, np.nan
        image = nibabel.Nifti1Image(data, AFFINE)
        image.header.set_zooms((3, 2.5, 4, TR))
        image.header.set_xyzt_units("mm", "sec")
        image.header.set_sform(AFFINE, "mni")
        bold.append(folder / f"run{run}_bold.nii.gz")
        image.to_filename(bold[-1])
        tables.append(folder / f"run{run}_events.tsv")
        events = pd.DataFrame({"onset": onsets + late, "duration": 12, "trial_type": KINDS * 2})
        events.to_csv(tables[-1], sep="\t", index=False)
    inside = np.ones(SHAPE, np.uint8)
    inside[OUTSIDE] = 0
    nibabel.Nifti1Image(inside, AFFINE).to_filename(folder / "mask.nii.gz")
    return bold, tables, folder / "mask.nii.gz"
