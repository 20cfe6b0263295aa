"""Particles' paths, stored by ancestry.

A node holds the dipoles of one particle at one step, and points to its parent. A particle is the
offset of its newest node, so resampling copies nothing. Nodes never change: a move writes new ones.
They are appended to one array per filter, which is compacted when half of it is no longer reached.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from seqmc._jit import array_at, atomic_add, jit
from seqmc.inference._dipoles.grid.workspace import Workspace

#: The words of a filter's header.
ADDRESS, CAPACITY, USED, LIVE = range(4)
#: The words of a node, followed by those of each dipole. A label is ``LABELS * birth + rank``.
PARENT, COUNT, MARK, HEAD = range(4)
LABEL, SOURCE, MOMENT, WIDTH = 0, 1, 2, 5
LABELS = 16


@jit(allocates=True)
def nodes_of(work: Workspace) -> NDArray[np.float64]:
    """Return the array of nodes of the workspace's filter."""
    header = array_at(work.store, 4, np.int64)
    return array_at(header[ADDRESS], header[CAPACITY], np.float64)


@jit()
def allocate(work: Workspace, words: int) -> int:
    """Reserve room, which the step's preparation has made sure of, and return its offset."""
    return int(atomic_add(work.store + 8 * USED, words))


@jit()
def compact(work: Workspace, heads: NDArray[np.float64]) -> None:
    """Drop the nodes that no particle reaches, and update the particles' offsets."""
    header, nodes = array_at(work.store, 4, np.int64), nodes_of(work)
    for i in range(heads.size):
        node = int(heads[i])
        while node >= 0 and nodes[node + MARK] < 0:
            nodes[node + MARK] = 0
            node = int(nodes[node + PARENT])
    # A parent lies before its children, so one pass finds every new offset.
    node = kept = 0
    while node < header[USED]:
        size = HEAD + WIDTH * int(nodes[node + COUNT])
        if nodes[node + MARK] == 0:
            if nodes[node + PARENT] >= 0:
                nodes[node + PARENT] = nodes[int(nodes[node + PARENT]) + MARK]
            nodes[node + MARK] = kept
            kept += size
        node += size
    for i in range(heads.size):
        heads[i] = nodes[int(heads[i]) + MARK]
    node = 0
    while node < header[USED]:
        size, target = HEAD + WIDTH * int(nodes[node + COUNT]), int(nodes[node + MARK])
        if target >= 0:
            for word in range(size):
                nodes[target + word] = nodes[node + word]
            nodes[target + MARK] = -1
        node += size
    header[USED] = header[LIVE] = kept


@jit()
def unpack(work: Workspace, node: int, out: NDArray[np.float64]) -> None:
    """Write a node as the model's states: count, then the sources, births and moments."""
    nodes, most = nodes_of(work), work.most
    count = int(nodes[node + COUNT])
    out[0] = count
    for slot in range(most):
        used, at = slot < count, node + HEAD + WIDTH * slot
        out[1 + slot] = nodes[at + SOURCE] if used else -1.0
        out[1 + most + slot] = int(nodes[at + LABEL]) // LABELS if used else -1.0
        for axis in range(3):
            value = work.moment_scale * nodes[at + MOMENT + axis] if used else 0.0
            out[1 + 2 * most + 3 * slot + axis] = value
