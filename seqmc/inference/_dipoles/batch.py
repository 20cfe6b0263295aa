"""Tuned dipole filters at the parameters that a model declares.

The kernels take the moment scale and the noise scale. A variant's priors may declare those in
another order, among other parameters, or as functions of others.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from seqmc._progress import Progress
from seqmc.inference._base.history import kept_steps
from seqmc.inference._base.problem import Binding
from seqmc.inference._base.result import Arrays
from seqmc.inference._loop.run import Run
from seqmc.inference._method.fitting import Flags, Floats, Keys
from seqmc.inference._method.particle_batch import ParticleBatch
from seqmc.inference._smoothing.fixed_lag import FixedLag
from seqmc.models._dipoles.base import SCALES
from seqmc.models._program.batch import BatchFunction
from seqmc.models._program.layout import Values
from seqmc.models._program.program import Program

Indices = NDArray[np.int64]


def scales_at(program: Program, parameters: Arrays, count: int) -> Floats:
    """Return the scales (count, 2) at values of all random parameters."""
    priors = program.priors

    def build(given: Values) -> Values:
        return {name: value for name, value in priors.draw({}, given).items() if name in SCALES}

    if not parameters.keys() >= set(SCALES):
        function = program.cached(
            "dipole scales", lambda: BatchFunction(program, priors.layout().shapes, build)
        )
        parameters = function(parameters, (count,))
    return np.column_stack([np.broadcast_to(parameters[name], count) for name in SCALES])


def are_scales(scales: Floats) -> Flags:
    """Tell which rows are positive and finite."""
    return np.asarray(((scales > 0) & (scales < np.inf)).all(axis=1))


class DipoleBatch(ParticleBatch):
    """The filters of a tuned sampler, which ``make(keys, scales)`` allocates."""

    def __init__(
        self,
        binding: Binding,
        make: Callable[[Keys, Floats | None], Run],
        count: int,
        smoother: str | FixedLag,
    ) -> None:
        super().__init__(
            lambda keys, at: make(keys, np.ones((count, 2)) if at is None else at), count, smoother
        )
        self._binding = binding

    def start(self, fixed: Floats, keys: Keys, usable: Flags | bool = True) -> None:
        scales = scales_at(self._binding.program, self._binding.fixed.split(fixed), len(keys))
        valid = are_scales(scales)
        super().start(np.where(valid[:, None], scales, 1.0), keys, valid & usable)

    def advance_all(self, until: int, tick: Progress | None) -> bool:
        """As `Fitting.advance`: stop as soon as a filter has failed."""
        return self.run.advance(until, tick)

    def paths(self, count: int, rng: np.random.Generator) -> Arrays:
        # The kernels keep whole paths, whatever the history.
        steps = self.run.steps
        kept = kept_steps(self.run.history, steps) - steps
        return {name: values[:, :, kept] for name, values in super().paths(count, rng).items()}
