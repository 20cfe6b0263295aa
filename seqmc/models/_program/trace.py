"""Run a model's functions once on placeholders, and check that they fit together."""

from __future__ import annotations

import inspect
import re
import traceback
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray

from seqmc._errors import ModelError, held_warnings, quoted, suggest
from seqmc.models._program.block import Block, Variable
from seqmc.models._program.guards import call
from seqmc.models._program.layout import Layout
from seqmc.models._program.program import Past, Program, Spec, named_dims
from seqmc.models._program.snapshot import SharedValues, Snapshot, shared_above

#: Names that the step index and the result's dimensions and columns have taken.
RESERVED = ("t", "time", "chain", "draw", "particle", "log_weight", "ancestor")
_UNKNOWN_DIM = re.compile(
    r"Dimensions \{\\?'(.+?)\\?'.* are unknown|Dimension (.+) is not specified in"
)


class UnknownArgumentError(ModelError):
    """A function takes something that is neither declared nor supplied."""

    def __init__(self, message: str, argument: str = "") -> None:
        super().__init__(message)
        self.argument = argument


class UnknownDimError(ModelError):
    """``priors`` has a dimension without labels, which may be the units of a panel."""

    def __init__(self, message: str, dim: str = "") -> None:
        super().__init__(message)
        self.dim = dim


#: A function of a model, or the copy that was made of it when the model was declared.
Declared = Callable[..., Any] | Snapshot | None


def _signature(function: Declared) -> dict[str, inspect.Parameter]:
    if function is None:
        return {}
    function = function.function if isinstance(function, Snapshot) else function
    return {
        name: each
        for name, each in inspect.signature(function).parameters.items()
        if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    }


def arguments_of(function: Declared) -> dict[str, bool]:
    """Map a function's argument names to whether each is required."""
    return {name: each.default is each.empty for name, each in _signature(function).items()}


def placeholder(name: str, spec: Spec) -> Any:
    """Make the PyTensor input that stands for an argument."""
    return pt.TensorType("int64" if spec.discrete else "float64", spec.shape)(name)


def _specs(block: Block) -> dict[str, Spec]:
    return {name: Spec(each.shape, each.discrete) for name, each in block.variables.items()}


def _run(role: str, function: Callable[..., Any] | Snapshot, arguments: Any, coords: Any) -> Any:
    def declare(function: Callable[..., Any]) -> Any:
        with pm.Model(coords=coords, model=None) as model:
            function(**arguments)
        return model

    model = call(f"{role}()", function, declare)
    if model.observed_RVs:
        raise ModelError(
            f"{model.observed_RVs[0].name!r} in {role}() has observed=. Leave it out, and pass "
            "the data to sq.sample."
        )
    if model.potentials:
        raise ModelError(
            f"{role}() has the pm.Potential {model.potentials[0].name!r}, which would leave the "
            "evidence unnormalised. Use pm.CustomDist(logp=...), pm.Truncated or sq.Constrained."
        )
    return model


def trace_block(
    role: str,
    function: Declared,
    available: Mapping[str, Spec],
    coords: dict[str, Any],
    trusted: bool = False,
) -> Block:
    """Trace one function, binding its arguments by name. New coordinates go into ``coords``.

    Each variable is lowered, which finds its shape and its faults. A ``trusted`` function's are
    lowered only where PyTensor does not know the shape.
    """
    block = Block(role)
    if function is None:
        return block
    for name, required in arguments_of(function).items():
        if name in available:
            block.arguments[name] = placeholder(name, available[name])
        elif required:
            if role == "priors":
                raise ModelError(f"priors() takes the argument {name!r}, but it can have none.")
            raise UnknownArgumentError(
                f"{role}() takes the unknown argument {name!r}.{suggest(name, available)} It can "
                f"take {quoted(available)}. If {name!r} is an input, supply it in inputs=.",
                name,
            )
    model = _run(role, function, block.arguments, coords)
    coords.update({dim: labels for dim, labels in model.coords.items() if labels is not None})

    layout = Layout({name: available[name].shape for name in block.arguments})
    lowering = block.lowering(layout.symbols())
    for name, tensor in model.named_vars.items():
        random = tensor in model.free_RVs
        if not random and tensor not in model.deterministics:
            continue
        if "/" in name:
            raise ModelError(f"{role}() declares {name!r}, but a result cannot have '/' in a name.")
        if name in RESERVED:
            raise ModelError(f"{role}() declares {name!r}, a reserved name. Rename it.")
        try:
            known = trusted and None not in tensor.type.shape
            shape = tuple(tensor.type.shape) if known else lowering[tensor].shape
        except ModelError as error:
            raise ModelError(f"{name!r} in {role}(): {error}") from error
        dims = named_dims(name, model.named_vars_to_dims.get(name) or (), len(shape))
        for dim, length in zip(dims, shape, strict=True):
            if dim in RESERVED:
                raise ModelError(f"{name!r} in {role}() has the reserved dim {dim!r}. Rename it.")
            if dim in coords and len(coords[dim]) != length:
                raise ModelError(
                    f"{name!r} in {role}() has length {length} along {dim!r}, which has "
                    f"{len(coords[dim])} coordinates."
                )
        transform = model.rvs_to_transforms.get(tensor)
        block.variables[name] = Variable(name, tensor, random, shape, dims, transform)
    return block


def _unknown_dim(error: ModelError) -> str | None:
    """Name the dimension that PyMC could not find, if that is what went wrong."""
    if found := _UNKNOWN_DIM.search(str(error)):
        return found[1] or found[2]
    # A multivariate distribution looks its length up, and says no more than the name.
    if isinstance(cause := error.__cause__, KeyError):
        frames = (frame.f_code.co_name for frame, _ in traceback.walk_tb(cause.__traceback__))
        return str(cause.args[0]) if "get_support_shape" in frames else None
    return None


def trace_priors(function: Declared, coords: dict[str, Any]) -> Block:
    """Trace the parameters, telling a dimension that has no labels from other faults."""
    try:
        return trace_block("priors", function, {}, coords)
    except ModelError as error:
        if dim := _unknown_dim(error):
            raise UnknownDimError(
                f"priors() uses the dimension {dim!r}, which has no labels. Give them in coords=, "
                f"or fit a panel with units={dim!r}.",
                dim,
            ) from error
        raise


def _observed_names(function: Declared, available: Mapping[str, Spec], coords: Any) -> set[str]:
    """Run ``observation`` for its names alone, taking any unknown argument to be a number."""
    arguments = {
        name: placeholder(name, available.get(name, Spec(())))
        for name, required in arguments_of(function).items()
        if required or name in available
    }
    assert function is not None
    with held_warnings():
        return {each.name for each in _run("observation", function, arguments, coords).free_RVs}


def _default(name: str, value: Any, shape: tuple[int, ...]) -> NDArray[Any]:
    try:
        if np.isfinite(array := np.broadcast_to(value, shape)).all():
            return array
    except (TypeError, ValueError):
        pass
    raise ModelError(
        f"The default of {name!r} in observation() is its value before the first step, so it must "
        f"be finite and fit the shape {shape}; got {value!r}."
    )


def _find_past(
    functions: Mapping[str, Declared],
    observed: set[str],
    initial: Block,
    common: Mapping[str, Spec],
    coords: Mapping[str, Any],
) -> dict[str, Past]:
    """Find the observed variables that are arguments too, with their types and first values."""
    taken = _signature(functions["observation"])
    names = sorted(observed & {*taken, *arguments_of(functions["transition"]), *initial.variables})
    if not names:
        return {}
    for name in names:
        if arguments_of(functions["observation"]).get(name) and name not in initial.variables:
            raise ModelError(
                f"observation() takes {name!r}, the data of the step before, so it needs a value "
                f"before the first step. Give the argument a default, as in {name}=0.0, or declare "
                f"{name!r} in initial(), as a pm.Deterministic or with a distribution."
            )
    available = {k: v for k, v in common.items() if k not in names} | _specs(initial)
    with held_warnings():
        block = trace_block("observation", functions["observation"], available, dict(coords))
    found = {}
    for name in names:
        variable, default, whole = block.variables[name], np.zeros((), int), True
        if first := initial.variables.get(name):
            whole = first.discrete
            if first.shape != variable.shape:
                raise ModelError(
                    f"{name!r} has shape {first.shape} in initial(), which gives its value before "
                    f"the first step, and {variable.shape} in observation(). They must be equal."
                )
        elif name in taken:
            default = _default(name, taken[name].default, variable.shape)
            whole = bool((default % 1 == 0).all())
        found[name] = Past(Spec(variable.shape, variable.discrete and whole), default)
    return found


def _check_transition(initial: Block, transition: Block, states: Mapping[str, Spec]) -> None:
    for name in states:
        first, later = initial.variables[name], transition.variables.get(name)
        if later is None:
            strays = set(transition.variables) - set(initial.variables)
            raise ModelError(
                f"transition() does not declare the state {name!r}, which initial() does; it "
                f"declares {quoted(transition.variables)}.{suggest(name, strays)} To keep a "
                f"state as it is, write pm.Deterministic({name!r}, {name})."
            )
        if later.shape != first.shape:
            raise ModelError(
                f"The state {name!r} has shape {first.shape} in initial() and shape "
                f"{later.shape} in transition(). They must be equal."
            )


def _check_distinct(block: Block, taken: Mapping[str, Any], kind: str) -> None:
    for name in block.variables:
        if name in taken:
            raise ModelError(f"{block.name}() declares {name!r}, which is already {kind}.")


def trace(
    functions: Mapping[str, Declared],
    coords: Mapping[str, Any],
    inputs: Mapping[str, Spec],
    trusted: bool = False,
    observed: set[str] | None = None,
) -> Program:
    """Trace the four functions of a model for inputs of the given types.

    ``observed`` are the names of the data, if they are known beforehand.
    """
    coords = dict(coords)
    priors = trace_priors(functions["priors"], coords)
    common = {**inputs, **_specs(priors), "t": Spec((), True)}
    initial = trace_block("initial", functions["initial"], common, coords, trusted)
    fault = False
    if observed is None and not trusted:
        try:
            observed = _observed_names(functions["observation"], common | _specs(initial), coords)
        except ModelError:
            fault = True
    names = (observed or set()) - priors.variables.keys()
    past = _find_past(functions, names, initial, common, coords)
    common |= {name: each.spec for name, each in past.items()}
    states = {name: spec for name, spec in _specs(initial).items() if name not in past}
    if not states and not past and not fault:
        raise ModelError("initial() declares no state. Create one, as in pm.Normal('x', 0, 1).")

    while True:
        try:
            transition = trace_block(
                "transition", functions["transition"], common | states, coords, trusted
            )
            _check_transition(initial, transition, states)
        except ModelError:
            # Until observation() runs, its data may be taken for a state or an unknown argument.
            if fault:
                trace_block("observation", functions["observation"], common | states, coords)
            raise
        # A state that starts from a whole number and then moves freely is continuous.
        widened = {
            name: Spec(spec.shape, spec.discrete and transition.variables[name].discrete)
            for name, spec in states.items()
        }
        if widened == states:
            break
        states = widened

    observation = trace_block(
        "observation", functions["observation"], common | states, coords, trusted
    )
    if fault:
        return trace(functions, coords, inputs, trusted, set(observation.random))
    if not observation.random:
        raise ModelError(
            "observation() declares no random variable. Create one for the data, as in "
            "pm.Normal('y', x, 1)."
        )
    both = {name: each for name, each in transition.variables.items() if name in past}
    _check_distinct(observation, {**states, **both}, "a state")
    for block in (initial, transition, observation):
        _check_distinct(block, priors.variables, "a parameter")
    _check_distinct(initial, initial.arguments, "one of its arguments")
    inputs = {k: v for k, v in inputs.items() if k not in {*states, *priors.variables, *past}}
    _check_distinct(transition, inputs, "an input")
    _check_distinct(observation, inputs, "an input")
    blocks = (priors, initial, transition, observation)
    shared = shared_above([each.tensor for block in blocks for each in block.variables.values()])
    shared += [x for each in functions.values() if isinstance(each, Snapshot) for x in each.shared]
    return Program(*blocks, dict(inputs), states, coords, shared=SharedValues(shared), past=past)
