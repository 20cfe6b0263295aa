"""The timing of an fMRI experiment."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False, repr=False)
class Experiment:
    """When the volumes were taken and the stimuli shown. Get one from `read_experiment`.

    Volume ``k`` of a run is taken at ``k * tr`` seconds. The models see the runs end to end.

    Attributes
    ----------
    tr : float
        Seconds between volumes.
    volumes : tuple of int
        The length of each run.
    events : DataFrame
        ``run`` (from 0), ``onset`` and ``duration`` in seconds, ``amplitude`` and ``trial_type``.
    notes : tuple of str
        What was assumed or left out when the events were read.
    """

    tr: float
    volumes: tuple[int, ...]
    events: pd.DataFrame
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return (
            f"<Experiment: {len(self.volumes)} run(s), {sum(self.volumes)} volumes of "
            f"{self.tr:g} s, {len(self.events)} events of {len(self.trial_types)} type(s)>"
        )

    @property
    def trial_types(self) -> tuple[str, ...]:
        """The types of trial, in alphabetical order."""
        return tuple(sorted(set(self.events["trial_type"])))

    @property
    def run(self) -> NDArray[np.int64]:
        """The run of each volume."""
        return np.repeat(np.arange(len(self.volumes)), self.volumes)

    @property
    def times(self) -> NDArray[np.float64]:
        """The time of each volume within its run."""
        return self.tr * np.concatenate([np.arange(count) for count in self.volumes])

    def _delivered(self, run: int, times: Any, pooled: bool) -> NDArray[np.float64]:
        """Return the integral of a run's stimulus up to each time, with shape (times, types)."""
        events = self.events[self.events["run"] == run]
        types = self.trial_types
        total = np.zeros((len(times), 1 if pooled else len(types)))
        for event in events.itertuples():
            column = 0 if pooled else types.index(event.trial_type)
            total[:, column] += event.amplitude * np.clip(times - event.onset, 0, event.duration)
        return total
