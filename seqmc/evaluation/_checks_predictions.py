"""The distribution of each observation given the data before it, and never given itself."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from seqmc._compat import Result, groups_of
from seqmc.evaluation._evidence import Array
from seqmc.evaluation._steps import Steps
from seqmc.inference import _faults, _history
from seqmc.inference._inner import best_filter
from seqmc.inference._kalman import Kalman, exact_form, is_linear_gaussian
from seqmc.inference._plan import Arrays
from seqmc.inference._problem import Binding, Problem, bind
from seqmc.inference._sample import make_request
from seqmc.inference._sampler import choose
from seqmc.models._batch import BatchFunction
from seqmc.models._layout import Values

#: Posterior draws of the parameters at which a series is filtered again.
_PARAMETER_DRAWS = 40
_FEWEST_PARTICLES = 500


class Predictions(NamedTuple):
    """Arrays (time, observed component). PIT values mean nothing where data are missing."""

    pit: Array
    mean: Array
    sd: Array


def _stored(problem: Problem, fit: Result, draws: int, rng: Any) -> Iterator[Arrays]:
    """Yield what each step is predicted from: equally weighted particles of the step before."""
    history = groups_of(fit)["particles"]
    latent = {name: Steps(history[name]) for name in problem.binding.latent.shapes}
    weights, chains = Steps(history["log_weight"]), history.sizes["chain"]
    yield problem.fixed
    for t in range(len(problem.series) - 1):
        picked = choose(np.exp(weights[t]).reshape(1, -1), draws, rng)[0]
        chain, particle = np.unravel_index(picked, (chains, history.sizes["particle"]))
        yield problem.fixed | {name: values[t][chain, particle] for name, values in latent.items()}


def _refiltered(problem: Problem, rows: Array, draws: int, rng: Any) -> Iterator[Arrays]:
    """Do as `_stored`, from a new filter at each row of parameters."""
    particles = max(draws // len(rows), _FEWEST_PARTICLES)
    request = make_request(particles, 1, len(rows), 1, "none", rng, False)
    run, _ = best_filter(problem)._start(problem, request)
    run.filters.fixed[:] = rows
    filters = np.arange(draws) % len(rows)
    parameters = problem.binding.fixed.split(rows[filters])
    yield parameters
    for t in range(len(problem.series) - 1):
        if not run.advance(t + 1):
            raise _faults.failure(run, lambda _: None)
        picked = choose(run.final_weights(), -(-draws // len(rows)), rng).T.ravel()[:draws]
        newest = run.filters.particles[:, t & 1, : run.record.particles.shape[2], :particles]
        states = run.plan.particles(run, np.ascontiguousarray(newest[:, None]), rng)
        yield parameters | {k: states[k][filters, 0, picked] for k in problem.program.states}


def _simulator(binding: Binding, names: frozenset[str], first: bool) -> BatchFunction:
    """Return the function that draws a step's data. Parameters not in ``names`` are drawn too."""
    program = binding.program

    def build(given: Values) -> Values:
        scope = given | program.priors.draw({}, given)
        made = (program.initial if first else program.transition).draw(scope)
        data = program.observation.draw(scope | {name: made[name] for name in program.states})
        return {name: data[name] for name in binding.observed.shapes}

    known = binding.latent.shapes | binding.fixed.shapes
    shapes = {k: shape for k, shape in known.items() if k in names} | binding.data.shapes
    function: BatchFunction = binding.cached(
        ("one step ahead", names, first), lambda: BatchFunction(program, shapes, build)
    )
    return function


def _simulated(problem: Problem, clouds: Iterator[Arrays], draws: int, rng: Any) -> Predictions:
    """Rank each observation among simulated ones. Breaking ties at random suits any data."""
    binding, table = problem.binding, problem.table()
    y = binding.observed.join(problem.series.observed, (len(table),))
    found = Predictions(*np.empty((3, *y.shape)))
    for t, cloud in enumerate(clouds):
        simulate = _simulator(binding, frozenset(cloud), t == 0)
        data = simulate(cloud | binding.data.split(table[t]), (draws,), rng)
        values = binding.observed.join(data, (draws,))
        below, tied = (values < y[t]).sum(axis=0), (values == y[t]).sum(axis=0)
        found.pit[t] = (below + rng.random(len(tied)) * (tied + 1)) / (draws + 1)
        found.mean[t], found.sd[t] = values.mean(axis=0), values.std(axis=0, ddof=1)
    return found


def _exact(problem: Problem, rows: Array) -> Predictions:
    """Mix the Kalman filter's predictions at each row of parameters."""
    binding, table = problem.binding, problem.table()

    def build(given: Values) -> Values:
        scope = given | binding.program.priors.draw({}, given)
        form = exact_form(binding, binding.program.observation, binding.observed, scope)
        return dict(zip(("value", "slope", "loading"), form, strict=True))

    shapes = binding.states.shapes | binding.fixed.shapes | binding.data.shapes
    observe = binding.cached("observed form", lambda: BatchFunction(binding.program, shapes, build))
    request, moments = make_request(1, 1, 1, 1, _history.History(), 0, False), []
    for row in rows:
        fixed = binding.fixed.split(row)
        run, _ = Kalman()._start(dataclasses.replace(problem, fixed=fixed), request)
        if not run.advance(len(table)):
            raise run.failure()
        track = run.track
        covariances, slopes = track.noises.copy(), track.slopes[1:]
        covariances[1:] += slopes @ track.covariances[:-1] @ slopes.swapaxes(1, 2)
        at = observe(
            fixed | binding.states.split(track.predicted_means) | binding.data.split(table)
        )
        variance = ((at["slope"] @ covariances) * at["slope"]).sum(axis=-1)
        moments.append((at["value"], variance + (at["loading"] ** 2).sum(axis=-1)))
    means, variances = np.swapaxes(moments, 0, 1)
    y = binding.observed.join(problem.series.observed, (len(table),))
    pit = ndtr((y - means) / np.sqrt(variances)).mean(axis=0)
    return Predictions(pit, means.mean(axis=0), np.sqrt(variances.mean(axis=0) + means.var(axis=0)))


def predict(
    problem: Problem, fit: Result, draws: int, rng: np.random.Generator
) -> tuple[Predictions, dict[str, str]]:
    """Return the one-step-ahead predictions, and attributes that say how they were made."""
    groups, free = groups_of(fit), problem.binding.free.shapes
    history = groups.get("particles")
    if history is not None and history.sizes["time"] == len(problem.series):
        found = _simulated(problem, _stored(problem, fit, draws, rng), draws, rng)
        return found, {"source": "particles", "parameters": "filtered" if free else "fixed"}

    posterior, count = groups["posterior"], _PARAMETER_DRAWS if free else 1
    size = (posterior.sizes["chain"], posterior.sizes["draw"])
    picked = np.unravel_index(np.linspace(0, size[0] * size[1] - 1, count).astype(int), size)
    values = problem.fixed | {name: posterior[name].to_numpy()[picked] for name in free}
    binding = bind(problem.program, values, problem.binding.gaps)
    rows = binding.fixed.join(values, (count,))
    problem = dataclasses.replace(problem, binding=binding, fixed=binding.fixed.split(rows[0]))
    attrs = {"parameters": "posterior draws" if free else "fixed"}
    if is_linear_gaussian(binding):
        return _exact(problem, rows), attrs | {"source": "kalman"}
    found = _simulated(problem, _refiltered(problem, rows, draws, rng), draws, rng)
    return found, attrs | {"source": "new particles"}
