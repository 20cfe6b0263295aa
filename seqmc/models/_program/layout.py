"""Where named arrays lie among the rows of a buffer."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from seqmc.models._compiler.scalars import graph
from seqmc.models._compiler.scalars.graph import Buffer, Scalar, Tensor
from seqmc.models._compiler.scalars.room import collector_paused, require_room

#: Tensors of the scalar graph, by name.
Values: TypeAlias = dict[str, Tensor]
Store: TypeAlias = tuple[Buffer, int, Scalar]

#: The loads of a wider layout are kept a while, as for inputs at thousands of sub-steps.
_WIDE = 1000


@lru_cache(maxsize=4)
@collector_paused()
def _loads(buffer: Buffer, first: int, width: int) -> Tensor:
    return graph.tensor(graph.load(buffer, first + row) for row in range(width))


class Layout:
    """Named arrays, flattened and laid end to end in the order given."""

    def __init__(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        self.shapes = dict(shapes)
        self.rows: dict[str, slice] = {}
        self.width = 0
        for name, shape in self.shapes.items():
            self.rows[name] = slice(self.width, self.width + math.prod(shape))
            self.width = self.rows[name].stop

    def head(self, width: int) -> Layout:
        """Return the layout of the arrays within the first ``width`` rows."""
        if width >= self.width:
            return self
        return Layout({k: v for k, v in self.shapes.items() if self.rows[k].stop <= width})

    def split(self, flat: Any, axis: int = -1) -> dict[str, NDArray[Any]]:
        """Cut an axis of length ``width`` into views, each with its own shape last."""
        if axis != -1:
            flat = flat.transpose(*range(axis), *range(axis + 1, flat.ndim), axis)
        return {
            name: flat[..., rows].reshape(flat.shape[:-1] + self.shapes[name])
            for name, rows in self.rows.items()
        }

    def join(self, arrays: Mapping[str, Any], batch: tuple[int, ...] = ()) -> NDArray[np.float64]:
        """Return numbers with shape ``(*batch, width)``, the inverse of `split`."""
        flat = np.empty((*batch, self.width))
        for name, part in self.split(flat).items():
            part[...] = arrays[name]
        return flat

    def scalars(self, values: Mapping[str, Tensor]) -> list[Scalar]:
        """Return the graph scalars of every row."""
        return [scalar for name in self.shapes for scalar in values[name].flat]

    def load(self, buffer: Buffer, first: int = 0) -> Values:
        """Read every array from a buffer, starting at row ``first``."""
        loads = _loads if self.width > _WIDE else _loads.__wrapped__
        return self.split(loads(buffer, first, self.width).copy())

    def store(self, buffer: Buffer, values: Mapping[str, Tensor], first: int = 0) -> list[Store]:
        """Write every array to a buffer, starting at row ``first``."""
        return [(buffer, first + r, scalar) for r, scalar in enumerate(self.scalars(values))]

    def labels(self) -> list[str]:
        """Name every row, as in ``x`` or ``x[1]``."""
        return [
            f"{name}[{', '.join(map(str, index))}]" if index else name
            for name, shape in self.shapes.items()
            for index in np.ndindex(shape)
        ]

    @collector_paused()
    def symbols(self) -> Values:
        """Make an unknown for every row."""
        for shape in self.shapes.values():
            require_room(shape)
        return self.split(graph.tensor(map(graph.symbol, self.labels())))
