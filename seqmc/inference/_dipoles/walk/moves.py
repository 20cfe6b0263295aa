"""Metropolis-Hastings moves on whole tracks, each with the track's moments integrated out.

A track is shifted, wholly or in part; one of its ends is cut back and grown again; or it is offered
a new path anywhere. Two tracks near each other make those moves as a pair, or swap their futures.
Reversible jumps add and remove tracks.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from seqmc._jit import array_at, jit
from seqmc.inference._dipoles.grid import tracks as tr
from seqmc.inference._dipoles.grid.workspace import below, random
from seqmc.inference._dipoles.walk import chain as ch
from seqmc.inference._dipoles.walk import pairs, paths
from seqmc.inference._dipoles.walk.chain import Chain
from seqmc.inference._dipoles.walk.paths import Path
from seqmc.inference._dipoles.walk.sites import move_site

#: The sweeps after which the residual is computed afresh.
_REFRESH = 16
#: The proposals for a pair of tracks in a sweep, and the share of them that are swaps.
_PAIR_MOVES, _SWAPS = 8, 0.3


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
def _swap_futures(chain: Chain, sources: Path, lives: Path) -> bool:
    """Let a pair swap its futures at a step, which changes no birth or death. Tell if it can."""
    first, last = max(lives[0, 0], lives[1, 0]), min(lives[0, 1], lives[1, 1])
    if first >= last:
        return False
    for step in range(first + below(chain, last - first + 1), max(lives[0, 1], lives[1, 1])):
        sources[0, step], sources[1, step] = sources[1, step], sources[0, step]
    lives[0, 1], lives[1, 1] = lives[1, 1], lives[0, 1]
    return True


@jit()
def _log_pair(chain: Chain, sources: Path, lives: Path) -> float:
    """Return the log prior of a pair's sources, on the condition that they are near."""
    if not pairs.are_near(chain, sources, lives):
        return -np.inf
    first = paths.log_prior(chain, sources[0], lives[0, 0], lives[0, 1])
    return float(first + paths.log_prior(chain, sources[1], lives[1, 0], lives[1, 1]))


@jit()
def _copy(source: Path, birth: int, end: int, target: Path, life: Path) -> None:
    life[0], life[1] = birth, end
    for step in range(birth, end):
        target[step] = source[step]


@jit()
def _move_pair(chain: Chain, one: int, other: int) -> None:
    tracks, own, held = tr.tracks_of(chain), ch.paths_of(chain), np.int64(0)
    sources = array_at(chain.pair_paths, (2, 2, chain.end), np.int64)
    lives = array_at(chain.pair_lives, (2, 2, 2), np.int64)
    for k, j in enumerate((one, other)):
        _copy(own[j], tracks[j, tr.BIRTH], tracks[j, tr.END], sources[held, k], lives[held, k])
    if not pairs.are_near(chain, sources[held], lives[held]):
        return
    for j in (one, other):
        ch.add_track(chain, j, -1)
    current = _log_pair(chain, sources[held], lives[held])
    current += pairs.score(chain, held, sources[held], lives[held])
    for _ in range(_PAIR_MOVES):
        old, new, life = sources[held], sources[1 - held], lives[1 - held]
        for k in range(2):
            _copy(old[k], lives[held, k, 0], lives[held, k, 1], new[k], life[k])
        k = below(chain, 2)
        birth, end = new_birth, new_end = life[k, 0], life[k, 1]
        if random(chain) < _SWAPS:
            ratio = 0.0 if _swap_futures(chain, new, life) else -np.inf
        else:
            new_birth, new_end, ratio = _propose(chain, old[k], new[k], birth, end)
            life[k, 0], life[k, 1] = new_birth, new_end
        if not ratio > -np.inf:
            continue
        ratio += tr.change_lifetime(chain, birth, end, new_birth, new_end)
        proposed = _log_pair(chain, new, life)
        if ratio + proposed > -np.inf:
            proposed += pairs.score(chain, 1 - held, new, life)
        if math.log(random(chain)) < proposed - current + ratio:
            held, current = 1 - held, proposed
        else:
            tr.change_lifetime(chain, new_birth, new_end, birth, end)
    pairs.redraw(chain, held, lives[held], one, other)
    for k, j in enumerate((one, other)):
        _copy(sources[held, k], lives[held, k, 0], lives[held, k, 1], own[j], tracks[j, tr.BIRTH :])
        ch.add_track(chain, j, 1)


@jit()
def _exchange(chain: Chain, one: int, other: int) -> None:
    """Exchange two tracks' rows in the tables."""
    tracks, sources, moments = tr.tracks_of(chain), ch.paths_of(chain), ch.moments_of(chain)
    first = min(tracks[one, tr.BIRTH], tracks[other, tr.BIRTH])
    for step in range(first, max(tracks[one, tr.END], tracks[other, tr.END])):
        sources[one, step], sources[other, step] = sources[other, step], sources[one, step]
        a, b = moments[one, step], moments[other, step]
        for axis in range(3):
            a[axis], b[axis] = b[axis], a[axis]
    for column in (tr.BIRTH, tr.END):
        tracks[one, column], tracks[other, column] = tracks[other, column], tracks[one, column]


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
            _exchange(chain, track, count - 1)
        if accepted:
            chain.track_count += 1 if adding else -1
            return
    tr.change_lifetime(chain, birth, new, birth, old)


@jit()
def _sweep(chain: Chain) -> None:
    tracks, count = tr.tracks_of(chain), chain.track_count
    for track in range(count):
        # The order is random, because that of the table depends on what the moves have done.
        _exchange(chain, track, track + below(chain, count - track))
        _move_track(chain, track)
        birth, end = tracks[track, tr.BIRTH], tracks[track, tr.END]
        for step in range(birth, end if end > birth + 1 else birth):
            move_site(chain, track, step)
    for one in range(count):
        for other in range(one):
            if random(chain) < chain.pairing:
                _move_pair(chain, one, other)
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


@jit()
def measure(address: int) -> float:
    """Return a chain's log-likelihood, less that of no dipoles."""
    chain = array_at(address, 1, ch.CHAIN)[0]
    ch.refresh(chain)
    return float(ch.log_likelihood(chain))
