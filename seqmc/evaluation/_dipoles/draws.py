"""The draws of a dipole fit, in one form for every model."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc._compat import Result, groups_of
from seqmc._errors import DataError, ModelError
from seqmc.evaluation._base.evidence import Array, group, statistic
from seqmc.models._dipoles.base import DipoleModel
from seqmc.models._dipoles.grid import GridDipoles
from seqmc.models._dipoles.neighbours import source_tree
from seqmc.models._dipoles.recording import Recording

_GROUPS = {"smoothed": "posterior", "filtered": "filtered"}
#: Chains whose log evidence is within this of the best count equally.
_EVIDENCE_MARGIN = 5.0
#: A direction is unseen if its gain is below this share of the strongest direction's, and a moment
#: of typical size along it gives less than ``_FAINT_SIGNAL`` standard deviations of the noise.
_FAINT_GAIN, _FAINT_SIGNAL = 0.2, 2.0
#: The draws of moving dipoles whose fields are averaged at a step.
_FIELD_DRAWS = 50


@dataclass(frozen=True)
class Cloud:
    """The dipoles of all draws at one step, chain after chain. Unused slots have zero moment."""

    #: (draw,), summing to 1
    weight: Array
    #: (draw, slot)
    used: NDArray[np.bool_]
    source: NDArray[np.int64]
    #: (draw, slot, 3), in head coordinates, less the part of a moment that the sensors cannot see
    position: Array
    moment: Array
    #: The posterior mean of the whitened signal, (component,)
    field: Array


def chain_weights(log_evidence: Array) -> Array:
    """Weigh chains, which are on the first axis.

    Weights in proportion to the evidence would often leave one chain, whose few ancestors
    understate the uncertainty. Equal weights would trust a chain that has missed a source. So the
    weight is in proportion to the evidence, but capped at a margin below the best.
    """
    weights = np.exp(np.minimum(log_evidence - log_evidence.max(axis=0) + _EVIDENCE_MARGIN, 0))
    return np.asarray(weights / weights.sum(axis=0))


def _seen(leadfield: Array, moment_scale: float) -> Array:
    """Return the projectors (..., 3, 3) on the directions that the sensors see."""
    power, vectors = np.linalg.eigh(leadfield @ leadfield.swapaxes(-1, -2))
    faint = np.minimum(_FAINT_GAIN**2 * power[..., -1:], (_FAINT_SIGNAL / moment_scale) ** 2)
    return np.asarray((vectors * (power > faint)[..., None, :]) @ vectors.swapaxes(-1, -2))


class Draws:
    """The smoothed or filtered draws of a fit, checked against its model."""

    def __init__(self, model: Any, fit: Result, kind: str) -> None:
        model = getattr(model, "_recognised", model)
        if not isinstance(model, DipoleModel):
            raise ModelError(
                "model must come from sq.models.static_dipoles, random_walk_dipoles or "
                f"moving_dipoles; got {type(model).__name__}."
            )
        if kind not in _GROUPS:
            raise ModelError(f"kind must be 'smoothed' or 'filtered'; got {kind!r}.")
        self.model: Any = model
        self.recording: Recording = model.recording
        observed = group(fit, "observed_data").get("y")
        y = self.recording.y
        if observed is None or observed.shape != y.shape or not np.allclose(observed, y, atol=1e-6):
            raise DataError(
                "The fit was not made from this model's recording. Pass the result of "
                "sq.sample(model, model.recording.data, params=model.params)."
            )
        if kind == "filtered" and "condition" in fit.attrs:
            raise DataError(
                "Conditions are fitted over the whole window at once, so they have no filtered "
                "estimates. Fit this one by itself."
            )
        if _GROUPS[kind] not in groups_of(fit):
            raise DataError(
                f"The fit has no {kind} draws. Use kind='smoothed', or a sampler that keeps them, "
                "such as sq.DipoleSampler with filtered_draws above 0."
            )
        draws = group(fit, _GROUPS[kind])
        self.on_grid = isinstance(model, GridDipoles)
        place = "source" if self.on_grid else "position"
        if place not in draws or "moment" not in draws:
            raise DataError(f"The fit has no {place!r} and 'moment', so it is of another model.")
        self.place, self.moment = (
            draws.variables[name].transpose("chain", "draw", "time", ...).to_numpy()
            for name in (place, "moment")
        )
        if self.on_grid and self.place.max() >= len(self.recording.positions):
            raise DataError("The fit has sources that the model lacks, so it is of another model.")
        #: Whether a draw is a path of dipoles that keep their place, and are known by their birth
        self.static = kind == "smoothed" and "birth" in draws and self.on_grid
        is_still = isinstance(model, GridDipoles) and model._dynamics.jumps is None
        self.static = self.static and is_still and model._implemented
        if self.static:
            self.birth = draws.variables["birth"].transpose("chain", "draw", "time", ...).to_numpy()
        #: Of one among several conditions: each dipole's strength in all, laid out as ``place``
        self.strength = draws["strength"].to_numpy() if "strength" in draws else None
        self.chains, self.draws, _, self.slots = self.moment.shape[:4]
        self.steps = observed.get_index("time").get_indexer(draws.get_index("time"))
        if kind == "filtered" and "log_predictive" in group(fit, "sample_stats"):
            evidence = statistic(fit, "log_predictive").cumsum(axis=1)[:, self.steps]
        else:
            evidence = statistic(fit, "log_marginal_likelihood")[:, None].repeat(len(self.steps), 1)
        #: (chain, time)
        self.weights = chain_weights(evidence)
        if self.on_grid:
            known = np.flatnonzero(np.bincount(self.place.ravel() + 1)[1:])
            self._to_head = np.zeros((len(self.recording.positions), 3, 3))
            typical = model._original.params["moment_scale"]
            for part in np.array_split(known, len(known) // 1000 + 1):
                seen = _seen(self.recording.leadfield[part], typical)
                self._to_head[part] = seen @ self.recording.axes[part]

    def in_head(self, source: NDArray[np.int64], moment: Array) -> Array:
        """Take moments (..., 3) along their sources' axes to head coordinates, as far as seen."""
        return np.asarray(np.einsum("...a,...ab->...b", moment, self._to_head[source]))

    @cached_property
    def spacing(self) -> float:
        """The typical distance between neighbouring sources; 0 for dipoles in continuous space."""
        positions = self.recording.positions
        if not self.on_grid or len(positions) < 2:
            return 0.0
        sample = positions[:: max(1, len(positions) // 200)]
        return float(np.median(source_tree(self.recording)[0].query(sample, k=2)[0][:, 1]))

    def weight(self, t: int) -> Array:
        """Return the weight of each draw."""
        return np.repeat(self.weights[:, t] / self.draws, self.draws)

    def sources(self, t: int) -> NDArray[np.int64]:
        """Return each dipole's source, or the nearest one, as (draw, slot); -1 if unused."""
        place = self.place[:, :, t].reshape(-1, *self.place.shape[3:])
        return np.asarray(place if self.on_grid else source_tree(self.recording)[0].query(place)[1])

    def cloud(self, t: int) -> Cloud:
        """Return the dipoles at a step."""
        weight, source = self.weight(t), self.sources(t)
        moment = self.moment[:, :, t].reshape(-1, self.slots, 3)
        if not self.on_grid:
            position = self.place[:, :, t].reshape(moment.shape)
            field = self._moving_field(weight, position, moment)
            if not self.model._head.electrodes.size:
                # MEG does not see a radial moment in a sphere.
                radial = position - self.model._head.centre
                squares = np.maximum((radial**2).sum(axis=-1, keepdims=True), 1e-300)
                moment = moment - radial * (moment * radial).sum(axis=-1, keepdims=True) / squares
            return Cloud(weight, source >= 0, source, position, moment, field)

        filled = (source >= 0).any(axis=0)
        source, moment = source[:, filled], moment[:, filled]
        used = source >= 0
        present, index = np.unique(source[used], return_inverse=True)
        total = np.zeros((len(present), 3))
        np.add.at(total, index, (moment * weight[:, None, None])[used])
        field = np.tensordot(total, self.recording.leadfield[present], 2)
        moment = self.in_head(source, moment * used[..., None])
        return Cloud(weight, used, source, self.recording.positions[source], moment, field)

    def dipoles(self, draw: int, steps: slice) -> Iterator[tuple[int, Array, Array]]:
        """Yield the source, place and moments (step, 3) of one draw's dipoles at some steps."""
        place, moment = (
            each[divmod(draw, self.draws)][steps] for each in (self.place, self.moment)
        )
        if not self.on_grid:
            yield from ((-1, place[0, slot], moment[:, slot]) for slot in range(self.slots))
            return
        for source in np.unique(place[place >= 0]).tolist():
            moments = moment[place == source] @ self.recording.axes[source]
            yield source, self.recording.positions[source], moments

    def field_at(self, source: int, position: Array) -> tuple[Array, Array]:
        """Return a lead field (3, component) in head coordinates, and its seen part's projector."""
        if self.on_grid:
            fields = self.recording.axes[source].T @ self.recording.leadfield[source]
            return fields, self._to_head[source].T @ self._to_head[source]
        from seqmc.inference._dipoles.moving.fields import lead_field

        constants, fields = self._setup.record, np.empty((3, self.recording.y.shape[1]))
        lead_field(constants, position.astype(float), np.empty((5, constants["sensors"])), fields)
        return fields, _seen(fields, self.recording.moment_scale)

    @cached_property
    def _setup(self) -> Any:
        from seqmc.inference._dipoles.moving.fields import Setup

        return Setup(self.model)

    def _moving_field(self, weight: Array, position: Array, moment: Array) -> Array:
        """Return the mean field of a systematic sample of the draws."""
        from seqmc.inference._dipoles.moving.fields import lead_field

        chosen = np.searchsorted(np.cumsum(weight), (np.arange(_FIELD_DRAWS) + 0.5) / _FIELD_DRAWS)
        constants, components = self._setup.record, self.recording.y.shape[1]
        scratch, leadfield = np.empty((5, constants["sensors"])), np.empty((3, components))
        field = np.zeros(components)
        places, moments = (each[chosen].reshape(-1, 3) for each in (position, moment))
        for place, vector in zip(places, moments, strict=True):
            lead_field(constants, place, scratch, leadfield)
            field += vector @ leadfield
        return field / _FIELD_DRAWS
