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
from seqmc.inference._kalman.factored_adjoint import step_back, take_over
from seqmc.inference._kalman.matrices import (
    LARGE,
    PLAIN,
    SYMMETRIC,
    TURNED,
    copy,
    multiply,
    multiply_sparse,
    solve,
    sparse_dot,
    symmetric_sum,
    transpose,
)
from seqmc.inference._kalman.native import WIDTH, add_scaled, load_octet, store_octet
from seqmc.inference._kalman.recursion import INNOVATION, IS_STEADY, NOTED, is_settled
from seqmc.inference._kalman.stage import LOADING, SLOPE, Stage, linearise

#: The matrices of ``back``: vectors, ``N`` after and before an update, ``D``, the terms that ``C``
#: and ``A`` lose, ``K' N``, two to work in, and zeros.
_VECTORS, _LATER, _EARLIER, _D, _BY_C, _BY_A, _H, _PRODUCT, _TURNED, _ZEROS, MATRICES = range(11)
#: The rows of the first: ``r`` after and before an update, ``u`` and ``x``.
_R_LATER, _R_EARLIER, _U, _X = range(4)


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
        vectors[_X, i] = mean[i] + _dot(cov, i, vectors, _R_LATER, mean.size)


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
    multiply(h, white, back[_LATER], (p, d, d), 0.0, PLAIN)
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
    copy(earlier, back[_LATER], d, d)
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
        total = innovation[i] - _dot(note, NOTED + p + i, vectors, _R_LATER, d)
        for k in range(i + 1, p):
            total -= note[NOTED + k, i] * vectors[_U, k]
        vectors[_U, i] = total / note[NOTED + i, i]


@jit()
def _predict_matrices(
    slope: Any, pattern: Any, back: Any, cov: Any, places: Any, steady: bool
) -> bool:
    """Set ``N A P``, and ``N`` of the step before. Tell whether a steady filter has settled it."""
    d, later, product, turned = len(slope), back[_LATER], back[_PRODUCT], back[_TURNED]
    multiply_sparse(product, slope, pattern, back[_EARLIER], (d, d, d), PLAIN)
    transpose(turned, product, d, d)
    if len(places):
        _times_covariance(back[_BY_A], turned, cov, d, places)
    multiply_sparse(product if steady else later, slope, pattern, turned, (d, d, d), SYMMETRIC)
    if not steady:
        return False
    settled = is_settled(product[:d], later)
    copy(later, product, d, d)
    return bool(settled)


@jit()
def clear(back: Any) -> None:
    """Set ``r`` and ``N`` as they are after the last step."""
    for i in range(back.shape[1]):
        back[_VECTORS, _R_LATER, i] = 0.0
    copy(back[_LATER], back[_ZEROS], back.shape[1], back.shape[1])


@jit()
def go_back(
    stage: Stage, observation: Stage, own: Sums, seen: Sums, memory: Any, head: Any, steps: Any
) -> int:
    """Go back over the first step or over all the others, whichever ``stage`` makes.

    ``steps`` has the first of those, their end, and the step before which ``head`` has them.
    """
    (data, frame, notes, back, means, covariances, gradient), (first, stop, boundary) = (
        memory,
        steps,
    )
    d, p, vectors = stage.value.size, observation.value.size, back[_VECTORS]
    in_a = own.places[own.ends[SLOPE] : own.ends[SLOPE + 1]]
    in_c = seen.places[seen.ends[SLOPE] : seen.ends[SLOPE + 1]]
    source, settled, status, room = stop, False, f.DONE, back[_PRODUCT]
    for t in range(stop - 1, first - 1, -1):
        frame[f.DATA, 0] = data[t].ctypes.data
        if t == stop - 1 or stage.varies[SLOPE] or stage.varies[LOADING]:
            status |= linearise(stage, frame, means[t], room, room)
            turn_slope(own.turned, own.pattern, stage.slope)
        if t == stop - 1 or observation.varies[SLOPE] or observation.varies[LOADING]:
            status |= linearise(observation, frame, means[t], room, room)
            turn_slope(seen.turned, seen.pattern, observation.slope)

        if t >= boundary:
            if source > t:
                source, settled = t, False
                while notes[source, IS_STEADY, 0]:
                    source -= 1
            # The covariances are kept only if a slope needs them.
            note, slot = notes[source], min(t, len(covariances) - 1)
            if not settled:
                y = data[t][1 : 1 + p]
                _update_matrices(observation.slope, observation.pattern, y, note, back, d)
                if len(in_c):
                    _loss_of_design(note, covariances[slot], back, p, in_c)
            _update_vectors(notes[t, INNOVATION], note, vectors, d, p)
            if len(in_c):
                _smooth(vectors, means[t], covariances[slot])
                _add_outer(seen.slope, vectors, _U, _X, back[_BY_C], d)
            for i in range(p):
                seen.offset[i] += vectors[_U, i]
            if wants(seen.ends, LOADING):
                _add_outer(seen.noise, vectors, _U, _U, back[_D], p)
            for i in range(d):
                gain = sparse_dot(seen.turned, seen.pattern, i, vectors[_U])
                vectors[_R_EARLIER, i] = vectors[_R_LATER, i] + gain

            for i in range(d):
                own.offset[i] += vectors[_R_EARLIER, i]
                vectors[_R_LATER, i] = sparse_dot(own.turned, own.pattern, i, vectors[_R_EARLIER])
            if wants(own.ends, LOADING):
                _add_outer(own.noise, vectors, _R_EARLIER, _R_EARLIER, back[_EARLIER], d)
            before = covariances[slot - 1]
            if t and not settled:
                settled = _predict_matrices(own.turned, own.pattern, back, before, in_a, source < t)
            if len(in_a):
                _smooth(vectors, means[t - 1], before)
                _add_outer(own.slope, vectors, _R_EARLIER, _X, back[_BY_A], d)
        elif head is not None:
            if t == boundary - 1:
                take_over(head.stored, head.factors[t], vectors[_R_LATER], back[_LATER])
            step_back(own, seen, head, t)

        if t == first or is_hurried(stage.varies, own.ends):
            status |= hand_on(own, stage.varies, stage.turned, frame, gradient, t == first)
        if t == 0 or is_hurried(observation.varies, seen.ends):
            status |= hand_on(seen, observation.varies, observation.turned, frame, gradient, t == 0)
        if status != f.DONE:
            return f.RAISED
    return f.DONE
