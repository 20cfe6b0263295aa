"""Draw the marginalised states: within each kept particle, and backwards along lineages.

Given a lineage the linear states are a Gaussian Markov chain. Its last ``z`` is standard normal,
and each particle's anchor gives the ``z`` of the kept step before (see `step`). These
coordinates need no inverse, so the pass is stable for singular and contracting dynamics too.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from seqmc._jit import jit


@jit()
def draw_particles(rows: Any, means: Any, factor: int, z: Any) -> None:
    """Turn standard normals ``z`` (chain, kept, state, particle) into draws, in place.

    ``means`` lists the row of each linear state, and ``factor`` is the factor's first row.
    """
    for chain in range(z.shape[0]):
        for kept in range(z.shape[1]):
            stored, out = rows[chain, kept], z[chain, kept]
            for i in range(means.size - 1, -1, -1):
                first = factor + i * (i + 1) // 2
                for n in range(out.shape[1]):
                    value = stored[means[i], n]
                    for j in range(i + 1):
                        value += stored[first + j, n] * out[j, n]
                    out[i, n] = value


@jit(allocates=True)
def draw_backwards(
    particles: Any,
    ancestors: Any,
    slots: Any,
    index: Any,
    means: Any,
    anchor: int,
    factor: int,
    rng: Any,
    out: Any,
) -> None:
    """Fill ``out`` (chain, kept, row, draw) with paths that end in the particles ``index``."""
    size, draws = means.size, index.shape[1]
    # For each draw: this step's z, then the fresh noise of the step before.
    z = np.empty((draws, 2 * size))
    earlier = np.empty(size)
    for chain in range(out.shape[0]):
        for draw in range(draws):
            for i in range(size):
                z[draw, i] = rng.standard_normal()
        for kept in range(slots.size - 1, -1, -1):
            rows, path = particles[chain, slots[kept]], out[chain, kept]
            for draw in range(draws):
                n = index[chain, draw]
                for row in range(path.shape[0]):
                    path[row, draw] = rows[row, n]
                entry = factor
                for i in range(size):
                    for j in range(i + 1):
                        path[means[i], draw] += rows[entry, n] * z[draw, j]
                        entry += 1
                if kept == 0:
                    continue
                for i in range(size):
                    z[draw, size + i] = rng.standard_normal()
                    earlier[i] = rows[anchor + i, n]
                    for j in range(size + i + 1):
                        earlier[i] += rows[entry, n] * z[draw, j]
                        entry += 1
                for i in range(size):
                    z[draw, i] = earlier[i]
                index[chain, draw] = ancestors[chain, slots[kept], n]
