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

    Volume ``k`` of a run is taken at ``start + k * tr`` seconds, on the clock of that run's onsets.
    The models see the runs end to end.

    Attributes
    ----------
    tr : float
        Seconds between volumes.
    volumes : tuple of int
        The length of each run.
    events : DataFrame
        ``run`` (from 0), ``onset`` and ``duration`` in seconds, ``amplitude`` and ``trial_type``.
        A duration of 0 is an impulse, which delivers as much as 1 s of a block.
    notes : tuple of str
        What was assumed or left out when the events were read.
    starts : tuple of float
        The time of each run's first volume; by default 0.
    """

    tr: float
    volumes: tuple[int, ...]
    events: pd.DataFrame
    notes: tuple[str, ...] = ()
    starts: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        if not any(self.starts):
            object.__setattr__(self, "starts", (0.0,) * len(self.volumes))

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
        return np.repeat(self.starts, self.volumes) + self.tr * self._steps

    @property
    def _steps(self) -> NDArray[np.int64]:
        """The index of each volume within its run."""
        return np.concatenate([np.arange(count) for count in self.volumes])

    def _delivered(self, run: int, times: Any, pooled: bool, width: float) -> NDArray[np.float64]:
        """Return the integral of a run's stimulus up to each time, with shape (times, types).

        An impulse is spread over `width` around its onset. If that is an integrator's step, the
        two steps that share it put its mean time at the onset, wherever that falls between them.
        """
        events = self.events[self.events["run"] == run]
        types = self.trial_types
        total = np.zeros((len(times), 1 if pooled else len(types)))
        for event in events.itertuples():
            lag = times - event.onset
            if event.duration:
                amount = np.clip(lag, 0, event.duration)
            else:
                amount = np.clip(lag / width + 0.5, 0, 1)
            total[:, 0 if pooled else types.index(event.trial_type)] += event.amplitude * amount
        return total
