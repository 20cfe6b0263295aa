"""Metropolis-Hastings moves on whole tracks, each with the track's moments integrated out.

A track is shifted, wholly or in part; one of its ends is cut back and grown again; or it is offered
a new path anywhere. Reversible jumps add and remove tracks, and two tracks swap their futures.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from seqmc._jit import array_at, jit
from seqmc.inference._dipoles.grid import tracks as tr
from seqmc.inference._dipoles.grid.workspace import below, random
from seqmc.inference._dipoles.walk import chain as ch
from seqmc.inference._dipoles.walk import paths
from seqmc.inference._dipoles.walk.chain import Chain
from seqmc.inference._dipoles.walk.paths import Path
from seqmc.inference._dipoles.walk.sites import move_site

#: The sweeps after which the residual is computed afresh.
_REFRESH = 16


@jit()
def _shift(chain: Chain, new: Path, birth: int, end: int) -> bool:
    """Shift a path, or its part before or after a step. Tell whether it stays on the grid."""
    table = array_at(chain.shifts, (chain.directions, chain.sources), np.int64)
    targets, kind, cut = (
        table[below(chain, chain.directions)],
        random(chain),
        birth + below(chain, end - birth),
    )
    for _ in range(1 + int(3 * random(chain) ** 3)):
        for step in range(cut if kind < 0.25 else birth, cut + 1 if kind > 0.75 else end):
            new[step] = targets[new[step]]
            if new[step] < 0:
                return False
    return True


@jit()
def _propose(chain: Chain, old: Path, new: Path, birth: int, end: int) -> tuple[int, int, float]:
    """Change ``new``, a copy of ``old``. Return its lifetime, and the log Hastings ratio."""
    kind = random(chain)
    if kind < 0.35:
        return birth, end, 0.0 if _shift(chain, new, birth, end) else -np.inf
    if kind < 0.4:
        paths.offer(chain, new, birth, end, False)
        back = paths.log_offered(chain, old, birth, end, False)
        return birth, end, back - paths.log_offered(chain, new, birth, end, False)
    cut, added, mode = 1 + paths.geometric(chain), 1 + paths.geometric(chain), random(chain)
    if chain.birth[0] == 0:
        added = cut
    elif mode < 0.8:
        cut, added = (cut, 0) if mode < 0.4 else (0, added)
    if kind < 0.7:
        tip, kept, new_birth, new_end = end - 1, end - 1 - cut, birth, end - cut + added
        new_tip = new_end - 1
    else:
        tip, kept, new_birth, new_end = birth, birth + cut, birth + cut - added, end
        new_tip = new_birth
    if cut >= end - birth or new_birth < 0 or new_end > chain.end:
        return birth, end, -np.inf
    paths.grow(chain, new, kept, new_tip)
    back = paths.log_grown(chain, old, kept, tip)
    return new_birth, new_end, back - paths.log_grown(chain, new, kept, new_tip)


@jit()
def _move_track(chain: Chain, track: int) -> None:
    row, old, new = tr.tracks_of(chain)[track], ch.paths_of(chain)[track], ch.paths_of(chain)[-1]
    birth, end, held = row[tr.BIRTH], row[tr.END], np.int64(0)
    ch.add_track(chain, track, -1)
    current = ch.score(chain, held, old, birth, end) + paths.log_prior(chain, old, birth, end)
    for _ in range(chain.moves):
        for step in range(birth, end):
            new[step] = old[step]
        new_birth, new_end, ratio = _propose(chain, old, new, birth, end)
        if not ratio > -np.inf:
            continue
        ratio += tr.change_lifetime(chain, birth, end, new_birth, new_end)
        proposed = paths.log_prior(chain, new, new_birth, new_end)
        if ratio + proposed > -np.inf:
            proposed += ch.score(chain, 1 - held, new, new_birth, new_end)
        if math.log(random(chain)) < proposed - current + ratio:
            birth, end, held, current = new_birth, new_end, 1 - held, proposed
            for step in range(birth, end):
                old[step] = new[step]
        else:
            tr.change_lifetime(chain, new_birth, new_end, birth, end)
    ch.settle(chain, held, track, old, birth, end)


@jit()
def _exchange(chain: Chain, one: int, other: int, first: int) -> None:
    """Exchange two tracks from a step on, or wholly if that is 0. The fields stay as they are."""
    tracks, sources, moments = tr.tracks_of(chain), ch.paths_of(chain), ch.moments_of(chain)
    start = max(first, min(tracks[one, tr.BIRTH], tracks[other, tr.BIRTH]))
    for step in range(start, max(tracks[one, tr.END], tracks[other, tr.END])):
        sources[one, step], sources[other, step] = sources[other, step], sources[one, step]
        a, b = moments[one, step], moments[other, step]
        for axis in range(3):
            a[axis], b[axis] = b[axis], a[axis]
    for column in range(tr.END if first else tr.BIRTH, tr.END + 1):
        tracks[one, column], tracks[other, column] = tracks[other, column], tracks[one, column]


@jit()
def _log_link(chain: Chain, earlier: int, later: int, step: int) -> float:
    """Return the log-density, but for a constant, of one track's step given another's before."""
    sources, moments = ch.paths_of(chain), ch.moments_of(chain)
    total = math.log(paths.chance(chain, sources[earlier, step - 1], sources[later, step]))
    for axis in range(3):
        change = moments[later, step, axis] - chain.kept * moments[earlier, step - 1, axis]
        total -= 0.5 * (change / chain.step_sd) ** 2
    return total


@jit()
def _swap_futures(chain: Chain) -> None:
    tracks = tr.tracks_of(chain)
    one, other = below(chain, chain.track_count), below(chain, chain.track_count)
    first = max(tracks[one, tr.BIRTH], tracks[other, tr.BIRTH]) + 1
    last = min(tracks[one, tr.END], tracks[other, tr.END])
    if one != other and first < last:
        step = first + below(chain, last - first)
        ratio = _log_link(chain, one, other, step) + _log_link(chain, other, one, step)
        ratio -= _log_link(chain, one, one, step) + _log_link(chain, other, other, step)
        if math.log(random(chain)) < ratio:
            _exchange(chain, one, other, step)


@jit()
def _add_or_remove(chain: Chain) -> None:
    count, adding, buffer = chain.track_count, random(chain) < 0.5, np.int64(0)
    if adding:
        track, path = count, ch.paths_of(chain)[-1]
        birth, end = paths.offer(chain, path, buffer, chain.end, adding)
    elif count:
        track = below(chain, count)
        row, path = tr.tracks_of(chain)[track], ch.paths_of(chain)[track]
        birth, end = row[tr.BIRTH], row[tr.END]
    else:
        return
    old, new = (birth, end) if adding else (end, birth)
    ratio = tr.change_lifetime(chain, birth, old, birth, new)
    if ratio > -np.inf:
        if not adding:
            ch.add_track(chain, track, -1)
        gain = paths.log_prior(chain, path, birth, end) - math.log(count + adding)
        gain += ch.score(chain, buffer, path, birth, end)
        gain -= paths.log_offered(chain, path, birth, end, True)
        accepted = math.log(random(chain)) < ratio + (gain if adding else -gain)
        if accepted == adding:
            ch.settle(chain, buffer, track, path, birth, end)
        elif accepted:
            _exchange(chain, track, count - 1, buffer)
        if accepted:
            chain.track_count += 1 if adding else -1
            return
    tr.change_lifetime(chain, birth, new, birth, old)


@jit()
def _sweep(chain: Chain) -> None:
    tracks, count = tr.tracks_of(chain), chain.track_count
    for track in range(count):
        # The order is random, because that of the table depends on what the moves have done.
        _exchange(chain, track, track + below(chain, count - track), np.int64(0))
        _move_track(chain, track)
        birth, end = tracks[track, tr.BIRTH], tracks[track, tr.END]
        for step in range(birth, end if end > birth + 1 else birth):
            move_site(chain, track, step)
    for _ in range(4 * count):
        _swap_futures(chain)
    for _ in range(chain.births):
        _add_or_remove(chain)


@jit()
def run(address: int, powers: NDArray[np.float64]) -> float:
    """Take a chain through some powers, with a sweep at each. Return the log importance weight."""
    chain, weight = array_at(address, 1, ch.CHAIN)[0], 0.0
    for k in range(len(powers)):
        if k % _REFRESH == 0:
            ch.refresh(chain)
        weight += (powers[k] - chain.power) * ch.log_likelihood(chain)
        chain.power = powers[k]
        _sweep(chain)
    return weight
