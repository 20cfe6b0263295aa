"""`sq.maximize` on exact likelihoods, from its several starts, beside statsmodels from its one."""

from functools import partial
from types import SimpleNamespace

import numpy as np

from benchmarks import harness

MODELS = {"nile": "Nile", "hamilton": "Hamilton's model", "co2": "seasonal CO2"}


def row(worker, name, rounds):
    workers = {
        library: SimpleNamespace(call=partial(worker.call, library=library))
        for library in ("seqmc", "statsmodels")
    }
    ours, theirs = harness.interleave(workers, "fit", rounds, name=name).values()
    reached = sum(run.answer[0] > theirs[0].answer[0] - 1e-5 for run in ours)
    height, params, errors = max(run.answer for run in ours)
    # statsmodels stops a little short of the top, so its errors are taken at our estimates.
    their_height, their_errors = worker.call("their_errors", name=name, params=params).answer
    if abs(height - their_height) > 1e-5:
        raise SystemExit(f"The likelihoods differ: {height} and {their_height}.")
    return [
        MODELS[name],
        *(f"{1e3 * harness.median_seconds(each):.1f}" for each in (ours, theirs)),
        harness.speedup(ours, theirs),
        f"{reached} of {rounds}",
        f"{height - theirs[0].answer[0]:+.1e}",
        f"{np.abs(np.divide(errors, their_errors) - 1).max():.1e}",
    ]


def run(quick):
    header = ["model", "seqmc", "statsmodels", "speed-up (quartiles)", "seeds as high"]
    header += ["nats above", "relative difference of the errors"]
    with harness.Worker("maximum_exact") as worker:
        harness.print_table(
            "Maximum likelihood with standard errors, milliseconds",
            header,
            (row(worker, name, 2 if quick else 20) for name in MODELS),
        )
