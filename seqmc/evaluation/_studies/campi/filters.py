"""The paper's model and its two filters, and seqmc's defaults, by name."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from seqmc._compat import Result
from seqmc.evaluation._base.evidence import Array, group
from seqmc.evaluation._dipoles.estimates import estimate_dipoles
from seqmc.evaluation._studies.base import sample_quietly
from seqmc.inference._dipoles.moving.sampler import MovingDipoleSampler
from seqmc.inference._filters.constrained.constrained import Constrained
from seqmc.models._dipoles.grid import static_dipoles
from seqmc.models._dipoles.moving import moving_dipoles
from seqmc.models._dipoles.recording import Recording

#: The sd of the first moments' components, and of their step in 10 ms in units of that.
_SCALE, _MOMENT_STEP = 25e-9, 0.25


class _FirstPass(MovingDipoleSampler):
    """The default sampler's filter. Only filtered estimates are read and timed."""

    _looks_ahead = False


#: These three fit the paper's model, and resample at every step as the paper does.
_SAMPLERS = {
    "PF": MovingDipoleSampler(marginalize=False, start="prior", moves=0, ess_threshold=1),
    "RBPF": MovingDipoleSampler(start="prior", moves=0, ess_threshold=1),
    "default sampler": _FirstPass(ess_threshold=1),
}

DEPARTURE = (
    "The paper's prior and random walks are Gaussian, with no sizes given. Here positions start "
    "with an sd of 0.4 brain radii around the centre and walk 5 mm an axis in 10 ms; moments start "
    f"with {1e9 * _SCALE:.0f} nAm a component and walk {_MOMENT_STEP} of that. PF is the bootstrap "
    "filter and RBPF the marginalized one. They resample systematically at every step, and so does "
    "'default sampler', which is seqmc's on that model. 'default' is moving_dipoles with nothing "
    "set but the count, and 'static default' is what fit_dipoles runs, which is not told the count."
    " A dipole outside the brain has no field; a 'confined' filter rejects such particles."
)


class Filter(NamedTuple):
    """One of `_SAMPLERS`, ``"default"`` or ``"static default"``, and its particles."""

    name: str
    particles: int
    #: For the paper's model: a position's step in mm, and whether dipoles stay in the brain.
    walk: int = 5
    confined: bool = False

    def __str__(self) -> str:
        settings = ", confined" * self.confined + f", {self.walk} mm" * (self.walk != 5)
        return f"{self.name}, {self.particles:,}{settings}"

    @property
    def own_model(self) -> bool:
        """Whether it fits a default model of seqmc's, and not the paper's."""
        return self.name not in _SAMPLERS

    @property
    def colour(self) -> str:
        """Its colour in every plot."""
        return f"C{[*_SAMPLERS, 'default', 'static default'].index(self.name)}"

    def build(self, recording: Recording, count: int, sphere: Any = None) -> Any:
        """Return the model."""
        if self.name == "static default":
            return static_dipoles(recording)
        if self.name == "default":
            return moving_dipoles(recording, count, sphere=sphere)
        return moving_dipoles(
            recording,
            count,
            sphere=sphere,
            diffusion=self.walk / 100,
            moment_scale=_SCALE,
            moment_time=math.inf,
            moment_diffusion=_MOMENT_STEP / math.sqrt(0.01),
        )

    def run(self, model: Any, seed: int, y: Array | None = None) -> Result:
        """Run one chain on one core, by default on the model's recording."""
        method: Any = _SAMPLERS.get(self.name, "auto")
        if self.confined:
            inside = Constrained(constraints=model.inside_head)
            method = dataclasses.replace(method, constrained=inside)
        return sample_quietly(
            model,
            model.recording.data if y is None else {"y": y},
            method=method,
            params=model.params,
            particles=self.particles,
            draws=250,
            history="auto" if self.name == "default" else "none",
            random_seed=seed,
        )

    def estimates(self, model: Any, fit: Result, kind: str = "filtered") -> list[Array]:
        """Return each step's dipoles, as rows of a position and a moment in SI units."""
        if self.name == "static default":
            found = estimate_dipoles(model, fit, kind)
            columns = ["x_mm", "y_mm", "z_mm", "qx_nAm", "qy_nAm", "qz_nAm"]
            units = np.repeat([1e-3, 1e-9], 3)
            return [units * found.at(time)[columns].to_numpy(float) for time in found.times]
        names = ("position", "moment")
        if kind == "filtered":
            means = [group(fit, "filtering")[f"{name}_mean"].to_numpy()[0] for name in names]
        else:
            means = [group(fit, "posterior")[name].to_numpy()[0].mean(axis=0) for name in names]
        return list(np.concatenate(means, axis=-1))
