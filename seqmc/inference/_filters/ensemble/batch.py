"""Ensembles at many parameters, for the methods that learn those.

A large model's log-likelihood varies by many nats with the ensemble's random numbers, at any size
that can be afforded, and a Markov chain would stick at a lucky draw. If all ensembles share their
random numbers it is a smooth function of the parameters instead. Their error is then part of the
approximation, so it is measured and reported.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from seqmc._errors import Doubt
from seqmc.inference._base import frame
from seqmc.inference._filters.ensemble import checks
from seqmc.inference._loop.run import Run
from seqmc.inference._method.fitting import Flags, Floats, Keys
from seqmc.inference._method.particle_batch import ParticleBatch
from seqmc.inference._smoothing.fixed_lag import FixedLag

#: The ensembles that measure the error, and the nats from which it is worth a warning.
_REPEATS, _NOTABLE = 6, 1.0
#: The share of a posterior's ensembles that may diverge, at its edges, without a warning.
_STRAYS = 0.25


class Ensembles(ParticleBatch):
    """With ``repeat``, which allocates ensembles without a history, they share random numbers."""

    def __init__(
        self,
        make: Callable[[Keys, Floats | None], Run],
        count: int,
        smoother: str | FixedLag,
        repeat: Callable[[Keys, Floats | None], Run] | None,
        remedy: str,
    ) -> None:
        super().__init__(make, count, smoother if isinstance(smoother, FixedLag) else "auto")
        self._repeat, self._remedy = repeat, remedy

    def start(self, fixed: Floats, keys: Keys, usable: Flags | bool = True) -> None:
        super().start(fixed, np.zeros_like(keys) if self._repeat else keys, usable)

    def rekey(self, keys: Keys) -> None:
        if not self._repeat:
            super().rekey(keys)

    def _shared_error(self) -> list[str]:
        if not self._repeat:
            return []
        keys, steps = np.arange(_REPEATS, dtype=np.uint64), self.run.steps
        again = self._repeat(keys, np.tile(self.run.fixed[0], (_REPEATS, 1)))
        again.advance_alive(steps)
        logs = again.log_predictive[again.statuses == frame.DONE, :steps].sum(axis=1)
        spread = logs.std(ddof=1) if len(logs) == _REPEATS else np.inf
        if spread < _NOTABLE:
            return []
        message = (
            f"The ensembles of {self.particles} members share their random numbers. Others would "
            f"change the log evidence by about {spread:.1f} nats, which its mcse leaves out. "
            f"{self._remedy}"
        )
        return [Doubt(message)]

    def warnings(self) -> list[str]:
        run = self.run
        lost = checks.inspect(run.problem, run.plan.statistics(run), self._remedy, _STRAYS)
        return super().warnings() + lost + self._shared_error()
