"""seqmc's dipole fits. `prepare` and `start_stream` set up what the other functions time."""

import dataclasses
import warnings

import numpy as np
from dipoles_mne import load, problem  # noqa: F401 (the harness calls load)

import seqmc as sq

warnings.simplefilter("ignore", sq.SamplingWarning)
state = {}


def locate(tmin, tmax, seed, at=0.093, **options):
    """Do all that a user's call does, and return the positions at one time, in mm."""
    found = sq.fit_dipoles(
        **problem, tmin=tmin, tmax=tmax, random_seed=seed, progressbar=False, **options
    )
    return found.at(at)[["x_mm", "y_mm", "z_mm"]].to_numpy().tolist()


def prepare(repeats=1, **options):
    """Build the model of a window, and of that window repeated end to end."""
    once = sq.prepare_evoked(**problem, **options)
    y = np.tile(once.y, (repeats, 1))
    longer = dataclasses.replace(once, y=y, times=once.times[0] + once.step * np.arange(len(y)))
    state["model"] = sq.models.static_dipoles(longer)
    return len(y)


def evidence(seed, method="auto", particles=1000):
    model = state["model"]
    fit = sq.sample(
        model,
        model.recording.data,
        # As in a stream, "auto" stands for the default filter alone.
        method=sq.DipoleSampler() if method == "auto" else method,
        params=model.params,
        particles=particles,
        draws=250,
        chains=1,
        history="none",
        random_seed=seed,
        progressbar=False,
    )
    return fit.sample_stats["log_marginal_likelihood"].item()


def start_stream(method, particles):
    model = state["model"]
    state["stream"] = sq.Filter(
        model,
        method=method,
        params=model.params,
        particles=particles,
        chains=1,
        history="none",
        random_seed=1,
    )
    state["stream"].update({"y": model.recording.y[0]})


def stream():
    """Filter the remaining steps one at a time, and return how many there were."""
    rest = state["model"].recording.y[1:]
    for y in rest:
        state["stream"].update({"y": y})
    return len(rest)
