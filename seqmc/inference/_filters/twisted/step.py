"""A twisted step, as graphs (Guarniero, Johansen and Lee, 2017).

The states are a function of *features* ``f = m + L e``, where ``e`` is the step's standard normal
noise, and ``m`` and ``L`` depend on the parent and on any other draws. A feature is a state itself,
its logarithm, or whatever Gaussian the state is made from. Under a quadratic policy ``psi`` the
noise stays Gaussian::

    q(e) = N(e; 0, I) psi(m + L e) / h        precision  I + L' A L        h = E[psi(m + L e)]

A particle's weight is ``p(y_t | x_t) N(e; 0, I) / q(e)``, and parents are resampled by their
weights times ``h``, as in the auxiliary filter. The product of the two is the twisted model's
potential, which is constant for the best policy. Any policy leaves the evidence unbiased.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from seqmc._errors import ModelError
from seqmc.inference._base import frame
from seqmc.inference._base.model_step import propagate
from seqmc.inference._base.problem import Binding, weighted
from seqmc.inference._filters.guided.derived import derive
from seqmc.inference._filters.guided.noise import movable
from seqmc.inference._filters.twisted.policy import POLICY, Form
from seqmc.models._compiler.scalars import calculus, graph, linalg, queries, traversal
from seqmc.models._compiler.scalars.affine import affine
from seqmc.models._compiler.scalars.graph import Buffer, Node, Scalar, Tensor, apply, select
from seqmc.models._program.layout import Layout, Store

#: The slot of a row of 1 and -1, by which half the particles mirror the others' noise.
SIGNS = POLICY + 1
#: A particle's last rows. No variable can have these names.
LIKELIHOOD, FEATURES = "/log likelihood", "/features"
MOST_FEATURES = 32
#: The log of the look-ahead of a parent for which it cannot be computed.
_HOPELESS = -1e6


def _features(states: list[Scalar], noise: list[Node]) -> tuple[list[Scalar], list[Scalar]]:
    """Return nodes that determine the states: those affine in the noise, and those free of it."""
    degrees, nodes = calculus.degrees(states, noise), traversal.walk(states)
    own = (x for x in nodes if graph.is_draw(x) or queries.reads_particle(x))
    varying = traversal.dependents(states, own)
    moved: dict[Scalar, None] = {}
    passive: dict[Scalar, None] = {}
    waiting, seen = states[::-1], set()
    while waiting:
        node = waiting.pop()
        if not isinstance(node, Node) or node not in varying or node in seen:
            continue
        seen.add(node)
        if graph.has_items(node):
            waiting += node.args[::-1]
        elif degrees.get(node, 0) < 2:
            (moved if node in degrees else passive)[node] = None
        elif (logarithm := calculus.logarithm(node, degrees)) is not None:
            moved[logarithm] = None
        else:
            waiting += node.args[::-1]
    return list(moved), list(passive)


def _finite(value: Scalar) -> Scalar:
    return apply("lt", apply("abs", value), math.inf)


class Step:
    """The first step or a later one, before it is twisted."""

    def __init__(self, binding: Binding, first: bool) -> None:
        self.binding, self.first = binding, first
        scope, self.values = propagate(binding, first)
        states = binding.states.scalars(self.values)
        known = set(traversal.walk(s for each in scope.values() for s in each.flat))
        self.noise = movable(states, known)
        moved, passive = _features(states, self.noise)
        if not moved or max(len(moved + passive), len(self.noise)) > MOST_FEATURES:
            self.noise, moved, passive = [], [], states
        if len(passive) > MOST_FEATURES:
            raise ModelError(
                f"method='twisted' takes at most {MOST_FEATURES} numbers of state, and this model "
                f"has {len(states)}. Use method='auto'."
            )
        self.features, self.moved = moved + passive, len(moved)
        draws = {node for node in traversal.walk(self.features) if graph.is_draw(node)}
        #: Whether the noise is all that the step draws, so that h has a closed form.
        self.gaussian = draws <= {*self.noise, *known}


def load_quadratic(form: Form, which: int) -> tuple[Tensor, Tensor, Tensor]:
    """Load ``c``, ``b`` and ``A`` of this step's psi (0) or h (1)."""
    buffer, d = Buffer(POLICY, shared=True), form.features
    row = graph.tensor(graph.load(buffer, which * form.width + k) for k in range(form.width))
    matrix = np.zeros((d, d)).astype(object)
    for (j, k), entry in zip(form.pairs, row[2 * d :], strict=True):
        matrix[j, k] = matrix[k, j] = entry
    return row[:d], row[d : 2 * d], matrix


def quadratic_at(quadratic: tuple[Tensor, Tensor, Tensor], point: Tensor) -> tuple[Scalar, Tensor]:
    """Return a quadratic's value and gradient."""
    centre, slope, matrix = quadratic
    gradient = slope - linalg.matmul(matrix, (point - centre)[:, None])[:, 0]
    return 0.5 * graph.total((slope + gradient) * (point - centre)), gradient


class Twist:
    """The graphs of a model's twisted filter. Its parameters are all fixed."""

    def __init__(self, binding: Binding) -> None:
        self.binding, self.steps = binding, (Step(binding, True), Step(binding, False))
        size = max(1, *(len(step.features) for step in self.steps))
        self.form = Form.of(size, (self.steps[0].moved, self.steps[1].moved))
        self.layout = Layout(binding.latent.shapes | {LIKELIHOOD: (), FEATURES: (size,)})
        #: Whether the later steps are Gaussian. If not, the look-ahead is learnt.
        self.gaussian = self.steps[1].gaussian

    def _padded(self, step: Step) -> list[Scalar]:
        return step.features + [0.0] * (self.form.features - len(step.features))

    def _conditional(self, step: Step) -> tuple[Tensor, Tensor, Scalar, Scalar]:
        """Return ``U``, ``v``, ``log det U`` and ``log h``, where ``q`` has precision ``U U'`` and
        mean ``inv(U') v``.
        """  # noqa: D205
        loading, offset = affine(self._padded(step), step.noise)
        psi = load_quadratic(self.form, 0)
        value, gradient = quadratic_at(psi, offset)
        if not step.noise:
            return loading, loading, 0.0, value
        curvature = linalg.matmul(loading.T, linalg.matmul(psi[2], loading))
        factor = linalg.cholesky(curvature + np.eye(len(step.noise)))
        pull = linalg.solve_triangular(factor, linalg.matmul(loading.T, gradient[:, None])[:, 0])
        log_det = apply("log", math.prod(factor.diagonal()))
        return factor, pull, log_det, value + 0.5 * graph.total(pull * pull) - log_det

    def propose(self, first: bool) -> list[Store]:
        """Draw a step's states, weigh them, and keep what the policy's fit needs."""
        step, binding = self.steps[not first], self.binding
        if not step.noise:
            best = derive(binding, first)
            values = best.values if best.kind == "optimal" else step.values
            log_likelihood = binding.log_likelihood(values)
            log_weight = best.log_weight if best.kind == "optimal" else log_likelihood
            features = binding.states.scalars(values)
            features += [0.0] * (self.form.features - len(features))
        else:
            factor, pull, log_det, log_h = self._conditional(step)
            plain = graph.tensor(step.noise) * graph.load(Buffer(SIGNS), 0)
            twisted = linalg.solve_triangular(factor.T, pull + plain, lower=False)
            log_ratio = 0.5 * graph.total((plain + twisted) * (plain - twisted)) - log_det
            # An invalid parameter must spoil the state alone, or the error would blame the policy.
            usable = _finite(log_h)
            noise = dict(
                zip(step.noise, graph.elementwise(select, usable, twisted, plain), strict=True)
            )
            states = binding.states.scalars(step.values)
            drawn = traversal.substitute([*states, *self._padded(step)], noise)
            values = step.values | binding.states.split(graph.tensor(drawn[: len(states)]))
            features, log_likelihood = drawn[len(states) :], binding.log_likelihood(values)
            log_weight = log_likelihood + select(usable, log_ratio, 0.0)
        own = enumerate([log_likelihood, *features], binding.latent.width)
        return [*weighted(binding.latent, values, log_weight), *((frame.CHILD, *x) for x in own)]

    @cached_property
    def _log_h(self) -> Scalar:
        return self._conditional(self.steps[1])[3]

    def look_ahead(self) -> list[Store]:
        """Give each parent its ``log h``."""
        learnt = quadratic_at(
            load_quadratic(self.form, 1), self.layout.load(frame.PARENT)[FEATURES]
        )[0]
        log_h = self._log_h if self.gaussian else learnt
        return [(frame.WEIGHT, 0, select(_finite(log_h), log_h, _HOPELESS))]

    def child(self) -> list[Store]:
        """Draw for each parent a number whose exponential has the mean ``h``."""
        return [(frame.WEIGHT, 0, self._log_h)]


def twist_of(binding: Binding) -> Twist:
    """Return a binding's one twist, or raise the reason that it has none."""
    twist: Twist = binding.cached("twist", lambda: Twist(binding))
    return twist
