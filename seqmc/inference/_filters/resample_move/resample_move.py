"""Resample-Move (Gilks and Berzuini, 2001).

A particle is a path with its parameters. Before step ``t`` is drawn as in the bootstrap filter,
each particle takes Metropolis-Hastings steps that leave its target unchanged::

    pi(theta, x_0..x_{t-1}) = p(theta) prod_s p(x_s | x_{s-1}, theta) p(y_s | x_s, theta)

The weights therefore stay as they are, and copies made by resampling drift apart. The last few
steps are moved every time. Parameters and whole paths are moved each time the series has grown by a
fifth, so the average cost of a step is bounded.

The evidence is unbiased only if the moves are chosen without looking at the particles. So they run
whether or not a step resampled, and their scales come from a small, independent pilot filter.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc._errors import ModelError, quoted
from seqmc.inference._base import frame as _frame
from seqmc.inference._base import history as _history
from seqmc.inference._base.checkpoint import fill, lengthened
from seqmc.inference._base.options import check_count
from seqmc.inference._base.problem import Binding, Problem
from seqmc.inference._base.result import Arrays
from seqmc.inference._base.seeds import derive
from seqmc.inference._base.weighted import Generators, per_filter
from seqmc.inference._filters.bootstrap import bootstrap_pieces
from seqmc.inference._filters.resample_move import moves as _moves
from seqmc.inference._filters.resample_move import sweeps as p
from seqmc.inference._filters.resample_move.declared import Move, compile_move
from seqmc.inference._filters.resample_move.lag import MovedLagRecorder
from seqmc.inference._loop.plan import Genealogy, Plan
from seqmc.inference._loop.run import Run
from seqmc.inference._loop.view import RunView
from seqmc.inference._method.particles import ParticleMethod
from seqmc.inference._smoothing.fixed_lag import FixedLag
from seqmc.io._storage.checkpoints import Tree
from seqmc.models._compiler.backends.kernel import padded
from seqmc.models._program.missing import require_closed_form

#: No series has this step, so the pilot's key is the seed of none of the filter's own streams.
_PILOT_STREAM = 2**62
_MOST = 2**31
_MEMORY = ("paths", "links", "theta", "scales", "counts", "progress")


def _extended(old: NDArray[Any], length: int, padding: float = 0) -> NDArray[Any]:
    """Lengthen the second axis."""
    if old.shape[1] >= length:
        return old
    new = lengthened(old, length, axis=1)
    if padding:
        new[:, old.shape[1] :] = padding
    return new


class _MovePlan(Plan):
    """The bootstrap filter with a store of paths, and a pilot of the same kind one step behind."""

    def __init__(
        self, binding: Binding, method: ResampleMove, moves: list[_moves.Kernels], is_pilot: bool
    ) -> None:
        kernels = [(*each.start, *each.follow) for each in moves]
        super().__init__(
            binding.latent,
            bootstrap_pieces(binding) | {_frame.MOVE: p.move},
            whole=frozenset({_frame.MOVE}),
            helpers=[kernel for row in kernels for kernel in row if kernel],
            genealogy=Genealogy.REWRITTEN,
        )
        self.binding, self.method, self.moves, self.is_pilot = binding, method, moves, is_pilot
        self.table = np.array(
            [
                [each.on_parameters, *(kernel.address if kernel else 0 for kernel in row)]
                for each, row in zip(moves, kernels, strict=True)
            ],
            dtype=np.int64,
        )
        self.memory: dict[int, NDArray[Any]] = {}
        self.pilot: Run | None = None

    def _allocate(self, run: RunView) -> None:
        binding, method, history, chains = self.binding, self.method, run.history, run.count
        window, moves = min(method.window, _MOST), len(self.moves)
        spreads = binding.cached("move spreads", lambda: _moves.spread_layout(binding).width)
        every = 1 if binding.free.width else 0 if history.last else history.every
        lag = method.smoother.lag if isinstance(method.smoother, FixedLag) else 0
        options = {
            p.STATES: binding.states.width,
            p.FREE: binding.free.width,
            p.MOVES: moves,
            p.SPREADS: spreads,
            p.REACH: binding.cached("move reach", lambda: _moves.reach(binding)),
            p.WINDOW: window,
            p.SWEEPS: method.sweeps,
            p.ROUNDS: method.parameter_sweeps,
            p.RING: 0 if every == 1 else max(window + 1, min(max(history.last or 0, lag), _MOST)),
            p.EVERY: every,
            p.ADAPTS: self.is_pilot,
        }
        self.options = np.array([options[k] for k in range(len(options))], dtype=np.int64)
        self.memory = {
            p.PATHS: np.zeros((chains, 0, binding.states.width, run.stride)),
            p.LINKS: np.zeros((chains, 0, run.stride), dtype=np.int32),
            p.THETA: np.zeros((chains, binding.free.width, run.stride)),
            p.SCALES: np.ones((chains, 0, moves + spreads)),
            p.COUNTS: np.zeros((chains, 0, moves, 2), dtype=np.int64),
            p.PROGRESS: np.zeros((chains, 4), dtype=np.int64),
        }
        if not self.is_pilot and any(each.spreads for each in self.moves):
            self.pilot = Run(
                run.problem,
                _MovePlan(binding, method, self.moves, True),
                np.array([derive(key, _PILOT_STREAM) for key in run.keys], dtype=np.uint64),
                p.GROUP,
                resampling="systematic",
                ess_threshold=1,
                history=_history.NONE,
                cores=run.cores,
                fixed=run.fixed,
            )

    def _own_slots(
        self, memory: dict[int, NDArray[Any]]
    ) -> Iterator[tuple[int, NDArray[Any], int]]:
        """Yield the slots that point at each filter's part of a store, and their second entries."""
        extents = {p.PATHS: memory[p.PATHS].shape[1], p.THETA: memory[p.PATHS].shape[-1]}
        for slot, array in memory.items():
            yield slot, array, extents.get(slot, 0)

    def attach(self, run: RunView) -> None:
        if not self.memory:
            self._allocate(run)
        memory, capacity = self.memory, len(run.data)
        ring, every = self.options[p.RING], self.options[p.EVERY]
        slots = ring + (capacity - 1) // every + 1 if every else min(ring, capacity)
        for slot in (p.PATHS, p.LINKS):
            memory[slot] = run.lengthened(memory[slot], slots)
        memory[p.COUNTS] = _extended(memory[p.COUNTS], capacity + 1)
        memory[p.SCALES] = _extended(memory[p.SCALES], capacity + 2, 1)
        if self.pilot:
            self._pilot_memory[p.SCALES] = memory[p.SCALES]
            self.pilot.shadow(run)
        run.point(p.OPTIONS, self.options)
        run.point(p.TABLE, self.table)
        for slot, array, extent in self._own_slots(memory):
            run.point_each(slot, array, extent)

    @property
    def _pilot_memory(self) -> dict[int, NDArray[Any]]:
        assert self.pilot is not None
        assert isinstance(self.pilot.plan, _MovePlan)
        return self.pilot.plan.memory

    def prepare(self, run: RunView, worker: int, which: NDArray[np.int64], until: int) -> None:
        if self.pilot is None:
            return
        self.pilot.advance_some(worker, which, until - 1)
        scales = self.memory[p.SCALES]
        for chain in which[self.pilot.statuses[which] != _frame.DONE]:
            # A pilot that has lost the data leaves its last scales in force.
            known = self._pilot_memory[p.PROGRESS][chain, p.FINISHED] + 1
            scales[chain, max(known, run.steps_done[chain]) : until] = scales[chain, known]

    def state(self, run: RunView) -> Tree:
        memory = {name: self.memory[getattr(p, name.upper())] for name in _MEMORY}
        return {"memory": memory, "pilot": self.pilot.state() if self.pilot else None}

    def restore(self, run: RunView, state: Tree) -> None:
        fill(self.state(run)["memory"], state["memory"])
        if self.pilot:
            self.pilot.restore(state["pilot"])

    def _lineages(
        self, run: RunView, final: NDArray[Any], rngs: Sequence[np.random.Generator]
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Return a straight store of the chosen particles: their paths and their parameters."""
        memory, steps, rows = self.memory, run.steps, self.binding.states.width
        chains, draws = final.shape
        paths = np.zeros((*memory[p.PATHS].shape[:3], padded(draws)))
        theta = np.zeros((chains, self.binding.free.width, padded(draws)))
        for chain, index in enumerate(final.astype(np.int32)):
            stored = memory[p.PROGRESS][chain, p.STORED]
            # After a failed step, the store has already been resampled for it.
            if stored == steps and run.resampled[chain, steps - 1]:
                index = rngs[chain].permutation(max(draws, run.particles))[:draws] % run.particles
                index = index.astype(np.int32)
            newest = run.newest()[chain][:, index]
            free = memory[p.THETA][chain][:, index] if stored == steps else newest[rows:]
            theta[chain, :, :draws] = free
            store = memory[p.PATHS][chain], memory[p.LINKS][chain]
            p.trace(self.options, *store, stored, 0, index, paths[chain], np.empty(draws))
            if stored < steps:
                paths[chain, p.slot_of(self.options, steps - 1), :, :draws] = newest[:rows]
        return paths, theta

    def paths(self, run: RunView, final: NDArray[Any], rng: Generators) -> Arrays:
        (chains, draws), steps, data = final.shape, run.steps, run.data
        rngs = per_filter(rng, chains)
        paths, theta = self._lineages(run, final, rngs)
        # One more move parts the draws that are copies of one particle.
        scales = np.repeat(self.memory[p.SCALES][:, steps - 1, None], 2, axis=1)
        counts = np.zeros((chains, len(self.moves), 2), dtype=np.int64)
        memory = {p.PATHS: paths, p.THETA: theta, p.SCALES: scales, p.COUNTS: counts}
        memory[p.PROGRESS] = np.zeros((chains, 4), dtype=np.int64)
        frames, cancel = run.frames(), np.zeros(1, dtype=np.int64)
        for slot, array, extent in self._own_slots(memory):
            frames[:, slot, 0], frames[:, slot, 1] = _frame.addresses(array), extent
        # The sweep looks these up by step.
        frames[:, p.SCALES, 0] -= steps * scales[0, 0].nbytes
        frames[:, p.COUNTS, 0] -= steps * counts[0].nbytes
        frames[:, _frame.DATA] = data.ctypes.data + steps * data[0].nbytes, data.shape[1]
        frames[:, _frame.CANCEL, 0] = cancel.ctypes.data
        for frame, fixed, own in zip(frames, run.fixed, rngs, strict=True):
            frame[_frame.FIXED, 0], seed = fixed.ctypes.data, np.uint64(own.integers(2**63))
            if p.sweep(frame.ctypes.data, steps, bool(theta.size), draws, seed):
                for kernel in self.helpers:
                    kernel.raise_error()

        slots = [p.slot_of(self.options, step) for step in run.kept()[0]]
        states = self.binding.states.split(paths[:, slots, :, :draws].transpose(0, 3, 1, 2))
        return states | self.binding.free.split(theta[:, None, :, :draws].transpose(0, 3, 1, 2))

    def statistics(self, run: RunView) -> Arrays:
        counts, scales = (self.memory[slot][:, : run.steps] for slot in (p.COUNTS, p.SCALES))
        found = {}
        for k, move in enumerate(self.moves):
            tried = np.where(counts[..., k, 1] > 0, counts[..., k, 1], np.nan)
            found[f"acceptance_{move.name}"] = counts[..., k, 0] / tried
            if move.spreads:
                spreads = scales[..., len(self.moves) + np.array(move.spreads)]
                typical = scales[..., k] * np.exp(np.log(spreads).mean(axis=-1))
                found[f"scale_{move.name}"] = np.where(np.isnan(tried), np.nan, typical)
        return found


@dataclass(frozen=True, kw_only=True)
class ResampleMove(ParticleMethod):
    """The bootstrap filter with Metropolis-Hastings moves of recent states and free parameters.

    It fits every model whose random variables have densities, and its evidence is unbiased.

    Parameters
    ----------
    window : int, default 5
        How many of the latest steps are moved before each new one.
    sweeps : int, default 1
        Passes over the window each time.
    parameter_sweeps : int, default 5
        Passes over the whole path and the free parameters, made each time the series has grown by
        a fifth, and at its end.
    moves : sequence of Move, default ()
        Your own moves, tried after the built-in ones in every pass.
    resampling : {"systematic", "stratified", "residual", "multinomial"}, default "systematic"
        How ancestors are chosen.
    ess_threshold : float, default 0.5
        Resample when the effective sample size is below this fraction of the particles.
    smoother : {"auto", "backward", "ancestry"} or FixedLag, default "auto"
        "auto" gives the particles' own moved paths. "backward" costs a pass over the particles for
        each draw and step, and needs all parameters fixed.
    """

    _name = "resample_move"

    window: int = 5
    sweeps: int = 1
    parameter_sweeps: int = 5
    moves: Sequence[Move] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("window", "sweeps", "parameter_sweeps"):
            check_count(name, getattr(self, name))
        if not isinstance(self.moves, Sequence) or not all(isinstance(m, Move) for m in self.moves):
            raise ModelError(
                f"moves must be a list such as [sq.Move(proposal)]; got {self.moves!r}."
            )
        object.__setattr__(self, "moves", tuple(self.moves))

    def _recorder(self, smoother: FixedLag) -> MovedLagRecorder:
        return MovedLagRecorder(smoother.lag)

    def _plan(self, problem: Problem) -> Plan:
        problem.program.require_density("method='resample_move'")
        binding = problem.binding
        require_closed_form(binding.program.observation, binding.gaps)
        own = [compile_move(binding, move) for move in self.moves]
        moves = binding.cached("moves", lambda: _moves.built_in_moves(binding)) + own
        names = [move.name for move in moves]
        if repeated := sorted({name for name in names if names.count(name) > 1}):
            raise ModelError(
                f"Several moves are called {quoted(repeated)}. Tell them apart with "
                "sq.Move(proposal, name=...)."
            )
        return _MovePlan(binding, self, moves, False)
