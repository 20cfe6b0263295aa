"""Reversible jumps between sets of tracks (Green, 1995).

Each proposal changes a copy of the set in place. It returns the new number of tracks, and the log
of the reverse proposal's probability over its own, which is -inf if there is nothing to propose.
"""

from __future__ import annotations

import math

from seqmc._jit import jit
from seqmc.inference._dipoles.window.collapsed import BIRTH, END, SOURCE, Integers
from seqmc.inference._dipoles.window.reference import (
    Reference,
    draw_life,
    draw_source,
    life_of,
    pick,
    uniform,
)

#: How far the second part of a split track may start from the end of the first, in `_stride`.
_GAP = 3
#: The shares of new places that are close to the old one, and that have nothing to do with it.
_CLOSE, _FAR = 0.35, 0.25
#: Any proposal; one that adds or removes tracks; one that does not, and favours the newest track.
ANY, KICK, SETTLE = range(3)


@jit()
def below(count: int, state: Integers) -> int:
    """Draw one of so many indices."""
    return int(uniform(state) * count)


@jit()
def _other(i: int, count: int, state: Integers) -> int:
    return (i + 1 + below(count - 1, state)) % count


@jit()
def _remove(tracks: Integers, count: int, i: int) -> None:
    for column in range(3):
        tracks[i, column] = tracks[count - 1, column]


@jit()
def _log_new(reference: Reference, steps: int, track: Integers) -> float:
    """Return the log probability that a new track is this one."""
    source, life, shares = track[SOURCE], life_of(track, steps), reference.shares
    region = reference.region[source]
    informed = shares[region] * reference.places[0, source] * reference.lives[0, region, life]
    anywhere = shares[-1] * reference.blind[source] * reference.lives[0, -1, life]
    return math.log(informed + anywhere)


@jit()
def _relive(reference: Reference, steps: int, track: Integers, state: Integers) -> float:
    """Give a track a new lifetime, from the table of its region."""
    region = reference.region[track[SOURCE]]
    before = reference.lives[0, region, life_of(track, steps)]
    draw_life(reference.life_edges[0, region], steps, track, state)
    return math.log(before / reference.lives[0, region, life_of(track, steps)])


@jit()
def exchange(
    reference: Reference,
    steps: int,
    tracks: Integers,
    count: int,
    deaths: int,
    births: int,
    state: Integers,
) -> tuple[int, float]:
    """Remove some tracks and add new ones: a birth, a death, a far jump, a split or a merger."""
    if deaths > count:
        return count, -math.inf
    ratio = 0.0
    for _ in range(deaths):
        i = below(count, state)
        ratio += _log_new(reference, steps, tracks[i]) + math.log(count)
        _remove(tracks, count, i)
        count -= 1
    if count and uniform(state) < 0.3:
        # A survivor may have to make way for the new tracks, or take over from the old.
        ratio += _relive(reference, steps, tracks[below(count, state)], state)
    for _ in range(births):
        row = pick(reference.share_edges, state)
        tracks[count, SOURCE] = draw_source(reference, 0, row, state)
        draw_life(reference.life_edges[0, row], steps, tracks[count], state)
        ratio -= _log_new(reference, steps, tracks[count]) + math.log(count + 1)
        count += 1
    return count, ratio


@jit()
def wander(reference: Reference, track: Integers, hops: int, state: Integers) -> float:
    """Move a track from neighbour to neighbour. The degrees on the way cancel."""
    starts, source = reference.starts, track[SOURCE]
    degree = starts[source + 1] - starts[source]
    if degree == 0:
        return -math.inf
    for _ in range(hops):
        choice = below(starts[source + 1] - starts[source], state)
        source = reference.neighbours[starts[source] + choice]
    track[SOURCE] = source
    return math.log(degree / (starts[source + 1] - starts[source]))


@jit()
def _draw_place(reference: Reference, near: int, track: Integers, state: Integers) -> None:
    """Give a track a source two hops from another, or in its region, or anywhere."""
    u, track[SOURCE] = uniform(state), near
    if u < _CLOSE:
        wander(reference, track, 2, state)
    else:
        row = reference.region[near] if u < 1 - _FAR else pick(reference.share_edges, state)
        track[SOURCE] = draw_source(reference, 0, row, state)


@jit()
def _two_hops(reference: Reference, near: int, source: int) -> float:
    """Return the probability of a `wander`, by going through both sorted lists of neighbours."""
    starts, neighbours = reference.starts, reference.neighbours
    i, j, total = starts[near], starts[source], 0.0
    if i == starts[near + 1]:
        return 1.0 * (near == source)
    while i < starts[near + 1] and j < starts[source + 1]:
        one, other = neighbours[i], neighbours[j]
        if one == other:
            total += 1 / (starts[one + 1] - starts[one])
        i, j = i + (one <= other), j + (other <= one)
    return float(total / (starts[near + 1] - starts[near]))


@jit()
def _log_place(reference: Reference, near: int, source: int) -> float:
    """Return the log probability of `_draw_place`."""
    region, shares, places = reference.region[source], reference.shares, reference.places
    share = (1 - _CLOSE - _FAR) * (region == reference.region[near]) + _FAR * shares[region]
    tabled = share * places[0, source] + _FAR * shares[-1] * reference.blind[source]
    return math.log(tabled + _CLOSE * _two_hops(reference, near, source))


@jit()
def _stride(steps: int) -> int:
    return 1 + steps // 40


@jit()
def _shift(steps: int, state: Integers) -> int:
    """Draw a number of steps, of either sign and most often small."""
    size = int((2 + steps / 3) ** (uniform(state) ** 1.5))
    return size if uniform(state) < 0.5 else -size


@jit()
def _log_split(reference: Reference, steps: int, track: Integers, source: int) -> float:
    """Return the log probability of one cut of a track, one gap, and the source of the new part."""
    choices = (track[END] - track[BIRTH]) * (2 * _GAP * _stride(steps) + 1)
    return float(_log_place(reference, track[SOURCE], source) - math.log(choices))


@jit()
def split(
    reference: Reference, steps: int, tracks: Integers, count: int, state: Integers
) -> tuple[int, float]:
    """Hand the start or the end of a track's life over to a new track."""
    old, new, gap = tracks[below(count, state)], tracks[count], _GAP * _stride(steps)
    _draw_place(reference, old[SOURCE], new, state)
    ratio = -_log_split(reference, steps, old, new[SOURCE]) - math.log(count + 1)
    new[BIRTH], new[END] = old[BIRTH], old[END]
    cut = old[BIRTH] + 1 + below(old[END] - old[BIRTH], state)
    early, late = (old, new) if uniform(state) < 0.5 else (new, old)
    early[END], late[BIRTH] = cut, cut - gap + below(2 * gap + 1, state)
    return count + 1, ratio


@jit()
def merge(
    reference: Reference, steps: int, tracks: Integers, count: int, state: Integers
) -> tuple[int, float]:
    """Undo a `split`."""
    i = below(count, state)
    j = _other(i, count, state)
    old, new = tracks[i], tracks[j]
    early, late = (old, new) if uniform(state) < 0.5 else (new, old)
    if early[END] > late[END] or abs(late[BIRTH] - early[END]) > _GAP * _stride(steps):
        return count, -math.inf
    old[BIRTH], old[END] = early[BIRTH], late[END]
    ratio = _log_split(reference, steps, old, new[SOURCE]) + math.log(count)
    _remove(tracks, count, j)
    return count - 1, ratio


@jit()
def _change_one(reference: Reference, steps: int, track: Integers, state: Integers) -> float:
    u, source = uniform(state), track[SOURCE]
    if u < 0.3:
        return float(wander(reference, track, 1 if u < 0.22 else 4, state))
    if u < 0.55:
        _draw_place(reference, source, track, state)
        new = track[SOURCE]
        return float(_log_place(reference, new, source) - _log_place(reference, source, new))
    if u < 0.72:
        return float(_relive(reference, steps, track, state))
    track[BIRTH if u < 0.86 else END] += _shift(steps, state)
    return 0.0


@jit()
def _change_two(
    reference: Reference, steps: int, one: Integers, other: Integers, state: Integers
) -> float:
    """Change two tracks that neither could change alone, for the other's field or its slot."""
    u = uniform(state)
    if u < 0.25:
        hops = 1 if u < 0.2 else 3
        return float(wander(reference, one, hops, state) + wander(reference, other, hops, state))
    if u < 0.45:
        column = BIRTH if u < 0.35 else END
        one[column], other[column] = other[column], one[column]
        return 0.0
    if abs(one[END] - other[BIRTH]) > _GAP * _stride(steps):
        return -math.inf
    shift = _shift(steps, state)
    one[END] += shift
    other[BIRTH] += shift
    return 0.0


@jit()
def make_way(tracks: Integers, count: int, state: Integers) -> int:
    """Shorten or remove a track that overlaps the newest, for a `KICK`. Return the new count."""
    i = below(count - 1, state)
    old, new = tracks[i], tracks[count - 1]
    if old[END] < new[BIRTH] or new[END] < old[BIRTH]:
        return count
    before, after = new[BIRTH] - 1 - old[BIRTH], old[END] - new[END] - 1
    if max(before, after) <= 0:
        _remove(tracks, count, i)
        return count - 1
    if before >= after:
        old[END] = new[BIRTH] - 1
    else:
        old[BIRTH] = new[END] + 1
    return count


@jit()
def propose(
    reference: Reference, steps: int, tracks: Integers, count: int, kinds: int, state: Integers
) -> tuple[int, float]:
    """Make a proposal. With `ANY`, a kind and its reverse are chosen equally often."""
    u, forward = uniform(state), uniform(state) < 0.5
    if kinds == KICK:
        u, forward = 0.15 + 0.25 * u if forward else 0.44, uniform(state) < 0.75
    elif kinds == SETTLE:
        u = 0.48 + 0.52 * u
    if u < 0.4:
        fewer = int(u >= 0.27)
        more = fewer + int(u < 0.32)
        deaths, births = (fewer, more) if forward else (more, fewer)
        return exchange(reference, steps, tracks, count, deaths, births, state)  # type: ignore[no-any-return]
    if u < 0.48:
        if forward and count > 0:
            return split(reference, steps, tracks, count, state)  # type: ignore[no-any-return]
        if not forward and count > 1:
            return merge(reference, steps, tracks, count, state)  # type: ignore[no-any-return]
    elif u < 0.88:
        if count > 0:
            i = count - 1 if kinds == SETTLE and forward else below(count, state)
            return count, _change_one(reference, steps, tracks[i], state)
    elif count > 1:
        i = below(count, state)
        other = tracks[_other(i, count, state)]
        return count, _change_two(reference, steps, tracks[i], other, state)
    return count, -math.inf
