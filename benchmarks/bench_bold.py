"""The default fMRI map against the draft's filter: time, accuracy, and growth with the voxels.

Both run on one core. The map is timed whole, from the files to the result. The filter is timed on
a sample of voxels, without reading or compiling, which can only favour it.
"""

import tempfile
from pathlib import Path

import numpy as np
from scipy import stats

import seqmc as sq
from benchmarks import harness, recordings

PARAMETERS = ("epsilon", "tau_s", "tau_f", "tau_0", "alpha", "E0", "V0")
DRAFTS = {"draft, spline": "spline", "draft, differences": "differences"}


def simulate(folder, shape):
    """Write a volume with the draft's noise, and small regions for many sets of parameters."""
    volume = sq.simulate_volume(shape=shape, smoothness=0.5, snr=4, volumes=300, random_seed=1)
    volume.save(folder)
    return volume


def errors(volume, rows, found):
    """Return by voxel the response's error, and by parameter its errors and whether covered."""
    regions = np.asarray(volume.regions.dataobj).ravel()[rows]
    response = np.sqrt(np.mean((found["response"] - volume.responses[regions]) ** 2, axis=1))
    missed, covered = {}, []
    for name in PARAMETERS:
        truth = volume.params[name].get_fdata().ravel()[rows]
        missed[name] = np.abs(found[f"{name}_mean"] - truth)
        covered.append((found[f"{name}_lower"] <= truth) & (truth <= found[f"{name}_upper"]))
    return response, missed, np.mean(covered)


def with_error(values):
    return f"{np.mean(values):.3f} ± {stats.sem(values):.3f}"


def against_the_truth(worker, folder, volume, count):
    labels, firsts = np.unique(np.asarray(volume.regions.dataobj), return_index=True)
    rows = np.sort(np.random.default_rng(1).permutation(firsts[labels > 0])[:count])
    timed = worker.call("default_map", folder=folder, rows=rows.tolist())
    ours = timed.answer | {"seconds": timed.seconds / timed.answer["voxels"]}
    ours["response"] = worker.call("default_responses", folder=folder, rows=rows.tolist()).answer
    results = {"default map": ours | {"done": list(range(len(rows)))}}
    for name, drift in DRAFTS.items():
        call = worker.call("draft_filter", folder=folder, rows=rows.tolist(), drift=drift)
        results[name] = call.answer
    priors = sq.models.balloon(volume.experiment).compile().draw_priors(size=10**5, random_seed=1)
    speeds, accuracies = [], []
    for name, found in results.items():
        ratio, done = found["seconds"] / ours["seconds"], found["done"]
        speeds.append([name, f"{1000 * found['seconds']:.2f}", f"{ratio:.1f}"])
        response, missed, covered = errors(volume, rows[done], found)
        scaled = np.array([missed[k] / priors[k].std() for k in PARAMETERS])
        each = [with_error(response), with_error(scaled[0]), with_error(scaled[1:].mean(axis=0))]
        accuracies.append([name, *each, f"{covered:.0%}", len(rows) - len(done)])
    harness.print_table(
        f"Time on a simulated volume of {ours['voxels']:,} voxels x 300 volumes",
        ["method", "ms per voxel", "times the default map's"],
        speeds,
    )
    harness.print_table(
        f"Mean errors in {len(rows)} regions, one voxel of each",
        [
            "method",
            "response (rms, %)",
            "epsilon (prior sds)",
            "other parameters (prior sds)",
            "90% intervals cover",
            "failed",
        ],
        accuracies,
    )


def on_real_runs(worker, count):
    folder = recordings.DATA / "fmri"
    if not folder.is_dir():
        print(f"\nSkipped the real runs: no {folder}. Set SEQMC_TEST_DATA to the folder above it.")
        return
    timed = worker.call("default_map", folder=str(folder), shift=-5)
    voxels = timed.answer["voxels"]
    rows = np.linspace(0, voxels - 1, count).astype(int).tolist()
    theirs = worker.call("draft_filter", folder=str(folder), rows=rows, shift=-5).answer["seconds"]
    harness.print_table(
        f"Time on six real runs of {voxels} voxels",
        ["method", "ms per voxel", "times the default map's"],
        [
            [name, f"{1000 * each:.2f}", f"{each * voxels / timed.seconds:.1f}"]
            for name, each in [("default map", timed.seconds / voxels), ("draft, spline", theirs)]
        ],
    )


def growth(folder):
    with harness.Worker("bold_seqmc") as worker:
        timed = worker.call("default_map", folder=folder)
    voxels, seconds = timed.answer["voxels"], timed.seconds
    sizes = f"{seconds:.1f}", f"{1000 * seconds / voxels:.2f}", f"{timed.peak_bytes / 1e9:.2f}"
    return [f"{voxels:,}", *sizes]


def run(quick):
    shapes = [(10, 10, 2), (10, 10, 4)] if quick else [(25, 20, 10), (50, 50, 20)]
    with tempfile.TemporaryDirectory() as scratch:
        tiny, small, large = (str(Path(scratch) / name) for name in ("tiny", "small", "large"))
        simulate(tiny, (4, 4, 2))
        volume = simulate(small, shapes[0])
        with harness.Worker("bold_seqmc") as worker:
            worker.call("default_map", folder=tiny)  # Import, and fill the cache.
            against_the_truth(worker, small, volume, 4 if quick else 100)
            on_real_runs(worker, 2 if quick else 20)
        simulate(large, shapes[1])
        harness.print_table(
            "The default map of 300 volumes, in a new process",
            ["voxels", "seconds", "ms per voxel", "peak memory (GB)"],
            map(growth, (small, large)),
        )
