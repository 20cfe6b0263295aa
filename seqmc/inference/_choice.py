"""From the ``method`` argument to a method."""

from __future__ import annotations

from typing import Any

from seqmc._errors import ModelError, check_choice
from seqmc.inference._auxiliary import Auxiliary
from seqmc.inference._bootstrap import Bootstrap, Importance
from seqmc.inference._constrained import Constrained
from seqmc.inference._guided import Guided
from seqmc.inference._inner import best_filter
from seqmc.inference._kalman import Kalman, is_linear_gaussian
from seqmc.inference._marginalized import Marginalized
from seqmc.inference._nonlinear_kalman import EKF, UKF
from seqmc.inference._pgas import PGAS
from seqmc.inference._pmmh import PMMH
from seqmc.inference._problem import Problem
from seqmc.inference._regularized import Regularized
from seqmc.inference._resample_move import ResampleMove
from seqmc.inference._sampler import Method
from seqmc.inference._smc2 import SMC2
from seqmc.inference._sqmc import SQMC
from seqmc.models._bold.variants import BoldModel
from seqmc.models._dipoles.base import DipoleModel
from seqmc.models._model import StateSpaceModel

_METHODS: dict[str, type[Method]] = {
    "auxiliary": Auxiliary,
    "bootstrap": Bootstrap,
    "constrained": Constrained,
    "ekf": EKF,
    "guided": Guided,
    "importance": Importance,
    "kalman": Kalman,
    "marginalized": Marginalized,
    "pgas": PGAS,
    "pmmh": PMMH,
    "regularized": Regularized,
    "resample_move": ResampleMove,
    "smc2": SMC2,
    "sqmc": SQMC,
    "ukf": UKF,
}


def check_method(method: Any) -> None:
    """Refuse anything but a method or its name."""
    if isinstance(method, type) and issubclass(method, Method):
        raise ModelError(f"method is the class {method.__name__}. Call it: {method.__name__}().")
    if not isinstance(method, Method):
        check_choice("method", method, ("auto", *_METHODS))


def adapted(model: StateSpaceModel, method: str | Method) -> StateSpaceModel:
    """Let a method add the inputs that only it reads."""
    if isinstance(method, Method) and isinstance(model, StateSpaceModel):
        return method._adapt(model)
    return model


def _automatic(problem: Problem, streaming: bool) -> Method:
    if not problem.binding.free.width:
        return Kalman() if is_linear_gaussian(problem.binding) else best_filter(problem)
    if not streaming:
        return SMC2()
    try:
        ResampleMove()._plan(problem)
    except ModelError:
        return best_filter(problem)
    return ResampleMove()


def choose_method(method: str | Method, problem: Problem, streaming: bool = False) -> Method:
    """Interpret the ``method`` argument."""
    check_method(method)
    if isinstance(problem.model, DipoleModel):
        from seqmc.inference._dipoles.choice import tuned_method

        method = tuned_method(method, problem.model) or method
    if method == "auto" and not streaming and isinstance(problem.model, BoldModel):
        from seqmc.inference._bold.method import collapsed_method

        method = collapsed_method(problem) or method
    if isinstance(method, Method):
        return method
    return _automatic(problem, streaming) if method == "auto" else _METHODS[method]()
