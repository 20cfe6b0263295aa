"""Say why the forward recursion has stopped."""

from __future__ import annotations

from typing import Any

import numpy as np

from seqmc._errors import CollapseError, ModelError
from seqmc.inference._base import frame
from seqmc.inference._base.problem import Problem
from seqmc.inference._finite import recursion
from seqmc.inference._finite.chain import Chain
from seqmc.inference._method.fitting import Floats, SoFar
from seqmc.models._compiler.backends import interpreter
from seqmc.models._compiler.scalars.graph import Scalar
from seqmc.models._inputs.columns import label
from seqmc.models._program.block import Block
from seqmc.models._program.summary import describe

_OTHERWISE = "look for an overflow, a division by zero, or the log or root of a negative number"


def _cause(chain: Chain, filters: recursion.Filters, data: Floats, t: int) -> str:
    """Evaluate the step again through NumPy, where it is possible, until a value is invalid."""
    program, stage, tables = chain.binding.program, min(t, 1), chain.tables
    rows: dict[int, Any] = {frame.DATA: data[t], frame.FIXED: filters.fixed[0]}

    def evaluate(scalars: list[Scalar], lanes: Floats) -> tuple[Floats, str]:
        def read(node: Any) -> Any:
            return rows.get(node.attr[0].slot, lanes)[node.attr[1]]

        failed = interpreter.failed_checks(scalars, read, lanes.shape[1], None)
        why = f"it needs {' and '.join(failed[:2])}" if failed else _OTHERWISE
        return interpreter.evaluate(scalars, read, lanes.shape[1], None), why

    def named(block: Block) -> str:
        return "; ".join(describe(block, name) for name in block.random or block.variables)

    block, edges = chain.structure.stages[stage].block, chain.listing.edges[stage]
    before = rows[recursion.CARRIED] = filters.carried[0, t - 1]
    carried, why = evaluate(chain.carried(stage), np.zeros((0, 1)))
    for row in np.array(chain.structure.carried)[~np.isfinite(carried[:, 0])]:
        return f"{block.name}() made {chain.binding.states.labels()[row]!r} NaN or infinite: {why}"
    alive = np.flatnonzero((filters.packed[0, t - 1, edges.source] > -np.inf) | (t == 0))
    lanes = tables.later_lanes if t else tables.first_lanes
    (logs,), why = evaluate([chain.log_weights[stage]], lanes[:, alive])
    if not (logs < np.inf).all():
        return f"The probabilities of {named(block)} in {block.name}() are NaN: {why}"
    rows[recursion.CARRIED] = np.append(carried, before)
    possible = tables.values[:, edges.target[alive[logs > -np.inf]]]
    (logs,), why = evaluate([chain.log_likelihood], possible)
    value = "NaN" if np.isnan(logs).any() else "+inf"
    return f"The log-density of {named(program.observation)} is {value}: {why}"


def failure(
    problem: Problem, chain: Chain, filters: recursion.Filters, data: Floats, so_far: SoFar
) -> Exception:
    """Return the error of one filter that has kept all its steps."""
    t = int(filters.step[0])
    where = label(problem.series.time, t)
    if filters.status[0] != frame.COLLAPSED:
        return ModelError(f"At {where}: {_cause(chain, filters, data, t)}.")
    values = " and ".join(
        f"{name} = {np.array2string(each[t], threshold=8)}"
        for name, each in problem.series.observed.items()
    )
    carried = " The run so far is in this error's .result." if t else ""
    message = (
        f"Every weight is zero at {where}: no possible value of the states can explain {values}. "
        f"Check that value, or widen the observation's distribution.{carried}"
    )
    return CollapseError(message, t, so_far(t) if t else None)
