"""The twisted filter's pieces, and the policies that they read."""

from __future__ import annotations

import numpy as np

from seqmc._jit import call_kernel
from seqmc.inference._base import frame as f
from seqmc.inference._filters.twisted.policy import POLICY, Floats
from seqmc.inference._filters.twisted.step import SIGNS, Twist
from seqmc.inference._loop.pieces import NumbaPiece, frame_at
from seqmc.inference._loop.plan import BLOCK, Piece, Plan
from seqmc.inference._loop.view import RunView
from seqmc.models._compiler.backends.kernel import LANES

#: The slots of a filter's policies with their width, and of the first step's and a later kernel.
_TABLE, _KERNELS = SIGNS + 1, SIGNS + 2


@NumbaPiece
def _choose_policy(address: int, start: int, stop: int, seed: np.uint64) -> int:
    frame = frame_at(address)
    frame[POLICY, 0] = frame[_TABLE, 0] + 8 * frame[f.STEP, 0] * frame[_TABLE, 1]
    return f.DONE


@NumbaPiece
def _in_mirrored_pairs(address: int, start: int, stop: int, seed: np.uint64) -> int:
    """Give both halves of a block the same noise, which the kernel negates in the second.

    What a quadratic policy misses is mostly cubic, and that cancels within a pair. Each particle
    on its own is drawn as before, so the evidence stays unbiased.
    """
    frame = frame_at(address)
    kernel = frame[_KERNELS, min(frame[f.STEP, 0], 1)]
    middle = min(start + (stop - start + 2 * LANES - 1) // (2 * LANES) * LANES, stop)
    status = call_kernel(kernel, address, start, middle, seed)
    return int(status or (middle < stop and call_kernel(kernel, address, middle, stop, seed)))


def _signs(particles: int, stride: int) -> Floats:
    signs = np.ones(stride)
    for start in range(0, particles, BLOCK):
        size = min(BLOCK, particles - start)
        signs[start + -(-size // (2 * LANES)) * LANES : start + size] = -1
    return signs


class TwistedPlan(Plan):
    """Filters that each have a policy (time, row), or share one. One of zeros twists nothing."""

    def __init__(self, twist: Twist, shared: Floats | None = None) -> None:
        binding = twist.binding
        self._kernels = (
            binding.kernel("twisted initial", lambda: twist.propose(True)),
            binding.kernel("twisted", lambda: twist.propose(False)),
        )
        pieces: dict[int, Piece] = {
            f.PREPARE: _choose_policy,
            f.LOOK_AHEAD: binding.kernel("twisted look ahead", twist.look_ahead),
        }
        for hook, step, kernel in zip(
            (f.INITIAL, f.PROPOSE), twist.steps, self._kernels, strict=True
        ):
            # A pair would share its other draws, those for missing data included, unmirrored.
            mirrored = step.gaussian and step.noise and not binding.gaps
            pieces[hook] = _in_mirrored_pairs if mirrored else kernel
        super().__init__(
            twist.layout,
            pieces,
            whole=frozenset({f.PREPARE}),
            helpers=list(self._kernels),
            summarised=binding.latent.width,
            recorded=binding.latent.width,
        )
        self._width, self._shared = 2 * twist.form.width, shared

    def attach(self, run: RunView) -> None:
        self._signs = _signs(run.particles, run.stride)
        run.point(SIGNS, self._signs, run.stride)
        run.point(_KERNELS, *(kernel.address for kernel in self._kernels))
        if self._shared is None:
            #: (filter, time, row)
            self.policies = np.zeros((run.count, len(run.data), self._width))
            run.point_each(_TABLE, self.policies, self._width)
        else:
            run.point(_TABLE, self._shared, self._width)
