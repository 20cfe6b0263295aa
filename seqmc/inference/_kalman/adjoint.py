"""The gradient of the log-likelihood, by one pass backwards over the steps of `recursion`.

If the later data have the derivative ``r`` by a state's mean, they have ``(r r' - N) / 2`` by its
covariance. ``r`` and ``N`` follow the disturbance smoother (Koopman and Shephard, 1992). With the
innovation ``v``, the filtered covariance ``P`` and the smoothed mean ``x = m + P r``::

    update    u = S^-1 v - K' r         D = S^-1 + K' N K
              r = r + C' u              N = (I - K C)' N (I - K C) + C' S^-1 C
              by the offset, u;  by the loading, (u u' - D) G;  by C, u x' - K' (I - N P)

    predict   by the offset, r;  by the loading, (r r' - N) G;  by A, r x' - N A P
              r = A' r                  N = A' N A

Nothing is inverted but ``S``, so the noise may be singular. Where the filter was steady, ``N``
settles too, and then only ``r`` moves.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from seqmc._jit import jit
from seqmc.inference._base import frame as f
from seqmc.inference._kalman.chain_rule import Sums, hand_on, is_hurried, turn_slope, wants
from seqmc.inference._kalman.matrices import (
    LARGE,
    PLAIN,
    SYMMETRIC,
    TURNED,
    copy,
    multiply,
    multiply_sparse,
    solve,
    symmetric_sum,
    transpose,
)
from seqmc.inference._kalman.native import WIDTH, add_scaled, load_octet, store_octet
from seqmc.inference._kalman.recursion import INNOVATION, IS_STEADY, NOTED, Track, is_settled
from seqmc.inference._kalman.stage import LOADING, SLOPE, Stage, linearise

#: The matrices of ``back``: vectors, ``N`` after and before an update, ``D``, the terms that ``C``
#: and ``A`` lose, ``K' N``, two to work in, and zeros.
VECTORS, LATER, _EARLIER, _D, _BY_C, _BY_A, _H, _PRODUCT, _TURNED, _ZEROS, MATRICES = range(11)
#: The rows of the first: ``r`` after and before an update, ``u`` and ``x``.
R_LATER, _R_EARLIER, _U, _X = range(4)


@jit()
def _add_outer(out: Any, vectors: Any, left: int, right: int, less: Any, columns: int) -> None:
    """Add ``a b' - less``, for two of the vectors."""
    for j in range(0, columns, WIDTH):
        b = load_octet(vectors, right, j)
        for i in range(len(out)):
            total = add_scaled(load_octet(out, i, j), -1.0, load_octet(less, i, j))
            store_octet(out, i, j, add_scaled(total, vectors[left, i], b))


@jit(fastmath={"contract", "reassoc"})
def _dot(a: Any, i: Any, b: Any, j: Any, size: int) -> float:
    total = 0.0
    for k in range(size):
        total += a[i, k] * b[j, k]
    return total


@jit()
def _smooth(vectors: Any, mean: Any, cov: Any) -> None:
    for i in range(mean.size):
        vectors[_X, i] = mean[i] + _dot(cov, i, vectors, R_LATER, mean.size)


@jit()
def _times_covariance(out: Any, a: Any, cov: Any, rows: int, places: Any) -> None:
    """Set ``out = a @ cov``, at least at some places."""
    d = len(cov)
    if WIDTH * len(places) > rows * d:
        multiply(out, a, cov, (rows, d, d), 0.0, PLAIN)
        return
    for n in range(len(places)):
        out[places[n, 0], places[n, 1]] = _dot(a, places[n, 0], cov, places[n, 1], d)


@jit()
def _update_matrices(slope: Any, pattern: Any, y: Any, note: Any, back: Any, d: int) -> None:
    """Set ``K' N``, ``D``, and ``N`` before the update."""
    p, factor, white = y.size, note[NOTED:], note[NOTED + y.size :]
    h, inner, turned, earlier = back[_H], back[_D], back[_TURNED], back[_EARLIER]
    multiply(h, white, back[LATER], (p, d, d), 0.0, PLAIN)
    if p < WIDTH:
        for i in range(p):
            for j in range(p):
                inner[i, j] = _dot(h, i, white, j, d)
    else:
        transpose(turned, h, p, d)
        multiply(inner, white, turned, (p, d, p), 0.0, SYMMETRIC)
    for i in range(p):
        inner[i, i] += not np.isnan(y[i])
    solve(factor, h, p, d, True)
    if p == 1:
        inner[0, 0] /= factor[0, 0] ** 2
    else:
        solve(factor, inner, p, p, True)
        transpose(turned, inner, p, p)
        solve(factor, turned, p, p, True)
        copy(inner, turned, p, p)
    # The new N is the symmetric part of N - 2 C' (K' N - D C / 2).
    product, starts, columns = back[_PRODUCT], pattern.starts, pattern.columns
    copy(product, h, p, d)
    multiply(product, inner, slope, (p, p, d), -0.5, PLAIN)
    copy(earlier, back[LATER], d, d)
    if max(d, p) >= LARGE and WIDTH * len(columns) > p * d:
        multiply(earlier, slope, product, (d, p, d), -2.0, TURNED)
    else:
        for i in range(p):
            for n in range(starts[i], starts[i + 1]):
                k = np.int64(columns[n])
                for j in range(0, d, WIDTH):
                    row, weight = load_octet(product, i, j), -2.0 * slope[i, columns[n]]
                    store_octet(earlier, k, j, add_scaled(load_octet(earlier, k, j), weight, row))
    symmetric_sum(earlier, earlier, back[_ZEROS], turned, d)


@jit()
def _loss_of_design(note: Any, cov: Any, back: Any, p: int, places: Any) -> None:
    """Set ``K' (I - N P)``."""
    out, product = back[_BY_C], back[_PRODUCT]
    copy(out, note[NOTED + p :], p, len(cov))
    solve(note[NOTED:], out, p, len(cov), True)
    _times_covariance(product, back[_H], cov, p, places)
    for n in range(len(places)):
        out[places[n, 0], places[n, 1]] -= product[places[n, 0], places[n, 1]]


@jit(fastmath={"contract", "reassoc"})
def _update_vectors(innovation: Any, note: Any, vectors: Any, d: int, p: int) -> None:
    """Set ``u``."""
    for i in range(p - 1, -1, -1):
        total = innovation[i] - _dot(note, NOTED + p + i, vectors, R_LATER, d)
        for k in range(i + 1, p):
            total -= note[NOTED + k, i] * vectors[_U, k]
        vectors[_U, i] = total / note[NOTED + i, i]


@jit(fastmath={"contract", "reassoc"})
def sparse_dot(a: Any, pattern: Any, i: int, vector: Any) -> float:
    """Multiply a row of a matrix with that pattern by a vector."""
    total, starts, columns = 0.0, pattern.starts, pattern.columns
    for n in range(starts[i], starts[i + 1]):
        total += a[i, columns[n]] * vector[columns[n]]
    return total


@jit()
def recall(stage: Stage, sums: Sums, frame: Any, track: Track, room: Any) -> int:
    """Read a stage's matrices again, as they were at the frame's step."""
    status = linearise(stage, frame, track.means[0], room, room)
    turn_slope(stage, sums)
    return int(status)


@jit()
def changes(stage: Stage) -> bool:
    """Tell whether a stage's matrices can differ between steps."""
    return bool(stage.varies[SLOPE] | stage.varies[LOADING])


@jit()
def _run(stages: Any, both: Any, track: Track, memory: Any, first: int, stop: int) -> int:
    (stage, observation), (own, seen), (data, frame, notes, back, gradient) = stages, both, memory
    d, p, vectors = stage.value.size, observation.value.size, back[VECTORS]
    later, earlier, product, turned = back[LATER], back[_EARLIER], back[_PRODUCT], back[_TURNED]
    in_a = own.places[own.ends[SLOPE] : own.ends[SLOPE + 1]]
    in_c = seen.places[seen.ends[SLOPE] : seen.ends[SLOPE + 1]]
    changing = changes(stage), changes(observation)
    hurried = is_hurried(stage, own), is_hurried(observation, seen)
    source, settled, status = stop, False, f.DONE
    for t in range(stop - 1, first - 1, -1):
        frame[f.DATA, 0] = data[t].ctypes.data
        if changing[0]:
            status |= recall(stage, own, frame, track, product)
        if changing[1]:
            status |= recall(observation, seen, frame, track, product)
        if source > t:
            source, settled = t, False
            while notes[source, IS_STEADY, 0]:
                source -= 1
        note, y = notes[source], data[t][1 : 1 + p]

        if not settled:
            _update_matrices(observation.slope, observation.pattern, y, note, back, d)
        _update_vectors(notes[t, INNOVATION], note, vectors, d, p)
        for i in range(p):
            seen.offset[i] += vectors[_U, i]
        if wants(seen.ends, LOADING):
            _add_outer(seen.noise, vectors, _U, _U, back[_D], p)
        if len(in_c):
            if not settled:
                _loss_of_design(note, track.covariances[t], back, p, in_c)
            _smooth(vectors, track.means[t], track.covariances[t])
            _add_outer(seen.slope, vectors, _U, _X, back[_BY_C], d)
        for i in range(d):
            gain = sparse_dot(seen.turned, seen.pattern, i, vectors[_U])
            vectors[_R_EARLIER, i] = vectors[R_LATER, i] + gain

        for i in range(d):
            own.offset[i] += vectors[_R_EARLIER, i]
            vectors[R_LATER, i] = sparse_dot(own.turned, own.pattern, i, vectors[_R_EARLIER])
        if wants(own.ends, LOADING):
            _add_outer(own.noise, vectors, _R_EARLIER, _R_EARLIER, earlier, d)
        if t and not settled:
            multiply_sparse(product, own.turned, own.pattern, earlier, (d, d, d), PLAIN)
            transpose(turned, product, d, d)
            if len(in_a):
                _times_covariance(back[_BY_A], turned, track.covariances[t - 1], d, in_a)
            made = product if source < t else later
            multiply_sparse(made, own.turned, own.pattern, turned, (d, d, d), SYMMETRIC)
            if source < t:
                settled = is_settled(product[:d], later)
                copy(later, product, d, d)
        if len(in_a):
            _smooth(vectors, track.means[t - 1], track.covariances[t - 1])
            _add_outer(own.slope, vectors, _R_EARLIER, _X, back[_BY_A], d)

        if hurried[0] or t <= 1:
            status |= hand_on(stage, own, frame, gradient, t <= 1)
        if hurried[1] or t == 0:
            status |= hand_on(observation, seen, frame, gradient, t == 0)
        if status != f.DONE:
            return f.RAISED
    return f.DONE


@jit()
def go_back(stages: Any, sums: Any, track: Track, memory: Any, first: int) -> int:
    """Go from the last step back to ``first``, and leave ``r`` and ``N`` of the one before.

    ``memory`` is the data, the frame, the filter's notes, ``back`` and the gradient.
    """
    stop, back, status = len(memory[0]), memory[3], f.DONE
    for i in range(back.shape[1]):
        back[VECTORS, R_LATER, i] = 0.0
    copy(back[LATER], back[_ZEROS], back.shape[1], back.shape[1])
    while status == f.DONE and stop > first:
        k, begin = (1, max(first, 1)) if stop > 1 else (0, 0)
        status = _run((stages[k], stages[2]), (sums[k], sums[2]), track, memory, begin, stop)
        stop = begin
    return status
