"""From sets of tracks to the model's states, with moments drawn given the tracks."""

from __future__ import annotations

import numpy as np

from seqmc.inference._base.result import Arrays
from seqmc.inference._dipoles.window.annealing import Window
from seqmc.inference._dipoles.window.collapsed import (
    BIRTH,
    END,
    SOURCE,
    draw_moments,
    products_of,
    scratch_for,
)
from seqmc.inference._dipoles.window.prior import Sets
from seqmc.inference._method.fitting import Floats


def states_of(window: Window, sets: Sets, scales: Floats, rng: np.random.Generator) -> Arrays:
    """Return ``count``, ``source``, ``birth``, ``end`` and ``moment`` as (draw, time, ...).

    ``scales`` are (draw, recording, 2), and ``moment`` is (draw, recording, time, slot, 3).
    """
    steps, most, used = window.steps, window.dynamics.most, sets.used
    # Slots are in order of birth, and those of the first step in any order.
    order = np.where(used, sets.tracks[:, :, BIRTH] + rng.random(used.shape), np.inf).argsort()
    tracks = np.take_along_axis(sets.tracks, order[:, :, None], axis=1)
    states = {k: np.full((len(used), steps, most), -1) for k in ("source", "birth", "end")}
    count, times = np.zeros((len(used), steps), np.int64), np.arange(steps)
    for i in range(sets.counts.max()):
        track = tracks[:, i]
        alive = used[:, i, None] & (track[:, BIRTH, None] <= times) & (times < track[:, END, None])
        draw, t = np.nonzero(alive)
        for name, column in (("source", SOURCE), ("birth", BIRTH), ("end", END)):
            states[name][draw, t, count[draw, t]] = track[draw, column]
        count += alive

    # The few sources that were drawn are tabulated again, with the axes that no sensor sees.
    visited = np.unique(np.append(tracks[used][:, SOURCE], 0))
    tracks[:, :, SOURCE] = np.searchsorted(visited, tracks[:, :, SOURCE] * used)
    products = products_of(window.recordings, window.dynamics, visited)
    scratch = scratch_for(products, most)
    moment = rng.standard_normal((len(used), len(window.recordings), steps, most, 3))
    moment *= (states["source"] >= 0)[:, None, :, :, None]
    for k, each in enumerate(tracks):
        draw_moments(products, scratch, each, sets.counts[k], scales[k], moment[k])
    return {"count": count, **states, "moment": moment}


def single(states: Arrays) -> Arrays:
    """Return the declared states of a model of one recording."""
    kept = {name: states[name] for name in ("count", "source", "birth")}
    return kept | {"moment": states["moment"][:, 0]}
