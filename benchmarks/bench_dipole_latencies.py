"""How often the intervals of waveforms, onsets and peaks cover, for known sources in real noise."""

import itertools
import warnings

import mne
import numpy as np

import seqmc as sq
from benchmarks import harness, recordings

PLACE = ["x_mm", "y_mm", "z_mm"]
STRENGTH, WINDOW = 30.0, 0.1


def brief(times):
    return np.exp(-0.5 * (times / 0.0025) ** 2) - 0.6 * np.exp(-0.5 * (times / 0.0025 - 4) ** 2)


def bell(times):
    return np.cos(np.pi * times / 0.06) ** 2 * (np.abs(times) < 0.03)


def skewed(times):
    rise = np.maximum(times / 0.02 + 1, 0)
    return rise**2 * np.exp(2 - 2 * rise)


#: The channels, a shape whose peak is 1 at time 0, the trials, and the baseline in seconds.
CASES = [
    ("meg", brief, 200, 0.1),
    ("meg", bell, 60, 0.1),
    ("meg", skewed, 20, 0.1),
    ("eeg", brief, 200, 0.1),
    ("eeg", bell, 100, 0.1),
    ("meg", bell, 60, 0.03),
]


def noises(kind):
    """Return the 200 ms before each stimulus of MNE's sample, forwards and backwards in time."""
    folder, found = recordings.DATA / "meg", []
    for evoked in mne.read_evokeds(folder / "sample-ave.fif.gz"):
        evoked.drop_channels(["MEG 2443", "EEG 053"]).pick(kind).crop(tmax=0)
        found += [np.sqrt(evoked.nave) * each for each in (evoked.data, evoked.data[:, ::-1])]
    return found, evoked.info, mne.read_cov(folder / "sample-cov.fif")


def trial(head, noise, info, cov, case, seed):
    """Return what covers, and the errors and widths; None if the source is not found."""
    (_, shape, nave, baseline), rng = case, np.random.default_rng(seed)
    noise = noise[:, round((0.1 - baseline) * info["sfreq"]) :] / np.sqrt(nave)
    times = (np.arange(noise.shape[1]) - round(baseline * info["sfreq"])) / info["sfreq"]
    outward = rng.normal(size=3)
    outward[2] = abs(outward[2])
    place = head.centre + rng.uniform(0.045, 0.065) * outward / np.linalg.norm(outward)
    axis, latency = np.cross(outward, rng.normal(size=3)), rng.uniform(0.04, 0.055)
    axis /= np.linalg.norm(axis)
    field = 1e-9 * STRENGTH * axis @ head.fields(place[None])[0]
    data = noise + np.outer(field, shape(times - latency))
    evoked = mne.EvokedArray(data, info, times[0], nave=nave)
    options = {"particles": 250, "draws": 100, "chains": 2, "cores": 1, "progressbar": False}
    found = sq.fit_dipoles(evoked, head.forward, cov, tmin=0, random_seed=seed, **options)
    errors = np.linalg.norm(found.tracks[PLACE] - 1e3 * place, axis=1)
    if not len(errors) or errors.min() > 25:
        return None
    track, wave = found.tracks.iloc[errors.argmin()], found.waveforms.isel(dipole=errors.argmin())
    truth = STRENGTH * (wave["orientation"].values @ axis) * shape(wave["time"].values - latency)
    fine = np.linspace(0, WINDOW, 5000)
    onset = fine[np.argmax(shape(fine - latency) >= 0.2)]
    return [
        100 * np.mean((wave["signed_low_nAm"] <= truth) & (truth <= wave["signed_high_nAm"])),
        100 * (track["amplitude_low_nAm"] <= STRENGTH <= track["amplitude_high_nAm"]),
        100 * (track["onset_low_s"] <= onset <= track["onset_high_s"]),
        100 * (track["peak_low_s"] <= latency <= track["peak_high_s"]),
        track["amplitude_nAm"],
        track["amplitude_high_nAm"] - track["amplitude_low_nAm"],
        1e3 * (track["onset_high_s"] - track["onset_low_s"]),
        1e3 * (track["peak_high_s"] - track["peak_low_s"]),
        len(errors),
    ]


def rows(quick, repeats=3):
    for kind, cases in itertools.groupby(CASES[:1] if quick else CASES, lambda case: case[0]):
        stretches, info, cov = noises(kind)
        head = sq.SimulatedHead(info, spacing=0.02 if quick else 0.008)
        for case in cases:
            some = stretches[:1] if quick else repeats * stretches
            results = [trial(head, each, info, cov, case, k) for k, each in enumerate(some)]
            found = np.reshape([each for each in results if each], (-1, 9))
            covered, sizes = np.split(found.sum(axis=0) / max(len(found), 1), [4])
            start = [kind.upper(), case[1].__name__, case[2], f"{1e3 * case[3]:.0f}"]
            counts = [f"{len(found)} of {len(some)}", *(f"{each:.0f}%" for each in covered)]
            yield [*start, *counts, *(f"{each:.1f}" for each in sizes)]


def run(quick):
    if not recordings.available():
        return
    header = ["channels", "wave", "trials", "baseline (ms)", "found"]
    header += [f"{name} covered" for name in ("waveform", "amplitude", "onset", "peak")]
    header += ["amplitude (nAm)", "its width", "onset's width (ms)", "peak's (ms)", "tracks"]
    with warnings.catch_warnings(), mne.use_log_level("error"):
        warnings.simplefilter("ignore", sq.SamplingWarning)
        title = f"90% intervals of a source of {STRENGTH:.0f} nAm, off an 8 mm grid, in real noise"
        harness.print_table(title, header, rows(quick))
