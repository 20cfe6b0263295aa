"""Where the climbs begin: at the user's values, or at the better of some draws from the prior."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from seqmc._errors import ModelError, quoted, suggest
from seqmc.inference._base.options import check_count
from seqmc.inference._base.result import Arrays
from seqmc.inference._maximum.chart import element_names
from seqmc.inference._maximum.surface import Subject
from seqmc.inference._maximum.work import Work
from seqmc.inference._parameters.likelihood import new_keys
from seqmc.inference._parameters.space import Points
from seqmc.models._inputs.by_unit import param_by_unit
from seqmc.models._inputs.labels import in_model_order

#: The starts of a deterministic and of a particle likelihood, unless the user says otherwise.
EXACT_STARTS, PARTICLE_STARTS = 8, 6
#: Draws from the prior for each start, and the particles of the filters that rank them.
_CANDIDATES, _SCREEN_PARTICLES = 8, 128
#: The columns of `Maximum.starts` that are no parameters.
_OUTCOMES = ("log_likelihood", "mcse", "iterations", "converged", "collapsed")


def _value(subject: Subject, name: str, given: Any) -> Any:
    program, panel = subject.program, subject.panel
    variable = program.priors.random[name]
    if panel is not None and panel.dim in variable.dims:
        by_unit = param_by_unit(given, variable, panel.named, program.coords)
        if by_unit is not None:
            return np.moveaxis(by_unit, 0, variable.dims.index(panel.dim))
    try:
        value = np.array(in_model_order(given, variable, program.coords), np.float64)
        return np.broadcast_to(value, variable.shape)
    except (TypeError, ValueError):
        raise ModelError(
            f"starts gives {name!r} as {given!r}, but it takes numbers of shape {variable.shape}."
        ) from None


def _read_start(given: Any, subject: Subject) -> Arrays:
    """Check one start. NaN marks an element that is left to the prior."""
    given = getattr(given, "params", given) if not isinstance(given, pd.Series) else dict(given)
    if not isinstance(given, Mapping):
        raise ModelError(
            "starts must be a number of starts, a dict of parameters, a list or a DataFrame of "
            f"those, or an earlier maximum; got {type(given).__name__}."
        )
    priors, coords, start = subject.program.priors, subject.program.coords, Arrays()
    for name, value in given.items():
        whole = str(name).partition("[")[0]
        if name in priors.random:
            start[name] = np.array(_value(subject, name, value))
        elif whole in priors.random and name in (
            elements := element_names(whole, priors.random[whole], coords)
        ):
            own = start.setdefault(whole, np.full(priors.random[whole].shape, np.nan))
            own.flat[elements.index(name)] = value
        elif whole in priors.variables and whole not in priors.random:
            if not priors.parents(whole) & {str(key).partition("[")[0] for key in given}:
                raise ModelError(
                    f"starts has {name!r}, which is computed from "
                    f"{quoted(sorted(priors.parents(whole)))}. Give those instead."
                )
        else:
            raise ModelError(
                f"starts has {name!r}, which is not a parameter.{suggest(name, priors.random)} "
                f"priors() declares {quoted(priors.random)}."
            )
    return start


def read_starts(starts: Any, subject: Subject) -> int | list[Arrays] | None:
    """Check the argument ``starts``."""
    if starts is None:
        return None
    if isinstance(starts, int | float | np.number):
        return check_count("starts", starts)
    if isinstance(starts, pd.DataFrame):
        spare = [name for name in _OUTCOMES if name not in subject.program.priors.variables]
        starts = starts.drop(columns=spare, errors="ignore").to_dict("records")
    listed = list(starts) if isinstance(starts, list | tuple) else [starts]
    if not listed:
        raise ModelError("starts is empty. Give at least one, or leave it out.")
    return [_read_start(each, subject) for each in listed]


def _given_points(work: Work, starts: list[Arrays]) -> Points:
    """Place the user's starts. What they leave out comes from the prior: first its centre."""
    chart = work.surface.chart
    rest = chart.draw(len(starts), work.rng("starts"))
    rest[0] = chart.centre
    points = np.empty_like(rest)
    for row, start in enumerate(starts):
        values = {k: v for k, v in chart.values(rest[row]).items() if k in chart.layout.shapes}
        own = [name for name in start if name in values]
        values |= {k: np.where(np.isnan(start[k]), values[k], start[k]) for k in own}
        point = chart.layout.split(chart.points(values))
        # A parameter whose range depends on those given keeps its place within that range.
        point = chart.layout.split(rest[row]) | {name: point[name] for name in own}
        points[row] = chart.layout.join(point)
        back = chart.values(points[row])
        for name in own:
            if not (np.isfinite(point[name]).all() and np.allclose(back[name], values[name])):
                raise ModelError(
                    f"starts gives {name!r} as {start[name].tolist()}, which is outside the "
                    "support of its prior, or on its edge. Start from a value inside."
                )
    return points


def starting_points(work: Work) -> Points:
    """Return the starts (start, size).

    Most draws from a wide prior are hopeless, and the best few may all lead to one hill. So starts
    are the prior's centre, the best draws, and some that are spread through the better half.
    """
    surface, chart = work.surface, work.surface.chart
    if not chart.size:
        return np.empty((1, 0))
    if isinstance(work.starts, list):
        return _given_points(work, work.starts)
    count = work.starts or (EXACT_STARTS if surface.deterministic else PARTICLE_STARTS)
    rng = work.rng("starts")
    points = chart.draw(_CANDIDATES * count, rng)
    points[0] = np.median(points, axis=0)
    particles = 1 if surface.deterministic else surface.likelihoods[0].suitable(_SCREEN_PARTICLES)
    heights = surface.evaluate(points, particles, new_keys(len(points), rng)).sum(axis=1)
    heights[0] = np.inf if heights[0] > -np.inf and count > 1 else heights[0]
    order, best = np.argsort(-heights, kind="stable"), (count + 2) // 2
    reach = max(count, min(len(points) // 2, int((heights > -np.inf).sum())))
    spread = np.linspace(best, reach - 1, count - best).round().astype(int)
    return points[order[np.concatenate([np.arange(best), spread])]]
