"""Simple experiments to simulate."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from seqmc._errors import ModelError
from seqmc.inference._base.options import check_between, check_count
from seqmc.models._bold.experiment import Experiment

#: Seconds of rest at the start of a run.
_LEAD = 10.0


def _run(design: str, run: int, seconds: float, rng: np.random.Generator) -> pd.DataFrame:
    if design == "block":
        onsets, duration = np.arange(_LEAD, seconds, 40.0), 20.0
    else:
        gaps = rng.uniform(4, 16, int(seconds / 4) + 1)
        onsets, duration = np.round(_LEAD + np.cumsum(gaps) - gaps[0], 1), 1.0
    onsets = onsets[onsets + duration <= seconds]
    if not len(onsets):
        raise ModelError(
            f"A run of {seconds:g} s is too short for the {design} design, which needs "
            f"{_LEAD + duration:g} s. Ask for more volumes."
        )
    return pd.DataFrame(
        {"run": run, "onset": onsets, "duration": duration, "amplitude": 1.0, "trial_type": "task"}
    )


def make_experiment(experiment: Any, volumes: Any, tr: Any, rng: np.random.Generator) -> Experiment:
    """Interpret the simulators' arguments."""
    if isinstance(experiment, Experiment):
        if volumes is not None or tr is not None:
            raise ModelError("An Experiment has its own volumes and tr. Leave those out.")
        return experiment
    design = "block" if experiment is None else experiment
    if not isinstance(design, str) or design not in ("block", "event"):
        raise ModelError(
            f"experiment must be 'block', 'event' or come from sq.read_experiment; got {design!r}."
        )
    volumes, tr = 300 if volumes is None else volumes, 2.0 if tr is None else tr
    check_between("tr, in seconds,", tr, 0.05, 20)
    runs = volumes if isinstance(volumes, Sequence) and len(volumes) else [volumes]
    counts = tuple(check_count("volumes", count, 2) for count in runs)
    events = [_run(design, run, count * tr, rng) for run, count in enumerate(counts)]
    return Experiment(float(tr), counts, pd.concat(events, ignore_index=True))
