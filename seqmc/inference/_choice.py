"""From the ``method`` argument to a method."""

from __future__ import annotations

from typing import Any

from seqmc._errors import ModelError
from seqmc.inference._auxiliary import Auxiliary
from seqmc.inference._bootstrap import Bootstrap, Importance
from seqmc.inference._constrained import Constrained
from seqmc.inference._guided import Guided
from seqmc.inference._kalman import Kalman, is_linear_gaussian
from seqmc.inference._marginalized import Marginalized
from seqmc.inference._marginalized_structure import step_size
from seqmc.inference._nonlinear_kalman import EKF, UKF
from seqmc.inference._options import check_choice
from seqmc.inference._problem import Problem
from seqmc.inference._proposals_derived import derive
from seqmc.inference._regularized import Regularized
from seqmc.inference._resample_move import ResampleMove
from seqmc.inference._sampler import Method, ParticleMethod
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
    "regularized": Regularized,
    "resample_move": ResampleMove,
    "ukf": UKF,
}
#: The largest Kalman step, in operations per particle, that ``auto`` will compile.
_LARGEST_STEP = 10_000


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


def best_filter(problem: Problem) -> ParticleMethod:
    """Choose the particle filter that makes most of a model's structure."""
    binding = problem.binding
    if 0 < step_size(binding) <= _LARGEST_STEP:
        return Marginalized()
    return Guided() if derive(binding, False).kind == "optimal" else Bootstrap()


def _automatic(problem: Problem) -> Method:
    if not problem.binding.free.width:
        return Kalman() if is_linear_gaussian(problem.binding) else best_filter(problem)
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
    if isinstance(method, Method):
        return method
    return _automatic(problem) if method == "auto" else _METHODS[method]()
