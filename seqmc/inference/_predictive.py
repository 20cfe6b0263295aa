"""Simulated series, predictive draws and pointwise log-likelihoods."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from seqmc._compat import Result, groups_of, make_result, set_groups
from seqmc._errors import DataError, ModelError, quoted, warn
from seqmc.inference._options import check_count, suggests_keywords
from seqmc.inference._plan import Arrays
from seqmc.inference._problem import Problem, bind, make_problem
from seqmc.inference._result import Labels, data_groups, describe
from seqmc.inference._sampler import derived_parameters
from seqmc.inference._seeds import Seed, resolve_seed
from seqmc.inference._simulation import run_forward
from seqmc.models import _missing, _series
from seqmc.models._batch import BatchFunction
from seqmc.models._layout import Values
from seqmc.models._model import StateSpaceModel
from seqmc.models._params import read_params

_PATHS = ("chain", "draw", "time")


def is_fit(value: Any) -> bool:
    """Tell whether something is a result of `sample`."""
    return hasattr(value, "sample_stats") and "fixed_params" in getattr(value, "attrs", {})


def problem_of(model: StateSpaceModel, fit: Result) -> Problem:
    """Recover the problem that a result answers."""
    if not is_fit(fit):
        raise DataError(f"fit must be a result of sq.sample; got {type(fit).__name__}.")
    groups, fixed = groups_of(fit), json.loads(fit.attrs["fixed_params"])
    data, inputs = groups["observed_data"], groups.get("constant_data")
    problem = make_problem(model, data, inputs, fixed, as_is=True)
    posterior, latent = groups["posterior"], problem.binding.latent.shapes
    for name, shape in latent.items():
        axes = 3 if name in problem.program.states else 2
        if name not in posterior or posterior[name].shape[axes:] != shape:
            raise ModelError(
                f"The fit does not come from this model: it lacks {name!r} with shape {shape}. Its "
                f"posterior has {quoted(posterior.data_vars)}."
            )
    return problem


def without_data(
    model: StateSpaceModel, steps: Any, inputs: Any, params: Any, *, as_is: bool = False
) -> Problem:
    """Pose a problem that has a time index and inputs, and nothing observed."""
    program, columns = _series.read_inputs(model, inputs)
    index = steps if isinstance(steps, pd.Index) else None
    length = check_count("steps", steps if index is None else len(index))
    clock = {"steps": _series.Column(np.zeros(length), index, whole=True)}
    time = _series.common_time(clock | columns)
    fixed = read_params(program, params)
    series = _series.make_series(program, {}, columns, time, as_is=as_is)
    return Problem(model, bind(program, fixed), series, fixed)


def _prior_draws(problem: Problem, draws: int, seed: int) -> tuple[Arrays, Arrays, Arrays]:
    for note in problem.series.notes:
        warn(note)
    values = run_forward(problem, draws, seed)
    binding = problem.binding
    parameters, states, data = (
        {name: values[name] for name in layout.shapes}
        for layout in (binding.free, binding.states, binding.observed)
    )
    return parameters | derived_parameters(problem, parameters, seed), states, data


@suggests_keywords
def simulate(
    model: StateSpaceModel,
    steps: int | pd.Index,
    *,
    params: Mapping[str, ArrayLike] | None = None,
    inputs: Any = None,
    draws: int | None = None,
    random_seed: Seed = None,
) -> xr.Dataset:
    """Simulate states and data from a model.

    Parameters
    ----------
    model : StateSpaceModel
        The model.
    steps : int or pandas.Index
        The length of the series, or its time index. Gaps in it are treated as in `sample`.
    params : mapping of str to array_like, optional
        Parameters to fix. The others are drawn from their priors.
    inputs : mapping of str to array_like, DataFrame or Dataset, optional
        Known covariates, with time on the first axis.
    draws : int, optional
        Simulate this many series, along a leading ``draw`` dimension.
    random_seed : int or Generator, optional
        Source of randomness.

    Returns
    -------
    xarray.Dataset
        The observed variables, states and inputs over ``time``, and the parameters. It can be
        passed to `sample` as it is, as both ``data`` and ``inputs``.
    """
    problem, seed = without_data(model, steps, inputs, params), resolve_seed(random_seed)
    count = 1 if draws is None else check_count("draws", draws)
    labels, leading = (
        Labels(problem.program, problem.series.time),
        () if draws is None else ("draw",),
    )
    parameters, states, data = (
        labels.typed({k: np.array(v[0] if draws is None else v) for k, v in part.items()})
        for part in _prior_draws(problem, count, seed)
    )
    # A dt that came from the index would be stale in any selection of the steps.
    supplied = {name: problem.series.inputs[name] for name in problem.program.supplied}
    dataset = labels.dataset(
        ((*leading, "time"), data | states),
        (("time",), labels.typed(supplied)),
        (leading, parameters),
        ((), labels.typed(problem.fixed)),
    )
    return dataset.assign_attrs(random_seed=seed)


@suggests_keywords
def sample_prior_predictive(
    model: StateSpaceModel,
    data: Any,
    *,
    params: Mapping[str, ArrayLike] | None = None,
    inputs: Any = None,
    draws: int = 500,
    random_seed: Seed = None,
) -> Result:
    """Draw parameters, states and data from a model's prior.

    Parameters
    ----------
    model : StateSpaceModel
        The model.
    data : result, data or int
        A result of `sample`, whose fixed parameters, inputs and time index are used; or data as
        `sample` takes them; or a number of steps.
    params : mapping of str to array_like, optional
        Parameters to fix, unless ``data`` is a result.
    inputs : mapping of str to array_like, DataFrame or Dataset, optional
        Known covariates, unless ``data`` is a result.
    draws : int, default 500
        Number of series.
    random_seed : int or Generator, optional
        Source of randomness.

    Returns
    -------
    InferenceData or DataTree
        The groups ``prior`` and ``prior_predictive``, added to ``data`` if that is a result.
    """
    if is_fit(data):
        if params is not None or inputs is not None:
            raise ModelError("A result brings its own params and inputs. Pass its data instead.")
        problem = problem_of(model, data)
    elif isinstance(data, int | np.integer | pd.Index):
        problem = without_data(model, data, inputs, params)
    else:
        problem = make_problem(model, data, inputs, params)
    seed, labels = resolve_seed(random_seed), Labels(problem.program, problem.series.time)
    parameters, states, observed = (
        labels.typed({name: values[None] for name, values in part.items()})
        for part in _prior_draws(problem, check_count("draws", draws), seed)
    )
    groups = {
        "prior": labels.dataset((_PATHS[:2], parameters), (_PATHS, states)),
        "prior_predictive": labels.dataset((_PATHS, observed)),
    }
    if not is_fit(data):
        return make_result(groups | data_groups(problem, labels), describe(problem, seed))
    set_groups(data, groups)
    return data


def _over_posterior(
    problem: Problem, fit: Result, key: str, build: Callable[[Values], Values], seed: Seed
) -> tuple[Arrays, Any]:
    """Evaluate a function of one step on every posterior draw; also return the steps."""
    binding, posterior = problem.binding, groups_of(fit)["posterior"]
    shapes = binding.latent.shapes | binding.fixed.shapes | binding.data.shapes
    function = binding.cached(
        key,
        lambda: BatchFunction(
            problem.program,
            shapes,
            lambda given: build(given | problem.program.priors.draw({}, given)),
        ),
    )
    steps = problem.series.time.get_indexer(posterior.indexes["time"])
    size = (posterior.sizes["chain"], posterior.sizes["draw"])
    rng, rows = np.random.default_rng(resolve_seed(seed)), problem.table()
    parameters = problem.fixed | {name: posterior[name].values for name in binding.free.shapes}
    paths = {name: posterior[name].values for name in problem.program.states}
    outputs: Arrays = {}
    for slot, step in enumerate(steps):
        states = {name: path[:, :, slot] for name, path in paths.items()}
        for name, value in function(
            parameters | states | binding.data.split(rows[step]), size, rng
        ).items():
            if name not in outputs:
                outputs[name] = np.empty((*size, len(steps), *value.shape[2:]))
            outputs[name][:, :, slot] = value
    return outputs, steps


def _add_group(problem: Problem, fit: Result, group: str, arrays: Arrays, steps: Any) -> Result:
    dataset = Labels(problem.program, problem.series.time).dataset((_PATHS, arrays), steps=steps)
    posterior = groups_of(fit)["posterior"]
    dataset = dataset.assign_coords({dim: posterior.indexes[dim] for dim in _PATHS})
    set_groups(fit, {group: dataset})
    return fit


@suggests_keywords
def sample_posterior_predictive(
    model: StateSpaceModel, fit: Result, *, random_seed: Seed = None
) -> Result:
    """Draw new data at each posterior draw of the parameters and states.

    Parameters
    ----------
    model : StateSpaceModel
        The model that was fitted.
    fit : InferenceData or DataTree
        Its result. It is changed in place.
    random_seed : int or Generator, optional
        Source of randomness.

    Returns
    -------
    InferenceData or DataTree
        ``fit``, with the group ``posterior_predictive`` on the steps that its posterior has.
    """
    problem = problem_of(model, fit)
    block = problem.program.observation

    def build(scope: Values) -> Values:
        return {name: value for name, value in block.draw(scope).items() if name in block.random}

    draws, steps = _over_posterior(problem, fit, "posterior predictive", build, random_seed)
    typed = Labels(problem.program, problem.series.time).typed(draws)
    return _add_group(problem, fit, "posterior_predictive", typed, steps)


def compute_log_likelihood(model: StateSpaceModel, fit: Result) -> Result:
    """Evaluate ``log p(y_t | x_t, parameters)`` at each posterior draw.

    Parameters
    ----------
    model : StateSpaceModel
        The model that was fitted.
    fit : InferenceData or DataTree
        Its result. It is changed in place.

    Returns
    -------
    InferenceData or DataTree
        ``fit``, with the group ``log_likelihood``: a value for each step and observed variable,
        which is 0 where the variable is missing.
    """
    problem = problem_of(model, fit)
    block, gaps = problem.program.observation, problem.binding.gaps
    _missing.require_closed_form(block, gaps)

    def build(scope: Values) -> Values:
        terms = _missing.log_likelihood_terms(block, scope, scope, gaps)
        return {name: np.asarray(each.sum(), dtype=object) for name, each in terms.items()}

    values, steps = _over_posterior(problem, fit, "log likelihood", build, 0)
    return _add_group(problem, fit, "log_likelihood", values, steps)
