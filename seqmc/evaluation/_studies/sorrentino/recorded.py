"""Static against random-walk dipoles on a real response (section 5, figure 7)."""

from __future__ import annotations

from typing import Any

import numpy as np

from seqmc.evaluation._base.evidence import group
from seqmc.evaluation._studies.base import Estimate, Session
from seqmc.evaluation._studies.sorrentino.filters import DEPARTURE, REAL_SCALE, Filter
from seqmc.io._dipoles.evoked import prepare_evoked
from seqmc.models._dipoles.grid import random_walk_dipoles, static_dipoles
from seqmc.models._dipoles.recording import Recording

_WINDOW = 0.0, 0.15


def _trial(recordings: dict[str, Recording], item: tuple[Filter, int]) -> dict[str, Any]:
    each, seed = item
    if each.method == "auto":
        build = static_dipoles if each.model == "static" else random_walk_dipoles
        model = build(recordings["default"])
    else:
        model = each.build(recordings["paper"], REAL_SCALE)
    fit = each.run(model, seed)
    stats = group(fit, "sample_stats")
    return {
        "running": stats["log_predictive"].to_numpy()[0].cumsum(),
        "ess": stats["ess"].mean().item(),
        "count": group(fit, "posterior")["count"].mean().item(),
    }


def run(session: Session) -> None:
    """Estimate both models' evidences, as the paper does and with the defaults."""
    spacing, particles, runs = session.size((0.005, 10_000, 6), (0.02, 100, 2))
    inputs = session.inputs
    window: dict[str, Any] = inputs.window(*_WINDOW)
    own = prepare_evoked(inputs.evoked, inputs.forward, inputs.noise_cov, spacing=spacing, **window)
    white = prepare_evoked(inputs.evoked, own.forward, inputs.noise_cov, noise="white", **window)
    recordings = {"paper": white, "default": own}
    pairs = {
        "paper": (
            Filter("static", "resample_move", particles),
            Filter("random walk", "guided", particles),
        ),
        "default": (Filter("static", "auto", particles), Filter("random walk", "auto", particles)),
    }
    found, rows = {}, list[dict[str, Any]]()
    for each in (*pairs["paper"], *pairs["default"]):
        items = [(each, session.seed(str(each), k)) for k in range(runs)]
        found[each] = result = session.repeat(str(each), _trial, items, recordings)
        rows.append(
            {
                "filter": str(each),
                "mean log evidence": Estimate.of(result["running"][:, -1]),
                "mean ESS": Estimate.of(result["ess"]),
                "mean count": Estimate.of(result["count"]),
            }
        )
    session.text(
        f"Means over {runs} runs. A sampler that misses part of the posterior has too low a log "
        "evidence, so a difference speaks of the samplers as well as of the models."
    )
    session.table("evidence", rows)
    gaps = {k: found[one]["running"] - found[other]["running"] for k, (one, other) in pairs.items()}
    with session.figure(
        "The running log evidence, static less random walk, in each run."
    ) as figure:
        for ax, (name, gap) in zip(figure.subplots(1, 2), gaps.items(), strict=True):
            ax.plot(1e3 * own.times, np.transpose(gap), "C0", lw=1)
            ax.axhline(0, color="k", lw=0.5)
            title = "the paper's filters" if name == "paper" else "seqmc's defaults"
            ax.set(title=title, xlabel="time (ms)", ylabel="nats")
    method, default = (Estimate.of(gap[:, -1]) for gap in gaps.values())
    session.headline(
        "log evidence, static less random walk", paper="positive", method=method, default=default
    )
    session.departure(
        f"The real recording is the user's, not the paper's somatosensory one, in steps of "
        f"{1e3 * own.step:.0f} ms and with the full covariance. Every filter has {particles:,} "
        "particles, where the paper has 100,000. The paper's take the noise as white in time."
    )
    session.departure(DEPARTURE)
