"""An evoked response as the dipole models see it: whitened, binned, and with a noise model."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from seqmc.models._dipoles.anatomy import Anatomy
from seqmc.models._dipoles.forward_error import ForwardError
from seqmc.models._dipoles.samples import Samples
from seqmc.models._program.program import Lagged


@dataclass(frozen=True, eq=False)
class Noise:
    """Gaussian noise that is independent between components and autoregressive in time.

    With ``s = min(t, order)``, the sum over ``k`` of ``filters[s, k] * noise[t - k]`` is standard
    normal. The first steps have filters of lower order, so that the noise starts stationary.

    Attributes
    ----------
    filters : ndarray, shape (order + 1, order + 1, components)
        By stage and lag; zero where the lag exceeds the stage.
    """

    filters: NDArray[np.float64]

    @property
    def order(self) -> int:
        """How many earlier steps a step's noise depends on."""
        return len(self.filters) - 1

    def autocovariance(self, lags: int) -> NDArray[np.float64]:
        """Return the autocovariance (lags, components)."""
        result = np.empty((lags, self.filters.shape[2]))
        result[0] = self.filters[0, 0] ** -2
        for lag in range(1, lags):
            stage = min(lag, self.order)
            weights, earlier = self.filters[stage, : stage + 1], result[lag - stage : lag][::-1]
            result[lag] = -(weights[1:] * earlier).sum(axis=0) / weights[0]
        return result

    def standardise(self, series: NDArray[np.float64]) -> NDArray[np.float64]:
        """Apply the filters to an array of shape (..., time, components)."""
        steps = series.shape[-2]
        filters = self.filters[np.minimum(np.arange(steps), self.order)]
        result: NDArray[np.float64] = filters[:, 0] * series
        for lag in range(1, min(self.order + 1, steps)):
            result[..., lag:, :] += filters[lag:, lag] * series[..., :-lag, :]
        return result


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Recording:
    """An evoked response, prepared for the dipole models. Get one from `prepare_evoked`.

    Units are SI, and positions are in head coordinates. The components are whitened combinations
    of the channels, in falling order of how much of the sources' fields they see.

    Attributes
    ----------
    times : ndarray, shape (steps,)
        The centre of each step.
    step : float
        The length of a step.
    y : ndarray, shape (steps, components)
        The data.
    leadfield : ndarray, shape (sources, 3, components)
        The field of a unit moment along each of a source's axes.
    positions : ndarray, shape (sources, 3)
        Where the sources are.
    axes : ndarray, shape (sources, 3, 3)
        Each source's axes, as rows. A fixed-orientation source has one; its other rows are zero.
    moment_scale : float
        A typical size of a moment's components, chosen from the data.
    whitener : ndarray, shape (components, channels)
        From channels to components, projectors included.
    info : mne.Info
        The channels that are used.
    forward : mne.Forward
        The forward model, for export.
    anatomy : Anatomy
        The kind of head model, the transforms to the MRI and to MNI space, and the sources' labels.
    notes : tuple of str
        What was assumed or found on the way.
    """

    times: NDArray[np.float64]
    step: float
    y: NDArray[np.float64]
    leadfield: NDArray[np.float64]
    positions: NDArray[np.float64]
    axes: NDArray[np.float64]
    moment_scale: float
    whitener: NDArray[np.float64]
    info: Any = None
    forward: Any = None
    anatomy: Anatomy = field(default_factory=Anatomy)
    notes: tuple[str, ...] = ()
    _noise: Noise
    #: The window at the recording's own rate.
    _samples: Samples | None = None
    #: From components back to channels, with shape (channels, components).
    _colourer: NDArray[np.float64] | None = None
    #: What the estimates must add for the error of the forward, if that is allowed for.
    _error: ForwardError | None = None
    #: How many trials were averaged.
    _nave: float = 1
    #: The conductor, if the forward was made here, and all channels, reference ones among them.
    _sphere: Any = None
    _whole_info: Any = None
    #: What the models derive from the recording, such as neighbours.
    _cache: dict[Any, Any] = field(default_factory=dict, init=False)

    def __repr__(self) -> str:
        return (
            f"<Recording: {len(self.times)} steps of {1e3 * self.step:.3g} ms, {self.y.shape[1]} "
            f"components, {len(self.positions)} sources, noise of order {self._noise.order}>"
        )

    @property
    def data(self) -> xr.Dataset:
        """The data, as `sample` takes them."""
        return xr.Dataset({"y": (("time", "component"), self.y)}, {"time": self.times})

    @property
    def inputs(self) -> dict[str, NDArray[np.float64]]:
        """The earlier data at each step. The dipole models supply these by themselves."""
        shape = (self._noise.order, self.y.shape[1])
        return {"past": Lagged("y", shape).along(self.y)[:-1]} if shape[0] else {}
