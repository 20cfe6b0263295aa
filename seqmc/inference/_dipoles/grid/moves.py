"""Metropolis-Hastings moves on the paths of static dipoles.

Sorrentino's move (equation 3.7) offers a dipole a neighbouring source for its whole lifetime, and
keeps its moments. The marginalized move integrates the dipole's moments out and redraws them, so a
deeper source is not rejected for needing a larger moment, and it also shifts the dipole's birth.

In the filter, the moves act on living dipoles born within a window, which bounds their cost.
Afterwards they sweep over the whole of each posterior draw, where deaths shift as well and short
tracks come and go. That parts the draws again, which resampling has made alike at early steps.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from seqmc._jit import array_at, atomic_add, atomic_load, jit
from seqmc.inference._base import frame as f
from seqmc.inference._dipoles.grid import lifetime
from seqmc.inference._dipoles.grid import store as s
from seqmc.inference._dipoles.grid import tracks as tr
from seqmc.inference._dipoles.grid import workspace as ws
from seqmc.inference._dipoles.grid.workspace import Workspace, below, random
from seqmc.inference._loop.pieces import NumbaPiece, frame_at, rows_at

#: The most steps by which one proposal shifts a birth or a death.
SHIFT = 3
#: A proposed new track ends after each step with this probability.
_ENDING = 0.3


@jit()
def _score(work: Workspace, buffer: int, own: int, source: int, birth: int, end: int) -> float:
    lifetime.assemble(work, buffer, own, source, birth, end)
    return float(lifetime.integrate(work, buffer, end - birth))


@jit()
def _neighbour(work: Workspace, source: int) -> tuple[int, float]:
    """Draw a source's neighbour, or itself if it has none, with the log ratio but for the data."""
    starts = array_at(work.neighbour_starts, work.sources + 1, np.int64)
    count = starts[source + 1] - starts[source]
    if count == 0:
        return source, 0.0
    new = array_at(work.neighbours, starts[work.sources], np.int64)[
        starts[source] + below(work, count)
    ]
    work.tried += 1
    favoured = ws.log_place(work, new) - ws.log_place(work, source)
    return new, math.log(count / (starts[new + 1] - starts[new])) + favoured


@jit()
def _move_source(work: Workspace, own: int) -> int:
    """Make Sorrentino's moves. Return the first step that changed, or ``end`` for none."""
    track, changed = tr.tracks_of(work)[own], work.end
    for _ in range(work.moves):
        source, ratio = _neighbour(work, track[tr.SOURCE])
        if (
            source != track[tr.SOURCE]
            and math.log(random(work)) < lifetime.relocated(work, own, source) + ratio
        ):
            work.accepted += 1
            track[tr.SOURCE], changed = source, track[tr.BIRTH]
    return int(changed)


@jit()
def _move_track(work: Workspace, own: int, floor: int, whole: bool) -> int:
    """Make the marginalized moves, and redraw the moments. Return the first step that changed."""
    track = tr.tracks_of(work)[own]
    source, birth, end, held = track[tr.SOURCE], track[tr.BIRTH], track[tr.END], 0
    current, changed = _score(work, held, own, source, birth, end), birth
    for _ in range(work.moves):
        new_source, new_birth, new_end, ratio = source, birth, end, 0.0
        kind, shift = random(work), 1 + int(SHIFT * random(work) ** 2)
        shift = shift if random(work) < 0.5 else -shift
        if kind < 0.7:
            new_source, ratio = _neighbour(work, source)
            if new_source == source:
                continue
        elif kind < 0.85 or not whole:
            new_birth += shift
        else:
            new_end += shift
        if not floor <= new_birth < new_end <= work.end:
            continue
        if new_source == source:
            ratio = tr.change_lifetime(work, birth, end, new_birth, new_end)
        proposed = (
            _score(work, 1 - held, own, new_source, new_birth, new_end) if ratio > -np.inf else 0.0
        )
        if math.log(random(work)) < proposed - current + ratio:
            work.accepted += new_source != source
            changed = min(changed, new_birth)
            source, birth, end, held, current = new_source, new_birth, new_end, 1 - held, proposed
        elif new_source == source:
            tr.change_lifetime(work, new_birth, new_end, birth, end)
    shifted = birth != track[tr.BIRTH]
    track[tr.SOURCE], track[tr.BIRTH], track[tr.END] = source, birth, end
    if shifted:
        tr.relabel(work, own)
    lifetime.redraw(work, held, own)
    return int(changed)


@jit()
def _sweep(work: Workspace, floor: int, whole: bool) -> int:
    """Move the tracks born from ``floor`` on: all of them, or the living. Return what changed."""
    tracks, changed = tr.tracks_of(work), work.end
    # The order is random, because an order by birth would depend on what the moves change.
    for j in range(work.track_count):
        other = j + below(work, work.track_count - j)
        for column in range(5):
            tracks[j, column], tracks[other, column] = tracks[other, column], tracks[j, column]
        if tracks[j, tr.BIRTH] >= floor and (whole or tracks[j, tr.END] == work.end):
            if work.proposal == ws.MARGINALIZED:
                changed = min(changed, _move_track(work, j, floor, whole))
            else:
                changed = min(changed, _move_source(work, j))
    return int(changed)


@jit()
def _add_or_remove(work: Workspace) -> None:
    """Make one reversible jump. A new track's source comes from its prior, which cancels."""
    tracks, count, adding = tr.tracks_of(work), work.track_count, random(work) < 0.5
    if adding:
        j, source, birth = count, ws.prior_source(work), below(work, work.end)
        end = birth + 1 + int(math.log(random(work)) / math.log(1 - _ENDING))
        if end > work.end or work.pool_used + end - birth > len(tr.pool_of(work)):
            return
    elif count == 0:
        return
    else:
        j = below(work, count)
        source, birth, end = tracks[j, tr.SOURCE], tracks[j, tr.BIRTH], tracks[j, tr.END]
    old, new = (birth, end) if adding else (end, birth)
    ratio = tr.change_lifetime(work, birth, old, birth, new)
    if ratio > -np.inf:
        offered = math.log(_ENDING / work.end) + (end - birth - 1) * math.log(1 - _ENDING)
        gain = _score(work, 0, j, source, birth, end) - offered - math.log(count + adding)
        ratio += gain if adding else -gain
    if not math.log(random(work)) < ratio:
        tr.change_lifetime(work, birth, new, birth, old)
    elif adding:
        tracks[j, tr.SOURCE], tracks[j, tr.BIRTH], tracks[j, tr.END] = source, birth, end
        work.track_count += 1
        tr.relabel(work, j)
        lifetime.redraw(work, 0, j)
    else:
        work.track_count -= 1
        for column in range(5):
            tracks[j, column] = tracks[count - 1, column]


@NumbaPiece
def move(address: int, start: int, stop: int, seed: np.uint64) -> int:
    """Move particles that have just been resampled."""
    frame = frame_at(address)
    if not frame[f.ANCESTORS, 0]:
        return f.SKIPPED
    mine = ws.claim(address, seed)
    work = array_at(mine, 1, ws.WORKSPACE)[0]
    last, nodes, floor = 1 + 5 * work.most, s.nodes_of(work), max(work.t - work.window, 0)
    previous, moved = rows_at(frame, f.PREVIOUS, last + 1), rows_at(frame, f.CURRENT, last + 1)
    ancestors = array_at(frame[f.ANCESTORS, 0], stop, np.int32)
    work.tried = work.accepted = 0
    for i in range(start, stop):
        node, oldest = int(previous[last, ancestors[i]]), work.t
        for k in range(int(nodes[node + s.COUNT])):
            birth = int(nodes[node + s.HEAD + s.WIDTH * k + s.LABEL]) // s.LABELS
            oldest = min(oldest, birth) if birth >= floor else oldest
        if oldest < work.t:
            reach = SHIFT * work.moves if work.proposal == ws.MARGINALIZED else 0
            tr.gather(work, node, max(max(oldest - reach, floor) - work.order - 1, 0), work.t)
            changed = _sweep(work, floor, False)
            node = tr.scatter(work, changed) if changed < work.t else node
        moved[last, i] = node
    atomic_add(frame[ws.ACCEPTANCE, 0] + 16 * (work.t - 1), work.tried)
    atomic_add(frame[ws.ACCEPTANCE, 0] + 16 * (work.t - 1) + 8, work.accepted)
    ws.release(mine)
    return f.DONE


@jit()
def draw_paths(
    address: int,
    seed: np.uint64,
    heads: NDArray[np.int64],
    sweeps: int,
    spare: int,
    out: NDArray[np.float64],
) -> None:
    """Fill ``out`` (draw, time, row) with the paths of nodes, swept in the store ``spare``."""
    mine = ws.claim(address, seed)
    work = array_at(mine, 1, ws.WORKSPACE)[0]
    own, steps, cancel = work.store, out.shape[1], frame_at(address)[f.CANCEL, 0]
    for draw in range(len(heads)):
        work.store, node = own, heads[draw]
        for _ in range(sweeps):
            tr.gather(work, node, 0, steps)
            _sweep(work, 0, True)
            for _ in range(2 + steps // 4 if work.proposal == ws.MARGINALIZED else 0):
                _add_or_remove(work)
            work.store = spare
            array_at(spare, 4, np.int64)[s.USED] = 0
            node = tr.scatter(work, 0)
        for step in range(steps - 1, -1, -1):
            s.unpack(work, node, out[draw, step])
            node = int(s.nodes_of(work)[node + s.PARENT])
        if atomic_load(cancel):
            break
    ws.release(mine)
