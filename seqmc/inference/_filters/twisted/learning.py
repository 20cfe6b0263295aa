"""Learn policies in rounds: run a small filter under the last policy, and fit the next to it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from seqmc.inference._base import frame
from seqmc.inference._base.history import History
from seqmc.inference._base.problem import Problem
from seqmc.inference._base.threads import share
from seqmc.inference._filters.twisted.plan import TwistedPlan
from seqmc.inference._filters.twisted.policy import Floats, Integers, Workspace, fit_backwards
from seqmc.inference._filters.twisted.step import twist_of
from seqmc.inference._loop.run import Run, history_bytes
from seqmc.inference._method.fitting import Flags, Keys

#: Bytes of particles that are held at a time.
_MEMORY = 2**24
#: A filter's log evidence is rarely this far above the truth, so a policy under which it falls by
#: more is worse than the one before.
_WORSE = 8.0
#: Two fits of one target differ by up to this many times the variance that they leave.
_NOISE = 12
#: Sets the rounds' random numbers apart from those of the filter that uses the policy.
_STREAM = 0x9E3779B97F4A7C15


class Learnt(NamedTuple):
    """What the rounds have shown of each filter's policy."""

    #: The variance that its fit left, summed over the steps; infinite if the fits did not settle.
    #: For Gaussian steps that is about the log evidence's variance times the particles.
    left: Floats
    #: The mean share of effective particles without a policy.
    plain_ess: Floats


class Learner:
    """The memory for learning the policies of up to ``count`` filters at a time."""

    def __init__(self, problem: Problem, count: int, particles: int, cores: int) -> None:
        self.twist = twist = twist_of(problem.binding)
        self.plan = plan = TwistedPlan(twist)
        plan.summarised, plan.recorded = 0, None
        particles = max(particles, 4 * twist.form.terms)
        size = len(problem.series) * history_bytes(plan, particles)
        keys = np.zeros(min(count, max(_MEMORY // size, cores)), dtype=np.uint64)
        self.run = Run(
            problem,
            plan,
            keys,
            particles,
            resampling="systematic",
            ess_threshold=0.5,
            history=History(),
            cores=min(cores, len(keys)),
        )
        self._spaces = [Workspace.of(twist.form, self.run.stride) for _ in range(self.run.cores)]
        self._child = (
            None if twist.gaussian else problem.binding.kernel("twisted child", twist.child)
        )

    def learn(self, fixed: Floats, keys: Keys, usable: Flags, rounds: int, out: Floats) -> Learnt:
        """Write each usable filter's policy, a function of its parameters and key, to ``out``."""
        size, found = self.run.count, np.zeros((2, len(keys)))
        for start in range(0, len(keys), size):
            index = np.arange(start, start + size)
            own, part = np.minimum(index, len(keys) - 1), slice(start, start + size)
            learnt = self._rounds(fixed[own], keys[own], usable[own] & (own == index), rounds)
            count = len(out[part])
            out[part], found[:, part] = self.plan.policies[:count], np.array(learnt)[:, :count]
        return Learnt(*found)

    def _rounds(self, fixed: Floats, keys: Keys, active: Flags, rounds: int) -> Learnt:
        run, policies = self.run, self.plan.policies
        policies[:] = 0
        tried, best = policies.copy(), np.full(run.count, -np.inf)
        before = np.zeros(run.count)
        learnt = Learnt(np.full(run.count, np.inf), np.zeros(run.count))
        for turn in range(rounds + 1):
            run.restart(fixed, keys ^ np.uint64(_STREAM * (turn + 1) % 2**64), active)
            run.advance_alive(len(run.data))
            alive = run.statuses == frame.DONE
            scores = np.where(alive[:, None], run.log_predictive, 0).sum(axis=1)
            sound = active & alive & (scores > best - _WORSE)
            tried[sound], best[sound] = policies[sound], np.maximum(best, scores)[sound]
            if turn == 0:
                learnt.plain_ess[alive] = run.ess[alive].mean(axis=1) / run.particles
            # A poor policy may yet lead to a good one, but is not kept if the rounds run out.
            over = active & (~alive | (turn == rounds))
            policies[over], active = tried[over], active & ~over
            if not active.any():
                break
            left, change, partial = self._fit(np.flatnonzero(active)).T
            # The fits have settled if the next change, at the rate so far, would be lost in what
            # they leave; or if the changes are only noise.
            rate = np.minimum(change / np.maximum(before, 1e-300), 1)
            noise = (turn > 1) & (rate > 0.5) & (change <= _NOISE * left)
            settled = (
                sound
                & (turn > 0)
                & (partial == 0)
                & (noise | (rate * change <= np.clip(left, 0.01, 0.1)))
            )
            before = change
            learnt.left[settled], active = left[settled], active & ~settled
            if rounds == 1 or not active.any():
                break
        return learnt

    def _fit(self, which: Integers) -> Floats:
        run, look_ahead = self.run, self.plan.pieces[frame.LOOK_AHEAD]
        kernels = np.array([look_ahead.address, self._child.address if self._child else 0])
        sums = np.zeros((run.count, 3))
        given = (kernels, run.slots().particles, run.particles, run.data, run.fixed, run.keys)

        def work(worker: int, part: Integers) -> None:
            results = (self.plan.policies, sums)
            if fit_backwards(self.twist.form, self._spaces[worker], *given, part, *results):
                for kernel in filter(None, (look_ahead, self._child)):
                    kernel.raise_error()

        work(0, which[:0])  # Compile on this thread, which Ctrl-C can interrupt.
        share(work, which, run.cores, run.particles * len(run.data), run.cancel)
        return sums
