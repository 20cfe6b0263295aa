"""A stretch of one particle's path as tracks: static dipoles, each with its lifetime.

Moves work on this form. It covers the steps from ``low`` up to ``end``. A track's moment at step
``s`` is row ``offset + s`` of the pool.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from seqmc._jit import array_at, jit
from seqmc.inference._dipoles import store as s

#: The columns of a track. It lives from BIRTH up to, and not including, END.
LABEL, SOURCE, BIRTH, END, OFFSET = range(5)
#: The columns of a step.
ALIVE, BORN, DIED, NODE = range(4)


def room(span: int, most: int) -> tuple[int, int]:
    """Return how many tracks, and how many rows of moments, a stretch can need."""
    return span + most + 1, 4 * span * (most + 1)


@jit(allocates=True)
def tracks_of(w: Any) -> Any:
    """Return the table of tracks."""
    return array_at(w.tracks, (w.span + w.most + 1, 5), np.int64)


@jit(allocates=True)
def pool_of(w: Any) -> Any:
    """Return the rows of moments."""
    return array_at(w.pool, (4 * w.span * (w.most + 1), 3), np.float64)


@jit(allocates=True)
def steps_of(w: Any) -> Any:
    """Return the table of steps, from ``low``."""
    return array_at(w.events, (w.span, 4), np.int64)


@jit()
def tally(w: Any, birth: int, end: int, change: int) -> None:
    """Count a lifetime in the table of steps, or with ``change`` -1 take it out."""
    steps = steps_of(w)
    for step in range(max(birth, w.low), end):
        steps[step - w.low, ALIVE] += change
    if w.low <= birth < end:
        steps[birth - w.low, BORN] += change
    if birth < end < w.end:
        steps[end - w.low, DIED] += change


@jit()
def log_prior(w: Any, first: int, last: int) -> float:
    """Return the log prior of the births and deaths in a range of steps, sources left out."""
    steps, total = steps_of(w), 0.0
    for step in range(first, min(last + 1, w.end)):
        row = steps[step - w.low]
        if row[ALIVE] > w.most or (step > 0 and row[BORN] + row[DIED] > 1):
            return -np.inf
        before = row[ALIVE] - row[BORN] + row[DIED]
        if step == 0:
            total += w.log_initial[row[ALIVE]]
        elif before > w.most:
            return -np.inf
        elif row[BORN]:
            total += w.log_birth[before]
        else:
            total += w.log_death[before] if row[DIED] else w.log_stay[before]
    return total


@jit()
def gather(w: Any, node: int, low: int, end: int) -> None:
    """Read the path that has ``node`` at step ``end - 1``."""
    nodes, tracks, pool, steps = s.nodes_of(w), tracks_of(w), pool_of(w), steps_of(w)
    w.low, w.end, w.track_count, w.pool_used = low, end, 0, 0
    for step in range(end - 1, low - 1, -1):
        row = steps[step - low]
        row[ALIVE], row[BORN], row[DIED], row[NODE] = nodes[node + s.COUNT], 0, 0, node
        for i in range(row[ALIVE]):
            at, j = node + s.HEAD + s.WIDTH * i, w.track_count - 1
            label = int(nodes[at + s.LABEL])
            while j >= 0 and tracks[j, LABEL] != label:
                j -= 1
            if j < 0:
                j, birth = w.track_count, label // s.LABELS
                tracks[j, LABEL], tracks[j, SOURCE] = label, nodes[at + s.SOURCE]
                tracks[j, BIRTH], tracks[j, END] = birth, step + 1
                tracks[j, OFFSET] = w.pool_used - max(birth, low)
                w.track_count, w.pool_used = j + 1, tracks[j, OFFSET] + step + 1
                if step + 1 < end:
                    steps[step + 1 - low, DIED] += 1
            row[BORN] += tracks[j, BIRTH] == step
            for axis in range(3):
                pool[tracks[j, OFFSET] + step, axis] = nodes[at + s.MOMENT + axis]
        node = int(nodes[node + s.PARENT])


@jit()
def relabel(w: Any, j: int) -> None:
    """Give a track the first label of its birth step that no other has."""
    tracks = tracks_of(w)
    tracks[j, LABEL], other = s.LABELS * tracks[j, BIRTH], 0
    while other < w.track_count:
        taken = other != j and tracks[other, LABEL] == tracks[j, LABEL]
        tracks[j, LABEL] += taken
        other = 0 if taken else other + 1


@jit()
def scatter(w: Any, first: int) -> int:
    """Write the steps from ``first`` as new nodes, and return the last."""
    nodes, tracks, pool, steps = s.nodes_of(w), tracks_of(w), pool_of(w), steps_of(w)
    words = 0
    for step in range(first, w.end):
        words += s.HEAD + s.WIDTH * steps[step - w.low, ALIVE]
    node, parent = s.allocate(w, words), steps[first - 1 - w.low, NODE] if first > 0 else -1
    for step in range(first, w.end):
        row = steps[step - w.low]
        nodes[node + s.PARENT], nodes[node + s.COUNT], nodes[node + s.MARK] = parent, 0, -1
        row[NODE], parent = node, node
        node += s.HEAD + s.WIDTH * row[ALIVE]
    # Tracks go in by rising label, which is the order of birth.
    label = -1
    for _ in range(w.track_count):
        j = -1
        for other in range(w.track_count):
            if tracks[other, LABEL] > label and (j < 0 or tracks[other, LABEL] < tracks[j, LABEL]):
                j = other
        label = tracks[j, LABEL]
        for step in range(max(first, tracks[j, BIRTH]), tracks[j, END]):
            node = steps[step - w.low, NODE]
            at = node + s.HEAD + s.WIDTH * int(nodes[node + s.COUNT])
            nodes[node + s.COUNT] += 1
            nodes[at + s.LABEL], nodes[at + s.SOURCE] = label, tracks[j, SOURCE]
            for axis in range(3):
                nodes[at + s.MOMENT + axis] = pool[tracks[j, OFFSET] + step, axis]
    return int(parent)
