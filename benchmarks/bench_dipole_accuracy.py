"""Where default fits put the dipoles of real recordings, and how the samplers' options compare."""

import itertools
import time
import warnings

import numpy as np

import seqmc as sq
from benchmarks import harness, recordings
from benchmarks.workers import dipoles_mne
from seqmc.evaluation._studies.coverage import COLUMNS, KnownSources, summary

PLACE = ["x_mm", "y_mm", "z_mm"]
#: The best least-squares fits on the grid, in mm.
AUDITORY, VISUAL, OCCIPITAL = [(-60, 10, 60), (50, 15, 70)], [(-25, -60, 70)], [(22, -77, 11)]
#: A simulated source with no estimate this near, in mm, counts as this far.
MISSED = 50.0


def auditory(rows):
    error = recordings.distances(rows[PLACE], AUDITORY).max()
    return error <= 15 and len(rows) <= 4, error


def visual(rows):
    error = recordings.distances(rows.nlargest(1, "amplitude_nAm")[PLACE], VISUAL).max()
    return error <= 15, error


def occipital(rows):
    is_occipital = (rows["y_mm"] < -40) & (rows["x_mm"].abs() < 45) & (rows["z_mm"] < 50)
    return is_occipital.any(), recordings.distances(rows[PLACE], OCCIPITAL).max()


def real_cases(quick):
    """Yield a name, a recording, the time to look at, the target and its test."""
    for condition, target, test in [
        ("Right Auditory", "both within 15 mm, at most 4", auditory),
        ("Right visual", "the strongest within 15 mm", visual),
    ]:
        dipoles_mne.load(**recordings.meg_files(quick), condition=condition, bad=())
        recording = sq.prepare_evoked(**dipoles_mne.problem, tmin=0.0, tmax=0.2)
        yield condition, recording, 0.093, target, test
    evoked, noise_cov = recordings.eeg_evoked()
    spacing = 0.015 if quick else 0.005
    recording = sq.prepare_evoked(evoked, None, noise_cov, tmin=0.0, tmax=0.2, spacing=spacing)
    yield "EEG squares", recording, 0.11, "one at y < -40, abs(x) < 45, z < 50 mm", occipital


def fit(model, seed, **options):
    """Sample as fit_dipoles does, from a recording that is prepared only once."""
    return sq.sample(
        model,
        model.recording.data,
        params=model.params,
        draws=250,
        history="none",
        random_seed=seed,
        progressbar=False,
        **options,
    )


def real_tables(quick):
    seeds, targets, evidence = range(1 if quick else 10), [], []
    for name, recording, when, target, test in real_cases(quick):
        static, walk = sq.models.static_dipoles(recording), sq.models.random_walk_dipoles(recording)
        found = []
        for seed in seeds:
            last = fit(static, seed)
            found.append(sq.estimate_dipoles(static, last).at(when))
        met, errors = zip(*map(test, found), strict=True)
        counts = [len(rows) for rows in found]
        targets.append(
            [
                f"{name}, {1e3 * when:.0f} ms",
                target,
                f"{sum(met)} of {len(seeds)}",
                f"{np.median(errors):.0f} / {max(errors):.0f}",
                f"{min(counts)} to {max(counts)}",
            ]
        )
        table = sq.compare({"static": last, "walk": fit(walk, 0)}).loc[["static", "walk"]]
        cells = [f"{row.log_evidence:.1f} ± {row.mcse:.1f}" for row in table.itertuples()]
        evidence.append([name, *cells, f"{-table['log_evidence'].diff().iloc[1]:.1f}"])
    harness.print_table(
        "Real recordings from 0 to 200 ms, default settings",
        ["recording", "target", "seeds", "mm from the reference (median / worst)", "dipoles"],
        targets,
    )
    harness.print_table(
        "Log evidence, with its Monte Carlo error",
        ["recording", "static", "random walk", "log Bayes factor for static"],
        evidence,
    )


def simulated_problem(quick):
    dipoles = [
        sq.SimulatedDipole((-0.052, 0.009, 0.064), (0, 3e-8, 3e-8), waveform="bell", stop=0.1),
        sq.SimulatedDipole((0.047, 0.003, 0.073), (0, 4e-8, 0), waveform="bell", start=0.03),
        sq.SimulatedDipole((-0.012, -0.041, 0.078), (4e-8, 0, 0), waveform="bell", start=0.07),
    ]
    head = sq.SimulatedHead(spacing=0.02 if quick else 0.008)
    *inputs, truth = sq.simulate_evoked(
        dipoles, head, duration=0.16, noise="realistic", random_seed=1
    )
    return sq.models.static_dipoles(sq.prepare_evoked(*inputs, tmin=0.0)), truth


def position_error(estimates, truth):
    """Return the mean distance from a true source, when strongest, to the nearest estimate."""
    errors = []
    for dipole, step in enumerate(np.linalg.norm(truth["moment"], axis=-1).argmax(axis=0)):
        rows = estimates.at(truth["time"][step].item())
        errors.append(
            recordings.distances(rows[PLACE], 1e3 * truth["position"].values[step, dipole])
        )
    return np.minimum(errors, MISSED).mean()


def sampler_rows(quick):
    model, truth = simulated_problem(quick)
    proposals, births = ("prior", "guided", "marginalized"), ("uniform", "tikhonov", "residual")
    for proposal, birth, moves in itertools.product(proposals, births, (0, 3)):
        if proposal == "prior" and birth != "uniform":
            continue  # The prior's births are uniform, whatever is asked for.
        sweeps = sq.DipoleSampler().sweeps if moves else 0
        method = sq.DipoleSampler(
            proposal=proposal, births=birth, moves=moves, sweeps=sweeps, filtered_draws=0
        )
        fit(model, 0, method=method, particles=10, chains=1, cores=1)
        seconds, evidence, errors = [], [], []
        for seed in range(2 if quick else 10):
            start = time.perf_counter()
            result = fit(model, seed, method=method, chains=1, cores=1)
            seconds.append(time.perf_counter() - start)
            evidence.append(result.sample_stats["log_marginal_likelihood"].item())
            errors.append(position_error(sq.estimate_dipoles(model, result), truth))
        numbers = 1e3 * np.median(seconds), np.mean(evidence), np.std(evidence, ddof=1)
        yield [proposal, birth, moves, *(f"{x:.1f}" for x in (*numbers, np.mean(errors)))]


def coverage_rows(quick):
    """Fit sources that are made in the sample subject's BEM and added to its pre-stimulus noise."""
    import mne

    folder, spacing = recordings.DATA / "meg", 0.02 if quick else 0.007
    with mne.use_log_level("error"):
        known = KnownSources(
            mne.read_evokeds(f"{folder}/sample-ave.fif.gz", proj=False),
            ["MEG 2443", "EEG 053"],
            mne.read_cov(f"{folder}/sample-cov.fif"),
            mne.make_bem_solution(mne.read_bem_surfaces(f"{folder}/sample-1280-1280-1280-bem.fif")),
            mne.read_trans(f"{folder}/sample-trans.fif"),
            spacing,
        )
    for picks, conductor in itertools.product(("meg", "eeg", None), ("sphere", "bem")):
        trials = [known.trial(seed, picks, conductor) for seed in range(1 if quick else 20)]
        yield [picks or "both", conductor, *summary(trials)]


def run(quick):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sq.SamplingWarning)
        if recordings.available():
            real_tables(quick)
            harness.print_table(
                "Pairs of known sources in real noise, with 90% regions and intervals",
                ["sensors", "fitted in", *COLUMNS],
                coverage_rows(quick),
            )
        harness.print_table(
            "DipoleSampler on three simulated sources off the grid, one chain of 1,000 particles",
            ["proposal", "births", "moves", "ms", "log evidence", "its sd", "position error (mm)"],
            sampler_rows(quick),
        )
