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
from typing import Any

import numpy as np

from seqmc._jit import array_at, jit
from seqmc.inference import _frame as f
from seqmc.inference._dipoles import likelihood as lk
from seqmc.inference._dipoles import store as s
from seqmc.inference._dipoles import workspace as ws
from seqmc.inference._dipoles.workspace import below, gaussian, pick, random
from seqmc.inference._pieces import NumbaPiece, frame_at, rows_at

_TRY_BIRTH = 1 / 3
#: At the first step, counts up to this are proposed more often than the prior has them.
_LIKELY_COUNT = 3


@jit()
def _newborn(w: Any, i: int) -> float:
    """Put a dipole in slot ``i``; return the log of its source's prior over proposal."""
    w.label[i], w.precision[i] = s.LABELS * w.t + (i if w.t == 0 else 0), 1.0
    w.moment[i, 0] = w.moment[i, 1] = w.moment[i, 2] = w.jump_ratio[i] = 0.0
    if w.proposal == ws.PRIOR or w.births == ws.UNIFORM:
        w.source[i] = below(w, w.sources)
        return 0.0
    edges = array_at(w.birth_map, w.sources + 1, np.float64)
    point, low, high = random(w) * edges[w.sources], 0, w.sources
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if edges[middle] <= point else (low, middle)
    w.source[i] = low
    return math.log(edges[w.sources] / (w.sources * (edges[low + 1] - edges[low])))


@jit()
def _step_moment(w: Any, i: int, newborn: bool) -> None:
    x, y, z = w.moment[i, 0], w.moment[i, 1], w.moment[i, 2]
    dx, dy, dz, sd = gaussian(w), gaussian(w), gaussian(w), 1.0 if newborn else w.step_sd
    scale = w.kept
    if w.anisotropy != 1 and not newborn:
        along = (x * dx + y * dy + z * dz) / (x * x + y * y + z * z)
        scale += sd * (math.sqrt(w.anisotropy) - 1) * along
    w.moment[i, 0], w.moment[i, 1] = scale * x + sd * dx, scale * y + sd * dy
    w.moment[i, 2] = scale * z + sd * dz


@jit()
def _jump(w: Any, i: int, count: int) -> None:
    """Move a random-walk dipole, leaving the log of prior over proposal in ``jump_ratio``."""
    targets = array_at(w.jump_targets, (w.sources, w.jumps), np.int64)[w.source[i]]
    chances = array_at(w.jump_probabilities, (w.sources, w.jumps), np.float64)[w.source[i]]
    options, left = 0, random(w)
    while options < w.jumps and chances[options] > 0 and left >= 0:
        if w.proposal == ws.PRIOR:
            left -= chances[options]
        else:
            fit = lk.alone(w, i, targets[options], count, w.proposal == ws.MARGINALIZED)
            w.scores[options] = math.log(chances[options]) + fit
        options += 1
    choice = options - 1
    if w.proposal != ws.PRIOR:
        choice, total = pick(w, options)
        w.jump_ratio[i] = math.log(chances[choice]) - w.scores[choice] + total
    w.source[i] = targets[choice]


@jit()
def _remove(w: Any, dead: int, count: int) -> None:
    for i in range(dead, count - 1):
        w.label[i], w.source[i] = w.label[i + 1], w.source[i + 1]
        for axis in range(3):
            w.moment[i, axis] = w.moment[i + 1, axis]


@jit()
def _first(w: Any) -> tuple[int, float]:
    likely = min(w.most, _LIKELY_COUNT)
    share = 0.0 if w.proposal == ws.PRIOR else 0.5
    for n in range(w.most + 1):
        w.scores[n] = math.log((1 - share) * w.initial[n] + share * (n <= likely) / (likely + 1))
    count, _ = pick(w, w.most + 1)
    weight = math.log(w.initial[count]) - w.scores[count]
    for i in range(count):
        weight += _newborn(w, i)
        lk.place(w, i)
    if w.proposal == ws.MARGINALIZED:
        weight += lk.integrated(w, count, count)
        lk.draw_moments(w, count, 1.0)
        return count, weight + w.penalty[count]
    for i in range(count):
        _step_moment(w, i, w.t == 0)
    return count, weight + lk.given_moments(w, count, count) + w.penalty[count]


@jit()
def _sampled(w: Any, count: int) -> tuple[int, float]:
    guided, survivors, weight = w.proposal == ws.GUIDED, count, 0.0
    birth = _TRY_BIRTH if guided and w.birth[count] > 0 else w.birth[count]
    if random(w) < birth:
        weight = math.log(w.birth[count] / birth) + _newborn(w, count)
        count += 1
    elif guided:
        for i in range(count):
            lk.place(w, i)
        for dead in range(count + 1):
            prior = w.log_death[count] if dead < count else w.log_stay[count]
            w.scores[dead] = prior + lk.given_moments(w, count, dead)
        dead, total = pick(w, count + 1)
        prior = w.log_death[count] if dead < count else w.log_stay[count]
        weight = prior - (math.log(1 - birth) + w.scores[dead] - total)
        _remove(w, dead, count)
        count = survivors = count - (dead < count)
    elif random(w) * (1 - birth) < w.death[count]:
        _remove(w, below(w, count), count)
        count = survivors = count - 1
    for i in range(count - 1, -1, -1):
        _step_moment(w, i, i >= survivors)
        if w.jumps and i < survivors:
            _jump(w, i, count)
            weight += w.jump_ratio[i]
    for i in range(count):
        lk.place(w, i)
    return count, weight + lk.given_moments(w, count, count) + w.penalty[count]


@jit()
def _marginalized(w: Any, count: int) -> tuple[int, float]:
    for i in range(count):
        for axis in range(3):
            w.moment[i, axis] *= w.kept
    jumped = 0.0
    if w.jumps and count:
        # Each jump is judged with the other moments fitted to this step, not merely predicted.
        for i in range(count):
            lk.place(w, i)
            for axis in range(3):
                w.predicted[i, axis] = w.moment[i, axis]
        lk.integrated(w, count, count)
        lk.draw_moments(w, count, 0.0)
        for i in range(count):
            x, y, z = w.moment[i, 0], w.moment[i, 1], w.moment[i, 2]
            for axis in range(3):
                w.moment[i, axis] = w.predicted[i, axis]
            _jump(w, i, count)
            jumped += w.jump_ratio[i]
            w.moment[i, 0], w.moment[i, 1], w.moment[i, 2] = x, y, z
        for i in range(count):
            for axis in range(3):
                w.moment[i, axis] = w.predicted[i, axis]
    for i in range(count):
        lk.place(w, i)
    for dead in range(count):
        prior = w.log_death[count] + w.penalty[count - 1] - w.jump_ratio[dead]
        w.scores[dead] = prior + lk.integrated(w, count, dead)
    w.scores[count] = w.log_stay[count] + w.penalty[count] + lk.integrated(w, count, count)
    options = count + 1
    if w.birth[count] > 0:
        prior = w.log_birth[count] + w.penalty[count + 1] + _newborn(w, count)
        lk.place(w, count)
        w.scores[options] = prior + lk.integrated(w, options, options)
        options += 1
    event, total = pick(w, options)
    size = max(count, event)
    dead = event if event < count else size
    if event != options - 1:
        lk.integrated(w, size, dead)
    lk.draw_moments(w, size - (dead < size), 1.0)
    _remove(w, dead, size)
    return size - (dead < size), total + jumped


@NumbaPiece
def propose(address: int, start: int, stop: int, seed: Any) -> int:
    """Extend each particle by a node. Its rows are the states, and then the node's offset."""
    frame, mine = frame_at(address), ws.claim(address, seed)
    w = array_at(mine, 1, ws.WORKSPACE)[0]
    last, nodes = 1 + 5 * w.most, s.nodes_of(w)
    previous, current = rows_at(frame, f.PREVIOUS, last + 1), rows_at(frame, f.CURRENT, last + 1)
    ancestors = array_at(frame[f.ANCESTORS, 0], stop, np.int32)
    increments = array_at(frame[f.INCREMENT, 0], stop, np.float64)
    for i in range(start, stop):
        parent = -1
        if w.t > 0:
            parent = int(previous[last, ancestors[i] if frame[f.ANCESTORS, 0] else i])
        count = lk.begin(w, parent)
        if w.t == 0:
            count, increments[i] = _first(w)
        elif w.proposal == ws.MARGINALIZED:
            count, increments[i] = _marginalized(w, count)
        else:
            count, increments[i] = _sampled(w, count)
        node = s.allocate(w, s.HEAD + s.WIDTH * count)
        nodes[node + s.PARENT], nodes[node + s.COUNT], nodes[node + s.MARK] = parent, count, -1
        for j in range(count):
            at = node + s.HEAD + s.WIDTH * j
            nodes[at + s.LABEL], nodes[at + s.SOURCE] = w.label[j], w.source[j]
            for axis in range(3):
                nodes[at + s.MOMENT + axis] = w.moment[j, axis]
        current[0, i], current[last, i] = count, node
        if frame[ws.FILTERED, 1]:
            s.unpack(w, node, current[:, i])
    ws.release(mine)
    return f.DONE
