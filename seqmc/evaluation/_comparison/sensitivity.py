"""How evidences and Bayes factors depend on the priors, without fitting again.

The evidence under a prior q is that under the fitted prior p times the posterior mean of q / p.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

from seqmc._compat import Result
from seqmc._errors import DataError, ModelError, quoted, suggest
from seqmc.evaluation._base.evidence import Array
from seqmc.evaluation._comparison.comparable import check_comparable, check_names
from seqmc.evaluation._comparison.compare import compare
from seqmc.evaluation._comparison.priors import FittedPrior
from seqmc.evaluation._diagnostics.draws import effective_draws

if TYPE_CHECKING:
    from seqmc.models._model import StateSpaceModel

_AS_FITTED = "as fitted"
_FEW_DRAWS = 50
#: Weights whose tail has a larger Pareto shape have no variance.
_HEAVY_TAIL = 0.5


class _Change(NamedTuple):
    """What another prior does to a log evidence."""

    nats: float = 0.0
    mcse: float = 0.0
    warning: str = ""


def prior_sensitivity(
    models: Mapping[str, StateSpaceModel],
    fits: Mapping[str, Result],
    *,
    parameters: Sequence[str] | None = None,
    scales: Sequence[float] = (0.5, 2.0),
    priors: Mapping[str, Callable[..., Any] | Mapping[str, Callable[..., Any]]] | None = None,
) -> pd.DataFrame:
    """Show how the evidences and Bayes factors change under other priors.

    The posterior draws are reweighted, so nothing is fitted again. A change applies to every model
    in which the parameter is free.

    Parameters
    ----------
    models : dict of str to StateSpaceModel
        The models that were fitted, by name.
    fits : dict of str to InferenceData or DataTree
        Their results on the same data, by the same names.
    parameters : sequence of str, optional
        The parameters whose priors to scale, one at a time. By default all that are free and
        continuous, or none if ``priors`` is given.
    scales : sequence of float, default (0.5, 2)
        Factors for a prior's width. One that peaks at its only bound, such as a half-normal, is
        scaled from that bound. Any other is stretched about its centre, on the unconstrained scale.
    priors : dict, optional
        Alternatives, by the labels to show. Each is a ``priors`` function, or a dict of them by
        model name. Parameters that a function does not declare keep their priors.

    Returns
    -------
    DataFrame
        Indexed by ``prior`` and ``model``, starting with ``"as fitted"``, with the columns

        ``log_evidence``, ``log_bayes_factor``
            Under that prior. Bayes factors are against the model that is best as fitted.
        ``evidence_change``, ``bayes_factor_change``
            Their differences from the values as fitted, in nats.
        ``evidence_change_mcse``, ``bayes_factor_change_mcse``
            The Monte Carlo errors of those differences. The ``mcse`` of `compare` comes on top.
        ``warning``
            Why the reweighting is unreliable, or an empty string. If so, fit with that prior.
    """
    fits = check_comparable(fits)
    check_names("models", models, fits)
    base = compare(fits)["log_evidence"]
    fitted = {
        name: FittedPrior(models[name], fit)
        for name, fit in fits.items()
        if json.loads(fit.attrs.get("free_params", "[]"))
    }
    if not fitted:
        raise ModelError("No fit has a free parameter, so no prior matters. Leave out params=.")
    if priors is not None and not isinstance(priors, Mapping):
        raise ModelError("priors must be a dict of functions by label, such as {'vague': priors}.")

    changes: dict[str, dict[str, _Change]] = {_AS_FITTED: {}}
    factors = _read_scales(scales)
    for parameter in _read_parameters([] if priors and parameters is None else parameters, fitted):
        for factor in factors:
            changes[f"{parameter} x {factor:g}"] = {
                name: _reweigh(prior.stretched(parameter, factor))
                for name, prior in fitted.items()
                if parameter in prior.stretchable
            }
    for label, alternative in (priors or {}).items():
        if label in changes:
            raise ModelError(f"The table already has rows called {label!r}. Use another label.")
        changes[label] = _replace(label, alternative, fitted)

    rows, best = {}, base.index[0]
    for label, by_model in changes.items():
        reference = by_model.get(best, _Change())
        for name, log_evidence in base.items():
            own = by_model.get(name, _Change())
            shift = own.nats - reference.nats
            inherited = f"the Bayes factor is unreliable, see {best!r}" if reference.warning else ""
            rows[label, name] = {
                "log_evidence": log_evidence + own.nats,
                "evidence_change": own.nats,
                "evidence_change_mcse": own.mcse,
                "log_bayes_factor": log_evidence - base[best] + shift,
                "bayes_factor_change": shift,
                "bayes_factor_change_mcse": 0
                if name == best
                else np.hypot(own.mcse, reference.mcse),
                "warning": own.warning or inherited,
            }
    index = pd.MultiIndex.from_tuples(list(rows), names=["prior", "model"])
    return pd.DataFrame(list(rows.values()), index=index)


def _read_scales(scales: Any) -> Array:
    try:
        factors = np.asarray(scales, float).ravel()
    except (TypeError, ValueError):
        factors = np.empty(0)
    if not factors.size or not (np.isfinite(factors) & (factors > 0)).all():
        raise ModelError(f"scales must be positive numbers, such as (0.5, 2); got {scales!r}.")
    return factors


def _read_parameters(given: Sequence[str] | None, fitted: Mapping[str, FittedPrior]) -> list[str]:
    known = list(dict.fromkeys(name for prior in fitted.values() for name in prior.stretchable))
    names = known if given is None else [given] if isinstance(given, str) else list(given)
    if given is None and not known:
        raise ModelError("No free parameter has a prior with a width to scale. Give priors=.")
    for name in names:
        if name not in known:
            raise ModelError(
                f"Only the priors of {quoted(known)} can be scaled, not that of {name!r}."
                f"{suggest(name, known)} For a discrete or circular parameter, give priors=."
            )
    return names


def _replace(label: str, alternative: Any, fitted: Mapping[str, FittedPrior]) -> dict[str, _Change]:
    functions = (
        alternative if isinstance(alternative, Mapping) else dict.fromkeys(fitted, alternative)
    )
    changes, declared, known = {}, set[str](), set[str]()
    for name, function in functions.items():
        if name not in fitted or not callable(function):
            raise DataError(
                f"priors[{label!r}] must be a function, or a dict of functions for some of the "
                f"models with free parameters, {quoted(fitted)}; got {alternative!r}."
            )
        prior = fitted[name]
        other = prior.trace(function)
        declared |= other.random.keys()
        known |= prior.priors.variables.keys()
        if other.variables.keys() & set(prior.free):
            changes[name] = _reweigh(*prior.replaced(other))
    if strays := sorted(declared - known):
        raise ModelError(
            f"priors[{label!r}] declares {quoted(strays)}, which no model has."
            + suggest(strays[0], known)
        )
    if not changes:
        raise ModelError(f"priors[{label!r}] declares no parameter that is free in a fit.")
    return changes


def _reweigh(log_ratios: Array, outside: float = 0.0) -> _Change:
    """Average prior ratios (chain, draw), and judge the average."""
    top = log_ratios.max()
    if not np.isfinite(top):
        return _Change(
            np.nan, np.nan, "unreliable, the new prior is zero or undefined at the draws"
        )
    weights = np.exp(log_ratios - top)
    nats = float(top + np.log(weights.mean()))
    weights /= weights.mean()
    mcse, reasons = 0.0, []
    if np.ptp(weights) > 1e-9:
        # A ratio with few values, as of a discrete or uniform prior, repeats without any copying.
        continuous = len(np.unique(weights)) > _FEW_DRAWS and weights.min() > 0
        draws = effective_draws(weights[:, :, None], continuous=continuous)
        mcse = float(weights.std() / np.sqrt(draws))
        useful = min(draws, weights.size / np.mean(weights**2))
        if useful < _FEW_DRAWS:
            reasons.append(f"it rests on about {useful:.0f} draws")
        elif weights.max() > 2 and _tail_shape(weights) > _HEAVY_TAIL:
            reasons.append("the new prior favours values that the draws seldom reach")
    if outside:
        reasons.append(f"{100 * outside:.2g}% of the new prior lies where the fitted one is zero")
    return _Change(nats, mcse, "unreliable, " + " and ".join(reasons) if reasons else "")


def _tail_shape(weights: Array) -> float:
    """Fit a generalised Pareto shape to the largest weights (Zhang and Stephens, 2009)."""
    ordered = np.sort(weights, axis=None)
    count = int(min(0.2 * ordered.size, 3 * np.sqrt(ordered.size)))
    excess = ordered[-count:] - ordered[-count - 1]
    excess = excess[excess > 1e-9]
    if len(np.unique(excess)) < 5:
        return 0.0
    grid = 1 - np.sqrt(40 / (np.arange(40) + 0.5))
    rates = 1 / excess[-1] + grid / (3 * excess[len(excess) // 4])
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    rate = softmax(len(excess) * (np.log(-rates / shapes) - shapes - 1)) @ rates
    return float(np.log1p(-rate * excess).mean())
