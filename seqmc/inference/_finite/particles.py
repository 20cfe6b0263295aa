"""The particles that the backward pass has drawn, named in memory or written to a store."""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from seqmc._compat import Result, set_groups
from seqmc.inference._base.result import Arrays, Labels
from seqmc.inference._finite.backward import Clouds
from seqmc.inference._finite.batch import ForwardBatch
from seqmc.inference._loop.storage import STRETCH
from seqmc.io._storage.results import load, save
from seqmc.io._storage.stores import PARTICLES, RESULT, StoreWriter

_LEADING = ("chain", "time", "particle")


def named(one: ForwardBatch, clouds: Clouds, kept: NDArray[np.int64]) -> Arrays:
    """Name the particles of some steps."""
    states = one.named(0, clouds.values.swapaxes(1, 2), kept)
    weights = {"log_weight": clouds.log_weights, "ancestor": clouds.ancestors}
    return {name: each.swapaxes(1, 2) for name, each in states.items()} | weights


def publish(
    one: ForwardBatch, clouds: Clouds, kept: NDArray[np.int64], writer: StoreWriter, result: Result
) -> Result:
    """Write the particles in stretches, then the result, and return all as `load` opens it."""
    problem, (chains, _, count) = one.problem, clouds.values.shape
    labels = Labels(problem.program, problem.series.time)
    size = chains * count * (8 * problem.binding.states.width + 12)
    writer.require(len(kept) * size)
    span = max(STRETCH // size, 1)
    try:
        for first in range(0, len(kept), span):
            part = slice(first, first + span)
            arrays = labels.typed(named(one, Clouds(*(x[:, part] for x in clouds)), kept[part]))
            dims = {k: (*_LEADING, *labels.dims(k, v.ndim - 3)) for k, v in arrays.items()}
            variables = {name: xr.Variable(dims[name], each) for name, each in arrays.items()}
            writer.write(PARTICLES, variables, first, len(kept))
        whole = {
            k: np.broadcast_to(0, (chains, len(kept), *v.shape[2:])) for k, v in arrays.items()
        }
        axes = labels.dataset((_LEADING, whole), steps=kept).drop_vars(list(whole))
        set_groups(result, {PARTICLES: axes.assign_attrs(stored_variables=list(whole))})
        save(result, writer.partial / RESULT, overwrite=True)
        writer.publish()
    except BaseException:
        writer.discard()
        raise
    return load(writer.path)
