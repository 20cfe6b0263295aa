"""The constraints of a fit, and steps without data that keep to them."""

from __future__ import annotations

import dataclasses
import json
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc._compat import Result
from seqmc._errors import ModelError, warn
from seqmc.inference._base.history import History
from seqmc.inference._base.problem import Problem, bind
from seqmc.inference._base.result import Arrays
from seqmc.inference._base.weighted import choose
from seqmc.inference._filters.constrained.constrained import Constrained
from seqmc.inference._loop import faults
from seqmc.inference._method.method import Method
from seqmc.inference._parameters.likelihood import new_keys
from seqmc.models._program import missing
from seqmc.models._program.batch import BatchFunction
from seqmc.models._program.layout import Values

#: Each start is copied until a filter has this many particles, so that some stay feasible.
_FEWEST_PARTICLES, _COPIES = 2000, 4


def _recorded(fit: Result) -> dict[str, Any] | None:
    """Return the options of a fit's constrained filter, as far as they could be written down."""
    options = json.loads(fit.attrs.get("method_options", "{}"))
    if "constraints" in fit.attrs:
        return dict(json.loads(fit.attrs["constraints"]))
    if fit.attrs.get("method") == "constrained":
        return dict(options)
    return {} if options.get("constrained") or fit.attrs.get("inner") == "constrained" else None


def is_constrained(fit: Result) -> bool:
    """Tell whether a fit kept to constraints."""
    return _recorded(fit) is not None


def constraints_of(
    fit: Result, method: str | Method | None, *, required: bool = True
) -> Constrained | None:
    """Return the filter whose constraints predictions keep to. ``method`` is the caller's.

    Unless they are ``required``, constraints that are not known are dropped with a warning.
    """
    recorded = _recorded(fit) if hasattr(fit, "attrs") else None
    if isinstance(method, str) and method == "unconstrained":
        return None
    if method is not None:
        given = getattr(method, "inner", None) or getattr(method, "constrained", None) or method
        if not isinstance(method, Method) or (
            recorded is not None and not isinstance(given, Constrained)
        ):
            raise ModelError(
                "method must be the fit's sq.Constrained(...), a method that holds it, or "
                f"'unconstrained' for the model as declared; got {method!r}."
            )
        if recorded is None and isinstance(given, Constrained):
            raise ModelError("The fit has no constraints. Leave method= out, or fit with them.")
        return given if isinstance(given, Constrained) else None
    if recorded is None:
        return None
    # A function or a large array was written as its name, which is no limit.
    if recorded.get("bounds") and not recorded.get("constraints"):
        try:
            return Constrained(**{k: recorded[k] for k in ("bounds", "strategy", "order")})
        except ModelError:
            pass
    unknown = (
        "The fit has constraints that a result cannot hold, such as functions. Pass them again as "
        "method=sq.Constrained(...). method='unconstrained' predicts from the model as declared."
    )
    if required:
        raise ModelError(unknown)
    warn(f"These draws ignore the constraints. {unknown}")
    return None


def run_constrained(
    method: Constrained,
    problem: Problem,
    draws: int,
    rng: np.random.Generator,
    *,
    fixed: NDArray[np.float64],
    first: int = 0,
    parents: NDArray[np.float64] | None = None,
    earlier: Arrays | None = None,
) -> Arrays:
    """Filter a series as if all its data were missing. Return paths (filter, draw, time, ...).

    Each filter has a row of ``fixed`` parameters. If the series begins at a step ``first`` above
    0, each goes on from its equally weighted ``parents`` (filter, particle, row). The paths have
    the states, the free parameters and simulated data. ``earlier`` are the first step's inputs that
    come from the data before it; later steps take theirs from the simulated data.
    """
    program, series = problem.program, problem.series
    shapes = problem.binding.observed.shapes
    blank = {name: np.full((len(series), *shape), np.nan) for name, shape in shapes.items()}
    binding = bind(program, problem.fixed, missing.find_gaps(program.observation, blank))
    earlier = dict(earlier or {})
    for name in earlier.keys() & program.transition.arguments.keys():
        raise ModelError(
            f"The states depend on the earlier {program.lagged[name].observed!r}, which a "
            "constrained filter does not simulate as it goes. Use method='unconstrained'."
        )
    unread = {name: np.zeros((len(series), *each.shape)) for name, each in earlier.items()}
    series = dataclasses.replace(series, observed=blank, inputs=series.inputs | unread)
    problem = dataclasses.replace(problem, binding=binding, series=series)
    starts = draws if parents is None else parents.shape[1]
    copies = max(_COPIES, -(-max(_FEWEST_PARTICLES // len(fixed), method.order) // starts))
    # Moving a given number of particles means another thing among copies.
    copies = -(-method.order // starts) if method.strategy != "reject" else copies
    plan, keys = method._plan(problem, first), new_keys(len(fixed), rng)
    run = method._run(problem, plan, keys, copies * starts, History(), 1, fixed)
    if parents is not None:
        run.start_from(np.repeat(parents, copies, axis=1).swapaxes(1, 2), first + run.data[:, 0])
    if not run.advance(len(series)):
        raise faults.failure(run, lambda _: None)
    # In order, a draw that no constraint has touched goes on from the parent at its own place.
    paths = plan.paths(run, np.sort(choose(run.final_weights(), draws, rng)), rng)

    def observe(given: Values) -> Values:
        data = program.observation.draw(given | program.priors.draw({}, given))
        return {name: data[name] for name in shapes}

    known = binding.latent.shapes | binding.fixed.shapes | binding.data.shapes
    simulate = binding.cached("observe", lambda: BatchFunction(program, known, observe))
    given = (
        paths | binding.fixed.split(fixed[:, None, None]) | binding.data.split(problem.table(first))
    )
    if not earlier:
        return paths | simulate(given, rng=rng)
    steps = []
    for t, row in enumerate(problem.table(first)):
        now = {name: path[:, :, t] for name, path in paths.items()} | binding.data.split(row)
        steps.append(simulate(now | binding.fixed.split(fixed[:, None]) | earlier, rng=rng))
        for name, before in earlier.items():
            lagged = program.lagged[name]
            older = np.broadcast_to(before, (len(fixed), draws, *lagged.shape))
            newest = np.broadcast_to((now | steps[-1])[lagged.observed], older[:, :, 0].shape)
            earlier[name] = np.concatenate([newest[:, :, None], older[:, :, :-1]], axis=2)
    return paths | {name: np.stack([step[name] for step in steps], axis=2) for name in shapes}
