"""Simulated series, predictive draws and pointwise log-likelihoods."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from seqmc._compat import Result, groups_of, make_result, set_groups
from seqmc._errors import ModelError, check_choice, warn
from seqmc.inference._base.options import check_count, suggests_keywords
from seqmc.inference._base.problem import Problem, bind, make_problem, on_clock
from seqmc.inference._base.result import Arrays, Labels, data_groups, describe
from seqmc.inference._base.seeds import Seed, resolve_seed
from seqmc.inference._calls import panel_draws
from seqmc.inference._calls.fit_constraints import is_constrained
from seqmc.inference._calls.recovered import (
    PATHS,
    declared,
    is_fit,
    known_states,
    posterior_of,
    problem_of,
)
from seqmc.inference._calls.scored import (
    check_coverage,
    check_terms,
    set_log_likelihood,
    set_predictive,
)
from seqmc.inference._calls.simulation import run_forward
from seqmc.inference._method.method import derived_parameters
from seqmc.inference._panel.fitted import fitted_priors, over_units
from seqmc.inference._panel.results import is_panel, join_datasets, units_of
from seqmc.models._inputs import series as _series
from seqmc.models._inputs.columns import TIME_INPUT, Column, common_time, read_inputs
from seqmc.models._inputs.params import read_params
from seqmc.models._model import StateSpaceModel
from seqmc.models._program import missing
from seqmc.models._program.batch import BatchFunction
from seqmc.models._program.layout import Values


def without_data(
    model: StateSpaceModel, steps: Any, inputs: Any, params: Any, start: Any = None
) -> Problem:
    """Pose a problem that has a time index and inputs, and nothing observed."""
    plain = steps_alone(model, steps, inputs, params)
    program, series = on_clock(plain.model, plain.program, plain.series, start)
    return Problem(plain.model, bind(program, plain.fixed), series, plain.fixed)


def steps_alone(
    model: StateSpaceModel, steps: Any, inputs: Any, params: Any, *, as_is: bool = False
) -> Problem:
    """Do as `without_data`, but leave the series off its clock, since its times may yet change."""
    model = declared(model)
    program, columns = read_inputs(model, inputs)
    index = steps if isinstance(steps, pd.Index) else None
    length = check_count("steps", steps if index is None else len(index))
    clock = {"steps": Column(np.zeros(length), index, whole=True)}
    time = common_time(clock | columns)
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
    start: Any = None,
    units: Mapping[str, Any] | str | None = None,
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
    start : number, date or str, optional
        The time of the initial states, if it is before the first step.
    units : dict or str, optional
        Simulate a panel: its dimension and labels, as in ``{"site": ["a", "b"]}``, or the name of
        one of the model's ``coords``. ``steps``, ``params``, ``inputs`` and ``start`` may then be
        given by unit.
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
    if units is not None and isinstance(model, StateSpaceModel):
        seed = resolve_seed(random_seed)
        call = {"params": params, "inputs": inputs, "start": start, "seed": seed}
        panel = panel_draws.simulate_panel(without_data, model, steps, units, draws, **call)
        return panel.assign_attrs(random_seed=seed)
    problem, seed = without_data(model, steps, inputs, params, start), resolve_seed(random_seed)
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
    series = problem.series
    supplied = {k: series.inputs[k] for k in problem.program.supplied if k not in series.curves}
    supplied = {TIME_INPUT if k == "time" else k: v for k, v in supplied.items()}
    dataset = labels.dataset(
        ((*leading, "time"), data | states),
        (("time",), labels.typed(supplied)),
        (leading, parameters),
        ((), labels.typed(problem.fixed)),
    )
    return dataset.assign(labels.curves(series)).assign_attrs(random_seed=seed)


@suggests_keywords
def sample_prior_predictive(
    model: StateSpaceModel,
    data: Any,
    *,
    params: Mapping[str, ArrayLike] | None = None,
    inputs: Any = None,
    start: Any = None,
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
    start : number, date or str, optional
        As for `sample`, unless ``data`` is a result.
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
        if params is not None or inputs is not None or start is not None:
            raise ModelError("A result brings its own params and inputs. Pass its data instead.")
        if is_panel(data):
            return _panel_prior(model, data, check_count("draws", draws), resolve_seed(random_seed))
        problem = problem_of(model, data)
        if is_constrained(data):
            warn(
                "The prior is that of the model as declared, without the fit's constraints. To "
                "make bounds part of the prior, declare them with pm.Truncated or pm.Censored."
            )
    elif isinstance(data, int | np.integer | pd.Index):
        problem = without_data(model, data, inputs, params, start)
    else:
        problem = make_problem(declared(model), data, inputs, params, start=start)
    seed, labels = resolve_seed(random_seed), Labels(problem.program, problem.series.time)
    parameters, states, observed = (
        labels.typed({name: values[None] for name, values in part.items()})
        for part in _prior_draws(problem, check_count("draws", draws), seed)
    )
    groups = {
        "prior": labels.dataset((PATHS[:2], parameters), (PATHS, states)),
        "prior_predictive": labels.dataset((PATHS, observed)),
    }
    if not is_fit(data):
        return make_result(groups | data_groups(problem, labels), describe(problem, seed))
    set_groups(data, groups)
    return data


def _panel_prior(model: StateSpaceModel, fit: Result, draws: int, seed: int) -> Result:
    problems = over_units(lambda single, own, *_: problem_of(single, own), model, fit, seed)
    observed = list(problems[0].binding.observed.shapes)
    made = panel_draws.draw_prior(problems, *fitted_priors(model, fit), units_of(fit), draws, seed)
    set_groups(fit, {"prior": made.drop_vars(observed), "prior_predictive": made[observed]})
    return fit


def _over_posterior(
    problem: Problem, fit: Result, key: str, build: Callable[[Values], Values], seed: Seed
) -> tuple[Arrays, Any]:
    """Evaluate a function of one step on every posterior draw; also return the steps."""
    binding, posterior = problem.binding, posterior_of(problem, fit)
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
    paths = known_states(problem, posterior)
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


def _labelled(problem: Problem, fit: Result, arrays: Arrays, steps: Any) -> xr.Dataset:
    dataset = Labels(problem.program, problem.series.time).dataset((PATHS, arrays), steps=steps)
    posterior = groups_of(fit)["posterior"]
    return dataset.assign_coords({dim: posterior.indexes[dim] for dim in PATHS})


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
        If `compute_log_likelihood` has left out missing points, so does this group, and
        ``predictions`` has them all.
    """
    if is_panel(fit):
        parts = over_units(_predictive, model, fit, random_seed)
        set_predictive(fit, join_datasets(parts, units_of(fit)))
    else:
        set_predictive(fit, _predictive(model, fit, random_seed))
    return fit


def _predictive(model: StateSpaceModel, fit: Result, seed: Seed, _unit: int = 0) -> xr.Dataset:
    problem = problem_of(model, fit)
    block = problem.program.observation

    def build(scope: Values) -> Values:
        return {name: value for name, value in block.draw(scope).items() if name in block.random}

    draws, steps = _over_posterior(problem, fit, "posterior predictive", build, seed)
    typed = Labels(problem.program, problem.series.time).typed(draws)
    return _labelled(problem, fit, typed, steps)


@suggests_keywords
def compute_log_likelihood(model: StateSpaceModel, fit: Result, *, per: str = "step") -> Result:
    """Evaluate ``log p(y_t | x_t, parameters)`` at each posterior draw.

    ArviZ would score a missing point, so those are left out, and ``observed_data`` and
    ``posterior_predictive`` are cut to match. The groups ``observed_series`` and ``predictions``
    then hold them whole.

    Parameters
    ----------
    model : StateSpaceModel
        The model that was fitted.
    fit : InferenceData or DataTree
        Its result. It is changed in place.
    per : {"step", "value"}, default "step"
        What counts as a point of a variable with several components: all that a step has, or each
        one. ``az.loo_pit`` needs ``"value"`` for such data, and that needs independent components.

    Returns
    -------
    InferenceData or DataTree
        ``fit``, with the group ``log_likelihood``: a value for each observed point of a variable.

    Warns
    -----
    SamplingWarning
        If the history is thinned, so that only some steps are scored, or the fit is of a
        different model.
    """
    check_choice("per", per, ("step", "value"))
    if is_panel(fit):
        parts = over_units(lambda single, own, *_: _terms(single, own, per), model, fit, 0)
        terms = join_datasets([each for each, _ in parts], units_of(fit))
        set_log_likelihood(fit, terms, parts[0][1])
    else:
        set_log_likelihood(fit, *_terms(model, fit, per))
    return fit


def _terms(model: StateSpaceModel, fit: Result, per: str) -> tuple[xr.Dataset, list[str]]:
    """Return the log-likelihood at every point, and the names of the discrete variables."""
    problem = problem_of(model, fit)
    block, gaps = problem.program.observation, problem.binding.gaps
    check_terms(problem, per)

    def build(scope: Values) -> Values:
        terms = missing.log_likelihood_terms(block, scope, scope, gaps)
        if per == "value":
            return terms
        return {name: np.asarray(each.sum(), dtype=object) for name, each in terms.items()}

    values, steps = _over_posterior(problem, fit, f"log likelihood per {per}", build, 0)
    for name in (name for name, terms in values.items() if np.isnan(terms).any()):
        raise ModelError(
            f"{name!r} has no density given the states: it has no noise of its own, or an invalid "
            "parameter. Use sq.compare and sq.predictive_checks, which integrate the states out."
        )
    check_coverage(problem, steps)
    discrete = [name for name, each in block.random.items() if each.discrete]
    return _labelled(problem, fit, values, steps), discrete
