"""Simulation 1 (section 4.1): five static sources that come and go, and every filter."""

from __future__ import annotations

from typing import Any

import numpy as np

from seqmc.evaluation import metrics
from seqmc.evaluation._base.evidence import Array, group
from seqmc.evaluation._dipoles.estimates import DipoleEstimates, estimate_dipoles
from seqmc.evaluation._dipoles.simulator import SimulatedDipole, simulate_evoked
from seqmc.evaluation._studies.base import Estimate, Session, defined_mean
from seqmc.evaluation._studies.heads import scattered_sources, shared_head
from seqmc.evaluation._studies.sorrentino.filters import DEPARTURE, Filter
from seqmc.io._dipoles.evoked import prepare_evoked
from seqmc.models._dipoles.recording import Recording

_STEPS, _RATE, _SOURCES, _INTERVAL, _LIFE = 70, 1000.0, 5, 5, 40
_STRENGTH, _CUTOFF, _WIDTH = 30e-9, 20.0, 5.0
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


def _data(spacing: float, level: float, seed: int) -> tuple[Recording, Any]:
    head, rng = shared_head(spacing), np.random.default_rng(seed)
    positions, directions = scattered_sources(head, _SOURCES, rng)
    starts = _INTERVAL * np.arange(1, _SOURCES + 1)
    dipoles = [
        SimulatedDipole(at, _STRENGTH * along, start=start / _RATE, stop=(start + _LIFE) / _RATE)
        for at, along, start in zip(positions, directions, starts, strict=True)
    ]
    timing: dict[str, Any] = {"duration": _STEPS / _RATE, "baseline": 0, "sfreq": _RATE}
    evoked, forward, noise_cov, truth = simulate_evoked(
        dipoles, head, noise_level=level, random_seed=rng, **timing
    )
    silent = evoked.data[:, :_INTERVAL] ** 2 / np.diag(noise_cov.data)[:, None]
    noise_cov["data"] *= silent.mean()
    options: dict[str, Any] = {"baseline": None, "step": None, "noise": "white"}
    return prepare_evoked(evoked, forward, noise_cov, **options), truth


def _scores(found: DipoleEstimates, truth: Any) -> Array:
    """Return the `_SCORES` at each step."""
    table = found.table[["time_s", "x_mm", "y_mm", "z_mm", "amplitude_nAm"]].to_numpy(float)
    true = zip(truth["active"].values, 1e3 * truth["position"].values, strict=True)
    scores = []
    for time, (active, positions) in zip(found.times, true, strict=True):
        rows = table[table[:, 0] == time]
        sets = rows[:, 1:4], positions[active]
        amplitudes = rows[:, 4], np.full(active.sum(), 1e9 * _STRENGTH)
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
    return np.array(scores)


def _trial(spacing: float, item: tuple[int, float, tuple[Filter, ...]]) -> dict[str, Any]:
    seed, level, filters = item
    recording, truth = _data(spacing, level, seed)
    models = {each.model: each.build(recording, _STRENGTH) for each in filters}
    found: dict[str, list[Any]] = {"scores": [], "count": [], "ess": [], "log_predictive": []}
    for number, each in enumerate(filters, 1):
        fit = each.run(models[each.model], seed + number)
        estimates = estimate_dipoles(models[each.model], fit, "filtered")
        found["scores"].append(_scores(estimates, truth))
        found["count"].append(estimates.count.to_numpy().argmax(axis=1))
        for name in ("ess", "log_predictive"):
            found[name].append(group(fit, "sample_stats")[name].to_numpy()[0])
    return {**found, "true_count": truth["count"].values}


def _plot(session: Session, filters: tuple[Filter, ...], found: dict[str, Any]) -> None:
    gain = found["log_predictive"] - found["log_predictive"][:, -1:]
    curves = {name: found["scores"][..., k] for k, name in enumerate(_SCORES[:3])} | {
        "estimated count": found["count"].astype(float),
        "ESS / particles": found["ess"] / np.array([[each.particles] for each in filters]),
        "log predictive, less the default's": gain,
    }
    caption = "Means over the data sets at each step, as in the paper's figures 2 and 3."
    with session.figure(caption, (9, 6.5)) as figure:
        panels = figure.subplots(2, 3, sharex=True).ravel()
        for ax, (name, values) in zip(panels, curves.items(), strict=True):
            for each, line in zip(filters, defined_mean(values, 0), strict=True):
                style = "--" if each.model == "random walk" else "-"
                ax.plot(line, style, lw=2.2 if each.model == "default" else 1.1, label=str(each))
            ax.set(xlabel="step", ylabel=name)
        panels[3].plot(found["true_count"][0], "k:")
        panels[5].set_yscale("symlog")
        figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)


def _filters(session: Session) -> tuple[Filter, ...]:
    many, few, own = session.size((10_000, 500, 1000), (400, 100, 100))
    return (
        Filter("static", "bootstrap", many),
        Filter("static", "resample_move", many),
        Filter("static", "resample_move", few),
        Filter("random walk", "bootstrap", many),
        Filter("random walk", "guided", many),
        Filter("random walk", "guided", few),
        Filter("default", "auto", own),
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
    scores, evidence = defined_mean(found["scores"], 2), found["log_predictive"].sum(axis=2)
    session.departure(
        f"Simulation 1 has {sets} data sets on 306 sensors and a {1e3 * spacing:.0f} mm grid in a "
        f"sphere, not a subject's cortex. The paper states no noise level. Here sources have "
        f"{1e9 * _STRENGTH:.0f} nAm, as has the prior's sd, and last {_LIFE} steps, in noise of "
        "4 fT/cm and 15 fT, whose scale is estimated from the first 5 steps. The filter "
        f"'{filters[_SLOW]}' costs more than all others together, and runs on the first {fewer}."
    )
    session.departure(DEPARTURE)
    session.text(
        "Estimates are filtered. A distance is averaged over the steps at which there are both "
        "true and estimated dipoles, and then over the data sets. ADCT, SD, OSPA and WM (with "
        f"Gaussians of {_WIDTH:.0f} mm) are the paper's. Standard OSPA charges {_CUTOFF:.0f} mm "
        "for a missed or false dipole. The log evidence is relative to that of static "
        "Resample-Move with the most particles."
    )
    session.table(
        "distances",
        (
            {"filter": str(each)}
            | dict(zip(_SCORES, map(Estimate.of, scores[:, f].T), strict=True))
            for f, each in enumerate(filters)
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
    _plot(session, filters, found)
    adct = [Estimate.of(column) for column in scores[:, :, 0].T]
    for f, paper in enumerate(("14", "about 7", "ahead of the bootstrap")):
        session.headline(f"ADCT (mm): {filters[f]}", paper=paper, method=adct[f], default=adct[-1])
    session.headline(
        "log evidence, static less random walk",
        paper="positive",
        method=Estimate.of(evidence[:, 1] - evidence[:, 4]),
    )


def run_noise(session: Session) -> None:
    """Show how the figures depend on the noise level, which the paper leaves open."""
    every, spacing = _filters(session), session.size(0.005, 0.02)
    filters, sets = (every[0], every[2], every[-1]), session.size(10, 2)
    rows: list[dict[str, Any]] = []
    for level in session.size((4.0, 16.0), (4.0,)):
        items = [(session.seed(k), level, filters) for k in range(sets)]
        scores = defined_mean(
            session.repeat(f"noise x {level}", _trial, items, spacing)["scores"], 2
        )
        figures = zip(map(str, filters), map(Estimate.of, scores[:, :, 0].T), strict=True)
        rows.append({"noise": f"x {level:g}", **dict(figures)})
    session.text(f"ADCT in mm over {sets} data sets, with the noise of simulation 1 multiplied.")
    session.table("adct", rows)
