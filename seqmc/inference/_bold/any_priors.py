"""Importance weights under any priors, or with some parameters fixed.

The closed forms for V0, the amplitudes and the noise's variance hold only under the builder's
priors. Here those are sampled with the rest. The drift and noise are still integrated out, and
their classes summed over with the declared probabilities::

    p(y | point) = sum_c p(c) N(y; response, noise_sd^2 K_c)
"""

from __future__ import annotations

import math

import numpy as np

from seqmc.inference._base.result import Arrays
from seqmc.inference._bold.declaration import Declaration
from seqmc.inference._bold.noise import Array, Noise, Voxel
from seqmc.inference._bold.responses import simulator_of
from seqmc.inference._bold.states import response_states
from seqmc.inference._bold.weights import Draws, Responses
from seqmc.inference._parameters.space import ParameterSpace
from seqmc.models._bold.noise import SCALE


class DeclaredResponses:
    """The responses of a variant, whose ``held`` parameters are left out of its space."""

    space: ParameterSpace

    def __init__(self, declared: Declaration, noise: Noise, held: Arrays) -> None:
        self._declared, self._volumes = declared, noise.volumes
        self._held = {name: value for name, value in held.items() if name in declared.free}
        #: Whether any parameter is left to sample.
        self.sampled = (space := declared.space(self._held)) is not None
        if space is not None:
            self.space = space

    def parameters(self, values: Arrays) -> Arrays:
        """Return all parameters, given those of the space."""
        count = len(next(iter(values.values()))) if values else 1
        return self._declared.parameters(values | self._held, count)

    def __call__(self, values: Arrays) -> Array:
        """Return short responses (draw, volume)."""
        at, original = self.parameters(values), self._declared.original
        if original._kind == "balloon":
            shaping = {name: at[name] for name in self._declared.shaping if name != "V0"}
            return np.asarray(at["V0"][:, None] * simulator_of(original)(shaping))
        return response_states(self._declared, at, self._volumes)["bold"].T


class AnyPriors:
    """Weighs points of all parameters but the classes. Its first draws are from their prior."""

    def __init__(self, declared: Declaration, noise: Noise) -> None:
        held = {"drift_class": np.array(0.0), "colour_class": np.array(0.0)}
        self.responses, self._noise = DeclaredResponses(declared, noise, held), noise
        self._class_terms = declared.class_log_prior() - noise.log_determinants / 2

    def log_joint(self, voxel: Voxel, values: Arrays) -> Array:
        """Return ``log p(y, class | values)``, (draw, class). An invalid point has none."""
        responses, sd = self.responses(values), self.responses.parameters(values)["noise_sd"]
        broken = ~(np.abs(responses).max(axis=1) < 1e15)
        responses[broken] = 0.0
        squares = voxel.total - 2 * SCALE - 2 * responses @ voxel.solved
        squares = np.maximum(squares + self._noise.norms(responses), 0)
        with np.errstate(all="ignore"):
            scale = len(self._noise.places) * np.log(math.sqrt(2 * math.pi) * sd)
            terms = self._class_terms - scale[:, None] - squares / (2 * sd[:, None] ** 2)
        return np.where(np.isfinite(terms) & ~broken[:, None], terms, -np.inf)

    def weigh(
        self,
        simulator: Responses,
        voxel: Voxel,
        points: Array,
        log_proposal: Array,
        rng: np.random.Generator,
    ) -> Draws:
        """Weigh points, and draw a class for each. V0 and the variance are among the points."""
        values, log_prior = simulator.space.values(points)
        terms = self.log_joint(voxel, values)
        log_likelihood = np.logaddexp.reduce(terms, axis=1)
        log_likelihood[~np.isfinite(log_prior)] = -np.inf
        classes = (terms + rng.gumbel(size=terms.shape)).argmax(axis=1)
        with np.errstate(invalid="ignore"):
            log_weights = log_likelihood + (log_prior - log_proposal)
        log_weights[np.isnan(log_weights)] = -np.inf
        unused = np.full(len(points), np.nan)
        return Draws(
            points, log_prior, log_likelihood, log_weights, unused, classes, unused, unused
        )

    def log_density(self, points: Array, log_prior: Array) -> Array:
        """Return the log-density of the first draws."""
        return log_prior

    def emulate(self, voxel: Voxel, known: Draws) -> None:
        """Offer no guess at the likelihood."""
