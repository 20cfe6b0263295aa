"""The tasks of a profile: a search with the target held, and one with it let go."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from seqmc._errors import CollapseError
from seqmc.inference._base.result import Arrays
from seqmc.inference._maximum import polish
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
#: The nats by which a search with particles may expect to fall short.
_SHORT = 0.5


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


def _is_short(summit: Summit) -> bool:
    """Tell whether the last stage of a search with particles expects to have missed the top."""
    return not summit.attrs.get("shortfall", 0.0) <= _SHORT


def search_near(work: Work, starts: Points) -> tuple[list[Climb], Summit]:
    """Search from starts near the top.

    Iterated filtering would shake off what such a start knows, so the last stage is tried alone.
    """
    if not work.surface.deterministic:
        climbs = [Climb(each[None], np.zeros(1)) for each in starts]
        with contextlib.suppress(CollapseError):
            summit = polish.finish(work, climbs, curvature=False)
            if not _is_short(summit):
                return climbs, summit
            starts = summit.point[None]
            others, again = search(work, starts, curvature=False)
            lower = again.log_likelihood < summit.log_likelihood - margin(again.mcse, summit.mcse)
            return (climbs, summit) if lower else (others, again)
    return search(work, starts, curvature=False)


def _searched(work: Work, starts: Points, near: bool) -> Tree | None:
    try:
        climbs, summit = search_near(work, starts) if near else search(work, starts, False)
    except CollapseError:
        return None
    best, exact = int(np.argmax(summit.ends)), work.surface.deterministic
    return {
        "height": float(summit.log_likelihood),
        "mcse": float(summit.mcse),
        "point": summit.point,
        "converged": bool(climbs[best].converged if exact else not _is_short(summit)),
        "leapt": bool(exact and summit.ends[best] > summit.ends[0] + 10 * SAME),
    }


def _highest(ends: list[Tree | None]) -> Tree | None:
    """Return the first end, unless another is higher beyond doubt. The luckiest would be biased."""
    best = ends[0]
    for each in filter(None, ends[1:]):
        if best is None or each["height"] > best["height"] + margin(each["mcse"], best["mcse"]):
            best = each | {"leapt": True}
    return best


def _from(work: Work, starts: Points, fresh: int) -> Tree | None:
    """Search from starts near the top, and from so many fresh ones."""
    if not (fresh and work.surface.chart.size):
        return _searched(work, starts, near=True)
    work.starts = fresh
    if work.surface.deterministic:
        return _searched(work, np.vstack([starts, starting_points(work)]), near=True)
    return _highest([_searched(work, starts, True), _searched(work, starting_points(work), False)])


def _on_chart(work: Work, chart: Held, starts: Points, fresh: int) -> Tree | None:
    starts = chart.lowered(starts if chart.size else starts[:1])
    found = _from(work.on(work.surface.on(chart)), starts, fresh)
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
    return _highest([_near(work, route, value, anchor) for anchor in anchors])


def _free(work: Work, order: Order) -> Tree | None:
    found = _from(work, order.starts, order.fresh)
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
