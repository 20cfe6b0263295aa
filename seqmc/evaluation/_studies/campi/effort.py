"""What marginalising buys: more even weights (theorem 4.3), and accuracy for particles and time."""

from __future__ import annotations

import numpy as np

from seqmc.evaluation._studies.base import Estimate, Session
from seqmc.evaluation._studies.campi import simulation
from seqmc.evaluation._studies.campi.filters import Filter

_NAMES = ("PF", "RBPF", "default sampler")


def run_weights(session: Session) -> None:
    """Measure the variance of the weights, scaled to a mean of 1 as in (39) and (40)."""
    particles, runs = session.size((500, 4), (50, 1))
    filters = [Filter(name, particles) for name in _NAMES]
    variances = {
        (count, each): particles / simulation.repeat(session, count, each, runs)["ess"] - 1
        for count in (1, 2)
        for each in filters
    }
    means = {key: Estimate.of(values.mean(axis=1)) for key, values in variances.items()}
    session.text(
        f"The variance is particles / ESS - 1, averaged over the steps of {runs} runs. It cannot "
        f"exceed {particles - 1}, so a figure near that understates the true variance."
    )
    session.table(
        "variance",
        (
            {"filter": str(each), "one dipole": means[1, each], "two dipoles": means[2, each]}
            for each in filters
        ),
    )
    with session.figure("The variance of the weights at each step.") as figure:
        for count, ax in enumerate(figure.subplots(1, 2, sharey=True), 1):
            for each in filters:
                line = variances[count, each].mean(axis=0)
                ax.semilogy(simulation.TIMES, line, color=each.colour, label=str(each))
            ax.set(title=("one dipole", "two dipoles")[count - 1], xlabel="time (ms)")
        figure.axes[0].set_ylabel("variance")
        figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    for each, paper in zip(filters, ("at least the RBPF's", "at most the PF's"), strict=False):
        session.headline(
            f"variance of the weights, one dipole: {each}",
            paper=paper,
            method=means[1, each],
            default=means[1, filters[2]],
        )


def run(session: Session) -> None:
    """Fit two dipoles with more and more particles."""
    full = (100, 1000, 10_000), (100, 1000, 5000), (30, 100, 500)
    sizes, runs = session.size(full, ((50, 200), (50, 200), (50,))), session.size(4, 1)
    filters = [Filter(name, n) for name, some in zip(_NAMES, sizes, strict=True) for n in some]
    found = {each: simulation.repeat(session, 2, each, runs) for each in filters}
    errors = {
        each: Estimate.of(simulation.scores(values["filtered"])["position (mm)"].mean(axis=1))
        for each, values in found.items()
    }
    # The median leaves out a run that had to compile or load the kernels.
    cost = {k: 1e3 * float(np.median(v["seconds"])) / simulation.STEPS for k, v in found.items()}
    best = found[filters[-1]]["log_evidence"]
    session.text(
        f"The mean position error of A and B over {runs} runs, all with the paper's model. The "
        "time is that of a whole call on one core, and varies with the machine and its load; the "
        "paper has 6,000 s a step for a PF of 50,000 and 154.5 s for an RBPF of 1,000. The log "
        "evidence is relative to the last row's. A filter that loses a source puts it too low."
    )
    session.table(
        "errors",
        (
            {
                "filter": str(each),
                "position (mm)": errors[each],
                "log evidence": Estimate.of(found[each]["log_evidence"] - best),
                "ms a step": cost[each],
            }
            for each in filters
        ),
    )
    with session.figure("Position error, with one standard error.") as figure:
        axes = {"particles": {each: float(each.particles) for each in filters}, "ms a step": cost}
        for ax, (label, x) in zip(figure.subplots(1, 2, sharey=True), axes.items(), strict=True):
            for name in _NAMES:
                own = [each for each in filters if each.name == name]
                line = [x[each] for each in own], *np.transpose([errors[each] for each in own])
                ax.errorbar(*line, marker="o", color=own[0].colour, label=name)
            ax.set(xlabel=label, xscale="log", yscale="log")
        figure.axes[0].set_ylabel("position error (mm)")
        figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    for each in filters:
        if each.name != _NAMES[2] and each.particles == sizes[0][1]:
            session.headline(
                f"position (mm): {each}; {filters[-1]}",
                paper="the RBPF is ahead",
                method=errors[each],
                default=errors[filters[-1]],
            )
