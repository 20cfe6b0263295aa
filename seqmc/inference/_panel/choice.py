"""Each unit's filter, at fixed parameters.

Units of one model are mostly suited by one filter, so the candidates race on one unit only, the
largest. Whether a filter misses likelihood depends on the data, so every unit is scouted for that,
and one that turns out much harder than the largest has a race of its own.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from seqmc.inference._base.digests import digest
from seqmc.inference._base.problem import Problem
from seqmc.inference._choice import choose_method, settle
from seqmc.inference._method.method import Method
from seqmc.inference._method.request import Request
from seqmc.inference._panel.panel import Panel
from seqmc.inference._parameters.measured import Choice, borrowed_choice
from seqmc.inference._precision.checked import Checked
from seqmc.inference._precision.precise import Precise
from seqmc.models._inputs.units import label_key


class Settled(NamedTuple):
    """A unit's method, what pilots found of it, and whether another unit's race chose it."""

    method: Method
    choice: Choice | None = None
    borrowed: bool = False


def unit_seed(seed: int, label: object) -> int:
    """Return a unit's seed. It goes by the label, whatever other units there are."""
    return int(digest([seed, label_key(label)])[:15], 16)


def unit_request(panel: Panel, request: Request, unit: int) -> Request:
    """Return the request for a unit's ordinary fit."""
    return request.aside(seed=unit_seed(request.seed, panel.units[unit]), precision=None)


def leaders(panel: Panel) -> list[int]:
    """Return for each unit the largest of those that share its kernels."""

    def size(unit: int) -> tuple[float, str]:
        data = panel.problems[unit].series.observed.values()
        total = sum(np.nansum(1 + np.log1p(np.abs(values))) for values in data)
        return float(total), label_key(panel.units[unit])

    largest = {}
    for unit in sorted(range(len(panel.units)), key=size):
        largest[panel.problems[unit].binding] = unit
    return [largest[problem.binding] for problem in panel.problems]


def settle_unit(
    given: str | Method, problem: Problem, request: Request, leader: Settled | None
) -> Settled:
    """Choose a unit's method, with the help of its leader's choice if it has one."""
    led = leader.choice if leader else None
    if led and (own := borrowed_choice(problem, led, request.seed, request.cores)):
        return Settled(own.method, own, borrowed=own.method == led.method)
    method = settle(given, choose_method(given, problem), problem, request)
    if isinstance(method, Precise):
        return Settled(choose_method(given, problem))  # A panel adds the replicates of filters.
    return Settled(method.method, method.choice) if isinstance(method, Checked) else Settled(method)
