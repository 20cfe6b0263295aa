"""The evidence of static dipoles on real MEG: whether seeds agree within their errors.

The four averages of the sample recording, from 0 to 200 ms on a 5 mm grid, on one core.
"""

import time
import warnings

import mne
import numpy as np

import seqmc as sq
from benchmarks import harness, recordings


def measured(model, seed, **options):
    """Return the log evidence of a fit, its error, and the seconds that it took."""
    began = time.process_time()
    quiet = {"cores": 1, "history": "none", "draws": 250, "progressbar": False}
    fit = sq.sample(
        model, model.recording.data, params=model.params, random_seed=seed, **quiet, **options
    )
    seconds = time.process_time() - began
    return *sq.compare({"fit": fit}).loc["fit", ["log_evidence", "mcse"]], seconds


def rows(name, model, seeds):
    ways = {"filter alone": {"method": sq.DipoleSampler()}, "default": {}}
    ways["precision=0.5"], first = {"precision": 0.5}, None
    for way, options in ways.items():
        logs, errors, seconds = np.array([measured(model, x, **options) for x in range(seeds)]).T
        first = first or np.median(seconds)
        spread = f"{logs.std(ddof=1):.2f}", f"{np.median(errors):.2f}"
        times = f"{np.median(seconds):.1f}", f"{np.median(seconds) / first:.1f}"
        yield [name, way, f"{logs.mean():.1f}", *spread, *times]


def all_rows(quick):
    files = recordings.meg_files(quick)
    forward, noise = mne.read_forward_solution(files["forward"]), mne.read_cov(files["noise_cov"])
    for evoked in mne.read_evokeds(files["evoked"])[: 1 if quick else None]:
        evoked.info["bads"] = ["MEG 2443", "EEG 053"]
        window = {"tmin": 0.07, "tmax": 0.1} if quick else {"tmin": 0, "tmax": 0.2}
        recording = sq.prepare_evoked(evoked, forward, noise, picks="meg", **window)
        for most in (2,) if quick else (2, 3, 7) if evoked.comment == "Right Auditory" else (7,):
            model = sq.models.static_dipoles(recording, max_dipoles=most)
            yield from rows(f"{evoked.comment}, at most {most}", model, 2 if quick else 4)


def run(quick):
    if not recordings.available():
        return
    with warnings.catch_warnings(), mne.use_log_level("error"):
        warnings.simplefilter("ignore", sq.SamplingWarning)
        harness.print_table(
            "The log evidence over seeds",
            ["model", "fit", "mean", "sd", "median mcse", "seconds", "over the filter's"],
            all_rows(quick),
        )
