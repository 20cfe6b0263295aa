"""How strongly each component of the data may move each state, by their distance.

Two states are weighed by the taper of Gaspari and Cohn (1999). A component of the data lies where
the states are that its mean depends on. Only pairs within reach are ever listed.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.spatial import KDTree

from seqmc._errors import ModelError, quoted
from seqmc._memory import require
from seqmc.inference._loop.view import Floats
from seqmc.models._compiler.scalars import traversal
from seqmc.models._compiler.scalars.graph import Scalar
from seqmc.models._program.layout import Layout

#: A value that depends on more states than this, such as their mean, is nowhere in particular.
_WIDE = 512
_NOWHERE = frozenset({-1})
#: The bytes that a pair takes while the tapers are worked out.
_PAIR = 100


@dataclass(frozen=True, eq=False)
class Pairs:
    """The distances between some pairs of ``count`` things. All other pairs are far apart."""

    count: int
    first: NDArray[Any]
    second: NDArray[Any]
    distances: Floats

    def __repr__(self) -> str:
        return f"<{len(self.distances)} distances between {self.count} states>"


@dataclass(frozen=True, eq=False)
class Links:
    """A sparse matrix of tapers, by rows, as the compiled code reads it."""

    starts: NDArray[np.int64]
    reached: NDArray[np.int32]
    tapers: Floats

    @classmethod
    def of(cls, matrix: Any) -> Links:
        """Take the entries of a sparse matrix."""
        rows = sparse.csr_array(matrix).sorted_indices()
        return cls(rows.indptr.astype(np.int64), rows.indices.astype(np.int32), rows.data)


def read_distances(distances: Any) -> Pairs:
    """Check the ``distances`` option."""
    if isinstance(distances, Pairs):
        return distances
    places: tuple[Any, ...]
    try:
        if sparse.issparse(distances):
            listed = sparse.coo_array(distances, dtype=float)
            shape, places, values = listed.shape, (listed.row, listed.col), listed.data
        else:
            matrix = np.asarray(distances, dtype=float)
            shape, places = matrix.shape, np.nonzero(matrix != np.inf)
            values = matrix[places]
    except (TypeError, ValueError):
        shape = ()
    if len(shape) != 2 or shape[0] != shape[1] or not (values >= 0).all():
        raise ModelError(
            "distances must be a square matrix, dense or sparse, with a row for each component of "
            "the states and no entry that is negative or NaN."
        )
    return Pairs(shape[0], places[0], places[1], values)


def taper(ratio: Floats) -> Floats:
    """Return Gaspari and Cohn's function: 1 at 0, about 0.21 at 1, and 0 from 2 on."""
    near, far = np.minimum(ratio, 1), np.clip(ratio, 1, 2)
    inner = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], near)
    return np.where(ratio < 1, inner, (2 - far) ** 4 * (far**2 + 2 * far - 0.5) / (12 * far))


def footprints(
    outputs: Sequence[Sequence[Scalar]], states: Sequence[Scalar]
) -> list[frozenset[int]]:
    """List the states that each group of outputs depends on. -1 stands for very many."""
    seeds = {state: frozenset({i}) for i, state in enumerate(states)}

    def joined(scalars: Sequence[Scalar], found: dict[Any, Any]) -> frozenset[int]:
        parts = [found[each] for each in scalars if each in found]
        whole: frozenset[int] = parts[0] if len(parts) == 1 else frozenset().union(*parts)
        return whole if len(whole) <= _WIDE else _NOWHERE

    roots = (each for group in outputs for each in group)
    found = traversal.fold(roots, seeds, lambda node, known: joined(node.args, known))
    return [joined(group, found) for group in outputs]


def _matrix(sets: Sequence[frozenset[int]], width: int) -> Any:
    """Return a matrix with a row of ones for each footprint."""
    rows = [sorted(each - _NOWHERE) for each in sets]
    starts = np.cumsum([0, *map(len, rows)])
    columns = np.fromiter((i for row in rows for i in row), np.int64, starts[-1])
    return sparse.csr_array((np.ones(len(columns)), columns, starts), shape=(len(rows), width))


def _make_room(pairs: float) -> None:
    require((_PAIR * pairs, f"the {pairs:,.0f} pairs within reach", "Use a smaller localization."))


def _within(points: Floats, reach: float, periods: Floats | None = None) -> Pairs:
    tree = KDTree(points, boxsize=periods)
    _make_room(tree.count_neighbors(tree, reach))
    found = tree.sparse_distance_matrix(tree, reach, output_type="ndarray")
    return Pairs(len(points), found["i"], found["j"], found["v"])


def _on_lattice(
    shapes: list[tuple[int, ...]], couplings: Any, reach: float
) -> tuple[Pairs, str] | None:
    """Place arrays of one shape by their indices, unless the transition couples distant ones."""
    if len(set(shapes)) != 1:
        return None
    shape = np.array(shapes[0])
    points = np.tile(np.indices(shapes[0]).reshape(len(shape), -1).T, (len(shapes), 1))
    listed = couplings.tocoo()
    gaps = np.abs(points[listed.row] - points[listed.col])
    wraps = (gaps > shape / 2).any(axis=0)
    gaps = np.where(wraps, np.minimum(gaps, shape - gaps), gaps)
    # A stencil has about as many points as it is long, and few holes. A flattened grid does not.
    filled = [len(np.union1d(axis, [0, 1])) / (1 + axis.max(initial=0)) for axis in gaps.T]
    if gaps.max(initial=0) > np.diff(couplings.indptr).max() or min(filled) < 0.75:
        return None
    periods = np.where(wraps, shape, 2 * shape).astype(float)
    how = "indices" + f", wrapping on axes {np.flatnonzero(wraps).tolist()}" * bool(wraps.any())
    return _within(points.astype(float), reach, periods), how


def _by_hops(couplings: Any, reach: float) -> Pairs:
    """Count the couplings on the shortest way between states."""
    count = couplings.shape[0]
    edges = (couplings + couplings.T).astype(bool)
    rings = [sparse.identity(count, dtype=bool, format="csr")]
    seen = rings[0]
    while len(rings) < reach and rings[-1].nnz:
        _make_room(seen.nnz + min(rings[-1].nnz * edges.nnz / count, count**2))
        rings.append((rings[-1] @ edges) > seen)
        seen = seen + rings[-1]
    first, second = np.hstack([ring.nonzero() for ring in rings])
    hops = np.repeat(np.arange(len(rings), dtype=float), [ring.nnz for ring in rings])
    return Pairs(count, first, second, hops)


def _given_points(positions: Any, layout: Layout) -> tuple[Floats, NDArray[Any]]:
    """Return the coordinates of the states that have any, and their rows."""
    shapes, rows = layout.shapes, np.arange(layout.width)
    if not isinstance(positions, Mapping):
        flat = len(shapes) > 1 or positions.shape[:1] == (layout.width,)
        shape = (layout.width,) if flat else next(iter(shapes.values()))
        parts = [("the states", positions, shape)]
    elif unknown := positions.keys() - shapes.keys():
        raise ModelError(f"positions has {quoted(unknown)}, but the states are {quoted(shapes)}.")
    else:
        parts = [(repr(name), values, shapes[name]) for name, values in positions.items()]
        rows = np.concatenate([rows[layout.rows[name]] for name in positions])
    for name, values, shape in parts:
        if shape not in (values.shape, values.shape[:-1]):
            raise ModelError(
                f"The positions of {name} must have the shape {shape}, with one more axis if there "
                f"are several coordinates; got {values.shape}."
            )
    points = [values.reshape(math.prod(shape), -1) for _, values, shape in parts]
    if len({each.shape[1] for each in points}) > 1:
        raise ModelError("positions must give every state the same number of coordinates.")
    return np.concatenate(points), rows


def _largest(rows: Any, columns: Any, values: Floats, shape: tuple[int, int]) -> Any:
    """Return a sparse matrix that has, of the values given for one place, the largest."""
    order = np.argsort(-values, kind="stable")
    order = order[values[order] > 0]
    places = rows.astype(np.int64) * shape[1] + columns
    kept = order[np.unique(places[order], return_index=True)[1]]
    return sparse.csr_array((values[kept], (rows[kept], columns[kept])), shape=shape)


def between_states(
    layout: Layout,
    couplings: Sequence[frozenset[int]],
    radius: float,
    positions: Any,
    distances: Pairs | None,
) -> tuple[Any, frozenset[int], str]:
    """Return the sparse matrix of tapers, the states without a place, and what distance means.

    A state that has no place, such as a scalar beside a field, is near to all.
    """
    width, reach, every = layout.width, 2 * radius, np.arange(layout.width)
    if distances is not None:
        if distances.count != width:
            raise ModelError(
                f"distances has {distances.count} rows, and the states have {width} components."
            )
        pairs, placed, how = distances, every, "distances"
    elif positions is not None:
        points, placed = _given_points(positions, layout)
        pairs, how = _within(points, reach), "positions"
    else:
        fields = {k: shape for k, shape in layout.shapes.items() if math.prod(shape) > 1}
        placed = np.concatenate([every[layout.rows[name]] for name in fields or layout.shapes])
        graph = _matrix(couplings, width)[placed][:, placed]
        lattice = _on_lattice(list(fields.values()), graph, reach)
        pairs, how = lattice or (_by_hops(graph, reach), "couplings")
    unplaced = np.setdiff1d(every, placed)
    _make_room(2 * len(unplaced) * width)
    first = np.concatenate([placed[pairs.first], every, np.repeat(unplaced, width)])
    second = np.concatenate([placed[pairs.second], every, np.tile(every, len(unplaced))])
    values = np.ones(len(first))
    values[: len(pairs.distances)] = taper(pairs.distances / radius)
    tapers = _largest(first, second, values, (width, width))
    return tapers.maximum(tapers.T), frozenset(unplaced.tolist()), how


def from_data(tapers: Any, places: Sequence[frozenset[int]]) -> Links:
    """Return each component's tapers for the states, and after those for the later components."""
    width = tapers.shape[0]
    _make_room(sum(-1 in each for each in places) * (width + len(places)))
    # A component is as near to a state as the nearest of its own. A wide one is near to all.
    everywhere = frozenset(range(width))
    lying = _matrix([everywhere if -1 in each else each for each in places], width)
    own = _matrix([_NOWHERE if -1 in each else each for each in places], width).tocoo()
    _make_room(np.diff(tapers.indptr)[own.col].sum())
    near = tapers[own.col].tocoo()
    states = _largest(own.row[near.row], near.col, near.data, own.shape).maximum(lying)
    shares = sparse.diags(1 / np.maximum(np.diff(lying.indptr), 1)) @ lying
    return Links.of(sparse.hstack([states, sparse.triu(states @ shares.T, 1)]))
