"""Write every kind of file over an earlier one, with too little room. Run by test_faults.py.

A limit on the size of files stands for a full disk. If its signal is not ignored, the system kills
the process in the middle of the write instead.
"""

import json
import os
import resource
import signal
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import xarray as xr
from handmade import handmade

import seqmc as sq
from seqmc.cli._output import publish
from seqmc.evaluation._reports.report import Report
from seqmc.io._storage.checkpoints import write_checkpoint
from seqmc.io._storage.files import write_csv
from seqmc.io._storage.stores import PARTICLES, StoreWriter


def result(folder, x):
    sq.save(handmade(x=x, time=list("abcde")), folder / "fit.nc", overwrite=True)


def checkpoint(folder, x):
    write_checkpoint(folder / "fit.npz", {"x": x}, overwrite=True)


def table(folder, x):
    write_csv(folder / "table.csv", pd.DataFrame(x[0]), overwrite=True)


def report(folder, x):
    Report(str(x.tolist()), "seqmc demo").write(folder / "report.html", overwrite=True)


def maps(folder, x):
    with publish(folder, ["small.nii.gz", "large.nii.gz"], overwrite=True) as staged:
        nib.Nifti1Image(x[:1, :1, :1], np.eye(4)).to_filename(staged / "small.nii.gz")
        nib.Nifti1Image(x, np.eye(4)).to_filename(staged / "large.nii.gz")


def history(folder, x):
    writer = StoreWriter(folder / "fit.zarr", overwrite=True)
    try:
        writer.write(PARTICLES, {"x": xr.Variable(("chain", "time", "particle"), x)}, 0, 5)
    except OSError:
        writer.discard()
        raise
    writer.publish()


def visible(folder):
    paths = (path for top in folder.glob("[!.]*") for path in (top, *top.rglob("*")))
    return {path: path.read_bytes() for path in paths if path.is_file()}


def error_of(write, folder, x, limit):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, before[1]))
    try:
        return write(folder, x)
    except OSError as error:
        return str(error)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def trial(write, folder):
    old, new = np.random.default_rng(0).normal(size=(2, 2, 5, 300))
    folder.mkdir()
    write(folder, old)
    earlier = visible(folder)
    size = max(map(len, earlier.values()))
    # What HDF5 does after a failure depends on which of its records was being written.
    limits = np.linspace(0, 0.98 * size, 25 if write is result else 3).astype(int).tolist()
    found = {"errors": [error_of(write, folder, new, limit) for limit in limits]}
    found["litter"] = [path.name for path in folder.glob(".*")]
    found["kept_when_full"] = visible(folder) == earlier

    if not (child := os.fork()):
        signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
        error_of(write, folder, new, size // 2)
        os._exit(0)
    found["exit"] = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    found["kept_when_killed"] = visible(folder) == earlier

    write(folder, new)
    later = visible(folder)
    return found | {"replaced": later.keys() == earlier.keys() and later != earlier}


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    writers = (result, checkpoint, table, report, maps, history)
    print(json.dumps({f.__name__: trial(f, Path(sys.argv[1], f.__name__)) for f in writers}))
