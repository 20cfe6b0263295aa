"""Forward recursions as a `Batch`: one for each value of the parameters."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from seqmc._memory import require
from seqmc.inference._base import frame as f
from seqmc.inference._base import history as _history
from seqmc.inference._base.checkpoint import fill, lengthened
from seqmc.inference._base.history import History
from seqmc.inference._base.problem import Problem
from seqmc.inference._base.result import Arrays, indicator
from seqmc.inference._base.threads import share
from seqmc.inference._base.weighted import choose
from seqmc.inference._finite import backward, recursion
from seqmc.inference._finite.chain import Chain
from seqmc.inference._finite.failures import failure
from seqmc.inference._method.fitting import Batch, Flags, Floats, Keys, SoFar
from seqmc.io._storage.checkpoints import Tree

Integers = NDArray[np.int64]
#: The most values of a state whose probabilities an outer method is given at every step.
_FEW_VALUES = 16


class ForwardBatch(Batch):
    """Filters that keep their last two steps, or with ``whole`` all of them."""

    particles, copyable, evidence = 1, True, "exact"

    def __init__(
        self,
        problem: Problem,
        chain: Chain,
        count: int,
        history: History,
        cores: int = 1,
        whole: bool = False,
    ) -> None:
        self.problem, self.chain, self.history, self._whole = problem, chain, history, whole
        self.scratches = [chain.scratch() for _ in range(min(cores, count))]
        require((16 * count * chain.size, "the filters", "Use fewer particles."))
        self.filters = recursion.Filters(
            np.zeros(count, dtype=np.int64),
            np.zeros(count, dtype=np.int64),
            np.zeros((count, problem.binding.fixed.width)),
            np.zeros((count, 0)),
            np.zeros((count, 2, chain.size)),
            np.zeros((count, 2, len(chain.structure.carried))),
        )
        self.follow(problem.table())

    def follow(self, table: Floats) -> None:
        self.data, filters = table, self.filters
        slots = len(table) if self._whole else 2
        self.filters = filters._replace(
            log_predictive=lengthened(filters.log_predictive, len(table), axis=1),
            packed=lengthened(filters.packed, slots, axis=1),
            carried=lengthened(filters.carried, slots, axis=1),
        )

    def start(self, fixed: Floats, keys: Keys | None = None, usable: Flags | bool = True) -> None:
        self.filters.fixed[:], self.filters.step[:] = fixed, 0
        self.filters.status[:] = np.where(usable, f.DONE, f.COLLAPSED)

    def rekey(self, keys: Keys) -> None:
        """Do nothing: these filters draw no random numbers."""

    def advance(self, until: int) -> None:
        tables, filters = self.chain.tables, self.filters

        def work(worker: int, which: Integers) -> None:
            recursion.advance(tables, filters, self.scratches[worker], self.data, which, until)

        alive = np.flatnonzero(filters.status == f.DONE)
        if not recursion.advance.overloads:
            work(0, alive[:0])  # Compile on this thread, which Ctrl-C can interrupt.
        cost = (until - filters.step[alive[:1]].sum()) * (self.chain.cost // 16 + 4)
        if len(self.scratches) == 1:
            work(0, alive)
        else:
            share(work, alive, len(self.scratches), cost, np.zeros(1, dtype=np.int64))
        if (filters.status == f.RAISED).any():
            self.chain.raise_error()

    @property
    def statuses(self) -> Integers:
        return np.asarray(self.filters.status)

    @property
    def log_predictive(self) -> Floats:
        return np.asarray(self.filters.log_predictive)

    def carried_at(self, k: int, t: int) -> Floats:
        """Return a filter's carried states at a step that it still holds, and at the one before."""
        carried = self.filters.carried[k]
        return np.append(carried[t % len(carried)], carried[(t - 1) % len(carried)])

    def derived(self, k: int, t: int) -> Floats:
        """Return the derived states (row, value) at such a step."""
        chain, scratch, known = self.chain, self.scratches[0], self.carried_at(k, t)
        frame, out = scratch.frame, scratch.likelihoods[2:]
        frame[f.FIXED, 0] = self.filters.fixed[k].ctypes.data
        frame[f.DATA, 0], frame[recursion.CARRIED, 0] = self.data[t].ctypes.data, known.ctypes.data
        address = chain.tables.kernels[recursion.DERIVE]
        recursion.run_kernel(address, frame, chain.tables.values, out, chain.size)
        # Only an impossible value can have one that is not finite.
        return np.where(np.isfinite(out), out, 0.0)[:, : chain.size]

    def summarise(
        self, probabilities: Floats, filters: Integers, steps: Integers
    ) -> tuple[Floats, Floats]:
        """Return means and variances (case, row), given each case's filter and step."""
        structure, values = self.chain.structure, self.chain.listing.values
        means, variances = np.zeros((2, len(steps), len(structure.previous)))
        carried = self.filters.carried
        means[:, structure.carried] = carried[filters, steps % carried.shape[1]]
        rows = dict(zip(structure.listed, values, strict=False))
        if structure.derived:
            derived = np.array(list(map(self.derived, filters, steps)))
            rows |= zip(structure.derived, derived.swapaxes(0, 1), strict=True)
        for row, each in rows.items():
            means[:, row] = (probabilities * each).sum(axis=1)
            variances[:, row] = (probabilities * (each - means[:, row, None]) ** 2).sum(axis=1)
        return means, variances

    def marginals(
        self, probabilities: Floats, carried: Floats | None, most: int
    ) -> dict[str, tuple[Integers, Floats]]:
        """Return the values, if at most ``most``, and their probabilities for each discrete state.

        Without their values at each case, states with a carried component are left out.
        """
        structure, layout, found = self.chain.structure, self.problem.binding.states, {}
        listed = dict(zip(structure.listed, self.chain.listing.values, strict=False))
        known = {} if carried is None else dict(zip(structure.carried, carried.T, strict=True))
        for name, place in layout.rows.items():
            rows = range(place.start, place.stop)
            if not self.problem.program.is_discrete(name) or set(rows) - {*listed, *known}:
                continue
            values = np.unique(np.concatenate([(listed | known)[row] for row in rows]))
            if len(values) > (most if listed.keys() & set(rows) else _FEW_VALUES):
                continue
            parts = [
                probabilities @ (listed[row][:, None] == values)
                if row in listed
                else 1.0 * (known[row][:, None] == values)
                for row in rows
            ]
            shape = (len(probabilities), *layout.shapes[name], len(values))
            found[name] = values.astype(np.int64), np.stack(parts, axis=1).reshape(shape)
        return found

    def moments(self, t: int, indicators: bool = True) -> tuple[Arrays, Arrays]:
        packed, split = self.filters.packed, self.problem.binding.states.split
        probabilities = recursion.unpacked(packed[:, t % packed.shape[1]])
        # A filter that has died holds anything, and has no weight.
        probabilities[self.filters.step <= t] = 0.0
        cases = np.arange(len(packed)), np.full(len(packed), t)
        means, variances = map(split, self.summarise(probabilities, *cases))
        marginals = self.marginals(probabilities, None, _FEW_VALUES) if indicators else {}
        for name, (values, table) in marginals.items():
            for value, p in zip(values, np.moveaxis(table, -1, 0), strict=True):
                means[indicator(name, value)], variances[indicator(name, value)] = p, p * (1 - p)
        return means, variances

    def copy(
        self, rows: slice | Flags, source: Batch, picked: NDArray[np.integer] | Flags, t: int
    ) -> None:
        assert isinstance(source, ForwardBatch)
        for name in ("step", "status", "fixed", "packed", "carried"):
            getattr(self.filters, name)[rows] = getattr(source.filters, name)[picked]

    def go_back(
        self, draws: int, rng: np.random.Generator, clouds: backward.Clouds | None = None
    ) -> backward.Smoothing:
        """Draw the paths of a whole filter. With ``clouds`` to fill, smooth as well."""
        filters, size, scratch = self.filters, self.chain.size, self.scratches[0]
        steps = int(filters.step[0])
        kept, packed = _history.kept_steps(self.history, steps), filters.packed[0]
        last, length = recursion.unpacked(packed[steps - 1]), steps if clouds else 0
        out = backward.Smoothing(
            np.zeros((length, size)),
            np.zeros((length, size), dtype=np.int32),
            np.zeros((2, size)),
            np.zeros((len(kept), draws), dtype=np.int32),
        )
        out.probabilities[-1:], out.paths[-1] = last, choose(last[None], draws, rng)[0]
        with np.errstate(divide="ignore"):
            out.scores[(steps - 1) & 1] = np.log(last)
        scratch.frame[f.FIXED, 0] = filters.fixed.ctypes.data
        key = rng.integers(2**64, dtype=np.uint64)
        memory = self.chain.tables, scratch, self.data, packed, filters.carried[0]
        backward.go_back(*memory, kept, out, clouds or backward.make_clouds((0, 1, 0)), key)
        return out

    def named(self, k: int, values: NDArray[np.integer], steps: Integers) -> Arrays:
        """Turn a filter's joint values into states. Their last axis is steps that it holds."""
        structure, carried = self.chain.structure, self.filters.carried[k]
        rows = np.empty((len(structure.previous), *values.shape))
        for row, each in zip(structure.listed, self.chain.listing.values, strict=False):
            rows[row] = each[values]
        for row, each in zip(structure.carried, carried[steps % len(carried)].T, strict=True):
            rows[row] = each
        for place, t in enumerate(steps if structure.derived else ()):
            rows[structure.derived, ..., place] = self.derived(k, t)[:, values[..., place]]
        return self.problem.binding.states.split(rows, axis=0)

    def _alone(self) -> ForwardBatch:
        """Return a filter with the history that paths and errors need."""
        one = ForwardBatch(self.problem, self.chain, 1, self.history, whole=True)
        one.follow(self.data)
        return one

    def paths(self, count: int, rng: np.random.Generator) -> Arrays:
        one, parts = None if self.history.last == 1 else self._alone(), []
        for k, steps in enumerate(self.filters.step.tolist()):
            kept = _history.kept_steps(self.history, steps)
            if one is None:
                last = recursion.unpacked(self.filters.packed[k, kept % 2])
                parts.append(self.named(k, choose(last, count, rng).T, kept))
                continue
            one.start(self.filters.fixed[k])
            one.advance(steps)
            parts.append(one.named(0, one.go_back(count, rng).paths.T, kept))
        return {name: np.stack([part[name] for part in parts]) for name in parts[0]}

    def state(self) -> Tree:
        return self.filters._asdict()

    def restore(self, state: Tree) -> None:
        fill(self.state(), state)

    def failure(self, problem: Problem, step: int, so_far: SoFar, chain: int) -> Exception:
        one = self._alone()
        one.start(self.filters.fixed[self.filters.step.argmax()])
        one.advance(step + 1)
        return failure(problem, self.chain, one.filters, one.data, so_far)
