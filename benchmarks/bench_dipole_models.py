"""Static dipoles against the random walk and against noise alone, by evidence, on real MEG.

The four averages of the sample recording, from 0 to 200 ms on a 5 mm grid, on one core.
"""

import time
import warnings

import mne
import numpy as np

import seqmc as sq
from benchmarks import harness, recordings

MODELS = {
    "noise alone": {"max_dipoles": 0},
    "static": {"model": "static"},
    "random walk": {"model": "random_walk"},
}


def rows(quick):
    files = recordings.meg_files(quick)
    forward, noise = mne.read_forward_solution(files["forward"]), mne.read_cov(files["noise_cov"])
    options = {"picks": "meg", "precision": 0.5, "cores": 1, "random_seed": 1, "progressbar": False}
    options |= {"tmin": 0.08, "tmax": 0.1, "budget": 1} if quick else {"tmin": 0, "tmax": 0.2}
    for evoked in mne.read_evokeds(files["evoked"])[: 1 if quick else None]:
        evoked.info["bads"], fits, seconds = ["MEG 2443", "EEG 053"], {}, {}
        for name, model in MODELS.items():
            began = time.process_time()
            fits[name] = sq.fit_dipoles(evoked, forward, noise, **model, **options)
            seconds[name] = time.process_time() - began
        table = sq.compare(fits).loc[list(MODELS)]
        logs, errors = table["log_evidence"].to_numpy(), table["mcse"].to_numpy()
        yield [
            evoked.comment,
            *(f"{logs[k] - logs[0]:.1f} ± {errors[k]:.1f}" for k in (1, 2)),
            f"{logs[1] - logs[2]:.1f} ± {np.hypot(*errors[1:]):.1f}",
            f"{seconds['static']:.0f} / {seconds['random walk']:.0f}",
        ]


def run(quick):
    if not recordings.available():
        return
    with warnings.catch_warnings(), mne.use_log_level("error"):
        warnings.simplefilter("ignore", sq.SamplingWarning)
        harness.print_table(
            "Log Bayes factors",
            ["condition", "static over noise", "walk over noise", "static over walk", "seconds"],
            rows(quick),
        )
