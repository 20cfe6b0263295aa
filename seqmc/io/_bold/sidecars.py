"""The JSON sidecars of a run, and the times of its volumes that they state."""

from __future__ import annotations

import json
import math
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from seqmc._errors import DataError, warn
from seqmc.io._bold.images import Scan

#: Listed times may be this far from even spacing, as a share of the TR, or as rounding in seconds.
_JITTER, _ROUNDING = 0.01, 0.011


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _folders(path: Path) -> list[Path]:
    """List an image's folder and those above it, as far as the root of its data set."""
    # An image is at most three folders below the root: subject, session and func.
    # Links are not followed, since those of DataLad lead out of the folders.
    folders = list(Path(os.path.normpath(path.absolute())).parents)[:4]
    described = [(each / "dataset_description.json").is_file() for each in folders]
    if any(described):
        return folders[: described.index(True) + 1]
    subject = path.name.partition("_")[0]
    names = [each.name for each in folders]
    in_subject = subject.startswith("sub-") and subject in names
    return folders[: names.index(subject) + 2] if in_subject else folders[:1]


def _applying(path: Path) -> list[Path]:
    """List the JSON files that apply to an image by BIDS inheritance, the most specific first."""
    *entities, suffix = re.sub(r"\.(nii|hdr|img)(\.\w+)?$", "", path.name).split("_")
    found = []
    for folder in _folders(path):
        parts = {each: each.stem.split("_") for each in sorted(folder.glob("*.json"))}
        applying = [
            each
            for each, (*keys, last) in parts.items()
            if last == suffix and set(keys) <= set(entities)
        ]
        found += sorted(applying, key=lambda each: -len(parts[each]))
    return found


@dataclass(frozen=True)
class Sidecars:
    """The fields of each file that applies to a run, the most specific first."""

    scan: Scan
    files: dict[Path, dict[str, Any]]
    #: What is wrong with the files that could not be read.
    faults: tuple[str, ...]

    @classmethod
    def read(cls, scan: Scan) -> Sidecars:
        """Read the sidecars of a run. An image without a file has none."""
        files, faults = {}, []
        for path in _applying(scan.path) if scan.path else ():
            try:
                fields = json.loads(path.read_bytes())
            except (OSError, ValueError) as error:
                faults.append(f"The sidecar {path} cannot be read as JSON ({error}).")
                continue
            if isinstance(fields, dict):
                files[path] = {key: value for key, value in fields.items() if value is not None}
            else:
                faults.append(f"The sidecar {path} does not hold a JSON object.")
        return cls(scan, files, tuple(faults))

    def _nearest(self, *keys: str) -> Path | None:
        """Return the most specific file that has one of the keys."""
        having = [path for path, fields in self.files.items() if fields.keys() & set(keys)]
        if not having:
            return None
        first, *others = having
        for other in others:
            overridden = set(other.stem.split("_")) <= set(first.stem.split("_"))
            differ = any(self.files[other].get(key) != self.files[first].get(key) for key in keys)
            if other.parent == first.parent and differ and not overridden:
                raise DataError(
                    f"The sidecars {first} and {other} both apply to {self.scan.name} and differ "
                    f"in {' or '.join(keys)}. Keep the field in only one of them."
                )
        return first

    def _volume_timing(self, path: Path) -> tuple[float, float]:
        """Return the first time and the spacing of a file's VolumeTiming."""
        listed, volumes = self.files[path]["VolumeTiming"], self.scan.image.shape[3]
        what = f"The sidecar {path} has a VolumeTiming"
        if not isinstance(listed, list) or len(listed) < 2 or not all(map(_is_number, listed)):
            raise DataError(f"{what} that is not a list of seconds, one for each volume.")
        even, step = np.linspace(listed[0], listed[-1], len(listed), retstep=True)
        if np.abs(listed - even).max() > max(_JITTER * step, _ROUNDING):
            gaps = np.diff(listed)
            raise DataError(
                f"{what} with gaps from {gaps.min():g} to {gaps.max():g} s, but the models need "
                "evenly spaced volumes. Fit each evenly spaced stretch as a run of its own."
            )
        if len(listed) != volumes:
            raise DataError(
                f"{what} of {len(listed)} times, but {self.scan.name} has {volumes} volumes. "
                "List the times of the volumes that the image holds."
            )
        return float(listed[0]), float(f"{step:.6g}")

    def repetition_time(self) -> tuple[Any, str] | None:
        """Return the TR, whatever it is, and where it stands."""
        if self.faults:
            raise DataError(f"{' '.join(self.faults)} Mend or remove it.")
        if (path := self._nearest("RepetitionTime", "VolumeTiming")) is None:
            return None
        stated: Any = self.files[path].get("RepetitionTime")
        if "VolumeTiming" not in self.files[path]:
            return stated, f"the sidecar {path}"
        _, step = self._volume_timing(path)
        if _is_number(stated) and not math.isclose(stated, step, rel_tol=1e-3):
            raise DataError(
                f"The sidecar {path} has a RepetitionTime of {stated:g} s, but a VolumeTiming "
                f"with steps of {step:g} s. Remove the wrong one."
            )
        return step, f"the VolumeTiming of the sidecar {path}"

    def start_time(self, tr: float, notes: list[str]) -> float:
        """Return the time of the first volume on the clock of the events, in seconds."""
        return self._stated_start(tr, notes) + self._first_listed(notes)

    def _stated_start(self, tr: float, notes: list[str]) -> float:
        if (path := self._nearest("StartTime")) is None:
            return 0.0
        start, length = self.files[path]["StartTime"], tr * self.scan.image.shape[3]
        if not _is_number(start) or abs(start) >= length:
            raise DataError(
                f"The sidecar {path} has a StartTime of {start!r}, for a run of {length:g} s. Give "
                "the time of the first volume as a number of seconds, or remove the field."
            )
        if start:
            notes.append(
                f"The StartTime of {start:g} s in the sidecar {path} was applied: the first "
                "volume was taken at that time, on the clock of the onsets."
            )
        if abs(start) > tr:
            notes.append(
                f"The StartTime of {start:g} s in {path} is more than a TR, so slice timing does "
                "not explain it. Remove the field if the onsets count from the first volume."
            )
            warn(notes[-1])
        return float(start)

    def _first_listed(self, notes: list[str]) -> float:
        try:
            path = self._nearest("RepetitionTime", "VolumeTiming")
            if path is None or "VolumeTiming" not in self.files[path]:
                return 0.0
            first, _ = self._volume_timing(path)
        except DataError:  # A TR was given, and the fault was reported with it.
            return 0.0
        if first:
            notes.append(
                f"The VolumeTiming in {path} begins at {first:g} s, and the onsets were taken to "
                "be on that clock. If they count from the first volume, let the list begin at 0."
            )
            warn(notes[-1])
        return first
