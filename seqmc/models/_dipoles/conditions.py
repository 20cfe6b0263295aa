"""Static dipoles that several conditions share.

There is one set of dipoles, with the prior of `static_dipoles` on their places and lifetimes. Each
has a moment for every condition, and these are independent. So any one condition has exactly the
prior that it has when fitted alone, and a Bayes factor against separate fits weighs only whether
the conditions have their dipoles in common.

The data are the conditions' components side by side, and ``moment`` is (dipole, condition, axis).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from seqmc._errors import ModelError, quoted
from seqmc.models._dipoles.grid import GridDipoles, _declare
from seqmc.models._dipoles.recording import Noise, Recording


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ConditionDipoles(GridDipoles):
    """Dipoles with a moment for each condition; see `shared_dipoles`."""

    #: The conditions by name. ``recording`` holds their components side by side, in this order.
    conditions: Mapping[str, Recording]

    def _identity(self, portable: bool) -> dict[str, Any] | None:
        parts = super()._identity(portable)
        sizes = [each.y.shape[1] for each in self.conditions.values()]
        return None if parts is None else parts | {"conditions": sizes}


def _of_order(noise: Noise, order: int) -> Any:
    """Return the filters of the same noise, as of a higher order."""
    filters = noise.filters[np.minimum(np.arange(order + 1), noise.order)]
    return np.pad(filters, [(0, 0), (0, order - noise.order), (0, 0)])


def side_by_side(recordings: list[Recording]) -> Recording:
    """Return one recording with the components of all."""
    first, order = recordings[0], max(each._noise.order for each in recordings)
    return Recording(
        times=first.times,
        step=first.step,
        y=np.hstack([each.y for each in recordings]),
        leadfield=np.concatenate([each.leadfield for each in recordings], axis=2),
        positions=first.positions,
        axes=first.axes,
        moment_scale=first.moment_scale,
        whitener=block_diag(*(each.whitener for each in recordings)),
        _noise=Noise(np.concatenate([_of_order(each._noise, order) for each in recordings], 2)),
    )


def _check(models: Mapping[str, Any]) -> None:
    for model in models.values():
        if not isinstance(model, GridDipoles) or model._dynamics.jumps is not None:
            raise ModelError(
                f"Conditions share static dipoles, but model gives {model.name}. Use "
                "model='static' or a function that calls sq.models.static_dipoles, or fit each "
                "condition by itself."
            )
        if model._changed:
            raise ModelError(
                f"With several conditions, model cannot replace {quoted(model._changed)}. Change "
                "only the priors and the options of static_dipoles, or fit each by itself."
            )
        if model._dynamics.count == 0:
            raise ModelError(
                "With several conditions, model must allow a dipole. The null model's evidence is "
                "in every result, as found.evidence.loc['none']."
            )
        if model._dynamics.anisotropy != 1:
            raise ModelError("With several conditions, anisotropy must be 1.")
    (one, first), *others = models.items()
    for other, model in others:
        tables = zip(vars(first._dynamics).values(), vars(model._dynamics).values(), strict=True)
        if first.params != model.params or not all(np.array_equal(*pair) for pair in tables):
            raise ModelError(
                f"The function given as model gives {one!r} and {other!r} different priors. "
                "Conditions share one, so its options must not depend on the data."
            )


def shared_dipoles(models: Mapping[str, Any]) -> ConditionDipoles:
    """Join the conditions' models of static dipoles, which must differ only in their data."""
    _check(models)
    first: GridDipoles = next(iter(models.values()))
    conditions = {name: model.recording for name, model in models.items()}
    recording = side_by_side(list(conditions.values()))
    sizes = [each.y.shape[1] for each in conditions.values()]
    declared = _declare(recording, first._dynamics, np.repeat(np.arange(len(sizes)), sizes))
    declared["coords"]["condition"] = list(conditions)
    joined = ConditionDipoles(
        name=f"{first.name} in {len(conditions)} conditions",
        priors=first._original.priors,
        **declared,
        recording=recording,
        params=first._original.params,
        conditions=conditions,
        _dynamics=first._dynamics,
    )
    return joined.replace(priors=first.priors) if first._own_priors else joined
