"""The balloon equations (Buxton, Wong and Frank, 1998; Friston et al., 2000), and their priors.

::

    ds/dt       = epsilon u - s / tau_s - (f - 1) / tau_f
    df/dt       = s
    tau_0 dv/dt = f - v^(1/alpha)
    tau_0 dq/dt = f (1 - (1 - E0)^(1/f)) / E0 - v^(1/alpha) q / v
    y           = 100 V0 (k1 (1 - q) + k2 (1 - q / v) + k3 (1 - v))

At rest s = 0 and f = v = q = 1. Volume is stiff when ``tau_0`` is small, and a strong deactivation
drives the flow below zero, so an explicit integrator fails on part of the prior. This one is of
second order and cannot leave the valid range: signal and flow take a trapezoidal step, volume and
the concentration ``c = q / v`` relax exponentially towards their equilibria, and flow counts as at
least 1%. From the last two equations::

    tau_0 dc/dt = (f / v) ((1 - (1 - E0)^(1/f)) / E0 - c)
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pymc as pm
import pytensor.tensor as pt

LEAST_FLOW = 0.01
#: The means and sds of SPM's priors. ``decay`` is 1 / tau_s, and ``feedback`` 1 / tau_f.
PUBLISHED = {
    "decay": (0.65, 0.12),
    "feedback": (0.41, 0.045),
    "tau_0": (0.98, 0.24),
    "alpha": (0.32, 0.04),
    "E0": (0.34, 0.05),
    "V0": (0.02, 0.004),
}
EFFICACY_SD = 0.5


@dataclass(frozen=True)
class Output:
    """The signal's coefficients are ``k1 = a E0``, ``k2 = b + c E0`` and ``k3 = d + e E0``."""

    a: float
    b: float
    c: float
    d: float
    e: float

    @classmethod
    def classical(cls) -> Output:
        """Return those of Buxton et al. for 1.5 T."""
        return cls(7, 2, 0, -0.2, 2)

    @classmethod
    def revised(cls, frequency: float, slope: float, ratio: float, echo_time: float) -> Output:
        """Return those of Stephan et al. (2007), from nu0, r0, r and TE."""
        return cls(4.3 * frequency * echo_time, 0, ratio * slope * echo_time, 1 - ratio, 0)

    def signal(self, v: Any, q: Any, E0: Any, V0: Any) -> Any:
        """Return the BOLD signal in percent."""
        k1, k2, k3 = self.a * E0, self.b + self.c * E0, self.d + self.e * E0
        return 100 * V0 * (k1 * (1 - q) + k2 * (1 - q / v) + k3 * (1 - v))


def declare_physiology(flat: bool, spread: float) -> None:
    """Declare the parameters, with the published sds times ``spread``.

    A flat prior is uniform over three such sds to either side, as far as that is valid.
    """
    made = {}
    for name, (mean, sd) in PUBLISHED.items():
        sd, fraction = sd * spread, name in ("alpha", "E0")
        if flat:
            low, high = max(mean - 3 * sd, 0.1 * mean), mean + 3 * sd
            made[name] = pm.Uniform(name, low, min(high, 0.9) if fraction else high)
        elif fraction:
            # These are below 1, which a gamma prior would not ensure.
            made[name] = pm.Beta(name, mu=mean, sigma=sd)
        else:
            made[name] = pm.Gamma(name, mu=mean, sigma=sd)
    pm.Deterministic("tau_s", 1 / made["decay"])
    pm.Deterministic("tau_f", 1 / made["feedback"])


def integrate(
    state: tuple[Any, ...], drives: list[Any], dt: Any, p: dict[str, Any]
) -> tuple[Any, ...]:
    """Take ``(s, f, v, q)`` through one step of ``dt`` for each mean value of ``epsilon u``."""
    s, f, v, q = state
    # The equations keep the volume above this, but the jitter of a regularized filter does not.
    v = pt.maximum(v, LEAST_FLOW)
    damping = 0.5 * dt * p["decay"] + 0.25 * dt**2 * p["feedback"]
    gain, rate, power = 1 / (1 + damping), dt / p["tau_0"], 1 / p["alpha"] - 1
    log_left, concentration = pt.log1p(-p["E0"]), q / v
    for drive in drives:
        new_s = (s * (1 - damping) + dt * (drive - p["feedback"] * (f - 1))) * gain
        new_f = f + 0.5 * dt * (s + new_s)
        flow = pt.maximum(0.5 * (f + new_f), LEAST_FLOW)
        settled = pt.exp(p["alpha"] * pt.log(flow))
        outflow = pt.exp(power * pt.log(v))
        slope = outflow * (power + 1)
        new_v = v - pt.expm1(-rate * slope) * (flow - outflow * v) / slope
        new_v = pt.clip(new_v, pt.minimum(v, settled), pt.maximum(v, settled))
        incoming = -pt.expm1(log_left / flow) / p["E0"]
        concentration -= pt.expm1(-2 * rate * flow / (v + new_v)) * (incoming - concentration)
        s, f, v = new_s, new_f, new_v
    return s, f, v, concentration * v
