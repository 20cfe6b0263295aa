"""sesameeg 0.0.3, with 100 particles and otherwise its defaults."""

import numpy as np
from dipoles_mne import load, problem  # noqa: F401 (the harness calls load)
from sesameeg.mne import prepare_sesame


def locate(tmin, tmax, seed, **options):
    np.random.seed(seed)  # noqa: NPY002 (sesameeg draws from NumPy's global generator)
    forward = problem["forward"]
    sesame = prepare_sesame(
        forward,
        problem["evoked"],
        n_parts=100,
        top_min=tmin,
        top_max=tmax,
        noise_cov=problem["noise_cov"],
        verbose=False,
        **options,
    )
    sesame.apply_sesame()
    return (1e3 * forward["source_rr"][sesame.est_locs[-1]]).tolist()
