"""Plots of a run and of a comparison."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from seqmc._compat import Result, groups_of
from seqmc._errors import DataError, quoted, suggest
from seqmc.evaluation._base.axes import choose, components, legend, literal, new_axes, time_axis
from seqmc.evaluation._base.evidence import Array, group, is_deterministic, statistic
from seqmc.evaluation._base.steps import Steps
from seqmc.evaluation._base.units import plot_units
from seqmc.evaluation._comparison.compare import compare
from seqmc.inference._base.replicates import Z_95, pool
from seqmc.inference._panel.results import is_panel
from seqmc.io._storage.results import result_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_CATEGORIES = 8  # an integer state with more values than this is drawn as a count
_MAX_CLOUD = 20_000  # particles drawn behind a genealogy
_MAX_EDGES = 1000  # lines of descent drawn per step, beyond which they are a solid patch


def plot_filtered(
    fit: Result,
    state: str | None = None,
    *,
    coords: Mapping[str, Any] | None = None,
    prob: float = 0.9,
    observed: bool | str = False,
    ax: Axes | None = None,
) -> Axes:
    """Plot a state's mean and band at each step, given the data up to that step.

    A scalar state with a few integer values is shown as the probability of each, if the result has
    those or the full history. With that history, a band lies between weighted quantiles of all
    chains' particles. Otherwise it is that of a normal distribution with the filtered moments.

    Parameters
    ----------
    fit : InferenceData or DataTree
        A result of `sample`.
    state : str, optional
        A state, or a parameter that the particles carry. By default the first state.
    coords : dict, optional
        The components of a vector state to show, such as ``{"axis": ["north"]}``. Also the
        units of a panel, by default the first six. Each has its own axes, and all are returned.
    prob : float, default 0.9
        The probability within the band.
    observed : bool or str, default False
        Also draw the data: the observed variable of this name, or the first for True.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not 0 < prob < 1:
        raise ValueError(f"prob must lie between 0 and 1, such as 0.9, and is {prob!r}.")
    fit = result_of(fit)
    if is_panel(fit):
        draw = partial(plot_filtered, state=state, prob=prob, observed=observed)
        return plot_units(draw, fit, coords, ax)
    if not (has_steps(fit) or "filtering" in groups_of(fit)):
        _require_steps(fit, "filtered states")
    filtering, groups = group(fit, "filtering"), groups_of(fit)
    known = [str(name).removesuffix("_mean") for name in filtering if str(name).endswith("_mean")]
    state = choose(state, _states_first(fit, known), "filtered state")
    centres = filtering[f"{state}_mean"]
    # The mean of a state that is still flat is arbitrary.
    means = components(centres.where(~np.isinf(filtering[f"{state}_sd"])), state, coords)
    sds = components(filtering[f"{state}_sd"], state, coords)
    history = groups.get("particles", xr.Dataset())
    is_full = state in history and history.sizes["time"] == filtering.sizes["time"]
    clouds = components(history[state], state, coords) if is_full else {}
    draws = history.get(state, groups.get("posterior", xr.Dataset()).get(state))
    is_discrete = draws is not None and draws.dtype.kind in "biu"
    categories = _categories(draws) if draws is not None and is_discrete else np.empty(0)
    is_categorical = 0 < len(categories) <= _MAX_CATEGORIES
    data = _observations(fit, observed, coords)
    shares = _shares(filtering, state, coords) if len(means) == 1 else {}
    if is_categorical and len(clouds) == 1 and f"{state}_probability" not in filtering:
        by_step = [
            np.average(values == categories[:, None], axis=1, weights=weights)
            for values, weights in _weighted(next(iter(clouds.values())), history)
        ]
        shares = dict(zip(categories, np.transpose(by_step), strict=True))
    is_categorical |= bool(shares)

    ax = data_ax = new_axes(ax)
    time = time_axis(ax, filtering["time"])
    entries: list[tuple[Any, str]] = []
    if shares:
        (label,) = means
        areas = ax.stackplot(time, *shares.values(), step="mid", alpha=0.55, linewidth=0)
        entries += [(area, f"{label} = {k}") for area, k in zip(areas, shares, strict=True)]
        ax.set(ylim=(0, 1), ylabel="filtered probability")
        ax.margins(x=0)
    else:
        for label, by_chain in means.items():
            mean = by_chain.mean("chain").to_numpy()
            (line,) = ax.plot(time, mean, drawstyle="steps-mid" if is_discrete else "default")
            if label in clouds:
                low, high = _quantiles(_weighted(clouds[label], history), prob)
                band_name = f"{100 * prob:g}% band"
            elif is_categorical:  # a normal band would say nothing true about a few categories
                entries.append((line, f"{label}: mean"))
                continue
            else:
                variance = (sds[label] ** 2).mean("chain") + by_chain.var("chain")
                half_width = ndtri(0.5 + prob / 2) * np.sqrt(variance.to_numpy())
                low, high = mean - half_width, mean + half_width
                band_name = f"{100 * prob:g}% normal band"
            step: Any = "mid" if is_discrete else None
            band = ax.fill_between(
                time, low, high, color=line.get_color(), alpha=0.22, linewidth=0, step=step
            )
            entries.append(((band, line), f"{label}: mean, {band_name}"))
        ax.set_ylabel(literal(state))

    if data and is_categorical:
        data_ax = ax.twinx()
        data_ax.set_ylabel("data")
    for k, (label, series) in enumerate(data.items()):
        colour = "0.15" if len(data) == 1 else f"C{k}"
        (dots,) = data_ax.plot(time, series, ".", color=colour, markersize=4, zorder=1.5)
        entries.append((dots, f"{label}: data"))
    legend(ax, entries)
    return ax


def _shares(filtering: xr.Dataset, state: str, coords: Mapping[str, Any] | None) -> dict[int, Any]:
    """Return the probability of each value of a state's one component, if the values are few."""
    table = filtering.get(f"{state}_probability")
    if table is None:
        return {}
    dim, shares = table.dims[-1], {}
    for value in table[dim].to_numpy().tolist():
        (share,) = components(table.sel({dim: value}, drop=True), state, coords).values()
        if share.any():
            shares[value] = share.mean("chain").to_numpy()
    return shares if len(shares) <= _MAX_CATEGORIES else {}


def plot_ess(
    fit: Result, *, coords: Mapping[str, Any] | None = None, ax: Axes | None = None
) -> Axes:
    """Plot each chain's effective sample size after weighting, and mark where it resampled.

    A dip towards 1 shows an observation that few particles could explain.

    Parameters
    ----------
    fit : InferenceData or DataTree
        A result of `sample` with a particle method.
    coords : dict, optional
        The units of a panel to show, as in `plot_filtered`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    fit = result_of(fit)
    _require_steps(fit, "weights")
    if is_panel(fit):
        return plot_units(plot_ess, fit, coords, ax)
    if coords:
        raise DataError(
            f"coords names {quoted(coords)}, but the weights go only by chain and time."
        )
    ess = statistic(fit, "ess")
    if np.isnan(ess).all():
        raise DataError(
            f"Method {fit.attrs.get('method')!r} has no particles with weights, and so no "
            "effective sample size. Run sample with a particle method, such as method='bootstrap'."
        )
    resampled = statistic(fit, "resampled") > 0
    ax = new_axes(ax)
    time = time_axis(ax, group(fit, "sample_stats")["time"])
    lines = ax.plot(time, ess.T, color="C0", linewidth=0.9, alpha=0.7)
    at = np.broadcast_to(time, ess.shape)[resampled]
    (dots,) = ax.plot(at, ess[resampled], ".", color="C1", markersize=4)
    entries = [(lines[0], f"each of {len(ess)} chains" if len(ess) > 1 else "chain")]
    entries.append((dots, "resampled"))
    if particles := fit.attrs.get("n_particles"):
        top = ax.axhline(particles, color="0.4", linestyle=":", linewidth=1)
        entries.append((top, f"{particles:,} particles"))
    ax.set_ylim(0.8, 1.5 * max(np.nanmax(ess), particles or 1))
    ax.set(yscale="log", ylabel="effective sample size")
    ax.yaxis.set_major_formatter("{x:,.0f}")
    legend(ax, entries)
    return ax


def plot_genealogy(
    fit: Result,
    state: str | None = None,
    *,
    coords: Mapping[str, Any] | None = None,
    chain: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Plot the ancestral paths of the final particles, over a sample of all particles.

    Where the paths have merged into a few, they no longer describe the state's uncertainty.
    A step shows at most 1,000 of its lines; the legend counts them all.

    Parameters
    ----------
    fit : InferenceData or DataTree
        A result of `sample` that kept at least two steps of its history.
    state : str, optional
        By default the first state.
    coords : dict, optional
        Which component of a vector state to show, by default the first; and a panel's units.
    chain : int, default 0
        The position of the chain to show.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    from matplotlib.collections import LineCollection

    fit = result_of(fit)
    if is_panel(fit):
        return plot_units(partial(plot_genealogy, state=state, chain=chain), fit, coords, ax)
    stats = group(fit, "sample_stats")
    history = groups_of(fit).get("particles")
    if history is None or history.sizes["time"] < 2:
        raise DataError(
            "A genealogy needs the particles of at least two steps. Run sample with a particle "
            "method, such as method='bootstrap', and history='full'."
        )
    if chain not in range(history.sizes["chain"]):
        raise DataError(f"chain must be from 0 to {history.sizes['chain'] - 1}, and is {chain!r}.")
    history = history.isel(chain=chain)
    known = [str(name) for name in history if name not in ("log_weight", "ancestor")]
    state = choose(state, _states_first(fit, known), "state")
    own_dims = [dim for dim in history[state].dims if dim not in ("time", "particle")]
    first = {str(dim): history[dim].to_numpy()[0] for dim in own_dims}
    label, part = next(iter(components(history[state], state, {**first, **(coords or {})}).items()))
    values, ancestors = Steps(part), Steps(history["ancestor"])

    ax = new_axes(ax)
    all_steps = stats["time"]
    time = time_axis(ax, all_steps)[all_steps.to_index().get_indexer(history["time"].to_index())]
    alive = np.flatnonzero(history["log_weight"].isel(time=-1).to_numpy() > -np.inf)
    edges = []
    for t in range(len(time) - 1, 0, -1):
        parents, drawn = ancestors[t][alive], slice(None, None, -(-len(alive) // _MAX_EDGES))
        ends = values[t][alive[drawn]]
        heights = np.column_stack([values[t - 1][parents[drawn]], ends]).astype(float)
        edges.append(np.dstack(np.broadcast_arrays(time[t - 1 : t + 1], heights)))
        alive = np.unique(parents)
    stride = max(1, part.size // _MAX_CLOUD)
    shown = np.array([step[::stride].astype(float) for step in values])
    (cloud,) = ax.plot(
        np.repeat(time, shown.shape[1]), shown.ravel(), ".", color="0.8", markersize=2, zorder=1
    )
    # The few lines that are left after merging are the point, and thin ones vanish in the cloud.
    widths = [np.full(len(step), np.clip(3 / np.sqrt(len(step)), 0.5, 1.5)) for step in edges]
    paths = LineCollection(
        list(np.concatenate(edges)), colors="C0", linewidths=np.concatenate(widths), alpha=0.7
    )
    ax.add_collection(paths)
    ax.autoscale_view()
    ax.set_ylabel(literal(label))
    survivors = f"{len(alive):,} of {history.sizes['particle']:,} at the first step shown"
    legend(ax, [(paths, f"ancestors of the final particles ({survivors})"), (cloud, "particles")])
    return ax


def plot_bayes_factor(
    fits: Mapping[str, Result], *, reference: str | None = None, ax: Axes | None = None
) -> Axes:
    """Plot each model's log Bayes factor against a reference as the data arrive.

    A jump shows the observations that decided. The last values are those of `compare`. Bands are
    95% Monte Carlo intervals from the chains' spread; one chain leaves its band unknown.

    Parameters
    ----------
    fits : dict of str to InferenceData or DataTree
        Two or more results of `sample` on the same data, by name.
    reference : str, optional
        The model that the others are measured against. By default the best.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    names = list(compare(fits).index)
    fits = {name: result_of(fit) for name, fit in fits.items()}
    if len(names) < 2:
        raise DataError(f"A Bayes factor needs two fits, and got only {quoted(names)}.")
    if reference is None:
        reference = names[0]
    if reference not in names:
        raise DataError(
            f"reference must be one of {quoted(names)}, and is {reference!r}."
            + suggest(reference, map(str, names))
        )
    for name in names:
        _require_steps(fits[name], "running evidence", f"Fit {name!r}")
    running = {name: _running(fits[name], f"Fit {name!r}") for name in names}
    base, base_error = running.pop(reference)

    ax = new_axes(ax)
    time = time_axis(ax, group(fits[reference], "sample_stats")["time"])
    zero = ax.axhline(0, color="0.3", linewidth=1)
    entries: list[tuple[Any, str]] = [(zero, f"{reference} (reference)")]
    for name, (log_evidence, error) in running.items():
        log_factor, half_width = log_evidence - base, Z_95 * np.hypot(error, base_error)
        (line,) = ax.plot(time, log_factor)
        low, high = log_factor - half_width, log_factor + half_width
        band = ax.fill_between(time, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
        is_unknown = np.isnan(half_width).all()
        entries.append((line, f"{name} (error unknown)") if is_unknown else ((band, line), name))
    ax.set_ylabel("log Bayes factor (nats)")
    legend(ax, entries)
    return ax


def _running(fit: Result, label: str) -> tuple[Array, Array]:
    """Return the log evidence up to each step, and its error. Units are pooled apart."""
    terms = statistic(fit, "log_predictive", label)
    terms = np.where(np.isnan(terms), 0, terms) if is_panel(fit) else terms[..., None]
    values, errors = pool(terms.cumsum(axis=1), deterministic=is_deterministic(fit))
    return values.sum(axis=1), np.sqrt((errors**2).sum(axis=1))


def has_steps(fit: Result, label: str = "The fit") -> bool:
    """Tell whether a result follows the data step by step, as no Markov-chain method does."""
    return "log_predictive" in group(result_of(fit), "sample_stats", label)


def _require_steps(fit: Result, what: str, label: str = "The fit") -> None:
    if not has_steps(fit, label):
        method = fit.attrs.get("method")
        other = {
            "pmmh": "use method='auto'",
            "pgas": "use method='auto'",
            "tempered": "give particles= beside the precision, which adds the course over time",
        }.get("" if is_panel(fit) else method, "fix its params")
        raise DataError(
            f"{label} has no {what} to plot: method {method!r} takes the whole series at once. "
            f"Plot its posterior with ArviZ, or {other}."
        )


def _states_first(fit: Result, names: list[str]) -> list[str]:
    states = [name for name in json.loads(fit.attrs.get("states", "[]")) if name in names]
    return list(dict.fromkeys(states + names))


def _observations(
    fit: Result, observed: bool | str, coords: Mapping[str, Any] | None
) -> dict[str, xr.DataArray]:
    """Return the components of the observed variable that is asked for, if any."""
    if not observed:
        return {}
    data = group(fit, "observed_data")
    name = choose(None if observed is True else observed, list(map(str, data)), "observed variable")
    shared = {dim: labels for dim, labels in (coords or {}).items() if dim in data[name].dims}
    return components(data[name], name, shared)


def _categories(draws: xr.DataArray) -> Array:
    """Return the values that an integer variable takes, or enough to show that they are many."""
    found = np.empty(0, draws.dtype)
    for step in Steps(draws) if "time" in draws.dims else [draws.to_numpy()]:
        if len(found := np.union1d(found, step)) > _MAX_CATEGORIES:
            break
    return found


def _weighted(cloud: xr.DataArray, history: xr.Dataset) -> Iterator[tuple[Array, Array]]:
    """Yield the values and weights of all chains' particles, step by step."""
    log_weights = history["log_weight"]
    for values, logs in zip(Steps(cloud), Steps(log_weights), strict=True):
        yield values.ravel(), np.exp(logs).ravel()


def _quantiles(steps: Iterator[tuple[Array, Array]], prob: float) -> Array:
    """Return the ends of the central interval of each step's weighted values, shape (2, time)."""
    levels, ends = np.array([0.5 - prob / 2, 0.5 + prob / 2]), []
    for values, weights in steps:
        order = np.argsort(values)
        cumulative = np.cumsum(weights[order], dtype=float)
        ends.append(values[order[np.searchsorted(cumulative, levels * cumulative[-1])]])
    return np.array(ends, float).T
