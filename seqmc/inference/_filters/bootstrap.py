"""The bootstrap filter (Gordon, Salmond and Smith, 1993).

Each particle is drawn from the transition and weighed by the likelihood::

    x_t ~ p(x_t | x_{t-1}, theta)        w_t = p(y_t | x_t, theta)

A free parameter is drawn from its prior at the first step and then carried along unchanged.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from seqmc.inference._base import frame
from seqmc.inference._base.model_step import bootstrap_step
from seqmc.inference._base.problem import Binding, Problem
from seqmc.inference._loop.plan import Piece, Plan
from seqmc.inference._method.particles import ParticleMethod


def bootstrap_pieces(binding: Binding) -> dict[int, Piece]:
    """Compile the first step and the later ones."""
    return {
        frame.INITIAL: binding.kernel("bootstrap initial", lambda: bootstrap_step(binding, True)),
        frame.PROPOSE: binding.kernel("bootstrap", lambda: bootstrap_step(binding, False)),
    }


@dataclass(frozen=True, kw_only=True)
class Bootstrap(ParticleMethod):
    """The bootstrap particle filter. It fits every model, and its evidence is unbiased.

    Parameters
    ----------
    resampling : {"systematic", "stratified", "residual", "multinomial"}, default "systematic"
        How ancestors are chosen.
    ess_threshold : float, default 0.5
        Resample when the effective sample size is below this fraction of the particles: 1 for
        every step, 0 for never.
    smoother : {"auto", "backward", "ancestry"} or FixedLag, default "auto"
        How posterior paths are drawn. ``"auto"`` samples backwards wherever that is valid, and
        otherwise follows the particles' ancestry. A `FixedLag` also adds smoothed moments.
    """

    _name = "bootstrap"

    def _plan(self, problem: Problem) -> Plan:
        return Plan(problem.binding.latent, bootstrap_pieces(problem.binding))


@dataclass(frozen=True, kw_only=True)
class Importance(Bootstrap):
    """Importance sampling from the prior: the bootstrap filter without resampling.

    Its evidence is unbiased and its particles are independent, but its weights degenerate quickly,
    so it suits only short series.

    Parameters
    ----------
    smoother : str or FixedLag, default "auto"
        As for `Bootstrap`.
    """

    _name = "importance"

    resampling: str = field(default="systematic", init=False, repr=False)
    ess_threshold: float = field(default=0.0, init=False, repr=False)
