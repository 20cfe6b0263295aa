"""Every method on every case of a scenario."""

from __future__ import annotations

from typing import Any

import numpy as np

from seqmc.evaluation._base.evidence import Array
from seqmc.evaluation._studies.base import Estimate, Session
from seqmc.evaluation._studies.heads import shared_head
from seqmc.evaluation._studies.pascarella import methods, plots, scores
from seqmc.evaluation._studies.pascarella.methods import Dipoles, Effort
from seqmc.evaluation._studies.pascarella.scenarios import RATE, STRENGTH, Case, Scenario, simulate
from seqmc.evaluation.baselines import Beamformer, RapMusic

_FIGURES = {"orthogonal": "figure 2", "moving": "figure 3", "four": "table 3"}


def _trial(effort: Effort, item: tuple[Scenario, Case, int]) -> dict[str, Any]:
    scenario, case, seed = item
    evoked, forward, noise_cov, truth = simulate(case, shared_head(effort.spacing), seed)
    data, truth = (evoked, forward, noise_cov), truth.sel(time=slice(0, None))
    places = np.nanmean(truth["position"].values, axis=0)
    baselines = (
        Beamformer(count=scenario.counts[0], suppress=places if scenario.coherent else None),
        RapMusic(count=scenario.counts[1]),
    )
    found = [Dipoles.of_sources(each.fit(*data, tmin=0)) for each in baselines]
    for number, method in enumerate(methods.METHODS[2:], 1):
        estimates = methods.run_filter(method, data, {"tmin": 0}, effort, seed + number, STRENGTH)
        found.append(Dipoles.of_estimates(estimates, truth["time"].values))
    return {"found": np.array(found), "truth": np.array([truth["position"], truth["moment"]])}


def _score(results: dict[str, Array], function: Any) -> Array:
    """Apply a function of the estimates and the truth, for each repeat and method."""
    pairs = zip(results["found"], results["truth"], strict=True)
    return np.array([[function(Dipoles(*f), Dipoles(*true)) for f in each] for each, true in pairs])


def run(scenario: Scenario, session: Session) -> None:
    """Run a scenario over several realisations of the noise."""
    effort, repeats = session.size((methods.FULL, 4), (methods.QUICK, 1))
    cases, names = session.size(scenario.cases, scenario.cases[-1:]), methods.METHODS
    results = []
    for case in cases:
        items = [(scenario, case, session.seed(case.label, k)) for k in range(repeats)]
        results.append(session.repeat(case.label, _trial, items, effort))
    errors = np.array([_score(each, scores.errors) for each in results])

    _describe(session, scenario, effort, repeats)
    session.table(
        "errors",
        (
            {"case": case.label, "method": name}
            | dict(zip(scores.NAMES, map(Estimate.of, errors[c, :, m].T), strict=True))
            for c, case in enumerate(cases)
            for m, name in enumerate(names)
        ),
    )
    default = names.index(methods.DEFAULT)
    for case, own in zip(cases, errors[..., 0], strict=True):
        for m, paper in enumerate(case.paper):
            session.headline(
                f"position error (mm), {case.label}: {names[m]}",
                paper="not given" if session.part.name == "dependent" else paper,
                method=Estimate.of(own[:, m]),
                default=Estimate.of(own[:, default]),
            )
    if session.part.name == "dependent":
        _lags(session, cases, names, results)
    elif session.part.name == "noisy":
        plots.against_noise(session, [case.decibels for case in cases], names, errors)
    elif session.part.name in _FIGURES:
        found = {n: Dipoles(*each) for n, each in zip(names, results[0]["found"][0], strict=True)}
        caption = f"The first data set, for the paper's {_FIGURES[session.part.name]}."
        times = np.arange(cases[0].samples) / RATE
        plots.reconstructions(session, caption, times, found, Dipoles(*results[0]["truth"][0]))


def _lags(
    session: Session, cases: tuple[Case, ...], names: tuple[str, ...], results: list[Any]
) -> None:
    rows: list[dict[str, Any]] = []
    for case, each in zip(cases, results, strict=True):
        lags = _score(each, lambda found, true: scores.peak_lag(scores.amplitudes(found, true)))
        figures = dict(zip(names, map(Estimate.of, lags.T), strict=True))
        rows.append({"case": case.label, **figures})
        for name, paper in zip(names, case.paper, strict=False):
            session.headline(
                f"samples between the peaks, {case.label}: {name}",
                paper=paper,
                method=figures[name],
                default=figures[methods.DEFAULT],
            )
    session.text("Samples between the estimated peaks. A flat peak counts at its middle.")
    session.table("lags", rows)


def _describe(session: Session, scenario: Scenario, effort: Effort, repeats: int) -> None:
    session.text(f"Means over {repeats} realisations of the noise. {scores.RULES}")
    session.departure(
        "The paper gives no coordinates, few waveforms and no definition of its decibels or its "
        f"errors. Here sources are triangles of {1e9 * STRENGTH:.0f} nAm at {RATE:.0f} Hz, on a "
        f"{1e3 * effort.spacing:.0f} mm grid in a sphere under 306 sensors, with 200 ms of "
        "baseline. Decibels are the signal's power over the noise's at the peak sample."
    )
    session.departure(
        "The paper tunes RAP-MUSIC and the beamformer by hand. Here they are told the number of "
        "sources (for the moving one, the numbers that the paper finds), and the beamformer "
        "suppresses 20 mm around each true source where they overlap in time. The paper's filter "
        "is told the peak strength. The default is told nothing."
    )
    session.departure(methods.departure(effort))
    if any(case.paper[0] == "not run" for case in scenario.cases):
        session.departure("The case of -10 dB is harder than any in the paper.")
    if session.part.name == "four":
        session.departure(
            "The four sources last 31 samples, as most others here do. The case of 11 samples was "
            "added after RAP-MUSIC did poorly on those, whose courses are nearly dependent."
        )
