"""Which climb suits a likelihood that has Monte Carlo error."""

from __future__ import annotations

import numpy as np

from seqmc.inference._base.blas import one_blas_thread
from seqmc.inference._filters.bootstrap import Bootstrap
from seqmc.inference._maximum.found import Climb
from seqmc.inference._maximum.iterated.evolution import evolve
from seqmc.inference._maximum.iterated.race import race
from seqmc.inference._maximum.work import Work
from seqmc.inference._parameters.space import Points

#: The bootstrap filter has lost the states if it ends so many nats below the surface's own filter,
#: and one more for each coordinate.
_LOST = 10.0


def _is_lost(way: Climb) -> bool:
    gap = way.heights[-1] - np.max(way.heights[-5:-1], initial=-np.inf)
    return bool(way.collapsed or gap > _LOST + way.points.shape[1])


def _joined(first: Climb, second: Climb) -> Climb:
    second.points = np.vstack([first.points, second.points[1:]])
    second.heights = np.append(first.heights, second.heights[1:])
    return second


def climb(work: Work, starts: Points) -> list[Climb]:
    """Climb from each start (start, size).

    The heights on the way are those of perturbed parameters, and lie below the log-likelihood. The
    first and the last are from filters without perturbations. The hints are ``particles``, as last
    used, and after iterated filtering ``covariance``, a rough inverse of the information.
    """
    surface = work.surface
    model, likelihoods = surface.problems[0].model, surface.likelihoods
    own_kind = any(each.evidence not in ("unbiased", "exact") for each in likelihoods)
    with one_blas_thread():
        if own_kind or model._own_clock or not surface.chart.size:
            return evolve(work, starts)
        climbs = race(work, starts)
        if all(isinstance(each.method, Bootstrap) for each in likelihoods):
            return climbs
        if not _is_lost(max(climbs, key=lambda way: way.heights[-1])):
            return climbs
        further = evolve(work, np.array([way.points[-1] for way in climbs]))
        return list(map(_joined, climbs, further))
