"""Sequential quasi-Monte Carlo (Gerber and Chopin, 2015).

A step of the bootstrap filter turns uniform numbers into an ancestor and a move. Here child ``i``
of ``n`` takes them from point ``i`` of an evenly spread set::

    ((i + u) / n, v_i)        u uniform,  v_i a point of a scrambled Sobol' sequence

The first coordinate picks the ancestor, from particles that are ordered along a Hilbert curve so
that neighbours in the order are neighbours in space. The others replace the step's uniform and
normal draws. Each point on its own is uniform, so the evidence is unbiased whatever the order.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from seqmc._errors import ModelError
from seqmc._jit import array_at, jit
from seqmc.inference._base import frame as f
from seqmc.inference._base.model_step import bootstrap_step, plain_draws
from seqmc.inference._base.problem import Binding, Problem
from seqmc.inference._base.seeds import derive, uniform
from seqmc.inference._filters.sqmc.hilbert import MOST_DIMENSIONS, spatial_order
from seqmc.inference._loop.pieces import NumbaPiece, frame_at, rows_at
from seqmc.inference._loop.plan import Piece, Plan
from seqmc.inference._loop.view import RunView
from seqmc.inference._method.particles import ParticleMethod
from seqmc.models._compiler.scalars import graph, traversal
from seqmc.models._compiler.scalars.graph import Buffer
from seqmc.models._compiler.scalars.queries import family
from seqmc.models._program.layout import Store

#: The step's points; the unscrambled ones, with their number of rows; the width of a particle.
_POINTS, _SOBOL, _WIDTH = range(f.OWN, f.OWN + 3)
#: Further draws of a step stay pseudo-random.
_MOST_DRAWS = 32


@jit()
def reversed_bits(x: Any) -> Any:
    """Mirror a 32-bit word."""
    x = np.uint32(((x >> 1) & 0x55555555) | ((x & 0x55555555) << 1))
    x = np.uint32(((x >> 2) & 0x33333333) | ((x & 0x33333333) << 2))
    x = np.uint32(((x >> 4) & 0x0F0F0F0F) | ((x & 0x0F0F0F0F) << 4))
    x = np.uint32(((x >> 8) & 0x00FF00FF) | ((x & 0x00FF00FF) << 8))
    return np.uint32((x >> 16) | (x << 16))


@jit()
def scramble(mirrored: Any, seed: Any, out: Any) -> None:
    """Randomise one coordinate of a net, given with its leading digit in the lowest bit.

    Sums and products by odd numbers carry only upwards, so each digit is flipped by a function of
    those before it, as in Owen's scrambling (Laine and Karras, 2011). The final shifts make every
    point uniform on the same 2**52 values that `uniform` has.
    """
    one, two, three = derive(seed, 0), derive(seed, 1), derive(seed, 2)
    add, odd = np.uint32(one), np.uint32(one >> np.uint64(32)) | np.uint32(1)
    even, shift = np.uint32(two) & np.uint32(0xFFFFFFFE), np.uint32(two >> np.uint64(32))
    rest = (np.int64(three >> np.uint64(44)) + 0.5) * 2.0**-52
    for i in range(out.size):
        x = np.uint32(np.uint32(mirrored[i] + add) * odd)
        x = np.uint32(x ^ np.uint32(x * even))
        x = np.uint32(x ^ np.uint32(x * np.uint32(0x6C50B47C)))
        out[i] = np.uint32(reversed_bits(x) ^ shift) * 2.0**-32 + rest


@NumbaPiece
def _new_points(address: int, start: int, n: int, seed: Any) -> int:
    frame = frame_at(address)
    rows = frame[_SOBOL, 1]
    points, sobol = rows_at(frame, _POINTS, rows), array_at(frame[_SOBOL, 0], (rows, n), np.uint32)
    for row in range(rows):
        scramble(sobol[row], derive(seed, row), points[row, :n])
    return f.DONE


@NumbaPiece
def _resample(address: int, start: int, n: int, seed: Any) -> int:
    frame = frame_at(address)
    order = spatial_order(rows_at(frame, f.PREVIOUS, frame[_WIDTH, 0]), n)
    log_weights = array_at(frame[f.LOG_WEIGHTS, 0], n, np.float64)
    ancestors = array_at(frame[f.ANCESTORS, 0], n + 1, np.int32)
    peak, edges, total = log_weights.max(), np.empty(n), 0.0
    for i in range(n):
        edges[i] = total = total + math.exp(log_weights[order[i]] - peak)
    # As in `_loop.resampling`: each particle marks its first child, and a running maximum fills in.
    ancestors[:], scale, u = 0, n / total, uniform(seed, 0)
    for i in range(1, n):
        ancestors[n if edges[i - 1] == total else min(int(edges[i - 1] * scale + u), n)] = i
    rank = 0
    for child in range(n):
        rank = max(rank, ancestors[child])
        ancestors[child] = order[rank]
    return f.DONE


def _with_points(binding: Binding, first: bool) -> tuple[list[Store], int]:
    """Return a step of the bootstrap filter that reads the points, and how many rows it reads."""
    stores = bootstrap_step(binding, first)
    values = [value for _, _, value in stores]
    points: dict[Any, Any] = {}
    for row, draw in enumerate(plain_draws(values)[:_MOST_DRAWS]):
        point = graph.load(Buffer(_POINTS), row)
        points[draw] = graph.special("ndtri", point) if family(draw) == "normal" else point
    values = traversal.substitute(values, points)
    return [(*store[:2], value) for store, value in zip(stores, values, strict=True)], len(points)


@dataclass(eq=False)
class _QuasiPlan(Plan):
    draws: int = 1

    def attach(self, run: RunView) -> None:
        from scipy.stats import qmc

        if not hasattr(self, "_points"):
            count = run.particles
            sobol = qmc.Sobol(self.draws, scramble=False, bits=32).random_base2(count.bit_length())
            words = np.ascontiguousarray(sobol[:count].T * 2.0**32, dtype=np.uint32)
            self._sobol = reversed_bits.py_func(words)
            self._points = np.full((run.count, self.draws, run.stride), 0.5)
        run.point_each(_POINTS, self._points, run.stride)
        run.point(_SOBOL, self._sobol, self.draws)
        run.point(_WIDTH, self.layout.width, self.layout.width)


@dataclass(frozen=True, kw_only=True)
class SQMC(ParticleMethod):
    """Sequential quasi-Monte Carlo, for up to 10 numbers of state. Its evidence is unbiased.

    It is the bootstrap filter with evenly spread points for random ones, and resamples at every
    step. With one to three states and a smooth model, its error falls faster than the square root
    of the particles. Powers of 2 are the best numbers of them.

    Parameters
    ----------
    smoother : {"auto", "backward", "ancestry"} or FixedLag, default "auto"
        As for `Bootstrap`.

    Attributes
    ----------
    resampling, ess_threshold
        Fixed at ``"systematic"`` and 1.
    """

    _name = "sqmc"

    resampling: str = field(default="systematic", init=False, repr=False)
    ess_threshold: float = field(default=1.0, init=False, repr=False)

    def _plan(self, problem: Problem) -> Plan:
        binding = problem.binding
        if binding.latent.width > MOST_DIMENSIONS:
            raise ModelError(
                f"method='sqmc' takes at most {MOST_DIMENSIONS} numbers of state and free "
                f"parameters, and this model has {binding.latent.width}. With that many it would "
                "gain nothing: use method='bootstrap'."
            )
        first, later = binding.cached(
            "sqmc", lambda: [_with_points(binding, k) for k in (True, False)]
        )
        pieces: dict[int, Piece] = {
            f.PREPARE: _new_points,
            f.RESAMPLE: _resample,
            f.INITIAL: binding.kernel("sqmc initial", lambda: first[0]),
            f.PROPOSE: binding.kernel("sqmc step", lambda: later[0]),
        }
        whole, draws = frozenset({f.PREPARE, f.RESAMPLE}), max(first[1], later[1], 1)
        return _QuasiPlan(binding.latent, pieces, whole=whole, draws=draws)
