"""Simulated sources in the noise of a real recording, taken from before its stimulus."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from seqmc._errors import DataError, held_warnings
from seqmc.evaluation._dipoles.sensors import SimulatedHead
from seqmc.evaluation._dipoles.simulator import SimulatedDipole, simulate_evoked
from seqmc.evaluation._studies.inputs import Inputs
from seqmc.io._dipoles.evoked import prepare_evoked

#: The last seconds before the stimulus become the response, and those before them its baseline.
DURATION = 0.11
_BASELINE = 0.08


class RealNoise:
    """A recording's noise and covariance, and a simulated head under its sensors."""

    def __init__(self, inputs: Inputs, spacing: float) -> None:
        kind = "meg" if "meg" in inputs.evoked else "eeg"
        noise = inputs.evoked.copy().pick(kind, exclude="bads", verbose="error")
        self.noise = noise.crop(tmax=0, verbose="error").shift_time(DURATION)
        self.noise_cov, self.head = inputs.noise_cov, SimulatedHead(noise.info, spacing=spacing)
        self.head.forward  # noqa: B018

    def respond(self, dipoles: Sequence[SimulatedDipole]) -> tuple[Any, Any, Any]:
        """Return ``evoked, forward, noise_cov`` with the dipoles' field added from time 0 on."""
        evoked = self.noise.copy()
        timing: dict[str, Any] = {"duration": DURATION, "sfreq": evoked.info["sfreq"]}
        signal = simulate_evoked(dipoles, self.head, baseline=0, **timing).truth["signal"]
        signal = signal.reindex(time=evoked.times, method="nearest").where(lambda s: s.time >= 0, 0)
        for name in self.head.info.ch_names:
            evoked.data[evoked.ch_names.index(name)] += signal.sel(channel=name).values
        return evoked, self.head.forward, self.noise_cov


def check(inputs: Inputs) -> None:
    """Refuse a recording whose noise cannot be used."""
    if not inputs.has("recording"):
        return
    if (before := -inputs.evoked.times[0]) < DURATION + _BASELINE:
        raise DataError(
            f"This study takes its noise from the {DURATION + _BASELINE:.2f} s before the "
            f"stimulus, and the recording has {max(before, 0):.2f} s."
        )
    if inputs.noise_cov is None:
        raise DataError("The baselines need a noise covariance (noise_cov=, or --cov).")
    with held_warnings():
        prepare_evoked(inputs.evoked, inputs.forward, inputs.noise_cov, spacing=0.03)
