"""One step of one particle, by each of three proposals. Each returns the log incremental weight.

``prior``
    The bootstrap filter.
``guided``
    Sorrentino et al. (2013), equations 3.8, 3.12 and 3.13. A birth is tried one time in three, at
    a source drawn from the birth map; a death is tried in proportion to how well the other dipoles,
    left as they were, explain the data. A random walk is sampled conditionally (section 3.3).
``marginalized``
    This step's moments are integrated out. No change, each death, and a birth at one source from
    the map are all weighed, one is chosen, and its moments are drawn from their exact posterior.
"""

from __future__ import annotations

import math

import numpy as np

from seqmc._jit import array_at, jit
from seqmc.inference._base import frame as f
from seqmc.inference._dipoles.grid import likelihood as lk
from seqmc.inference._dipoles.grid import store as s
from seqmc.inference._dipoles.grid import workspace as ws
from seqmc.inference._dipoles.grid.workspace import Workspace, below, gaussian, pick, random
from seqmc.inference._loop.pieces import NumbaPiece, frame_at, rows_at

_TRY_BIRTH = 1 / 3
#: At the first step, counts up to this are proposed more often than the prior has them.
_LIKELY_COUNT = 3


@jit()
def _newborn(work: Workspace, slot: int) -> float:
    """Put a dipole in a slot; return the log of its source's prior over proposal."""
    work.label[slot], work.precision[slot] = s.LABELS * work.t + (slot if work.t == 0 else 0), 1.0
    work.moment[slot, 0] = work.moment[slot, 1] = work.moment[slot, 2] = work.jump_ratio[slot] = 0.0
    if work.proposal == ws.PRIOR or work.births == ws.UNIFORM:
        work.source[slot] = ws.prior_source(work)
        return 0.0
    edges = array_at(work.birth_map, work.sources + 1, np.float64)
    source = work.source[slot] = ws.between(work, work.birth_map)
    offered = work.sources * (edges[source + 1] - edges[source])
    return float(math.log(edges[work.sources] / offered) + ws.log_place(work, source))


@jit()
def _step_moment(work: Workspace, slot: int, newborn: bool) -> None:
    x, y, z = work.moment[slot, 0], work.moment[slot, 1], work.moment[slot, 2]
    dx, dy, dz, sd = (
        gaussian(work),
        gaussian(work),
        gaussian(work),
        1.0 if newborn else work.step_sd,
    )
    scale = work.kept
    if work.anisotropy != 1 and not newborn:
        along = (x * dx + y * dy + z * dz) / (x * x + y * y + z * z)
        scale += sd * (math.sqrt(work.anisotropy) - 1) * along
    work.moment[slot, 0], work.moment[slot, 1] = scale * x + sd * dx, scale * y + sd * dy
    work.moment[slot, 2] = scale * z + sd * dz


@jit()
def _jump(work: Workspace, slot: int, count: int) -> None:
    """Move a random-walk dipole, leaving the log of prior over proposal in ``jump_ratio``."""
    targets = array_at(work.jump_targets, (work.sources, work.jumps), np.int64)[work.source[slot]]
    chances = array_at(work.jump_probabilities, (work.sources, work.jumps), np.float64)[
        work.source[slot]
    ]
    options, left = 0, random(work)
    while options < work.jumps and chances[options] > 0 and left >= 0:
        if work.proposal == ws.PRIOR:
            left -= chances[options]
        else:
            fit = lk.alone(work, slot, targets[options], count, work.proposal == ws.MARGINALIZED)
            work.scores[options] = math.log(chances[options]) + fit
        options += 1
    choice = options - 1
    if work.proposal != ws.PRIOR:
        choice, total = pick(work, options)
        work.jump_ratio[slot] = math.log(chances[choice]) - work.scores[choice] + total
    work.source[slot] = targets[choice]


@jit()
def _remove(work: Workspace, dead: int, count: int) -> None:
    for i in range(dead, count - 1):
        work.label[i], work.source[i] = work.label[i + 1], work.source[i + 1]
        for axis in range(3):
            work.moment[i, axis] = work.moment[i + 1, axis]


@jit()
def _first(work: Workspace) -> tuple[int, float]:
    likely = min(work.most, _LIKELY_COUNT)
    fixed = work.birth[0] == 0
    share = 0.0 if work.proposal == ws.PRIOR or fixed else 0.5
    for n in range(work.most + 1):
        work.scores[n] = math.log(
            (1 - share) * work.initial[n] + share * (n <= likely) / (likely + 1)
        )
    count, _ = pick(work, work.most + 1)
    weight = math.log(work.initial[count]) - work.scores[count]
    for i in range(count):
        weight += _newborn(work, i)
        lk.place(work, i)
    if work.proposal == ws.MARGINALIZED:
        weight += lk.integrated(work, count, count)
        lk.draw_moments(work, count, 1.0)
        return count, weight + work.penalty[count]
    for i in range(count):
        _step_moment(work, i, True)
    return count, weight + lk.given_moments(work, count, count) + work.penalty[count]


@jit()
def _sampled(work: Workspace, count: int) -> tuple[int, float]:
    guided, survivors, weight = work.proposal == ws.GUIDED, count, 0.0
    birth = _TRY_BIRTH if guided and work.birth[count] > 0 else work.birth[count]
    if random(work) < birth:
        weight = math.log(work.birth[count] / birth) + _newborn(work, count)
        count += 1
    elif guided:
        for i in range(count):
            lk.place(work, i)
        for dead in range(count + 1):
            prior = work.log_death[count] if dead < count else work.log_stay[count]
            work.scores[dead] = prior + lk.given_moments(work, count, dead)
        dead, total = pick(work, count + 1)
        prior = work.log_death[count] if dead < count else work.log_stay[count]
        weight = prior - (math.log(1 - birth) + work.scores[dead] - total)
        _remove(work, dead, count)
        count = survivors = count - (dead < count)
    elif random(work) * (1 - birth) < work.death[count]:
        _remove(work, below(work, count), count)
        count = survivors = count - 1
    for i in range(count - 1, -1, -1):
        _step_moment(work, i, i >= survivors)
        if work.jumps and i < survivors:
            _jump(work, i, count)
            weight += work.jump_ratio[i]
    for i in range(count):
        lk.place(work, i)
    return count, weight + lk.given_moments(work, count, count) + work.penalty[count]


@jit()
def _marginalized(work: Workspace, count: int) -> tuple[int, float]:
    for i in range(count):
        for axis in range(3):
            work.moment[i, axis] *= work.kept
    jumped = 0.0
    if work.jumps and count:
        # Each jump is judged with the other moments fitted to this step, not merely predicted.
        for i in range(count):
            lk.place(work, i)
            for axis in range(3):
                work.predicted[i, axis] = work.moment[i, axis]
        lk.integrated(work, count, count)
        lk.draw_moments(work, count, 0.0)
        for i in range(count):
            x, y, z = work.moment[i, 0], work.moment[i, 1], work.moment[i, 2]
            for axis in range(3):
                work.moment[i, axis] = work.predicted[i, axis]
            _jump(work, i, count)
            jumped += work.jump_ratio[i]
            work.moment[i, 0], work.moment[i, 1], work.moment[i, 2] = x, y, z
        for i in range(count):
            for axis in range(3):
                work.moment[i, axis] = work.predicted[i, axis]
    for i in range(count):
        lk.place(work, i)
    for dead in range(count):
        prior = work.log_death[count] + work.penalty[count - 1] - work.jump_ratio[dead]
        work.scores[dead] = prior + lk.integrated(work, count, dead)
    work.scores[count] = (
        work.log_stay[count] + work.penalty[count] + lk.integrated(work, count, count)
    )
    options = count + 1
    if work.birth[count] > 0:
        prior = work.log_birth[count] + work.penalty[count + 1] + _newborn(work, count)
        lk.place(work, count)
        work.scores[options] = prior + lk.integrated(work, options, options)
        options += 1
    event, total = pick(work, options)
    size = max(count, event)
    dead = event if event < count else size
    if event != options - 1:
        lk.integrated(work, size, dead)
    lk.draw_moments(work, size - (dead < size), 1.0)
    _remove(work, dead, size)
    return size - (dead < size), total + jumped


@NumbaPiece
def propose(address: int, start: int, stop: int, seed: np.uint64) -> int:
    """Extend each particle by a node. Its rows are the states, and then the node's offset."""
    frame, mine = frame_at(address), ws.claim(address, seed)
    work = array_at(mine, 1, ws.WORKSPACE)[0]
    last, nodes = 1 + 5 * work.most, s.nodes_of(work)
    previous, current = rows_at(frame, f.PREVIOUS, last + 1), rows_at(frame, f.CURRENT, last + 1)
    ancestors = array_at(frame[f.ANCESTORS, 0], stop, np.int32)
    increments = array_at(frame[f.INCREMENT, 0], stop, np.float64)
    for i in range(start, stop):
        parent = -1
        if work.t > 0:
            parent = int(previous[last, ancestors[i] if frame[f.ANCESTORS, 0] else i])
        count = lk.begin(work, parent)
        if work.t == 0:
            count, increments[i] = _first(work)
        elif work.proposal == ws.MARGINALIZED:
            count, increments[i] = _marginalized(work, count)
        else:
            count, increments[i] = _sampled(work, count)
        node = s.allocate(work, s.HEAD + s.WIDTH * count)
        nodes[node + s.PARENT], nodes[node + s.COUNT], nodes[node + s.MARK] = parent, count, -1
        for j in range(count):
            at = node + s.HEAD + s.WIDTH * j
            nodes[at + s.LABEL], nodes[at + s.SOURCE] = work.label[j], work.source[j]
            for axis in range(3):
                nodes[at + s.MOMENT + axis] = work.moment[j, axis]
        current[0, i], current[last, i] = count, node
        if frame[ws.FILTERED, 1]:
            s.unpack(work, node, current[:, i])
    ws.release(mine)
    return f.DONE
