"""The real response (table 4), against a least-squares fit of two dipoles."""

from __future__ import annotations

from typing import Any

import numpy as np

from seqmc._errors import DataError, held_warnings
from seqmc.evaluation._studies.base import Estimate, Session
from seqmc.evaluation._studies.inputs import Inputs
from seqmc.evaluation._studies.pascarella import methods, plots, scores
from seqmc.evaluation._studies.pascarella.methods import Dipoles, Effort
from seqmc.evaluation.baselines import Beamformer, RapMusic
from seqmc.evaluation.baselines._problem import SILENT, Problem, gram_of, inverse_root, product
from seqmc.io._dipoles.evoked import prepare_evoked

_WINDOW = 0.05, 0.15
#: The reference is fitted, and the methods are scored, within this many seconds of the peak.
_AROUND = 0.01
_PAPER = {methods.BEAMFORMER: "13 and 14", methods.MUSIC: "13 and 13", methods.FILTER: "11 and 11"}
_ROUNDS = 20


def check(inputs: Inputs) -> None:
    """Refuse a recording that one of the methods cannot use."""
    if not inputs.has("recording"):
        return
    if inputs.noise_cov is None:
        raise DataError(
            "RAP-MUSIC and the beamformer need a noise covariance (noise_cov=, or --cov)."
        )
    window: dict[str, Any] = inputs.window(*_WINDOW)
    with held_warnings():
        data = inputs.evoked, inputs.forward, inputs.noise_cov
        steps, components = prepare_evoked(*data, spacing=0.03, **window).y.shape
    if steps < 2 or components < 12:
        raise DataError(
            "Two dipoles need at least 2 steps and 12 independent channels; the window has "
            f"{steps} and {components}."
        )


def two_dipoles(problem: Problem, samples: Any) -> list[int]:
    """Return the two sources that fit these samples best, by moving each in turn."""
    y, bases = problem.y[samples], problem.bases
    sources = [int((product(bases, y.T) ** 2).sum(axis=(1, 2)).argmax())]
    for _ in range(_ROUNDS):
        held = bases[sources[-1]]
        root = inverse_root(np.eye(3) - gram_of(product(bases, held.T)), SILENT)
        gains = root @ product(bases, (y - y @ held.T @ held).T)
        sources.append(int((gains**2).sum(axis=(1, 2)).argmax()))
        if len(sources) > 2 and sources[-1] == sources[-3]:
            break
    return sources[-2:]


def _trial(shared: Any, item: tuple[str, Effort, int]) -> dict[str, Any]:
    (data, window, times), (method, effort, seed) = shared, item
    estimates = methods.run_filter(method, data, window, effort, seed)
    return {"found": np.array(Dipoles.of_estimates(estimates, times))}


def run(session: Session) -> None:
    """Run every method on the user's recording."""
    effort, repeats = session.size((methods.FULL, 4), (methods.QUICK, 1))
    inputs = session.inputs
    window: dict[str, Any] = inputs.window(*_WINDOW)
    data = inputs.evoked, inputs.forward, inputs.noise_cov
    forward = prepare_evoked(*data, spacing=effort.spacing, **window).forward
    data = inputs.evoked, forward, inputs.noise_cov
    problem = Problem(*data, window["tmin"], window["tmax"])
    times = problem.times
    close = np.abs(times[:, None] - times) <= _AROUND
    peak = np.argmax(((close @ problem.y) ** 2).sum(axis=1))
    sources = two_dipoles(problem, close[peak])
    places, moments = problem.positions[sources], problem.least_squares(sources)
    reference = Dipoles(np.broadcast_to(places, moments.shape), moments)

    baselines = Beamformer(count=2, suppress=places), RapMusic(count=2)
    found = {
        name: [Dipoles.of_sources(each.fit(*data, **window))]
        for name, each in zip(methods.METHODS, baselines, strict=False)
    }
    for name in (methods.FILTER, methods.DEFAULT):
        items = [(name, effort, session.seed(name, k)) for k in range(repeats)]
        runs = session.repeat(name, _trial, items, (data, window, times))["found"]
        found[name] = [Dipoles(*each) for each in runs]

    rows: dict[tuple[str, int], dict[str, Any]] = {}
    for name, estimates in found.items():
        for k in range(2):
            errors = np.array([_errors(each, reference, close[peak], k) for each in estimates])
            figures = zip(scores.NAMES, map(Estimate.of, errors.T), strict=True)
            rows[name, k] = {"method": name, "dipole": str(k + 1), **dict(figures)}
    at = " and ".join(str(tuple(round(1e3 * x) for x in place)) for place in places)
    session.text(
        f"The reference dipoles are at {at} mm, fitted and scored within {1e3 * _AROUND:.0f} ms of "
        f"the peak at {1e3 * times[peak]:.0f} ms. They are a fit to the same noisy data, not the "
        f"truth. Standard errors are over {repeats} seeds of the samplers. {scores.RULES}"
    )
    session.table("errors", rows.values())
    for name, paper in _PAPER.items():
        for k in range(2):
            session.headline(
                f"distance from fitted dipole {k + 1} (mm): {name}",
                paper=paper,
                method=rows[name, k][scores.NAMES[0]],
                default=rows[methods.DEFAULT, k][scores.NAMES[0]],
            )
    session.departure(
        "The real recording is the user's, not the paper's 100 auditory trials. The reference is "
        "the best pair of grid points by least squares. RAP-MUSIC and the beamformer are told of "
        "two sources, and the beamformer suppresses 20 mm around each reference dipole."
    )
    session.departure(methods.departure(effort))
    first = {name: estimates[0] for name, estimates in found.items()}
    plots.reconstructions(session, "As in the paper's figure 4.", times, first, reference)


def _errors(found: Dipoles, reference: Dipoles, samples: Any, source: int) -> Any:
    found, reference = (Dipoles(*np.array(each)[:, samples]) for each in (found, reference))
    return scores.errors(found, reference, source)
