"""The paper's three methods and seqmc's default, with their estimates in one form."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from seqmc.evaluation._base.evidence import Array
from seqmc.evaluation._dipoles.estimates import DipoleEstimates, estimate_dipoles
from seqmc.evaluation._dipoles.fit import fit_dipoles
from seqmc.evaluation._studies.base import sample_quietly
from seqmc.evaluation.baselines import Sources
from seqmc.io._dipoles.evoked import prepare_evoked
from seqmc.models._dipoles.grid import GridDipoles, random_walk_dipoles
from seqmc.models._dipoles.recording import Recording

METHODS = ("beamformer", "RAP-MUSIC", "paper's filter", "default")
BEAMFORMER, MUSIC, FILTER, DEFAULT = METHODS
#: The most dipoles that any method reports at once.
SLOTS = 7


class Effort(NamedTuple):
    """The grid, the particles of the paper's filter, and options that make the default quick."""

    spacing: float
    particles: int
    options: tuple[tuple[str, Any], ...] = ()


FULL = Effort(0.005, 50_000)
QUICK = Effort(0.02, 300, (("particles", 50), ("draws", 50), ("chains", 1)))


class Dipoles(NamedTuple):
    """Positions and moments with shape (time, slots, 3). An empty slot is NaN."""

    positions: Array
    moments: Array

    @classmethod
    def empty(cls, samples: int) -> Dipoles:
        """Return no dipoles."""
        return cls(*np.full((2, samples, SLOTS, 3), np.nan))

    @classmethod
    def of_sources(cls, sources: Sources) -> Dipoles:
        """Return a baseline's dipoles, which exist throughout."""
        result, count = cls.empty(len(sources.times)), len(sources.positions)
        result.positions[:, :count], result.moments[:, :count] = sources.positions, sources.moments
        return result

    @classmethod
    def of_estimates(cls, estimates: DipoleEstimates, times: Array) -> Dipoles:
        """Return, for each time, the dipoles of the nearest step."""
        result = cls.empty(len(times))
        # Only whole steps are kept, so the outermost samples may be in none.
        for t, time in enumerate(np.clip(times, *estimates.times[[0, -1]])):
            rows = estimates.at(time)
            result.positions[t, : len(rows)] = 1e-3 * rows[["x_mm", "y_mm", "z_mm"]].to_numpy()
            result.moments[t, : len(rows)] = 1e-9 * rows[["qx_nAm", "qy_nAm", "qz_nAm"]].to_numpy()
        return result


def paper_model(recording: Recording, spacing: float, strength: float | None) -> GridDipoles:
    """Return the model of section 3.3: steps of one grid point, and of a fifth of the strength."""
    root = math.sqrt(recording.step)
    return random_walk_dipoles(
        recording,
        heuristic=True,
        diffusion=spacing / root,
        initial_count=1.0,
        moment_scale=strength,
        moment_time=math.inf,
        moment_diffusion=0.2 / root,
    )


def run_filter(
    method: str,
    data: tuple[Any, Any, Any],
    window: dict[str, float],
    effort: Effort,
    seed: int,
    strength: float | None = None,
) -> DipoleEstimates:
    """Run one of the Bayesian methods on an evoked response, forward and covariance."""
    options: dict[str, Any] = {**window}
    if method == FILTER:
        recording = prepare_evoked(*data, step=None, noise="white", head_error=None, **options)
        model = paper_model(recording, effort.spacing, strength)
        fit = sample_quietly(
            model,
            recording.data,
            method="bootstrap",
            params=model.params,
            particles=effort.particles,
            draws=250,
            random_seed=seed,
        )
        return estimate_dipoles(model, fit, "filtered")
    options.update(effort.options)
    return fit_dipoles(*data, cores=1, random_seed=seed, progressbar=False, **options)


def departure(effort: Effort) -> str:
    """Return how our run of the paper's filter differs from the paper's."""
    return (
        f"The paper's filter has {effort.particles:,} particles; the paper uses 100,000 and finds "
        "50,000 enough. It gives no rule for births and deaths, so each has probability 1/3 and "
        "weights are divided by the count. Estimates are the means around the peaks of one run's "
        "filtered intensity, not the conditional mean averaged over ten runs."
    )
