"""The repetition time: from the argument, else the JSON sidecar, else the NIfTI header."""

from __future__ import annotations

import math
from collections.abc import Sequence

from seqmc._errors import DataError, warn
from seqmc.io._bold.events import tr_fault
from seqmc.io._bold.images import Scan
from seqmc.io._bold.sidecars import Sidecars

_SECONDS = {"sec": 1.0, "unknown": 1.0, "msec": 1e-3, "usec": 1e-6}
_ADVICE = "Give the TR in seconds with tr= (--tr on the command line)."


def _agree(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=1e-3)


def _from_header(scan: Scan) -> tuple[float, str] | None:
    step, unit = float(scan.image.header["pixdim"][4]), scan.units[1]
    # A step of 1 without a unit is what libraries write when they are told nothing.
    if unit not in _SECONDS or (step == 1 and unit == "unknown"):
        return None
    return float(f"{step * _SECONDS[unit]:.6g}"), f"the header of {scan.name}"


def _from_files(run: Sidecars, notes: list[str]) -> tuple[float, str]:
    scan = run.scan
    sidecar, header = run.repetition_time(), _from_header(scan)
    chosen = sidecar or header
    if chosen is None:
        raise DataError(f"{scan.name} has no TR in its header or in a JSON sidecar. {_ADVICE}")
    if fault := tr_fault(chosen[0]):
        raise DataError(f"The TR in {chosen[1]} {fault}. {_ADVICE}")
    if sidecar and header:
        if fault := tr_fault(header[0]):
            notes.append(f"The TR in {header[1]} {fault}. The sidecar's was used.")
        elif not _agree(sidecar[0], header[0]):
            raise DataError(
                f"The TR is {sidecar[0]:g} s in {sidecar[1]} but {header[0]:g} s in {header[1]}. "
                f"{_ADVICE}"
            )
    elif header and scan.units[1] == "unknown":
        notes.append("A header gives no unit for its TR, which was taken to be in seconds.")
    return float(chosen[0]), chosen[1]


def repetition_time(runs: Sequence[Sidecars], tr: float | None, notes: list[str]) -> float:
    """Return the TR that all runs share, in seconds."""
    if tr is None:
        (first, where), *others = (_from_files(run, notes) for run in runs)
        for value, place in others:
            if not _agree(first, value):
                raise DataError(
                    f"The runs have different TRs: {first:g} s in {where} and {value:g} s in "
                    f"{place}. Fit them separately, or give tr= (--tr) if a file is wrong."
                )
        notes.append(f"The TR of {first:g} s is from {where}.")
        return first
    if fault := tr_fault(tr):
        raise DataError(f"tr {fault}.")
    at_odds: dict[float, str] = {}
    for run in runs:
        stated = [_from_header(run.scan)]
        try:
            stated.insert(0, run.repetition_time())
        except DataError as error:
            notes.append(f"{error} The given TR was used.")
            warn(notes[-1])
        for value, place in filter(None, stated):
            if not tr_fault(value) and not _agree(value, tr):
                at_odds.setdefault(value, f"{value:g} s in {place}")
    if at_odds:
        notes.append(f"The given TR of {tr:g} s overrides {' and '.join(at_odds.values())}.")
        warn(notes[-1])
    return float(tr)
