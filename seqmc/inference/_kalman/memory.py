"""What a filter of the Kalman family takes in memory, which grows as the square of the state."""

from __future__ import annotations

from seqmc._memory import require
from seqmc.inference._base import history as _history
from seqmc.inference._base.problem import Binding
from seqmc.inference._kalman.matrices import whole

#: The matrices that the model's functions, the recursion and the smoother hold between them.
_WORKING = 30
#: The fewest covariances that a history keeps, however large they are.
_FEWEST = 8
_REMEDY = "Use method='enkf', which keeps no covariance matrix."


def matrix_bytes(size: int) -> int:
    """Return the bytes of a square matrix."""
    return 8 * size * whole(size)


def most_kept(binding: Binding) -> int:
    """Return how many covariances are kept at most. The smoother computes earlier ones again."""
    return max(_history.BUDGET // 4 // matrix_bytes(binding.states.width), _FEWEST)


def check_state(binding: Binding, covariances: int = 2) -> None:
    """Refuse a filter that has no room to work in, and for so many covariances."""
    d, p = binding.states.width, binding.observed.width
    size = _WORKING * matrix_bytes(max(d, p)) + covariances * matrix_bytes(d)
    require((size, f"a Kalman filter of {d:,} states and {p:,} observed values", _REMEDY))


def check_batch(binding: Binding, count: int, steps: int) -> None:
    """Refuse so many filters, if there is no room for their moments."""
    d = binding.states.width
    size = count * (2 * matrix_bytes(d) + 8 * steps * (2 * d + 3))
    remedy = "Use fewer particles, or method='pmmh', which has one filter for each chain."
    require((size, f"{count:,} Kalman filters of {d:,} states", remedy))
