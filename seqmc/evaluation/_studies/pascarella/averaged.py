"""The paper's filter as the paper reports it: the mean of ten runs (section 4.2)."""

from __future__ import annotations

from typing import Any

import numpy as np

from seqmc.evaluation._studies.base import Estimate, Session, defined_mean
from seqmc.evaluation._studies.heads import shared_head
from seqmc.evaluation._studies.pascarella import methods, scores
from seqmc.evaluation._studies.pascarella.methods import Dipoles, Effort
from seqmc.evaluation._studies.pascarella.scenarios import SCENARIOS, STRENGTH, Case, simulate

#: The cases in which one run is furthest from the paper, each with its number of data sets.
_CASES = {
    "a source of 3 samples": (SCENARIOS["short"].cases[0], 3),
    "four sources": (SCENARIOS["four"].cases[0], 2),
}


def mean_of_runs(runs: list[Dipoles], truth: Dipoles) -> Dipoles:
    """Average each source's estimates over the runs that have one. The truth only labels them."""
    matched = np.array([scores.assign(each, truth)[0] for each in runs])
    return Dipoles(*defined_mean(matched, 0))


def _run(effort: Effort, item: tuple[Case, int, int]) -> dict[str, Any]:
    case, seed, run = item
    evoked, forward, noise_cov, truth = simulate(case, shared_head(effort.spacing), seed)
    data, truth = (evoked, forward, noise_cov), truth.sel(time=slice(0, None))
    found = methods.run_filter(methods.FILTER, data, {"tmin": 0}, effort, seed + run, STRENGTH)
    return {
        "found": np.array(Dipoles.of_estimates(found, truth["time"].values)),
        "truth": np.array([truth["position"], truth["moment"]]),
    }


def run(session: Session) -> None:
    """Score single runs and their mean on the same data."""
    effort, runs = session.size((methods.FULL, 10), (methods.QUICK, 2))
    rows: list[dict[str, Any]] = []
    for label, (case, sets) in _CASES.items():
        single, mean = [], []
        for k in range(session.size(sets, 1)):
            items = [(case, session.seed(label, k), run) for run in range(1, runs + 1)]
            results = session.repeat(label, _run, items, effort)
            found = [Dipoles(*each) for each in results["found"]]
            truth = Dipoles(*results["truth"][0])
            single.append(defined_mean(np.array([scores.errors(f, truth) for f in found]), 0))
            mean.append(scores.errors(mean_of_runs(found, truth), truth))
        for name, errors in (("one run", single), (f"mean of {runs} runs", mean)):
            figures = zip(scores.NAMES[:4], map(Estimate.of, np.transpose(errors)), strict=False)
            rows.append(
                {"case": label, "estimate": name, "data sets": len(errors), **dict(figures)}
            )
            session.headline(
                f"position error (mm), {label}: {name}",
                paper=case.paper[2],
                method=rows[-1][scores.NAMES[0]],
            )
    session.text(
        "The paper averages its filter's estimates over ten runs, and does not say how it pairs "
        "their dipoles. Here each is paired with a true source, as for the errors, and the mean "
        f"is over the runs that found it. {scores.RULES}"
    )
    session.table("errors", rows)
