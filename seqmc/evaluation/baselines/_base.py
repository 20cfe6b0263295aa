"""The interface that the MEG and EEG baselines share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from seqmc.evaluation._base.evidence import Array
from seqmc.evaluation.baselines._problem import Problem
from seqmc.inference._base.options import check_count


@dataclass(frozen=True, eq=False, repr=False)
class Sources:
    """Dipoles that stay in place, in SI units and head coordinates.

    Attributes
    ----------
    times : ndarray, shape (time,)
        The samples of the window.
    positions : ndarray, shape (dipoles, 3)
        In the order found, or the strongest first. There may be none.
    moments : ndarray, shape (time, dipoles, 3)
        In A m.
    score : ndarray, shape (sources,)
        The method's map over the sources of the forward.
    activity : ndarray, shape (time, sources), or None
        That map at each sample, from `DSPM` and `MixedNorm`.
    """

    times: Array
    positions: Array
    moments: Array
    score: Array
    activity: Array | None = None

    def __repr__(self) -> str:
        places = [tuple(round(1e3 * x) for x in position) for position in self.positions]
        return f"<Sources: {len(self.times)} samples, dipoles at {places} mm>"


class Baseline(ABC):
    """A method that finds `Sources` in an evoked response."""

    def fit(
        self,
        evoked: Any,
        forward: Any,
        noise_cov: Any,
        *,
        tmin: float | None = None,
        tmax: float | None = None,
    ) -> Sources:
        """Find the sources of an evoked response.

        Channels, projectors and whitening are those of `prepare_evoked`. The mean before time 0 is
        subtracted, and the samples are not binned.

        Parameters
        ----------
        evoked : mne.Evoked
            MEG, EEG or both.
        forward : mne.Forward or None
            The candidate sources. None is a 5 mm grid in a sphere fitted to the head.
        noise_cov : mne.Covariance
            Of single trials.
        tmin, tmax : float, optional
            The window, in seconds. By default, all.

        Returns
        -------
        Sources

        Raises
        ------
        DataError
            If the recording cannot be used.
        """
        import mne

        with mne.use_log_level("error"):
            return self._solve(Problem(evoked, forward, noise_cov, tmin, tmax))

    @abstractmethod
    def _solve(self, problem: Problem) -> Sources: ...


def check_counts(**counts: int | None) -> None:
    """Refuse anything but None and positive integers."""
    for name, value in counts.items():
        if value is not None:
            check_count(name, value)
