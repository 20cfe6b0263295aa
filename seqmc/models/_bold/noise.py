"""What a voxel shows besides its response: a drift, autocorrelated noise and white noise.

In units of the noise's sd, each run has its own baseline ``N(0, BASELINE**2)``, which then takes
random steps of sd ``DRIFTS[drift_class]``. The noise is an autoregression of order 1 plus white
noise, with the correlation and the autoregression's share of the variance in
``COLOURS[colour_class]``. The two classes are discrete so that maps can sum over them exactly.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

BASELINE = 10.0
DRIFTS = np.array([0.01, 0.04, 0.1, 0.22, 0.5, 1.1])
COLOURS = np.array(
    [(0.0, 0.5), (0.15, 0.95), (0.3, 0.95), (0.45, 0.95), (0.6, 0.95), (0.75, 0.95), (0.88, 0.95)]
    + [(correlation, share) for correlation in (0.6, 0.85) for share in (0.3, 0.65)]
)
#: The inverse-gamma prior of the noise's variance, in squared percent.
SHAPE, SCALE = 0.5, 0.001


def declare_noise_priors() -> None:
    """Declare the noise's size and classes."""
    variance = pm.InverseGamma("noise_variance", SHAPE, SCALE)
    drift = pm.DiscreteUniform("drift_class", 0, len(DRIFTS) - 1)
    colour = pm.DiscreteUniform("colour_class", 0, len(COLOURS) - 1)
    sd = pm.Deterministic("noise_sd", pt.sqrt(variance))
    pm.Deterministic("drift_sd", sd * pt.constant(DRIFTS)[drift])
    pm.Deterministic("correlation", pt.constant(COLOURS[:, 0])[colour])
    pm.Deterministic("correlated_share", pt.constant(COLOURS[:, 1])[colour])


def declare_noise_states(p: dict[str, Any], anew: Any) -> None:
    """Declare the drift and the correlated noise; ``anew`` is 1 at the start of a run."""
    drift, noise = p.get("drift", 0.0), p.get("noise", 0.0)
    spread, kept = p["noise_sd"] * pt.sqrt(p["correlated_share"]), (1 - anew) * p["correlation"]
    pm.Normal("drift", (1 - anew) * drift, pt.switch(anew, BASELINE * p["noise_sd"], p["drift_sd"]))
    pm.Normal("noise", kept * noise, spread * pt.sqrt(1 - kept**2))


def declare_signal(p: dict[str, Any], response: Any) -> None:
    """Declare the data."""
    white = p["noise_sd"] * pt.sqrt(1 - p["correlated_share"])
    pm.Normal("y", response + p["drift"] + p["noise"], white)
