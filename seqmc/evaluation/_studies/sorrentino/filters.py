"""The paper's two models and its filters, and seqmc's default, by name."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from seqmc._compat import Result
from seqmc.evaluation._dipoles.estimates import DipoleEstimates
from seqmc.evaluation._dipoles.fit import fit_dipoles
from seqmc.evaluation._studies.base import sample_quietly
from seqmc.models._dipoles.grid import GridDipoles, random_walk_dipoles, static_dipoles
from seqmc.models._dipoles.recording import Recording

#: A moment's step across its direction, in units of a newborn's sd.
MOMENT_STEP = 0.1
#: The paper's sd of a newborn moment for real data.
REAL_SCALE = 50e-9
#: The paper takes the noise as white, and the forward and the covariance as exact.
AS_PUBLISHED: dict[str, Any] = {"noise": "white", "head_error": None}
_BIRTH, _LIFETIME, _WALK = 1 / 100, 30, 0.005

DEPARTURE = (
    "The paper's filters have its priors: a birth in 100 steps, a lifetime of 30 steps, at most 7 "
    "dipoles, moment steps with 10 times the variance along the moment as across it, and a walk of "
    f"5 mm a step. It gives no size for a moment's step; across the moment it is {MOMENT_STEP} of "
    "a newborn's sd here. Point estimates are seqmc's, which take the mean around a peak of the "
    "intensity, from 250 draws a step; the paper takes the grid point at the peak."
)


def fit_default(data: tuple[Any, ...], seed: int, quick: bool, **given: Any) -> DipoleEstimates:
    """Run `fit_dipoles` at its defaults on one core; in a quick study, with little effort."""
    if quick:
        given |= {"particles": 50, "draws": 50, "chains": 1}
    return fit_dipoles(*data, cores=1, random_seed=seed, progressbar=False, **given)


class Filter(NamedTuple):
    """A model (``"static"``, ``"random walk"`` or ``"default"``), a method and its particles."""

    model: str
    method: str
    particles: int

    def __str__(self) -> str:
        method = {"resample_move": "Resample-Move"}.get(self.method, self.method)
        name = "default" if self.model == "default" else f"{self.model}, {method}"
        return f"{name}, {self.particles:,}"

    def build(self, recording: Recording, moment_scale: float) -> GridDipoles:
        """Return the model. The default takes its moment scale from the data."""
        if self.model == "default":
            return static_dipoles(recording)
        step = recording.step
        options: dict[str, Any] = {
            "birth_rate": -math.log1p(-_BIRTH) / step,
            "lifetime": -step / math.log1p(-1 / _LIFETIME),
            "initial_count": 1.0,
            "moment_scale": moment_scale,
            "moment_time": math.inf,
            "moment_diffusion": MOMENT_STEP / math.sqrt(step),
            "anisotropy": 10.0,
        }
        if self.model == "static":
            return static_dipoles(recording, **options)
        return random_walk_dipoles(recording, diffusion=_WALK / math.sqrt(step), **options)

    def run(self, model: GridDipoles, seed: int, chains: int = 1) -> Result:
        """Filter the model's recording on one core."""
        return sample_quietly(
            model,
            model.recording.data,
            method=self.method,
            params=model.params,
            particles=self.particles,
            draws=250,
            chains=chains,
            random_seed=seed,
        )
