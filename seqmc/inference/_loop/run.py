"""The memory of a set of filters, and the threads that take them through the loop."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from functools import cache, partial
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from seqmc._jit import jit
from seqmc._memory import aligned_zeros, require
from seqmc._progress import Progress
from seqmc.inference._base import frame
from seqmc.inference._base.checkpoint import fill, lengthened
from seqmc.inference._base.history import PARTICLES, History, kept_steps
from seqmc.inference._base.problem import Problem
from seqmc.inference._base.result import Arrays
from seqmc.inference._base.threads import drive, share
from seqmc.inference._loop import loop
from seqmc.inference._loop.plan import Piece, Plan
from seqmc.inference._loop.recording import record
from seqmc.inference._loop.resampling import resampler
from seqmc.inference._loop.storage import DiskStorage, Storage
from seqmc.inference._loop.team import helped, new_board
from seqmc.inference._loop.view import FailedStep, Floats, Indices, Item, RunView, Slots
from seqmc.inference._loop.weights import MOMENTS, weigh
from seqmc.io._storage.checkpoints import Tree
from seqmc.models._compiler.backends.kernel import LANES, Kernel, compile_kernel, padded
from seqmc.models._compiler.scalars import graph
from seqmc.models._compiler.scalars.graph import Buffer

#: A thread is worth starting for this many blocks.
_BLOCKS_PER_THREAD = 4
#: The arrays of the record that have a slot for each kept step. The others have every step.
_BY_SLOT = Slots._fields


def history_bytes(plan: Plan, particles: int) -> int:
    """Return what one kept step of one filter takes."""
    recorded = plan.layout.width if plan.recorded is None else plan.recorded
    return padded(particles) * (8 * max(recorded, plan.kept_rows) + 12)


@cache
def _untilt() -> Kernel:
    factor = graph.load(Buffer(frame.WEIGHTS, index=frame.ANCESTORS), 0)
    return compile_kernel([(Buffer(frame.UPDATED), 0, -factor)])


def _piece_table(plan: Plan, resampling: str) -> Indices:
    table = np.zeros((frame.PIECES, 2), dtype=np.int64)
    table[frame.WEIGH, 0], table[frame.RECORD, 0] = weigh().address, record().address
    if frame.LOOK_AHEAD in plan.pieces:
        table[frame.UNTILT, 0] = _untilt().address
    if frame.RESAMPLE not in plan.pieces:
        default, whole = resampler(resampling)
        table[frame.RESAMPLE] = default.address, whole
    for hook, piece in plan.pieces.items():
        table[hook] = piece.address, hook in plan.whole
    return table


@jit()
def _trace_back(
    particles: Floats, ancestors: NDArray[np.int32], slots: Indices, index: Indices, out: Floats
) -> None:
    for chain in range(out.shape[0]):
        for kept in range(slots.size - 1, -1, -1):
            rows, parents = particles[chain, slots[kept]], ancestors[chain, slots[kept]]
            for row in range(rows.shape[0]):
                for draw in range(index.shape[1]):
                    out[chain, kept, row, draw] = rows[row, np.uint64(index[chain, draw])]
            for draw in range(index.shape[1]):
                index[chain, draw] = parents[np.uint64(index[chain, draw])]


class Recorder(Protocol):
    """Work that is done after each step, such as smoothing at a fixed lag."""

    #: Takes all particles, in place of the loop's RECORD pass, which it must call first.
    piece: Piece

    def attach(self, run: RunView) -> None:
        """Do as `Plan.attach`."""

    def state(self) -> Tree:
        """Return views of its arrays."""


class Run(RunView):
    """Independent filters of one problem: the chains of a fit, or the inner filters of another."""

    def __init__(
        self,
        problem: Problem,
        plan: Plan,
        keys: NDArray[np.uint64],
        particles: int,
        *,
        resampling: str,
        ess_threshold: float,
        history: History,
        cores: int = 1,
        fixed: Floats | None = None,
        recorder: Recorder | None = None,
    ) -> None:
        self.problem, self.plan, self.history = problem, plan, history
        self.particles, self.cores = particles, min(cores, len(keys))
        count, steps, rows = len(keys), len(problem.series), plan.layout.width
        self.count, self.recorder = count, recorder
        self.stride = stride = padded(particles)
        blocks = -(-particles // plan.block)
        team = max(1, min(cores // self.cores, blocks // _BLOCKS_PER_THREAD))
        self.threads = self.cores * team
        summarised = rows if plan.summarised is None else plan.summarised
        recorded = rows if plan.recorded is None else plan.recorded

        size = count * history_bytes(plan, particles)
        self.storage = DiskStorage(self, plan, size) if history.store else Storage()
        kept = kept_steps(history, steps)
        slots = np.full(steps, -1, dtype=np.int64)
        room = min(len(kept), self.storage.ring or len(kept))
        slots[kept] = np.arange(len(kept)) % room
        fewer = "Use fewer particles or chains."
        require(
            (room * size, *PARTICLES) if room > 1 else (size, "the particles", fewer),
            (stride * (count * (16 * rows + 40) + 20 * self.cores), "the particles", fewer),
            (count * steps * (16 * summarised + 17), "the moments of every step", fewer),
        )
        pieces = _piece_table(plan, resampling)
        if recorder:
            # The loop records every step only if the history has more than one slot.
            pieces[frame.RECORD], room = (recorder.piece.address, True), max(room, 2)
        self._settings = loop.Settings(
            particles=particles,
            block=plan.block,
            threshold=np.inf if ess_threshold >= 1 else float(ess_threshold * particles),
            pieces=pieces,
            data=problem.table(),
            slots=slots,
            cancel=np.zeros(1, dtype=np.int64),
        )
        self._filters = loop.Filters(
            key=keys.copy(),
            step=np.zeros(count, dtype=np.int64),
            fixed=problem.binding.fixed.join(problem.fixed, (count,))
            if fixed is None
            else fixed.copy(),
            particles=aligned_zeros((count, 2, rows, stride)),
            log_weights=np.zeros((count, 2, stride)),
            log_total=np.zeros((count, 2)),
            lineage=np.zeros((count, 2, stride), dtype=np.int32),
            frame=np.zeros((count, frame.SLOTS, 2), dtype=np.int64),
        )
        self._record = loop.Record(
            log_predictive=np.empty((count, steps)),
            ess=np.empty((count, steps)),
            resampled=np.zeros((count, steps), dtype=np.bool_),
            means=np.empty((count, steps, summarised)),
            variances=np.empty((count, steps, summarised)),
            particles=np.empty((count, room, recorded, stride)),
            log_weights=np.empty((count, room, stride)),
            ancestors=np.empty((count, room, stride), dtype=np.int32),
        )
        self._scratch = [
            loop.Scratch(
                increment=np.zeros(stride),
                weights=np.zeros(stride),
                look_ahead=np.zeros((2, stride if frame.LOOK_AHEAD in plan.pieces else 0)),
                ancestors=np.zeros(stride + 4 * LANES, dtype=np.int32),
                moved=np.zeros((rows if frame.MOVE in plan.pieces else 0, stride)),
                partial=np.zeros((blocks, MOMENTS + 2 * summarised)),
                board=new_board(team),
            )
            for _ in range(self.cores)
        ]
        self.statuses = np.zeros(count, dtype=np.int64)
        self._attach()

    def _attach(self) -> None:
        self.plan.attach(self)
        if self.recorder:
            self.recorder.attach(self)

    @property
    def steps(self) -> int:
        return int(self._filters.step.min())

    @property
    def steps_done(self) -> Indices:
        return self._filters.step

    @property
    def keys(self) -> NDArray[np.uint64]:
        return self._filters.key

    @property
    def fixed(self) -> Floats:
        return self._filters.fixed

    @property
    def data(self) -> Floats:
        return self._settings.data

    @property
    def cancel(self) -> Indices:
        return self._settings.cancel

    @property
    def resampled(self) -> NDArray[np.bool_]:
        return self._record.resampled

    @property
    def ess(self) -> Floats:
        """The effective sample size of each step, with shape (filter, time)."""
        return self._record.ess

    @property
    def log_predictive(self) -> Floats:
        """The evidence of each step, with shape (filter, time)."""
        return self._record.log_predictive

    def point(self, slot: int, target: NDArray[Item] | int, extent: int | None = None) -> None:
        self._fill(slot, target.ctypes.data if isinstance(target, np.ndarray) else target, extent)

    def point_each(self, slot: int, arrays: NDArray[Item], extent: int | None = None) -> None:
        self._fill(slot, frame.addresses(arrays), extent)

    def _fill(self, slot: int, addresses: Indices | int, extent: int | None) -> None:
        assert slot >= frame.OWN, "the earlier slots are the loop's"
        self._filters.frame[:, slot, 0] = addresses
        if extent is not None:
            self._filters.frame[:, slot, 1] = extent

    def frames(self) -> Indices:
        return self._filters.frame.copy()

    def lengthened(self, array: NDArray[Item], length: int) -> NDArray[Item]:
        return self.storage.lengthened(array, length)

    def follow(self, table: Floats) -> None:
        """Read a series whose end is not known from a table, and make room for all its rows.

        The first call must come before the first step. Slot 0 of the history is then left for
        `kept`, and the others form a ring, with one to spare for a step that fails.
        """
        capacity = len(table)
        last, every = self.history.last or capacity, self.history.every
        ring = -(-min(last, capacity) // every) + 1
        steps = np.arange(capacity)
        slots = np.where(steps % every, -1, 1 + steps // every % ring)
        self._record = loop.Record(
            *(
                lengthened(array, 1 + ring if name in _BY_SLOT else capacity, axis=1)
                for name, array in self._record._asdict().items()
            )
        )
        self._settings = self._settings._replace(data=table, slots=slots)
        self._attach()

    def shadow(self, leader: RunView) -> None:
        """Read another run's data and stop when it does, keeping no particles."""
        capacity, by_step = len(leader.data), set(loop.Record._fields) - set(_BY_SLOT)
        self._settings = self._settings._replace(
            data=leader.data, slots=np.full(capacity, -1), cancel=leader.cancel
        )
        self._record = self._record._replace(
            **{name: lengthened(getattr(self._record, name), capacity, axis=1) for name in by_step}
        )
        self._attach()

    def start_from(self, parents: Floats, times: NDArray[Item]) -> None:
        """Give the first step parents ([filter,] row, particle), and every step another ``t``."""
        self._settings.data[:, 0] = times
        self._filters.particles[:, 1, : parents.shape[-2], : self.particles] = parents

    def state(self) -> Tree:
        """Return views of all that the steps done so far have left, for a checkpoint."""
        steps = int(self._filters.step.max())
        slots = int(self._settings.slots[:steps].max(initial=-1)) + 1
        return {
            "filters": {k: v for k, v in self._filters._asdict().items() if k != "frame"},
            "record": {
                name: array[:, : slots if name in _BY_SLOT else steps]
                for name, array in self._record._asdict().items()
            },
            "statuses": self.statuses,
            "plan": self.plan.state(self),
            **self.storage.state(),
            **({"lag": self.recorder.state()} if self.recorder else {}),
        }

    def restore(self, state: Tree) -> None:
        """Go on from the `state` of a run that was set up alike."""
        fill(self._filters._asdict(), state["filters"])
        fill(self._record._asdict(), state["record"])
        self.plan.restore(self, state["plan"])
        self.storage.restore(state)
        if self.recorder:
            fill(self.recorder.state(), state["lag"])
        # A run may be read without a further step, so its frames must be as a step leaves them.
        self.advance_some(0, np.arange(len(self.statuses)), 0)
        self._filters.frame[:, frame.STEP, 0] = np.maximum(self._filters.step - 1, 0)
        fill(self.statuses, state["statuses"])

    def rewind(self, steps: int) -> None:
        """Forget a step that failed or was interrupted in some filters."""
        self._filters.step[:], self.statuses[:], self._settings.cancel[:] = steps, 0, 0

    def latest(self) -> tuple[Floats, Floats, Arrays, Arrays]:
        """Return the last step's evidence, ESS, means and variances, each by filter."""
        record, t = self._record, self.steps - 1
        return record.log_predictive[:, t].copy(), record.ess[:, t].copy(), *self.moments_at(t)

    def moments_at(self, t: int) -> tuple[Arrays, Arrays]:
        """Return one step's filtered means and variances, by filter."""
        record = self._record
        # A dead filter has left its record of the step unwritten.
        with np.errstate(all="ignore"):
            moments = self.plan.moments(record.means[:, t : t + 1], record.variances[:, t : t + 1])
        means, variances = ({k: v[:, 0].copy() for k, v in each.items()} for each in moments)
        return means, variances

    def restart(
        self, fixed: Floats, keys: NDArray[np.uint64], usable: NDArray[np.bool_] | bool
    ) -> None:
        """Put every filter before its first step. Those that are not usable count as collapsed."""
        self._filters.fixed[:], self._filters.key[:], self._filters.step[:] = fixed, keys, 0
        self.statuses[:] = np.where(usable, frame.DONE, frame.COLLAPSED)
        self._settings.cancel[:] = 0

    def rekey(self, keys: NDArray[np.uint64]) -> None:
        """Give the filters other random numbers from here on."""
        self._filters.key[:] = keys

    def copy_filters(
        self, rows: slice | NDArray[np.bool_], source: Run, picked: NDArray[Any], t: int
    ) -> None:
        """Make some filters copies of others, which have just made step ``t``, but for the keys."""
        for name in ("step", "fixed", "particles", "log_weights", "log_total"):
            getattr(self._filters, name)[rows] = getattr(source._filters, name)[picked]
        for name in ("resampled", "means", "variances"):
            getattr(self._record, name)[rows, t] = getattr(source._record, name)[picked, t]
        self.statuses[rows] = source.statuses[picked]

    def advance_alive(self, until: int) -> None:
        """Take the filters that have not failed up to ``until`` steps, or until they do."""
        alive = np.flatnonzero(self.statuses == frame.DONE)
        left = until - self._filters.step[alive[:1]].sum()
        if not loop.advance.overloads:  # Compile on this thread, which Ctrl-C can interrupt.
            self.advance_some(0, alive[:0], 0)
        work = partial(self.advance_some, until=until)
        share(work, alive, self.cores, (self.particles + 30) * left, self._settings.cancel)

    def advance(self, until: int, progress: Progress | None = None) -> bool:
        """Take every filter up to ``until`` steps. Return False as soon as one has failed."""
        shares = np.array_split(np.arange(len(self.statuses)), self.cores)

        def work(worker: int, stop: int) -> bool:
            with helped(self._scratch[worker].board):
                self.advance_some(worker, shares[worker], stop)
            return not self.statuses[shares[worker]].any()

        # Numba compiles on the first call, and only this thread can be interrupted while it does.
        if not loop.advance.overloads:
            self.advance_some(0, shares[0][:0], until)
        cost = self._filters.particles.size
        cancel = self._settings.cancel
        return all(
            drive(work, self.cores, range(self.steps, stop), cost, cancel, progress)
            for stop in self.storage.stops(self, until)
        )

    def advance_some(self, worker: int, which: Indices, until: int) -> None:
        """Take some filters up to ``until`` steps on this thread, with a worker's scratch."""
        self.plan.prepare(self, worker, which, until)
        scratch = self._scratch[worker]
        loop.advance(
            self._settings, self._filters, self._record, scratch, which, until, self.statuses
        )
        if (self.statuses[which] == frame.RAISED).any():
            for piece in (*self.plan.pieces.values(), *self.plan.helpers):
                piece.raise_error()

    def kept(self) -> tuple[Indices, Indices]:
        steps = kept_steps(self.history, self.steps)
        slots = self._settings.slots[steps]
        if slots[-1] < 0:
            # An open-ended run did not know that this step would be its last.
            filters, record, now = self._filters, self._record, steps[-1] & 1
            record.particles[:, 0] = filters.particles[:, now, : record.particles.shape[2]]
            record.log_weights[:, 0] = filters.log_weights[:, now] - filters.log_total[:, now, None]
            record.ancestors[:, 0], slots[-1] = filters.lineage[:, now], 0
        return steps, slots

    def failed_step(self, chain: int) -> FailedStep:
        filters, t = self._filters, int(self._filters.step[chain])
        both = filters.particles[chain, :, :, : self.particles]
        log_weights = filters.log_weights[chain, t & 1, : self.particles]
        given = self.data[t], filters.fixed[chain]
        return FailedStep(t, *given, both[1 - (t & 1)], both[t & 1], log_weights)

    def newest(self) -> Floats:
        return self._filters.particles[:, (self.steps - 1) & 1, :, : self.particles]

    def newest_log_weights(self) -> Floats:
        return self._filters.log_weights[:, (self.steps - 1) & 1, : self.particles]

    def final_weights(self) -> Floats:
        log_total = self._filters.log_total[:, (self.steps - 1) & 1, None]
        return np.asarray(np.exp(self.newest_log_weights() - log_total))

    def row_moments(self) -> tuple[Floats, Floats]:
        return self._record.means[:, : self.steps], self._record.variances[:, : self.steps]

    def only(self, chain: int) -> RunView:
        """Return a view of one filter, to read it without the others."""
        one = copy.copy(self)
        one._filters = loop.Filters._make(array[chain : chain + 1] for array in self._filters)
        one._record = loop.Record._make(array[chain : chain + 1] for array in self._record)
        one.count = 1
        return one

    def slots(self) -> Slots:
        return Slots(self._record.particles, self._record.log_weights, self._record.ancestors)

    def stretches(self, rows: bool = True) -> Iterator[slice]:
        return self.storage.stretches(self, rows)

    def lineages(self, final: Indices) -> tuple[Floats, NDArray[np.int32], Indices, Indices]:
        if self.storage.ring is None:
            return self._record.particles, self._record.ancestors, self.kept()[1], final
        # Keep only the lineages of the draws, as a history in which nothing is resampled.
        rows = self.trace_back(final).transpose(0, 2, 3, 1)
        (chains, kept, _, draws), own = rows.shape, np.arange(final.shape[1])
        ancestors = np.tile(own.astype(np.int32), (chains, kept, 1))
        return rows, ancestors, np.arange(kept), np.broadcast_to(own, (chains, draws))

    def trace_back(self, final: Indices) -> Floats:
        record, (_, slots) = self._record, self.kept()
        out = np.empty((len(final), len(slots), record.particles.shape[2], final.shape[1]))
        index = final.copy()
        for part in self.stretches():
            _trace_back(record.particles, record.ancestors, slots[part], index, out[:, part])
        return out.transpose(0, 3, 1, 2)
