"""The three interfaces between methods and everything that is built on them.

A `Fitting` is a fit under way, which the driver runs. A `Filtering` is one that goes through the
data in order, and so can be a stream. A `Batch` is many filters, each at its own parameters, and is
all that the likelihood asks of a filter.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from seqmc._compat import Result
from seqmc._progress import Progress
from seqmc.inference._base.history import History
from seqmc.inference._base.problem import Problem
from seqmc.inference._base.result import Arrays, Findings
from seqmc.io._storage.checkpoints import Tree

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Keys = NDArray[np.uint64]
#: Gives the result of the first so many steps, for an error to carry.
SoFar = Callable[[int], Result]
#: Takes the rows (filter, parameter) of `Batch.start`, and gives log-likelihoods, with -inf where
#: a filter fails, and their gradients (filter, parameter). It serves one thread.
Score = Callable[[Floats], tuple[Floats, Floats]]


class Fitting(ABC):
    """A fit under way. The driver calls `begin` or `restore`, then `advance`, then `read`."""

    problem: Problem
    #: The work in all, and what it is counted in.
    length: int
    unit = "step"

    def begin(self) -> None:  # noqa: B027 (most fits have nothing to do here)
        """Do what comes before the first unit of work, such as a pilot run."""

    @abstractmethod
    def advance(self, until: int, tick: Progress | None = None) -> bool:
        """Work up to ``until``, calling ``tick(done)`` wherever `state` is whole.

        Return False if the data defeat the method; `failure` then says why.
        """

    @abstractmethod
    def state(self) -> Tree:
        """Return all that the work so far has left. Its arrays may be views."""

    @abstractmethod
    def restore(self, state: Tree) -> None:
        """Go on from the `state` of a fit that was started alike."""

    @abstractmethod
    def read(self) -> Findings:
        """Return what has been found. The fit can go on afterwards, as if it had not been read."""

    def failure(self, so_far: SoFar) -> Exception:
        """Return the error for the work that `advance` could not do."""
        raise NotImplementedError

    def abandon(self) -> None:  # noqa: B027
        """Remove what a fit that will not be resumed has left on disk."""


class Latest(NamedTuple):
    """What the last step has found. Chains are on the first axis; one stands for all if exact."""

    log_predictive: Floats
    ess: Floats
    means: Arrays
    variances: Arrays
    #: Whether the earlier steps were filtered again, which changes their evidence.
    revised: bool = False


class Filtering(Fitting):
    """A fit whose units of work are the steps of the series, whose end need not be known."""

    history: History

    @abstractmethod
    def follow(self, table: Floats) -> None:
        """Read the data from this table, and make room for as many steps as it has rows.

        Its owner fills in each row before that step. The first call comes before the first step.
        """

    @abstractmethod
    def rewind(self, steps: int) -> None:
        """Go back to ``steps``, if a call of `advance` from there has failed or been stopped."""

    @abstractmethod
    def latest(self) -> Latest:
        """Return what the last step has found."""

    @abstractmethod
    def log_evidence(self, steps: int) -> Floats:
        """Return each chain's log evidence of the first steps."""


class Batch(ABC):
    """Independent filters of one series, each a function of its own parameters and random key."""

    particles: int
    #: What their evidence is: "exact", "unbiased", "constrained" or "approximate".
    evidence: str
    #: Whether `copy` works. Other filters are copied by running them again.
    copyable: bool

    @abstractmethod
    def start(self, fixed: Floats, keys: Keys, usable: Flags | bool = True) -> None:
        """Put filters before their first step, at (filter, parameter). Unusable ones are dead."""

    @abstractmethod
    def rekey(self, keys: Keys) -> None:
        """Give the filters other random numbers from here on."""

    @abstractmethod
    def advance(self, until: int) -> None:
        """Take the filters that are alive up to ``until`` steps."""

    @property
    @abstractmethod
    def statuses(self) -> NDArray[np.int64]:
        """How each filter's last step ended: DONE if it is alive, or COLLAPSED or INVALID."""

    @property
    @abstractmethod
    def log_predictive(self) -> Floats:
        """The evidence of each step, (filter, time), as far as each filter has come."""

    @abstractmethod
    def moments(self, t: int) -> tuple[Arrays, Arrays]:
        """Return the filtered means and variances (filter, ...) of the step just made."""

    @abstractmethod
    def copy(
        self, rows: slice | Flags, source: Batch, picked: NDArray[np.integer] | Flags, t: int
    ) -> None:
        """Make some filters copies of others, which have just made step ``t``."""

    @abstractmethod
    def paths(self, count: int, rng: np.random.Generator) -> Arrays:
        """Draw joint paths (filter, draw, kept, ...) from filters that are all alive."""

    @abstractmethod
    def follow(self, table: Floats) -> None:
        """As `Filtering.follow`."""

    @abstractmethod
    def state(self) -> Tree:
        """As `Fitting.state`."""

    @abstractmethod
    def restore(self, state: Tree) -> None:
        """As `Fitting.restore`, in filters that have been started at the same parameters."""

    @abstractmethod
    def failure(self, problem: Problem, step: int, so_far: SoFar, chain: int) -> Exception:
        """Return the error for a step at which the last filters have died."""

    def lagged(self, t: int | None) -> tuple[Arrays, Arrays]:
        """Return the fixed-lag moments (filter, ...) that step ``t`` has settled.

        With None, return those of all steps, (filter, time, ...), given the data so far.
        """
        raise NotImplementedError

    def warnings(self) -> list[str]:
        """Say what is doubtful in filters that have reached the end."""
        return []
