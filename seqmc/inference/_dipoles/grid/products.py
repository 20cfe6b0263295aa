"""The inner products from which every dipole likelihood is made.

Let ``D_k`` be the noise's filter at lag ``k``, and ``z_t`` the filtered data. The residual at step
``t`` is ``z_t - sum D_k L_v q``, over the dipoles ``(v, q)`` of steps ``t - k``. Its squared length
needs only::

    B_k[v, t] = L_v' D_k z_t            C_kl[v, w] = L_v' D_k D_l L_w

so a particle's step does not depend on the number of sensors. Particles visit few of the sources,
so both are computed on demand and cached, in memory that does not grow with the series. An entry
is valid until the next look-up in the same cache.
"""

from __future__ import annotations

import numpy as np

from seqmc._jit import array_at, bits_of, jit
from seqmc.inference._dipoles.grid.workspace import CACHE_BITS, Workspace

_FAST = {"reassoc", "contract"}


@jit()
def _slot(key: int) -> int:
    return int((np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(64 - CACHE_BITS))


@jit(fastmath=_FAST)
def _fill_pair(
    work: Workspace, source: int, other: int, stage: int, first: int, last: int, address: int
) -> None:
    size, lags = work.components, work.order + 1
    leadfield = array_at(work.leadfield, (work.sources, 3, size), np.float64)
    products = array_at(work.products, (lags, lags, lags, size), np.float64)
    out = array_at(address, (lags, lags, 3, 3), np.float64)
    for k in range(stage + 1):
        for lag in range(k, stage + 1):
            if not first <= k * lags + lag < last:
                continue
            xx = xy = xz = yx = yy = yz = zx = zy = zz = 0.0
            for m in range(size):
                weight = products[stage, k, lag, m]
                x, y, z = leadfield[source, 0, m], leadfield[source, 1, m], leadfield[source, 2, m]
                a, b = weight * leadfield[other, 0, m], weight * leadfield[other, 1, m]
                c = weight * leadfield[other, 2, m]
                xx, xy, xz = xx + x * a, xy + x * b, xz + x * c
                yx, yy, yz = yx + y * a, yy + y * b, yz + y * c
                zx, zy, zz = zx + z * a, zy + z * b, zz + z * c
            for i, total in enumerate((xx, xy, xz, yx, yy, yz, zx, zy, zz)):
                out[k, lag, i // 3, i % 3] = out[lag, k, i // 3, i % 3] = total


@jit()
def pair(work: Workspace, source: int, other: int, stage: int, blocks: int) -> int:
    """Return the address of ``C[k, l]`` for two sources, with shape (lags, lags, 3, 3).

    Only the first ``blocks`` matrices are filled in, since most newborns never need the later lags.
    """
    key = (source * work.sources + other) * 8 + stage + 1
    slot, keys = _slot(key), array_at(work.pair_keys, (1 << CACHE_BITS, 2), np.int64)
    address = work.pair_values + slot * 72 * (work.order + 1) ** 2
    filled = keys[slot, 1] if keys[slot, 0] == key else 0
    if filled < blocks:
        _fill_pair(work, source, other, stage, filled, blocks, address)
        keys[slot, 0], keys[slot, 1] = key, blocks
    return int(address)


@jit()
def lagged(work: Workspace, source: int, other: int, lag: int, other_lag: int) -> int:
    """Return the address of one 3 x 3 matrix ``C_kl`` of the step being made."""
    index = min(lag, other_lag) * (work.order + 1) + max(lag, other_lag)
    return int(pair(work, source, other, work.stage, index + 1) + 72 * index)


@jit(fastmath=_FAST)
def _fill_field(work: Workspace, source: int, step: int, address: int) -> None:
    size, lags, stage = work.components, work.order + 1, min(step, work.order)
    leadfield = array_at(work.leadfield, (work.sources, 3, size), np.float64)
    filters = array_at(work.filters, (lags, lags, size), np.float64)
    data = array_at(work.innovations, (step + 1, size + 2), np.float64)
    out = array_at(address, (lags, 3), np.float64)
    for k in range(stage + 1):
        x = y = z = 0.0
        for m in range(size):
            value = filters[stage, k, m] * data[step, m]
            x += leadfield[source, 0, m] * value
            y += leadfield[source, 1, m] * value
            z += leadfield[source, 2, m] * value
        out[k, 0], out[k, 1], out[k, 2] = x, y, z


@jit()
def field(work: Workspace, source: int, step: int) -> int:
    """Return the address of ``B[k]`` for a source and a step, with shape (lags, 3)."""
    key = step * work.sources + source + 1
    # A stream may try a step again with other data, whose squared length then differs.
    stamp = bits_of(
        array_at(work.innovations, (step + 1, work.components + 2), np.float64)[
            step, work.components
        ]
    )
    slot, keys = _slot(key), array_at(work.field_keys, (1 << CACHE_BITS, 2), np.int64)
    address = work.field_values + slot * 24 * (work.order + 1)
    if keys[slot, 0] != key or keys[slot, 1] != stamp:
        _fill_field(work, source, step, address)
        keys[slot, 0], keys[slot, 1] = key, stamp
    return int(address)


@jit()
def block(work: Workspace, address: int, lag: int, other_lag: int) -> int:
    """Return the address of the 3 x 3 matrix ``C_kl`` within a pair's entry."""
    return address + 72 * (lag * (work.order + 1) + other_lag)


@jit(fastmath=_FAST)
def times(address: int, x: float, y: float, z: float) -> tuple[float, float, float]:
    """Multiply the 3 x 3 matrix at an address by a vector."""
    c = array_at(address, 9, np.float64)
    return (
        c[0] * x + c[1] * y + c[2] * z,
        c[3] * x + c[4] * y + c[5] * z,
        c[6] * x + c[7] * y + c[8] * z,
    )
