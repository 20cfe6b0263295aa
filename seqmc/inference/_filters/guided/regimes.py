"""Keep improbable regimes alive, where discrete variables sit beside continuous ones.

A filter that draws a regime never makes a switch of probability 1e-6, and one that resamples by
weight discards it before later data can favour it. Two changes prevent that, and neither moves the
mean of the evidence:

- The proposal weighs every joint value ``k`` of a step's finite variables, and draws one with
  probability ``q(k)``: its posterior probability, or a floor if that is more. The weight is
  ``p(k) w(k) / q(k)``, which is the sum of ``p(k) w(k)`` wherever the floor is not needed. If there
  are too many joint values, each variable is drawn so in turn, from its prior probabilities.
- Particles are sorted into *strata*: by their regime, and by the age and the rarity of their last
  improbable draw. A third of the children are shared among the strata that have little weight, as
  in the discrete particle filter (Fearnhead and Clifford, 2003). That is a look-ahead factor, which
  the loop divides out again. The age keeps a passing event, such as a jump, apart from the rest.
"""

from __future__ import annotations

import json
import math
from collections.abc import Iterable
from itertools import accumulate, product
from typing import Any, NamedTuple

import numpy as np

from seqmc._jit import array_at
from seqmc.inference._base import frame as f
from seqmc.inference._base.model_step import step_scope
from seqmc.inference._base.problem import Binding
from seqmc.inference._loop.pieces import NumbaPiece, frame_at
from seqmc.inference._loop.plan import Plan
from seqmc.inference._loop.view import RunView
from seqmc.models._compiler.scalars import graph, stable, traversal
from seqmc.models._compiler.scalars.graph import Node, Scalar, Tensor, apply, select
from seqmc.models._program.block import Block
from seqmc.models._program.layout import Layout, Values

#: The most joint values of discrete states to enumerate.
MOST_VALUES = 64
#: A count with more values than this is no regime; and the most values of all variables together.
_FEW_COUNTS, _MOST_OPTIONS = 16, 256
#: The operations that weighing every joint value may take.
_BUDGET = 20_000
#: The most that floors add to the probabilities, and the share of the children that strata get.
_FLOORS, _SHARED = 0.1, 1 / 3
#: A draw is improbable if the floor has raised its probability by this many nats.
_RARE = 2.0
#: A stratum that is this many nats down gets half the children of one that is nearly level.
_HALVING = 20.0
#: A particle's last rows: the age and the rarity of its last improbable draw, and its stratum.
MARKS = {"/marks": (3,)}
_ROW = f.OWN + 1
#: A rough ``exp(-i / 8)`` will do for the weight of a stratum, since any factor is divided out.
_DECAY = np.exp(-np.arange(128) / 8)


def supports(block: Block, scope: Values, name: str) -> list[range] | None:
    """Return the values of each component of a variable, if they are finite and constant."""
    variable, kind = block.variables[name], block.variables[name].family
    size = math.prod(variable.shape)
    if kind == "bernoulli":
        return [range(2)] * size
    if kind not in ("categorical", "binomial", "beta_binomial", "discrete_uniform"):
        return None
    node, lowering = variable.tensor.owner, block.lowering(scope)
    first, *rest = (lowering[each] for each in node.op.dist_params(node))
    if kind == "categorical":
        return [range(first.shape[-1])] * size
    ends = [*first.flat, *(rest[0].flat if kind == "discrete_uniform" else [0])]
    if any(isinstance(end, Node) for end in ends):
        return None
    return [range(int(min(ends)), int(max(ends)) + 1)] * size


def regimes_of(binding: Binding, first: bool) -> dict[str, list[range]]:
    """Return the variables of a step that have few values, with those of each component."""

    def find() -> dict[str, list[range]]:
        (block, scope), found, options = step_scope(binding, first), {}, 0
        for name, variable in block.random.items():
            ranges = supports(block, scope, name) or [range(0)]
            most = MOST_VALUES if variable.family == "categorical" else _FEW_COUNTS
            count = sum(map(len, ranges))
            if 1 < len(ranges[0]) <= most and options + count <= _MOST_OPTIONS:
                found[name], options = ranges, options + count
        return found

    regimes: dict[str, list[range]] = binding.cached(("regimes", first), find)
    return regimes


def has_regimes(binding: Binding) -> bool:
    """Tell whether any step has such variables."""
    return bool(regimes_of(binding, True) or regimes_of(binding, False))


class Unknown(NamedTuple):
    """A component of a finite variable, and its log-probability given its parents."""

    symbol: Node
    values: range
    log_prior: Scalar


class Summed(NamedTuple):
    """A step whose unknowns have been drawn."""

    #: What to substitute in the step's other graphs.
    replacements: dict[Node, Any]
    log_weight: Scalar
    #: The nats by which floors have raised the probability of the draw.
    boost: Scalar
    #: Whether the draw has looked at the data.
    joint: bool


def _draw(
    options: list[tuple[int, ...]], scores: list[Scalar], floor: float
) -> tuple[list[Scalar], Scalar, Scalar]:
    """Draw an option. Return its values, its score less its log-probability, and its boost."""
    log_total = stable.logsumexp(scores)
    shift = select(apply("lt", -math.inf, log_total), log_total, 0.0)
    shares = [
        select(apply("eq", each, -math.inf), 0.0, apply("max", stable.exp(each - shift), floor))
        for each in scores
    ]
    *edges, whole = accumulate(shares)
    point, chosen = graph.uniform() * whole, [*options[0], scores[0]]
    for edge, option, score in zip(edges, options[1:], scores[1:], strict=True):
        past = apply("lt", edge, point)
        chosen = [select(past, new, old) for new, old in zip([*option, score], chosen, strict=True)]
    *values, score = chosen
    boost = select(apply("lt", 0.0, whole), apply("max", math.log(floor) - (score - shift), 0.0), 0)
    return values, log_total + apply("log", whole) - boost, boost


def jointly(unknowns: list[Unknown], log_weight: Scalar) -> Summed | None:
    """Draw a step's unknowns, if they are few. Its log weight leaves out their probabilities."""
    symbols, count = [each.symbol for each in unknowns], math.prod(len(x.values) for x in unknowns)
    log_prior = graph.total(each.log_prior for each in unknowns)
    score = select(apply("eq", log_prior, -math.inf), -math.inf, log_prior + log_weight)
    varying = traversal.dependents([score], symbols)
    # Plain noise is shared by all values. Other draws would differ from those that were weighed.
    if count > MOST_VALUES or count * len(varying) > _BUDGET or any(map(graph.is_draw, varying)):
        return None
    options = list(product(*(each.values for each in unknowns)))
    pairs = [
        traversal.substitute([log_prior, score], dict(zip(symbols, option, strict=True)))
        for option in options
    ]
    # A particle that cannot explain the data has weight zero, but still needs valid states.
    alive = apply("lt", -math.inf, log_total := stable.logsumexp([score for _, score in pairs]))
    scores = [select(alive, score, prior) for prior, score in pairs]
    values, log_weight, boost = _draw(options, scores, _FLOORS / count)
    # An invalid probability spoils the draw, so that an error names the variable.
    invalid = select(graph.is_nan(graph.total(prior for prior, _ in pairs)), math.nan, 0.0)
    replacements = {k: v + invalid for k, v in zip(symbols, values, strict=True)}
    return Summed(replacements, select(alive, log_weight, log_total), boost, True)


def _substituted(scalar: Scalar, known: dict[Node, Any]) -> Scalar:
    """Substitute, and note the draws that have changed, so that other graphs share them."""
    draws = [node for node in traversal.walk([scalar]) if graph.is_draw(node)]
    new, *changed = traversal.substitute([scalar, *draws], known)
    known.update((old, each) for old, each in zip(draws, changed, strict=True) if each is not old)
    return new


def in_turn(unknowns: list[Unknown], log_weight: Scalar) -> Summed:
    """As `jointly`, from the priors. No log-probability may depend on a later unknown."""
    floor, known = _FLOORS / sum(len(each.values) for each in unknowns), dict[Node, Any]()
    factors, boosts = [], []
    for each in unknowns:
        log_prior = _substituted(each.log_prior, known)
        scores = [traversal.substitute([log_prior], {each.symbol: k})[0] for k in each.values]
        (value,), factor, boost = _draw([(k,) for k in each.values], scores, floor)
        known[each.symbol] = value + select(graph.is_nan(factor), math.nan, 0.0)
        factors.append(factor)
        boosts.append(boost)
    log_weight = _substituted(log_weight, known) + graph.total(factors)
    return Summed(known, log_weight, graph.total(boosts), False)


def unknowns_of(
    regimes: dict[str, list[range]], symbols: Values, terms: Iterable[Tensor]
) -> list[Unknown]:
    """Pair each component of the regimes with its symbol and its term."""
    return [
        Unknown(*parts)
        for (name, ranges), each in zip(regimes.items(), terms, strict=True)
        for parts in zip(symbols[name].flat, ranges, each.flat, strict=True)
    ]


def marks(binding: Binding, layout: Layout, first: bool, states: Values, boost: Scalar) -> Values:
    """Return the last rows of a particle with these new states."""
    (name,), block = MARKS, binding.program.transition
    age, rarity = (0.0, 0.0) if first else layout.load(f.PARENT)[name][:2]
    is_rare = apply("lt", _RARE, boost)
    age = select(is_rare, 1.0, select(age, age + 1, 0.0))
    rarity = select(is_rare, apply("floor", apply("log", boost) / math.log(2)), rarity)
    parts = [rarity, graph.total(apply("le", 4.0**power, age) for power in range(5))]
    others = block.random.keys() - regimes_of(binding, False).keys()
    for state in filter(binding.program.is_discrete, binding.states.shapes):
        if not others & {state, *block.parents(state)}:
            parts += list(states[state].flat)
    # No two sets of small whole numbers have the same sum with these factors.
    factors = np.random.default_rng(0).uniform(1, 2, len(parts)).tolist()
    stratum = graph.total(part * factor for part, factor in zip(parts, factors, strict=True))
    return {name: graph.tensor([age, rarity, stratum])}


@NumbaPiece
def _share_out(address: int, start: int, n: int, seed: Any) -> int:
    """Write the log of the ratio between a stratum's share of the children and its weight."""
    frame = frame_at(address)
    keys = array_at(frame[f.PREVIOUS, 0] + 8 * frame[_ROW, 0] * frame[f.PREVIOUS, 1], n, np.int64)
    log_weights = array_at(frame[f.LOG_WEIGHTS, 0], n, np.float64)
    factors = array_at(frame[f.INCREMENT, 0], n, np.float64)
    size = 2
    while size < 2 * n:
        size *= 2
    table, strata, known = np.empty(size, np.int32), np.empty(n, np.int32), np.empty(n, np.int64)
    peaks, sums, count, peak = np.empty(n), np.empty(n), 0, -np.inf
    for slot in range(size):
        table[slot] = -1
    for i in range(n):
        strata[i], factors[i] = -1, 0.0
        if not log_weights[i] > -np.inf:
            continue
        slot = ((keys[i] ^ (keys[i] >> 29)) * 0x2545F4914F6CDD1D >> 32) & (size - 1)
        while table[slot] >= 0 and known[table[slot]] != keys[i]:
            slot = (slot + 1) & (size - 1)
        if table[slot] < 0:
            table[slot], known[count], peaks[count], sums[count] = count, keys[i], -np.inf, 0.0
            count += 1
        strata[i] = table[slot]
        peaks[strata[i]], peak = max(peaks[strata[i]], log_weights[i]), max(peak, log_weights[i])
    for i in range(n):
        if strata[i] >= 0:
            sums[strata[i]] += _DECAY[int(min(8 * (peaks[strata[i]] - log_weights[i]), 127.0))]
    total = claims = 0.0
    for s in range(count):
        total += sums[s] * math.exp(peaks[s] - peak)
    for s in range(count):
        peaks[s] = min(peaks[s] - peak + math.log(sums[s] / total), 0.0)
        sums[s] = (1.000001 - math.exp(peaks[s])) / (1 - peaks[s] / _HALVING)
        claims += sums[s]
    for s in range(count):
        share = (1 - _SHARED) * math.exp(peaks[s]) + _SHARED * sums[s] / claims
        sums[s] = math.log(share) - peaks[s]
    for i in range(n):
        if strata[i] >= 0:
            factors[i] = sums[strata[i]]
    return f.DONE


def stratify(plan: Plan, binding: Binding) -> None:
    """Have a plan, whose layout ends in `MARKS`, resample by strata. See also `attach`."""
    plan.attrs["regimes"] = json.dumps([*(regimes_of(binding, True) | regimes_of(binding, False))])
    plan.pieces[f.LOOK_AHEAD], plan.whole = _share_out, plan.whole | {f.LOOK_AHEAD}


def attach(plan: Plan, run: RunView) -> None:
    """Tell the resampling where a particle's stratum is, if it has one."""
    if MARKS.keys() <= plan.layout.shapes.keys():
        run.point(_ROW, plan.layout.width - 1)
