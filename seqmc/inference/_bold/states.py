"""Draws of the states that the collapsed method integrates out, given the parameters and data."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from seqmc.inference._base.result import Arrays
from seqmc.inference._bold.declaration import Declaration
from seqmc.inference._bold.noise import Noise
from seqmc.models._bold.noise import COLOURS
from seqmc.models._program.batch import BatchFunction
from seqmc.models._program.layout import Values

#: Any valid state will do before a run's first volume, where the transition begins from rest.
_REST = {"bold": 0.0, "s": 0.0, "f": 1.0, "v": 1.0, "q": 1.0, "drift": 0.0, "noise": 0.0}
#: Whole paths are drawn for about this many volumes at a time.
_CHUNK = 2**21


def response_states(
    declared: Declaration, parameters: Arrays, volumes: NDArray[np.int64]
) -> Arrays:
    """Run the transition through whole runs. Return the states without noise, (volume, draw)."""
    program, count = declared.built, len(parameters["noise_sd"])
    names = [name for name in program.states if name not in ("drift", "noise")]

    def step(scope: Values) -> Values:
        made = program.transition.draw(scope)
        return {name: made[name] for name in names}

    shapes = program.transition.argument_layout().shapes
    advance = program.cached("response step", lambda: BatchFunction(program, shapes, step))
    scope = {name: np.full(count, value) for name, value in _REST.items()} | parameters
    paths = {name: np.empty((len(volumes), count)) for name in names}
    for place, volume in enumerate(volumes):
        scope |= advance(scope | {"t": volume})
        for name in names:
            paths[name][place] = scope[name]
    return paths


def draw_states(
    declared: Declaration,
    noise: Noise,
    values: Arrays,
    kept: NDArray[np.int64],
    rng: np.random.Generator,
) -> Arrays:
    """Return every state (draw, kept), at draws (draw, ...) of the free parameters."""
    y, count = declared.problem.series.observed["y"], len(next(iter(values.values())))
    paths = {name: np.empty((count, len(kept))) for name in declared.built.states}
    for part in np.array_split(np.arange(count), min(count, 1 + count * len(y) // _CHUNK)):
        at = declared.parameters({k: each[part] for k, each in values.items()}, len(part))
        short = response_states(declared, at, noise.volumes)
        for name, each in short.items():
            paths[name][part] = each[noise.places[kept]].T
        classes = (at["drift_class"] * len(COLOURS) + at["colour_class"]).astype(np.int64)
        residuals = y[:, None] - short["bold"][noise.places]
        drift, correlated = noise.draw_states(residuals, classes, at["noise_sd"], rng)
        paths["drift"][part], paths["noise"][part] = drift[kept].T, correlated[kept].T
    return paths
