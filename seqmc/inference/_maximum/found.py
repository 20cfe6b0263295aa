"""What a search for the maximum hands on, from each start to the whole."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc.inference._base.result import Arrays
from seqmc.inference._maximum.surface import Surface
from seqmc.inference._method.fitting import Floats
from seqmc.inference._parameters.space import Points


@dataclass
class Climb:
    """The way up from one start."""

    #: (iteration, size), from the start to the end, and the log-likelihoods seen on the way.
    points: Points
    heights: Floats
    converged: bool = True
    #: The unit and the step at which its filter died, if the start had to be given up.
    collapsed: tuple[int, int] | None = None
    #: What the climb has learned that may help to finish it.
    hints: dict[str, Any] = field(default_factory=dict)


@dataclass
class Summit:
    """The highest place found, and its height from runs that took no part in choosing it."""

    point: Points
    log_likelihood: float
    mcse: float
    by_unit: Floats
    #: For each coordinate, -1 or 1 if the top lies at that end of its range, and else 0.
    bounds: NDArray[np.int64]
    #: The height at which each climb ended, and its error; -inf for one that collapsed.
    ends: Floats
    ends_mcse: Floats
    #: Minus the Hessian in the chart's coordinates, and its relative noise.
    information: Floats | None = None
    information_error: float = 0.0
    #: How many combinations of the coordinates the data determine, once that has been judged.
    rank: int | None = None
    warnings: list[str] = field(default_factory=list)
    attrs: dict[str, Any] = field(default_factory=dict)


@dataclass
class Found:
    """All that is known of a maximum. Its warnings are the summit's."""

    #: With the free discrete parameters held at their best values.
    surface: Surface
    climbs: list[Climb]
    summit: Summit
    seed: int
    #: Those best values, and every combination that was tried with its height and that's error.
    discrete: Arrays = field(default_factory=dict)
    tried: list[tuple[Arrays, float, float]] = field(default_factory=list)

    @property
    def params(self) -> Arrays:
        """Every random variable of the priors: estimated, fixed or idle."""
        chart = self.surface.chart
        values = chart.values(self.summit.point)
        return {name: np.array(values[name]) for name in chart.priors.random}

    @property
    def estimated(self) -> int:
        """How many numbers were free to move."""
        return self.surface.chart.size + sum(value.size for value in self.discrete.values())
