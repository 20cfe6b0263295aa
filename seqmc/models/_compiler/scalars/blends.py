"""Large matrices such as ``rho * A + I``, kept as a few scalars and constants.

Written out, such a matrix would take a node for each entry. As a blend it takes none, and its
product with a vector is that of each constant, scaled.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np

from seqmc.models._compiler.scalars import graph, linalg
from seqmc.models._compiler.scalars.graph import Node, Scalar, Tensor
from seqmc.models._compiler.scalars.tensors import is_symbolic, node_mask, settle

#: A matrix is written out rather than kept as more terms than this.
MOST_TERMS = 8


class Blend:
    """A sum of scalars times constant arrays of one shape.

    Attributes
    ----------
    terms : dict
        The array for each node, and for 1.0 the constant part.
    """

    def __init__(self, terms: Iterable[tuple[Scalar, Tensor]]) -> None:
        self.terms: dict[Scalar, Tensor] = {}
        for factor, array in terms:
            if not isinstance(factor, Node):
                factor, array = 1.0, array if factor == 1 else factor * array
            self.terms[factor] = self.terms[factor] + array if factor in self.terms else array
        self.shape: tuple[int, ...] = next(iter(self.terms.values())).shape

    @classmethod
    def of(cls, tensor: Tensor) -> Blend | None:
        """Write a settled tensor as a blend, if it holds few different nodes."""
        if not is_symbolic(tensor):
            return cls([(1.0, tensor)])
        mask = node_mask(tensor)
        factors = dict.fromkeys(tensor[mask].tolist())
        if len(factors) > MOST_TERMS:
            return None
        terms: list[Any] = [(node, (tensor == node).astype(float)) for node in factors]
        rest = np.where(mask, 0.0, tensor).astype(float)
        return cls([*terms, (1.0, rest)] if rest.any() else terms)

    def map(self, function: Callable[[Tensor], Tensor]) -> Blend:
        """Apply a linear function."""
        return Blend((factor, function(array)) for factor, array in self.terms.items())

    def __add__(self, other: Blend) -> Blend:
        return Blend([*self.terms.items(), *other.terms.items()])

    def __mul__(self, other: Blend) -> Blend:
        return Blend((s * t, a * b) for s, a in self.terms.items() for t, b in other.terms.items())

    def __matmul__(self, other: Blend) -> Blend:
        return Blend((s * t, a @ b) for s, a in self.terms.items() for t, b in other.terms.items())

    @cached_property
    def tensor(self) -> Tensor:
        """The entries, settled. Zeros stay constant."""
        total = self.terms.get(1.0, np.zeros(self.shape))
        factors = [factor for factor in self.terms if isinstance(factor, Node)]
        if not factors:
            return total
        varies = np.any([self.terms[factor] != 0 for factor in factors], axis=0)
        weights = np.column_stack([array[varies] for array in self.terms.values()])
        if len(self.terms) == 1:
            # Equal entries are one node, which halves all later work on a symmetric matrix.
            distinct, places = np.unique(weights[:, 0], return_inverse=True)
            weights = distinct[:, None]
        else:
            places = np.arange(len(weights))
        result = total.astype(object)
        result[varies] = linalg.matmul(weights, graph.tensor(self.terms, (-1, 1)))[places, 0]
        return settle(result)  # type: ignore[no-any-return]
