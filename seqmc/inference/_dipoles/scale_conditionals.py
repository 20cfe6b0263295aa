"""What whole paths of dipoles say of a model's scales.

Each scale multiplies ``n`` independent standard normals: the innovations of the noise, or the
newborn moments and the survivors' steps. If ``S`` is the sum of the products' squares, then::

    log p(paths, data | scale) = -n log(scale) - S / (2 scale**2) + constant
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from seqmc.inference._base.result import Arrays
from seqmc.models._dipoles.base import DipoleModel
from seqmc.models._dipoles.grid import Dynamics, GridDipoles

Array = NDArray[np.float64]
#: Gives each dipole's row (draw, time, dipole) in a table of lead fields, and the table.
LeadFields = Callable[[DipoleModel, Arrays], tuple[NDArray[np.int64], Array]]

#: Values of the fields that are held at a time.
_CHUNK = 2**21


def noise_squares(
    model: DipoleModel, y: Array, paths: Arrays, lead_fields: LeadFields
) -> tuple[Array, Array]:
    """Return the noise scale's ``n`` and ``S`` for paths (draw, time, ...)."""
    squares, size = np.empty(len(paths["moment"])), max(1, _CHUNK // y.size)
    for start in range(0, len(squares), size):
        part = {name: values[start : start + size] for name, values in paths.items()}
        rows, table = lead_fields(model, part)
        rows = rows.reshape(-1, rows.shape[-1])
        at, slot = np.nonzero(rows >= 0)
        moments = part["moment"].reshape(*rows.shape, 3)[at, slot]
        columns = 3 * rows[at, slot, None] + np.arange(3)
        amounts = sparse.csr_array(
            (moments.ravel(), (at.repeat(3), columns.ravel())), shape=(len(rows), 3 * len(table))
        )
        fields = (amounts @ table.reshape(-1, y.shape[1])).reshape(-1, *y.shape)
        innovations = model.recording._noise.standardise(y - fields)
        squares[start : start + size] = np.einsum("dtm,dtm->d", innovations, innovations)
    return np.full(len(squares), float(y.size)), squares


def _step_squares(before: Array, after: Array, prior: Any) -> Array:
    """Return the squared length of the noise that takes moments (..., 3) to the next step's."""
    step = (after - prior.kept * before) / prior.step_sd
    along = (step * before).sum(axis=-1) ** 2 / np.maximum((before**2).sum(axis=-1), 1e-300)
    excess = 1 - 1 / getattr(prior, "anisotropy", 1)
    return np.asarray((step**2).sum(axis=-1) - excess * along)


def _origins(
    prior: Dynamics, before: Arrays, after: Arrays, scale: Array, rng: np.random.Generator
) -> NDArray[np.int64]:
    """Draw the slot that each survivor of a death had. Dipoles of the first step can look alike."""
    slots = np.arange(prior.most)
    origins = np.minimum(slots + (slots >= slots[:, None]), prior.most - 1)
    # The axes are the draw, the dipole that may have died, and the survivor.
    old, new = before["source"][:, origins].astype(np.int64), after["source"][:, None]
    if prior.jumps is None:
        chance = 1.0 * (old == new)
    else:
        reached = prior.jumps.targets[old] == new[..., None]
        chance = (prior.jumps.probabilities[old] * reached).sum(axis=-1)
    chance *= before["birth"][:, origins] == after["birth"][:, None]
    squares = _step_squares(before["moment"][:, origins], after["moment"][:, None], prior)
    with np.errstate(divide="ignore"):
        terms = np.log(chance) - squares / (2 * scale[:, None, None] ** 2)
    scores = np.where(new >= 0, terms, 0).sum(axis=-1) + rng.gumbel(size=old.shape[:2])
    return np.asarray(origins[np.where(before["source"] >= 0, scores, -np.inf).argmax(axis=1)])


def _moment_squares(model: Any, paths: Arrays, scale: Array, rng: np.random.Generator) -> Array:
    moment = paths["moment"]
    squares = (moment[:, 0] ** 2).sum(axis=(1, 2))
    if not isinstance(model, GridDipoles):
        steps = _step_squares(moment[:, :-1], moment[:, 1:], model._motion)
        return np.asarray(squares + steps.sum(axis=(1, 2)))
    prior, count = model._dynamics, paths["count"]
    for t in range(1, moment.shape[1]):
        before, died = moment[:, t - 1].copy(), np.flatnonzero(count[:, t] < count[:, t - 1])
        if len(died):
            old, new = ({k: v[died, step] for k, v in paths.items()} for step in (t - 1, t))
            before[died] = before[died[:, None], _origins(prior, old, new, scale[died], rng)]
        newborn, steps = paths["birth"][:, t] == t, _step_squares(before, moment[:, t], prior)
        terms = np.where(newborn, (moment[:, t] ** 2).sum(axis=-1), steps)
        squares += (terms * (paths["source"][:, t] >= 0)).sum(axis=1)
    return np.asarray(squares)


def moment_squares(
    model: DipoleModel, paths: Arrays, scale: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return the moment scale's ``n`` and ``S``, for paths that were drawn at ``scale``."""
    used = paths["source"] >= 0 if "source" in paths else np.ones(paths["moment"].shape[:-1])
    return 3.0 * used.sum(axis=(1, 2)), _moment_squares(model, paths, scale, rng)
