"""The trials of bench_limits. A function make_NAME writes the files that trial NAME reads."""

import resource
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import seqmc as sq

RNG = np.random.default_rng(0)
RUN = {"chains": 1, "random_seed": 1, "progressbar": False}
GRID = (91, 109, 91)


def cap(size):
    resource.setrlimit(resource.RLIMIT_DATA, (size, size))


def prepare(trial, size, folder):
    if make := globals().get(f"make_{trial}"):
        make(size, Path(folder))


def attempt(trial, size, folder):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            outcome = globals()[trial](size, Path(folder)) or "runs"
        except (sq.ModelError, sq.DataError) as error:
            return f"refused: {error}"
    slow = any(each.category is sq.PerformanceWarning for each in caught)
    return outcome + ", through NumPy" * slow


def volatility(length, count, **options):
    model, params = sq.models.stochastic_volatility(), {"mu": 0, "rho": 0.9, "sigma": 0.3}
    y = RNG.normal(size=length)
    return sq.sample(model, y, method="bootstrap", params=params, particles=count, **RUN, **options)


def steps(size, folder):
    return f"keeps {volatility(size, 100).particles.sizes['time']:,} steps"


def particles(size, folder):
    volatility(100, size, history="none")


def stored(size, folder):
    fit = volatility(1500, size, history=sq.History(store=folder / "fit.zarr"))
    sq.diagnose(fit)
    sq.plot_filtered(fit)
    return f"stores {fit.particles.nbytes / 2**30:.1f} GiB"


def linear(size, mix, method):
    import pymc as pm

    def initial():
        pm.Normal("x", 0, 1, shape=size)

    def transition(x):
        pm.Normal("x", mix(x), 1)

    def observation(x):
        pm.Normal("y", x.mean(), 1)

    model = sq.StateSpaceModel(initial=initial, transition=transition, observation=observation)
    sq.sample(model, RNG.normal(size=50), method=method, history="none", **RUN)


def independent(size, folder):
    linear(size, lambda x: 0.9 * x, "bootstrap")


def dense(size, folder, method="bootstrap"):
    matrix = 0.5 * RNG.normal(size=(size, size)) / np.sqrt(size)
    linear(size, lambda x: matrix @ x, method)


def kalman(size, folder):
    dense(size, folder, "kalman")


def make_table(size, folder):
    index = pd.date_range("2020-01-01", periods=size, freq="min", name="time")
    values = RNG.normal(size=(size, 10)).round(6)
    pd.DataFrame(values, index, [f"y{k}" for k in range(10)]).to_csv(folder / "table.csv")


def table(size, folder):
    assert sq.read_series(folder / "table.csv").shape == (size, 10)
    return f"reads {(folder / 'table.csv').stat().st_size / 1e6:,.0f} MB"


def make_sources(size, folder):
    head = sq.SimulatedHead(spacing=(1.85e-3 / size) ** (1 / 3))
    dipole = sq.SimulatedDipole((-0.05, 0.002, 0.078), (0, 5e-8, 0), waveform="bell", stop=0.08)
    made = sq.simulate_evoked([dipole], head, duration=0.1, random_seed=1)
    for each, name in zip(made[:3], ("a-ave.fif", "a-fwd.fif", "a-cov.fif"), strict=True):
        each.save(folder / name, verbose="error")


def sources(size, folder):
    import mne

    mne.set_log_level("error")
    (evoked,) = mne.read_evokeds(folder / "a-ave.fif")
    forward = mne.read_forward_solution(folder / "a-fwd.fif")
    sq.fit_dipoles(evoked, forward, mne.read_cov(folder / "a-cov.fif"), tmin=0, **RUN)
    return f"fits on {forward['nsource']:,} sources"


def make_raw(size, folder):
    import mne

    data, info = 1e-13 * RNG.normal(size=(306, 1000 * size)), mne.create_info(306, 1000, "mag")
    recording = mne.io.RawArray(data, info, verbose="error")
    recording.set_annotations(mne.Annotations(np.arange(1, size - 1, 4), 0, "tone"))
    recording.save(folder / "a_raw.fif", verbose="error")


def raw(size, folder):
    import mne

    from seqmc.io._dipoles.recordings import read_responses

    mne.set_log_level("error")
    return f"averages {read_responses(folder / 'a_raw.fif')[0].evoked.nave} trials"


def make_image(size, folder):
    import nibabel as nib

    values = RNG.integers(990, 1010, (size, *GRID[::-1]), dtype=np.int16).T
    nib.Nifti1Image(values, np.diag([2.0, 2, 2, 1])).to_filename(folder / "bold.nii")


def image(size, folder):
    import nibabel as nib

    from seqmc.io._bold.nifti import read_runs

    inside = (np.arange(np.prod(GRID)) < 230_000).reshape(GRID).astype(np.uint8)
    mask = nib.Nifti1Image(inside, np.diag([2.0, 2, 2, 1]))
    events = pd.DataFrame({"onset": [2.0], "duration": [4.0]})
    read_runs(folder / "bold.nii", events, mask=mask, tr=0.72)
    return f"reads {(folder / 'bold.nii').stat().st_size / 1e9:.1f} GB"
