"""Sections 4.2 and 5.1: one voxel, for each way to detrend, weigh, start and size the filter."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from seqmc.evaluation._base.evidence import Array
from seqmc.evaluation._bold.maps import PARAMETERS
from seqmc.evaluation._bold.simulator import simulate_voxel
from seqmc.evaluation._studies.base import Estimate, Session, defined_mean
from seqmc.evaluation._studies.bold import fits
from seqmc.evaluation._studies.bold.fits import Data, Variant

_ERROR, _COVERED = "response error (%)", "90% intervals cover (%)"
_EPSILON, _SCATTER = "epsilon error", "epsilon sd over noise"


def _simulate(session: Session, snr: float, sets: int, noises: int) -> tuple[Data, Array, Array]:
    """Return the series, and the true responses and parameters as (set, noise, ...)."""
    experiment, voxels = fits.blocks(session), []
    for k in range(sets):
        params = None
        for noise in range(noises):
            seed = session.seed(k, noise)
            voxel = simulate_voxel(
                experiment, params, snr=snr, deactivation=False, random_seed=seed
            )
            params = {name: voxel.params[name] for name in PARAMETERS}
            voxels.append((voxel.series, voxel.response, list(params.values())))
    series, responses, values = map(np.array, zip(*voxels, strict=True))
    shape = (sets, noises, -1)
    return Data(experiment, series), responses.reshape(shape), values.reshape(shape)


def _scores(found: dict[str, Array], responses: Array, true: Array) -> dict[str, Array]:
    """Return each figure for each set of parameters."""
    means, lower, upper = (found[k].reshape(true.shape) for k in ("mean", "lower", "upper"))
    failed, epsilon = np.isnan(means[..., 0]), means[..., 0]
    covered = np.where(failed, np.nan, ((lower <= true) & (true <= upper)).mean(axis=2))
    return {
        _ERROR: defined_mean(
            fits.response_error(found["response"].reshape(responses.shape), responses)
        ),
        _EPSILON: defined_mean(np.abs(epsilon - true[..., 0])),
        _SCATTER: epsilon.std(axis=1, ddof=1),
        _COVERED: 100 * defined_mean(covered),
        "failed (%)": 100 * failed.mean(axis=1),
    }


def _linear(data: Data, responses: Array) -> dict[str, Array]:
    fitted = fits.linear_responses(data).reshape(responses.shape)
    return {_ERROR: fits.response_error(fitted, responses).mean(axis=1)}


def _row(scores: dict[str, Array]) -> dict[str, Any]:
    return {name: Estimate.of(values) for name, values in scores.items()}


def _plot(
    session: Session, data: Data, responses: Array, true: Array, found: dict[str, Any]
) -> None:
    with session.figure("The start of the first voxel, and the responses fitted to it.") as figure:
        ax, times = figure.subplots(), data.experiment.times[:100]
        ax.plot(
            times, (data.series[0] - data.series[0, :100].mean())[:100], ".", c="0.6", label="data"
        )
        ax.plot(times, responses[0, 0, :100], "k", lw=2.2, label="truth")
        for name, each in found.items():
            ax.plot(times, each["response"][0, :100], lw=1.2, label=name)
        ax.set(xlabel="time (s)", ylabel="signal change (%)")
        figure.legend(loc="outside lower center", ncols=4)
    caption = "Estimated against true parameters. A column of dots is one set under several noises."
    with session.figure(caption, (9.5, 5)) as figure:
        *panels, spare = figure.subplots(2, 4).ravel()
        for k, (ax, parameter) in enumerate(zip(panels, PARAMETERS, strict=True)):
            for name, each in found.items():
                ax.plot(true[..., k].ravel(), each["mean"][:, k], ".", ms=4, label=name)
            ends = [true[..., k].min(), true[..., k].max()]
            ax.plot(ends, ends, "k:")
            ax.set(title=parameter, xlabel="true")
        spare.legend(*ax.get_legend_handles_labels(), loc="center")
        spare.set_axis_off()


def run(session: Session) -> None:
    """Fit the same voxels under every condition of section 5.1."""
    sets, noises, own = session.size((16, 3, Variant()), (2, 2, Variant(particles=100)))
    levels = [
        ("spline", "differences"),
        ("laplace", "gaussian", "cauchy"),
        ("informative", "flat"),
        (100, 500, 1000),
    ]
    variants = session.size(list(itertools.starmap(Variant, itertools.product(*levels))), [own])
    data, responses, true = _simulate(session, 1.0, sets, noises)
    found = {each: fits.fit(session, "grid", data, each) for each in [*variants, None]}
    scores = {each: _scores(values, responses, true) for each, values in found.items()}
    best = min(variants, key=lambda each: Estimate.of(scores[each][_ERROR]).value)
    default, linear = _row(scores[None]), _row(_linear(data, responses))
    for name in (_ERROR, _EPSILON, _SCATTER, _COVERED):
        session.headline(name, method=Estimate.of(scores[own][name]), default=default[name])
    session.headline(
        f"{_ERROR}, the best condition: {best}",
        method=Estimate.of(scores[best][_ERROR]),
        default=default[_ERROR],
    )
    session.departure(fits.DEPARTURE)
    session.departure(
        f"The draft names no design or noise. Simulations have {data.series.shape[1]} volumes "
        "of 2 s with blocks of 20 s, noise with the response's variance, and its Wiener drift with "
        f"a quarter of that a step. Single voxels are {sets} sets of parameters from the priors, "
        f"with epsilon positive, under {noises} noises each. Its linear model is read as Glover's "
        "response with two derivatives."
    )
    session.text(
        "The response error is the sd of the fitted less the true response, in percent of the "
        "truth's sd. Coverage is over all seven parameters. Standard errors are over the sets of "
        "parameters. The first table averages all the conditions that share a choice."
    )
    rows = []
    for place, choices in enumerate(levels):
        for choice in choices:
            if sharing := [scores[each] for each in variants if each[place] == choice]:
                pooled = {k: defined_mean(np.array([s[k] for s in sharing]), 0) for k in default}
                rows.append({"choice": f"{Variant._fields[place]}: {choice}"} | _row(pooled))
    session.table("choices", rows)
    others = [{"method": "default"} | default, {"method": "linear"} | linear]
    session.table("grid", others + [{"method": str(k)} | _row(scores[k]) for k in variants])
    _plot(
        session, data, responses, true, {"the draft's filter": found[own], "default": found[None]}
    )


def run_noise(session: Session) -> None:
    """Show how the figures depend on the noise level, which the draft leaves open."""
    sets, noises, levels = session.size((16, 2, (10.0, 100.0)), (2, 2, (10.0,)))
    variants = session.size([Variant(), Variant("differences")], [Variant(particles=100)])
    rows = []
    for snr in levels:
        data, responses, true = _simulate(session, snr, sets, noises)
        scores = {
            str(each or "default"): _scores(
                fits.fit(session, f"SNR {snr:g}", data, each), responses, true
            )
            for each in [*variants, None]
        }
        scores["linear"] = _linear(data, responses)
        rows += [{"SNR": f"{snr:g}", "method": name} | _row(x) for name, x in scores.items()]
    session.text(f"{sets} sets of parameters under {noises} noises. SNR is a ratio of variances.")
    session.table("errors", rows)
