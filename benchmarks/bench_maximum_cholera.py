"""The maximum likelihood of cholera in Dhaka: `sq.maximize` beside pypomp's `mif` and `train`.

All begin at the same starts, with the same 18 free parameters. pypomp runs in stages, and its best
estimate after each is judged. One filter judges all estimates, outside the time.
"""

import numpy as np
from scipy.special import logsumexp

from benchmarks import harness
from benchmarks.workers import epidemics_seqmc as epidemics

#: How near the best value a search must come, and how many times sooner than pypomp.
WITHIN, GOAL = 2.0, 3
STARTS = 3


def scattered(count, seed=1):
    """Scatter starts about the published values, by half of the priors' sds."""
    rng, starts = np.random.default_rng(seed), []
    for _ in range(count):
        start = {
            k: v * rng.lognormal(0, 0.25) for k, v in epidemics.CHOLERA.items() if np.isscalar(v)
        }
        for name, sd in {"beta_trend": 0.005, "log_beta": 1.5, "log_omega": 1.0}.items():
            start[name] = np.asarray(rng.normal(epidemics.CHOLERA[name], sd)).tolist()
        starts.append(start)
    return starts


def judged(worker, candidates, particles):
    """Choose among estimates by one filter each, and measure the best afresh, with its error."""

    def runs(params, seed, chains):
        sizes = {"particles": particles, "chains": chains, "seed": seed}
        return worker.call("log_likelihoods", place="Dhaka", params=params, **sizes).answer

    best = max(candidates, key=lambda each: runs(each, 1, 1)) if candidates[1:] else candidates[0]
    found = runs(best, 2, 6)
    return logsumexp(found) - np.log(len(found)), np.std(found, ddof=1) / np.sqrt(len(found))


def run(quick):
    if not epidemics.FOLDER.is_dir():
        print(f"\nSkipped: no {epidemics.FOLDER}. Set SEQMC_TEST_DATA to the folder above it.")
        return
    starts, judging = scattered(1 if quick else STARTS), 500 if quick else 10_000
    sizes = {"particles": 100, "iterations": 4} if quick else {}
    # pypomp's published comparison at its third level: particles, `mif` and `train` iterations.
    particles, filtering, training, stages = (100, 4, 2, 2) if quick else (1000, 100, 40, 4)
    rows = []
    with harness.Worker("epidemics_seqmc") as ours:
        # This loads the loop. The search's own kernels are compiled on its time, unlike pypomp's.
        ours.call("log_likelihood", place="Dhaka", particles=100, seed=0)
        made = ours.call("maximize_cholera", starts=starts, seed=1, **sizes)
        rows.append(("seqmc, sq.maximize", made.seconds, *judged(ours, [made.answer], judging)))
        with harness.Worker("with_pypomp", peer="pypomp") as theirs:
            name, seconds, each = (
                f"pypomp {theirs.call('version').answer}",
                0.0,
                filtering // stages,
            )
            plan = [("mif", each, done) for done in range(0, filtering, each)]
            for method, iterations, done in [*plan, ("train", training, 0)]:
                given = {"particles": particles, "iterations": iterations, "done": done}
                made = theirs.call(f"{method}_cholera", starts=starts, **given).answer
                starts, seconds = made["estimates"], seconds + made["seconds"]
                label = f"{name}, {'mif' if method == 'mif' else 'then train'} {done + iterations}"
                rows.append((label, seconds, *judged(ours, starts, judging)))
    best = max(row[2] for row in rows)
    harness.print_table(
        f"Cholera in Dhaka from {len(starts)} starts, on one core",
        ["search and iterations", "seconds", "log-likelihood", "below the best"],
        ([k, f"{t:.0f}", f"{h:.1f} ± {e:.1f}", f"{best - h:.1f}"] for k, t, h, e in rows),
    )
    ours, *theirs = (seconds if best - height <= WITHIN else None for _, seconds, height, _ in rows)
    if ours is None:
        print(f"\nseqmc did not come within {WITHIN:g} of the best.")
    elif any(theirs):
        print(
            f"\nWithin {WITHIN:g}: {min(filter(None, theirs)) / ours:.1f}x sooner (goal {GOAL}x)."
        )
    else:
        ratio = rows[-1][1] / ours
        print(f"\nOnly seqmc came within {WITHIN:g}: over {ratio:.1f}x sooner (goal {GOAL}x).")
