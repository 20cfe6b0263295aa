"""The climb for likelihoods that no bootstrap filter estimates: the CMA evolution strategy.

Constraints change the likelihood, and an ensemble or a marginalized filter follows states that are
too many for plain particles. Iterated filtering would then climb the wrong hill. This search only
ranks whole filters, so it serves any, at the price of one filter for each point that it tries. The
constants are the usual ones of Hansen and Ostermeier's method.
"""

from __future__ import annotations

import math

import numpy as np

from seqmc.inference._loop.view import Floats
from seqmc.inference._maximum.found import Climb
from seqmc.inference._maximum.iterated.rounds import fresh_height, is_rising
from seqmc.inference._maximum.work import Work
from seqmc.inference._parameters.likelihood import new_keys
from seqmc.inference._parameters.space import Points
from seqmc.io._storage.checkpoints import Tree

_PARTICLES = 128
#: The generations of a task, and the most of a climb, with so many more for each coordinate.
_ROUND, _MOST, _MOST_EACH = 12, 120, 24
#: The points of a generation are level if their heights span no more than this, beside the noise.
_LEVEL = 3.0


def _adapt(state: Tree, steps: Floats, root: Floats) -> None:
    """Move the search towards the best ``steps`` (step, size), best first, in units of its size."""
    count, size = steps.shape
    weights = math.log(count + 0.5) - np.log(np.arange(1, count + 1))
    weights /= weights.sum()
    mass, move = 1 / (weights @ weights), weights @ steps
    state["mean"] = state["mean"] + state["size"] * move
    pace = (mass + 2) / (size + mass + 5)
    gain = math.sqrt(pace * (2 - pace) * mass)
    state["path"] = (1 - pace) * state["path"] + gain * np.linalg.solve(root, move)
    path, single = root @ state["path"], 2 / ((size + 1.3) ** 2 + mass)
    many = min(1 - single, 2 * (mass - 1.75 + 1 / mass) / ((size + 2) ** 2 + mass))
    seen = single * np.outer(path, path) + many * (steps.T * weights) @ steps
    state["shape"] = (1 - single - many) * state["shape"] + seen
    length = np.linalg.norm(state["path"]) / math.sqrt(size - 0.5 + 1 / (8 * size))
    state["size"] *= math.exp(min(pace / (1 + pace) * (length - 1), 1.0))


def _generations(work: Work, order: Tree) -> Tree:
    """Take one start through a round. Points are in units of the prior's scales."""
    surface, rng, state = work.surface, work.rng(), dict(order["state"])
    scales, particles = surface.chart.scales, order["particles"]
    count = 2 * (4 + int(2 * math.log(len(scales))))
    points, heights, spans = [], [], []
    for _ in range(order["generations"]):
        values, axes = np.linalg.eigh(state["shape"])
        root = (axes * np.sqrt(np.maximum(values, 1e-24 * values[-1]))) @ axes.T
        steps = rng.standard_normal((count, len(scales))) @ root
        tried = scales * (state["mean"] + state["size"] * steps)
        # With the same random numbers, much of the filters' noise is common to them.
        found = surface.evaluate(tried, particles, new_keys(1, rng).repeat(count)).sum(axis=1)
        best = np.argsort(-found)[: min(count // 2, np.count_nonzero(found > -np.inf))]
        if best.size:
            _adapt(state, steps[best], root)
            spans.append(found[best[0]] - found[best[-1]])
        else:
            state["size"] = min(2 * state["size"], 2.0)
        points.append(scales * state["mean"])
        heights.append(found[best].mean() if best.size else -np.inf)
    again = surface.evaluate(np.tile(points[-1], (4, 1)), particles, new_keys(4, rng)).sum(axis=1)
    later, settled = np.array(heights[len(heights) // 3 :]), False
    if np.isfinite([*again, *later]).all():
        level = np.median(spans) < _LEVEL + 3 * again.std()
        settled = bool(level and not is_rising(later, 0.3))
    found = {"points": np.array(points), "heights": np.array(heights)}
    return found | {"state": state, "settled": settled, "lost": not spans}


def _end(work: Work, item: tuple[Points, int]) -> Tree:
    surface, (point, particles) = work.surface, item
    height = fresh_height(surface, point, particles, work.rng())
    place = None if height > -np.inf else surface.collapse(point, particles)
    return {"height": height, "collapsed": place and list(place)}


def evolve(work: Work, starts: Points) -> list[Climb]:
    """Climb from each start (start, size), by the surface's own filters."""
    surface, size, scales = work.surface, starts.shape[1], work.surface.chart.scales
    particles = work.options.particles or surface.likelihoods[0].suitable(_PARTICLES)
    most = (work.options.iterations or _MOST + _MOST_EACH * size) if size else 0
    fresh = {"size": 0.2, "shape": np.eye(size), "path": np.zeros(size)}
    states = {k: fresh | {"mean": start / scales} for k, start in enumerate(starts)}
    first = surface.evaluate(starts, particles, new_keys(len(starts), work.rng("first")))
    climbs = [Climb(x[None], h[None], not size) for x, h in zip(starts, first.sum(1), strict=True)]
    for done in range(0, most, _ROUND):
        order = {"particles": particles, "generations": min(_ROUND, most - done)}
        orders = [order | {"state": state} for state in states.values()]
        for k, result in zip(list(states), work.map("evolving", _generations, orders), strict=True):
            own, states[k] = climbs[k], result["state"]
            own.points = np.vstack([own.points, result["points"]])
            own.heights = np.append(own.heights, result["heights"])
            # One quiet round may only be the search learning its scales.
            if result["lost"] or (own.converged and result["settled"]):
                del states[k]
            own.converged = result["settled"]
    ends = work.map("measuring", _end, [(each.points[-1], particles) for each in climbs])
    for own, end in zip(climbs, ends, strict=True):
        own.heights[-1], own.hints = end["height"], {"particles": particles}
        own.collapsed = end["collapsed"] and (end["collapsed"][0], end["collapsed"][1])
    return climbs
