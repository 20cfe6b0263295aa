"""Quadratic log-policies, and their fit by least squares, from the last step back.

A policy is ``log psi(f) = b' (f - c) - (f - c)' A (f - c) / 2`` in a particle's features ``f``.
The best one is the likelihood of all data from its step on. That obeys::

    log psi_t(x_t) = log p(y_t | x_t) + log h_{t+1}(x_t)
    h_t(x_{t-1}) = E[psi_t(x_t) | x_{t-1}]

so each step is a regression on particles of that step (Heng, Bishop, Deligiannidis and Doucet,
2020). Where ``h`` has no closed form, it is a second quadratic, fitted to averages over children.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from seqmc._jit import call_kernel, jit
from seqmc.inference._base import frame as f
from seqmc.inference._base.dense import cholesky, solve_lower
from seqmc.inference._base.seeds import derive

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

#: The frame's slot for this step's row of the policy: psi, then h. Each is c, b and A's entries.
POLICY = f.OWN
#: Up to this many features, A is dense. Beyond, it is diagonal.
_DENSE = 14
#: Children of each particle, from which h is estimated.
_CHILDREN = 8
#: A fit that leaves more variance than this is made again, weighted to where the target is high.
_POOR = 0.5
#: No step counts for more variance than this, so that one outlier does not hide the others.
_CAP = 10.0
_FAST = {"contract", "reassoc"}


class Form(NamedTuple):
    """The shape of a model's policies."""

    features: int
    #: How many leading features the twisted noise moves, at the first step and at later ones.
    moved: Integers
    #: (entry, 2): the places of A's entries, on and below its diagonal.
    pairs: Integers

    @classmethod
    def of(cls, features: int, moved: tuple[int, int]) -> Form:
        """Choose the entries of A."""
        pairs = np.column_stack(np.tril_indices(features))
        pairs = pairs if features <= _DENSE else pairs[pairs[:, 0] == pairs[:, 1]]
        return cls(features, np.array(moved), np.ascontiguousarray(pairs, dtype=np.int64))

    @property
    def width(self) -> int:
        """The numbers in one quadratic."""
        return 2 * self.features + len(self.pairs)

    @property
    def terms(self) -> int:
        """The coefficients of one regression."""
        return 1 + self.features + len(self.pairs)


class Workspace(NamedTuple):
    """The memory of one thread."""

    frame: Integers
    rows: Floats  # (6, stride): kernel's output, target, root weights, old policy, and two spare
    basis: Floats  # (terms + 1, stride): the regressors and the target, times the root weights
    gram: Floats  # (terms + 1, terms + 1)
    small: Floats  # (2, terms): coefficients, and each feature's inverse scale
    matrices: Floats  # (3, features, features)

    @classmethod
    def of(cls, form: Form, stride: int) -> Workspace:
        """Allocate it."""
        size, square = form.terms + 1, (3, form.features, form.features)
        shapes = (6, stride), (size, stride), (size, size), (2, size), square
        return cls(np.zeros((f.SLOTS, 2), dtype=np.int64), *map(np.zeros, shapes))


@jit(fastmath=_FAST)
def _dot(a: Floats, b: Floats, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += a[i] * b[i]
    return total


@jit(fastmath={"contract"})
def _evaluate(form: Form, row: Floats, features: Floats, n: int, out: Floats) -> None:
    d = form.features
    for i in range(n):
        out[i] = 0.0
    for j in range(d):
        centre, slope, x = row[j], row[d + j], features[j]
        for i in range(n):
            out[i] += slope * (x[i] - centre)
    for entry in range(len(form.pairs)):
        j, k = form.pairs[entry, 0], form.pairs[entry, 1]
        a, x, y, u, v = (
            row[2 * d + entry] * (0.5 if j == k else 1.0),
            features[j],
            features[k],
            row[j],
            row[k],
        )
        for i in range(n):
            out[i] -= a * (x[i] - u) * (y[i] - v)


@jit()
def _clip_convexity(matrices: Floats, size: int) -> None:
    """Set the negative eigenvalues of ``matrices[0]`` to zero, found by Jacobi's rotations."""
    a, copy, vectors = matrices[0], matrices[1], matrices[2]
    for j in range(size):
        for k in range(size):
            copy[j, k], vectors[j, k] = a[j, k], 1.0 if j == k else 0.0
    if not cholesky(copy, size):
        return
    for _ in range(6):
        for p in range(size):
            for q in range(p):
                angle = 0.5 * math.atan2(2 * a[p, q], a[p, p] - a[q, q])
                cos, sin = math.cos(angle), math.sin(angle)
                for k in range(size):
                    a[k, p], a[k, q] = cos * a[k, p] + sin * a[k, q], cos * a[k, q] - sin * a[k, p]
                for k in range(size):
                    a[p, k], a[q, k] = cos * a[p, k] + sin * a[q, k], cos * a[q, k] - sin * a[p, k]
                    u, v = vectors[k, p], vectors[k, q]
                    vectors[k, p], vectors[k, q] = cos * u + sin * v, cos * v - sin * u
    for j in range(size):
        for k in range(size):
            copy[j, k] = vectors[j, k] * max(a[k, k], 0.0)
    for j in range(size):
        for k in range(size):
            a[j, k] = _dot(copy[j], vectors[k], size)


@jit(fastmath={"contract"})
def _regress(
    form: Form, work: Workspace, features: Floats, n: int, moved: int, out: Floats
) -> float:
    """Fit a quadratic to the target, and return the variance that it leaves."""
    d, terms = form.features, len(work.gram) - 1
    target, roots, basis, gram = work.rows[1], work.rows[2], work.basis, work.gram
    coefficients, scales, standard = work.small[0], work.small[1], work.rows[4]
    total = _dot(roots, roots, n)
    for j in range(d + 1):
        values, row = (features[j], basis[1 + j]) if j < d else (target, basis[terms])
        for i in range(n):
            row[i] = roots[i] * values[i] if roots[i] > 0 else 0.0
        centre = _dot(row, roots, n) / total
        for i in range(n):
            row[i] -= roots[i] * centre
        if j < d:
            spread = math.sqrt(_dot(row, row, n) / total)
            out[j], scales[j] = centre, 1 / spread if spread > 1e-12 * abs(centre) else 0.0
            for i in range(n):
                row[i] *= scales[j]
    for i in range(n):
        basis[0, i], standard[i] = roots[i], 1 / roots[i] if roots[i] > 0 else 0.0
    for entry in range(len(form.pairs)):
        x, y, row = (
            basis[1 + form.pairs[entry, 0]],
            basis[1 + form.pairs[entry, 1]],
            basis[1 + d + entry],
        )
        for i in range(n):
            row[i] = x[i] * standard[i] * y[i]
    for j in range(terms + 1):
        for k in range(j + 1):
            gram[j, k] = _dot(basis[j], basis[k], n)
        # Features may be collinear, as compartments with a fixed total are.
        gram[j, j] += 1e-10 * total * (j < terms)
    cholesky(gram, terms + 1)
    for j in range(terms):
        coefficients[j] = gram[terms, j]
    solve_lower(gram, coefficients, terms, terms > 0)

    # A Gaussian times the policy must have a density, so A may not be negative where noise acts.
    a = work.matrices[0]
    for j in range(d):
        out[d + j] = coefficients[1 + j] * scales[j]
        for k in range(d):
            a[j, k] = 0.0
    for entry in range(len(form.pairs)):
        j, k = form.pairs[entry, 0], form.pairs[entry, 1]
        a[j, k] = a[k, j] = -coefficients[1 + d + entry] * (2.0 if j == k else 1.0)
    _clip_convexity(work.matrices, moved)
    for entry in range(len(form.pairs)):
        j, k = form.pairs[entry, 0], form.pairs[entry, 1]
        out[2 * d + entry] = a[j, k] * scales[j] * scales[k]
    return float(gram[terms, terms] ** 2 / total)


@jit()
def _temper(work: Workspace, n: int, wanted: float) -> float:
    """Weigh particles by target over old policy, to a power that leaves ``wanted`` effective ones.

    Return that power.
    """
    target, roots, old, gaps = work.rows[1], work.rows[2], work.rows[3], work.rows[4]
    peak = -np.inf
    for i in range(n):
        gaps[i] = target[i] - old[i] if roots[i] > 0 else -np.inf
        peak = max(peak, gaps[i])
    low, high, log_power, power = -32.0, 0.0, 0.0, 1.0
    for turn in range(9):
        power, total, squares = math.exp(log_power), 0.0, 0.0
        for i in range(n):
            log_weight = power * (gaps[i] - peak)
            roots[i] = math.exp(0.5 * log_weight) if log_weight > -60 else 0.0
            total += roots[i] ** 2
            squares += roots[i] ** 4
        if total**2 < wanted * squares:
            high = log_power
        elif turn:
            low = log_power
        else:
            break
        log_power = low if turn == 7 else (low + high) / 2
    return power


@jit()
def _fit(
    form: Form, work: Workspace, features: Floats, n: int, moved: int, row: Floats
) -> tuple[float, float, float]:
    """Refit a quadratic to the target.

    Return the variance that is left, that of the change, and 1 if it could go only part of the way.
    """
    target, roots, old, new = work.rows[1], work.rows[2], work.rows[3], work.rows[5]
    _evaluate(form, row, features, n, old)
    usable = 0.0
    for i in range(n):
        roots[i] = 1.0 if abs(target[i] - old[i]) < 1e100 else 0.0
        usable += roots[i]
    terms = len(work.gram) - 1
    if usable <= terms:
        return _CAP, 0.0, 0.0
    left, share = _regress(form, work, features, n, moved, row), 1.0
    if not left < _POOR and usable > 2 * terms:
        power = _temper(work, n, max(usable / 3, 2.0 * terms))
        # A fit that is poor even there is not believed, and only narrows the next round's search.
        share = max(power, _regress(form, work, features, n, moved, row) ** -0.5)
        if share < 1:
            for i in range(n):
                target[i] = old[i] + share * (target[i] - old[i])
            _regress(form, work, features, n, moved, row)
    _evaluate(form, row, features, n, new)
    total = _dot(roots, roots, n)
    for i in range(n):
        new[i] = roots[i] * (new[i] - old[i]) if roots[i] > 0 else 0.0
    change = _dot(new, new, n) / total - (_dot(new, roots, n) / total) ** 2
    if not abs(change) < np.inf:
        for j in range(row.size):
            row[j] = 0.0
        return _CAP, 0.0, 0.0
    return _CAP if np.isnan(left) else min(left, _CAP), min(change, _CAP), 1.0 * (share < 0.5)


@jit()
def _average_children(kernel: int, work: Workspace, n: int, seed: np.uint64) -> int:
    """Make the target the log of a mean over each particle's children."""
    output, target, sums = work.rows[0], work.rows[1], work.rows[2]
    for child in range(_CHILDREN):
        status = call_kernel(kernel, work.frame.ctypes.data, 0, n, derive(seed, child))
        if status:
            return int(status)
        for i in range(n):
            if child == 0:
                target[i], sums[i] = output[i], 1.0
            elif output[i] > target[i]:
                target[i], sums[i] = output[i], 1 + sums[i] * math.exp(target[i] - output[i])
            else:
                sums[i] += math.exp(output[i] - target[i])
    for i in range(n):
        target[i] += math.log(sums[i])
    return f.DONE


@jit()
def fit_backwards(
    form: Form,
    work: Workspace,
    kernels: Integers,
    particles: Floats,
    n: int,
    data: Floats,
    fixed: Floats,
    keys: NDArray[np.uint64],
    which: Integers,
    policies: Floats,
    sums: Floats,
) -> int:
    """Refit some filters' policies (filter, time, row) on their particles (filter, time, row, n).

    ``kernels`` give log h of a parent: its value, and a draw of it or 0 if the value is exact. A
    particle's last rows are its log-likelihood and its features. ``sums`` (filter, 3) gets
    the sums over steps of what `_fit` returns.
    """
    frame, output, target = work.frame, work.rows[0], work.rows[1]
    first, width = particles.shape[2] - form.features, policies.shape[2] // 2
    frame[f.INCREMENT, 0], frame[f.DATA, 1] = output.ctypes.data, data.shape[1]
    frame[f.PREVIOUS, 1] = frame[f.INCREMENT, 1] = particles.shape[3]
    for k in which:
        frame[f.FIXED, 0] = fixed[k].ctypes.data
        sums[k, 0] = sums[k, 1] = sums[k, 2] = 0.0
        for i in range(n):
            output[i] = 0.0
        for t in range(len(data) - 1, -1, -1):
            rows = particles[k, t]
            features = rows[first:]
            if t + 1 < len(data):
                later, status = policies[k, t + 1], 0
                frame[f.PREVIOUS, 0], frame[POLICY, 0] = rows.ctypes.data, later.ctypes.data
                frame[f.DATA, 0] = data[t + 1].ctypes.data
                if kernels[1]:
                    status = _average_children(kernels[1], work, n, derive(keys[k], -t - 1))
                    _fit(form, work, features, n, np.int64(0), later[width:])
                if status or call_kernel(kernels[0], frame.ctypes.data, 0, n, keys[k]):
                    return f.RAISED
            for i in range(n):
                target[i] = rows[first - 1, i] + output[i]
            found = _fit(form, work, features, n, form.moved[min(t, 1)], policies[k, t, :width])
            for j in range(3):
                sums[k, j] += found[j]
    return f.DONE
