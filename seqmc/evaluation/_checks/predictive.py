"""Checks of a model against its one-step-ahead predictions.

If the model is right, the probability integral transforms ``P(Y_t <= y_t | earlier data)`` of one
component are independent and uniform, whatever its distribution. All the tests use these alone.
"""

from __future__ import annotations

import numpy as np
import xarray as xr
from scipy import special, stats

from seqmc._compat import Result
from seqmc.evaluation._base.evidence import Array
from seqmc.evaluation._checks.predictions import predict
from seqmc.inference._base.options import check_count, suggests_keywords
from seqmc.inference._base.result import Labels
from seqmc.inference._base.seeds import Seed, resolve_seed
from seqmc.inference._calls.fit_constraints import constraints_of
from seqmc.inference._calls.recovered import problem_of
from seqmc.inference._choice import adapted
from seqmc.inference._method.method import Method
from seqmc.inference._panel.fitted import join_with_attrs, over_units
from seqmc.inference._panel.results import is_panel, units_of
from seqmc.models._model import StateSpaceModel

TESTS = ("uniformity", "autocorrelation", "squares")
#: With fewer observations the tests' chi-squared laws do not hold.
FEWEST = 10
_DEGREES = np.arange(1, 5)


def autocorrelations(pit: Array, lags: int, squares: bool) -> tuple[Array, Array]:
    """Return correlations at lags from 1, and their sd under independence. NaN is skipped.

    They are of the normal scores, or of the ranks of their squares, which no outlier can sway.
    """
    values, seen = special.ndtri(np.clip(pit, 1e-16, 1 - 1e-16)), ~np.isnan(pit)
    values = stats.rankdata(values[seen] ** 2) if squares else values[seen]
    centred, count = np.zeros(len(pit)), seen.sum()
    centred[seen] = values - values.mean()
    products, pairs = (
        np.array([each[lag:] @ each[:-lag] for lag in range(1, lags + 1)])
        for each in (centred, 1.0 * seen)
    )
    return products / max(float(centred @ centred), 1e-300), np.sqrt(pairs / (count * (count + 2)))


def _tests(pit: Array, lags: int) -> Array:
    """Return the statistic and the p-value (2, test) of one component."""
    present = pit[~np.isnan(pit)]
    if len(present) < FEWEST:
        return np.full((2, len(TESTS)), np.nan)
    # Neyman's smooth test: the four terms look at location, spread, skew and tails.
    terms = special.eval_legendre(_DEGREES[:, None], 2 * present - 1).mean(axis=1)
    values, degrees = [len(present) * (2 * _DEGREES + 1) @ terms**2], [len(_DEGREES)]
    for squares in (False, True):
        found, sd = autocorrelations(pit, lags, squares)
        values.append(((found[sd > 0] / sd[sd > 0]) ** 2).sum())
        degrees.append(int((sd > 0).sum()))
    return np.array([values, stats.chi2.sf(values, degrees)])


def _of_panel(parts: list[xr.Dataset], fit: Result, seed: int) -> xr.Dataset:
    """Join the units' checks. The worst unit is tested, and so is each test's sum over units."""
    units, own = units_of(fit), np.array([part.attrs["p_value"] for part in parts])
    names = [name for name in parts[0] if str(name).endswith("_pvalue")]
    table = np.array([np.concatenate([np.ravel(part[k]) for k in names]) for part in parts])
    counts, overall = (~np.isnan(table)).sum(axis=0), np.nan
    if counts.any():
        # Fisher's combination, which holds because the units are independent.
        sums = -2 * np.nansum(np.log(np.maximum(table, 1e-300)), axis=0)
        joint = stats.chi2.sf(sums, 2 * counts)[counts > 0]
        worst = np.nanmin(own) * (~np.isnan(own)).sum()
        overall = min(1.0, 2 * float(min(worst, joint.min() * len(joint))))
    lags = max(part.attrs["lags"] for part in parts)
    joined = join_with_attrs(parts, units, p_value=overall, lags=lags, random_seed=seed)
    return joined.assign(unit_p_value=(units.dim, own))


@suggests_keywords
def predictive_checks(
    model: StateSpaceModel,
    fit: Result,
    *,
    draws: int = 4000,
    lags: int | None = None,
    method: str | Method | None = None,
    random_seed: Seed = None,
) -> xr.Dataset:
    """Compare each observation with its prediction from the data before it.

    Parameters
    ----------
    model : StateSpaceModel
        The model that was fitted.
    fit : InferenceData or DataTree
        Its result. Unless that has the particles of every step, the series is filtered again, with
        free parameters at draws from their posterior.
    draws : int, default 4000
        Simulated observations per step. The Kalman filter needs none.
    lags : int, optional
        Lags in the tests of autocorrelation. By default a fifth of the steps, up to 10.
    method : Constrained or "unconstrained", optional
        For a constrained fit. Its numeric bounds apply by default; pass its method again if that
        has functions. ``"unconstrained"`` uses the model as declared.
    random_seed : int or Generator, optional
        Source of randomness.

    Returns
    -------
    xarray.Dataset
        For each observed variable ``y``: ``y_pit``, ``y_mean``, ``y_sd`` and ``y_residual`` over
        ``time``, and ``y_statistic`` and ``y_pvalue`` over ``test``. ``attrs["p_value"]`` is the
        least p-value times their number. ``attrs["source"]`` and ``attrs["parameters"]`` say where
        the predictions came from. A panel's variables have its units too, with ``unit_p_value``
        for each; its ``p_value`` also notices a small misfit that many units share.

    Raises
    ------
    ModelError
        If the fit is of another model, or has constraints that need ``method``.
    """
    constrained, seed = constraints_of(fit, method), resolve_seed(random_seed)
    model = adapted(model, constrained) if constrained else model
    if is_panel(fit):

        def check(single: StateSpaceModel, own: Result, seed: int, _: int) -> xr.Dataset:
            return predictive_checks(
                single, own, draws=draws, lags=lags, method=method, random_seed=seed
            )

        return _of_panel(over_units(check, model, fit, seed), fit, seed)
    problem = problem_of(model, fit)
    steps, layout = len(problem.series), problem.binding.observed
    lags = min(max(steps // 5, 1), 10) if lags is None else check_count("lags", lags)
    draws = check_count("draws", draws, least=2)
    found, attrs = predict(problem, fit, draws, np.random.default_rng([seed, 3]), constrained)

    y = layout.join(problem.series.observed, (steps,))
    pit = np.where(np.isnan(y) | np.isnan(found.mean), np.nan, found.pit)
    with np.errstate(divide="ignore", invalid="ignore"):  # a prediction may be certain
        residual = (y - found.mean) / found.sd
    statistic, pvalue = np.stack([_tests(column, lags) for column in pit.T], axis=-1)

    def named(**tables: Array) -> dict[str, Array]:
        return {f"{k}_{end}": v for end in tables for k, v in layout.split(tables[end]).items()}

    dataset = Labels(problem.program, problem.series.time).dataset(
        (("time",), named(pit=pit, mean=found.mean, sd=found.sd, residual=residual)),
        (("test",), named(statistic=statistic, pvalue=pvalue)),
    )
    made = pvalue[~np.isnan(pvalue)]
    overall = min(1.0, float(made.min()) * len(made)) if len(made) else np.nan
    return dataset.assign_coords(test=list(TESTS)).assign_attrs(
        attrs, p_value=overall, lags=lags, random_seed=seed
    )
