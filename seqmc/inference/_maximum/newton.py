"""The maximum of a likelihood that has no Monte Carlo error.

A climb alternates between a leg of BFGS (`ascent`) and a survey of where that stopped (`survey`).
BFGS also stops on plateaus and saddles, and where the scales of the coordinates have misled it. The
survey finds the way on, and the Hessian as the next leg's metric. A climb has converged when that
promises no gain. Newton's steps then finish the best one.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from seqmc.inference._maximum.ascent import TOLERANCE, ascend
from seqmc.inference._maximum.found import Climb, Summit
from seqmc.inference._maximum.objective import Objective
from seqmc.inference._maximum.summit import summit_of
from seqmc.inference._maximum.surface import Surface
from seqmc.inference._maximum.survey import Survey, survey
from seqmc.inference._maximum.work import Work
from seqmc.inference._parameters.space import Points
from seqmc.io._storage.checkpoints import Tree

#: The iterations of a climb unless the user says otherwise, and the most legs.
_ITERATIONS, _LEGS = 2000, 60
#: The operations of a gradient from which starts are tasks, and those of a task.
_DEAR, _TASK = 5e6, 2e9
#: Ends whose heights are this close are taken for one.
_SAME = 10 * TOLERANCE
#: The shares of the way from the centre at which a start that is not valid is tried again.
_NEARER = np.append(0.25 ** np.arange(1, 16), 0.0)


@dataclass
class _Way:
    """A climb under way."""

    points: list[Points]
    heights: list[Any]
    #: What its next leg or survey starts from.
    next: Tree
    iterations: int = 0
    #: What its last leg gained, if that began at a survey.
    gain: float = math.inf
    converged: bool = False
    hints: dict[str, Any] = field(default_factory=dict)

    @property
    def height(self) -> float:
        return float(self.heights[-1][-1])


def _legs(objective: Objective, items: list[Tree]) -> list[Tree]:
    """Climb a leg from each of some places, which all have a metric or all have none."""
    points, reaches, widths = (
        np.array([item[key] for item in items]) for key in ("point", "reaches", "widths")
    )
    metrics = np.array([item["metric"] for item in items]) if "metric" in items[0] else None
    most = max(item["iterations"] for item in items)
    legs = ascend(objective, points, reaches, widths, metrics, most)
    return [leg._asdict() for leg in legs]


def _surveys(objective: Objective, items: list[Tree]) -> list[Tree]:
    return [survey(objective, item["point"], item["widths"])._asdict() for item in items]


def _task(work: Work, item: tuple[Callable[..., list[Tree]], Tree]) -> Tree:
    return item[0](Objective(work.surface), [item[1]])[0]


class _Climbing:
    """The climbs of one search. A cheap likelihood takes all of them in one batch."""

    def __init__(self, work: Work) -> None:
        self.work, self.objective = work, Objective(work.surface)
        chart, operations = work.surface.chart, self.objective.operations
        self.is_shared = operations > _DEAR or work.client is not None or work.checkpoint.resumable
        self.most, self.scales = work.options.iterations or _ITERATIONS, chart.scales
        # A panel's Hessian costs a few gradients, and BFGS would need hundreds to learn it.
        own = max(problem.binding.free.width for problem in work.surface.problems)
        self.leg = int(max(20, min(30 + 10 * own, _TASK / operations)))
        self.leg = 20 if chart.size > 3 * own else self.leg

    def _each(self, stage: str, function: Any, ways: list[_Way]) -> list[Tree]:
        items = [way.next for way in ways]
        if self.is_shared:
            return self.work.map(stage, _task, [(function, item) for item in items])
        return function(self.objective, items) if items else []

    def begin(self, starts: Points) -> list[_Way]:
        first = {"reaches": self.scales, "widths": np.minimum(self.scales, 1.0)}
        ways = [_Way([], [], first | {"point": start}) for start in starts]
        self.climb(ways)
        return ways

    def climb(self, ways: list[_Way]) -> None:
        """Add a leg to each way."""
        for way in ways:
            way.next["iterations"] = min(self.leg, self.most - way.iterations)
        for length in sorted({way.next["iterations"] for way in ways}):
            group = [way for way in ways if way.next["iterations"] == length]
            for way, leg in zip(group, self._each("climbing", _legs, group), strict=True):
                # Unless the survey has moved it, a leg begins where the last one ended.
                first = int(bool(way.points) and (way.points[-1][-1] == leg["points"][0]).all())
                way.gain = leg["heights"][-1] - way.height if first else math.inf
                if first < len(leg["heights"]):
                    way.points.append(leg["points"][first:])
                    way.heights.append(leg["heights"][first:])
                    way.iterations += len(way.heights[-1]) - (len(way.heights) == 1)
                way.next = {"point": leg["points"][-1], "widths": leg["widths"]}

    def _take(self, way: _Way, found: Survey) -> None:
        metric = found.metric()
        with np.errstate(all="ignore"):
            promised = found.gradient @ metric @ found.gradient / 2
        stayed = (found.point == way.next["point"]).all()
        # At a kink, the promise is never kept.
        way.converged = bool(stayed and (promised < _SAME or way.gain < TOLERANCE))
        way.hints = {"survey": found} if way.converged else {}
        way.next = {"point": found.point, "widths": found.widths, "metric": metric}
        way.next["reaches"] = np.maximum(self.scales, found.widths * (found.widths > 100))

    def examine(self, ways: list[_Way], tops: list[float]) -> None:
        """Survey the ways' ends, except those at the height of a top that is known."""
        left = sorted(ways, key=lambda way: -way.height)
        while left:
            chosen: list[_Way] = []
            waiting: list[_Way] = []
            for way in left:
                if any(-TOLERANCE < top - way.height < _SAME for top in tops):
                    way.converged = True
                elif chosen and chosen[-1].height - way.height < _SAME:
                    waiting.append(way)
                else:
                    chosen.append(way)
            for way, found in zip(chosen, self._each("surveying", _surveys, chosen), strict=True):
                self._take(way, Survey(**found))
            tops += [way.height for way in chosen if way.converged]
            left = waiting


def _rescued(objective: Objective, starts: Points) -> Points:
    """Move starts towards the prior's centre, or else towards zero, until they are valid."""
    starts = starts.copy()
    for start in starts:
        centres = objective.surface.chart.centre, np.zeros(len(start))
        points = np.vstack([each + _NEARER[:, None] * (start - each) for each in centres])
        start[:] = next(iter(points[objective.heights(points) > -np.inf]), start)
    return starts


def climb(work: Work, starts: Points) -> list[Climb]:
    """Climb from each start (start, size)."""
    surface, tops = work.surface, list[float]()
    if not surface.chart.size:
        heights = surface.evaluate(starts, 1, np.zeros(len(starts), np.uint64)).sum(axis=1)
        return [
            _climb(surface, _Way([x[None]], [h[None]], {}, converged=True))
            for x, h in zip(starts, heights, strict=True)
        ]
    climbing = _Climbing(work)
    ways = climbing.begin(starts)
    # Under a vague prior on a logarithm, every draw overflows. The user's own starts are kept.
    if not isinstance(work.starts, list) and sum(way.height > -np.inf for way in ways) < 2:
        dead = [k for k, way in enumerate(ways) if way.height == -np.inf]
        for k, way in zip(
            dead, climbing.begin(_rescued(climbing.objective, starts[dead])), strict=True
        ):
            ways[k] = way
    going = [way for way in ways if way.height > -np.inf]
    for _ in range(_LEGS):
        climbing.examine(going, tops)
        going = [way for way in going if not way.converged and way.iterations < climbing.most]
        if not going:
            break
        climbing.climb(going)
    for way in ways:
        way.hints["objective"] = climbing.objective
    return [_climb(surface, way) for way in ways]


def _climb(surface: Surface, way: _Way) -> Climb:
    points, heights = np.concatenate(way.points), np.concatenate(way.heights)
    if way.height > -np.inf:
        return Climb(points, heights, way.converged, hints=way.hints)
    return Climb(points, heights, False, surface.collapse(points[0], 1) or (0, 0))


def finish(work: Work, climbs: list[Climb], curvature: bool = True) -> Summit:
    """Take the best climb to the very top. With ``curvature``, measure the information there."""
    # Its workspaces can cost more to make than a small model does to maximize.
    known = (each.hints["objective"] for each in climbs if "objective" in each.hints)
    objective = next((each for each in known if each.surface is work.surface), None)
    return summit_of(objective or Objective(work.surface), climbs, curvature)
