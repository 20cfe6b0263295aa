"""A stretch of one particle's path as tracks: static dipoles, each with its lifetime.

Moves work on this form. It covers the steps from ``low`` up to ``end``. A track's moment at step
``s`` is row ``offset + s`` of the pool.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from seqmc._jit import array_at, jit
from seqmc.inference._dipoles.grid import store as s
from seqmc.inference._dipoles.grid.workspace import Workspace

#: The columns of a track. It lives from BIRTH up to, and not including, END.
LABEL, SOURCE, BIRTH, END, OFFSET = range(5)
#: The columns of a step.
ALIVE, BORN, DIED, NODE = range(4)


def room(span: int, most: int) -> tuple[int, int]:
    """Return how many tracks, and how many rows of moments, a stretch can need."""
    return span + most + 1, 4 * span * (most + 1)


@jit(allocates=True)
def tracks_of(work: Workspace) -> NDArray[np.int64]:
    """Return the table of tracks."""
    return array_at(work.tracks, (work.span + work.most + 1, 5), np.int64)


@jit(allocates=True)
def pool_of(work: Workspace) -> NDArray[np.float64]:
    """Return the rows of moments."""
    return array_at(work.pool, (4 * work.span * (work.most + 1), 3), np.float64)


@jit(allocates=True)
def steps_of(work: Workspace) -> NDArray[np.int64]:
    """Return the table of steps, from ``low``."""
    return array_at(work.events, (work.span, 4), np.int64)


@jit()
def tally(work: Workspace, birth: int, end: int, change: int) -> None:
    """Count a lifetime in the table of steps, or with ``change`` -1 take it out."""
    steps = steps_of(work)
    for step in range(max(birth, work.low), end):
        steps[step - work.low, ALIVE] += change
    if work.low <= birth < end:
        steps[birth - work.low, BORN] += change
    if birth < end < work.end:
        steps[end - work.low, DIED] += change


@jit()
def log_prior(work: Workspace, first: int, last: int) -> float:
    """Return the log prior of the births and deaths in a range of steps, sources left out."""
    steps, total = steps_of(work), 0.0
    for step in range(first, min(last + 1, work.end)):
        row = steps[step - work.low]
        if row[ALIVE] > work.most or (step > 0 and row[BORN] + row[DIED] > 1):
            return -np.inf
        before = row[ALIVE] - row[BORN] + row[DIED]
        if step == 0:
            total += work.log_initial[row[ALIVE]]
        elif before > work.most:
            return -np.inf
        elif row[BORN]:
            total += work.log_birth[before]
        else:
            total += work.log_death[before] if row[DIED] else work.log_stay[before]
    return total


@jit()
def change_lifetime(work: Workspace, birth: int, end: int, new_birth: int, new_end: int) -> float:
    """Replace a lifetime, which may be empty, in the tally; return the change in log prior."""
    first, last = min(birth, new_birth), max(end, new_end)
    before = log_prior(work, first, last)
    tally(work, birth, end, -1)
    tally(work, new_birth, new_end, 1)
    return float(log_prior(work, first, last) - before)


@jit()
def gather(work: Workspace, node: int, low: int, end: int) -> None:
    """Read the path that has ``node`` at step ``end - 1``."""
    nodes, tracks, pool, steps = s.nodes_of(work), tracks_of(work), pool_of(work), steps_of(work)
    work.low, work.end, work.track_count, work.pool_used = low, end, 0, 0
    for step in range(end - 1, low - 1, -1):
        row = steps[step - low]
        row[ALIVE], row[BORN], row[DIED], row[NODE] = nodes[node + s.COUNT], 0, 0, node
        for i in range(row[ALIVE]):
            at, j = node + s.HEAD + s.WIDTH * i, work.track_count - 1
            label = int(nodes[at + s.LABEL])
            while j >= 0 and tracks[j, LABEL] != label:
                j -= 1
            if j < 0:
                j, birth = work.track_count, label // s.LABELS
                tracks[j, LABEL], tracks[j, SOURCE] = label, nodes[at + s.SOURCE]
                tracks[j, BIRTH], tracks[j, END] = birth, step + 1
                tracks[j, OFFSET] = work.pool_used - max(birth, low)
                work.track_count, work.pool_used = j + 1, tracks[j, OFFSET] + step + 1
                if step + 1 < end:
                    steps[step + 1 - low, DIED] += 1
            row[BORN] += tracks[j, BIRTH] == step
            for axis in range(3):
                pool[tracks[j, OFFSET] + step, axis] = nodes[at + s.MOMENT + axis]
        node = int(nodes[node + s.PARENT])


@jit()
def relabel(work: Workspace, own: int) -> None:
    """Give a track the first label of its birth step that no other has."""
    tracks = tracks_of(work)
    tracks[own, LABEL], other = s.LABELS * tracks[own, BIRTH], 0
    while other < work.track_count:
        taken = other != own and tracks[other, LABEL] == tracks[own, LABEL]
        tracks[own, LABEL] += taken
        other = 0 if taken else other + 1


@jit()
def scatter(work: Workspace, first: int) -> int:
    """Write the steps from ``first`` as new nodes, and return the last."""
    nodes, tracks, pool, steps = s.nodes_of(work), tracks_of(work), pool_of(work), steps_of(work)
    words = 0
    for step in range(first, work.end):
        words += s.HEAD + s.WIDTH * steps[step - work.low, ALIVE]
    node, parent = s.allocate(work, words), steps[first - 1 - work.low, NODE] if first > 0 else -1
    for step in range(first, work.end):
        row = steps[step - work.low]
        nodes[node + s.PARENT], nodes[node + s.COUNT], nodes[node + s.MARK] = parent, 0, -1
        row[NODE], parent = node, node
        node += s.HEAD + s.WIDTH * row[ALIVE]
    # Tracks go in by rising label, which is the order of birth.
    label = -1
    for _ in range(work.track_count):
        j = -1
        for other in range(work.track_count):
            if tracks[other, LABEL] > label and (j < 0 or tracks[other, LABEL] < tracks[j, LABEL]):
                j = other
        label = tracks[j, LABEL]
        for step in range(max(first, tracks[j, BIRTH]), tracks[j, END]):
            node = steps[step - work.low, NODE]
            at = node + s.HEAD + s.WIDTH * int(nodes[node + s.COUNT])
            nodes[node + s.COUNT] += 1
            nodes[at + s.LABEL], nodes[at + s.SOURCE] = label, tracks[j, SOURCE]
            for axis in range(3):
                nodes[at + s.MOMENT + axis] = pool[tracks[j, OFFSET] + step, axis]
    return int(parent)
