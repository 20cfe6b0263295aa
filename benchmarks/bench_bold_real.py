"""The default map on six real runs, beside nilearn's GLM. Nothing here is a timing."""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

import seqmc as sq
from benchmarks import harness, recordings
from seqmc.evaluation._bold import glm, remarks
from seqmc.inference._bold import scoring

FOLDER = recordings.DATA / "fmri"
RIVALS = {"GLM": "glover", "GLM with derivatives": "glover + derivative + dispersion"}


def fit(bold, events, shift):
    return sq.fit_bold(
        bold, events, mask=FOLDER / "mask.nii.gz", shift=shift, random_seed=1, progressbar=False
    )


def scores(maps):
    """Return each voxel's log Bayes factor, and the GLM's z for the same events and shift."""
    z = glm.z_scores(maps.experiment, maps._series, maps.shift)
    return maps.table["log_bayes_factor"].to_numpy(), z


def auc(values, chosen):
    pairs = chosen.sum() * (~chosen).sum()
    return stats.mannwhitneyu(values[chosen], values[~chosen]).statistic / pairs


def without(drifts, values):
    """Take the drifts out of each column."""
    return values - drifts @ np.linalg.lstsq(drifts, values)[0]


def left_out_run(maps, run):
    """Return a count of voxels, and each model's mean R² for them in this run.

    They are every fourth of those with z > 5 in the other runs, a choice that favours the GLM.
    """
    whole, shift = maps.experiment, maps.shift

    def part(runs):
        events = [whole.events[whole.events["run"] == k].drop(columns="run") for k in runs]
        experiment = sq.read_experiment(events, [whole.volumes[k] for k in runs], whole.tr)
        return experiment, maps._series[:, np.isin(whole.run, runs)]

    others = [k for k in range(len(whole.volumes)) if k != run]
    (training, seen), (testing, unseen) = part(others), part([run])
    chosen = np.flatnonzero(glm.z_scores(training, seen, shift) > 5)[::4]
    seen, unseen = seen[chosen], unseen[chosen]
    shared = scoring.prepare(sq.models.balloon(training, shift=shift), 1)
    predicted = {"balloon": scoring.predict(shared, seen, chosen, 1, testing).T}
    for name, response in RIVALS.items():
        designs = [glm.split_drifts(glm.design(whole, k, shift, response)) for k in others]
        regressors = np.vstack([without(drifts, columns) for columns, drifts in designs])
        columns, drifts = glm.split_drifts(glm.design(whole, run, shift, response))
        predicted[name] = columns @ np.linalg.lstsq(regressors, seen.T)[0]
    total = (without(drifts, unseen.T) ** 2).sum(axis=0)
    errors = [(without(drifts, unseen.T - each) ** 2).sum(axis=0) for each in predicted.values()]
    return len(chosen), [np.mean(1 - error / total) for error in errors]


def scrambled(tables, seconds, rng):
    """Put each run's blocks at random times, without overlap."""
    for table in tables:
        durations = table["duration"].to_numpy()
        rests = np.sort(rng.uniform(0, seconds - durations.sum(), len(table)))
        yield table.assign(onset=rests + np.cumsum(durations) - durations)


def run(quick):
    bold, events = (sorted(FOLDER.glob(f"run-*_{end}")) for end in ("bold.nii.gz", "events.tsv"))
    if not bold:
        print(f"\nSkipped: no runs in {FOLDER}. Set SEQMC_TEST_DATA to the folder above them.")
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sq.SamplingWarning)
        measure(bold, events, quick)


def separation(maps):
    factor, z = scores(maps)
    areas = [f"{auc(factor, strong):.3f}" for strong in (z > 5, np.abs(z) > 5)]
    return [f"{maps.shift:g}", (z > 5).sum(), (factor > 3).sum(), *areas]


def measure(bold, events, quick):
    maps = fit(bold, events, -5)
    shift, gain = remarks.further_shift(maps.experiment, maps._series)
    print(f"\nThe estimated shift is {shift:g} s, and gains {gain:,.0f} in log evidence.")

    folds = [left_out_run(maps, k) for k in range(1 if quick else len(bold))]
    counts, explained = (np.array(each) for each in zip(*folds, strict=True))
    rows = [
        [model, ", ".join(f"{value:.3f}" for value in values), f"{values.mean():.3f}"]
        for model, values in zip(["balloon", *RIVALS], explained.T, strict=True)
    ]
    title = f"Predicting a left-out run in {counts.min()} to {counts.max()} voxels, shift -5 s"
    harness.print_table(title, ["model", "R² in each run", "mean"], rows)

    rows = [separation(maps), *([] if quick else [separation(fit(bold, events, 0))])]
    header = ["shift (s)", "z > 5", "log BF > 3", "AUC for z > 5", "AUC for abs(z) > 5"]
    harness.print_table(f"The map of {len(maps.table)} voxels against the GLM", header, rows)

    tables, rows = [pd.read_csv(path, sep="\t") for path in events], []
    seconds = maps.experiment.tr * min(maps.experiment.volumes)
    for seed in range(1 if quick else 3):
        shuffled = list(scrambled(tables, seconds, np.random.default_rng(seed)))
        factor, z = scores(fit(bold, shuffled, 0))
        passing = [(np.abs(z) > threshold).sum() for threshold in (3.29, 5)]
        rows.append([seed, (factor > 3).sum(), f"{factor.max():.1f}", *passing])
    header = ["scramble", "log BF > 3", "largest log BF", "abs(z) > 3.29", "abs(z) > 5"]
    harness.print_table("Scrambled events", header, rows)
