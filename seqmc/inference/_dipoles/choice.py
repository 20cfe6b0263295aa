"""From a general method to the tuned sampler of a dipole model."""

from __future__ import annotations

import dataclasses

from seqmc._errors import Doubt, warn
from seqmc.inference._base.problem import Problem
from seqmc.inference._dipoles.tuned import LONGEST, STIFFEST, TunedSampler
from seqmc.inference._method.method import FilterMethod, Method
from seqmc.inference._parameters.default import Tempered
from seqmc.inference._parameters.pmmh import PMMH
from seqmc.inference._parameters.smc2.smc2 import SMC2
from seqmc.models._dipoles.base import DipoleModel
from seqmc.models._dipoles.conditions import ConditionDipoles
from seqmc.models._dipoles.grid import GridDipoles


def _tuned_filter(method: str | Method, model: DipoleModel) -> Method | None:
    if isinstance(method, TunedSampler):
        return method
    # Each sampler loads its own kernels.
    if isinstance(model, GridDipoles):
        from seqmc.inference._dipoles.grid.sampler import grid_method

        return grid_method(method, model)
    from seqmc.inference._dipoles.moving.sampler import moving_method

    return moving_method(method)


def tuned_method(method: str | Method, model: DipoleModel) -> Method | None:
    """Return the tuned equivalent of a method, or None to run it on the declared program."""
    if model._changed or model._general:
        return None
    if isinstance(model, ConditionDipoles):
        from seqmc.inference._dipoles.conditions import condition_method

        return condition_method(method, model)
    if method in ("smc2", SMC2(), "tempered", Tempered()):
        return _tuned_filter("auto", model)
    method = PMMH() if method == "pmmh" else method
    if not isinstance(method, SMC2 | PMMH | Tempered):
        return _tuned_filter(method, model)
    if (inner := _tuned_filter(method.inner, model)) is None:
        return None
    # An outer sampler does not read its filters' draws of every step, which take much memory.
    lean = dataclasses.replace(inner, filtered_draws=0)  # type: ignore[call-arg]
    object.__setattr__(lean, "_name", inner._name)
    return dataclasses.replace(method, inner=lean)  # type: ignore[arg-type]


def whole_window(method: Method, problem: Problem) -> Method | None:
    """Return the default fit of static dipoles whose moments can be integrated out.

    ``method`` is the filter that ``"auto"`` stands for. Streams and inner filters have it alone.
    """
    model = problem.model
    if isinstance(model, ConditionDipoles) and not (model._changed or model._general):
        from seqmc.inference._dipoles.conditions import PreciseConditions

        return PreciseConditions(method=method)
    if not isinstance(model, GridDipoles) or not isinstance(method, TunedSampler):
        return None
    prior = model._dynamics
    is_gaussian = prior.jumps is None and prior.anisotropy == 1 and prior.step_sd >= STIFFEST
    if not is_gaussian or prior.count == 0 or len(problem.series) > LONGEST:
        return None
    from seqmc.inference._dipoles.window.method import WholeWindow

    # The filter's own draws are not used, so they need no sweeps.
    return WholeWindow(method=dataclasses.replace(method, sweeps=0))  # type: ignore[arg-type, call-arg]


def path_filter(general: str | Method, model: DipoleModel) -> FilterMethod | None:
    """Return the filter from whose paths each next step can be predicted."""
    method = None if model._changed else _tuned_filter(general, model)
    lean = {name: 0 for name in ("sweeps", "filtered_draws") if hasattr(method, name)}
    return dataclasses.replace(method, **lean) if isinstance(method, FilterMethod) else None


def warn_of_general(method: str | Method, model: DipoleModel) -> None:
    """Say why a general sampler runs, and what that costs."""
    if isinstance(getattr(method, "inner", method), TunedSampler):
        return  # It will refuse the model.
    if model._changed:
        changed = " and ".join(f"{role}()" for role in model._changed)
        cause = (
            f"This model has its own {changed}, which the tuned dipole sampler does not implement"
        )
        remedy = "Replacing only priors, or changing the builder's options, keeps the tuned sampler"
    else:
        cause = "This method, with these options, has no tuned form for dipoles"
        remedy = "Use method='auto' for the tuned sampler"
    message = (
        f"{cause}, so a general sampler runs. That is far less accurate: it does not propose "
        "dipoles from the data, so on a real head it can miss sources and put the log evidence "
        "tens of nats too low, even where the chains agree. Do not compare its evidence with a "
        f"tuned fit's. {remedy}."
    )
    warn(Doubt(message))
