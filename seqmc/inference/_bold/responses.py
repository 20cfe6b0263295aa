"""Balloon responses at unit ``V0``, from the declared program's own transition."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from seqmc.inference._base import frame
from seqmc.inference._base.history import History
from seqmc.inference._base.problem import Problem, bind
from seqmc.inference._bold.noise import Array, distinct_volumes
from seqmc.inference._loop import faults
from seqmc.inference._loop.plan import Plan
from seqmc.inference._loop.run import Run
from seqmc.inference._parameters.space import ParameterSpace
from seqmc.models._bold.reuse import LOCK
from seqmc.models._bold.variants import BoldModel
from seqmc.models._compiler.scalars import graph
from seqmc.models._inputs.series import Series
from seqmc.models._program.layout import Layout, Store

#: The signal is proportional to V0, and the noise does not touch it.
_HELD = {"V0": 1.0, "noise_variance": 1.0, "drift_class": 0.0, "colour_class": 0.0}
_REST = {"bold": 0.0, "s": 0.0, "f": 1.0, "v": 1.0, "q": 1.0}
_BATCH = 512


class Simulator:
    """Runs the other parameters through the SMC loop as particles that are never weighed.

    ``volumes`` are those to simulate: whole runs, in order.
    """

    def __init__(self, model: BoldModel, volumes: NDArray[np.int64]) -> None:
        held = {name: np.array(value) for name, value in _HELD.items()}
        binding, self.volumes = bind(model._program({}), held), volumes
        blank = Series(pd.RangeIndex(len(volumes)), {"y": np.zeros(len(volumes))}, {})
        self._problem = Problem(model, binding, blank, held)
        self._layout = layout = Layout(dict.fromkeys(_REST, ()) | binding.free.shapes)

        def step() -> list[Store]:
            parent = layout.load(frame.PARENT)
            # The noise states are not stored, so any value will do for them.
            scope = binding.row() | dict.fromkeys(("drift", "noise"), parent["bold"])
            scope |= parent | binding.parameters(parent)
            moved = parent | binding.program.transition.draw(scope)
            return [*layout.store(frame.CHILD, moved), (frame.WEIGHT, 0, graph.total([]))]

        # The transition itself begins again from rest when a run starts.
        kernel = binding.kernel("bold response", step)
        pieces = {frame.INITIAL: kernel, frame.PROPOSE: kernel}
        self._plan = Plan(layout, dict(pieces), summarised=0, recorded=1)
        self.space = ParameterSpace(self._problem, "auto")
        # Compile everything now, so that threads can share the simulator.
        self.space.values(self.space.draw(2, np.random.default_rng(0)))

    def __call__(self, values: dict[str, Array]) -> Array:
        """Return (draw, volume). Parameters far outside their priors may give NaN."""
        count = len(values["alpha"])
        rows = self._layout.join(_REST | values, (count,))
        out = np.empty((count, len(self.volumes)))
        for start in range(0, count, _BATCH):
            batch = rows[start : start + _BATCH]
            run = Run(
                self._problem,
                self._plan,
                np.zeros(1, dtype=np.uint64),
                len(batch),
                resampling="systematic",
                ess_threshold=0,
                history=History(),
            )
            run.start_from(batch.T, self.volumes)
            run.advance_some(0, np.arange(1), len(self.volumes))
            if run.statuses.any():
                raise faults.failure(run, lambda _: None)
            out[start : start + _BATCH] = run.slots().particles[0, :, 0, : len(batch)].T
        return out


def simulator_of(model: BoldModel) -> Simulator:
    """Return the simulator of a model's short series, which is compiled once."""

    def build() -> Simulator:
        pooled = model._options["efficacy"] == "pooled"
        return Simulator(model, distinct_volumes(model.experiment, pooled)[0])

    with LOCK:
        simulator: Simulator = model._program({}).cached("bold simulator", build)
    return simulator
