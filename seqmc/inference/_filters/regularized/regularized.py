"""The regularized particle filter (Musso, Oudjane and Le Gland, 2001).

A bootstrap filter that resamples from a kernel density estimate. With ``m`` and ``L L'`` the
weighted mean and covariance, before resampling, of the ``n`` unconstrained components ``u``, each
resampled particle becomes::

    u <- m + a (u - m) + h L e,        e ~ K

The plain filter has ``a = 1``, and adds ``h^2 v L L'`` to the covariance each time, where ``v`` is
the variance of ``K``. Liu and West (2001) keep the covariance with ``a^2 = 1 - h^2 v``. For ``N``
particles from a Gaussian, the mean integrated squared error is least at::

    h = (A / N)^(1 / (n + 4))

    Epanechnikov    K ~ 1 - |e|^2    v = 1 / (n + 4)    A = 8 (n + 4) (2 sqrt(pi))^n / c_n
    Gaussian        K = N(0, I)      v = 1              A = 4 / (n + 2)

where ``c_n`` is the volume of the unit ball.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from seqmc._errors import ModelError, check_choice, quoted, suggest
from seqmc._jit import array_at, call_kernel, jit
from seqmc.inference._base import frame as f
from seqmc.inference._base.dense import add_outer, cholesky
from seqmc.inference._base.options import check_between
from seqmc.inference._base.problem import Binding, Problem
from seqmc.inference._filters.bootstrap import bootstrap_pieces
from seqmc.inference._filters.regularized.jitter import Jitter
from seqmc.inference._loop.pieces import NumbaPiece, frame_at, rows_at
from seqmc.inference._loop.plan import Genealogy, Plan
from seqmc.inference._loop.view import RunView
from seqmc.inference._method.particles import ParticleMethod
from seqmc.models._compiler.backends.kernel import Kernel
from seqmc.models._compiler.scalars import graph
from seqmc.models._compiler.scalars.graph import Buffer, Tensor
from seqmc.models._program.batch import compile_for
from seqmc.models._program.layout import Layout, Values

KERNELS = ("epanechnikov", "gaussian")

#: Rows for u and the weights; then m and L; then, for the first move and for the later ones, a
#: table of n, the two kernels and which rows are angles; then their a and h.
_CLOUD, _MOMENTS, _TABLE, _FACTORS = range(f.OWN, f.OWN + 4)


def optimal_bandwidth(kernel: str, n: int, particles: int) -> float:
    """Return ``h`` for ``n`` dimensions."""
    if kernel == "gaussian":
        log_constant = math.log(4 / (n + 2))
    else:
        log_ball = n / 2 * math.log(math.pi) - math.lgamma(n / 2 + 1)
        log_constant = math.log(8 * (n + 4)) + n * math.log(2 * math.sqrt(math.pi)) - log_ball
    return math.exp((log_constant - math.log(particles)) / (n + 4))


def kernel_noise(kernel: str, n: int) -> Tensor:
    """Draw ``e``. Epanechnikov's is the first ``n`` coordinates of a direction in ``n + 4``."""
    if kernel == "gaussian":
        return graph.tensor(graph.normal() for _ in range(n))
    z = graph.tensor(graph.normal() for _ in range(n + 4))
    scale = 1 / graph.apply("sqrt", graph.total(z * z))
    return graph.tensor(each * scale for each in z[:n])


@jit(fastmath={"reassoc", "contract"})
def _centre(u: Any, weights: Any, count: int, angle: int) -> float:
    """Return a row's mean, and leave in it the deviations times the roots of their weights."""
    mean = 0.0
    if angle:
        sine = cosine = 0.0
        for k in range(count):
            sine += weights[k] * math.sin(u[k])
            cosine += weights[k] * math.cos(u[k])
        mean = math.atan2(sine, cosine)
        for k in range(count):
            u[k] -= 2 * math.pi * np.rint((u[k] - mean) / (2 * math.pi))
    else:
        for k in range(count):
            mean += weights[k] * u[k]
    for k in range(count):
        u[k] = (u[k] - mean) * math.sqrt(weights[k])
    return mean


@NumbaPiece
def _regularize(address: int, start: int, stop: int, seed: Any) -> int:
    frame = frame_at(address)
    later = min(frame[f.STEP, 0] - 1, 1)
    table = array_at(frame[_TABLE, 0], (2, frame[_TABLE, 1]), np.int64)[later]
    n = table[0]
    if frame[f.ANCESTORS, 0] == 0 or n == 0:
        return f.SKIPPED
    status = call_kernel(table[1], address, start, stop, seed)
    if status != f.DONE:
        return int(status)

    # A particle on the edge of its support has no finite u, and takes no part in the moments.
    cloud = rows_at(frame, _CLOUD, n + 1)
    log_weights = array_at(frame[f.LOG_WEIGHTS, 0], stop, np.float64)
    weights, top, total = cloud[n], -np.inf, 0.0
    for k in range(stop):
        weights[k] = log_weights[k]
    for i in range(n):
        for k in range(stop):
            if not np.isfinite(cloud[i, k]):
                cloud[i, k], weights[k] = 0.0, -np.inf
    for k in range(stop):
        top = max(top, weights[k])
    if top == -np.inf:
        return f.SKIPPED
    for k in range(stop):
        weights[k] = math.exp(weights[k] - top)
        total += weights[k]
    for k in range(stop):
        weights[k] /= total

    moments = array_at(frame[_MOMENTS, 0], (n + 1, n), np.float64)
    for i in range(n):
        moments[n, i] = _centre(cloud[i], weights, stop, table[3 + i])
    add_outer(moments, cloud, cloud, n, n, stop, 0.0)
    # A direction without variance gets a zero column, and so no jitter.
    cholesky(moments, n)
    if array_at(frame[f.CANCEL, 0], 1, np.int64)[0]:
        return f.CANCELLED
    return int(call_kernel(table[2], address, start, stop, seed))


@dataclass(frozen=True)
class _Move:
    """The kernels on either side of the moments."""

    layout: Layout
    angles: list[bool]
    unconstrain: Kernel
    perturb: Kernel


def _compile_move(binding: Binding, first: bool, kernel: str, chosen: Any) -> _Move:
    before = Jitter(binding, binding.latent.load(Buffer(f.PREVIOUS)), first, chosen)
    layout, n = before.layout, before.layout.width
    angles = [k in before.angles for k, u in before.moved.items() for _ in range(u.size)]
    moments = Layout({"factor": (n, n), "mean": (n,)}).load(Buffer(_MOMENTS, shared=True))
    a, h = (graph.load(Buffer(_FACTORS, shared=True), row + 2 * (not first)) for row in (0, 1))

    def move(old: Values) -> Values:
        noise, new = kernel_noise(kernel, n), []
        for i, u in enumerate(layout.scalars(old)):
            mean = moments["mean"][i]
            deviation = u - mean
            if angles[i]:
                deviation -= 2 * math.pi * graph.apply("rint", deviation / (2 * math.pi))
            step = graph.total(moments["factor"][i, : i + 1] * noise[: i + 1])
            new.append(mean + a * deviation + h * step)
        return layout.split(graph.tensor(new))

    after = Jitter(binding, binding.latent.load(f.PARENT), first, chosen).apply(move)
    return _Move(
        layout,
        angles,
        compile_for(binding.program, layout.store(Buffer(_CLOUD), before.moved)),
        compile_for(binding.program, binding.latent.store(f.CHILD, after)),
    )


@dataclass(eq=False, kw_only=True)
class _RegularizedPlan(Plan):
    method: Regularized
    moves: list[_Move]
    memory: dict[int, Any] = field(default_factory=dict)
    genealogy: Genealogy = Genealogy.JITTERED

    def attach(self, run: RunView) -> None:
        """Give each filter room for its cloud and its moments."""
        chains, n = run.count, max(move.layout.width for move in self.moves)
        if not self.memory:
            table = np.zeros((2, 3 + n), dtype=np.int64)
            for row, move in zip(table, self.moves, strict=True):
                entries = [move.layout.width, move.unconstrain.address, move.perturb.address]
                row[: 3 + move.layout.width] = entries + move.angles
            factors = np.array([self.method._factors(int(k), run.particles) for k in table[:, 0]])
            self.memory = {
                _CLOUD: np.zeros((chains, n + 1, run.stride)),
                _MOMENTS: np.zeros((chains, n + 1, n)),
                _TABLE: np.tile(table, (chains, 1, 1)),
                _FACTORS: np.tile(factors, (chains, 1, 1)),
            }
        for slot, arrays in self.memory.items():
            run.point_each(slot, arrays, arrays.shape[2])


@dataclass(frozen=True, kw_only=True)
class Regularized(ParticleMethod):
    """The regularized particle filter: after each resampling, the particles are jittered.

    That keeps free parameters and slow states from collapsing to a few values. It also changes
    the target a little, so the evidence is approximate.

    Parameters
    ----------
    kernel : {"epanechnikov", "gaussian"}, default "epanechnikov"
        The distribution of the jitter.
    bandwidth : float, default 1
        A multiple of the bandwidth that is optimal for a Gaussian cloud.
    shrink : bool, default True
        Whether to pull the particles towards their mean, so that the jitter adds no variance.
    variables : sequence of str, optional
        The states and free parameters to jitter. By default, the continuous random ones. A
        ``pm.Deterministic`` state that is named here is jittered on its own scale, without bounds.
    resampling, ess_threshold, smoother
        As for `Bootstrap`.
    """

    kernel: str = "epanechnikov"
    bandwidth: float = 1.0
    shrink: bool = True
    variables: Sequence[str] | None = None

    _name = "regularized"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("kernel", self.kernel, KERNELS)
        check_between("bandwidth", self.bandwidth, 0, 100)
        if not isinstance(self.shrink, bool | np.bool_):
            raise ModelError(f"shrink must be True or False; got {self.shrink!r}.")
        if self.variables is not None:
            names = [self.variables] if isinstance(self.variables, str) else self.variables
            if not isinstance(names, list | tuple) or {type(name) for name in names} != {str}:
                raise ModelError(f"variables must be a list of names; got {self.variables!r}.")
            object.__setattr__(self, "variables", tuple(names))

    def _factors(self, n: int, particles: int) -> tuple[float, float]:
        """Return ``a`` and ``h``. Shrinking can make up for no more than the whole covariance."""
        h = self.bandwidth * optimal_bandwidth(self.kernel, n, particles)
        if not self.shrink:
            return 1.0, h
        variance = 1.0 if self.kernel == "gaussian" else 1 / (n + 4)
        share = min(h**2 * variance, 1.0)
        return math.sqrt(1 - share), math.sqrt(share / variance)

    def _plan(self, problem: Problem) -> Plan:
        binding, known = problem.binding, problem.binding.latent.shapes
        for name in self.variables or ():
            if name not in known:
                raise ModelError(
                    f"variables has {name!r}, which is neither a state nor a free parameter."
                    f"{suggest(name, known)} Choose from {quoted(known)}."
                )
        moves = binding.cached(
            ("regularized", self.kernel, self.variables),
            lambda: [_compile_move(binding, k, self.kernel, self.variables) for k in (True, False)],
        )
        moved = moves[1].layout.shapes
        if stuck := [k for k in self.variables or (() if moved else known) if k not in moved]:
            raise ModelError(
                f"Cannot jitter {quoted(stuck)}. A variable must be continuous, not computed from "
                "the current states and parameters, and without bounds that depend on the previous "
                "state; a pm.Deterministic one must be named in variables=. Choose others, or use "
                "method='bootstrap'."
            )
        return _RegularizedPlan(
            binding.latent,
            bootstrap_pieces(binding) | {f.MOVE: _regularize},
            whole=frozenset({f.MOVE}),
            helpers=[kernel for move in moves for kernel in (move.unconstrain, move.perturb)],
            evidence="approximate",
            method=self,
            moves=moves,
        )
