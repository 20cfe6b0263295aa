"""Stochastic volatility on two cores, with its history, and at ten times the size."""

from benchmarks import harness, problems


def ratio(worker, rounds, steps, base, change):
    """Time a call and a variant of it in turns."""
    runs = {"base": [], "variant": []}
    for seed in range(rounds + 1):
        for timed, options in zip(runs.values(), (base, base | change), strict=True):
            options = dict(options)
            problem = problems.volatility(options.pop("steps", steps))
            timed.append(
                worker.call("bootstrap", model="volatility", seed=seed, **problem, **options)
            )
    return harness.speedup(runs["base"][1:], runs["variant"][1:])


def run(quick):
    rounds, steps, shrink = (2, 20, 100) if quick else (5, 300, 1)
    few, many, most = (size // shrink for size in (1000, 10_000, 1_000_000))
    one = {"cores": 1}
    parallel = {
        f"4 chains of {many:,}: one core over two": {"particles": many, "chains": 4},
        f"one filter of {most:,}: one core over two": {"particles": most, "steps": steps // 5},
    }
    serial = {
        f"{size:,} particles: {name}": ({"particles": size}, change)
        for size in (few, many, 10 * many)
        for name, change in {
            "full history and smoothed paths over none": {"history": "full"},
            "full history and one path over none": {"history": "full", "draws": 1},
        }.items()
    } | {
        "ten times the particles": ({"particles": 10 * many}, {"particles": 100 * many}),
        "ten times the steps": ({"particles": many}, {"steps": 10 * steps}),
    }
    with harness.Worker("with_seqmc", cores=2) as worker:
        rows = [
            [k, ratio(worker, rounds, steps, v | {"cores": 2}, one)] for k, v in parallel.items()
        ]
    with harness.Worker("with_seqmc") as worker:
        rows += [[k, ratio(worker, rounds, steps, *pair)] for k, pair in serial.items()]
    harness.print_table(f"Scaling, {steps} steps", ["comparison", "ratio of times"], rows)
