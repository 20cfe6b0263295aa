"""The state of one Markov chain over whole paths of random-walk dipoles, and its likelihood.

Let ``f`` be the dipoles' fields and ``P`` the noise's precision, which is banded in time and
diagonal in the components. The chain keeps ``g = P (y - f)``. Adding dipoles with moments ``q`` at
the sources ``v`` then gains ``q . h - q . G . q / 2`` in log-likelihood, with::

    h[t] = L[v[t]] g[t]            G[t, s] = L[v[t]] P[t, s] L[v[s]]'

A walk visits too many pairs of sources for their products to be worth caching, as the filter does.
Moments are in units of the moment scale, and fields in units of the noise scale.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from seqmc._jit import array_at, jit
from seqmc.inference._dipoles.grid import lifetime
from seqmc.inference._dipoles.grid import tracks as tr
from seqmc.inference._dipoles.grid.workspace import Address, Floats, Workspace, record_type

Singles = NDArray[np.float32]
FAST = {"reassoc", "contract"}


class Chain(Workspace):
    """A workspace whose stretch is the whole window, and whose tracks have a source at each step.

    Track ``j`` has row ``j`` of the paths and of the moments. A last row holds a proposed path.
    """

    #: The power of the likelihood.
    power: float
    #: The probability that a proposed track ends after each step.
    ending: float
    #: The probability that a sweep moves a given pair of tracks, if they are near.
    pairing: float
    # The steps have few distinct rows of ``P``, each with its ``G[t, t]`` for every source.
    kind: Address
    noise_rows: Address
    self_grams: Address
    #: ``g``, and what it is without dipoles.
    left: Address
    data: Address
    paths: Address
    positions: Address
    # Two buffers for pairs of tracks, and the paths and lifetimes of a pair and a proposed one.
    pair_bands: Address
    pair_paths: Address
    pair_lives: Address
    #: The probability of each source for a newborn.
    places: Address
    # The jumps into each source, as the rows of a sparse matrix.
    arrival_starts: Address
    arrival_sources: Address
    arrival_chances: Address
    #: One-to-one maps of the sources that move them alike, each next to its inverse.
    shifts: Address
    directions: int
    #: Where births are proposed, as cumulative weights for each of some periods.
    birth_maps: Address
    periods: int


CHAIN = record_type(Chain)


@jit(allocates=True)
def paths_of(chain: Chain) -> NDArray[np.int64]:
    """Return the source of each track at each step."""
    return array_at(chain.paths, (chain.end + chain.most + 2, chain.end), np.int64)


@jit(allocates=True)
def moments_of(chain: Chain) -> NDArray[np.float64]:
    """Return the moment of each track at each step."""
    return array_at(chain.pool, (chain.end + chain.most + 2, chain.end, 3), np.float64)


@jit(allocates=True)
def _gain(chain: Chain, source: int) -> Singles:
    size = chain.components
    return array_at(chain.leadfield + 12 * size * source, (3, size), np.float32)


@jit(allocates=True)
def step_row(chain: Chain, table: Address, step: int) -> Singles:
    """Return a row of a table (step, component)."""
    return array_at(table + 4 * chain.components * step, chain.components, np.float32)


@jit(allocates=True)
def noise_row(chain: Chain, step: int, ahead: int) -> Singles:
    """Return ``P[step, step + ahead]``."""
    kind = array_at(chain.kind, chain.end, np.int64)[step]
    row: Singles = step_row(chain, chain.noise_rows, (2 * kind + 1) * chain.order + kind + ahead)
    return row


@jit(allocates=True)
def self_gram(chain: Chain, source: int, step: int) -> Singles:
    """Return the lower triangle of ``G[step, step]``, row by row."""
    kind = array_at(chain.kind, chain.end, np.int64)[step]
    return array_at(chain.self_grams + 24 * (kind * chain.sources + source), 6, np.float32)


@jit(fastmath=FAST)
def project(chain: Chain, source: int, vector: Singles) -> tuple[float, float, float]:
    """Return the products of a source's lead fields with a vector."""
    gain = _gain(chain, source)
    x = y = z = np.float32(0)
    for m in range(chain.components):
        x += gain[0, m] * vector[m]
        y += gain[1, m] * vector[m]
        z += gain[2, m] * vector[m]
    return np.float64(x), np.float64(y), np.float64(z)


@jit(fastmath=FAST)
def add_dipole(chain: Chain, track: int, step: int, sign: int) -> None:
    """Count a track's field at a step in ``g``, or with ``sign`` -1 take it out."""
    gain, q = _gain(chain, paths_of(chain)[track, step]), moments_of(chain)[track, step]
    x, y, z = np.float32(sign * q[0]), np.float32(sign * q[1]), np.float32(sign * q[2])
    field = step_row(chain, chain.vector, 0)
    for m in range(chain.components):
        field[m] = x * gain[0, m] + y * gain[1, m] + z * gain[2, m]
    for other in range(max(step - chain.order, 0), min(step + chain.order + 1, chain.end)):
        left, weights = step_row(chain, chain.left, other), noise_row(chain, step, other - step)
        for m in range(chain.components):
            left[m] -= weights[m] * field[m]


@jit()
def add_track(chain: Chain, track: int, sign: int) -> None:
    """As `add_dipole`, for a whole lifetime."""
    row = tr.tracks_of(chain)[track]
    for step in range(row[tr.BIRTH], row[tr.END]):
        add_dipole(chain, track, step, sign)


@jit()
def refresh(chain: Chain) -> None:
    """Compute ``g`` afresh, since its updates gather rounding errors."""
    size = chain.end * chain.components
    left, data = array_at(chain.left, size, np.float32), array_at(chain.data, size, np.float32)
    for i in range(size):
        left[i] = data[i]
    for track in range(chain.track_count):
        add_track(chain, track, 1)


@jit()
def log_likelihood(chain: Chain) -> float:
    """Return the log-likelihood less that of no dipoles, which is ``f . (P y + g) / 2``."""
    tracks, paths, moments, total = tr.tracks_of(chain), paths_of(chain), moments_of(chain), 0.0
    for j in range(chain.track_count):
        for step in range(tracks[j, tr.BIRTH], tracks[j, tr.END]):
            for table in (chain.data, chain.left):
                x, y, z = project(chain, paths[j, step], step_row(chain, table, step))
                total += x * moments[j, step, 0] + y * moments[j, step, 1] + z * moments[j, step, 2]
    return 0.5 * total


@jit()
def begin_rows(chain: Chain, band: Floats, row: int, source: int, step: int) -> None:
    """Give a dipole's three rows of a band its tempered ``h`` and ``G[t, t]``, and zeros."""
    linear, last = project(chain, source, step_row(chain, chain.left, step)), band.shape[1] - 1
    own = self_gram(chain, source, step)
    for a in range(3):
        for gap in range(last):
            band[row + a, gap] = 0.0
        for gap in range(a + 1):
            band[row + a, gap] = chain.power * own[a * (a + 3) // 2 - gap]
        band[row + a, last] = chain.power * linear[a]


@jit(fastmath=FAST)
def couple(
    chain: Chain, band: Floats, row: int, gap: int, source: int, step: int, other: int, before: int
) -> None:
    """Give those rows the tempered ``G[step, before]`` with the dipole ``gap`` rows above."""
    one, two = _gain(chain, source), _gain(chain, other)
    weights = noise_row(chain, step, before - step)
    xx = xy = xz = yx = yy = yz = zx = zy = zz = np.float32(0)
    for m in range(chain.components):
        x, y, z = one[0, m], one[1, m], one[2, m]
        a, b, c = weights[m] * two[0, m], weights[m] * two[1, m], weights[m] * two[2, m]
        xx, xy, xz = xx + x * a, xy + x * b, xz + x * c
        yx, yy, yz = yx + y * a, yy + y * b, yz + y * c
        zx, zy, zz = zx + z * a, zy + z * b, zz + z * c
    for i, total in enumerate((xx, xy, xz, yx, yy, yz, zx, zy, zz)):
        band[row + i // 3, gap + i // 3 - i % 3] = chain.power * total


@jit()
def score(chain: Chain, buffer: int, path: NDArray[np.int64], birth: int, end: int) -> float:
    """Return the tempered gain of a track that ``g`` lacks, with its moments integrated out."""
    band = lifetime.buffer_of(chain, buffer)
    for step in range(birth, end):
        row = 3 * (step - birth)
        begin_rows(chain, band, row, path[step], step)
        for before in range(max(step - chain.order, birth), step):
            couple(chain, band, row, 3 * (step - before), path[step], step, path[before], before)
    return float(lifetime.integrate(chain, buffer, end - birth))


@jit()
def settle(
    chain: Chain, buffer: int, track: int, path: NDArray[np.int64], birth: int, end: int
) -> None:
    """Give a track the path that a buffer has scored, draw its moments, and count it in ``g``."""
    row, own = tr.tracks_of(chain)[track], paths_of(chain)[track]
    row[tr.BIRTH], row[tr.END] = birth, end
    for step in range(birth, end):
        own[step] = path[step]
    chain.pool_used = track * chain.end + birth
    lifetime.redraw(chain, buffer, track)
    add_track(chain, track, 1)
