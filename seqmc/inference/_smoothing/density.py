"""When a particle may be given another parent, and the density that judges the exchange.

Backward sampling needs the law of a step's stored states given *any* particle of the step before,
as a density against one measure that does not depend on that particle. It also needs the filter's
weighted particles to stand for the model's own filtering distribution.
"""

from __future__ import annotations

from seqmc._errors import ModelError, quoted
from seqmc.inference._base import frame
from seqmc.inference._base.problem import Binding
from seqmc.inference._loop.plan import Genealogy, Plan
from seqmc.models._compiler.backends.kernel import Kernel
from seqmc.models._compiler.scalars import graph, traversal
from seqmc.models._compiler.scalars.graph import Buffer
from seqmc.models._program.layout import Store

#: The slot that says which particle of CURRENT each draw has.
CHILDREN = frame.OWN

#: Why particles of a kind cannot take another's past.
NOT_BACKWARD = {
    Genealogy.MARGINAL: (
        "with the linear states integrated out, the others depend on their whole past, so the "
        "transition's density cannot judge another parent"
    ),
    Genealogy.INDIRECT: (
        "a particle is a whole path, whose likelihood ties each step to several before it, so the "
        "transition's density cannot judge another parent"
    ),
}


def _stores(binding: Binding) -> list[Store]:
    """Store ``log p(child | parent)`` and the log of a uniform draw, or say why there is none."""
    block, states = binding.program.transition, binding.states
    if binding.program.has_sub_steps:
        raise ModelError("a transition made of several sub-steps has no density")
    if local := [name for name in block.random if name not in states.shapes]:
        raise ModelError(
            f"transition() draws {quoted(local)}, which particles do not keep. Declare the states "
            "themselves as the random variables"
        )
    parent = binding.latent.load(frame.PARENT)
    child = states.load(Buffer(frame.CURRENT, index=CHILDREN))
    scope = binding.row() | parent | binding.parameters(parent)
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
        (frame.WEIGHT, 0, block.log_density(scope, child)),
        (frame.WEIGHT, 1, graph.apply("log", graph.uniform())),
    ]


def density_kernel(binding: Binding) -> Kernel:
    """Compile the transition's log-density. Raise a ModelError if it has none."""
    return binding.kernel("backward density", lambda: _stores(binding))


def backward_obstacle(binding: Binding, plan: Plan) -> str | None:
    """Say why backward sampling would be wrong, or return None."""
    if reason := NOT_BACKWARD.get(plan.genealogy):
        return reason
    # Jitter is the one approximation that vanishes as the particles grow many.
    if plan.evidence == "approximate" and plan.genealogy is not Genealogy.JITTERED:
        return "this method's evidence is 'approximate', so its particles may not follow the model"
    if binding.free.width and not (plan.genealogy is Genealogy.DRAWN and plan.inherits_parameters):
        return (
            f"this method may change a particle's {quoted(binding.free.shapes)} between steps, so "
            "no earlier particle need share them. Fix the parameters with params="
        )

    def attempt() -> str | None:
        try:
            density_kernel(binding)
        except ModelError as error:
            return str(error).rstrip(".")
        return None

    found: str | None = binding.cached("backward obstacle", attempt)
    return found
