"""The distribution of a dipole model's scales, given whole paths of dipoles.

Each scale multiplies ``n`` independent standard normals: the innovations of the noise, or the
newborn moments and the survivors' steps. If ``S`` is their sum of squares and ``u`` the log of the
scale, both relative to the prior's median, then::

    log p(u | paths, data) = -u**2 / (2 spread**2) - n u - S exp(-2 u) / 2 + constant
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from seqmc.inference._plan import Arrays
from seqmc.models._dipoles.base import MOMENT_SPREAD, NOISE_SPREAD
from seqmc.models._dipoles.grid import Dynamics, GridDipoles

Array = NDArray[np.float64]

SPREADS = {"moment_scale": MOMENT_SPREAD, "noise_scale": NOISE_SPREAD}
#: Where the density is tabulated, in standard deviations from its mode. The right tail is longer.
_GRID = np.linspace(-7, 13, 400)
#: Values of the fields that are held at a time.
_CHUNK = 2**21


def _lead_fields(model: Any, paths: Arrays) -> tuple[NDArray[np.int64], Array]:
    """Return each dipole's row (draw, time, dipole) in a table of lead fields, and the table."""
    if isinstance(model, GridDipoles):
        return paths["source"].astype(np.int64), model.recording.leadfield
    from seqmc.inference._dipoles.moving_fields import Setup, lead_field

    places, rows = np.unique(paths["position"].reshape(-1, 3), axis=0, return_inverse=True)
    setup, table = Setup(model), np.empty((len(places), 3, model.recording.y.shape[1]))
    scratch = np.empty((5, setup.record["sensors"]))
    for place, out in zip(np.ascontiguousarray(places), table, strict=True):
        lead_field(setup.record, place, scratch, out)
    return rows.reshape(paths["position"].shape[:-1]), table


def _noise_squares(model: Any, y: Array, paths: Arrays) -> Array:
    squares, size = np.empty(len(paths["moment"])), max(1, _CHUNK // y.size)
    for start in range(0, len(squares), size):
        part = {name: values[start : start + size] for name, values in paths.items()}
        rows, table = _lead_fields(model, part)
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
    return squares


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


def _draw_log_scale(count: Array, squares: Array, spread: float, rng: np.random.Generator) -> Array:
    """Invert the distribution function of ``u``, which is tabulated around its mode."""
    mode = 0.5 * np.log((squares + 1) / (count + 1))
    for _ in range(50):
        pull = squares * np.exp(-2 * mode)
        curvature = spread**-2 + 2 * pull
        mode += np.clip((pull - count - mode / spread**2) / curvature, -1, 1)
    u = mode[:, None] + _GRID / np.sqrt(curvature)[:, None]
    density = -0.5 * (u / spread) ** 2 - count[:, None] * u - squares[:, None] * np.exp(-2 * u) / 2
    edges = np.exp(density - density.max(axis=1, keepdims=True)).cumsum(axis=1)
    cell = (edges < rng.random((len(u), 1)) * edges[:, -1:]).sum(axis=1)
    offset = _GRID[cell] + (_GRID[1] - _GRID[0]) * (rng.random(len(u)) - 0.5)
    return np.asarray(mode + offset / np.sqrt(curvature))


def redraw(model: Any, y: Array, paths: Arrays, logs: Arrays, rng: np.random.Generator) -> Arrays:
    """Make a Gibbs step of each ``u`` (draw,) in ``logs``, given paths (draw, time, ...)."""
    drawn, moment = {}, paths["moment"]
    for name, u in logs.items():
        median = model.params[name]
        if name == "noise_scale":
            count, squares = np.full(len(u), float(y.size)), _noise_squares(model, y, paths)
        else:
            used = paths["source"] >= 0 if "source" in paths else np.ones(moment.shape[:-1])
            count = 3.0 * used.sum(axis=(1, 2))
            squares = _moment_squares(model, paths, median * np.exp(u), rng)
        drawn[name] = _draw_log_scale(count, squares / median**2, SPREADS[name], rng)
    return drawn
