"""One forward recursion as a fit, and its results."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from seqmc._memory import require
from seqmc._progress import Progress
from seqmc.inference._base import frame
from seqmc.inference._base import history as _history
from seqmc.inference._base.problem import Problem
from seqmc.inference._base.result import Arrays, Findings, Probabilities
from seqmc.inference._base.threads import drive
from seqmc.inference._finite import particles
from seqmc.inference._finite.backward import Smoothing, make_clouds
from seqmc.inference._finite.batch import ForwardBatch
from seqmc.inference._finite.chain import Chain
from seqmc.inference._finite.failures import failure
from seqmc.inference._finite.recursion import unpacked
from seqmc.inference._method.fitting import Filtering, Floats, Latest, SoFar
from seqmc.inference._method.request import Request
from seqmc.io._storage.checkpoints import Tree
from seqmc.io._storage.stores import StoreWriter


class ForwardRun(Filtering):
    """A filter that keeps the probabilities of every step. All chains share it."""

    def __init__(self, problem: Problem, chain: Chain, request: Request) -> None:
        self.problem, self.length, self._request = problem, len(problem.series), request
        self._particles = request.particles if chain.size > 1 or request.particles_given else 1
        width, chains = 8 * problem.binding.states.width, request.chains
        paths, cloud = chains * request.draws * width, chains * self._particles * (width + 12)
        self.history, self._notices = _history.interpret(
            request.history, self.length, max(paths, cloud)
        )
        kept, store = _history.count_kept(self.history, self.length), self.history.store
        self._writer = StoreWriter(store, overwrite=self.history.overwrite) if store else None
        require(
            (kept * paths, *_history.PATHS),
            (kept * cloud * (self.history is not _history.NONE and not store), *_history.PARTICLES),
            (40 * self.length * chain.size, "the states' probabilities", "Use method='guided'."),
        )
        self._one = ForwardBatch(problem, chain, 1, self.history, whole=True)
        self._one.start(problem.binding.fixed.join(problem.fixed))

    @property
    def steps(self) -> int:
        """How many steps are done."""
        return int(self._one.filters.step[0])

    def follow(self, table: Floats) -> None:
        self._one.follow(table)

    def advance(self, until: int, tick: Progress | None = None) -> bool:
        def work(_worker: int, stop: int) -> bool:
            self._one.advance(stop)
            return bool(self._one.statuses[0] == frame.DONE)

        work(0, 0)  # Compile on this thread, which Ctrl-C can interrupt.
        return drive(work, 1, range(self.steps, until), self._one.chain.cost // 8 + 8, [0], tick)

    def state(self) -> Tree:
        return self._one.state()

    def restore(self, state: Tree) -> None:
        self._one.restore(state)

    def rewind(self, steps: int) -> None:
        self._one.filters.step[0], self._one.filters.status[0] = steps, frame.DONE

    def log_evidence(self, steps: int) -> Floats:
        return np.asarray(self._one.log_predictive[:, :steps].sum(axis=1))

    def latest(self) -> Latest:
        t, ess = self.steps - 1, np.array([float(self._particles)])
        return Latest(self._one.log_predictive[:, t], ess, *self._one.moments(t, indicators=False))

    def failure(self, so_far: SoFar) -> Exception:
        return failure(self.problem, self._one.chain, self._one.filters, self._one.data, so_far)

    def _repeated(self, values: Any) -> Any:
        return np.repeat(values[None], self._request.chains, axis=0)

    def _summary(self, probabilities: Floats) -> tuple[Arrays, Arrays, Probabilities]:
        """Return the means, variances and marginal probabilities, given the joint ones."""
        one, steps, split = self._one, np.arange(self.steps), self.problem.binding.states.split
        means, variances = map(self._repeated, one.summarise(probabilities, 0 * steps, steps))
        marginals = one.marginals(probabilities, one.filters.carried[0, steps], one.chain.size)
        tables = {name: (values, self._repeated(p)) for name, (values, p) in marginals.items()}
        return split(means), split(variances), tables

    def _best_path(self, found: Smoothing) -> Arrays:
        path = np.empty(self.steps, dtype=np.int32)
        path[0] = found.scores[0].argmax()
        for t in range(1, self.steps):
            path[t] = found.pointers[t, path[t - 1]]
        states = self._one.named(0, path, np.arange(self.steps))
        is_discrete = self.problem.program.is_discrete
        return {name: self._repeated(each) for name, each in states.items() if is_discrete(name)}

    def read(self) -> Findings:
        """Smooth, and draw the paths and the particles of the kept steps."""
        one, request, steps, chains = self._one, self._request, self.steps, self._request.chains
        kept, has_history = (
            _history.kept_steps(self.history, steps),
            self.history is not _history.NONE,
        )
        shape, zeros = (chains, len(kept), self._particles), self._writer and self._writer.mapped
        clouds = make_clouds(shape, zeros or np.zeros) if has_history else None
        back = one.go_back(chains * request.draws, request.rng(), clouds)
        means, variances, probabilities = self._summary(unpacked(one.filters.packed[0, :steps]))
        # The paths are independent, so each counts as a line of descent of its own.
        distinct = np.full((chains, steps), np.nan)
        distinct[:, kept] = request.draws
        found = Findings(
            evidence="exact",
            log_predictive=self._repeated(one.log_predictive[0, :steps]),
            statistics={
                "ess": np.full((chains, steps), float(self._particles)),
                "resampled": np.zeros((chains, steps), dtype=np.bool_),
                "distinct_ancestors": distinct,
                "distinct_draws": distinct.copy(),
            },
            means=means,
            variances=variances,
            probabilities=probabilities,
            kept=kept,
            paths=one.named(0, back.paths.T.reshape(chains, request.draws, -1), kept),
            attrs={
                "n_particles": self._particles,
                "history": _history.describe(self.history),
                "smoother": "backward",
                "joint_states": one.chain.size,
            },
            warnings=list(self._notices),
        )
        if clouds:
            if self._writer:
                found.publish = partial(particles.publish, one, clouds, kept, self._writer)
            else:
                found.particles = particles.named(one, clouds, kept)
            means, variances, found.smoothed_probabilities = self._summary(back.probabilities)
            found.smoothed, found.best_path = (means, variances), self._best_path(back)
        return found
