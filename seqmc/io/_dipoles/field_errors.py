"""How a source's true field departs from that of a forward model.

A wrong conductivity at ``v`` acts as a further dipole there, in proportion to the source's electric
field, whose square falls with the sixth power of distance. So the error is a random sum of the
forward's own fields, mostly from around the source. To that come errors of single sensors, and
those that only move, scale or turn the source. MEG and EEG err independently.

The sizes are those of a fitted sphere, over the heads of ``evaluation/_studies/ensemble.py``.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from seqmc.io._dipoles.interpolation import Fields
from seqmc.models._dipoles.recording import Recording

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Sizes:
    """The sds of one modality's errors. All but ``shift``, in metres, are relative to the field."""

    volume: float
    sensors: float
    shift: float
    gain: float
    turn: float
    #: The whole error of the place and log amplitude of a weak source, fitted as if it had none.
    plain_shift: float
    plain_gain: float


SIZES = {
    "meg": Sizes(0.14, 0.015, 0.0008, 0.04, 0.02, 0.0018, 0.15),
    "eeg": Sizes(0.24, 0.06, 0.003, 0.14, 0.04, 0.005, 0.2),
}
#: A head's errors are one of these multiples of the sizes, with a prior for each kind of conductor.
#: A BEM follows the skull, and is taken to be good unless the data say otherwise.
LEVELS = np.array([0, 0.25, 0.5, 1, 1.7, 2.8])
PRIORS = {
    "sphere": np.array([0.04, 0.02, 0.16, 0.58, 0.17, 0.03]),
    "bem": np.array([0.6, 0.22, 0.12, 0.05, 0.009, 0.001]),
}
#: Conductivities err alike over about this distance, which softens the law near the source.
_EXTENT = 0.04


class Modality:
    """The errors of MEG or of EEG, in the weighted leading components that `fields` has."""

    def __init__(self, name: str, recording: Recording, fields: Fields, weights: Array) -> None:
        assert recording._colourer is not None
        kinds = np.array(recording.info.get_channel_types())
        own, size = (kinds == "eeg") == (name == "eeg"), len(weights)
        self.name, self.sizes = name, SIZES[name]
        whitener = recording.whitener[:size, own] * weights[:, None]
        colourer = recording._colourer[own, :size] / weights
        sources = fields.some[:: -(-len(fields.some) // 400)]
        everywhere = fields.on_grid(sources)
        # Each type of sensor is measured against its typical field, whatever the noise.
        power = ((everywhere[::4].reshape(-1, size) @ colourer.T) ** 2).mean(axis=0)
        units = np.array([np.sqrt(power[kinds[own] == kind].mean()) for kind in kinds[own]])
        units[units == 0] = 1
        #: From a field to this modality's part of it
        self.part = colourer.T @ whitener.T
        self._to_sensors = colourer.T / units
        self._positions, self._fields = fields.positions[sources], everywhere @ self.part
        self._powers = ((everywhere @ self._to_sensors) ** 2).sum(axis=(1, 2))
        self._sensors = (whitener * units) @ (whitener * units).T / own.sum()

    def spread(self, place: Array) -> Array:
        """Return the covariance of the error of a field of unit size from a place."""
        weight = (((self._positions - place) ** 2).sum(axis=1) + _EXTENT**2) ** -3
        weight *= self.sizes.volume**2 / max(weight @ self._powers, 1e-300)
        rows = (self._fields * np.sqrt(weight)[:, None, None]).reshape(-1, len(self.part))
        return np.asarray(rows.T @ rows + self.sizes.sensors**2 * self._sensors)

    def covariance(self, spread: Array, moment: Array, field: Array, slopes: Array) -> Array:
        """Return the covariance of the error of ``moment @ field``."""
        sizes, own = self.sizes, moment @ field
        turned = np.cross(np.eye(3), moment) @ field
        alike = np.vstack([sizes.shift * moment @ slopes, sizes.gain * own, sizes.turn * turned])
        alike = alike @ self.part
        return np.asarray(((own @ self._to_sensors) ** 2).sum() * spread + alike.T @ alike)


def modalities_of(recording: Recording, fields: Fields, weights: Array) -> list[Modality]:
    """Return the errors of each modality that the recording has."""
    names = {"eeg" if kind == "eeg" else "meg" for kind in recording.info.get_channel_types()}
    return [Modality(name, recording, fields, weights) for name in sorted(names)]
