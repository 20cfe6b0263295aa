"""One table that says whether a run can be trusted, and what to do if not."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from seqmc._compat import Result, groups_of
from seqmc._errors import DataError
from seqmc.evaluation._base.evidence import (
    TRUSTED_SPREAD,
    Evidence,
    doubts_of,
    effort_of,
    evidence_of,
    group,
    is_deterministic,
    is_sum,
)
from seqmc.evaluation._base.steps import Steps
from seqmc.evaluation._diagnostics import draws
from seqmc.inference._base.replicates import pool
from seqmc.inference._panel.results import Cutter, is_panel
from seqmc.io._storage.results import result_of
from seqmc.models._inputs.units import listed

_FEW_ANCESTORS = 20
_FEW_DRAWS = 100
_LARGEST_RHAT = 1.05
#: The units of a panel whose paths are examined: those whose weights are the most uneven.
_EXAMINED = 6
#: Each choice's row, and the attributes that hold its reason and its size.
_CHOICES = (
    ("choice of filter", "method_choice", "n_particles"),
    ("choice of inner filter", "inner_reason", "state_particles"),
    ("choice for the evidence", "evidence_choice", "evidence_particles"),
    ("route to the evidence", "evidence_route", "replicates"),
    ("check by a second route", "check", ""),
)


class _Row(NamedTuple):
    check: str
    value: float
    status: str
    advice: str


def _judged(check: str, value: float, passed: bool, meaning: str, remedy: str) -> _Row:
    if passed:
        return _Row(check, float(value), "ok", meaning)
    return _Row(check, float(value), "warning", f"{meaning} {remedy}")


def _skipped(check: str, reason: str) -> _Row:
    return _Row(check, np.nan, "skipped", reason)


def diagnose(fit: Result, *, precision: float | None = None) -> pd.DataFrame:
    """Check a run's weights, ancestry, evidence and posterior draws.

    Parameters
    ----------
    fit : InferenceData, DataTree or DipoleEstimates
        A result of any method, fresh or loaded from a file.
    precision : float, optional
        The Monte Carlo error wanted of the log evidence, in nats: the ``mcse`` of `compare`. By
        default the ``precision`` that the fit was asked for, or else 0.1.

    Returns
    -------
    DataFrame
        A row per check, with the columns ``check``, ``value``, ``status`` and ``advice``. The
        status is ``"ok"``, ``"warning"``, ``"info"`` for a figure that is not judged, or
        ``"skipped"``, with the value NaN, where the result does not allow the check. A panel's
        rows are those of the worst unit, which they name, except for the evidence error.

    See Also
    --------
    compare : The evidences of several models.
    """
    fit = result_of(fit)
    stats = group(fit, "sample_stats")
    precision = fit.attrs.get("precision", 0.1) if precision is None else precision
    is_number = isinstance(precision, int | float | np.number) and not isinstance(precision, bool)
    if not is_number or not 0 < precision < np.inf:
        raise DataError(f"precision must be a positive number of nats; got {precision!r}.")
    if is_panel(fit):
        return pd.DataFrame(_panel(fit, precision))
    if fit.attrs.get("method") == "enkf":
        rows = list(_ensemble(fit, stats, precision))
    else:
        rows = [_weights(fit, stats), _ancestors(fit, stats), *_evidence(fit, precision)]
    return pd.DataFrame([*rows, *_doubts(fit), *_draws(fit), *_choices(fit)])


def _panel(fit: Result, precision: float) -> list[_Row]:
    cutter, by_check = Cutter(fit), dict[str, dict[int, _Row]]()
    lowest = []
    for unit in range(len(cutter)):
        stats = group(own := cutter[unit], "sample_stats")
        rows = [_weights(own, stats), _ancestors(own, stats)]
        lowest.append(rows[0].value)
        if own.attrs.get("method") == "enkf":
            rows = list(_ensemble(own, stats, precision))[:2]
        for row in (*rows, *(_choices(own) if is_sum(fit) else ())):
            by_check.setdefault(row.check, {})[unit] = row
    posterior = group(fit, "posterior")
    states = [name for name in json.loads(fit.attrs["states"]) if name in posterior]
    for unit in np.argsort(lowest, kind="stable")[:_EXAMINED].tolist():
        own = cutter[unit]
        for row in _draws(own if is_sum(fit) else fit, group(own, "posterior")[states]):
            by_check.setdefault(row.check, {})[unit] = row
    rows = [_worst(each, cutter) for each in by_check.values()]
    if is_sum(fit):
        return [*rows[:2], *_total(fit, precision), *_doubts(fit), *rows[2:]]
    shared = _draws(fit, posterior.drop_vars(states))
    return [*_evidence(fit, precision), *_doubts(fit), *shared, *rows, *_choices(fit)]


def _worst(rows: dict[int, _Row], cutter: Cutter) -> _Row:
    """Return one row for a check of several units."""
    warned = [unit for unit, row in rows.items() if row.status == "warning"]
    among = warned or [unit for unit, row in rows.items() if row.status != "skipped"]
    if not among:
        return next(iter(rows.values()))
    sign = -1 if rows[among[0]].check.startswith(("chain", "innovations", "inflation")) else 1
    row = rows[unit := min(among, key=lambda unit: sign * rows[unit].value)]
    others = cutter.units.labels[[each for each in warned if each != unit]].tolist()
    also = f" The same holds for {listed(others)}." if others else ""
    return row._replace(advice=f"In {cutter.units.name(unit)}: {row.advice}{also}")


def _total(fit: Result, precision: float) -> Iterator[_Row]:
    """Judge the sum of the units' evidences."""
    yield next(_evidence(fit, precision))
    found = evidence_of(fit)
    if not found.mcse > 0:
        return
    name, noisiest = max(found.units.items(), key=lambda item: item[1].mcse)
    yield _Row("largest error of a unit", noisiest.mcse, "info", f"In {name}, in nats.")
    if found.replicates:
        yield _replicates(found, precision)
        return
    meaning = "The largest standard deviation of one chain's estimate for a unit, in nats."
    remedy = "The evidence is probably too low, and its error unreliable. Pass precision=."
    is_steady = found.sd <= TRUSTED_SPREAD
    yield _judged("chain disagreement: log evidence", found.sd, is_steady, meaning, remedy)
    yield _effort(fit, found, precision)


def _ensemble(fit: Result, stats: xr.Dataset, precision: float) -> Iterator[_Row]:
    """Judge an ensemble, which has no weights or ancestors, and whose bias outweighs its noise."""
    seen = sum(int(each.count()) for each in group(fit, "observed_data").values())
    ratio = float(stats["squared_innovation"].sum("time").max()) / seen
    meaning = "The mean squared innovation of the worst chain; 1 is right."
    remedy = "Use more members or localization=, and check the model's noise."
    yield _judged("innovations", ratio, ratio <= 1.25 + 4 * math.sqrt(2 / seen), meaning, remedy)
    meaning = f"The mean factor on the deviations of {fit.attrs['n_particles']:,} members."
    yield _Row("inflation", float(stats["inflation"].mean()), "info", meaning)
    error = evidence_of(fit).mcse
    if np.isnan(error):
        yield _Row("evidence error", np.nan, "warning", "Unknown with one chain: run several.")
        return
    meaning = f"The mcse of compare, in nats; {precision:g} is wanted. It leaves out the bias."
    remedy = (
        "More members lessen both, but slowly. Compare models at equal settings, and trust only "
        "differences that are far larger."
    )
    yield _judged("evidence error", error, error <= precision, meaning, remedy)


def _choices(fit: Result) -> Iterator[_Row]:
    """Say what the pilots chose and why, with the particles that it got."""
    for check, key, size in _CHOICES:
        if key in fit.attrs:
            yield _Row(check, float(fit.attrs.get(size, np.nan)), "info", f"{fit.attrs[key]}.")


def _doubts(fit: Result) -> Iterator[_Row]:
    for number, doubt in enumerate(doubts_of(fit), 1):
        yield _Row(f"doubt {number} of the evidence", np.nan, "warning", doubt)


def _weights(fit: Result, stats: xr.Dataset) -> _Row:
    check, particles = "smallest ESS of the weights", fit.attrs.get("n_particles", 0)
    if "ess" not in stats or stats["ess"].isnull().all():
        return _skipped(check, "This method keeps no weighted particles.")
    typical = stats["ess"].median("chain")
    step = int(np.nanargmin(typical.to_numpy()))
    guided = ", method='guided'" if fit.attrs.get("method") == "bootstrap" else ""
    apart = " The evidence does not rest on them." * ("log_evidence_replicates" in stats)
    return _judged(
        check,
        float(typical[step]),
        float(typical[step]) >= max(10, 0.002 * particles),
        f"Of {particles:,} particles, in the median chain, at time {stats.indexes['time'][step]}.",
        f"The weights collapsed.{apart} Check that observation; use heavier tails{guided} or more "
        "particles.",
    )


def _ancestors(fit: Result, stats: xr.Dataset) -> _Row:
    check, history = "distinct ancestors", groups_of(fit).get("particles", xr.Dataset())
    if fit.attrs.get("evidence_method") == "dipole_window":
        return _skipped(check, "The posterior draws do not descend from the filter's particles.")
    if "distinct_ancestors" in stats and stats["distinct_ancestors"].notnull().any():
        count = _fewest(stats["distinct_ancestors"])
    elif "ancestor" in history and history.sizes["time"] > 1:
        counts = []
        for chain in range(history.sizes["chain"]):
            parents = Steps(history["ancestor"].isel(chain=chain))
            alive = np.arange(history.sizes["particle"])
            for t in range(len(parents) - 1, 0, -1):
                alive = np.unique(parents[t][alive])
            counts.append(len(alive))
        count = float(np.median(counts))
    else:
        return _skipped(check, "The result holds no genealogy.")
    meaning = "Of the posterior draws, at the first step kept, in the median chain."
    paths = _fewest(stats["distinct_draws"]) if "distinct_draws" in stats else 0
    if count < _FEW_ANCESTORS <= paths:
        return _Row(check, count, "ok", f"{meaning} The posterior paths are more varied.")
    return _judged(
        check,
        count,
        count >= _FEW_ANCESTORS,
        meaning,
        "Paths traced through them understate early uncertainty: use a smoother or more "
        "particles. Filtered values are not affected.",
    )


def _fewest(counts: xr.DataArray) -> float:
    return float(counts.min([dim for dim in counts.dims if dim != "chain"]).median())


def _evidence(fit: Result, precision: float) -> Iterator[_Row]:
    check = "evidence error"
    if fit.attrs.get("evidence") == "none":
        yield _skipped(check, "The run estimated no evidence.")
        return
    found = evidence_of(fit)
    if is_deterministic(fit):
        if fit.attrs.get("evidence") == "exact":
            yield _Row(check, 0.0, "ok", "The evidence is exact.")
        else:
            advice = "No Monte Carlo error, but a bias of unknown size: try a particle method."
            yield _Row(check, 0.0, "warning", advice)
        return
    if np.isnan(found.mcse):
        yield _Row(check, np.nan, "warning", "Unknown with one chain: run several.")
    else:
        meaning = f"The mcse of compare, in nats; {precision:g} is wanted."
        if fit.attrs.get("evidence") == "approximate":
            meaning += " It leaves out the bias of this approximate method."
        yield _judged(check, found.mcse, found.mcse <= precision, meaning, "Run longer, as below.")
    if found.replicates > 1:
        yield _replicates(found, precision)
        return
    yield from _sources_of_error(fit, found)
    yield _effort(fit, found, precision)


def _replicates(found: Evidence, precision: float) -> _Row:
    check, used = "replicates needed", found.replicates
    needed = math.ceil(used * min(max(found.mcse / precision, 0.3), 1e100) ** 2)
    meaning = f"For an error of {precision:g}; the evidence is the mean of {used:,}."
    remedy = f"Run again with precision={precision:g}, and a budget that allows for them."
    return _judged(check, needed, found.mcse <= precision, meaning, remedy)


def _sources_of_error(fit: Result, found: Evidence) -> Iterator[_Row]:
    chains, single, effort = len(found.chains), found.single, effort_of(fit)[0]
    between, within = "evidence error between chains", "evidence error from single runs"
    if chains == 1:
        yield _skipped(between, "It needs several chains.")
    else:
        advice = f"From the spread of {chains} chains, widened for their number."
        yield _Row(between, float(pool(found.chains)[1]), "info", advice)
    if single is None:
        yield _skipped(within, "This method's run does not show its own error.")
    elif single.crude:
        advice = "From the weights alone, without a full history of particles; often too small."
        yield _Row(f"{within} (crude)", single.sd / math.sqrt(chains), "info", advice)
    else:
        source = "the pilots" if "pilot_sd" in fit.attrs else "the particles' genealogy"
        yield _Row(within, single.sd / math.sqrt(chains), "info", f"From {source}.")
    if chains > 1:
        yield _judged(
            "chain disagreement: log evidence",
            found.spread,
            found.spread <= TRUSTED_SPREAD,
            "The standard deviation between chains, in nats.",
            f"The evidence is probably too low, and its error unreliable. Use more {effort}.",
        )


def _effort(fit: Result, found: Evidence, precision: float) -> _Row:
    """Scale the run to the precision: the variance falls as one over the effort."""
    what, used = effort_of(fit)
    check, chains = f"{what} needed", len(found.chains)
    error = found.mcse if chains > 1 or not found.single else np.fmax(found.mcse, found.single.sd)
    if not used or not np.isfinite(error) or not np.isfinite(found.sd):
        return _skipped(check, "It needs an estimate of the error.")
    factor = max((error / precision) ** 2, (found.sd / TRUSTED_SPREAD) ** 2)
    # Far below the size that was run, the law of one over the effort is not to be trusted.
    needed = math.ceil(used * max(factor, 0.1))
    is_rough = found.sd > TRUSTED_SPREAD or np.isnan(found.mcse)
    return _judged(
        check,
        needed,
        needed <= used,
        f"For an error of {precision:g} with {chains} chain(s); the run had {used:,}.",
        f"Run again with {what}={needed}" + (" or more, and check again." if is_rough else "."),
    )


def _draws(fit: Result, posterior: xr.Dataset | None = None) -> Iterator[_Row]:
    posterior = groups_of(fit).get("posterior", xr.Dataset()) if posterior is None else posterior
    if posterior.sizes.get("draw", 0) < draws.FEWEST_DRAWS:
        yield _skipped("effective draws", "The result holds too few posterior draws.")
        return
    chains, length = posterior.sizes["chain"], posterior.sizes["draw"]
    # More draws of an ensemble are only more combinations of the same members.
    ensemble = "Use more members." * (fit.attrs.get("method") == "enkf")
    for name, variable in posterior.items():
        # Where the number of dipoles varies, a slot means different things in different draws.
        if "dipole" in variable.dims and "count" in posterior:
            continue
        check, columns = f"effective draws: {name}", draws.columns_of(variable)
        continuous = variable.dtype.kind == "f"
        if not columns.size:
            yield _skipped(check, "All draws are equal: it is certain, or the draws collapsed.")
            continue
        if is_deterministic(fit):
            yield _Row(check, float(chains * length), "ok", "The draws are independent.")
        elif chains == 1 and not continuous:
            yield _skipped(check, "Copies of a discrete value show only with several chains.")
        else:
            effective = draws.effective_draws(columns, continuous=continuous)
            meaning = f"Of {chains * length:,}, allowing for copies and for the chains' spread."
            remedy = ensemble or "Use more particles, draws or chains."
            yield _judged(check, effective, effective >= _FEW_DRAWS, meaning, remedy)
        yield _Row(
            f"ArviZ's ESS: {name}",
            float(np.fmin.reduce(draws.by_arviz("ess", columns))),
            "info",
            "It sees autocorrelation only, so it overstates resampled draws.",
        )
        if chains > 1 and not is_deterministic(fit):
            rhat = float(np.fmax.reduce(draws.by_arviz("rhat", columns)))
            meaning = "The largest R-hat."
            remedy = ensemble or "Use more particles, or longer Markov chains."
            yield _judged(
                f"chain disagreement: {name}", rhat, rhat <= _LARGEST_RHAT, meaning, remedy
            )
