"""What a sampler may ask of the run that it is part of. The run's arrays stay the loop's own."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from seqmc.inference._base import frame
from seqmc.inference._base.history import History
from seqmc.inference._base.problem import Problem
from seqmc.models._compiler.scalars.graph import Node

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Item = TypeVar("Item", bound=np.generic)


class FailedStep(NamedTuple):
    """What a filter's failed step read, and what it had written."""

    t: int
    row: Floats  # of the data table
    fixed: Floats  # (parameter,)
    parents: Floats  # (row, particle), before resampling
    children: Floats  # (row, particle)
    log_weights: Floats  # (particle,), of the children

    def leaf(self, node: Node) -> Floats:
        """Return what a leaf of the step's graphs loads, for the interpreter."""
        buffers = {frame.PREVIOUS: self.parents, frame.DATA: self.row, frame.FIXED: self.fixed}
        return np.asarray(buffers[node.attr[0].slot][node.attr[1]])


class Slots(NamedTuple):
    """The history in memory. `RunView.kept` says which step a slot holds."""

    particles: Floats  # (filter, slot, row, stride)
    log_weights: Floats  # (filter, slot, stride), normalised
    ancestors: NDArray[np.int32]  # (filter, slot, stride), at the step kept before


class RunView(Protocol):
    """Independent filters of one problem. Arrays have the filter first, and are for reading."""

    problem: Problem
    history: History
    #: How many filters there are, and how many particles in each.
    count: int
    particles: int
    #: The length of a row of particles in memory.
    stride: int
    #: How many filters advance at once, and how many threads work on them in all.
    cores: int
    threads: int

    @property
    def steps(self) -> int:
        """How many steps every filter has done."""

    @property
    def steps_done(self) -> Indices:
        """How many steps each filter has done."""

    @property
    def keys(self) -> NDArray[np.uint64]:
        """The seed of each filter."""

    @property
    def fixed(self) -> Floats:
        """The row of fixed parameters of each filter."""

    @property
    def data(self) -> Floats:
        """The table of data, with a row for each step that there is room for."""

    @property
    def resampled(self) -> NDArray[np.bool_]:
        """Whether each step's particles are resampled for the next, as (filter, time)."""

    @property
    def cancel(self) -> Indices:
        """The flag that stops all pieces once it is set to 1."""

    def point(self, slot: int, target: NDArray[Item] | int, extent: int | None = None) -> None:
        """Point one of the sampler's slots, in every frame, at an array that the sampler holds.

        A number, such as a piece's address, is stored as it is. ``extent`` is the second entry.
        """

    def point_each(self, slot: int, arrays: NDArray[Item], extent: int | None = None) -> None:
        """Do as `point`, but give each filter its own part of ``arrays``."""

    def frames(self) -> Indices:
        """Return a copy of the frames as the last step left them, to call pieces with."""

    def lengthened(self, array: NDArray[Item], length: int) -> NDArray[Item]:
        """Pad the second axis of a sampler's own history, which goes to disk if the run's does."""

    def failed_step(self, chain: int) -> FailedStep:
        """Return the step at which a filter stopped."""

    def newest(self) -> Floats:
        """Return the particles of the last step done, as (filter, row, particle)."""

    def newest_log_weights(self) -> Floats:
        """Return their unnormalised log weights."""

    def final_weights(self) -> Floats:
        """Return their normalised weights."""

    def row_moments(self) -> tuple[Floats, Floats]:
        """Return the summarised rows' means and variances so far, as (filter, time, row)."""

    def kept(self) -> tuple[Indices, Indices]:
        """Return the kept steps, and the slot of the history that holds each."""

    def slots(self) -> Slots:
        """Return the history in memory, which holds all kept steps unless it goes to disk."""

    def stretches(self, rows: bool = True) -> Iterator[slice]:
        """Yield stretches of the kept steps, last first. Each is then in its slots.

        So are the two steps before it. Without ``rows``, only the ancestors need be.
        """

    def lineages(self, final: Indices) -> tuple[Floats, NDArray[np.int32], Indices, Indices]:
        """Return rows, ancestors, slots and final particles that hold these particles' lineages."""

    def trace_back(self, final: Indices) -> Floats:
        """Return the lineages (filter, draw, kept, row) of the given final particles."""
