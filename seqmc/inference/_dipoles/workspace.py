"""The memory in which one thread works on grid dipoles, and its random numbers.

It is a single record, so that kernels pass one pointer around. Large arrays appear in it as
addresses. Inside the kernels a moment is in units of ``moment_scale``.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from seqmc._jit import array_at, atomic_store, atomic_swap_if, jit
from seqmc.inference import _frame as f
from seqmc.inference._pieces import frame_at
from seqmc.inference._seeds import uniform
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
_SIZES = "busy sources components order most proposal births moves window span jumps reduced draws"
_ADDRESSES = """leadfield filters products neighbour_starts neighbours jump_targets
    jump_probabilities dictionary offsets pair_keys pair_values field_keys field_values vector
    innovations store birth_map grow scratch tracks pool events bands"""
_COUNTERS = "draws_made atoms t stage low end track_count pool_used tried accepted"
_NUMBERS = "kept step_sd anisotropy moment_scale noise_scale field_unit gram_unit base"
_TABLES = "initial birth death penalty log_initial log_birth log_death log_stay"

WORKSPACE = np.dtype(
    [
        *((name, np.int64) for name in f"{_SIZES} {_ADDRESSES} {_COUNTERS}".split()),
        *((name, np.float64) for name in _NUMBERS.split()),
        *((name, np.float64, (_SLOTS,)) for name in _TABLES.split()),
        ("seed", np.uint64),
        # The dipoles of earlier steps, whose fields reach this step through the noise's memory.
        ("atom_source", np.int64, (MOST_ORDER * _SLOTS,)),
        ("atom_lag", np.int64, (MOST_ORDER * _SLOTS,)),
        ("atom_moment", np.float64, (MOST_ORDER * _SLOTS, 3)),
        # The dipoles of the step being made.
        ("label", np.int64, (_SLOTS,)),
        ("source", np.int64, (_SLOTS,)),
        ("moment", np.float64, (_SLOTS, 3)),
        ("predicted", np.float64, (_SLOTS, 3)),
        ("precision", np.float64, (_SLOTS,)),
        ("jump_ratio", np.float64, (_SLOTS,)),
        ("chosen", np.int64, (_SLOTS,)),
        ("linear", np.float64, (_SLOTS, 3)),
        ("gram", np.float64, (3 * _SLOTS, 3 * _SLOTS)),
        ("factor", np.float64, (3 * _SLOTS, 3 * _SLOTS)),
        ("solved", np.float64, (3 * _SLOTS,)),
        ("scores", np.float64, (320,)),
    ],
    align=True,
)
_BYTES = WORKSPACE.itemsize


@jit()
def claim(address: int, seed: Any) -> Any:
    """Take a free workspace and point it at the filter whose frame is at ``address``.

    Return the workspace's own address.
    """
    frame, index = frame_at(address), 0
    while not atomic_swap_if(frame[WORKSPACES, 0] + index * _BYTES, 0, 1):
        index = (index + 1) % frame[WORKSPACES, 1]
    scales = array_at(frame[f.FIXED, 0], 2, np.float64)
    w = array_at(frame[WORKSPACES, 0], frame[WORKSPACES, 1], WORKSPACE)[index]
    w.moment_scale, w.noise_scale = scales[0], scales[1]
    w.field_unit = scales[0] / scales[1] ** 2
    w.gram_unit = scales[0] * w.field_unit
    w.store, w.birth_map = frame[STORE, 0], frame[BIRTH_MAP, 0]
    w.innovations, w.t = frame[INNOVATIONS, 0], frame[f.STEP, 0]
    w.stage, w.seed, w.draws_made = min(w.t, w.order), seed, 0
    return frame[WORKSPACES, 0] + index * _BYTES


@jit()
def release(address: int) -> None:
    """Give a workspace back."""
    atomic_store(address, 0)


@jit()
def random(w: Any) -> float:
    """Draw on (0, 1)."""
    w.draws_made += 1
    return float(uniform(w.seed, w.draws_made))


@jit()
def below(w: Any, n: int) -> int:
    """Draw a whole number from 0 to ``n - 1``."""
    return int(random(w) * n)


@jit()
def gaussian(w: Any) -> float:
    """Draw from N(0, 1), by the ratio of uniforms with Leva's bounds."""
    while True:
        u, v = random(w), 1.7156 * (random(w) - 0.5)
        x, y = u - 0.449871, abs(v) + 0.386595
        bound = x * x + y * (0.196 * y - 0.25472 * x)
        if bound < 0.27597 or (bound < 0.27846 and v * v < -4 * u * u * math.log(u)):
            return float(v / u)


@jit()
def pick(w: Any, count: int) -> tuple[int, float]:
    """Draw an index by the log weights in ``scores``; also return the log of their sum."""
    peak, total = -np.inf, 0.0
    for i in range(count):
        peak = max(peak, w.scores[i])
    for i in range(count):
        total += math.exp(w.scores[i] - peak)
    left, index = random(w) * total, 0
    for i in range(count):
        if w.scores[i] > -np.inf:
            index = i
            left -= math.exp(w.scores[i] - peak)
            if left < 0:
                break
    return index, peak + math.log(total)
