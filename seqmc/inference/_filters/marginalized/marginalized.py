"""The marginalized, or Rao-Blackwellised, particle filter (Ebinger, 2015, section 4.4).

The states split into sampled ones ``s`` and linear ones ``x``, which are Gaussian given ``s``::

    x_t = a + A x_{t-1} + N(0, Q)        y_t = c + C x_t + N(0, R)

where ``a, A, Q, c, C, R`` may depend on anything that is sampled or known. Each particle draws
``s_t``, takes one Kalman step (4.12, 4.13), and is weighed by the prediction of the data (4.15)::

    w_t = N(y_t; c + C m_{t|t-1}, C P_{t|t-1} C' + R)

If the mean of ``s_t`` is itself linear in ``x``, then ``s_t`` is drawn from its Gaussian prediction
and ``x`` is conditioned on the draw.
"""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from seqmc._errors import ModelError, quoted
from seqmc.inference._base import frame
from seqmc.inference._base.history import History
from seqmc.inference._base.problem import Binding, Problem
from seqmc.inference._base.result import Arrays
from seqmc.inference._base.weighted import Generators, per_filter
from seqmc.inference._filters.guided import regimes
from seqmc.inference._filters.marginalized.gaussian import NOT_SINGULAR
from seqmc.inference._filters.marginalized.paths import draw_backwards, draw_particles
from seqmc.inference._filters.marginalized.step import (
    ANCHOR,
    FACTOR,
    SPACING,
    VARIANCES,
    Anchor,
    Step,
    particle_layout,
)
from seqmc.inference._filters.marginalized.structure import Structure, find_structure
from seqmc.inference._loop.plan import Genealogy, Plan
from seqmc.inference._loop.view import Floats, Indices, RunView
from seqmc.inference._method.features import Feature
from seqmc.inference._method.particles import ParticleMethod, smoothing_refusals
from seqmc.models._compiler.backends import interpreter
from seqmc.models._compiler.backends.kernel import Kernel
from seqmc.models._compiler.scalars import graph, traversal
from seqmc.models._program.batch import compile_for
from seqmc.models._program.summary import describe

#: Particles with which a failed step is evaluated again.
_REPLAYED = 20_000


class _StepPiece:
    """A step's kernel. It is built on first use, when the history has settled which is needed."""

    def __init__(self, binding: Binding, structure: Structure, anchor: Anchor, first: bool) -> None:
        self._binding, self._structure, self._anchor, self._first = (
            binding,
            structure,
            anchor,
            first,
        )

    @cached_property
    def step(self) -> Step:
        return Step(self._binding, self._structure, self._anchor, self._first)

    @cached_property
    def random(self) -> bool:
        return any(map(graph.is_draw, traversal.walk(value for _, _, value in self.step.stores)))

    @cached_property
    def _kernel(self) -> Kernel:
        return compile_for(self._binding.program, self.step.stores)

    @property
    def address(self) -> int:
        return self._kernel.address

    def raise_error(self) -> None:
        self._kernel.raise_error()


class MarginalizedPlan(Plan):
    """Particles that each carry a Kalman filter."""

    plain_rows = False

    def __init__(self, binding: Binding, structure: Structure, anchor: Anchor) -> None:
        self._binding, self._structure, self._anchor = binding, structure, anchor
        self._steps: list[_StepPiece] = binding.cached(
            ("marginalized", structure.linear, anchor),
            lambda: [_StepPiece(binding, structure, anchor, first) for first in (True, False)],
        )
        layout, linear = particle_layout(binding, structure, anchor), structure.states
        super().__init__(
            layout,
            {frame.INITIAL: self._steps[0], frame.PROPOSE: self._steps[1]},
            summarised=layout.rows[VARIANCES].stop,
            evidence="unbiased" if any(step.random for step in self._steps) else "exact",
            attrs={"marginalized_states": json.dumps(list(linear.shapes))},
            genealogy=Genealogy.MARGINAL,
            # A result adds a draw and a standard deviation of each linear state.
            kept_rows=particle_layout(binding, structure, Anchor.SPACED).width + 2 * linear.width,
        )
        self._means = np.concatenate([np.r_[layout.rows[name]] for name in linear.shapes])
        self._spacing = np.ones(1)
        if regimes.has_regimes(binding):
            regimes.stratify(self, binding)

    def keeping(self, history: History) -> Plan:
        """Tie each particle to the last step that is kept."""
        return MarginalizedPlan(self._binding, self._structure, _anchor_for(history))

    def attach(self, run: RunView) -> None:
        """Tell the kernel which steps are kept."""
        regimes.attach(self, run)
        if self._anchor is Anchor.SPACED:
            self._spacing[0] = run.history.every
            run.point(SPACING.slot, self._spacing)

    def moments(self, means: NDArray[Any], variances: NDArray[Any]) -> tuple[Arrays, Arrays]:
        """Return the mixture's moments: the variance between particles plus that within them."""
        latent = self._binding.latent
        total = variances[..., : latent.width].copy()
        total[..., self._means] += means[..., self.layout.rows[VARIANCES]]
        return latent.split(means), latent.split(total)

    def particles(self, run: RunView, rows: Floats, steps: Indices, rng: Generators) -> Arrays:
        """Give each linear state as a draw from its particle's Gaussian, with the moments."""
        linear, named = self._structure.states, self._binding.latent.split(rows, axis=2)
        draws = np.empty((*rows.shape[:2], linear.width, rows.shape[3]))
        for noise, own in zip(draws, per_filter(rng, len(draws)), strict=True):
            own.standard_normal(out=noise)
        draw_particles(rows, self._means, self.layout.rows[FACTOR].start, draws)
        sds = linear.split(np.sqrt(rows[:, :, self.layout.rows[VARIANCES]]), axis=2)
        for name, draw in linear.split(draws, axis=2).items():
            named.setdefault(f"{name}_mean", named[name])
            named.setdefault(f"{name}_sd", sds[name])
            named[name] = draw
        return named

    def paths(self, run: RunView, final: NDArray[Any], rng: Generators) -> Arrays:
        """Follow each lineage back, and draw the linear states along it."""
        latent, (rows, ancestors, slots, final) = self._binding.latent, run.lineages(final)
        if len(slots) > 1 and self._anchor not in (Anchor.SPACED, _anchor_for(run.history)):
            raise RuntimeError("a run with a history needs the plan from keeping(history)")
        out = np.empty((len(final), len(slots), latent.width, final.shape[1]))
        starts = self.layout.rows[ANCHOR].start, self.layout.rows[FACTOR].start
        for k, own in enumerate(per_filter(rng, len(final))):
            one = np.s_[k : k + 1]
            stored = rows[one], ancestors[one], slots
            draw_backwards(*stored, final[one].copy(), self._means, *starts, own, out[one])
        return latent.split(out.transpose(0, 3, 1, 2))

    def explain(self, run: RunView, chain: int, status: int) -> str | None:
        """Find the first variable that is not finite. Its NaN spreads to all linear states."""
        if status == frame.COLLAPSED:
            return None
        stopped, count = run.failed_step(chain), min(run.particles, _REPLAYED)
        step = self._steps[min(stopped.t, 1)].step
        read = stopped._replace(parents=stopped.parents[:, :count]).leaf
        for index, (block, name, scalars) in enumerate(step.draws + step.densities):
            drawn = index < len(step.draws)
            values = interpreter.evaluate(scalars, read, count, np.random.default_rng(0))
            if (np.isfinite(values) if drawn else values < np.inf).all():
                continue
            failed = interpreter.failed_checks(scalars, read, count, np.random.default_rng(0))
            variable, nan = describe(block, name), np.isnan(values).any()
            if NOT_SINGULAR in failed[:1]:
                return (
                    f"the predicted covariance of {variable} is singular, so the data have no "
                    "density. Give every observed component noise of its own"
                )
            why = (
                "look for an overflow, a division by zero, or the log or root of a negative number"
            )
            if causes := [each for each in failed if each != NOT_SINGULAR]:
                why = f"its distribution needs {' and '.join(causes[:2])}"
            if drawn:
                value = "NaN" if nan else "an infinite value"
                return f"{block.name}() drew {value} for {variable}: {why}"
            return f"The log-density of {variable} is {'NaN' if nan else '+inf'}: {why}"
        return (
            f"A particle or the Kalman filter of {quoted(self._structure.states.shapes)} is not "
            "finite: look for an overflow, or for a parameter that rare particles make invalid"
        )


def _anchor_for(history: History) -> Anchor:
    if history.last == 1:
        return Anchor.NONE
    return Anchor.PREVIOUS if history.every == 1 else Anchor.SPACED


@dataclass(frozen=True, kw_only=True)
class Marginalized(ParticleMethod):
    """The Rao-Blackwellised particle filter: each particle carries a Kalman filter.

    States that are linear and Gaussian given the others are integrated out exactly, and only the
    rest are sampled. The evidence is unbiased, and exact if nothing is left to sample. Discrete
    variables with few values are summed over, as in `Guided`.

    Parameters
    ----------
    states : str or sequence of str, optional
        The states to integrate out. By default, as many as the model's graph allows;
        ``attrs["marginalized_states"]`` records them.
    resampling : {"systematic", "stratified", "residual", "multinomial"}, default "systematic"
        How ancestors are chosen.
    ess_threshold : float, default 0.5
        Resample when the effective sample size is below this fraction of the particles: 1 for
        every step, 0 for never.
    smoother : {"auto", "ancestry"}, default "auto"
        Both follow the particles' ancestry. Other smoothers are refused.
    """

    _name = "marginalized"
    _refusals: ClassVar[Mapping[Feature, str]] = smoothing_refusals(Genealogy.MARGINAL)

    states: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.states is None:
            return
        names: Any = [self.states] if isinstance(self.states, str) else self.states
        names = tuple(names) if np.iterable(names) else ()
        if not names or not all(isinstance(name, str) for name in names):
            raise ModelError(
                f"states must name at least one state, as in states=['x']; got {self.states!r}. "
                "Leave it out to have the linear states found."
            )
        object.__setattr__(self, "states", tuple(dict.fromkeys(names)))

    def _plan(self, problem: Problem) -> Plan:
        names = None if self.states is None else tuple(self.states)
        structure = find_structure(problem.binding, names)
        return MarginalizedPlan(problem.binding, structure, Anchor.NONE)
