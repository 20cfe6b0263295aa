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
from scipy.special import expit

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
    "meg": Sizes(0.15, 0.01, 0.0013, 0.135, 0.02, 0.0019, 0.16),
    "eeg": Sizes(0.22, 0.06, 0.0046, 0.18, 0.05, 0.005, 0.21),
}
#: A head's errors are multiples of the sizes: in each row, of those that show as a misfit and of
#: those that only move, scale or turn a source. Most of the second come from the skull's
#: conductivity and the centre's place, so they are not small just because the misfit is. A larger
#: misfit than the last is more likely made of sources.
_LEVELS = np.array([[0, 0], [0.25, 0.9], [0.5, 1], [1, 1], [1.6, 1.2]])
#: The prior of the rows. A BEM follows the skull, and is taken to be good unless the data object.
_PRIORS = {
    "sphere": np.array([0.02, 0.04, 0.2, 0.6, 0.14]),
    "bem": np.array([0.8, 0.09, 0.07, 0.03, 0.01]),
}
#: Conductivities err alike over about this distance, which softens the law near the source.
_EXTENT = 0.04
#: This share of the error comes from below this height (m), where the skull's base and the face are
#: far from round, however far away the source is.
_BELOW, _BASE = 0.35, 0.025


def levels_of(head_error: float | str, conductor: str) -> tuple[Array, Array]:
    """Return the squared multiples (level, 2) of the sizes that heads have, and their prior."""
    if head_error != "auto":
        return np.full((1, 2), float(head_error) ** 2), np.ones(1)
    return _LEVELS**2, _PRIORS.get(conductor, (_PRIORS["sphere"] + _PRIORS["bem"]) / 2)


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
        low = expit((_BASE - self._positions[:, 2]) / 0.01)
        self._base = low / low.sum() / np.maximum(self._powers, 0.01 * self._powers.mean() + 1e-300)
        self._sensors = (whitener * units) @ (whitener * units).T / own.sum()

    def spread(self, place: Array) -> Array:
        """Return the covariance of the error of a field of unit size from a place."""
        weight = (((self._positions - place) ** 2).sum(axis=1) + _EXTENT**2) ** -3
        weight *= (1 - _BELOW) / max(weight @ self._powers, 1e-300)
        weight += _BELOW * self._base
        weight *= self.sizes.volume**2
        rows = (self._fields * np.sqrt(weight)[:, None, None]).reshape(-1, len(self.part))
        return np.asarray(rows.T @ rows + self.sizes.sensors**2 * self._sensors)

    def covariance(self, spread: Array, moment: Array, field: Array, slopes: Array) -> Array:
        """Return the covariances of the two kinds of error of ``moment @ field``."""
        sizes, own = self.sizes, moment @ field
        turned = np.cross(np.eye(3), moment) @ field
        alike = np.vstack([sizes.shift * moment @ slopes, sizes.gain * own, sizes.turn * turned])
        alike = alike @ self.part
        power = ((own @ self._to_sensors) ** 2).sum()
        return np.array([power * spread, alike.T @ alike])


def modalities_of(recording: Recording, fields: Fields, weights: Array) -> list[Modality]:
    """Return the errors of each modality that the recording has."""
    names = {"eeg" if kind == "eeg" else "meg" for kind in recording.info.get_channel_types()}
    return [Modality(name, recording, fields, weights) for name in sorted(names)]
