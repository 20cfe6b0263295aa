"""The textbook Kalman filter and smoother in so many digits that a start of 1e60 is flat."""

import decimal
import math
from typing import NamedTuple

import numpy as np

FLAT = 1e60


class Answer(NamedTuple):
    log_evidence: float
    filtered: tuple
    smoothed: tuple


def _long(values):
    return np.frompyfunc(decimal.Decimal, 1, 1)(np.asarray(values, dtype=float))


def _moments(pairs):
    means, variances = np.array([(m, np.diag(p)) for m, p in pairs], dtype=float).swapaxes(0, 1)
    return means, np.where(variances > FLAT**0.75, np.inf, np.sqrt(np.abs(variances)))


def answer(y, a, g, c, sd, root):
    """``g`` and ``root`` are factors of the covariances. ``g`` and ``c`` may change with time."""
    y = np.reshape(y, (len(y), -1))
    with decimal.localcontext(prec=200):
        a, root, sd = _long(a), _long(root), _long(np.broadcast_to(sd, y.shape[1]))
        g, c = (_long(np.broadcast_to(x, (len(y), *np.shape(x)[-2:]))) for x in (g, c))
        mean, cov = _long(np.zeros(len(a))), root @ root.T
        total, predicted, filtered, updates = 0.0, [], [], []
        for t, row in enumerate(y):
            if t:
                mean, cov = a @ mean, a @ cov @ a.T + g[t] @ g[t].T
            predicted.append((mean, cov))
            updates.append([])
            for i in np.flatnonzero(~np.isnan(row)):
                z, cross = c[t, i], cov @ c[t, i]
                s, v = z @ cross + sd[i] ** 2, _long(row[i]) - z @ mean
                mean, cov = mean + cross * v / s, cov - np.outer(cross, cross) / s
                total -= float(v * v / s + s.ln()) / 2 + math.log(2 * math.pi) / 2
                updates[-1].append((z, cross / s, s, v))
            filtered.append((mean, cov))
        r, n, smoothed = 0 * mean, 0 * cov, []
        for (mean, cov), step in zip(predicted[::-1], updates[::-1], strict=True):
            for z, gain, s, v in step[::-1]:
                r, n = r + z * (v / s - gain @ r), n - np.outer(n @ gain, z)
                n = n - np.outer(z, gain @ n - z / s)
            smoothed.insert(0, (mean + cov @ r, cov - cov @ n @ cov))
            r, n = a.T @ r, a.T @ n @ a
    flats = (np.abs(root.astype(float)) > FLAT**0.4).any(axis=0).sum()
    return Answer(total + flats * math.log(FLAT) / 2, _moments(filtered), _moments(smoothed))
