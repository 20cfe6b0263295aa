"""The memory of a set of filters, and the threads that take them through the loop."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc._jit import jit
from seqmc._memory import require
from seqmc.inference import _frame, _loop
from seqmc.inference._checkpoint import fill
from seqmc.inference._driver import Progress, drive
from seqmc.inference._history import PARTICLES, History, kept_steps
from seqmc.inference._plan import Arrays, Generators, Plan
from seqmc.inference._problem import Problem
from seqmc.inference._recording import record
from seqmc.inference._resampling import resampler
from seqmc.inference._team import helped, new_board
from seqmc.inference._weights import MOMENTS, weigh
from seqmc.io._checkpoints import Tree
from seqmc.models._compiler import graph
from seqmc.models._compiler.graph import Buffer
from seqmc.models._compiler.kernel import LANES, Kernel, compile_kernel, padded

#: A thread is worth starting for this many blocks.
_BLOCKS_PER_THREAD = 4
#: The arrays of the record that have a slot for each kept step. The others have every step.
_BY_SLOT = ("particles", "log_weights", "ancestors")


def history_bytes(plan: Plan, particles: int) -> int:
    """Return what one kept step of one filter takes."""
    recorded = plan.layout.width if plan.recorded is None else plan.recorded
    return padded(particles) * (8 * max(recorded, plan.kept_rows) + 12)


def lengthened(array: NDArray[Any], length: int, axis: int) -> NDArray[Any]:
    """Return an array padded with zeros to at least that length along an axis."""
    if array.shape[axis] >= length:
        return array
    shape = (*array.shape[:axis], length, *array.shape[axis + 1 :])
    remedy = "Use fewer particles or chains, or history='none' or a number of last steps."
    require((math.prod(shape) * array.itemsize, f"the records of {length:,} steps", remedy))
    longer = np.zeros(shape, array.dtype)
    longer[(slice(None),) * axis + (slice(array.shape[axis]),)] = array
    return longer


@cache
def _untilt() -> Kernel:
    factor = graph.load(Buffer(_frame.WEIGHTS, index=_frame.ANCESTORS), 0)
    return compile_kernel([(Buffer(_frame.UPDATED), 0, -factor)])


def _piece_table(plan: Plan, resampling: str) -> NDArray[np.int64]:
    table = np.zeros((_frame.PIECES, 2), dtype=np.int64)
    table[_frame.WEIGH, 0], table[_frame.RECORD, 0] = weigh().address, record().address
    if _frame.LOOK_AHEAD in plan.pieces:
        table[_frame.UNTILT, 0] = _untilt().address
    if _frame.RESAMPLE not in plan.pieces:
        default, whole = resampler(resampling)
        table[_frame.RESAMPLE] = default.address, whole
    for hook, piece in plan.pieces.items():
        table[hook] = piece.address, hook in plan.whole
    return table


@jit()
def _trace_back(particles: Any, ancestors: Any, slots: Any, index: Any, out: Any) -> None:
    for chain in range(out.shape[0]):
        for kept in range(slots.size - 1, -1, -1):
            rows, parents = particles[chain, slots[kept]], ancestors[chain, slots[kept]]
            for row in range(rows.shape[0]):
                for draw in range(index.shape[1]):
                    out[chain, kept, row, draw] = rows[row, np.uint64(index[chain, draw])]
            for draw in range(index.shape[1]):
                index[chain, draw] = parents[np.uint64(index[chain, draw])]


class Run:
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
        ring: int | None = None,
    ) -> None:
        self.problem, self.plan, self.history = problem, plan, history
        self.particles, self.cores = particles, min(cores, len(keys))
        count, steps, rows = len(keys), len(problem.series), plan.layout.width
        self.stride = stride = padded(particles)
        blocks = -(-particles // plan.block)
        team = max(1, min(cores // self.cores, blocks // _BLOCKS_PER_THREAD))
        summarised = rows if plan.summarised is None else plan.summarised
        recorded = rows if plan.recorded is None else plan.recorded

        kept = kept_steps(history, steps)
        slots = np.full(steps, -1, dtype=np.int64)
        room = min(len(kept), ring or len(kept))
        slots[kept] = np.arange(len(kept)) % room
        fewer = "Use fewer particles or chains."
        require(
            (count * room * history_bytes(plan, particles), *PARTICLES)
            if room > 1
            else (count * history_bytes(plan, particles), "the particles", fewer),
            (stride * (count * (16 * rows + 40) + 20 * self.cores), "the particles", fewer),
            (count * steps * (16 * summarised + 17), "the moments of every step", fewer),
        )
        self.settings = _loop.Settings(
            particles=particles,
            block=plan.block,
            threshold=np.inf if ess_threshold >= 1 else float(ess_threshold * particles),
            pieces=_piece_table(plan, resampling),
            data=problem.table(),
            slots=slots,
            cancel=np.zeros(1, dtype=np.int64),
        )
        self.filters = _loop.Filters(
            key=keys.copy(),
            step=np.zeros(count, dtype=np.int64),
            fixed=problem.binding.fixed.join(problem.fixed, (count,)),
            particles=np.zeros((count, 2, rows, stride)),
            log_weights=np.zeros((count, 2, stride)),
            log_total=np.zeros((count, 2)),
            lineage=np.zeros((count, 2, stride), dtype=np.int32),
            frame=np.zeros((count, _frame.SLOTS, 2), dtype=np.int64),
        )
        self.record = _loop.Record(
            log_predictive=np.empty((count, steps)),
            ess=np.empty((count, steps)),
            resampled=np.zeros((count, steps), dtype=np.bool_),
            means=np.empty((count, steps, summarised)),
            variances=np.empty((count, steps, summarised)),
            particles=np.empty((count, room, recorded, stride)),
            log_weights=np.empty((count, room, stride)),
            ancestors=np.empty((count, room, stride), dtype=np.int32),
        )
        self.scratch = [
            _loop.Scratch(
                increment=np.zeros(stride),
                weights=np.zeros(stride),
                look_ahead=np.zeros((2, stride if _frame.LOOK_AHEAD in plan.pieces else 0)),
                ancestors=np.zeros(stride + 4 * LANES, dtype=np.int32),
                moved=np.zeros((rows if _frame.MOVE in plan.pieces else 0, stride)),
                partial=np.zeros((blocks, MOMENTS + 2 * summarised)),
                board=new_board(team),
            )
            for _ in range(self.cores)
        ]
        self.statuses = np.zeros(count, dtype=np.int64)
        plan.attach(self)

    @property
    def steps(self) -> int:
        """How many steps every filter has done."""
        return int(self.filters.step.min())

    @property
    def data(self) -> NDArray[np.float64]:
        """The table of data, with a row for each step that there is room for."""
        table: NDArray[np.float64] = self.settings.data
        return table

    @property
    def log_predictive(self) -> NDArray[np.float64]:
        """The evidence of each step, with shape (filter, time)."""
        values: NDArray[np.float64] = self.record.log_predictive
        return values

    def reserve(self, capacity: int) -> None:
        """Make room for ``capacity`` steps of a run whose end is not known.

        The first call must come before the first step. Slot 0 of the history is then left for
        `kept`, and the others form a ring, with one to spare for a step that fails.
        """
        last, every = self.history.last or capacity, self.history.every
        ring = -(-min(last, capacity) // every) + 1
        steps = np.arange(capacity)
        slots = np.where(steps % every, -1, 1 + steps // every % ring)
        data = lengthened(self.data, capacity, axis=0)
        self.record = _loop.Record(
            *(
                lengthened(array, 1 + ring if name in _BY_SLOT else capacity, axis=1)
                for name, array in self.record._asdict().items()
            )
        )
        self.settings = self.settings._replace(data=data, slots=slots)
        self.plan.attach(self)

    def state(self) -> Tree:
        """Return views of all that the steps done so far have left, for a checkpoint."""
        steps = int(self.filters.step.max())
        slots = int(self.settings.slots[:steps].max(initial=-1)) + 1
        return {
            "filters": {k: v for k, v in self.filters._asdict().items() if k != "frame"},
            "record": {
                name: array[:, : slots if name in _BY_SLOT else steps]
                for name, array in self.record._asdict().items()
            },
            "statuses": self.statuses,
            "plan": self.plan.state(self),
        }

    def restore(self, state: Tree) -> None:
        """Go on from the `state` of a run that was set up alike."""
        fill(self.filters._asdict(), state["filters"])
        fill(self.record._asdict(), state["record"])
        self.plan.restore(self, state["plan"])
        # A run may be read without a further step, so its frames must be as a step leaves them.
        self.advance_some(0, np.arange(len(self.statuses)), 0)
        self.filters.frame[:, _frame.STEP, 0] = np.maximum(self.filters.step - 1, 0)
        fill(self.statuses, state["statuses"])

    def rewind(self, steps: int) -> None:
        """Forget a step that failed or was interrupted in some filters."""
        self.filters.step[:], self.statuses[:], self.settings.cancel[:] = steps, 0, 0

    def latest(self) -> tuple[NDArray[np.float64], NDArray[np.float64], Arrays, Arrays]:
        """Return the last step's evidence, ESS, means and variances, each by filter."""
        record, t = self.record, self.steps - 1
        moments = self.plan.moments(record.means[:, t : t + 1], record.variances[:, t : t + 1])
        means, variances = ({k: v[:, 0].copy() for k, v in each.items()} for each in moments)
        return record.log_predictive[:, t].copy(), record.ess[:, t].copy(), means, variances

    def advance(self, until: int, progress: Progress | None = None) -> bool:
        """Take every filter up to ``until`` steps. Return False as soon as one has failed."""
        shares = np.array_split(np.arange(len(self.statuses)), self.cores)

        def work(worker: int, stop: int) -> bool:
            with helped(self.scratch[worker].board):
                self.advance_some(worker, shares[worker], stop)
            return not self.statuses[shares[worker]].any()

        # Numba compiles on the first call, and only this thread can be interrupted while it does.
        if not _loop.advance.overloads:
            self.advance_some(0, shares[0][:0], until)
        cost = self.filters.particles.size
        cancel = self.settings.cancel
        return drive(work, self.cores, range(self.steps, until), cost, cancel, progress)

    def advance_some(self, worker: int, which: NDArray[np.int64], until: int) -> None:
        """Take some filters up to ``until`` steps on this thread, with a worker's scratch."""
        self.plan.prepare(self, worker, which, until)
        scratch = self.scratch[worker]
        _loop.advance(
            self.settings, self.filters, self.record, scratch, which, until, self.statuses
        )
        if (self.statuses[which] == _frame.RAISED).any():
            for piece in (*self.plan.pieces.values(), *self.plan.helpers):
                piece.raise_error()

    def kept(self) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """Return the kept steps, and the slot of the history that holds each."""
        steps = kept_steps(self.history, self.steps)
        slots = self.settings.slots[steps]
        if slots[-1] < 0:
            # An open-ended run did not know that this step would be its last.
            filters, record, now = self.filters, self.record, steps[-1] & 1
            record.particles[:, 0] = filters.particles[:, now, : record.particles.shape[2]]
            record.log_weights[:, 0] = filters.log_weights[:, now] - filters.log_total[:, now, None]
            record.ancestors[:, 0], slots[-1] = filters.lineage[:, now], 0
        return steps, slots

    def final_weights(self) -> NDArray[np.float64]:
        """Return the normalised weights (filter, particle) of the last step done."""
        now = (self.steps - 1) & 1
        log_weights = self.filters.log_weights[:, now, : self.particles]
        weights: NDArray[np.float64] = np.exp(log_weights - self.filters.log_total[:, now, None])
        return weights

    def named_particles(self, slots: Any, rng: Generators, first: bool) -> Arrays:
        """Name some slots of the history, which with ``first`` begin at the first kept step."""
        record, stored = self.record, np.s_[:, slots, ..., : self.particles]
        named = self.plan.particles(self, record.particles[stored], rng)
        named |= {"log_weight": record.log_weights[stored], "ancestor": record.ancestors[stored]}
        if first:
            named["ancestor"][:, 0] = np.arange(self.particles)
        return named

    def stretches(self, rows: bool = True) -> Iterator[slice]:
        """Yield stretches of the kept steps, last first. Each is then in its slots.

        So are the two steps before it. Without ``rows``, only the ancestors need be.
        """
        yield slice(0, None)

    def lineages(self, final: NDArray[np.int64]) -> tuple[Any, Any, Any, Any]:
        """Return rows, ancestors, slots and final particles that hold these particles' lineages."""
        return self.record.particles, self.record.ancestors, self.kept()[1], final

    def trace_back(self, final: NDArray[np.int64]) -> NDArray[np.float64]:
        """Return the lineages (filter, draw, kept, row) of the given final particles."""
        record, (_, slots) = self.record, self.kept()
        out = np.empty((len(final), len(slots), record.particles.shape[2], final.shape[1]))
        index = final.copy()
        for part in self.stretches():
            _trace_back(record.particles, record.ancestors, slots[part], index, out[:, part])
        return out.transpose(0, 3, 1, 2)
