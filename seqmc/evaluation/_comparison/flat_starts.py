"""Whether evidences share the arbitrary constant that a start from ``pm.Flat`` leaves in them."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from seqmc._compat import Result, groups_of
from seqmc._errors import DataError, quoted
from seqmc.inference._panel.results import Cutter, is_panel

_WHY = "a pm.Flat start leaves an arbitrary constant in a diffuse evidence"


def alike(fits: Mapping[Any, Result]) -> list[list[Any]]:
    """Group the names of the fits whose evidences can be compared."""
    groups: dict[tuple[Any, Any], list[Any]] = {}
    for name, fit in fits.items():
        key = fit.attrs.get("diffuse_states"), fit.attrs.get("diffuse_units")
        groups.setdefault(key, []).append(name)
    return list(groups.values())


def _start(fit: Result) -> str:
    states = json.loads(fit.attrs.get("diffuse_states", "[]"))
    more = f" and {len(states) - 4} more" if len(states) > 4 else ""
    return f"diffuse in {quoted(states[:4])}{more}" if states else "a proper start"


def _flat_steps(fit: Result) -> int:
    """Count the first steps that it takes to determine every flat state."""
    filtering = groups_of(fit).get("filtering")
    if "diffuse_states" not in fit.attrs or filtering is None:
        return 0
    if is_panel(fit):
        # Each unit has diffuse steps of its own, wherever its series begins.
        cutter, ends = Cutter(fit, ("sample_stats", "filtering")), []
        for unit in range(len(cutter)):
            time = groups_of(own := cutter[unit])["filtering"].indexes["time"]
            ends.append(time[: _flat_steps(own)][-1])
        return int(filtering.indexes["time"].get_indexer(ends).max()) + 1
    sds = (each for name, each in filtering.items() if str(name).endswith("_sd"))
    steps = (np.nonzero(np.isinf(each.transpose("time", ...).to_numpy()))[0] for each in sds)
    return int(max(each.max(initial=-1) for each in steps)) + 2


def check_starts(fits: Mapping[Any, Result], learning: int | None) -> None:
    """Refuse fits that start differently, unless so many steps of learning leave none flat."""
    groups = alike(fits)
    if len(groups) == 1:
        return
    needed = max(1, *map(_flat_steps, fits.values()))
    if learning is not None and learning >= needed:
        return
    raise DataError(
        f"These evidences cannot be compared: {_WHY}, {unlike(fits)} "
        f"Predictions are comparable in all: sq.compare(fits, learning={needed}) scores the data "
        "after the diffuse steps. For Bayes factors, give the flat states proper priors."
    )


def unlike(fits: Mapping[Any, Result]) -> str:
    """End a sentence on the arbitrary constant by saying how the fits' starts differ."""
    groups = alike(fits)
    starts = [_start(fits[names[0]]) for names in groups]
    units = " Equal states differ here in their units or regressors." * (
        len(set(starts)) < len(starts)
    )
    listed = "; ".join(f"{quoted(x)}: {start}" for x, start in zip(groups, starts, strict=True))
    sets = " and ".join(f"among {quoted(names)}" for names in groups if len(names) > 1)
    return f"which cancels only between models with the same flat states ({listed}).{units}" + (
        f" They can be compared {sets}." if sets else ""
    )


def caution(name: Any, fits: Mapping[Any, Result]) -> str:
    """Say with which fits one's evidence can be compared, if not with all."""
    own = next(names for names in alike(fits) if name in names)
    if len(own) == len(fits):
        return ""
    others = [each for each in own if each != name]
    return (
        f"{_start(fits[name])}, and {_WHY}: log_evidence is comparable "
        + (f"only with {quoted(others)}" if others else "with no other")
        + ", predictive_score with all"
    )
