"""Run a model forward without data, as a filter that never weighs or resamples."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from seqmc.inference import _faults, _frame
from seqmc.inference._bootstrap import propagate
from seqmc.inference._history import History
from seqmc.inference._plan import Arrays, Piece, Plan
from seqmc.inference._problem import Binding, Problem, weighted
from seqmc.inference._run import Run
from seqmc.inference._seeds import chain_keys
from seqmc.models._layout import Layout, Store


def _layout(binding: Binding) -> Layout:
    return Layout(binding.latent.shapes | binding.observed.shapes)


def _step(binding: Binding, first: bool) -> list[Store]:
    _, scope = propagate(binding, first)
    return weighted(_layout(binding), scope | binding.program.observation.draw(scope), 0.0)


def run_forward(
    problem: Problem, draws: int, seed: int, start: tuple[int, Any] | None = None
) -> Arrays:
    """Return the states and data (draw, time, ...), and the free parameters (draw, ...).

    ``start`` continues a series: the first ``t``, and the particles (draw, row) before it.
    """
    binding, series = problem.binding, problem.series
    blank = {
        k: np.full((len(series), *shape), np.nan) for k, shape in binding.observed.shapes.items()
    }
    problem = dataclasses.replace(problem, series=dataclasses.replace(series, observed=blank))
    later = binding.kernel("simulate", lambda: _step(binding, False))
    first = later if start else binding.kernel("simulate initial", lambda: _step(binding, True))
    pieces: dict[int, Piece] = {_frame.INITIAL: first, _frame.PROPOSE: later}
    plan = Plan(_layout(binding), pieces, summarised=0)
    options: dict[str, Any] = {"resampling": "systematic", "ess_threshold": 0, "history": History()}
    run = Run(problem, plan, chain_keys(seed, 1), draws, **options)
    if start:
        run.settings.data[:, 0] += start[0]
        run.filters.particles[0, 1, : binding.latent.width, :draws] = start[1].T
    if not run.advance(len(series)):
        raise _faults.failure(run, lambda _: None)
    values = plan.layout.split(run.record.particles[0, ..., :draws].transpose(2, 0, 1))
    return values | {name: values[name][:, 0] for name in binding.free.shapes}
