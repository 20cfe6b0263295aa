"""The arguments of a fit that concern every method."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from seqmc.inference._base.checkpoint import Checkpoint
from seqmc.io._storage.checkpoints import Tree

#: The seconds after which a run gives up on its precision, unless the user says otherwise.
BUDGET = 1800.0


class Cluster(Protocol):
    """Workers that make the replicates of one fit."""

    @property
    def threads(self) -> int:
        """How many tasks they run at once."""

    def estimate(self, tuning: Tree, indices: NDArray[np.int64]) -> NDArray[np.float64]:
        """Return what the fit's estimator, with this tuning, would return here."""


@dataclass(frozen=True)
class Request:
    """The arguments of `sample` that concern every method."""

    particles: int
    draws: int
    chains: int
    cores: int
    history: Any
    seed: int
    progressbar: bool
    #: Whether the caller chose ``particles``, and the draws of a Markov chain, which has no others.
    particles_given: bool = True
    chain_draws: int = 1000
    draws_given: bool = True
    #: The one chain to run here, if the others run elsewhere.
    only: int | None = None
    checkpoint: Checkpoint = field(default_factory=Checkpoint)
    #: The Monte Carlo error wanted of the log evidence, the seconds allowed, and where to work.
    precision: float | None = None
    budget: float = BUDGET
    cluster: Cluster | None = None
    #: What the choice of the method has warned of that bears on the evidence.
    doubts: tuple[str, ...] = ()

    def aside(self, **changes: Any) -> Request:
        """Return the request for a further fit within this one, which shows and writes nothing."""
        history = "none" if getattr(self.history, "store", None) else self.history
        quiet = dataclasses.replace(
            self, progressbar=False, checkpoint=Checkpoint(), history=history
        )
        return dataclasses.replace(quiet, **changes)

    @property
    def share(self) -> slice:
        """The chains to run here."""
        return slice(None) if self.only is None else slice(self.only, self.only + 1)

    def rng(self) -> np.random.Generator:
        """Return the generator of a method whose chains draw together."""
        return np.random.default_rng([self.seed, 1])

    def generators(self) -> list[np.random.Generator]:
        """Return, for each chain here, the generator for what is drawn after its filter has run."""
        return [np.random.default_rng([self.seed, 1, k]) for k in range(self.chains)[self.share]]
