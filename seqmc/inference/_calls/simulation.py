"""Run a model forward without data, as a filter that never weighs or resamples."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from seqmc.inference._base import frame
from seqmc.inference._base.history import History
from seqmc.inference._base.model_step import step_scope
from seqmc.inference._base.problem import Binding, Problem, weighted
from seqmc.inference._base.result import Arrays
from seqmc.inference._base.seeds import chain_keys
from seqmc.inference._loop import faults
from seqmc.inference._loop.plan import Piece, Plan
from seqmc.inference._loop.run import Run
from seqmc.models._program.layout import Layout, Store


def _layout(binding: Binding) -> Layout:
    """Lay out a particle, with the next step's inputs that come from its own earlier data."""
    lagged = {name: each.shape for name, each in binding.program.lagged.items()}
    return Layout(binding.latent.shapes | binding.observed.shapes | lagged)


def _step(binding: Binding, first: bool) -> list[Store]:
    program, layout = binding.program, _layout(binding)
    block, scope = step_scope(binding, first)
    if not first:
        scope |= {k: v for k, v in layout.load(frame.PARENT).items() if k in program.lagged}
    scope |= {k: v for k, v in block.draw(scope).items() if k in program.states}
    scope |= program.observation.draw(scope)
    for name, lagged in program.lagged.items():
        scope[name] = np.concatenate([scope[lagged.observed][None], scope[name][:-1]])
    return weighted(layout, scope, 0.0)


def run_forward(
    problem: Problem,
    draws: int,
    seed: int,
    start: tuple[int, Any] | None = None,
    earlier: Arrays | None = None,
) -> Arrays:
    """Return the states and data (draw, time, ...), and the free parameters (draw, ...).

    ``start`` continues a series: the first ``t``, and the particles (draw, row) before it.
    ``earlier`` are then the first step's inputs that come from the earlier data.
    """
    binding, series, lagged = problem.binding, problem.series, problem.program.lagged
    blank = {
        k: np.full((len(series), *shape), np.nan) for k, shape in binding.observed.shapes.items()
    }
    inputs = series.inputs | {k: np.zeros((len(series), *v.shape)) for k, v in lagged.items()}
    series = dataclasses.replace(series, observed=blank, inputs=inputs)
    problem = dataclasses.replace(problem, series=series)
    later = binding.kernel("simulate", lambda: _step(binding, False))
    first = later if start else binding.kernel("simulate initial", lambda: _step(binding, True))
    pieces: dict[int, Piece] = {frame.INITIAL: first, frame.PROPOSE: later}
    plan = Plan(_layout(binding), pieces, summarised=0)
    options: dict[str, Any] = {"resampling": "systematic", "ess_threshold": 0, "history": History()}
    run = Run(problem, plan, chain_keys(seed, 1), draws, **options)
    if start:
        parents = binding.latent.split(start[1]) | dict.fromkeys(blank, 0.0) | (earlier or {})
        run.start_from(plan.layout.join(parents, (draws,)).T, run.data[:, 0] + start[0])
    if not run.advance(len(series)):
        raise faults.failure(run, lambda _: None)
    values = plan.layout.split(run.slots().particles[0, ..., :draws].transpose(2, 0, 1))
    return values | {name: values[name][:, 0] for name in binding.free.shapes}
