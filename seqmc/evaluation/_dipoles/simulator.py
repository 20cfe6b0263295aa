"""Evoked responses simulated from known dipoles."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from seqmc._errors import DataError
from seqmc.evaluation._dipoles.sensors import SimulatedHead

Array = NDArray[np.float64]
OverTime = ArrayLike | Callable[[Array], ArrayLike]

#: The sd of sensor noise at level 1, about what an average of 100 trials leaves.
_SENSOR_SD = {"grad": 4e-13, "mag": 1.5e-14, "eeg": 3e-7}
#: Background activity has this many times the sensors' variance, on average over the channels.
_BACKGROUND_POWER = 2.0
#: The time over which the background's correlation falls to 1/e.
_BACKGROUND_SECONDS = 0.02


@dataclass(frozen=True, eq=False)
class SimulatedDipole:
    """A source for `simulate_evoked`, in SI units and head coordinates.

    What changes over time is an array with a row for each sample from time 0 on, or a function
    that takes the times of those samples and returns such an array.

    Parameters
    ----------
    position : array_like of shape (3,) or (samples, 3), or callable
        Where it is, on the grid or off it.
    moment : array_like of shape (3,) or (samples, 3), or callable
        Its moment where the waveform is 1. A strong source has about 50e-9 A m.
    waveform : {"constant", "bell"}, array_like of shape (samples,) or callable
        What multiplies the moment. A bell is a squared sine that peaks midway from start to stop.
    start, stop : float
        It exists at times with ``start <= time < stop``; by default from 0 to the end.
    """

    position: OverTime
    moment: OverTime
    _: KW_ONLY
    waveform: str | OverTime = "constant"
    start: float = 0.0
    stop: float | None = None

    def _course(self, times: Array, duration: float) -> tuple[Array, Array, NDArray[np.bool_]]:
        """Return the position, the moment and whether it is active, at each time."""
        stop = duration if self.stop is None else self.stop
        # The slack keeps a boundary that falls on a sample from depending on rounding.
        alive = (times >= self.start - 1e-9) & (times < stop - 1e-9)
        if self.start < 0 or not alive.any():
            raise DataError(
                f"A dipole from {self.start} to {stop} s must start at 0 or later and cover a "
                f"sample before the duration of {duration} s. Times are in seconds."
            )
        if not isinstance(self.waveform, str):
            waveform = _over_time("waveform", self.waveform, times, ())
        elif self.waveform == "constant":
            waveform = np.ones(len(times))
        elif self.waveform == "bell":
            waveform = np.sin(np.pi * (times - self.start) / (stop - self.start)) ** 2
        else:
            raise DataError(f"A named waveform is 'constant' or 'bell', not {self.waveform!r}.")
        moment = _over_time("moment", self.moment, times, (3,)) * (alive * waveform)[:, None]
        active = np.asarray(moment.any(axis=1))
        return _over_time("position", self.position, times, (3,)), moment, active


class SimulatedEvoked(NamedTuple):
    """What `simulate_evoked` returns.

    Attributes
    ----------
    evoked : mne.Evoked
        The data, with ``nave`` 1. EEG has an average reference as a projector.
    forward : mne.Forward
        The head's forward model. Every simulation from that head shares it.
    noise_cov : mne.Covariance
        The exact covariance of one sample's noise.
    truth : xarray.Dataset
        ``position`` (NaN while inactive) and ``moment`` (time, dipole, axis), ``active``
        (time, dipole), ``count`` (time) and the noiseless ``signal`` (time, channel).
        The attributes ``snr`` and ``noise_level`` hold the values that were used.
    """

    evoked: Any
    forward: Any
    noise_cov: Any
    truth: xr.Dataset


def simulate_evoked(
    dipoles: Sequence[SimulatedDipole],
    head: SimulatedHead | None = None,
    *,
    true_head: SimulatedHead | None = None,
    duration: float = 0.1,
    baseline: float = 0.2,
    sfreq: float = 500.0,
    noise: str = "white",
    noise_level: float | None = None,
    snr: float | None = None,
    random_seed: int | np.random.Generator | None = None,
) -> SimulatedEvoked:
    """Simulate an evoked response from known dipoles.

    Parameters
    ----------
    dipoles : sequence of SimulatedDipole
        The sources. With none, the data are noise.
    head : SimulatedHead, optional
        The sensors and the forward model. The default, 306 MEG channels around a sphere with a
        10 mm grid, is built at each call: pass one to simulate many times.
    true_head : SimulatedHead, optional
        Makes the data instead of `head`, so that the returned forward is somewhat wrong, as it
        is for real data. It needs the same channels.
    duration, baseline : float
        Seconds from time 0 on, and seconds of noise alone before it.
    sfreq : float
        Samples per second.
    noise : {"white", "realistic"}
        White noise is independent between sensors and samples. Realistic noise adds slow activity
        all over the brain, with twice that variance and a correlation time of 20 ms.
    noise_level : float, optional
        Multiplies the noise. At 1, the default, the sensors' own noise has an sd of 4 fT/cm,
        15 fT and 0.3 microvolts.
    snr : float, optional
        Sets the level instead: the root mean square of the signal, in units of each channel's
        noise sd, over all channels and the samples at which a dipole is active. In decibels it
        is ``20 log10(snr)``.
    random_seed : int or numpy.random.Generator, optional
        Seeds the noise.

    Returns
    -------
    SimulatedEvoked
        The named tuple ``evoked, forward, noise_cov, truth``.
    """
    import mne

    _check(duration, baseline, sfreq, noise, noise_level, snr)
    head = head or SimulatedHead()
    maker = true_head or head
    names = head.info.ch_names
    if maker.info.ch_names != names:
        raise DataError("true_head has other channels than head. Give both the same sensors.")
    times = np.arange(-round(baseline * sfreq), round(duration * sfreq)) / sfreq
    truth = _truth(dipoles, maker, times, duration)
    signal = truth["signal"].values

    unit_noise, covariance = _noise(maker, noise, times, sfreq, np.random.default_rng(random_seed))
    active = signal[truth["count"].values > 0]
    strength = float(np.sqrt(np.mean(active**2 / np.diag(covariance)))) if len(active) else 0.0
    if snr is not None and not strength:
        raise DataError("snr needs a dipole with a field. Give noise_level instead.")
    level = strength / snr if snr is not None else noise_level or 1.0
    truth.attrs.update(snr=strength / level, noise_level=level)

    info = _with_rate(head.info, sfreq)
    data = (signal + level * unit_noise).T
    evoked = mne.EvokedArray(data, info, times[0], comment="Simulated", verbose="error")
    if "eeg" in evoked:
        evoked.set_eeg_reference(projection=True, verbose="error")
    # The covariance is exact, as if from a very long recording.
    noise_cov = mne.Covariance(level**2 * covariance, list(names), [], [], 10**6, verbose="error")
    return SimulatedEvoked(evoked, head.forward, noise_cov, truth)


def _check(
    duration: float,
    baseline: float,
    sfreq: float,
    noise: str,
    noise_level: float | None,
    snr: float | None,
) -> None:
    positive = {"duration": duration, "sfreq": sfreq, "noise_level": noise_level, "snr": snr}
    for name, value in positive.items():
        if value is not None and not 0 < value < np.inf:
            raise DataError(f"{name} must be positive and finite, not {value!r}.")
    if not 0 <= baseline < np.inf:
        raise DataError(f"baseline is a length in seconds, 0 or more, not {baseline!r}.")
    if round(duration * sfreq) < 1:
        raise DataError(f"A duration of {duration} s holds no sample at {sfreq} Hz.")
    if noise not in ("white", "realistic"):
        raise DataError(f"noise must be 'white' or 'realistic', not {noise!r}.")
    if snr is not None and noise_level is not None:
        raise DataError("snr and noise_level both set the size of the noise. Give one of them.")


def _over_time(name: str, value: OverTime, times: Array, shape: tuple[int, ...]) -> Array:
    values = np.asarray(value(times) if callable(value) else value, float)
    full = (len(times), *shape)
    if values.shape not in (shape, full):
        raise DataError(f"A dipole's {name} must have shape {shape} or {full}, not {values.shape}.")
    if not np.isfinite(values).all():
        raise DataError(f"A dipole's {name} must be finite.")
    return np.broadcast_to(values, full)


def _truth(
    dipoles: Sequence[SimulatedDipole], head: SimulatedHead, times: Array, duration: float
) -> xr.Dataset:
    position = np.full((len(times), len(dipoles), 3), np.nan)
    moment = np.zeros_like(position)
    active = np.zeros(position.shape[:2], bool)
    after = times >= 0
    for index, dipole in enumerate(dipoles):
        course = dipole._course(times[after], duration)
        position[after, index], moment[after, index], active[after, index] = course
    position[~active] = np.nan
    signal = np.zeros((len(times), len(head.info.ch_names)))
    if active.any():
        fields = np.einsum("nac,na->nc", head.fields(position[active]), moment[active])
        np.add.at(signal, np.nonzero(active)[0], fields)
    return xr.Dataset(
        {
            "position": (("time", "dipole", "axis"), position),
            "moment": (("time", "dipole", "axis"), moment),
            "active": (("time", "dipole"), active),
            "count": ("time", active.sum(axis=1)),
            "signal": (("time", "channel"), signal),
        },
        {
            "time": times,
            "dipole": np.arange(len(dipoles)),
            "axis": list("xyz"),
            "channel": list(head.info.ch_names),
        },
    )


def _noise(
    head: SimulatedHead, kind: str, times: Array, sfreq: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return noise at level 1, with shape (time, channels), and its covariance."""
    sd = np.array([_SENSOR_SD[channel] for channel in head.info.get_channel_types()])
    noise = sd * rng.standard_normal((len(times), len(sd)))
    if kind == "white":
        return noise, np.diag(sd**2)
    fields = head._background
    fields = fields * np.sqrt(_BACKGROUND_POWER / np.mean(np.sum((fields / sd) ** 2, axis=0)))
    memory = np.exp(-1 / (sfreq * _BACKGROUND_SECONDS))
    activity = rng.standard_normal((len(times), len(fields)))
    for step in range(1, len(times)):
        activity[step] = memory * activity[step - 1] + np.sqrt(1 - memory**2) * activity[step]
    return noise + activity @ fields, np.diag(sd**2) + fields.T @ fields


def _with_rate(source: Any, sfreq: float) -> Any:
    """Return the sensors of an ``Info`` at another rate, without its projectors and filters."""
    import mne

    info = mne.create_info(source.ch_names, sfreq, source.get_channel_types())
    if "eeg" in source.get_channel_types() and source["dig"]:
        info.set_montage(source.get_montage(), verbose="error")
    for channel, original in zip(info["chs"], source["chs"], strict=True):
        channel.update(original, loc=original["loc"].copy())
    info["dev_head_t"] = source["dev_head_t"]
    return info
