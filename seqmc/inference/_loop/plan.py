"""What a sampler hands to the loop."""

from __future__ import annotations

import enum
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol

from seqmc.inference._base import frame
from seqmc.inference._base.checkpoint import fill
from seqmc.inference._base.history import History
from seqmc.inference._base.result import Arrays
from seqmc.inference._base.weighted import Generators
from seqmc.inference._loop.view import Floats, Indices, RunView
from seqmc.io._storage.checkpoints import Tree
from seqmc.models._program.layout import Layout

#: The most particles in a block. Each block has its own random stream, so results depend on it.
BLOCK = 1024


class Piece(Protocol):
    """A function with the signature that `_base.frame` describes."""

    @property
    def address(self) -> int:
        """Where the function is."""

    def raise_error(self) -> None:
        """Raise the exception that made it return RAISED, if it has one."""


class Genealogy(enum.Enum):
    """How a particle is related to the stored ancestors of it, which decides what can smooth."""

    #: It was drawn from its parent as stored, so a lineage is a path of the model.
    DRAWN = enum.auto()
    #: The parent was first shifted by noise that vanishes as the particles grow many.
    JITTERED = enum.auto()
    #: The parent was first moved, and where to is not kept.
    MOVED = enum.auto()
    #: Moves rewrite earlier steps too, and the plan keeps the paths as moved.
    REWRITTEN = enum.auto()
    #: It holds a distribution of some states, in place of their values.
    MARGINAL = enum.auto()
    #: It stands for a path in the plan's own store, and its rows only show that.
    INDIRECT = enum.auto()
    #: The data move it instead of weighing it, so only the plan's own smoother gives paths.
    UPDATED = enum.auto()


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
    #: What to add to the error for a value that is not finite.
    advice: str = ""

    #: A plan with a move that says nothing else is MOVED.
    genealogy: Genealogy = Genealogy.DRAWN

    #: Whether `particles` only names the recorded rows, so that they can be had back from it.
    plain_rows: ClassVar[bool] = True
    #: Whether a child always has its parent's values of the free parameters.
    inherits_parameters: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if frame.MOVE in self.pieces and self.genealogy is Genealogy.DRAWN:
            self.genealogy = Genealogy.MOVED

    def keeping(self, history: History) -> Plan:
        """Return the plan for a run that keeps these steps, if it has to differ."""
        return self

    def attach(self, run: RunView) -> None:
        """Fill the frame's own slots. Called at the start, and whenever the run gains steps."""

    def prepare(self, run: RunView, worker: int, which: Indices, until: int) -> None:
        """Get ready for some filters to be taken up to ``until`` steps, on that worker's thread."""

    def state(self, run: RunView) -> Tree:
        """Return views of the arrays of its own that one step leaves to later ones."""
        return {}

    def restore(self, run: RunView, state: Tree) -> None:
        """Go back to a `state`, in a run whose filters have been restored."""
        fill(self.state(run), state)

    def moments(self, means: Floats, variances: Floats) -> tuple[Arrays, Arrays]:
        """Name the filtered means and variances, given with shape (chain, time, row)."""
        layout = self.layout.head(means.shape[-1])
        return layout.split(means), layout.split(variances)

    def particles(self, run: RunView, rows: Floats, steps: Indices, rng: Generators) -> Arrays:
        """Name the particles of some steps, given with shape (chain, kept, row, particle)."""
        return self.layout.head(rows.shape[2]).split(rows, axis=2)

    def paths(self, run: RunView, final: Indices, rng: Generators) -> Arrays:
        """Return joint draws (chain, draw, kept, ...) that end in the final particles ``final``."""
        rows = run.trace_back(final)
        return self.layout.head(rows.shape[-1]).split(rows)

    def smoothed(
        self, run: RunView, final: Indices, rng: Generators
    ) -> tuple[Arrays, tuple[Arrays, Arrays] | None]:
        """Return `paths`, and every step's smoothed means and variances if it has those too."""
        return self.paths(run, final, rng), None

    def statistics(self, run: RunView) -> Arrays:
        """Return further ``sample_stats``, each with shape (chain, time)."""
        return {}

    def explain(self, run: RunView, chain: int, status: int) -> str | None:
        """Say why a step failed, if the sampler knows better than the model does."""
        return None
