"""From the ``method`` argument to a method."""

from __future__ import annotations

import dataclasses
from typing import Any

from seqmc._compat import Result, groups_of
from seqmc._errors import ModelError, PerformanceWarning, check_choice, warn
from seqmc.inference._base.problem import Problem
from seqmc.inference._base.result import Arrays
from seqmc.inference._filters.guided.guided import Guided
from seqmc.inference._filters.resample_move.resample_move import ResampleMove
from seqmc.inference._filters.twisted.twisted import Twisted
from seqmc.inference._finite.forward import Forward
from seqmc.inference._finite.listing import TooManyError
from seqmc.inference._method.method import FilterMethod, Method
from seqmc.inference._method.particles import ParticleMethod
from seqmc.inference._method.request import Request
from seqmc.inference._parameters.default import Tempered
from seqmc.inference._parameters.likelihood import FILTERS, Likelihood, best_filter, suited_filter
from seqmc.inference._parameters.measured import Choice, choose_filter
from seqmc.inference._parameters.pgas.pgas import PGAS
from seqmc.inference._parameters.pmmh import PMMH
from seqmc.inference._parameters.smc2.smc2 import SMC2
from seqmc.inference._precision.checked import Checked
from seqmc.inference._precision.precise import Precise
from seqmc.models._bold.variants import BoldModel
from seqmc.models._dipoles.base import DipoleModel
from seqmc.models._model import StateSpaceModel
from seqmc.models._program import flat

METHODS: dict[str, type[Method]] = dict(
    sorted({**FILTERS, "pgas": PGAS, "pmmh": PMMH, "smc2": SMC2, "tempered": Tempered}.items())
)


def check_method(method: Any) -> None:
    """Refuse anything but a method or its name."""
    if isinstance(method, type) and issubclass(method, Method):
        raise ModelError(f"method is the class {method.__name__}. Call it: {method.__name__}().")
    if not isinstance(method, Method):
        check_choice("method", method, ("auto", *METHODS))


def adapted(model: StateSpaceModel, method: str | Method) -> StateSpaceModel:
    """Return the model with the inputs that a method reads, and that others do without."""
    if not isinstance(model, StateSpaceModel):
        return model
    model = model._recognised
    if isinstance(model, DipoleModel):
        from seqmc.inference._dipoles.choice import tuned_method

        check_method(method)
        # The tuned kernels read no inputs.
        reads_more = isinstance(method, Method) and method._adapt(model) is not model
        if reads_more or not tuned_method(method, model):
            model = model._as_declared()
    return method._adapt(model) if isinstance(method, Method) else model


def own_filter(model: StateSpaceModel, method: str | Method) -> FilterMethod | None:
    """Return the tuned form of a filter, for a model that the general form follows badly."""
    if not isinstance(model, DipoleModel):
        return None
    from seqmc.inference._dipoles.choice import path_filter

    return path_filter(method, model)


def _automatic(problem: Problem, streaming: bool) -> Method:
    if not problem.binding.free.width:
        method = suited_filter(problem)
        # At fixed parameters, a chain is worth listing that would be too slow as an inner filter.
        is_listed = not method._deterministic and Forward()._obstacle(problem) is None
        return Forward() if is_listed else method
    if not streaming:
        return Tempered()
    if flat.variables(problem.program.initial):
        return SMC2()  # Its Kalman filters need no draws of the states.
    if problem.program.max_step is not None:
        return SMC2()  # Sub-steps have no density to move by.
    try:
        ResampleMove()._plan(problem)
    except ModelError:
        return best_filter(problem)
    return ResampleMove()


def integrated_states(problem: Problem, fit: Result) -> Arrays:
    """Draw the states (chain, draw, time) that a stored result lacks, where its method can."""
    if fit.attrs.get("method") != "collapsed_bold" or not isinstance(problem.model, BoldModel):
        return {}
    from seqmc.inference._bold.method import missing_states

    return missing_states(problem, groups_of(fit)["posterior"], int(fit.attrs["random_seed"]))


def choose_method(method: str | Method, problem: Problem, streaming: bool = False) -> Method:
    """Interpret the ``method`` argument."""
    check_method(method)
    if isinstance(problem.model, DipoleModel):
        from seqmc.inference._dipoles.choice import tuned_method, warn_of_general

        if tuned := tuned_method(method, problem.model):
            return tuned
        warn_of_general(method, problem.model)
    if method == "auto" and not streaming and isinstance(problem.model, BoldModel):
        from seqmc.inference._bold.method import collapsed_method

        method = collapsed_method(problem) or method
    if not isinstance(method, Method):
        method = _automatic(problem, streaming) if method == "auto" else METHODS[method]()
    # A policy is learnt at given parameters, so with free ones the twisted filter is an inner one.
    if isinstance(method, Twisted) and problem.binding.free.width and not streaming:
        return Tempered(inner=method)
    return method


def _is_general_default(given: str | Method, method: Method, problem: Problem) -> bool:
    """Tell whether ``"auto"`` has chosen a method by the structure alone, and not a tuned one."""
    is_open = given == "auto" and not isinstance(problem.model, DipoleModel)
    return is_open and method == _automatic(problem, False)


def earlier_default(given: str | Method, method: Method, problem: Problem) -> Method | None:
    """Return what ``"auto"`` has meant in other releases, whose checkpoints name that."""
    if given != "auto":
        return None
    if isinstance(method, Tempered):
        return SMC2()
    earlier = best_filter(problem) if isinstance(method, Forward | Guided) else method
    return None if earlier == method else earlier


def _name_inner_filter(method: Method, problem: Problem, request: Request) -> None:
    """Complete a checkpoint that does not say which filter ``inner="auto"`` stood for."""
    if not isinstance(method, SMC2 | PMMH) or method.inner != "auto":
        return
    for name, state in request.checkpoint.loops.items():
        if name.endswith(method._name) and "inner" not in state:
            state["inner"] = best_filter(Likelihood(problem, "auto", 1).problem)._name


def _with_reason(choice: Choice, problem: Problem) -> Choice:
    """Say so if the states have too many values to be listed."""
    obstacle = Forward()._obstacle(problem)
    if not isinstance(obstacle, TooManyError):
        return choice
    # Counts may have no bound at all, and then nobody expects an exact answer.
    if obstacle.count is not None:
        warn(
            f"The evidence comes from particles, and is not exact: {obstacle.reason}. "
            "sq.Forward(max_states=...) lists more.",
            PerformanceWarning,
        )
    reason = f"{choice.reason}. Particles stand in for the forward algorithm: {obstacle.reason}"
    return dataclasses.replace(choice, reason=reason)


def settle(given: str | Method, method: Method, problem: Problem, request: Request) -> Method:
    """Complete `choose_method` for `sample`, with pilots and with what ``precision`` asks for."""
    if given in ("auto", "smc2", "tempered") and isinstance(problem.model, DipoleModel):
        from seqmc.inference._dipoles.choice import whole_window

        if whole := whole_window(method, problem):
            return whole
    automatic, choice = _is_general_default(given, method, problem), None
    _name_inner_filter(method, problem, request)
    if automatic and isinstance(method, ParticleMethod):
        seed, cores, size = request.seed, request.cores, request.particles
        choice = choose_filter(problem, {}, seed, cores, stepwise=True, particles=size)
        # A checkpoint may hold a filter that was chosen without pilots.
        is_begun = any(name.endswith(method._name) for name in request.checkpoint.loops)
        if choice.exact or (is_begun and choice.method != method):
            choice = None
        else:
            method, choice = choice.method, _with_reason(choice, problem)
    if given == "auto" and isinstance(problem.model, DipoleModel):
        from seqmc.inference._dipoles.walk.method import precise_walk

        if annealed := precise_walk(method, problem, request):
            return annealed
    if request.precision is not None:
        return Precise(method=method, choice=choice, automatic=automatic)
    return method if choice is None else Checked(method=method, choice=choice)
