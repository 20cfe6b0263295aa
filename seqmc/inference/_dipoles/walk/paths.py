"""The prior of a dipole's path, and paths that are proposed by growing them step by step."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from seqmc._jit import array_at, jit
from seqmc.inference._dipoles.grid.workspace import below, between, random
from seqmc.inference._dipoles.walk.chain import Chain

Path = NDArray[np.int64]


@jit(allocates=True)
def jumps_from(chain: Chain, source: int) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """Return a source's targets and their probabilities, padded with zeros."""
    offset = 8 * chain.jumps * source
    return (
        array_at(chain.jump_targets + offset, chain.jumps, np.int64),
        array_at(chain.jump_probabilities + offset, chain.jumps, np.float64),
    )


@jit()
def chance(chain: Chain, source: int, target: int) -> float:
    """Return the probability of a jump."""
    targets, chances = jumps_from(chain, source)
    for k in range(chain.jumps):
        if targets[k] == target:
            return float(chances[k])
    return 0.0


@jit()
def grow(chain: Chain, path: Path, start: int, stop: int) -> None:
    """Walk from step ``start`` to step ``stop``, forwards or backwards, by the model's jumps."""
    way = 1 if stop > start else -1
    for step in range(start, stop, way):
        targets, chances = jumps_from(chain, path[step])
        left, k = random(chain) - chances[0], 0
        while left >= 0 and k + 1 < chain.jumps and chances[k + 1] > 0:
            left, k = left - chances[k + 1], k + 1
        path[step + way] = targets[k]


@jit()
def log_grown(chain: Chain, path: Path, start: int, stop: int) -> float:
    """Return the log-probability that `grow` makes this stretch."""
    way, total, product = 1 if stop > start else -1, 0.0, 1.0
    for step in range(start, stop, way):
        product *= chance(chain, path[step], path[step + way])
        if product < 1e-100:
            total, product = total + math.log(product), 1.0
    return total + math.log(product)


@jit()
def log_prior(chain: Chain, path: Path, birth: int, end: int) -> float:
    """Return the log prior of a path's sources."""
    first = array_at(chain.places, chain.sources, np.float64)[path[birth]]
    return float(math.log(first) + log_grown(chain, path, birth, end - 1))


@jit()
def geometric(chain: Chain) -> int:
    """Draw a number of further steps."""
    return int(math.log(random(chain)) / math.log(1 - chain.ending))


@jit()
def _map_at(chain: Chain, step: int) -> int:
    return chain.birth_maps + 8 * (chain.sources + 1) * (step * chain.periods // chain.end)


@jit()
def offer(chain: Chain, path: Path, birth: int, end: int, free: bool) -> tuple[int, int]:
    """Grow a path both ways from a source of the birth map, at one of the steps given.

    If its lifetime is ``free``, that is drawn too, and otherwise it is all those steps. Return it.
    """
    anchor = birth + below(chain, end - birth)
    if free:
        birth, end = max(anchor - geometric(chain), birth), min(anchor + 1 + geometric(chain), end)
    path[anchor] = between(chain, _map_at(chain, anchor))
    grow(chain, path, anchor, birth)
    grow(chain, path, anchor, end - 1)
    return birth, end


@jit()
def log_offered(chain: Chain, path: Path, birth: int, end: int, free: bool) -> float:
    """Return the log-probability of an `offer`, summed over the steps that it may start from."""
    total, ratio = 0.0, 1.0
    for step in range(birth, end):
        if step > birth:
            here, before = path[step], path[step - 1]
            ratio *= chance(chain, here, before) / chance(chain, before, here)
        edges = array_at(_map_at(chain, step), chain.sources + 1, np.float64)
        total += ratio * (edges[path[step] + 1] - edges[path[step]]) / edges[chain.sources]
    if not free:
        return float(math.log(total / (end - birth)) + log_grown(chain, path, birth, end - 1))
    # A lifetime that would reach beyond the window is cut off there.
    stops = chain.ending ** ((birth > 0) + (end < chain.end))
    lasting = (end - birth - 1) * math.log(1 - chain.ending)
    grown = log_grown(chain, path, birth, end - 1)
    return float(math.log(total * stops / chain.end) + lasting + grown)
