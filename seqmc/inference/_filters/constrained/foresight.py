"""Later data and later limits, seen through the twisted filter.

A feasible path's probability is the evidence of a model whose likelihood is 0 outside the limits.
That model is twisted as any other, but for two things. Its steps are drawn from the twisted
transition *inside* the feasible set, and a parent's look-ahead has the chance of getting there::

    h(parent) = E[psi(x) | parent] P_psi(x is feasible | parent)

Through ``h``, each policy learns of all limits after it.
"""

from __future__ import annotations

import dataclasses
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

from seqmc.inference._base import frame, history
from seqmc.inference._base.problem import Binding, Problem, weighted
from seqmc.inference._base.result import Findings
from seqmc.inference._base.weighted import mix
from seqmc.inference._filters.constrained.constraints import LIMITS, Region, Row
from seqmc.inference._filters.constrained.draws import Draw, steerable
from seqmc.inference._filters.constrained.kernels import is_outside
from seqmc.inference._filters.constrained.proposal import Gaussian, Proposal
from seqmc.inference._filters.twisted.step import (
    MOST_FEATURES,
    Step,
    Twist,
    load_quadratic,
    quadratic_at,
    twist_of,
)
from seqmc.inference._filters.twisted.twisted import Twisted, TwistedFitting
from seqmc.inference._loop.run import Run
from seqmc.inference._method.fitting import Floats
from seqmc.inference._method.particles import ParticleMethod
from seqmc.inference._method.request import Request
from seqmc.io._storage.checkpoints import Tree
from seqmc.models._compiler.scalars import graph, traversal
from seqmc.models._compiler.scalars.graph import Buffer, Scalar, apply, select
from seqmc.models._program.guards import BUILDING
from seqmc.models._program.layout import Layout, Store

#: Further inputs: the numeric limits, the next step's row of data, and whether there is none. No
#: variable can have these names.
_LIMITS, _NEXT, _LAST = "/limits", "/next", "/last"
#: A log weight that stands for 0 where sums must stay finite. A policy's fit leaves it out.
_UNFIT = -1e200
#: The pilot's filters and their particles, and the share of those that must always stay effective.
_PILOTS, _PILOT_PARTICLES, _ENOUGH = 2, 256, 0.15


class _ConfinedTwist(Twist):
    """The graphs of a twisted filter whose particles keep to conditions."""

    def __init__(self, binding: Binding, rows: list[Row]) -> None:
        super().__init__(binding)
        self._rows = rows
        for step in self.steps:
            # The twisted noise is then conditioned in the model's order, which the rows follow.
            step.noise.reverse()
            # Truncation takes further draws, so particles cannot come in mirrored pairs.
            step.gaussian = False

    def _conditions(self, rows: list[Row], states: list[Scalar]) -> list[Row]:
        stored = self.binding.states.scalars(self.binding.latent.load(frame.CHILD))
        return [row.substituted(dict(zip(stored, states, strict=True))) for row in rows]

    @cached_property
    def undrawn(self) -> list[Row]:
        """The conditions that a parent decides alone, as its velocity does the next position."""
        rows = self._conditions(self._rows, self.binding.states.scalars(self.steps[1].values))
        return [row for row in rows if not any(map(graph.is_draw, traversal.walk([row.value])))]

    @cached_property
    def foregone(self) -> list[Row]:
        """Those of the next step, as conditions on this step's particle."""
        latent, now = self.binding.latent, self.binding.row()
        stored = (latent.scalars(latent.load(each)) for each in (frame.PARENT, frame.CHILD))
        swaps = dict(zip(*stored, strict=True))
        swaps |= dict(zip(self.binding.data.scalars(now), now[_NEXT], strict=False))
        last = now[_LAST].item()
        return [
            Row(value, select(last, -np.inf, lower), select(last, np.inf, upper), label)
            for value, lower, upper, label in (row.substituted(swaps) for row in self.undrawn)
        ]

    def _proposal(self, step: Step) -> tuple[Proposal, Gaussian]:
        states = self.binding.states.scalars(step.values)
        rows = self._conditions(self._rows + self.foregone, states)
        limited = set(traversal.walk(row.value for row in rows))
        # The twist depends on the other draws, so those come first.
        others = [d for d in steerable(states, set(step.noise)) if d.node in limited]
        twisted = {}
        if noise := step.noise:
            factor, pull, _, log_h = self._conditional(step)
            usable = apply("lt", apply("abs", log_h), np.inf)
            for i, node in enumerate(noise):
                rest = pull[i] - graph.total(factor[i + 1 :, i] * graph.tensor(noise[i + 1 :]))
                mean, sd = (apply("div", each, factor[i, i]) for each in (rest, 1.0))
                twisted[node] = select(usable, mean, 0.0), select(usable, sd, 1.0)
        return Proposal(rows, [*others, *map(Draw, noise[::-1])]), twisted

    def _draw(self, step: Step) -> tuple[list[Scalar], list[Scalar], Scalar]:
        """Return a step's states, their features, and the log weight that the draw brings."""
        states, (proposal, twisted) = self.binding.states.scalars(step.values), self._proposal(step)
        drawn, log_weight = proposal.draw([*states, *self._padded(step)], twisted)
        states, features = drawn[: len(states)], drawn[len(states) :]
        outside = is_outside(self._conditions(self._rows, states))
        return states, features, select(outside, -np.inf, log_weight)

    def propose(self, first: bool) -> list[Store]:
        step, binding = self.steps[not first], self.binding
        states, features, log_weight = self._draw(step)
        values = step.values | binding.states.split(graph.tensor(states))
        # The model need not be defined outside, nor for the child of a particle that is.
        inside = apply("lt", -np.inf, log_weight)
        log_likelihood = select(inside, binding.log_likelihood(values), -np.inf)
        states = [select(inside, each, 0.0) for each in states]
        values |= binding.states.split(graph.tensor(states))
        own = enumerate([log_likelihood, *features], binding.latent.width)
        return [
            *weighted(binding.latent, values, log_likelihood + log_weight),
            *((frame.CHILD, *each) for each in own),
        ]

    @cached_property
    def _log_h(self) -> Scalar:
        step = self.steps[1]
        proposal, twisted = self._proposal(step)
        return self._conditional(step)[3] + proposal.log_chance(twisted)

    def child(self) -> list[Store]:
        _, features, log_weight = self._draw(self.steps[1])
        log_psi = quadratic_at(load_quadratic(self.form, 0), graph.tensor(features))[0]
        return [(frame.WEIGHT, 0, apply("max", log_psi + log_weight, _UNFIT))]


@dataclasses.dataclass(frozen=True)
class Confined(Problem):
    """A problem whose twisted filter keeps to a region."""

    original: Problem

    @property
    def twist(self) -> _ConfinedTwist:
        """Its graphs."""
        twist = twist_of(self.binding)
        assert isinstance(twist, _ConfinedTwist)
        return twist

    def look_ahead(self) -> list[Store]:
        """Let an ordinary filter pass over the parents that cannot have a feasible child."""
        return [(frame.WEIGHT, 0, select(is_outside(self.twist.undrawn), _UNFIT, 0.0))]


def confined(problem: Problem, region: Region) -> Confined:
    """Return the problem whose twisted filter keeps to a region."""
    original, steps, limits = problem.binding, len(problem.series), region.table()
    limits = np.resize(limits, (steps, limits.shape[1]))
    inputs = {
        _LIMITS: limits,
        _NEXT: np.roll(np.hstack([problem.table(), limits]), -1, axis=0),
        _LAST: (np.arange(steps) == steps - 1).astype(float),
    }

    def bind() -> Binding:
        binding = Binding(original.program, (), original.gaps)
        binding.data = Layout(binding.data.shapes | {k: v.shape[1:] for k, v in inputs.items()})
        loads: dict[Any, Any] = {
            graph.load(Buffer(LIMITS, shared=True), column): value
            for column, value in enumerate(binding.row()[_LIMITS])
        }
        rows = [row.substituted(loads) for row in region.rows]
        binding.cached("twist", lambda: _ConfinedTwist(binding, rows))
        return binding

    binding = original.cached(("confined", tuple(region.rows)), bind)
    series = dataclasses.replace(problem.series, inputs=problem.series.inputs | inputs)
    return Confined(problem.model, binding, series, problem.fixed, problem)


def needs_foresight(method: ParticleMethod, problem: Problem) -> bool:
    """Tell whether a policy can be learnt, and a small ordinary filter is taken by surprise."""
    binding, steps = problem.binding, len(problem.series)
    if steps < 2 or binding.free.width or binding.states.width > MOST_FEATURES:
        return False
    # The answer does not depend on the seed, so that a job can be divided before it starts.
    keys = np.random.default_rng(5).integers(2**64, size=_PILOTS, dtype=np.uint64)
    with BUILDING:
        plan = method._plan(problem)
    lagless = dataclasses.replace(method, smoother="auto", ess_threshold=0.5)
    pilot = lagless._run(problem, plan, keys, _PILOT_PARTICLES, history.NONE, 1)
    pilot.advance_alive(steps)
    if not np.isin(pilot.statuses, (frame.DONE, frame.COLLAPSED)).all():
        return False  # The fit will say what is wrong.
    return bool(pilot.statuses.any() or pilot.ess.min() < _ENOUGH * _PILOT_PARTICLES)


class Foresight(TwistedFitting):
    """A constrained filter, and a twisted one for the evidence and the paths."""

    def __init__(self, method: ParticleMethod, problem: Confined, request: Request) -> None:
        self._constrained = method
        options = {k: getattr(method, k) for k in ("resampling", "ess_threshold", "smoother")}
        super().__init__(Twisted(**options), problem, request)

    def _ordinary(self, plain_ess: float) -> ParticleMethod:
        return self._constrained

    def _with_paths(self, run: Run, plain: Findings, replicates: Floats) -> Findings:
        return super()._with_paths(run, self._caught_up(run, plain), replicates)

    def _caught_up(self, run: Run, plain: Findings) -> Findings:
        """Take from the twisted filters the steps at which the ordinary one lags behind a limit.

        Their weights make them filters too, but good ones only where no further surprise lies
        ahead. There their weights are even, and they agree on the evidence so far.
        """
        assert plain.log_predictive is not None
        terms, shape = plain.log_predictive.copy(), (self.request.chains, self.parts, self.steps)
        so_far = run.log_predictive.cumsum(axis=1).reshape(shape)
        totals = logsumexp(so_far, axis=1) - np.log(self.parts)
        lagging = logsumexp(totals, axis=0) > logsumexp(terms.cumsum(axis=1), axis=0) + 1
        steady = (so_far.std(axis=(0, 1)) < 1) & (run.ess.mean(axis=0) > _ENOUGH * run.particles)
        means, variances = (
            {k: v.copy() for k, v in x.items()} for x in (plain.means, plain.variances)
        )
        start = 0
        for t in np.flatnonzero(lagging & steady).tolist():
            surprise = start + plain.statistics["ess"][:, start : t + 1].mean(axis=0).argmin()
            terms[:, surprise] += totals[:, t] - terms[:, : t + 1].sum(axis=1)
            start, moments = t + 1, run.moments_at(t)
            for chain, shares in enumerate(softmax(so_far[..., t], axis=1)):
                own = slice(chain * self.parts, (chain + 1) * self.parts)
                mixed = mix(shares, *({k: v[own] for k, v in each.items()} for each in moments))
                for name in means:
                    means[name][chain, t], variances[name][chain, t] = (x[name] for x in mixed)
        return dataclasses.replace(plain, log_predictive=terms, means=means, variances=variances)

    def restore(self, state: Tree) -> None:
        if "plain" in state:
            super().restore(state)
            return
        # The checkpoint is of the ordinary filter alone. If that had ended, so had its fit.
        self.plain.restore(state)
        if self.plain.run.steps == self.steps:
            self.run = None
