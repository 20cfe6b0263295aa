"""The distribution of each observation given the data before it, and never given itself."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from seqmc._compat import Result, groups_of
from seqmc._errors import DataError
from seqmc.evaluation._base.evidence import Array
from seqmc.evaluation._base.steps import Steps
from seqmc.inference._base import history as _history
from seqmc.inference._base.problem import Binding, Problem, bind
from seqmc.inference._base.result import Arrays
from seqmc.inference._base.weighted import choose
from seqmc.inference._calls.fit_constraints import is_constrained, run_constrained
from seqmc.inference._calls.sample import make_request
from seqmc.inference._choice import own_filter
from seqmc.inference._filters.constrained.constrained import Constrained
from seqmc.inference._filters.ensemble.ensemble import EnKF
from seqmc.inference._kalman.forms import is_linear_gaussian
from seqmc.inference._kalman.kalman import Kalman
from seqmc.inference._parameters.likelihood import Likelihood, new_keys
from seqmc.models._inputs.series import Series
from seqmc.models._program.batch import BatchFunction
from seqmc.models._program.layout import Values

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


def _refiltered(
    likelihood: Likelihood, rows: Array, draws: int, rng: np.random.Generator, members: int
) -> Iterator[Arrays]:
    """Do as `_stored`, from a new filter at each row of parameters. The filters take turns."""
    problem, count = likelihood.problem, len(rows)
    # A tuned filter's particles lack the states of earlier steps, which its paths imply.
    lags = max((x.shape[0] for x in problem.program.lagged.values() if not x.hidden), default=0)
    history = _history.History(last=lags + 1) if lags else _history.NONE
    batch = likelihood.batch(count, members or max(draws // count, _FEWEST_PARTICLES), history)
    batch.start(rows, new_keys(count, rng))
    turns, filters = np.divmod(np.arange(draws), count)
    parameters = problem.binding.fixed.split(rows[filters])
    yield parameters
    for t in range(len(problem.series) - 1):
        batch.advance(t + 1)
        if batch.statuses.any():
            raise batch.failure(problem, t, lambda _: None, 0)
        states = batch.paths(-(-draws // count), rng)
        states = problem.model._implied_states(states, _history.kept_steps(history, t + 1)) | states
        yield parameters | {k: states[k][filters, turns, -1] for k in problem.program.states}


def _ensemble_of(fit: Result) -> tuple[EnKF | None, int]:
    """Return a fit's ensemble filter and its size. Where one was needed, weights would collapse."""
    if "ensemble_options" not in fit.attrs:
        return None, 0
    if (options := json.loads(fit.attrs["ensemble_options"])) is None:
        raise DataError(
            "The fit's ensemble would have to be run again, and a result does not keep positions "
            "or distances. Check a fit that has params= for every parameter, and history='full'."
        )
    return EnKF(**options), int(fit.attrs.get("state_particles", fit.attrs["n_particles"]))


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


def _declared_step(
    problem: Problem, clouds: Iterator[Arrays], draws: int, rng: np.random.Generator
) -> Iterator[Arrays]:
    """Yield each step's simulated data, from the model as it is declared."""
    binding, table = problem.binding, problem.table()
    for t, cloud in enumerate(clouds):
        simulate = _simulator(binding, frozenset(cloud), t == 0)
        yield simulate(cloud | binding.data.split(table[t]), (draws,), rng)


def _constrained_step(
    method: Constrained,
    problem: Problem,
    clouds: Iterator[Arrays],
    rows: Array,
    each: int,
    rng: np.random.Generator,
) -> Iterator[Arrays]:
    """Yield each step's simulated data, from a constrained filter that has not seen them."""
    series, binding = problem.series, problem.binding
    for t, cloud in enumerate(clouds):
        inputs = {name: values[t : t + 1] for name, values in series.inputs.items()}
        step = dataclasses.replace(problem, series=Series(series.time[t : t + 1], {}, inputs))
        parents = None
        if t:
            parents = binding.latent.join(cloud, (each * len(rows),))
            parents = parents.reshape(each, len(rows), -1).swapaxes(0, 1)
        made = run_constrained(method, step, each, rng, fixed=rows, first=t, parents=parents)
        yield {k: made[k].reshape(-1, *shape) for k, shape in binding.observed.shapes.items()}


def _ranked(problem: Problem, simulated: Iterator[Arrays], draws: int, rng: Any) -> Predictions:
    """Rank each observation among simulated ones. Breaking ties at random suits any data."""
    binding = problem.binding
    y = binding.observed.join(problem.series.observed, (len(problem.series),))
    found = Predictions(*np.empty((3, *y.shape)))
    for t, data in enumerate(simulated):
        values = binding.observed.join(data, (draws,))
        below, tied = (values < y[t]).sum(axis=0), (values == y[t]).sum(axis=0)
        found.pit[t] = (below + rng.random(len(tied)) * (tied + 1)) / (draws + 1)
        found.mean[t], found.sd[t] = values.mean(axis=0), values.std(axis=0, ddof=1)
    return found


def _exact(problem: Problem, rows: Array) -> Predictions:
    """Mix the Kalman filter's predictions at each row of parameters."""
    binding, table = problem.binding, problem.table()
    request, moments = make_request(1, 1, 1, 1, _history.NONE, 0, False), []
    for row in rows:
        fixed = binding.fixed.split(row)
        run = Kalman()._start(dataclasses.replace(problem, fixed=fixed), request)
        if not run.advance(len(table)):
            raise run.failure()
        moments.append(run.predictions())
    means, variances = np.swapaxes(moments, 0, 1)
    y = binding.observed.join(problem.series.observed, (len(table),))
    pit = ndtr((y - means) / np.sqrt(variances)).mean(axis=0)
    return Predictions(pit, means.mean(axis=0), np.sqrt(variances.mean(axis=0) + means.var(axis=0)))


def predict(
    problem: Problem,
    fit: Result,
    draws: int,
    rng: np.random.Generator,
    constrained: Constrained | None = None,
) -> tuple[Predictions, dict[str, str]]:
    """Return the one-step-ahead predictions, and attributes that say how they were made."""
    groups, free = groups_of(fit), problem.binding.free.shapes
    history = groups.get("particles")
    stored = history is not None and history.sizes["time"] == len(problem.series)
    stored = stored and all(name in groups["particles"] for name in problem.binding.latent.shapes)
    # Particles that kept to constraints are of no use for the model without them.
    if stored and (constrained or not is_constrained(fit)):
        rows, clouds = (
            problem.binding.fixed.join(problem.fixed, (1,)),
            _stored(problem, fit, draws, rng),
        )
        attrs = {"source": "particles", "parameters": "filtered" if free else "fixed"}
    else:
        posterior, count = groups["posterior"], _PARAMETER_DRAWS if free else 1
        size = (posterior.sizes["chain"], posterior.sizes["draw"])
        picked = np.unravel_index(np.linspace(0, size[0] * size[1] - 1, count).astype(int), size)
        values = problem.fixed | {name: posterior[name].to_numpy()[picked] for name in free}
        binding = bind(problem.program, values, problem.binding.gaps)
        rows = binding.fixed.join(values, (count,))
        problem = dataclasses.replace(problem, binding=binding, fixed=binding.fixed.split(rows[0]))
        attrs = {"parameters": "posterior draws" if free else "fixed", "source": "new particles"}
        inner = dataclasses.replace(constrained, smoother="auto") if constrained else "auto"
        tuned = own_filter(problem.model, inner)
        if not constrained and not tuned and is_linear_gaussian(binding):
            return _exact(problem, rows), attrs | {"source": "kalman"}
        draws += -draws % count if constrained else 0
        ensemble, members = _ensemble_of(fit)
        likelihood = Likelihood(problem, ensemble or tuned or inner, 1)
        clouds = _refiltered(likelihood, rows, draws, rng, members)
    if constrained:
        simulated = _constrained_step(constrained, problem, clouds, rows, draws // len(rows), rng)
    else:
        simulated = _declared_step(problem, clouds, draws, rng)
    return _ranked(problem, simulated, draws, rng), attrs
