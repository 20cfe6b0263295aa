"""When a particle may be given another parent, and the density that judges the exchange.

Backward sampling needs the law of a step's stored states given *any* particle of the step before,
as a density against one measure that does not depend on that particle. It also needs the filter's
weighted particles to stand for the model's own filtering distribution.
"""

from __future__ import annotations

from seqmc._errors import ModelError, quoted
from seqmc.inference import _frame
from seqmc.inference._plan import Plan
from seqmc.inference._problem import Binding
from seqmc.models._compiler import graph, traversal
from seqmc.models._compiler.graph import Buffer
from seqmc.models._compiler.kernel import Kernel
from seqmc.models._layout import Store

#: The slot that says which particle of CURRENT each draw has.
CHILDREN = _frame.OWN


def _stores(binding: Binding) -> list[Store]:
    """Store ``log p(child | parent)`` and the log of a uniform draw, or say why there is none."""
    block, states = binding.program.transition, binding.states
    if local := [name for name in block.random if name not in states.shapes]:
        raise ModelError(
            f"transition() draws {quoted(local)}, which particles do not keep. Declare the states "
            "themselves as the random variables"
        )
    parent = states.load(_frame.PARENT)
    child = states.load(Buffer(_frame.CURRENT, index=CHILDREN))
    scope = binding.row() | parent | binding.parameters()
    values, earlier = block.draw(scope, child), set(states.scalars(parent))
    for name in states.shapes:
        nodes = traversal.walk(values[name].flat)
        if earlier.intersection(nodes):
            raise ModelError(
                f"the state {name!r} is computed from the previous step, so the transition has no "
                "density"
            )
        if any(map(graph.is_draw, nodes)):
            raise ModelError(f"the state {name!r} is computed from an unnamed random variable")
        if block.has_point_masses(name):
            raise ModelError(f"the state {name!r} has point masses, so it has no density")
    return [
        (_frame.WEIGHT, 0, block.log_density(scope, child)),
        (_frame.WEIGHT, 1, graph.apply("log", graph.uniform())),
    ]


def density_kernel(binding: Binding) -> Kernel:
    """Compile the transition's log-density. Raise a ModelError if it has none."""
    return binding.kernel("backward density", lambda: _stores(binding))


def has_own_paths(plan: Plan) -> bool:
    """Tell whether a plan's paths are more than its particles' lineages."""
    return type(plan).paths is not Plan.paths


def lineage_obstacle(plan: Plan) -> str | None:
    """Say why the stored particles along a lineage are not a path of the model, if so."""
    if has_own_paths(plan):
        return "this method keeps paths in its own way"
    if _frame.MOVE in plan.pieces:
        return "this method moves particles after they have been stored"
    return None


def backward_obstacle(binding: Binding, plan: Plan) -> str | None:
    """Say why backward sampling would be wrong, or return None."""
    if reason := lineage_obstacle(plan):
        return reason
    if plan.evidence == "approximate":
        return "this method's evidence is 'approximate', so its particles may not follow the model"
    if binding.free.width:
        return (
            f"each particle has its own value of {quoted(binding.free.shapes)}, so it cannot take "
            "another's past. Fix the parameters with params="
        )

    def attempt() -> str | None:
        try:
            density_kernel(binding)
        except ModelError as error:
            return str(error).rstrip(".")
        return None

    found: str | None = binding.cached("backward obstacle", attempt)
    return found
