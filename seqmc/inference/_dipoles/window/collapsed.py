"""The likelihood of a set of tracks, with every moment integrated out.

A track is a row ``(source, birth, end)``, and is alive at the steps ``birth <= t < end``. Let ``q``
be the moments of all tracks in order of time, ``Q`` their prior precision, ``L`` their lead fields
and ``W`` the precision of the noise. With ``A = Q + L'WL`` and ``b = L'Wy``::

    log p(y | tracks) = log p(y | no dipoles) + (b' A^-1 b - log det A + log det Q) / 2

Moments and noise are both autoregressive, so ``A`` is banded, and factoring it takes a time in
proportion to the steps. Several recordings share the tracks and nothing else, so their terms add.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from seqmc._jit import jit
from seqmc.inference._method.fitting import Floats
from seqmc.models._dipoles.grid import Dynamics
from seqmc.models._dipoles.recording import Noise, Recording

Integers = NDArray[np.int64]
SOURCE, BIRTH, END = range(3)
#: The rows of a column that are eliminated together, and the pairs of sources that are remembered.
_LANES, _CACHED = 8, 4096
#: A direction with less than this share of a source's power has only rounding error for a field.
_SILENT = 1e-12


class Products(NamedTuple):
    """What the likelihood needs of the recordings, which are on the first axis of each array."""

    #: (recording, source, axis, component)
    fields: Floats
    #: ``W[t, t - lag]`` is diagonal, and equal to ``weights[recording, kinds[recording, t, lag]]``.
    weights: Floats
    kinds: Integers
    #: ``L'Wy`` (recording, source, step, axis)
    projections: Floats
    #: For each recording ``y'Wy``, the number of data, and the rest of their log-density.
    totals: Floats
    kept: float
    step_sd: float


class Scratch(NamedTuple):
    """One thread's memory. After `factor` it holds ``A = U' D^-1 U`` and the reduced ``b``."""

    keys: Integers
    pairs: Floats
    #: The first row of each step, and of each (track, step).
    offsets: Integers
    rows: Integers
    #: ``A[j + d, j]`` is at ``j * width + d``.
    band: Floats
    right: Floats
    inverses: Floats
    work: Floats
    #: The first column that reaches each row.
    first: Integers


def _noise_precision(noise: Noise, steps: int, lags: int) -> Floats:
    """Return ``W[t, t - lag]`` as (step, lag, component)."""
    precision = np.zeros((steps, lags, noise.filters.shape[2]))
    for t in range(steps):
        stage = min(t, noise.order)
        for k in range(stage + 1):
            later = noise.filters[stage, k : stage + 1]
            precision[t - k, : len(later)] += later[0] * later
    return precision


def _distinct(rows: Floats) -> tuple[Floats, Integers]:
    """Return the rows that differ by more than rounding, and which of them each row is."""
    kept, kinds = rows[:1], np.zeros(len(rows), np.int64)
    tolerance = 1e-13 * np.abs(rows).max(axis=0)
    for k, row in enumerate(rows):
        same = np.flatnonzero((np.abs(kept - row) <= tolerance).all(axis=1))
        kinds[k] = same[0] if len(same) else len(kept)
        kept = kept if len(same) else np.vstack([kept, row])
    return kept, kinds


def _seen_axes(leadfield: Floats) -> Floats:
    """Return the fields without the directions that are silent at every source.

    A moment's prior is the same along any axes. MEG in a sphere sees two, a fixed source has one.
    """
    power, axes = np.linalg.eigh(leadfield @ leadfield.swapaxes(1, 2))
    rank = max(int((power > _SILENT * power[:, -1:]).sum(axis=1).max()), 1)
    return leadfield if rank == 3 else axes[:, :, -rank:].swapaxes(1, 2) @ leadfield


def products_of(
    recordings: Sequence[Recording], dynamics: Dynamics, sources: Integers | None = None
) -> Products:
    """Tabulate the recordings. Given ``sources``, keep only those, with their own three axes."""
    steps, count = len(recordings[0].y), len(recordings)
    lags = min(max(each._noise.order for each in recordings) + 1, steps)
    leads = [
        _seen_axes(each.leadfield) if sources is None else each.leadfield[sources]
        for each in recordings
    ]
    size, rank, components = np.max([each.shape for each in leads], axis=0)
    fields = np.zeros((count, size, rank, components))
    projections = np.zeros((count, size, steps, rank))
    kinds, totals, tables = np.zeros((count, steps, lags), np.int64), np.zeros((count, 3)), []
    for k, (recording, lead) in enumerate(zip(recordings, leads, strict=True)):
        y, noise = recording.y, recording._noise
        precision = _noise_precision(noise, steps, lags)
        weighted = precision[:, 0] * y
        for lag in range(1, lags):
            weighted[lag:] += precision[lag:, lag] * y[:-lag]
            weighted[:-lag] += precision[lag:, lag] * y[lag:]
        fields[k, :, : lead.shape[1], : y.shape[1]] = lead
        projected = (lead.reshape(-1, y.shape[1]) @ weighted.T).reshape(size, -1, steps)
        projections[k, :, :, : lead.shape[1]] = projected.swapaxes(1, 2)
        used = np.arange(steps)[:, None] >= np.arange(lags)
        table, kinds[k][used] = _distinct(precision[used])
        tables.append(table)
        jacobian = np.log(noise.filters[np.minimum(np.arange(steps), noise.order), 0]).sum()
        totals[k] = (weighted * y).sum(), y.size, jacobian - y.size * math.log(2 * math.pi) / 2
    weights = np.zeros((count, max(map(len, tables)), components))
    for k, table in enumerate(tables):
        weights[k, : len(table), : table.shape[1]] = table
    kept, step_sd = float(dynamics.kept), float(dynamics.step_sd)
    return Products(fields, weights, kinds, projections, totals, kept, step_sd)


def scratch_for(products: Products, most: int) -> Scratch:
    """Allocate for up to ``most`` dipoles at a time."""
    (_, steps, lags), (rank, components) = products.kinds.shape, products.fields.shape[2:]
    size, width = rank * most * steps + 1, rank * most * max(lags, 2) + _LANES
    return Scratch(
        keys=np.full(_CACHED, -1),
        pairs=np.empty((_CACHED, products.weights.shape[1] * 9)),
        offsets=np.zeros(steps + 1, np.int64),
        rows=np.zeros((most + steps + 2, steps), np.int64),
        band=np.empty(size * width),
        right=np.empty(size),
        inverses=np.empty(size),
        work=np.empty(max(components, width)),
        first=np.zeros(size, np.int64),
    )


@intrinsic
def _subtract(_: Any, target: Any, source: Any, stride: Any, factors: Any, count: Any) -> Any:
    """Do ``target[:8] -= factors[k] * source[k * stride:][:8]`` for each k, given addresses.

    The columns are too short for a compiler to vectorise, and this is most of the work.
    """

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> None:
        double, index = ir.DoubleType(), ir.IntType(32)
        lanes = ir.VectorType(double, _LANES)
        out = builder.inttoptr(args[0], lanes.as_pointer())
        columns, scalars = (builder.inttoptr(args[k], double.as_pointer()) for k in (1, 3))
        total = cgutils.alloca_once_value(builder, builder.load(out, align=8))
        with cgutils.for_range(builder, args[4]) as loop:
            start = builder.gep(columns, [builder.mul(loop.index, args[2])])
            column = builder.load(builder.bitcast(start, lanes.as_pointer()), align=8)
            scalar = builder.load(builder.gep(scalars, [loop.index]))
            one = builder.insert_element(lanes(None), scalar, index(0))
            spread = builder.shuffle_vector(one, one, ir.VectorType(index, _LANES)(None))
            builder.store(builder.fsub(builder.load(total), builder.fmul(spread, column)), total)
        builder.store(builder.load(total), out, align=8)

    return types.none(*[types.int64] * 5), generate


@jit(fastmath={"reassoc", "contract"})
def _pair(products: Products, scratch: Scratch, recording: int, source: int, other: int) -> int:
    """Return the row of ``scratch.pairs`` that has ``L_source' W L_other`` as (kind, 3, 3)."""
    fields, weights, work = products.fields, products.weights, scratch.work
    _, sources, rank, components = fields.shape
    key = (recording * sources + source) * sources + other
    slot = np.int64((np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(40)) % _CACHED
    if scratch.keys[slot] != key:
        scratch.keys[slot] = key
        for a in range(rank):
            for c in range(rank):
                for m in range(components):
                    work[m] = fields[recording, source, a, m] * fields[recording, other, c, m]
                for kind in range(weights.shape[1]):
                    total = 0.0
                    for m in range(components):
                        total += work[m] * weights[recording, kind, m]
                    scratch.pairs[slot, 9 * kind + 3 * a + c] = total
    return slot  # type: ignore[return-value]


@jit()
def lay_out(products: Products, scratch: Scratch, tracks: Integers, count: int) -> int:
    """Order the moments by step and then by track. Return the width of the band."""
    offsets, rank = scratch.offsets, products.fields.shape[2]
    steps, reach = len(offsets) - 1, max(products.kinds.shape[2] - 1, 1)
    row, width = 0, 0
    for t in range(steps):
        offsets[t] = row
        for i in range(count):
            if tracks[i, BIRTH] <= t < tracks[i, END]:
                scratch.rows[i, t] = row
                row += rank
        first = offsets[max(t - reach, 0)]
        width = max(width, row - first)
        for j in range(offsets[t], row):
            scratch.first[j] = first
    offsets[steps] = row
    return width + _LANES


@jit()
def _fill_fields(
    products: Products,
    scratch: Scratch,
    tracks: Integers,
    count: int,
    width: int,
    recording: int,
    gain: float,
) -> None:
    """Write ``gain * L'WL`` to the band."""
    band, rows, kinds = scratch.band, scratch.rows, products.kinds[recording]
    rank, lags = products.fields.shape[2], kinds.shape[1]
    for k in range(scratch.offsets[-1] * width):
        band[k] = 0.0
    for i in range(count):
        for j in range(count):
            if tracks[i, BIRTH] >= tracks[j, END] + lags - 1 or tracks[j, BIRTH] >= tracks[i, END]:
                continue
            one, other = tracks[i, SOURCE], tracks[j, SOURCE]
            slot = _pair(products, scratch, recording, min(one, other), max(one, other))
            pair, down = scratch.pairs[slot], 3 if one <= other else 1
            across = 4 - down
            for lag in range(0 if i >= j else 1, lags):
                start = max(tracks[i, BIRTH], tracks[j, BIRTH] + lag)
                for t in range(start, min(tracks[i, END], tracks[j, END] + lag)):
                    column = rows[j, np.uint64(t - lag)]
                    below = rows[i, np.uint64(t)] - column
                    at, block = column * width + below, 9 * kinds[np.uint64(t), lag]
                    # Loops of a fixed length are unrolled, and unsigned indices are not wrapped.
                    for c in range(3):
                        for a in range(3):
                            if a < rank and c < rank and (a >= c or below > 0):
                                value = pair[np.uint64(block + down * a + across * c)]
                                band[np.uint64(at + c * (width - 1) + a)] = gain * value


@jit(fastmath={"reassoc", "contract"})
def _eliminate(scratch: Scratch, width: int) -> float:
    """Factor the band, column by column. Return ``b' A^-1 b - log det A``."""
    band, right, inverses, factors = scratch.band, scratch.right, scratch.inverses, scratch.work
    size, first = scratch.offsets[-1], scratch.first
    address, at_factors = np.int64(band.ctypes.data), np.int64(factors.ctypes.data)
    total, product = 0.0, 1.0
    for j in range(size):
        start, value = first[j], right[j]
        for k in range(j - start):
            column = np.uint64(start + k)
            factors[k] = band[np.uint64((start + k) * (width - 1) + j)] * inverses[column]
            value -= factors[k] * right[column]
        row = j
        while row < size and first[np.uint64(row)] < j:
            k = first[np.uint64(row)]
            target, source = j * (width - 1) + row, k * (width - 1) + row
            at = at_factors + 8 * (k - start)
            _subtract(address + 8 * target, address + 8 * source, width - 1, at, j - k)
            row += _LANES
        pivot = band[np.uint64(j * width)]
        if not pivot > 0:
            return -math.inf
        right[j], inverses[j] = value, 1 / pivot
        total, product = total + value * value * inverses[j], product * pivot
        if not 1e-200 < product < 1e200:
            total, product = total - math.log(product), 1.0
    return total - math.log(product)


@jit()
def factor(
    products: Products,
    scratch: Scratch,
    tracks: Integers,
    count: int,
    width: int,
    recording: int,
    scales: Floats,
) -> float:
    """Return one recording's log-likelihood, after `lay_out`. Moments are in their scale's unit."""
    moment_scale, noise_scale = scales[recording, 0], scales[recording, 1]
    _fill_fields(
        products, scratch, tracks, count, width, recording, (moment_scale / noise_scale) ** 2
    )
    band, rank, gain = scratch.band, products.fields.shape[2], moment_scale / noise_scale**2
    kept, stiffness = products.kept, products.step_sd**-2
    for i in range(count):
        birth, end = tracks[i, BIRTH], tracks[i, END]
        projections = products.projections[recording, tracks[i, SOURCE]]
        for t in range(birth, end):
            row, lasts = scratch.rows[i, t], t + 1 < end
            diagonal = (stiffness if t > birth else 1.0) + lasts * kept * kept * stiffness
            for a in range(rank):
                at = (row + a) * width
                scratch.right[np.uint64(row + a)] = gain * projections[np.uint64(t), a]
                band[np.uint64(at)] += diagonal
                if lasts:
                    band[np.uint64(at + scratch.rows[i, t + 1] - row)] -= kept * stiffness
    prior = (scratch.offsets[-1] - rank * count) * math.log(stiffness)
    totals = products.totals[recording]
    empty = totals[2] - totals[1] * math.log(noise_scale) - totals[0] / (2 * noise_scale**2)
    return float(empty + (_eliminate(scratch, width) + prior) / 2)


@jit()
def log_likelihood(
    products: Products, scratch: Scratch, tracks: Integers, count: int, scales: Floats
) -> float:
    """Return the log-likelihood of the first ``count`` tracks, at scales (recording, 2)."""
    width, total = lay_out(products, scratch, tracks, count), 0.0
    for recording in range(len(scales)):
        total += factor(products, scratch, tracks, count, width, recording, scales)
    return total


@jit()
def draw_moments(
    products: Products,
    scratch: Scratch,
    tracks: Integers,
    count: int,
    scales: Floats,
    moments: Floats,
) -> None:
    """Turn standard normals (recording, step, slot, axis) into a draw of the tracks' moments."""
    width, rank = lay_out(products, scratch, tracks, count), products.fields.shape[2]
    offsets, right = scratch.offsets, scratch.right
    for recording in range(len(scales)):
        factor(products, scratch, tracks, count, width, recording, scales)
        for t in range(len(offsets) - 2, -1, -1):
            for j in range(offsets[t + 1] - 1, offsets[t] - 1, -1):
                slot, axis = (j - offsets[t]) // rank, (j - offsets[t]) % rank
                value, inverse = right[j], scratch.inverses[j]
                for d in range(1, min(width, offsets[-1] - j)):
                    value -= scratch.band[j * width + d] * right[j + d]
                right[j] = value * inverse + moments[recording, t, slot, axis] * math.sqrt(inverse)
                moments[recording, t, slot, axis] = scales[recording, 0] * right[j]
