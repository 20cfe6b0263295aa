"""The data of simulation 1 (section 4.1.1), under the settings that the paper leaves open."""

from __future__ import annotations

import functools
import threading
from typing import Any, NamedTuple

import numpy as np

from seqmc.evaluation._dipoles.sensors import SimulatedHead
from seqmc.evaluation._dipoles.simulator import SimulatedDipole, simulate_evoked
from seqmc.evaluation._studies.heads import scattered_sources, shared_head
from seqmc.evaluation._studies.sorrentino.filters import AS_PUBLISHED
from seqmc.io._dipoles.evoked import prepare_evoked
from seqmc.models._dipoles.recording import Recording

STEPS, STRENGTH = 70, 30e-9
_RATE, _SOURCES, _INTERVAL = 1000.0, 5, 5
#: The shell that stands in for a cortex: from this far out, and down to this far below the centre.
SHELL, FLOOR = 0.045, 0.025

_lock = threading.Lock()


class Setting(NamedTuple):
    """What the paper does not state."""

    gradiometers: bool = False
    shell: bool = False
    #: A multiple of 4 fT/cm and 15 fT.
    noise: float = 1.0
    #: The steps for which a source lasts.
    life: int = 40
    #: The sd of a newborn moment's components in the paper's filters.
    moment_scale: float = STRENGTH


@functools.lru_cache(maxsize=2)
def _gradiometer_head(spacing: float, shell: bool) -> SimulatedHead:
    import mne

    info = SimulatedHead(spacing=spacing).info
    head = SimulatedHead(mne.pick_info(info, mne.pick_types(info, meg="grad")), spacing=spacing)
    if shell:
        offsets = head.positions - head.centre
        outer = np.linalg.norm(offsets, axis=1) > SHELL
        head.positions = head.positions[outer & (offsets[:, 2] > -FLOOR)]
    head.forward  # noqa: B018
    return head


class DataSet:
    """Five sources that set in one after another, in white noise."""

    def __init__(self, spacing: float, setting: Setting, seed: int) -> None:
        assert setting.gradiometers or not setting.shell
        with _lock:
            own = setting.gradiometers
            self._head = _gradiometer_head(spacing, setting.shell) if own else shared_head(spacing)
        self._noise, self._rng = setting.noise, np.random.default_rng(seed)
        positions, directions = scattered_sources(self._head, _SOURCES, self._rng)
        starts = _INTERVAL * np.arange(1, _SOURCES + 1)
        dipoles = [
            SimulatedDipole(at, STRENGTH * to, start=t / _RATE, stop=(t + setting.life) / _RATE)
            for at, to, t in zip(positions, directions, starts, strict=True)
        ]
        self._evoked, _, self._cov, self.truth = self._simulate(dipoles, baseline=0)

    def _simulate(self, dipoles: list[SimulatedDipole], **options: Any) -> Any:
        options |= {"duration": STEPS / _RATE, "sfreq": _RATE, "noise_level": self._noise}
        return simulate_evoked(dipoles, self._head, random_seed=self._rng, **options)

    def recording(self) -> Recording:
        """Return the samples as the paper takes them, with the noise's scale from the first 5."""
        cov = self._cov.copy()
        cov["data"] *= np.mean(self._evoked.data[:, :_INTERVAL] ** 2 / np.diag(cov.data)[:, None])
        data = self._evoked, self._head.forward, cov
        return prepare_evoked(*data, baseline=None, step=None, **AS_PUBLISHED)

    def with_baseline(self) -> tuple[Any, Any, Any]:
        """Return ``evoked, forward, noise_cov``: the same samples, after 200 ms of noise."""
        evoked = self._simulate([]).evoked
        evoked.data[:, -STEPS:] = self._evoked.data
        return evoked, self._head.forward, self._cov

    def sources(self) -> list[Any]:
        """Return the positions in mm of the sources that are active at each step."""
        active, positions = self.truth["active"].values, 1e3 * self.truth["position"].values
        return [at[on] for on, at in zip(active, positions, strict=True)]
