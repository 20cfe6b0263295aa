"""What a sampler hands to the loop."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

import numpy as np
from numpy.typing import NDArray

from seqmc.inference._checkpoint import fill
from seqmc.io._checkpoints import Tree
from seqmc.models._layout import Layout

if TYPE_CHECKING:
    from seqmc.inference._history import History
    from seqmc.inference._run import Run

Arrays = dict[str, NDArray[Any]]
#: One generator for all the filters of a run, or one for each.
Generators = np.random.Generator | Sequence[np.random.Generator]

#: The most particles in a block. Each block has its own random stream, so results depend on it.
BLOCK = 1024


def per_filter(rng: Generators, count: int) -> Sequence[np.random.Generator]:
    """Return the generator of each filter. With its own, a chain can be read without the others."""
    return [rng] * count if isinstance(rng, np.random.Generator) else rng


class Piece(Protocol):
    """A function with the signature that `_frame` describes."""

    @property
    def address(self) -> int:
        """Where the function is."""

    def raise_error(self) -> None:
        """Raise the exception that made it return RAISED, if it has one."""


@dataclass(eq=False)
class Plan:
    """A sampler's pieces for one run, and the meaning of its particles' rows.

    Samplers that need memory of their own, or whose particles are more than plain states,
    override the methods.
    """

    #: The rows of a particle.
    layout: Layout
    #: The pieces, by hook.
    pieces: dict[int, Piece]
    #: Hooks whose piece takes all particles in one call.
    whole: frozenset[int] = frozenset()
    #: Pieces that the others call.
    helpers: list[Piece] = field(default_factory=list)
    #: How many leading rows get moments, and how many go into the history. None means all.
    summarised: int | None = None
    recorded: int | None = None
    evidence: str = "unbiased"
    #: Particles per block, a multiple of 8. Costly pieces take fewer, so threads can share them.
    block: int = BLOCK
    #: Rows that a kept particle costs against the history's budget, if more than those recorded.
    kept_rows: int = 0
    #: What the result should record of the plan's choices, and what it should warn of.
    attrs: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    #: Whether its history can go to disk: not if it keeps as much again in memory of its own.
    storable: ClassVar[bool] = True

    def keeping(self, history: History) -> Plan:
        """Return the plan for a run that keeps these steps, if it has to differ."""
        return self

    def attach(self, run: Run) -> None:
        """Fill the frame's own slots. Called at the start, and whenever the run gains steps."""

    def prepare(self, run: Run, worker: int, which: NDArray[np.int64], until: int) -> None:
        """Get ready for some filters to be taken up to ``until`` steps, on that worker's thread."""

    def state(self, run: Run) -> Tree:
        """Return views of the arrays of its own that one step leaves to later ones."""
        return {}

    def restore(self, run: Run, state: Tree) -> None:
        """Go back to a `state`, in a run whose filters have been restored."""
        fill(self.state(run), state)

    def moments(self, means: NDArray[Any], variances: NDArray[Any]) -> tuple[Arrays, Arrays]:
        """Name the filtered means and variances, given with shape (chain, time, row)."""
        layout = self.layout.head(means.shape[-1])
        return layout.split(means), layout.split(variances)

    def particles(self, run: Run, rows: NDArray[Any], rng: Generators) -> Arrays:
        """Name the history, given with shape (chain, kept, row, particle)."""
        return self.layout.head(rows.shape[2]).split(rows, axis=2)

    def paths(self, run: Run, final: NDArray[Any], rng: Generators) -> Arrays:
        """Return joint draws (chain, draw, kept, ...) that end in the final particles ``final``."""
        rows = run.trace_back(final)
        return self.layout.head(rows.shape[-1]).split(rows)

    def statistics(self, run: Run) -> Arrays:
        """Return further ``sample_stats``, each with shape (chain, time)."""
        return {}

    def explain(self, run: Run, chain: int, status: int) -> str | None:
        """Say why a step failed, if the sampler knows better than the model does."""
        return None
