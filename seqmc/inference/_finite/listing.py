"""List the joint values that the states can reach, and the transitions between them.

The search starts from ``initial``, and follows every value of each random variable whose
probability is not zero for all parameters and inputs. So a sparse chain stays sparse. Where the new
state depends on an input or a parameter, each value that it may have gets a transition.

A count with no upper bound is listed up to where greater values all give the same state, as in
``minimum(queue + arrivals, capacity)``. The last value then stands for the whole tail.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from seqmc.inference._finite.structure import NotFiniteError, Structure, leaves
from seqmc.inference._method.fitting import Floats
from seqmc.models._compiler.backends.intervals import Bounds, Interval
from seqmc.models._compiler.scalars.graph import Node
from seqmc.models._program.summary import describe

Indices = NDArray[np.int64]
#: The steps after which states that still reach new values are taken to have no bound.
_DEEPEST = 200


class UnboundedError(NotFiniteError):
    """A value has no bound, unless the inputs or the parameters are bounded."""


class TooManyError(NotFiniteError):
    """The joint values or the transitions pass their limit. ``count`` may bound the first."""

    count: int | None = None

    @property
    def reason(self) -> str:
        """The message in full."""
        if self.count is None:
            return f"the states have {self}"
        return f"the states have up to {self.count:,} joint values, which makes {self}"


class Edges(NamedTuple):
    """The transitions of a stage, in order of target and then of source."""

    source: Indices
    target: Indices
    #: (row, edge): the previous listed states, the random variables, and whether a count is a tail.
    lanes: Floats
    #: The entries of the outcome that must be compared with the target's, as they are not certain.
    uncertain: NDArray[np.bool_]
    #: The draw that has a tail, if any.
    tail: int | None


class Listing(NamedTuple):
    """The joint values, as (entry of the outcome, value), and the edges of the two stages."""

    values: Floats
    edges: tuple[Edges, Edges]


class _Expansion:
    """Follows one stage from some joint values to all that they lead to."""

    def __init__(
        self,
        structure: Structure,
        index: int,
        box: Mapping[Node, Interval],
        limits: tuple[int, int],
    ) -> None:
        self.stage = stage = structure.stages[index]
        self.most_values, self.most_edges = limits
        lanes = [structure.previous[row] for row in structure.listed]
        self.first = len(lanes)
        self.tail: int | None = None
        self.ranges, self.terms = [], []
        for draw in stage.draws:
            self.ranges.append([Bounds([each], lanes, box) for each in draw.drawn])
            lanes = [*lanes, *draw.symbols]
            parts = [[each] for each in draw.terms] if len(draw.terms) == len(draw.symbols) else []
            self.terms.append([Bounds(each, lanes, box) for each in parts or [draw.terms]])
        self.lanes, self.outcome = lanes, Bounds(structure.outcome(index), lanes, box)
        self.whole = np.array([structure.whole[row] for row in structure.listed], dtype=bool)
        self.uncertain = np.zeros(len(structure.outcome(index)), dtype=bool)

    def _spread(self, lanes: Floats, row: int, low: Floats, high: Floats) -> Floats:
        """Repeat each lane for each whole number between its bounds, which goes in ``row``."""
        counts = np.maximum(np.floor(high) - np.ceil(low) + 1, 1)
        if counts.max(initial=0) > 2 * self.most_values:
            raise TooManyError(f"more than {self.most_values:,} joint values")
        if counts.sum() > 2 * self.most_edges:
            raise TooManyError(f"more than {self.most_edges:,} transitions")
        repeats = counts.astype(np.int64)
        lanes = np.repeat(lanes, repeats, axis=1)
        lanes[row] = np.arange(repeats.sum()) + np.repeat(
            np.ceil(low) - np.cumsum(repeats) + repeats, repeats
        )
        return lanes

    def _end(self, density: Bounds, lanes: Floats, rows: slice, row: int, sign: int) -> float:
        """Return a value past which the log-density is surely -inf, or else an infinite one."""

        def is_empty(end: float) -> bool:
            low, high = lanes.copy(), lanes.copy()
            low[row + 1 : rows.stop], high[row + 1 : rows.stop] = -np.inf, np.inf
            low[row], high[row] = sorted((sign * (end + 1), sign * math.inf))
            return bool((density(low, high)[1] == -np.inf).any(axis=0).all())

        if not is_empty(2.0**40):
            return sign * math.inf
        return sign * next(end for end in (0, *2.0 ** np.arange(41)) if is_empty(end))

    def _tail_start(self, index: int, lanes: Floats, row: int) -> float:
        """Return the count from which on the outcome no longer depends on it."""
        stage, draw = self.stage, self.stage.draws[index]
        others = [term for each in stage.draws if each is not draw for term in each.terms]
        alone = len(draw.symbols) == 1 and draw.symbols[0] not in leaves(others)
        for cut in 2.0 ** np.arange(int(math.log2(self.most_values)) + 1) if alone else ():
            high = lanes.copy()
            lanes[row], high[row] = cut, np.inf
            least, most = self.outcome(lanes, high)
            if (least == most).all():
                return float(cut)
        raise self._unbounded(index)

    def _unbounded(self, index: int) -> UnboundedError:
        block = self.stage.block
        variable = describe(block, self.stage.draws[index].name)
        return UnboundedError(f"{variable} in {block.name}() has no bound")

    def _draw(self, index: int, lanes: Floats, rows: slice) -> tuple[Floats, Floats | None]:
        """Give each lane each value of a variable. If it has no upper bound, return the lower."""
        terms = self.terms[index]
        for k, bounds in enumerate(self.ranges[index]):
            row, density = rows.start + k, terms[min(k, len(terms) - 1)]
            low, high = np.nan_to_num(bounds(lanes)[:, 0], posinf=np.inf, neginf=-np.inf)
            if np.isinf(low).any():
                low = np.maximum(low, self._end(density, lanes, rows, row, -1))
            if np.isinf(high).any():
                high = np.minimum(high, self._end(density, lanes, rows, row, 1))
            if np.isinf(low).any() or (np.isinf(high).any() and len(self.ranges[index]) > 1):
                raise self._unbounded(index)
            if np.isinf(high).any():
                lanes[row] = low
                return lanes, low
            lanes = self._spread(lanes, row, low, high)
            if len(terms) > 1 or row == rows.stop - 1:
                lanes = lanes[:, ~(density(lanes)[1] == -np.inf).any(axis=0)]
        return lanes, None

    def __call__(self, sources: Floats, numbers: Indices) -> tuple[Indices, Floats, Floats]:
        """Return each transition's source, lanes and outcome."""
        width = len(self.lanes)
        # Below the variables are the flag of a tail, and the source's number.
        lanes = np.zeros((width + 2, len(numbers)))
        lanes[: self.first], lanes[-1] = sources[: self.first], numbers
        row, endless = self.first, []
        for index, draw in enumerate(self.stage.draws):
            lanes, low = self._draw(index, lanes, slice(row, row + len(draw.symbols)))
            endless += [] if low is None else [(index, row)]
            row += len(draw.symbols)
        for index, row in endless:
            if len(endless) > 1 or self.tail not in (None, index):
                raise self._unbounded(index)
            self.tail, cut = index, self._tail_start(index, lanes.copy(), row)
            lanes = self._spread(lanes, row, lanes[row], np.full(lanes.shape[1], cut))
            lanes[width] = lanes[row] >= cut
        # An invalid outcome gets any target: the kernel finds its NaN if the source is possible.
        low, high = np.nan_to_num(self.outcome(lanes), posinf=np.inf, neginf=-np.inf)
        unsure = (low != high).any(axis=1)
        self.uncertain |= unsure
        if (
            np.isinf(low).any()
            or np.isinf(high).any()
            or not self.whole[unsure[: self.first]].all()
        ):
            raise UnboundedError(f"the states that {self.stage.block.name}() makes have no bound")
        size = len(low)
        lanes = np.vstack([low, high, lanes])
        for row in np.flatnonzero(unsure).tolist():
            lanes = self._spread(lanes, row, lanes[row], lanes[size + row])
        return lanes[-1].astype(np.int64), lanes[2 * size : -1], lanes[:size] + 0.0

    def span(self) -> float:
        """Bound the joint values that the stage can make from any previous ones."""
        low, high = np.full((2, len(self.lanes), 1), [[[-np.inf]], [[np.inf]]])
        each = (bounds for draw in self.ranges for bounds in draw)
        for row, bounds in enumerate(each, self.first):
            low[row], high[row] = bounds(low, high)[:, 0]
        least, most = self.outcome(low, high)[:, : self.first, 0]
        return float(np.prod(np.floor(most) - np.ceil(least) + 1))


def _distinct(columns: Floats) -> tuple[Floats, Indices]:
    """Return the distinct columns in order, and which of them each is."""
    if not columns.size:
        return columns[:, :1], np.zeros(columns.shape[1], dtype=np.int64)
    order = np.lexsort(columns[::-1])
    ordered = columns[:, order]
    is_new = np.append(True, (ordered[:, 1:] != ordered[:, :-1]).any(axis=0))
    which = np.empty(len(order), dtype=np.int64)
    which[order] = np.cumsum(is_new) - 1
    return ordered[:, is_new], which


def _search(expansions: list[_Expansion], span: float) -> Listing:
    most_values, most_edges = expansions[0].most_values, expansions[0].most_edges
    numbers: dict[tuple[float, ...], int] = {}
    parts: tuple[list[tuple[Indices, Indices, Floats]], ...] = ([], [])
    frontier, first, edges, depth = np.zeros((expansions[0].first, 1)), 0, 0, 0
    while frontier.shape[1]:
        stage = min(depth, 1)
        source, lanes, outcome = expansions[stage](frontier, first + np.arange(frontier.shape[1]))
        values, which = _distinct(outcome)
        first, edges, depth = len(numbers), edges + stage * len(source), depth + 1
        keys = map(tuple, values.T[: most_values + 1].tolist())
        found = np.array([numbers.setdefault(key, len(numbers)) for key in keys], dtype=np.int64)
        if len(numbers) > most_values:
            raise TooManyError(f"more than {most_values:,} joint values")
        if edges > most_edges:
            raise TooManyError(f"more than {most_edges:,} transitions")
        if depth > _DEEPEST and not span <= most_values:
            raise NotFiniteError(f"the states still reach new values after {_DEEPEST} steps")
        parts[stage].append((source, found[which], lanes))
        frontier = values[:, found >= first]
    if not numbers:
        raise NotFiniteError("initial() gives every value a probability of zero")
    values, rank = _distinct(np.array(list(numbers)).reshape(len(numbers), -1).T)
    made = []
    for stage, expansion in enumerate(expansions):
        source, target, lanes = (
            np.concatenate(x, axis=-1) for x in zip(*parts[stage], strict=True)
        )
        source, target = rank[source] if stage else source, rank[target]
        order = np.lexsort((source, target))
        sorted_ = source[order], target[order], lanes[:, order]
        made.append(Edges(*sorted_, expansion.uncertain, expansion.tail))
    return Listing(values, (made[0], made[1]))


def list_states(
    structure: Structure, box: Mapping[Node, Interval], most_values: int, most_edges: int
) -> Listing:
    """List the chain, given bounds on some inputs and parameters, or raise `NotFiniteError`."""
    expansions = [_Expansion(structure, k, box, (most_values, most_edges)) for k in range(2)]
    span = expansions[1].span()
    try:
        return _search(expansions, span)
    except TooManyError as error:
        error.count = int(span) if math.isfinite(span) else None
        raise
