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
from typing import Any

import numpy as np

from seqmc._jit import array_at, atomic_add, atomic_load, jit
from seqmc.inference import _frame as f
from seqmc.inference._dipoles import lifetime
from seqmc.inference._dipoles import store as s
from seqmc.inference._dipoles import tracks as tr
from seqmc.inference._dipoles import workspace as ws
from seqmc.inference._dipoles.workspace import below, random
from seqmc.inference._pieces import NumbaPiece, frame_at, rows_at

#: The most steps by which one proposal shifts a birth or a death.
SHIFT = 3
#: A proposed new track ends after each step with this probability.
_ENDING = 0.3
#: For Python integers, Numba would compile each callee once more.
_ZERO, _ONE = np.int64(0), np.int64(1)


@jit()
def _score(w: Any, which: int, j: int, v: int, birth: int, end: int) -> float:
    lifetime.assemble(w, which, j, v, birth, end)
    return float(lifetime.integrate(w, which, end - birth))


@jit()
def _change_lifetime(w: Any, birth: int, end: int, new_birth: int, new_end: int) -> float:
    """Replace a lifetime, which may be empty, in the tally; return the change in log prior."""
    first, last = min(birth, new_birth), max(end, new_end)
    before = tr.log_prior(w, first, last)
    tr.tally(w, birth, end, -_ONE)
    tr.tally(w, new_birth, new_end, _ONE)
    return float(tr.log_prior(w, first, last) - before)


@jit()
def _neighbour(w: Any, v: int) -> tuple[int, float]:
    """Draw a neighbour of a source, or itself if it has none, with the log Hastings ratio."""
    starts = array_at(w.neighbour_starts, w.sources + 1, np.int64)
    count = starts[v + 1] - starts[v]
    if count == 0:
        return v, 0.0
    new = array_at(w.neighbours, starts[w.sources], np.int64)[starts[v] + below(w, count)]
    w.tried += 1
    return new, math.log(count / (starts[new + 1] - starts[new]))


@jit()
def _move_source(w: Any, j: int) -> int:
    """Make Sorrentino's moves. Return the first step that changed, or ``end`` for none."""
    track, changed = tr.tracks_of(w)[j], w.end
    for _ in range(w.moves):
        v, ratio = _neighbour(w, track[tr.SOURCE])
        if v != track[tr.SOURCE] and math.log(random(w)) < lifetime.relocated(w, j, v) + ratio:
            w.accepted += 1
            track[tr.SOURCE], changed = v, track[tr.BIRTH]
    return int(changed)


@jit()
def _move_track(w: Any, j: int, floor: int, whole: bool) -> int:
    """Make the marginalized moves, and redraw the moments. Return the first step that changed."""
    track = tr.tracks_of(w)[j]
    v, birth, end, held = track[tr.SOURCE], track[tr.BIRTH], track[tr.END], _ZERO
    current, changed = _score(w, held, j, v, birth, end), birth
    for _ in range(w.moves):
        new_v, new_birth, new_end, ratio = v, birth, end, 0.0
        kind, shift = random(w), 1 + int(SHIFT * random(w) ** 2)
        shift = shift if random(w) < 0.5 else -shift
        if kind < 0.7:
            new_v, ratio = _neighbour(w, v)
            if new_v == v:
                continue
        elif kind < 0.85 or not whole:
            new_birth += shift
        else:
            new_end += shift
        if not floor <= new_birth < new_end <= w.end:
            continue
        if new_v == v:
            ratio = _change_lifetime(w, birth, end, new_birth, new_end)
        proposed = _score(w, 1 - held, j, new_v, new_birth, new_end) if ratio > -np.inf else 0.0
        if math.log(random(w)) < proposed - current + ratio:
            w.accepted += new_v != v
            changed = min(changed, new_birth)
            v, birth, end, held, current = new_v, new_birth, new_end, 1 - held, proposed
        elif new_v == v:
            _change_lifetime(w, new_birth, new_end, birth, end)
    shifted = birth != track[tr.BIRTH]
    track[tr.SOURCE], track[tr.BIRTH], track[tr.END] = v, birth, end
    if shifted:
        tr.relabel(w, j)
    lifetime.redraw(w, held, j)
    return int(changed)


@jit()
def _sweep(w: Any, floor: int, whole: bool) -> int:
    """Move the tracks born from ``floor`` on: all of them, or the living. Return what changed."""
    tracks, changed = tr.tracks_of(w), w.end
    # The order is random, because an order by birth would depend on what the moves change.
    for j in range(w.track_count):
        other = j + below(w, w.track_count - j)
        for column in range(5):
            tracks[j, column], tracks[other, column] = tracks[other, column], tracks[j, column]
        if tracks[j, tr.BIRTH] >= floor and (whole or tracks[j, tr.END] == w.end):
            if w.proposal == ws.MARGINALIZED:
                changed = min(changed, _move_track(w, j, floor, whole))
            else:
                changed = min(changed, _move_source(w, j))
    return int(changed)


@jit()
def _add_or_remove(w: Any) -> None:
    """Make one reversible jump. A new track's source comes from its prior, which cancels."""
    tracks, count, adding = tr.tracks_of(w), w.track_count, random(w) < 0.5
    if adding:
        j, v, birth = count, below(w, w.sources), below(w, w.end)
        end = birth + 1 + int(math.log(random(w)) / math.log(1 - _ENDING))
        if end > w.end or w.pool_used + end - birth > len(tr.pool_of(w)):
            return
    elif count == 0:
        return
    else:
        j = below(w, count)
        v, birth, end = tracks[j, tr.SOURCE], tracks[j, tr.BIRTH], tracks[j, tr.END]
    old, new = (birth, end) if adding else (end, birth)
    ratio = _change_lifetime(w, birth, old, birth, new)
    if ratio > -np.inf:
        offered = math.log(_ENDING / w.end) + (end - birth - 1) * math.log(1 - _ENDING)
        gain = _score(w, _ZERO, j, v, birth, end) - offered - math.log(count + adding)
        ratio += gain if adding else -gain
    if not math.log(random(w)) < ratio:
        _change_lifetime(w, birth, new, birth, old)
    elif adding:
        tracks[j, tr.SOURCE], tracks[j, tr.BIRTH], tracks[j, tr.END] = v, birth, end
        w.track_count += 1
        tr.relabel(w, j)
        lifetime.redraw(w, _ZERO, j)
    else:
        w.track_count -= 1
        for column in range(5):
            tracks[j, column] = tracks[count - 1, column]


@NumbaPiece
def move(address: int, start: int, stop: int, seed: Any) -> int:
    """Move particles that have just been resampled."""
    frame = frame_at(address)
    if not frame[f.ANCESTORS, 0]:
        return f.SKIPPED
    mine = ws.claim(address, seed)
    w = array_at(mine, 1, ws.WORKSPACE)[0]
    last, nodes, floor = 1 + 5 * w.most, s.nodes_of(w), max(w.t - w.window, 0)
    previous, moved = rows_at(frame, f.PREVIOUS, last + 1), rows_at(frame, f.CURRENT, last + 1)
    ancestors = array_at(frame[f.ANCESTORS, 0], stop, np.int32)
    w.tried = w.accepted = 0
    for i in range(start, stop):
        node, oldest = int(previous[last, ancestors[i]]), w.t
        for k in range(int(nodes[node + s.COUNT])):
            birth = int(nodes[node + s.HEAD + s.WIDTH * k + s.LABEL]) // s.LABELS
            oldest = min(oldest, birth) if birth >= floor else oldest
        if oldest < w.t:
            reach = SHIFT * w.moves if w.proposal == ws.MARGINALIZED else 0
            tr.gather(w, node, max(max(oldest - reach, floor) - w.order - 1, 0), w.t)
            changed = _sweep(w, floor, stop < 0)
            node = tr.scatter(w, changed) if changed < w.t else node
        moved[last, i] = node
    atomic_add(frame[ws.ACCEPTANCE, 0] + 16 * (w.t - 1), w.tried)
    atomic_add(frame[ws.ACCEPTANCE, 0] + 16 * (w.t - 1) + 8, w.accepted)
    ws.release(mine)
    return f.DONE


@jit()
def draw_paths(address: int, seed: Any, heads: Any, sweeps: int, spare: int, out: Any) -> None:
    """Fill ``out`` (draw, time, row) with the paths of nodes, swept in the store ``spare``."""
    mine = ws.claim(address, seed)
    w = array_at(mine, 1, ws.WORKSPACE)[0]
    own, steps, cancel = w.store, out.shape[1], frame_at(address)[f.CANCEL, 0]
    for draw in range(len(heads)):
        w.store, node = own, heads[draw]
        for _ in range(sweeps):
            tr.gather(w, node, _ZERO, steps)
            _sweep(w, _ZERO, steps > 0)
            for _ in range(2 + steps // 4 if w.proposal == ws.MARGINALIZED else 0):
                _add_or_remove(w)
            w.store = spare
            array_at(spare, 4, np.int64)[s.USED] = 0
            node = tr.scatter(w, _ZERO)
        for step in range(steps - 1, -1, -1):
            s.unpack(w, node, out[draw, step])
            node = int(s.nodes_of(w)[node + s.PARENT])
        if atomic_load(cancel):
            break
    ws.release(mine)
