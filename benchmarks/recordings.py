"""The real recordings of the dipole benchmarks, which are not part of the repository."""

import os
from pathlib import Path

import mne
import numpy as np

HERE = Path(__file__).resolve().parent
DATA = Path(os.environ.get("SEQMC_TEST_DATA", HERE.parents[1] / "shared" / "data"))
EVOKED, COVARIANCE = DATA / "meg" / "sample-ave.fif.gz", DATA / "meg" / "sample-cov.fif"
WINDOW = {"tmin": 0.055, "tmax": 0.135}


def available():
    if not EVOKED.exists():
        print(f"\nSkipped: no recordings in {DATA}. Set SEQMC_TEST_DATA to their folder.")
    return EVOKED.exists()


def meg_files(quick):
    """Return the paths of the MEG problem. The forward is computed once, and kept."""
    spacing = 15 if quick else 5
    path = HERE / ".envs" / f"sample-{spacing}mm-fwd.fif"
    if not path.exists():
        with mne.use_log_level("error"):
            space = mne.setup_volume_source_space(
                pos=spacing, sphere=(0, 0, 0.04, 0.085), mindist=5, exclude=20
            )
            sphere = mne.make_sphere_model((0, 0, 0.04), None)
            info = mne.io.read_info(EVOKED)
            forward = mne.make_forward_solution(info, None, space, sphere, eeg=False)
            path.parent.mkdir(exist_ok=True)
            partial = path.with_name(f"partial-{path.name}")
            mne.write_forward_solution(partial, forward, overwrite=True)
            partial.replace(path)
    return {"evoked": str(EVOKED), "forward": str(path), "noise_cov": str(COVARIANCE)}


def eeg_evoked():
    """Return the average over the squares, and the single trials' baseline covariance."""
    with mne.use_log_level("error"):
        raw = mne.io.read_raw_eeglab(DATA / "eeg" / "test_raw.set", preload=True)
        montage = mne.channels.read_custom_montage(DATA / "eeg" / "test_chans.locs")
        raw.rename_channels(dict(zip(raw.ch_names, montage.ch_names, strict=True)))
        raw.drop_channels([name for name in raw.ch_names if name.startswith("EOG")])
        raw.set_montage(montage).filter(1, 30).set_eeg_reference(projection=True)
        events, names = mne.events_from_annotations(raw)
        epochs = mne.Epochs(raw, events, names["square"], -0.3, 0.4, preload=True)
        return epochs.average(), mne.compute_covariance(epochs, tmax=0)


def distances(positions, references):
    """Return the distance from each reference to its nearest position; infinite if none."""
    offsets = np.reshape(references, (-1, 1, 3)) - np.reshape(positions, (1, -1, 3))
    return np.linalg.norm(offsets, axis=-1).min(axis=1, initial=np.inf)
