"""Random numbers that depend on where they are used, and not on which thread asks.

Each chain has a key. Hashing it with the step, the stage and the block of particles gives the seed
of one kernel call, so a run can be split, streamed or resumed without changing its result.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc._errors import ModelError
from seqmc._jit import jit

Seed = int | np.random.Generator | None


def resolve_seed(random_seed: Any) -> int:
    """Return the integer that reproduces a run."""
    if random_seed is None or isinstance(random_seed, np.random.Generator):
        return int(np.random.default_rng(random_seed).integers(2**63))
    if not isinstance(random_seed, int | np.integer) or not 0 <= random_seed < 2**63:
        raise ModelError(
            "random_seed must be an integer from 0 to 2**63 - 1, a numpy Generator or None; got "
            f"{random_seed!r}."
        )
    return int(random_seed)


def chain_keys(seed: int, chains: int) -> NDArray[np.uint64]:
    """Return a key for each chain. More chains leave the first keys as they are."""
    return np.random.SeedSequence(seed).generate_state(chains, np.uint64).astype(np.uint64)


@jit()
def derive(seed: Any, index: Any) -> Any:
    """Return output ``index`` of the SplitMix64 generator started at ``seed``."""
    z = np.uint64(seed) + (np.uint64(index) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@jit()
def uniform(seed: Any, index: Any) -> float:
    """Return draw ``index`` of a stream, on the open interval (0, 1)."""
    return float((np.int64(derive(seed, index) >> np.uint64(12)) + 0.5) * 2.0**-52)
