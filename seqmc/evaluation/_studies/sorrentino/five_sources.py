"""Simulation 1 (section 4.1): five static sources that come and go, and every filter."""

from __future__ import annotations

from typing import Any

import numpy as np

from seqmc.evaluation import metrics
from seqmc.evaluation._base.evidence import Array, group
from seqmc.evaluation._dipoles.estimates import DipoleEstimates, estimate_dipoles
from seqmc.evaluation._studies.base import Estimate, Session, defined_mean
from seqmc.evaluation._studies.sorrentino.data import STRENGTH, DataSet, Setting
from seqmc.evaluation._studies.sorrentino.filters import DEPARTURE, Filter, fit_default

_CUTOFF, _WIDTH = 20.0, 5.0
_DEFAULTS = ("default", "default, filtered")
#: The place of the slowest filter among them all.
_SLOW = 4
_SCORES = (
    "ADCT (mm)",
    "SD (mm)",
    "OSPA (mm)",
    "WM (nAm)",
    "Wasserstein (mm)",
    "standard OSPA (mm)",
)


def _scores(found: DipoleEstimates, data: DataSet) -> tuple[Array, Array]:
    """Return the `_SCORES` and the mode of the count at each sample, from the nearest step."""
    table = found.table[["time_s", "x_mm", "y_mm", "z_mm", "amplitude_nAm"]].to_numpy(float)
    steps = np.abs(data.truth["time"].values[:, None] - found.times).argmin(axis=1)
    scores = []
    for time, positions in zip(found.times[steps], data.sources(), strict=True):
        rows = table[table[:, 0] == time]
        sets = rows[:, 1:4], positions
        amplitudes = rows[:, 4], np.full(len(positions), 1e9 * STRENGTH)
        scores.append(
            [
                metrics.adct(*sets),
                metrics.symmetrized_distance(*sets),
                metrics.matched_distance(*sets),
                metrics.widespread_measure(*sets, *amplitudes, width=_WIDTH),
                metrics.wasserstein(*sets, *amplitudes),
                metrics.ospa(*sets, cutoff=_CUTOFF),
            ]
        )
    return np.array(scores), found.count.to_numpy().argmax(axis=1)[steps]


def _scored(estimates: list[DipoleEstimates], data: DataSet) -> dict[str, Any]:
    scores, counts = zip(*(_scores(each, data) for each in estimates), strict=True)
    return {"scores": scores, "count": counts, "true_count": data.truth["count"].values}


def _trial(spacing: float, item: tuple[int, float, tuple[Filter, ...]]) -> dict[str, Any]:
    seed, level, filters = item
    data = DataSet(spacing, Setting(noise=level), seed)
    recording, estimates = data.recording(), []
    models = {each.model: each.build(recording, STRENGTH) for each in filters}
    found: dict[str, list[Any]] = {"ess": [], "log_predictive": []}
    for number, each in enumerate(filters, 1):
        fit = each.run(models[each.model], seed + number)
        estimates.append(estimate_dipoles(models[each.model], fit, "filtered"))
        for name, values in found.items():
            values.append(group(fit, "sample_stats")[name].to_numpy()[0])
    return found | _scored(estimates, data)


def _default(shared: tuple[float, bool], item: tuple[int, Setting]) -> dict[str, Any]:
    (spacing, quick), (seed, setting) = shared, item
    data = DataSet(spacing, setting, seed)
    found = fit_default(data.with_baseline(), seed, quick, tmin=0)
    return _scored([found, found.filtered], data)


def run_default(session: Session, setting: Setting, spacing: float, sets: int) -> dict[str, Any]:
    """Return the scores of `fit_dipoles`, smoothed and filtered, on the first data sets."""
    session.departure(
        f"The default is fit_dipoles with no options, on the first {sets} data sets. It is given "
        "200 ms of noise before them, as a baseline, and the true covariance. Its estimates use "
        "all the data unless they are called filtered."
    )
    items = [(session.seed(k), setting) for k in range(sets)]
    return session.repeat("default", _default, items, (spacing, session.quick))


def _plot(
    session: Session, filters: tuple[Filter, ...], found: dict[str, Any], own: dict[str, Any]
) -> None:
    def curves(of: dict[str, Any]) -> dict[str, Any]:
        scores = {name: of["scores"][..., k] for k, name in enumerate(_SCORES[:3])}
        return scores | {"estimated count": of["count"].astype(float)}

    gain = found["log_predictive"] - found["log_predictive"][:, 1:2]
    theirs = curves(found) | {
        "ESS / particles": found["ess"] / np.array([[each.particles] for each in filters]),
        "log predictive, less Resample-Move's": gain,
    }
    caption = "Means over the data sets at each step, as in the paper's figures 2 and 3."
    with session.figure(caption, (9, 6.5)) as figure:
        panels = figure.subplots(2, 3, sharex=True).ravel()
        for ax, (name, values) in zip(panels, theirs.items(), strict=True):
            for each, line in zip(filters, defined_mean(values, 0), strict=True):
                ax.plot(line, "--" if each.model == "random walk" else "-", lw=1.1, label=str(each))
            ax.set(xlabel="step", ylabel=name)
        for ax, values in zip(panels, curves(own).values(), strict=False):
            ax.plot(defined_mean(values[:, 0], 0), lw=2.2, label="default")
        panels[3].plot(found["true_count"][0], "k:")
        panels[5].set_yscale("symlog")
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)


def _filters(session: Session) -> tuple[Filter, ...]:
    many, few = session.size((10_000, 500), (400, 100))
    return (
        Filter("static", "bootstrap", many),
        Filter("static", "resample_move", many),
        Filter("static", "resample_move", few),
        Filter("random walk", "bootstrap", many),
        Filter("random walk", "guided", many),
        Filter("random walk", "guided", few),
    )


def run(session: Session) -> None:
    """Run every filter on every data set."""
    filters, spacing, sets = _filters(session), session.size(0.005, 0.02), session.size(100, 2)
    fewer, others = session.size(20, 2), filters[:_SLOW] + filters[_SLOW + 1 :]
    items = [(session.seed(k), 1.0, others) for k in range(sets)]
    found = session.repeat("data sets", _trial, items, spacing)
    items = [(session.seed(k), 1.0, (filters[_SLOW],)) for k in range(fewer)]
    for name, values in session.repeat("the slowest filter", _trial, items, spacing).items():
        if name != "true_count":
            found[name] = np.insert(found[name].astype(float), _SLOW, np.nan, axis=1)
            found[name][:fewer, _SLOW] = values[:, 0]
    own = run_default(session, Setting(), spacing, session.size(10, 1))
    scores, evidence = defined_mean(found["scores"], 2), found["log_predictive"].sum(axis=2)
    columns = [*scores.swapaxes(0, 1), *defined_mean(own["scores"], 2).swapaxes(0, 1)]
    session.departure(
        f"Simulation 1 has {sets} data sets on 306 sensors and a {1e3 * spacing:.0f} mm grid in a "
        f"sphere, not a subject's cortex. The paper states no noise level. Here sources have "
        f"{1e9 * STRENGTH:.0f} nAm, as has the prior's sd, and last {Setting().life} steps, in "
        "noise of 4 fT/cm and 15 fT, whose scale is estimated from the first 5 steps. The filter "
        f"'{filters[_SLOW]}' costs more than all others together, and runs on the first {fewer}."
    )
    session.departure(DEPARTURE)
    session.text(
        "The paper's estimates are filtered. A distance is averaged over the steps with both "
        "true and estimated dipoles, and then over the data sets. ADCT, SD, OSPA and WM (with "
        f"Gaussians of {_WIDTH:.0f} mm) are the paper's. Standard OSPA charges {_CUTOFF:.0f} mm "
        "for a missed or false dipole. The log evidence is relative to that of static "
        "Resample-Move with the most particles."
    )
    session.table(
        "distances",
        (
            {"filter": str(each)} | dict(zip(_SCORES, map(Estimate.of, column.T), strict=True))
            for each, column in zip((*filters, *_DEFAULTS), columns, strict=True)
        ),
    )
    miscount = found["count"] - found["true_count"][:, None]
    session.table(
        "samplers",
        (
            {
                "filter": str(each),
                "count less the truth": Estimate.of(miscount[:, f].mean(axis=1)),
                "mean ESS": Estimate.of(found["ess"][:, f].mean(axis=1)),
                "log evidence": Estimate.of(evidence[:, f] - evidence[:, 1]),
            }
            for f, each in enumerate(filters)
        ),
    )
    _plot(session, filters, found, own)
    adct = [Estimate.of(column[:, 0]) for column in columns]
    for f, paper in enumerate(("14", "about 7", "ahead of the bootstrap")):
        session.headline(f"ADCT (mm): {filters[f]}", paper=paper, method=adct[f], default=adct[-2])
    session.headline(
        "log evidence, static less random walk",
        paper="positive",
        method=Estimate.of(evidence[:, 1] - evidence[:, 4]),
    )


def run_noise(session: Session) -> None:
    """Show how the figures depend on the noise level, which the paper leaves open."""
    every, spacing = _filters(session), session.size(0.005, 0.02)
    filters, sets = (every[0], every[2]), session.size(10, 2)
    rows: list[dict[str, Any]] = []
    for level in session.size((4.0, 16.0), (4.0,)):
        items = [(session.seed(k), level, filters) for k in range(sets)]
        theirs = session.repeat(f"noise x {level}", _trial, items, spacing)["scores"]
        own = run_default(session, Setting(noise=level), spacing, sets)["scores"]
        adct = defined_mean(np.concatenate([theirs, own], axis=1)[..., 0])
        figures = zip(map(str, (*filters, *_DEFAULTS)), map(Estimate.of, adct.T), strict=True)
        rows.append({"noise": f"x {level:g}", **dict(figures)})
    session.text(f"ADCT in mm over {sets} data sets, with the noise of simulation 1 multiplied.")
    session.table("adct", rows)
