"""Whether the differences between two conditions are covered, and where the Bayes factor points."""

import warnings

import numpy as np
import pandas as pd

import seqmc as sq
from benchmarks import harness

#: What becomes of a source of 35 nAm in the second condition: its moment, delay (s) and shift (m).
CASES = {
    "equal": (35, 0, 0),
    "weaker, 8 ms later": (24, 0.008, 0),
    "absent": (0, 0, 0),
    "60 ms later": (35, 0.06, 0),
    "moved 20 mm": (35, 0, 0.02),
}


def source(head, side, rng):
    """Return a place off the grid in one hemisphere, and a tangential direction."""
    outward = np.array([side * rng.uniform(0.6, 1), rng.uniform(-0.6, 0.6), rng.uniform(0.1, 0.8)])
    outward /= np.linalg.norm(outward)
    along = np.cross(outward, rng.normal(size=3))
    return head.centre + rng.uniform(0.052, 0.068) * outward, along / np.linalg.norm(along)


def bell(place, along, size, start):
    dipole = sq.SimulatedDipole(
        place, 1e-9 * size * along, waveform="bell", start=start, stop=start + 0.05
    )
    return [dipole] if size else []


def one(head, case, seed):
    """Fit a pair with a source that changes and one that does not. Return the errors and factor."""
    (size, delay, shift), rng = CASES[case], np.random.default_rng([seed, list(CASES).index(case)])
    (place, along), other = source(head, -1, rng), source(head, 1, rng)
    radius = place - head.centre
    aside = np.cross(radius, along)
    moved = radius + shift * aside / np.linalg.norm(aside)
    moved = head.centre + moved * np.linalg.norm(radius) / np.linalg.norm(moved)
    first, second = (
        sq.simulate_evoked(
            own + bell(*other, 30, 0.035), head, duration=0.14, noise="realistic", random_seed=rng
        )
        for own in (bell(place, along, 35, 0.02), bell(moved, along, size, 0.02 + delay))
    )
    options = {"tmin": 0, "tmax": 0.13, "random_seed": seed, "progressbar": False}
    options |= {"particles": 500, "draws": 100}
    found = sq.fit_dipoles({"a": first.evoked, "b": second.evoked}, *first[1:3], **options)
    truths = [(other[0], [0, 0, 0])] + [(place, [35 - size, -1e3 * delay, -1e3 * delay])] * (
        not shift
    )
    rows = []
    for at, truth in truths:
        track = np.linalg.norm(found.tracks[["x_mm", "y_mm", "z_mm"]] - 1e3 * at, axis=1).argmin()
        rows.append(found.differences[found.differences["dipole"] == track].assign(truth=truth))
    return pd.concat(rows), found.evidence.loc["separate", "log_bayes_factor"]


def run(quick, seeds=10):
    head, rows, factors = sq.SimulatedHead(spacing=0.02 if quick else 0.01), [], []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sq.SamplingWarning)
        for case in list(CASES)[: 1 if quick else None]:
            found, logs = zip(
                *(one(head, case, k) for k in range(1 if quick else seeds)), strict=True
            )
            rows += found
            factors.append([case, *(f"{x:.1f}" for x in np.quantile(logs, [0.5, 0, 1]))])
    table, lines = pd.concat(rows).dropna(), []
    for (name, differs), part in table.groupby(["quantity", table["truth"].to_numpy() != 0]):
        covered = part["truth"].between(part["low"], part["high"]).sum()
        numbers = (part["mean"] - part["truth"]).mean(), (part["high"] - part["low"]).median() / 2
        truth = "differs" if differs else "equal"
        lines.append([name, truth, f"{covered} of {len(part)}", *(f"{x:.1f}" for x in numbers)])
    harness.print_table(
        "90% intervals of differences",
        ["quantity", "truth", "covered", "mean error", "median half width"],
        lines,
    )
    harness.print_table(
        "Log Bayes factor of separate against shared sources",
        ["second condition", "median", "least", "most"],
        factors,
    )
