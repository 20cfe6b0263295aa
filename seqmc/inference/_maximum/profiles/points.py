"""The tasks of a profile: a search with the target held, and one with it let go."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from seqmc._errors import CollapseError
from seqmc.inference._base.result import Arrays
from seqmc.inference._maximum.found import Climb, Summit
from seqmc.inference._maximum.profiles.held import Held
from seqmc.inference._maximum.profiles.route import Route
from seqmc.inference._maximum.search import search
from seqmc.inference._maximum.starts import starting_points
from seqmc.inference._maximum.work import Work
from seqmc.inference._parameters.space import Points
from seqmc.io._storage.checkpoints import Tree

#: Exact heights that are closer than this, in nats, are the same.
SAME = 1e-3
#: How often a chart that holds only near its anchor is laid afresh.
_ANCHORS = 6


@dataclass(frozen=True)
class Point:
    """The highest place found at one value of the target."""

    value: float
    height: float
    mcse: float
    #: In the whole chart.
    point: Points
    #: Which `Setting` it has.
    setting: int = 0
    converged: bool = True
    #: Whether any parameters were found that give the value.
    attained: bool = True
    #: Whether the first start ended lower than another, which is then on another ridge.
    leapt: bool = False

    def tops(self, other: Point) -> bool:
        """Tell whether it is higher than another, beyond their errors."""
        return self.height > other.height + margin(self.mcse, other.mcse)


def margin(*errors: float) -> float:
    """Return the least difference between heights with these errors that means something."""
    return 3 * math.hypot(*errors) + 0.3 if any(errors) else SAME


class Setting(NamedTuple):
    """Values of the free discrete parameters, which may be none, and a bound on their height."""

    held: Arrays
    ceiling: float


class Order(NamedTuple):
    """What a task is to do. Without a ``value``, the target is free."""

    route: Route
    value: float | None
    #: Points of the whole chart, and how many to draw beside them.
    starts: Points
    fresh: int
    #: By their numbers, from the highest down.
    settings: dict[int, Setting]


def search_near(work: Work, starts: Points) -> tuple[list[Climb], Summit]:
    """Search from starts that are near the top."""
    return search(work, starts, curvature=False)


def _searched(work: Work, starts: Points) -> Tree | None:
    try:
        climbs, summit = search(work, starts, curvature=False)
    except CollapseError:
        return None
    ends, errors = summit.ends, np.nan_to_num(summit.ends_mcse)
    best = int(np.argmax(ends))
    return {
        "height": float(summit.log_likelihood),
        "mcse": float(summit.mcse),
        "point": summit.point,
        "converged": bool(climbs[best].converged or not work.surface.deterministic),
        "leapt": bool(ends[best] > ends[0] + 10 * SAME + margin(errors[best], errors[0])),
    }


def _on_chart(work: Work, chart: Held, starts: Points, fresh: int) -> Tree | None:
    own = work.on(work.surface.on(chart))
    own.starts, starts = fresh, chart.lowered(starts)
    if fresh and chart.size:
        starts = np.vstack([starts, starting_points(own)])
    found = _searched(own, starts if chart.size else starts[:1])
    return found and found | {"point": chart.lifted(found["point"])}


def _near(work: Work, route: Route, value: float, anchor: Points) -> Tree | None:
    """Climb on a chart that holds only near its anchor, and lay it afresh where the climb ends."""
    best, whole = None, work.surface.chart
    again = len(route.columns) > 1
    for _ in range(1 if not again else _ANCHORS if work.surface.deterministic else 2):
        found = _on_chart(work, Held(whole, route, value, anchor), anchor[None], 0)
        if found is None or (best and found["height"] < best["height"] + SAME / 100):
            break
        best, anchor = found, found["point"]
    return best


def _held(work: Work, order: Order, value: float) -> Tree | None:
    route, whole, starts = order.route, work.surface.chart, order.starts
    if route.direction is not None:
        anchor = route.moved(whole, starts[0], value)
        if anchor is None:
            return {"attained": False}
        return _on_chart(work, Held(whole, route, value, anchor), starts, order.fresh)
    # Each start may be on a sheet of its own, such as the other sign of a square.
    starts = np.vstack([starts, whole.draw(2 * order.fresh, work.rng("sheets"))])
    anchors = [x for x in (route.moved(whole, each, value) for each in starts) if x is not None]
    if not anchors:
        return {"attained": False}
    ends = [each for each in (_near(work, route, value, x) for x in anchors) if each]
    if not ends:
        return None
    best = max(ends, key=lambda each: each["height"])
    gap = 10 * SAME + margin(best["mcse"], ends[0]["mcse"])
    return best | {"leapt": best["height"] > ends[0]["height"] + gap}


def _free(work: Work, order: Order) -> Tree | None:
    starts = order.starts
    if order.fresh:
        work.starts = order.fresh
        starts = np.vstack([starts, starting_points(work)])
    found = _searched(work, starts)
    target, chart = order.route.target, work.surface.chart
    return found and found | {"value": float(target.at(chart, found["point"]))}


def solve(work: Work, order: Order) -> Tree:
    """Carry out an order, and return the fields of a `Point`."""
    best: Tree = {
        "value": math.nan if order.value is None else order.value,
        "height": -math.inf,
        "mcse": 0.0,
        "point": order.starts[0],
    }
    for number, setting in order.settings.items():
        if setting.ceiling < best["height"]:
            break
        own = work.holding(setting.held) if setting.held else work
        found = _free(own, order) if order.value is None else _held(own, order, order.value)
        if found and found.get("height", -math.inf) >= best["height"]:
            best |= found | {"setting": number}
    return best
