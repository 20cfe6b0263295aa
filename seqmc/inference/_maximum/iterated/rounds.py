"""A round of one start's iterations, at one heat. It is a task: it takes and gives plain arrays."""

from __future__ import annotations

import numpy as np

from seqmc.inference._loop.view import Floats
from seqmc.inference._maximum.iterated.limits import review_limits
from seqmc.inference._maximum.iterated.plan import Reader, readers
from seqmc.inference._maximum.iterated.swarm import Iteration, Swarm
from seqmc.inference._maximum.surface import Surface
from seqmc.inference._maximum.work import Work
from seqmc.inference._parameters.likelihood import new_keys
from seqmc.inference._parameters.space import Points
from seqmc.io._storage.checkpoints import Tree

#: What is tried in turn at a start until a filter survives: factors of the first swarm's width and
#: of its particles. A wider swarm may reach possible parameters, a narrower one keep within them.
_TRIES = (1.0, 1), (10.0, 2), (1e-3, 4), (30.0, 8), (1e-6, 8), (3.0, 32)
#: The factors of the particles with which an iteration is repeated, if its filter has collapsed.
_REPEATS = 1, 2, 4, 16
#: No repeat raises the particles beyond this.
_MOST_PARTICLES = 32_768
_PROBING_PARTICLES, _SWING = 256, 30.0


def _more(particles: int, factor: int) -> int:
    return max(particles, min(particles * factor, _MOST_PARTICLES))


def fresh_height(
    surface: Surface, point: Points, particles: int, rng: np.random.Generator
) -> float:
    """Return the log-likelihood at a point, with more particles if the filter collapses."""
    for factor in _REPEATS:
        count = surface.likelihoods[0].suitable(_more(particles, factor))
        height = float(surface.evaluate(point[None], count, new_keys(1, rng)).sum())
        if height > -np.inf:
            break
    return height


def _first_swarm(
    work: Work, units: list[Reader], order: Tree, rng: np.random.Generator
) -> tuple[Swarm, Iteration | tuple[int, int]]:
    """Make the first iteration. If no try survives, give the place of the one that got furthest."""
    scales, point, failures = work.surface.chart.scales, order["point"], []
    # A prior says little of the scale that matters. The swarm finds that, upwards or downwards.
    limits = 0.5 * np.maximum(scales, 1.0)
    for wider, more in _TRIES:
        widths = np.minimum(0.1 * wider * np.minimum(scales, 1.0), 4 * limits)
        widths = np.maximum(widths, 0.1 * wider * scales) if wider > 1 else widths
        noise = rng.standard_normal((len(point), _more(order["particles"], more)))
        # Under a wide prior, some particles look much further.
        noise *= np.maximum(scales / 3, 1)[:, None] ** (rng.random(noise.shape) ** 4)
        swarm = Swarm.around(units, point, widths, limits, noise)
        made = swarm.iterate(order["heat"], rng)
        if isinstance(made, Iteration):
            return swarm, made
        failures.append(made)
    return swarm, max(failures, key=lambda place: place[1])


def _iterate(swarm: Swarm, heat: float, rng: np.random.Generator) -> Iteration | tuple[int, int]:
    particles = swarm.points.shape[1]
    for factor in _REPEATS:
        swarm.resize(_more(particles, factor), rng)
        if isinstance(made := swarm.iterate(heat, rng), Iteration):
            break
    return made


def is_rising(heights: Floats, least: float) -> bool:
    """Tell whether the later half of some noisy heights is above the earlier, by ``least``."""
    half = len(heights) // 2
    if half < 2:
        return False
    # Second differences show the noise, whatever the slope.
    noise = np.median(np.abs(np.diff(heights, 2))) / (0.675 * np.sqrt(6))
    gain = heights[-half:].mean() - heights[-2 * half : -half].mean()
    return bool(gain > max(least, 2 * noise * np.sqrt(2 / half)))


def run_round(work: Work, order: Tree) -> Tree:
    """Make ``iterations`` at one ``heat``, from a swarm's ``state`` or else from a ``point``."""
    surface, rng, heat = work.surface, work.rng(), order["heat"]
    units, made = readers(surface), list[Iteration]()
    result: Tree = {"collapsed": None}
    if order["state"] is None:
        result["start_height"] = fresh_height(surface, order["point"], order["particles"], rng)
        swarm, step = _first_swarm(work, units, order, rng)
    else:
        swarm = Swarm(units, order["state"])
        swarm.resize(order["particles"], rng)
        if order["point"] is not None:
            swarm.points += (order["point"] - swarm.points.mean(axis=1))[:, None]
        step = _iterate(swarm, heat, rng)
    variances = []
    while isinstance(step, Iteration):
        made.append(step)
        variances.append(swarm.variances())
        if len(made) == order["iterations"]:
            break
        step = _iterate(swarm, heat, rng)
    else:
        result["collapsed"] = list(step)
    if not made:
        return result
    points, heights = np.array([x.point for x in made]), np.array([x.height for x in made])
    rising = is_rising(heights, max(heat / 2, 0.5))
    point = points[-1] if rising else points[len(made) // 4 :].mean(axis=0)
    # Perturbations that are far too small for a coordinate have not moved it yet.
    unsettled = bool((variances[-1] > 30 * variances[len(made) // 2]).any())
    if heat > 1:
        # Heights that swing far more than the perturbations explain show a filter that is lost.
        swing = np.ptp(heights[len(made) // 2 :])
        unsettled = unsettled or bool(swing > _SWING + heat * len(point))
        particles = surface.likelihoods[0].suitable(min(order["particles"], _PROBING_PARTICLES))
        point, promising = review_limits(swarm, surface, point, particles, rng)
        unsettled = unsettled or promising
    return result | {
        "state": swarm.state(),
        "points": points,
        "heights": heights,
        "rising": rising,
        "unsettled": unsettled,
        "point": point,
        "height": fresh_height(surface, point, order["particles"], rng),
        "particles": swarm.points.shape[1],
        "drift": float(np.median([each.drift for each in made[len(made) // 2 :]])),
        "covariance": swarm.covariance(heat),
    }
