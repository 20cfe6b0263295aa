"""The default fMRI map and the draft's filter, on files that the caller has written."""

import time
import warnings
from pathlib import Path

import numpy as np

import seqmc as sq
from seqmc.inference._bold import scoring
from seqmc.inference._bold_draft import draft
from seqmc.io._bold.nifti import read_runs

warnings.simplefilter("ignore", sq.SamplingWarning)
PARAMETERS = ("epsilon", "tau_s", "tau_f", "tau_0", "alpha", "E0", "V0")
SUMMARIES = [f"{name}_{k}" for name in PARAMETERS for k in ("mean", "lower", "upper")]


def files(folder):
    runs = (sorted(Path(folder).glob(f"run-*_{end}")) for end in ("bold.nii*", "events.tsv"))
    return *runs, Path(folder) / "mask.nii.gz"


def default_map(folder, shift=0, rows=()):
    """Fit every voxel, from the files to the maps. Return the summaries of some rows."""
    bold, events, mask = files(folder)
    options = {"shift": shift, "cores": 1, "random_seed": 1, "progressbar": False}
    table = sq.fit_bold(bold, events, mask=mask, **options).table.sort_index()
    return {"voxels": len(table)} | table.iloc[list(rows)][SUMMARIES].to_dict("list")


def chosen(folder, rows):
    bold, events, mask = files(folder)
    runs = read_runs(bold, events, mask=mask)
    rows = np.argsort(runs.voxels)[rows]
    return runs.experiment, runs.series[rows], runs.voxels[rows]


def default_responses(folder, rows):
    experiment, series, voxels = chosen(folder, rows)
    shared = scoring.prepare(sq.models.balloon(experiment), 1)
    return scoring.predict(shared, series, voxels, 1).tolist()


def draft_filter(folder, rows, shift=0, **options):
    """Filter some voxels. The time leaves out reading and compiling."""
    experiment, series, voxels = chosen(folder, rows)
    pipeline = draft._Pipeline(sq.DraftFilter(**options), experiment, {"shift": shift})
    list(pipeline.voxels(series[:1], voxels[:1], 1))
    start = time.perf_counter()
    draws = dict(pipeline.voxels(series, voxels, 1))
    answer = {"seconds": (time.perf_counter() - start) / len(rows), "done": list(draws)}
    answer["response"] = [each["response"].mean(axis=0).tolist() for each in draws.values()]
    for name in PARAMETERS:
        values = np.array([each[name] for each in draws.values()])
        answer[f"{name}_mean"] = values.mean(axis=1).tolist()
        answer[f"{name}_lower"], answer[f"{name}_upper"] = np.quantile(
            values, [0.05, 0.95], axis=1
        ).tolist()
    return answer
