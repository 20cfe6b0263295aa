"""How the starts are cooled, and which of them get the most work.

Heat carries a swarm quickly up the hill, but it also pushes it towards places where perturbations
matter less, so it is lowered as soon as the climb levels off. A cooler swarm needs more particles,
or resampling moves it more than the data do. Every start is cooled, so that its end shows its own
hill, but only those near the lead get more particles for it, and only the best the last stage.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from seqmc.inference._maximum.found import Climb
from seqmc.inference._maximum.iterated.rounds import is_rising, run_round
from seqmc.inference._maximum.work import Work
from seqmc.inference._parameters.space import Points
from seqmc.io._storage.checkpoints import Tree


class Stage(NamedTuple):
    """A heat, the fewest and the most particles for it, and the most rounds."""

    heat: float
    fewest: int
    most: int
    rounds: int


_STAGES = (
    Stage(5.0, 768, 1536, 12),
    Stage(1.8, 512, 3072, 3),
    Stage(0.9, 512, 6144, 1),
    Stage(0.6, 1024, 8192, 8),
)
_ITERATIONS = 8
#: The drift that the particles are chosen for, as a share of the heat.
_DRIFT = 0.5
#: A start that has levelled off this far below the best is out of the race: nats, and so many more
#: for each coordinate and unit of heat.
_BEHIND, _BEHIND_EACH = 6.0, 0.3
#: A climb that has fallen so many nats below its own best, beyond all noise, ends before the fall.
_FALLEN = 50.0


@dataclass
class _Start:
    point: Points
    rounds: list[Tree] = field(default_factory=list)
    start_height: float = -math.inf
    collapsed: tuple[int, int] | None = None
    converged: bool = True

    @property
    def height(self) -> float:
        return float(self.rounds[-1]["height"]) if self.rounds else -math.inf

    def order(self, stage: Stage, particles: int | None, leading: bool, first: bool) -> Tree:
        """Say how the next round is to be made."""
        order = {"heat": stage.heat, "particles": particles or stage.fewest}
        if not self.rounds:
            return order | {"state": None, "point": self.point}
        last = self.rounds[-1]
        if not particles:
            wanted = last["particles"] * last["drift"] / (_DRIFT * stage.heat) if leading else 0
            # Those that were needed to survive are kept.
            fewest = max(stage.fewest, last["particles"] if last["needed"] else 0)
            order["particles"] = max(fewest, min(128 * math.ceil(wanted / 128), stage.most))
        # The swarm is where chance has left it, and a cooler one would take long to come back.
        return order | {"state": last["state"], "point": self.point if first else None}

    def take(self, order: Tree, result: Tree) -> None:
        """Note a round."""
        self.start_height = result.get("start_height", self.start_height)
        if result["collapsed"] is not None:
            self.collapsed = int(result["collapsed"][0]), int(result["collapsed"][1])
        if "points" in result:
            needed = result["particles"] > order["particles"]
            if self.rounds:
                needed = needed or self.rounds[-1]["needed"]
                del self.rounds[-1]["state"]
            self.rounds.append(result | {"needed": needed, "heat": order["heat"]})
            self.point = result["point"]

    def is_climbing(self, stage: Stage) -> bool:
        """Tell whether another round at this heat would get higher."""
        own = [each for each in self.rounds if each["heat"] == stage.heat][-2:]
        if len(own) < 2:
            return bool(stage is _STAGES[-1] or own[0]["rising"] or own[0]["unsettled"])
        heights = np.concatenate([each["heights"][len(each["heights"]) // 4 :] for each in own])
        slowly = is_rising(heights, stage.heat / 2)
        return bool(own[1]["rising"] or own[1]["unsettled"] or (slowly and not own[0]["rising"]))


def _run_stage(work: Work, starts: list[_Start], stage: Stage, iterations: int | None) -> None:
    """Take some starts through a stage: until they level off, or for so many iterations."""
    size, left = work.surface.chart.size, iterations or _ITERATIONS * stage.rounds
    going = starts
    for done in range(0, left, _ITERATIONS):
        going = [each for each in going if not each.collapsed]
        heat = max((each.rounds[-1]["heat"] for each in going if each.rounds), default=0.0)
        floor = max(each.height for each in starts) - _BEHIND - _BEHIND_EACH * size * heat
        count = {"iterations": min(_ITERATIONS, left - done)}
        orders = [
            each.order(stage, work.options.particles, each.height >= floor, not done) | count
            for each in going
        ]
        results = work.map(f"iterated filtering at heat {stage.heat:g}", run_round, orders)
        for each, order, result in zip(going, orders, results, strict=True):
            each.take(order, result)
            each.converged = not each.collapsed and not each.is_climbing(stage)
        if not (going := [each for each in going if iterations or not each.converged]):
            break


def _finalists(starts: list[_Start]) -> list[_Start]:
    """Choose the best, and a quarter of all if they are as high for all that one filter shows."""
    ranked = sorted((x for x in starts if not x.collapsed), key=lambda each: -each.height)
    return [x for x in ranked[: max(1, len(starts) // 4)] if x.height >= ranked[0].height - 3]


def _as_climb(work: Work, first: Points, start: _Start) -> Climb:
    rounds = start.rounds
    # A swarm may survive where no fixed parameters do, or be lost late on its way.
    floor = max((each["height"] for each in rounds), default=0.0) - _FALLEN
    ends = [k for k, each in enumerate(rounds) if each["height"] > floor]
    collapsed = None if ends else start.collapsed
    if rounds and not ends and not collapsed:
        collapsed = work.surface.collapse(start.point, rounds[-1]["particles"])
    rounds = rounds[: ends[-1] + 1] if ends else rounds
    points = np.vstack([first, *(each["points"] for each in rounds)])
    heights = np.hstack([start.start_height, *(each["heights"] for each in rounds)])
    if not rounds:
        return Climb(points, heights, False, collapsed)
    last = rounds[-1]
    converged = start.converged and len(rounds) == len(start.rounds)
    level = [each["point"] for each in rounds[-2:] if each["heat"] == last["heat"]]
    points[-1], heights[-1] = np.mean(level if converged else level[-1:], axis=0), last["height"]
    hints = {"covariance": last["covariance"], "particles": last["particles"]}
    return Climb(points, heights, converged, collapsed, hints)


def race(work: Work, starts: Points) -> list[Climb]:
    """Climb from each start (start, size) by iterated filtering."""
    racing, iterations = [_Start(np.array(point)) for point in starts], work.options.iterations
    for k, stage in enumerate(_STAGES):
        count = iterations and (iterations + len(_STAGES) - 1 - k) // len(_STAGES)
        last = stage is _STAGES[-1] and not iterations
        if count != 0 and (going := _finalists(racing) if last else racing):
            _run_stage(work, going, stage, count)
    return [_as_climb(work, *pair) for pair in zip(starts, racing, strict=True)]
