"""The constants of moving dipoles, and the compiled twin of `Head.field`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from seqmc._jit import array_at, jit
from seqmc.models._dipoles.moving import MovingDipoles

#: What loops need to be vectorised. NaN and infinity keep their meaning.
FAST = {"contract", "reassoc", "arcp"}

_WHOLE = """size order components coils coil_points electrodes electrode_points terms sensors
    marginalize window trail state width draws modes orders"""
_ADDRESSES = """coil_table coil_counts electrode_table layers mixing filters log_gains start spread
    mixture permutations places"""
#: One record, so that kernels pass one pointer around. ``size`` is three times the count.
SETUP = np.dtype(
    [
        *((name, np.int64) for name in f"{_WHOLE} {_ADDRESSES}".split()),
        *((name, float) for name in ("radius", "limit", "walk_sd", "kept", "step_sd", "moves")),
        ("centre", float, (3,)),
    ]
)


class Setup:
    """A SETUP record, and the arrays that it points to."""

    def __init__(self, model: MovingDipoles) -> None:
        self._array = np.zeros(1, dtype=SETUP)
        self._held: dict[str, Any] = {}
        self.record, self.address = self._array[0], self._array.ctypes.data
        head, motion, noise = model._head, model._motion, model.recording._noise
        mixing = np.pad(head.mixing, ((0, -len(head.mixing) % 4), (0, 0)))
        self.record["centre"] = head.centre
        self.set(
            size=motion.start.size,
            order=noise.order,
            components=mixing.shape[1],
            coils=head.coils.shape[2],
            coil_points=len(head.coils),
            coil_table=head.coils,
            coil_counts=(head.coils[:, 4:].any(axis=1) * np.arange(1, head.coils.shape[2] + 1)).max(
                axis=1, initial=0
            ),
            electrodes=head.electrodes.shape[2],
            electrode_points=len(head.electrodes),
            electrode_table=head.electrodes,
            terms=len(head.layers),
            layers=head.layers,
            sensors=len(mixing),
            mixing=mixing,
            filters=noise.filters,
            log_gains=np.log(noise.filters[:, 0]).sum(axis=1),
            radius=head.radius,
            **vars(motion),
        )

    def set(self, **fields: Any) -> None:
        """Fill in numbers, and the addresses of arrays."""
        for name, value in fields.items():
            if isinstance(value, np.ndarray):
                self._held[name] = np.ascontiguousarray(value)
                self.record[name] = self._held[name].ctypes.data
            else:
                self.record[name] = value


@jit(fastmath=FAST)
def _coils(c: Any, x: float, y: float, z: float, out: Any) -> None:
    table = array_at(c.coil_table, (c.coil_points, 7, c.coils), np.float64)
    counts = array_at(c.coil_counts, c.coil_points, np.int64)
    for point in range(c.coil_points):
        p, count = table[point], counts[point]
        # Few arrays are written in a loop, or the compiler would not vectorise it.
        for i in range(count):
            ax, ay, az = p[0, i] - x, p[1, i] - y, p[2, i] - z
            out[3, i] = math.sqrt(ax * ax + ay * ay + az * az)
        for i in range(count):
            a, r = out[3, i], p[3, i]
            along = r * r - p[0, i] * x - p[1, i] * y - p[2, i] * z
            rest = r * a + along
            inverse = 1 / (a * rest * r)
            shared = a + 2 * r + along * inverse * rest * r
            slope = (a * a * a * rest * inverse + a + shared) * (
                p[0, i] * p[4, i] + p[1, i] * p[5, i] + p[2, i] * p[6, i]
            ) - shared * (x * p[4, i] + y * p[5, i] + z * p[6, i])
            out[3, i], out[4, i] = inverse * r, slope * (inverse * r) ** 2
        for axis in range(3):
            for i in range(count):
                out[axis, i] += out[3, i] * p[4 + axis, i] - out[4, i] * p[axis, i]
    for i in range(c.coils):
        u, v, w = out[0, i], out[1, i], out[2, i]
        out[0, i], out[1, i], out[2, i] = y * w - z * v, z * u - x * w, x * v - y * u


@jit(fastmath=FAST)
def _electrodes(c: Any, x: float, y: float, z: float, out: Any) -> None:
    table = array_at(c.electrode_table, (c.electrode_points, 7, c.electrodes), np.float64)
    layers, first = array_at(c.layers, (c.terms, 2), np.float64), np.uint64(c.coils)
    for point in range(c.electrode_points):
        p = table[point]
        for term in range(c.terms):
            mu, strength = layers[term, 0], layers[term, 1]
            for i in range(p.shape[1]):
                ax, ay, az, r = p[0, i] - mu * x, p[1, i] - mu * y, p[2, i] - mu * z, p[3, i]
                a, weight = math.sqrt(ax * ax + ay * ay + az * az), strength * p[4, i]
                inverse = weight / (r * a + ax * p[0, i] + ay * p[1, i] + az * p[2, i])
                near, far = (2 * weight / (a * a) + inverse) / a, inverse / r
                column = first + np.uint64(i)
                out[0, column] += near * ax + far * p[0, i]
                out[1, column] += near * ay + far * p[1, i]
                out[2, column] += near * az + far * p[2, i]


@jit(fastmath=FAST)
def lead_field(c: Any, position: Any, raw: Any, out: Any) -> None:
    """Write the components (3, components) of unit moments. ``raw`` is (5, sensors) of scratch."""
    x, y, z = position[0] - c.centre[0], position[1] - c.centre[1], position[2] - c.centre[2]
    for axis in range(3):
        for i in range(raw.shape[1]):
            raw[axis, i] = 0.0
        for m in range(out.shape[1]):
            out[axis, m] = 0.0
    if not x * x + y * y + z * z < c.radius**2:
        return
    _coils(c, x, y, z, raw)
    _electrodes(c, x, y, z, raw)
    # Whitening is most of the cost. Four sensors and three axes at a time share their loads.
    mixing = array_at(c.mixing, (c.sensors, c.components), np.float64)
    for i in range(0, c.sensors, 4):
        x0, x1, x2, x3 = raw[0, i], raw[0, i + 1], raw[0, i + 2], raw[0, i + 3]
        y0, y1, y2, y3 = raw[1, i], raw[1, i + 1], raw[1, i + 2], raw[1, i + 3]
        z0, z1, z2, z3 = raw[2, i], raw[2, i + 1], raw[2, i + 2], raw[2, i + 3]
        four = mixing[i : i + 4]
        for m in range(out.shape[1]):
            w0, w1, w2, w3 = four[0, m], four[1, m], four[2, m], four[3, m]
            out[0, m] += x0 * w0 + x1 * w1 + x2 * w2 + x3 * w3
            out[1, m] += y0 * w0 + y1 * w1 + y2 * w2 + y3 * w3
            out[2, m] += z0 * w0 + z1 * w1 + z2 * w2 + z3 * w3


@jit(allocates=True)
def _each_field(c: Any, points: Any, out: Any) -> None:
    raw = np.empty((5, c.sensors))
    for i in range(len(points)):
        lead_field(c, points[i], raw, out[i])


def lead_fields(setup: Setup, points: Any) -> Any:
    """Return the components (..., 3, components) of unit moments at points (..., 3)."""
    flat = np.array(points, dtype=float, order="C").reshape(-1, 3)
    out = np.empty((len(flat), 3, setup.record["components"]))
    _each_field(setup.record, flat, out)
    return out.reshape(*points.shape, -1)
