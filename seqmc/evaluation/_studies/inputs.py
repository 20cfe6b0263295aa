"""The user's own data, for the parts of a study that need real recordings."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from seqmc._errors import DataError
from seqmc.io._dipoles.evoked import check_objects


@dataclass(frozen=True, eq=False)
class Inputs:
    """An evoked response as for `fit_dipoles`, and fMRI runs as for `fit_bold`. Either may lack."""

    evoked: Any = None
    forward: Any = None
    noise_cov: Any = None
    tmin: float | None = None
    tmax: float | None = None
    bold: Any = None
    events: Any = None
    mask: Any = None
    tr: float | None = None
    shift: float = 0.0

    def has(self, kind: str | None) -> bool:
        """Tell whether the data that a part needs were given."""
        return kind is None or (self.evoked if kind == "recording" else self.bold) is not None

    def check(self) -> None:
        """Read and check whatever was given."""
        for main, others in {
            "evoked": ("forward", "noise_cov", "tmin", "tmax"),
            "bold": ("events", "mask", "tr"),
        }.items():
            for name in others:
                if getattr(self, main) is None and getattr(self, name) is not None:
                    raise DataError(f"{name} was given without {main}, to which it belongs.")
        if self.has("recording"):
            check_objects(self.evoked, self.forward, self.noise_cov)
            start, end = self.window(0.0, np.inf).values()
            if not start < end:
                raise DataError(
                    f"The window from {start:.4g} to {end:.4g} s is empty. The recording runs "
                    f"from {self.evoked.times[0]:.4g} to {self.evoked.times[-1]:.4g} s."
                )
        if self.has("bold"):
            if self.events is None:
                raise DataError("bold was given without events. Give a table for each run.")
            self.runs  # noqa: B018

    def window(self, tmin: float, tmax: float) -> dict[str, float]:
        """Return ``tmin`` and ``tmax``: the user's, or else these, within the recording."""
        first, last = self.evoked.times[[0, -1]]
        return {
            "tmin": float(max(first, tmin if self.tmin is None else self.tmin)),
            "tmax": float(min(last, tmax if self.tmax is None else self.tmax)),
        }

    @cached_property
    def runs(self) -> Any:
        """The fMRI runs, as `read_runs` gives them."""
        from seqmc.io._bold.nifti import read_runs

        return read_runs(self.bold, self.events, mask=self.mask, tr=self.tr)

    @cached_property
    def digest(self) -> str:
        """Stands for the data, so that saved repeats are never reused for others."""
        digest = hashlib.sha256(repr((self.tmin, self.tmax, self.shift)).encode())
        arrays = []
        if self.has("recording"):
            info = self.evoked.info
            digest.update(repr((info.ch_names, info["bads"], self.evoked.nave)).encode())
            arrays += [self.evoked.data, self.evoked.times, [each["loc"] for each in info["chs"]]]
            arrays += [each["data"]["data"] for each in info["projs"]]
            arrays += [] if self.forward is None else [self.forward["sol"]["data"]]
            arrays += [] if self.noise_cov is None else [self.noise_cov.data]
        if self.has("bold"):
            experiment = self.runs.experiment
            digest.update(repr((experiment.tr, experiment.events.to_numpy().tolist())).encode())
            arrays += [self.runs.series, *[experiment.starts] * any(experiment.starts)]
        for array in arrays:
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()
