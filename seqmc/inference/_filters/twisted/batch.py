"""Twisted filters at many values of the parameters, each with a policy of its own."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from seqmc._errors import ModelError
from seqmc.inference._base.checkpoint import fill
from seqmc.inference._filters.twisted.learning import Learner
from seqmc.inference._filters.twisted.plan import TwistedPlan
from seqmc.inference._loop.run import Run
from seqmc.inference._method.fitting import Batch, Flags, Floats, Keys
from seqmc.inference._method.particle_batch import ParticleBatch
from seqmc.inference._smoothing.fixed_lag import FixedLag
from seqmc.io._storage.checkpoints import Tree

NO_STREAM = (
    "its proposals look at all later data, so it needs the whole series. Use method='auxiliary', "
    "which looks one step ahead"
)


class TwistedBatch(ParticleBatch):
    """A policy is learnt when its filter starts, from the filter's parameters and first key.

    Every step's evidence is unbiased, but only that of the whole series is made precise.
    """

    def __init__(
        self,
        make: Callable[[Keys, Floats | None], Run],
        count: int,
        smoother: str | FixedLag,
        learner: Learner,
        rounds: int,
    ) -> None:
        super().__init__(make, count, smoother)
        self._learner, self._rounds = learner, rounds

    @property
    def _policies(self) -> Floats:
        assert isinstance(self.run.plan, TwistedPlan)
        return self.run.plan.policies

    def start(self, fixed: Floats, keys: Keys, usable: Flags | bool = True) -> None:
        super().start(fixed, keys, usable)
        flags = np.broadcast_to(usable, len(keys))
        self._learner.learn(fixed, keys, flags, self._rounds, self._policies)

    def copy(
        self, rows: slice | Flags, source: Batch, picked: NDArray[np.integer] | Flags, t: int
    ) -> None:
        assert isinstance(source, TwistedBatch)
        super().copy(rows, source, picked, t)
        self._policies[rows] = source._policies[picked]

    def follow(self, table: Floats) -> None:
        raise ModelError(f"A twisted filter cannot run in a stream: {NO_STREAM}.")

    def state(self) -> Tree:
        return super().state() | {"policies": self._policies}

    def restore(self, state: Tree) -> None:
        super().restore(state)
        fill(self._policies, state["policies"])
