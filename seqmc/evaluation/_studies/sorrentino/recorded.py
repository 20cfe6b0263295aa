"""Static against random-walk dipoles on a real response (section 5, figure 7)."""

from __future__ import annotations

from typing import Any

import numpy as np

from seqmc.evaluation._base.evidence import evidence_of, group
from seqmc.evaluation._studies.base import Estimate, Session
from seqmc.evaluation._studies.sorrentino.filters import (
    AS_PUBLISHED,
    DEPARTURE,
    REAL_SCALE,
    Filter,
    fit_default,
)
from seqmc.io._dipoles.evoked import prepare_evoked
from seqmc.io._dipoles.step import usual_step
from seqmc.models._dipoles.recording import Recording

_WINDOW = 0.0, 0.15


def _trial(recording: Recording, item: tuple[Filter, int]) -> dict[str, Any]:
    each, seed = item
    fit = each.run(each.build(recording, REAL_SCALE), seed)
    stats = group(fit, "sample_stats")
    running = stats["log_predictive"].to_numpy()[0].cumsum()
    return {
        "running": running,
        "evidence": running[-1],
        "ess": stats["ess"].mean().item(),
        "count": group(fit, "posterior")["count"].mean().item(),
    }


def _default(shared: tuple[Any, dict[str, Any], bool], item: tuple[str, int]) -> dict[str, Any]:
    (data, window, quick), (model, seed) = shared, item
    fit = fit_default(data, seed, quick, model=model, **window).fit
    return {
        "evidence": evidence_of(fit).value,
        "count": group(fit, "posterior")["count"].mean().item(),
    }


def run(session: Session) -> None:
    """Estimate both models' evidences, as the paper does and with the defaults."""
    spacing, particles, runs = session.size((0.005, 10_000, 6), (0.02, 100, 2))
    inputs = session.inputs
    window: dict[str, Any] = inputs.window(*_WINDOW)
    given = {"evoked": inputs.evoked, "forward": inputs.forward, "noise_cov": inputs.noise_cov}
    step = usual_step(inputs.evoked.info["lowpass"])
    white = prepare_evoked(**given, step=step, spacing=spacing, **AS_PUBLISHED, **window)
    shared = (inputs.evoked, white.forward, inputs.noise_cov), window, session.quick
    found = {}
    for each in (
        Filter("static", "resample_move", particles),
        Filter("random walk", "guided", particles),
    ):
        items = [(each, session.seed(str(each), k)) for k in range(runs)]
        found[str(each)] = session.repeat(str(each), _trial, items, white)
    for model in ("static", "random_walk"):
        name = f"fit_dipoles, {model}"
        seeds = [(model, session.seed(name, k)) for k in range(runs)]
        found[name] = session.repeat(name, _default, seeds, shared)
    session.text(
        f"Means over {runs} runs. A sampler that misses part of the posterior has too low a log "
        "evidence, so a difference speaks of the samplers as well as of the models. For a sharper "
        "comparison, give fit_dipoles a precision."
    )
    session.table(
        "evidence",
        (
            {
                "filter": name,
                "mean log evidence": Estimate.of(result["evidence"]),
                "mean ESS": Estimate.of(result.get("ess", [])),
                "mean count": Estimate.of(result["count"]),
            }
            for name, result in found.items()
        ),
    )
    static, walk, own_static, own_walk = found.values()
    caption = "The running log evidence of the paper's filters, static less random walk, by run."
    with session.figure(caption) as figure:
        ax = figure.subplots()
        ax.plot(1e3 * white.times, np.transpose(static["running"] - walk["running"]), "C0", lw=1)
        ax.axhline(0, color="k", lw=0.5)
        ax.set(xlabel="time (ms)", ylabel="nats")
    session.headline(
        "log evidence, static less random walk",
        paper="positive",
        method=Estimate.of(static["evidence"] - walk["evidence"]),
        default=Estimate.of(own_static["evidence"] - own_walk["evidence"]),
    )
    session.departure(
        f"The real recording is the user's, not the paper's somatosensory one, in steps of "
        f"{1e3 * white.step:.0f} ms and with the full covariance. The paper's filters have "
        f"{particles:,} particles, where it has 100,000, and take the noise as white in time."
    )
    session.departure(DEPARTURE)
