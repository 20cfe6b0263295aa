"""Choose a filter by the variance of its likelihood for its work.

Pilots run each candidate a few times. Work is counted from the kernels' graphs and never timed, so
a seed gives the same choice on any machine and any number of cores. Its unit is one particle's step
in the filter that the model's structure suggests.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from seqmc._errors import ModelError, held_warnings
from seqmc.inference._base import frame
from seqmc.inference._base.problem import Problem
from seqmc.inference._base.replicates import pool_replicates
from seqmc.inference._base.result import Arrays
from seqmc.inference._filters.bootstrap import Bootstrap
from seqmc.inference._filters.defensive import Defensive
from seqmc.inference._filters.guided.derived import derive
from seqmc.inference._filters.guided.regimes import has_regimes
from seqmc.inference._method.fitting import Batch, Floats
from seqmc.inference._method.method import FilterMethod
from seqmc.inference._method.particle_batch import ParticleBatch
from seqmc.inference._method.particles import ParticleMethod
from seqmc.inference._parameters.coverage import misses_a_mode
from seqmc.inference._parameters.likelihood import (
    FEWEST_PARTICLES,
    FILTERS,
    Likelihood,
    best_filter,
    new_keys,
)
from seqmc.models._program.guards import BUILDING

#: A pilot's filters, their particles, and the most steps that they take.
_FILTERS, _PARTICLES, _STEPS = 16, 256, 2000
#: The variance times the particles below which a filter is calm, and above which it is wild.
_CALM, _WILD = 48, 128
#: Weights count as uneven if the particles are this many times their effective number: on average
#: over the steps, or at the worst.
_UNEVEN, _VERY_UNEVEN = 3, 20
#: Work that takes about as long as compiling another filter.
_COMPILING = 4e6
#: A pilot's variance is uncertain, so a challenger has to be better by this factor.
_MARGIN = 1.5
#: The nats by which a small defensive pilot must be higher, for larger pilots to be run.
_SUSPICIOUS = 0.25
#: The particles times the steps of each of its filters, within bounds on the particles.
_SCOUTING = 30_000
#: What the loop adds to a particle's step, and what sorting adds to that, in additions.
_LOOP, _SORTING = 40, 150
#: The additions in the step of an ordinary model, for which limits on the work are set.
_ORDINARY = 600
#: The ordinary steps that a series of sub-steps is worth, beyond which no policy is learnt.
_DEAR = 2000
#: What a step costs whatever its particles, and what learning a policy costs, in particles.
_OVERHEAD, _LEARNING = 30, 300
#: Quasi-random points gain little in more dimensions.
_QUASI_DIMENSIONS = 4
#: The factor on a filter's variance beyond which another series is another kind of problem.
_HARDER = 4
#: The particles that a filter may be given.
SIZES = tuple(1 << power for power in range(5, 18))


@dataclass(frozen=True)
class Choice:
    """A filter, with what it costs and how noisy it is on the whole series."""

    method: FilterMethod
    #: The work of each particle, and that of a filter whatever its particles.
    particle_work: float
    fixed_work: float
    #: The log-likelihood and its variance, as pilots with so many particles found them.
    log_likelihood: float
    pilot_variance: float
    pilot_particles: int
    #: The variance falls as the particles to this power.
    rate: float = 1.0
    reason: str = ""
    #: Whether single steps leave weights so uneven that a proposal could gain more than it costs.
    uneven: bool = False
    #: The share of the pilot's filters in which every weight became zero.
    died: float = 0.0
    #: Whether even the filter that the structure suggests has next to no variance.
    calm: bool = False
    #: The pilots' median log-likelihood and its standard error, which one lucky filter cannot move.
    median: float = math.nan
    median_error: float = math.nan

    @property
    def exact(self) -> bool:
        """Whether the likelihood has no Monte Carlo error."""
        return self.pilot_variance == 0

    def work(self, particles: int) -> float:
        """Return the work of one filter."""
        return self.fixed_work + particles * self.particle_work

    def variance(self, particles: int) -> float:
        """Return the variance of one filter's log-likelihood."""
        return float(self.pilot_variance * (self.pilot_particles / particles) ** self.rate)

    def particles_for(self, variance: float) -> int:
        """Return the fewest of `SIZES` that give at most this variance, or else the most."""
        return next((n for n in SIZES if self.variance(n) <= variance), SIZES[-1])

    def cost(self, particles: int, wanted: float, other: float = 0.0, fewest: int = 16) -> float:
        """Return the work of enough filters for their mean to have a ``wanted`` relative variance.

        ``other`` is what each has of it from other sources than the filter.
        """
        variance = self.variance(particles)
        # Beyond 1 a log-normal's variance soars, and more particles would be used instead.
        relative = math.expm1(min(variance, 1.0)) * max(variance, 1.0) ** 2
        # A pilot that noisy also overstates what more particles would gain.
        relative *= max(self.pilot_variance, 1.0)
        return self.work(particles) * max((other + relative) / wanted, fewest)


def _operations(method: FilterMethod, problem: Problem) -> float:
    """Count the additions that a particle's step is worth."""
    width = problem.binding.states.width
    if method._name == "twisted":
        return _operations(Bootstrap(), problem) + _LOOP + 6 * width**2
    if not isinstance(method, ParticleMethod):
        return _LOOP + 6.0 * width**3
    with BUILDING:
        plan = method._plan(problem)
    pieces = [piece for hook, piece in plan.pieces.items() if hook != frame.INITIAL]
    counted: float = sum(getattr(piece, "operations", _LOOP) for piece in (*pieces, *plan.helpers))
    return counted + _LOOP + (_SORTING * width if method._name == "sqmc" else 0)


def dearness(problem: Problem) -> float:
    """Return how many ordinary steps a particle's sub-steps cost, or 1 if it has none."""
    if not problem.program.has_sub_steps:
        return 1.0
    return max(_operations(Bootstrap(), problem) / _ORDINARY, 1.0)


def _points(problem: Problem, values: Arrays) -> Arrays:
    """Give the values of the free parameters a leading axis, if they have none."""
    shapes = problem.binding.free.shapes
    return {k: np.reshape(values[k], (-1, *shape)) for k, shape in shapes.items()}


def measure(
    problem: Problem,
    method: FilterMethod,
    values: Arrays,
    seed: int,
    cores: int,
    particles: int = _PARTICLES,
) -> Choice:
    """Run one filter's pilot. The arguments are those of `choose_filter`."""
    steps = len(problem.series)
    head = dataclasses.replace(problem, series=problem.series.head(_STEPS))
    likelihood = Likelihood(head, method, cores)
    points = _points(problem, values)
    count = min([4, *(len(each) for each in points.values())]) if points else 1
    repeats = 1 if likelihood.deterministic else _FILTERS // count
    points = {k: np.repeat(each[:count], repeats, axis=0) for k, each in points.items()}
    keys = new_keys(count * repeats, np.random.default_rng([seed, 2, *method._name.encode()]))
    batch = likelihood.batch(len(keys), 1 if likelihood.deterministic else particles)
    logs = likelihood(batch, points, keys).reshape(count, repeats)
    # The unit of work is the same for all candidates, so it need not be compiled to be known.
    unit = best_filter(likelihood.problem)
    try:
        relative = _operations(method, likelihood.problem) / _operations(unit, likelihood.problem)
    except ModelError:
        relative = 1.0
    learning = _LEARNING if method._name == "twisted" else 0
    quasi = method._name == "sqmc"
    variance = 0.0 if repeats == 1 else _variance(logs) * steps / len(head.series)
    low, median, high = np.quantile(np.maximum(logs, -1e300), [0.25, 0.5, 0.75], axis=1).mean(
        axis=1
    )
    return Choice(
        method,
        particle_work=steps * relative,
        fixed_work=steps * (_OVERHEAD + learning * relative),
        log_likelihood=float(np.mean([pool_replicates(each)[0] for each in logs])),
        pilot_variance=variance,
        pilot_particles=particles,
        rate=1 + 0.5 / problem.binding.states.width if quasi else 1.0,
        died=float(np.mean(batch.statuses == frame.COLLAPSED)),
        uneven=_is_uneven(batch),
        calm=variance * particles < _CALM,
        median=float(median),
        median_error=float(high - low) / math.sqrt(logs.size),
    )


def _is_uneven(batch: Batch) -> bool:
    if not isinstance(batch, ParticleBatch) or batch.statuses.any():
        return True
    ratios = batch.particles / np.median(batch.run.ess[:, : batch.run.steps], axis=0)
    return bool(ratios.mean() > _UNEVEN or ratios.max() > _VERY_UNEVEN)


def _variance(logs: Floats) -> float:
    """Return the variance within the rows. A filter that died counts as far too low."""
    alive = np.isfinite(logs)
    if not alive.any():
        return 1e6
    peaks = logs.max(axis=1, keepdims=True)
    rows = alive.any(axis=1)
    filled = np.where(alive, logs, peaks - 10)[rows]
    return max(float(filled.var(axis=1, ddof=1).mean()), 1e-12)


def challengers(
    problem: Problem, first: FilterMethod, stepwise: bool = False
) -> Iterator[FilterMethod]:
    """Yield the filters that may beat another at fixed parameters, likeliest first."""
    binding = problem.binding
    if has_regimes(binding):
        return  # One that has lost a regime would be the steadiest of all.
    # Learning to look ahead takes many runs of the sub-steps, and gains little.
    is_dear = binding.program.has_sub_steps and dearness(problem) * len(problem.series) > _DEAR
    if not stepwise and first._name != "twisted" and not is_dear:
        yield FILTERS["twisted"]()
    if binding.program.has_sub_steps:
        return  # The others steer draws, and cannot see those within a loop.
    names = ["sqmc"] if binding.states.width <= _QUASI_DIMENSIONS else []
    # What a Kalman filter integrates out, a proposal could only draw.
    if first._name != "marginalized" and derive(binding, False).kind != "model":
        names += ["guided", "auxiliary"]
    yield from (FILTERS[name]() for name in names if name != first._name)


def _has_lost(choice: Choice, others: list[Choice]) -> bool:
    """Tell whether a filter misses likelihood that another finds.

    An unbiased estimate is too high by k nats with a probability of at most exp(-k).
    """
    errors = [min(each.pilot_variance / _FILTERS, 1.0) for each in (choice, *others)]
    return any(
        other.log_likelihood - choice.log_likelihood > 0.1 + 3.5 * math.sqrt(errors[0] + error)
        for other, error in zip(others, errors[1:], strict=True)
    )


def _defended(problem: Problem, chosen: Choice, values: Arrays, seed: int, cores: int) -> Choice:
    """Return the choice, or the defensive filter if that finds likelihood which it misses.

    The other candidates can all be steady and all too low, so no variance would show this.
    """
    size = int(np.clip(_SCOUTING // len(problem.series), _PARTICLES // 2, 4 * _PARTICLES))
    try:
        with held_warnings():
            scout = measure(problem, Defensive(), values, seed, cores, size)
            gaps = scout.log_likelihood - chosen.log_likelihood, scout.median - chosen.median
            if not any(gap > _SUSPICIOUS for gap in gaps):
                return chosen
            # A lucky pilot is not lucky twice, and a rare state takes more particles to size.
            again, scout = (
                measure(problem, method, values, seed + 1, cores, 4 * _PARTICLES)
                for method in (chosen.method, Defensive())
            )
    except ModelError:
        return chosen
    gap, error = scout.median - again.median, math.hypot(scout.median_error, again.median_error)
    if _has_lost(again, [scout]):
        gap = scout.log_likelihood - again.log_likelihood
    elif not gap > 0.1 + 3.5 * error:
        return chosen
    reason = f"defensive: in pilots, it found {gap:.2g} nats that {chosen.method._name} missed"
    return dataclasses.replace(scout, reason=reason, calm=False)


def borrowed_choice(problem: Problem, led: Choice, seed: int, cores: int) -> Choice | None:
    """Try the filter that was chosen for a like problem. Return None if this is much harder."""
    if led.method._name == "defensive":
        return None
    own = measure(problem, led.method, {}, seed, cores, led.pilot_particles)
    if own.died or not (own.calm or own.pilot_variance < _HARDER * led.pilot_variance):
        return None
    own = dataclasses.replace(own, reason=led.reason, calm=own.calm and led.calm)
    return _defended(problem, own, {}, seed, cores)


def _times(work: float, least: float) -> str:
    ratio = float(work / least)
    if ratio < _MARGIN:
        return "about as much work"
    return f"{float(f'{min(ratio, 1e6):.2g}'):,.7g} times the work" + " or more" * (ratio > 1e6)


def choose_filter(
    problem: Problem,
    values: Arrays,
    seed: int,
    cores: int,
    stepwise: bool = False,
    *,
    wanted: float | None = None,
    particles: int | None = None,
) -> Choice:
    """Return the filter that reaches a precision with the least work.

    Parameters
    ----------
    problem, seed, cores
        The choice does not depend on ``cores``.
    values : dict
        A value of each free parameter, or up to four on a leading axis.
    stepwise : bool
        Whether the filter must not look at later data.
    wanted : float, optional
        The variance that all filters together are to reach. It decides whether the work to come is
        worth compiling other candidates for. By default that of 0.05 nats, or with free parameters
        that of 2000 filters of variance 1.
    particles : int, optional
        Those of each filter, if they are settled.
    """
    free = bool(problem.binding.free.width)
    wanted = wanted or (1 / 2000 if free else 0.05**2)
    likelihood = Likelihood(problem, "auto", cores)
    fixed, size = (
        likelihood.problem,
        int(np.clip(particles // 8, FEWEST_PARTICLES, _PARTICLES)) if particles else _PARTICLES,
    )
    first = likelihood.method
    tried = [measure(problem, first, values, seed, cores, size)]
    if tried[0].exact:
        return dataclasses.replace(tried[0], reason=f"{first._name}: its likelihood is exact")

    def cost(choice: Choice) -> float:
        if particles:
            return choice.cost(particles, wanted, fewest=0)
        return min(choice.cost(n, wanted, 0.5 * free) for n in SIZES)

    def best() -> Choice:
        sound = [each for each in tried if not _has_lost(each, tried)]
        return min(sound, key=lambda each: cost(each) * (1 if each is tried[0] else _MARGIN))

    def is_good_enough(choice: Choice) -> bool:
        # A wild filter may be far worse than its pilot shows, and twisting is the cure.
        is_wild = choice.pilot_variance * size > _WILD and not stepwise
        return cost(choice) < _COMPILING and not is_wild

    def can_pay(method: FilterMethod) -> bool:
        """Screen the filters that are dear to try."""
        if method._name == "auxiliary":
            return any(x.method._name == "guided" and cost(x) < 2 * cost(best()) for x in tried)
        if best().method._name == "twisted":
            return best().pilot_variance > tried[0].pilot_variance / 30
        return method._name != "guided" or tried[0].uneven

    if is_good_enough(tried[0]):
        reason = f"{first._name}: it suits the model's structure, and is too quick to be bettered"
        return _defended(problem, dataclasses.replace(tried[0], reason=reason), values, seed, cores)
    notes = []
    for method in challengers(fixed, first, stepwise):
        if is_good_enough(best()):
            break
        if not can_pay(method):
            continue
        try:
            # What keeps a candidate from being compiled does not concern the user.
            with held_warnings():
                tried.append(measure(problem, method, values, seed, cores, size))
        except ModelError:
            continue
        if method._name == "twisted" and best() is tried[-1]:
            point = {name: each[0] for name, each in _points(problem, values).items()}
            if misses_a_mode(problem, method, point, seed, cores):
                notes.append(f"{tried.pop().method._name} missed a mode of the states")
    chosen = best()
    notes += [
        f"{each.method._name} missed part of the likelihood"
        if _has_lost(each, tried)
        else f"{each.method._name} needed {_times(cost(each), cost(chosen))} for the same error"
        for each in tried
        if each is not chosen
    ]
    reason = f"{chosen.method._name}: " + (
        f"in pilots, {'; '.join(notes)}"
        if notes
        else "no other filter applies that could repay its cost"
    )
    chosen = dataclasses.replace(chosen, reason=reason, calm=tried[0].calm)
    return _defended(problem, chosen, values, seed, cores)
