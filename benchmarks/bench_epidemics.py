"""Cholera and measles: speed beside pypomp, the published likelihoods, and finer sub-steps."""

import numpy as np
from scipy.special import logsumexp

from benchmarks import harness
from benchmarks.workers import epidemics_seqmc as epidemics

#: The particles, and the goal for the speed-up.
RACES = {"Dhaka": (5000, 5), "London": (2000, 2), "Halesworth": (2000, 2)}
#: In these towns some reports are left out, so the published likelihoods do not apply.
ALTERED = {"Hull", "Liverpool", "London", "Nottingham", "Sheffield"}
#: In these, single weeks leave a few particles of thousands, and smaller filters run nats too low.
HARD = {"Birmingham": 12_000, "Manchester": 12_000}


def race(workers, place, particles, rounds):
    params = {} if place == "Dhaka" else epidemics.problem(place)["params"]
    ours, theirs = harness.interleave(
        workers, "log_likelihood", rounds, place=place, params=params, particles=particles
    ).values()
    return [
        f"{'cholera' if place == 'Dhaka' else 'measles'}, {place}",
        f"{particles:,}",
        *(f"{harness.median_seconds(each):.2f}" for each in (ours, theirs)),
        harness.speedup(ours, theirs),
        f"{RACES[place][1]}x",
        harness.check_agreement(ours, theirs),
    ]


def beside_listed(worker, town, particles, chains):
    """Average the likelihoods, as the published figures do, with a jackknife's standard error."""
    sizes = {"particles": particles, "chains": chains}
    runs = np.array(worker.call("log_likelihoods", place=town, seed=1, **sizes).answer)
    ours = logsumexp(runs) - np.log(chains)
    error = np.std([logsumexp(np.delete(runs, k)) for k in range(chains)]) * np.sqrt(chains - 1)
    listed, listed_error = epidemics.listed(town)
    score = (ours - listed) / np.hypot(error, listed_error)
    both = f"{ours:.1f} ± {error:.1f}", f"{listed} ± {listed_error}"
    return [town, f"{particles:,}", *both, f"{score:+.1f}"]


def refined(worker, place, particles, rounds):
    sizes = {"place": place, "particles": particles}
    runs = [
        [worker.call("log_likelihood", seed=seed, refinement=k, **sizes) for k in (1, 10)]
        for seed in range(rounds + 1)
    ]
    coarse, fine = zip(*runs[1:], strict=True)
    times = (f"{harness.median_seconds(each):.2f}" for each in (coarse, fine))
    return [place, f"{particles:,}", *times, harness.speedup(coarse, fine)]


def run(quick):
    if not epidemics.FOLDER.is_dir():
        print(f"\nSkipped: no {epidemics.FOLDER}. Set SEQMC_TEST_DATA to the folder above it.")
        return
    towns = sorted(set(epidemics.table("measles-estimates", "town").index) - ALTERED)
    shrink, rounds = (10, 2) if quick else (1, 4)
    with harness.Worker("epidemics_seqmc") as ours:
        with harness.Worker("with_pypomp", peer="pypomp") as theirs:
            workers = {"seqmc": ours, f"pypomp {theirs.call('version').answer}": theirs}
            harness.print_table(
                "One likelihood by the bootstrap filter, seconds on one core",
                ["model", "particles", *workers, "speed-up (quartiles)", "goal", "log-likelihoods"],
                (race(workers, place, n // shrink, rounds) for place, (n, _) in RACES.items()),
            )
        sizes = {town: HARD.get(town, 2000) // shrink for town in towns[::shrink]}
        harness.print_table(
            "Measles log-likelihoods, each from 4 filters",
            ["town", "particles", "seqmc", "published", "difference in standard errors"],
            (beside_listed(ours, town, particles, 4) for town, particles in sizes.items()),
        )
        harness.print_table(
            "Ten times the sub-steps, seconds",
            ["data", "particles", "as published", "ten times", "ratio (quartiles)"],
            (refined(ours, place, 1000 // shrink, 2) for place in ("Dhaka", "London")),
        )
