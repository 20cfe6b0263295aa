"""The memory in which one thread works on grid dipoles, and its random numbers.

It is a single record, so that kernels pass one pointer around. Large arrays appear in it as
addresses. Inside the kernels a moment is in units of ``moment_scale``.
"""

from __future__ import annotations

import math
from typing import Annotated, Any, get_args, get_type_hints

import numpy as np
from numpy.typing import DTypeLike, NDArray

from seqmc._jit import array_at, atomic_store, atomic_swap_if, jit
from seqmc.inference._base import frame as f
from seqmc.inference._base.seeds import uniform
from seqmc.inference._loop.pieces import frame_at
from seqmc.models._dipoles.grid import MOST_DIPOLES

MOST_ORDER = 4
#: Each cache has 2**CACHE_BITS entries.
CACHE_BITS = 15
PRIOR, GUIDED, MARGINALIZED = range(3)
UNIFORM, TIKHONOV, RESIDUAL = range(3)
#: The sampler's slots in the frame. The second entry of WORKSPACES is their number, and that of
#: FILTERED says whether particles need their states as rows, for the history.
WORKSPACES, STORE, BIRTH_MAP, INNOVATIONS, FILTERED, ACCEPTANCE = range(f.OWN, f.OWN + 6)

_SLOTS = MOST_DIPOLES + 1
_ATOMS = MOST_ORDER * _SLOTS

Address = int
Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
#: A value for each number of dipoles, or for each dipole of a step.
Table = Annotated[Floats, _SLOTS]
IntegerTable = Annotated[Integers, _SLOTS]
Vectors = Annotated[Floats, _SLOTS, 3]
Matrix = Annotated[Floats, 3 * _SLOTS, 3 * _SLOTS]


class Workspace:
    """The fields of a workspace, from which its record type is made."""

    busy: int  # It comes first, since `claim` swaps the first word.
    # Sizes, and the sampler's options.
    sources: int
    components: int
    order: int
    most: int
    proposal: int
    births: int
    moves: int
    window: int
    span: int
    jumps: int
    reduced: int
    draws: int
    # What all threads share.
    leadfield: Address
    filters: Address
    products: Address
    neighbour_starts: Address
    neighbours: Address
    jump_targets: Address
    jump_probabilities: Address
    dictionary: Address
    offsets: Address
    grow: Address
    # Zero without a location prior. The logs are of its ratio to the uniform prior.
    log_places: Address
    place_edges: Address
    # The thread's own arrays.
    pair_keys: Address
    pair_values: Address
    field_keys: Address
    field_values: Address
    vector: Address
    scratch: Address
    tracks: Address
    pool: Address
    events: Address
    bands: Address
    # The filter and the step that it was claimed for.
    innovations: Address
    store: Address
    birth_map: Address
    t: int
    stage: int  # How many earlier steps the noise remembers.
    seed: np.uint64
    draws_made: int
    moment_scale: float
    noise_scale: float
    field_unit: float
    gram_unit: float
    # The stretch of a path that moves work on, and their tally.
    low: int
    end: int
    track_count: int
    pool_used: int
    tried: int
    accepted: int
    # The prior.
    kept: float
    step_sd: float
    anisotropy: float
    initial: Table
    birth: Table
    death: Table
    penalty: Table
    log_initial: Table
    log_birth: Table
    log_death: Table
    log_stay: Table
    # The dipoles of earlier steps, whose fields reach this step through the noise's memory.
    atoms: int
    atom_source: Annotated[Integers, _ATOMS]
    atom_lag: Annotated[Integers, _ATOMS]
    atom_moment: Annotated[Floats, _ATOMS, 3]
    # The dipoles of the step being made, and its likelihood.
    label: IntegerTable
    source: IntegerTable
    moment: Vectors
    predicted: Vectors
    precision: Table
    jump_ratio: Table
    chosen: IntegerTable
    base: float
    linear: Vectors
    gram: Matrix
    factor: Matrix
    solved: Annotated[Floats, 3 * _SLOTS]
    scores: Annotated[Floats, 320]


def _field_type(hint: type) -> DTypeLike:
    if get_args(hint):
        array, *shape = get_args(hint)
        return (np.float64 if array == Floats else np.int64, tuple(shape))
    return np.int64 if hint is int else hint


def record_type(fields: type) -> np.dtype[np.void]:
    """Return the record type that has the annotated fields of a class."""
    hints = get_type_hints(fields, include_extras=True)
    return np.dtype([(name, _field_type(hint)) for name, hint in hints.items()], align=True)


WORKSPACE = record_type(Workspace)
_BYTES = WORKSPACE.itemsize


def point(records: NDArray[np.void], index: int, fields: dict[str, Any]) -> dict[str, Any]:
    """Set fields of a record. Return the arrays that it now points to, which must be kept alive."""
    held = {}
    for name, value in fields.items():
        if records.dtype[name].shape:
            records[name][index, : len(value)] = value
        elif isinstance(value, np.ndarray):
            held[name] = np.ascontiguousarray(value)
            records[name][index] = held[name].ctypes.data
        else:
            records[name][index] = value
    return held


@jit()
def claim(address: int, seed: np.uint64) -> int:
    """Take a free workspace and point it at the filter whose frame is at ``address``.

    Return the workspace's own address.
    """
    frame, index = frame_at(address), 0
    while not atomic_swap_if(frame[WORKSPACES, 0] + index * _BYTES, 0, 1):
        index = (index + 1) % frame[WORKSPACES, 1]
    scales = array_at(frame[f.FIXED, 0], 2, np.float64)
    work = array_at(frame[WORKSPACES, 0], frame[WORKSPACES, 1], WORKSPACE)[index]
    work.moment_scale, work.noise_scale = scales[0], scales[1]
    work.field_unit = scales[0] / scales[1] ** 2
    work.gram_unit = scales[0] * work.field_unit
    work.store, work.birth_map = frame[STORE, 0], frame[BIRTH_MAP, 0]
    work.innovations, work.t = frame[INNOVATIONS, 0], frame[f.STEP, 0]
    work.stage, work.seed, work.draws_made = min(work.t, work.order), seed, 0
    return frame[WORKSPACES, 0] + index * _BYTES


@jit()
def release(address: int) -> None:
    """Give a workspace back."""
    atomic_store(address, 0)


@jit()
def random(work: Workspace) -> float:
    """Draw on (0, 1)."""
    work.draws_made += 1
    return float(uniform(work.seed, work.draws_made))


@jit()
def below(work: Workspace, count: int) -> int:
    """Draw a whole number from 0 to ``count - 1``."""
    return int(random(work) * count)


@jit()
def between(work: Workspace, address: int) -> int:
    """Draw a source by the cumulative weights at an address, which start with 0."""
    edges = array_at(address, work.sources + 1, np.float64)
    point, low, high = random(work) * edges[work.sources], 0, work.sources
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if edges[middle] <= point else (low, middle)
    return low


@jit()
def prior_source(work: Workspace) -> int:
    """Draw a newborn's source from its prior."""
    return int(between(work, work.place_edges) if work.place_edges else below(work, work.sources))


@jit()
def log_place(work: Workspace, source: int) -> float:
    """Return the log of a source's prior probability, over that of a uniform prior."""
    if not work.log_places:
        return 0.0
    return float(array_at(work.log_places, work.sources, np.float64)[source])


@jit()
def gaussian(work: Workspace) -> float:
    """Draw from N(0, 1), by the ratio of uniforms with Leva's bounds."""
    while True:
        u, v = random(work), 1.7156 * (random(work) - 0.5)
        x, y = u - 0.449871, abs(v) + 0.386595
        bound = x * x + y * (0.196 * y - 0.25472 * x)
        if bound < 0.27597 or (bound < 0.27846 and v * v < -4 * u * u * math.log(u)):
            return float(v / u)


@jit()
def pick(work: Workspace, count: int) -> tuple[int, float]:
    """Draw an index by the log weights in ``scores``; also return the log of their sum."""
    peak, total = -np.inf, 0.0
    for i in range(count):
        peak = max(peak, work.scores[i])
    for i in range(count):
        total += math.exp(work.scores[i] - peak)
    left, index = random(work) * total, 0
    for i in range(count):
        if work.scores[i] > -np.inf:
            index = i
            left -= math.exp(work.scores[i] - peak)
            if left < 0:
                break
    return index, peak + math.log(total)
