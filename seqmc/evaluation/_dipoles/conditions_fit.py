"""What `fit_dipoles` does with several conditions."""

from __future__ import annotations

import json
import math
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from seqmc._compat import Result
from seqmc._errors import ModelError, held_warnings, warn
from seqmc.evaluation._dipoles.conditions import ConditionEstimates, condition_result
from seqmc.evaluation._dipoles.conditions_evidence import (
    evidence_doubts,
    evidence_table,
    noise_evidence,
)
from seqmc.evaluation._dipoles.estimates import DipoleEstimates
from seqmc.inference._calls.sample import sample
from seqmc.inference._jobs.resuming import OwnPath
from seqmc.inference._method.request import BUDGET
from seqmc.io._storage.files import PathLike
from seqmc.models._dipoles.conditions import ConditionDipoles, shared_dipoles
from seqmc.models._dipoles.recording import Recording


def check_options(model: Any, method: Any, scales: str, prior: Mapping[str, Any]) -> None:
    """Refuse, before any forward is made, what conditions cannot have."""
    if model == "random_walk":
        raise ModelError(
            "Conditions share static dipoles, so model cannot be 'random_walk'. Leave it out, or "
            "fit each condition by itself."
        )
    if method != "auto":
        raise ModelError(f"With several conditions, method must be 'auto'; got {method!r}.")
    if scales != "fixed":
        raise ModelError(
            "With several conditions, scales must be 'fixed': the Bayes factor would otherwise "
            "weigh whether their noise is alike, and not only their sources."
        )
    for name in ("max_dipoles", "count"):
        if prior.get(name) == 0:
            raise ModelError(
                f"With several conditions, {name} must be 1 or more. The null model's evidence is "
                "in every result, as found.evidence.loc['none']."
            )


def _beside(checkpoint: PathLike | None, condition: int) -> PathLike | None:
    """Return the file, beside that of the shared fit, in which a condition's own is kept."""
    if checkpoint is None:
        return None
    path = Path(checkpoint)
    path = path.with_name(f"{path.stem}.separate{condition}{path.suffix}")
    return OwnPath(path) if isinstance(checkpoint, OwnPath) else path


def _run(joint: ConditionDipoles, alone: list[ConditionDipoles], options: Any) -> list[Result]:
    """Fit the shared model and then each condition, within one budget and from one seed."""
    checkpoint, precision, began = options["checkpoint"], options["precision"], time.monotonic()
    budget = options["budget"] or BUDGET

    def fit(model: ConditionDipoles, left: int, **own: Any) -> Result:
        if precision is not None:
            own["budget"] = max((budget - (time.monotonic() - began)) / left, 1e-3)
        return sample(model, model.recording.data, params=model.params, **options | own)

    fits = [fit(joint, 2)]
    # The shared fit's seed may have come from its checkpoint.
    rng = np.random.default_rng([int(fits[0].attrs["random_seed"]), len(alone)])
    for k, model in enumerate(alone):
        own = {"checkpoint": _beside(checkpoint, k), "random_seed": rng, "draws": 1}
        if precision is not None:
            own["precision"] = precision / math.sqrt(len(alone))
        with held_warnings():
            fits.append(fit(model, len(alone) - k, **own))
    return fits


def fit_conditions(
    recordings: Mapping[str, Recording], build: Callable[[Recording], Any], **options: Any
) -> ConditionEstimates:
    """Fit the conditions together and apart. ``options`` are those of `sample`."""
    models = {name: build(recording) for name, recording in recordings.items()}
    joint = shared_dipoles(models)
    alone = [shared_dipoles({name: model}) for name, model in models.items()]
    fit, *separate = _run(joint, alone, options)
    none = noise_evidence(recordings.values(), joint.params["noise_scale"])
    evidence = evidence_table(fit, separate, none)
    estimates = {
        name: DipoleEstimates(model, condition_result(fit, name, model.recording))
        for name, model in models.items()
    }
    doubts = evidence_doubts(evidence, dict(zip(models, separate, strict=True)))
    found = ConditionEstimates(estimates, fit, evidence, doubts)
    for message in found.warnings:
        if message not in json.loads(fit.attrs["warnings"]):
            warn(message)
    return found
