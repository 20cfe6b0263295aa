"""Reading the MEG problem, which every contender does before it is timed, and MNE's RAP-MUSIC."""

import mne

mne.set_log_level("error")
problem = {}


def load(evoked, forward, noise_cov, condition="Right Auditory", bad=("MEG 2443",)):
    average = mne.read_evokeds(evoked, condition, baseline=(None, 0)).pick("meg")
    average.drop_channels(list(bad))  # sesameeg fails on a channel that is only marked as bad.
    problem.update(
        evoked=average,
        forward=mne.read_forward_solution(forward),
        noise_cov=mne.read_cov(noise_cov),
    )
    return problem["forward"]["nsource"]


def locate(tmin, tmax, seed):
    """Return the positions in mm. RAP-MUSIC is told that there are two."""
    window = problem["evoked"].copy().crop(tmin, tmax)
    found = mne.beamformer.rap_music(window, problem["forward"], problem["noise_cov"], n_dipoles=2)
    return [(1e3 * dipole.pos[0]).tolist() for dipole in found]
