"""What the loop and a sampler's pieces tell each other.

A piece is a C function ``int32 piece(int64* frame, int64 start, int64 stop, uint64 seed)``: a
compiled graph, a Numba function or a Python callback. The frame has a row ``(address, stride)`` for
each slot below. Particles are float64 arrays of shape ``(rows, stride)``.
"""

from __future__ import annotations

from seqmc.models._compiler.graph import Buffer

(
    PREVIOUS,  # the particles of the step before
    ANCESTORS,  # int32, which of them each new particle continues; address 0 means its own
    CURRENT,  # the particles being made
    INCREMENT,  # what to add to each one's log weight
    DATA,  # this step's row of the data table, t first; the stride is the row's length
    FIXED,  # the fixed parameters
    LOG_WEIGHTS,  # unnormalised, of PREVIOUS; for a proposal, address 0 if all are equal
    STEP,  # not an address: (t, number of particles)
    CANCEL,  # int64, not zero once the run should stop
    OWN,  # this slot and the later ones are the sampler's
) = range(10)
SLOTS = 24

#: When a piece is called. LOOK_AHEAD and MOVE are optional.
INITIAL, LOOK_AHEAD, MOVE, PROPOSE = HOOKS = range(4)

#: What a piece or the loop returns. A move that has left the particles alone returns SKIPPED.
DONE, RAISED, SKIPPED, COLLAPSED, INVALID, CANCELLED = range(6)

PARENT = Buffer(PREVIOUS, index=ANCESTORS)
CHILD = Buffer(CURRENT)
WEIGHT = Buffer(INCREMENT)
ROW = Buffer(DATA, shared=True)
PARAMETERS = Buffer(FIXED, shared=True)
