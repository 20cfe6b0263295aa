"""A small dipole fit, whose time in a new process is that of compiling or loading the sampler."""

import seqmc as sq

_DIPOLE = sq.SimulatedDipole((-0.055, 0.007, 0.063), (0, 3e-8, 4e-8), waveform="bell")
_DATA = sq.simulate_evoked([_DIPOLE], sq.SimulatedHead(spacing=0.01), duration=0.1, random_seed=1)
RECORDING = sq.prepare_evoked(_DATA.evoked, _DATA.forward, _DATA.noise_cov, tmin=0.0)
MODEL = sq.models.static_dipoles(RECORDING)


def fit():
    options = {"particles": 1000, "draws": 100, "chains": 1, "cores": 1, "progressbar": False}
    found = sq.sample(MODEL, RECORDING.data, params=MODEL.params, random_seed=1, **options)
    return found.sample_stats["log_marginal_likelihood"].item()
