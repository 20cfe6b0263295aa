"""Metropolis updates of the free parameters given a path.

A centred update holds the states. It is slow for a transition's scale, which a long path all but
fixes. A non-centred one holds their standardised noise, so that the path moves with the parameters.
Taking both in turn is interweaving (Yu and Meng, 2011).

Both run the kernels of Resample-Move along the path, with the chains side by side in a vector.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc._errors import ModelError, quoted
from seqmc._jit import call_kernel, jit
from seqmc.inference._base import frame as f
from seqmc.inference._base.problem import Problem
from seqmc.inference._filters.resample_move import moves as m
from seqmc.inference._parameters.space import ParameterSpace, Points
from seqmc.models._compiler.backends.kernel import padded

_ROUNDS = 4
_ACCEPTANCE = 0.3


@dataclass
class ChainState:
    """All that the chains carry from one iteration to the next, besides their generator."""

    #: (chain, size), the unconstrained parameters
    points: Points
    #: (chain, time, row)
    paths: NDArray[np.float64]
    #: (update, chain, size, size), square roots of the covariances of the proposals
    roots: NDArray[np.float64]
    #: Rounds of updates that have adapted them.
    adapted: int = 0


@jit()
def _follow(frame: Any, first: int, later: int, data: Any, old: Any, new: Any, count: int) -> int:
    """Carry a proposal along paths (time, row, chain), adding up its log acceptance ratio."""
    for t in range(len(data)):
        before = max(t - 1, 0)
        frame[f.DATA, 0] = data[t].ctypes.data
        frame[m.OLD_BEFORE, 0], frame[m.OLD_HERE, 0] = old[before].ctypes.data, old[t].ctypes.data
        frame[m.NEW_BEFORE, 0], frame[m.NEW_HERE, 0] = new[before].ctypes.data, new[t].ctypes.data
        status = call_kernel(later if t else first, frame.ctypes.data, 0, count, np.uint64(0))
        if status:
            return int(status)
    return 0


class ParameterUpdates:
    """The updates that apply to a problem, and their working memory."""

    def __init__(self, problem: Problem, space: ParameterSpace, chains: int) -> None:
        binding, program = problem.binding, problem.program
        if noise := [name for name in program.transition.random if name not in program.states]:
            raise ModelError(
                f"method='pgas' updates parameters by the density of a path, but {quoted(noise)} "
                "in transition() is not part of the path. Declare it in initial() too, which "
                "makes it a state, or use method='pmmh'."
            )
        blocks = (program.initial, program.transition)
        m.require_density(program.priors, binding.free.shapes)
        for block in blocks:
            m.require_density(block)
        self.kernels: dict[str, Any] = {"centered": m.followers(binding, True)}
        if any(m.is_location_scale(each) for block in blocks for each in block.random.values()):
            self.kernels["noncentered"] = m.followers(binding, True, hold_noise=True)

        self.space, self.chains, stride = space, chains, padded(chains)
        self.data, self.fixed = problem.table(), binding.fixed.join(problem.fixed)
        self.old, self.new = np.zeros((2, len(self.data), binding.states.width, stride))
        self.theta, self.ratio = np.zeros((2, binding.free.width, stride)), np.zeros(stride)
        self.frame = frame = np.full((f.SLOTS, 2), (0, stride), dtype=np.int64)
        frame[f.DATA, 1], frame[f.FIXED, 0] = self.data.shape[1], self.fixed.ctypes.data
        frame[m.OLD_THETA, 0], frame[m.NEW_THETA, 0] = (each.ctypes.data for each in self.theta)
        frame[m.RATIO, 0] = self.ratio.ctypes.data

    def first_roots(self) -> NDArray[np.float64]:
        """Return the proposals that warm-up starts from."""
        return np.tile(np.diag(0.1 + self.space.discrete), (len(self.kernels), self.chains, 1, 1))

    def _place(self, side: int, points: Points) -> NDArray[np.float64]:
        """Write the old or the new parameters for the kernels, and return their log prior."""
        values, log_prior = self.space.values(points)
        self.theta[side, :, : self.chains] = self.space.binding.free.join(values, (self.chains,)).T
        return log_prior

    def _path_ratio(self, first: Any, later: Any) -> NDArray[np.float64]:
        self.ratio[:] = 0
        memory = self.data, self.old, self.new
        if _follow(self.frame, first.address, later.address, *memory, self.chains):
            first.raise_error()
            later.raise_error()
        return self.ratio[: self.chains]

    def update(self, state: ChainState, rng: np.random.Generator, adapt: bool) -> dict[str, Any]:
        """Move the parameters and paths. Return each kind of update's acceptance rate by chain."""
        count, rates = self.chains, np.zeros((len(self.kernels), self.chains))
        self.old[..., :count] = state.paths.transpose(1, 2, 0)
        log_prior = self._place(0, state.points)
        for _ in range(_ROUNDS):
            state.adapted += adapt
            for root, rate, kernels in zip(state.roots, rates, self.kernels.values(), strict=True):
                noise = rng.standard_normal(state.points.shape)
                step = np.einsum("cij,cj->ci", root, noise)
                proposed = self._place(1, state.points + step)
                with np.errstate(invalid="ignore"):
                    ratio = proposed - log_prior + self._path_ratio(*kernels)
                chance = np.where(np.isfinite(ratio), np.exp(np.minimum(ratio, 0)), 0)
                taken = rng.random(count) < chance
                state.points = state.points + step * taken[:, None]
                log_prior = np.where(taken, proposed, log_prior)
                for chain in np.flatnonzero(taken):
                    self.old[..., chain] = self.new[..., chain]
                    self.theta[0, :, chain] = self.theta[1, :, chain]
                rate += taken / _ROUNDS
                if adapt:
                    # Stretch or shrink along the step (Vihola, 2012). This finds the shape of the
                    # conditional distribution, which the spread of the draws would overstate.
                    gain = min(1.0, self.space.size * state.adapted**-0.55)
                    stretch = (np.sqrt(1 + gain * (chance - _ACCEPTANCE)) - 1) / (noise**2).sum(1)
                    root += np.einsum("c,ci,cj->cij", stretch, step, noise)
        state.paths = self.old[..., :count].transpose(2, 0, 1).copy()
        return {f"acceptance_{name}": rate for name, rate in zip(self.kernels, rates, strict=True)}
