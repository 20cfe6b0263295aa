"""What the loop and a sampler's pieces tell each other.

A piece is a C function ``int32 piece(int64* frame, int64 start, int64 stop, uint64 seed)``: a
compiled graph, a Numba function or a Python callback. It is called for each block of particles,
perhaps from several threads, or once for them all if its plan says so. The frame has a row
``(address, stride)`` for each slot below. Particles are float64 arrays of shape ``(rows, stride)``,
where the stride leaves room for whole vectors past the last particle.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from seqmc.models._compiler.scalars.graph import Buffer

(
    PREVIOUS,  # the particles of the step before
    ANCESTORS,  # int32, which of them each new particle continues; address 0 means its own
    CURRENT,  # the particles being made
    INCREMENT,  # what to add to each one's log weight
    DATA,  # this step's row of the data table, t first; the stride is the row's length
    FIXED,  # the fixed parameters
    LOG_WEIGHTS,  # unnormalised: of PREVIOUS, or in a proposal those carried over (0 if equal)
    STEP,  # not an address: (t, number of particles)
    CANCEL,  # int64, not zero once the run should stop
    # The loop's own passes also use these.
    BLOCKS,  # not an address: (particles per block, rows to summarise)
    SHIFT,  # not an address: the float64 to subtract from log weights, as its bits
    UPDATED,  # the new log weights
    WEIGHTS,  # their exponentials, scaled within each block
    PARTIAL,  # the sums of each block; see _loop.weights
    LINEAGE,  # int32, the lineage to write; the second entry is the one to extend, or 0
    KEPT,  # the history's particles for this step, or 0; the second entry is their rows
    KEPT_LINKS,  # the history's log weights; the second entry is its ancestors
    OWN,  # this slot and the later ones are the sampler's
) = range(18)
SLOTS = 40

#: When a piece is called. LOOK_AHEAD and MOVE are optional, and RESAMPLE has a default.
INITIAL, LOOK_AHEAD, RESAMPLE, MOVE, PROPOSE = range(5)
#: The loop's own passes.
WEIGH, UNTILT, RECORD = range(5, 8)
#: An optional piece that is called before anything else in a step.
PREPARE = 8
PIECES = 9

#: What a piece or the loop returns. A move that has left the particles alone returns SKIPPED.
DONE, RAISED, SKIPPED, COLLAPSED, INVALID, CANCELLED = range(6)

PARENT = Buffer(PREVIOUS, index=ANCESTORS)
CHILD = Buffer(CURRENT)
WEIGHT = Buffer(INCREMENT)
ROW = Buffer(DATA, shared=True)
PARAMETERS = Buffer(FIXED, shared=True)


def addresses(arrays: NDArray[np.generic]) -> NDArray[np.int64]:
    """Return where each part of an array begins, along its first axis."""
    return arrays.ctypes.data + arrays.strides[0] * np.arange(len(arrays), dtype=np.int64)
