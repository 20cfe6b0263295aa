"""Free scales, as a large weighted sample that the pilot moves to their posterior."""

from __future__ import annotations

import math

import numpy as np

from seqmc.inference._base.result import Arrays
from seqmc.inference._dipoles.scale_priors import Drawn, Guess
from seqmc.inference._dipoles.scales import NARROWEST, Integration
from seqmc.inference._dipoles.window.annealing import Scales, Window
from seqmc.inference._dipoles.window.draws import single, states_of
from seqmc.inference._dipoles.window.prior import Sets
from seqmc.inference._method.fitting import Floats
from seqmc.models._dipoles.base import SCALES

#: The lattices of points in the sample, which is so large that its own error is negligible.
_LATTICES = 4096


class FreeScales:
    """Goes between the prior of the scales, as `Integration` reads it, and a window's points."""

    def __init__(self, integration: Integration, window: Window) -> None:
        self._integration, self._prior, self._window = integration, integration.prior, window

    def _points(self, logs: Arrays) -> Floats:
        origin = self._prior.origin
        scales = np.broadcast_arrays(*(origin[k] * np.exp(logs.get(k, [0.0])) for k in SCALES))
        return np.column_stack(scales)[:, None]

    def _logs(self, points: Floats) -> Arrays:
        origin = self._prior.origin
        return {k: np.log(points[:, 0, SCALES.index(k)] / origin[k]) for k in self._prior.guess}

    def start(self) -> Scales:
        """Return the one point at which the pilot starts."""
        logs = {name: np.array([mean]) for name, (mean, _) in self._prior.guess.items()}
        return Scales(self._points(logs), np.zeros(1))

    def redraw(self, paths: Arrays, points: Floats, rng: np.random.Generator) -> Drawn:
        """Draw the parameters given paths (draw, time, ...) that were drawn at these points."""
        squares = self._integration.squares(paths, self._logs(points))
        self._prior.approach(squares, rng)
        return self._prior.redraw(squares, len(points), rng)

    def __call__(self, sets: Sets, points: Floats, rng: np.random.Generator) -> Scales:
        """Return a sample around the scales that these tracks call for."""
        if not self._prior.guess:
            return self.start()
        paths, before = single(states_of(self._window, sets, points, rng)), self._logs(points)
        guess: Guess = {}
        for name, u in self.redraw(paths, points, rng).logs.items():
            # Scales that are still on their way may have further to go.
            sd = math.hypot(u.std(), u.mean() - before[name].mean())
            guess[name] = float(u.mean()), max(sd, NARROWEST)
        drawn, log_weights = self._prior.propose(guess, _LATTICES, rng)
        return Scales(self._points(drawn.logs), log_weights)
