"""Each unit's filter near the maximum: which one, how large, and running it at many points."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from seqmc._errors import held_warnings
from seqmc.inference._base import frame
from seqmc.inference._maximum.work import Work
from seqmc.inference._method.fitting import Floats, Keys
from seqmc.inference._panel.choice import leaders
from seqmc.inference._parameters.likelihood import FILTERS, new_keys
from seqmc.inference._parameters.measured import (
    SIZES,
    Choice,
    borrowed_choice,
    choose_filter,
    dearness,
    measure,
)
from seqmc.io._storage.checkpoints import Tree

#: A filter's terms are added up over at most so many stretches of the series.
_STRETCHES = 192
#: The work of a task, and the most filters and particles that it holds at once.
_TASK_WORK, _TASK_FILTERS, _TASK_PARTICLES = 5e7, 32, 2**18
#: The fewest particles, since the errors of smaller filters are far from normal.
_FEWEST = 128
#: The most work of a filter, about half a second, that is chosen without being asked for.
_DEAREST = 5e7
#: A pilot with more variance than this says little of larger filters, and is run again.
_WILD = 8.0
#: The particles of a filter whose bias depends on their number, which therefore stays as it is.
_APPROXIMATE = 1000
#: The variance that the filters are chosen to reach together: that of a few hundred steady ones.
_WANTED = 1e-3


def _plain(choice: Choice) -> Tree:
    fields = {each.name: getattr(choice, each.name) for each in dataclasses.fields(choice)}
    return fields | {"method": choice.method._name}


def _choice(work: Work, unit: int, plain: Tree) -> Choice:
    own, name = work.surface.likelihoods[unit].method, plain["method"]
    fields: Tree = plain | {"method": own if name == own._name else FILTERS[name]()}
    return Choice(**fields)


def _choose(work: Work, item: tuple[int, Floats, Tree | None]) -> Tree:
    """Choose a unit's filter at a point, with the help of another unit's choice if it is given."""
    (unit, row, leader), options, cores = item, work.options, work.cores
    likelihood, seed = work.surface.likelihoods[unit], int(work.rng().integers(2**62))
    fixed = likelihood.problem.binding.fixed.split(row)
    problem, choice = dataclasses.replace(likelihood.problem, fixed=fixed), None
    with held_warnings():  # The climbs have said what keeps the model from compiling.
        if options.inner != "auto" or likelihood.deterministic:
            size = likelihood.suitable(min(options.particles or 256, 1024))
            choice = measure(problem, likelihood.method, {}, seed, cores, size)
            choice = dataclasses.replace(choice, reason=f"{choice.method._name}: it was asked for")
        elif leader:
            choice = borrowed_choice(problem, _choice(work, unit, leader), seed, cores)
        if choice is None:
            wanted = _WANTED / len(work.surface.problems)
            choice = choose_filter(
                problem, {}, seed, cores, wanted=wanted, particles=options.particles
            )
        while choice.pilot_variance > _WILD and not options.particles:
            size = likelihood.suitable(4 * choice.pilot_particles)
            if (
                size <= choice.pilot_particles
                or choice.work(size) * dearness(problem) > _DEAREST / 3
            ):
                break
            larger = measure(problem, choice.method, {}, seed + 2, cores, size)
            choice = dataclasses.replace(larger, reason=choice.reason)
    return _plain(choice)


def _filter(work: Work, item: tuple[int, str, int, Floats, Keys, int]) -> Tree:
    """Run a unit's filters. One that dies has terms of -inf."""
    unit, name, particles, rows, keys, stretches = item
    with held_warnings():
        likelihood = work.surface.likelihoods[unit].by(name)
        batch = likelihood.batch(len(keys), particles)
    usable, steps = np.isfinite(rows).all(axis=1), len(likelihood.problem.series)
    batch.start(rows, keys, np.asarray(usable))
    batch.advance(steps)
    terms = batch.log_predictive[:, :steps]
    alive = (batch.statuses == frame.DONE) & np.isfinite(terms).all(axis=1)
    edges = np.arange(min(stretches, steps)) * steps // min(stretches, steps)
    sums = np.add.reduceat(np.where(alive[:, None], terms, -np.inf), edges, axis=1)
    invalid = int(np.count_nonzero(usable & (batch.statuses == frame.INVALID)))
    return {"terms": sums, "invalid": invalid, "warnings": list(map(str, batch.warnings()))}


@dataclass
class Filters:
    """The chosen filters, their present sizes, and a count of the work that they have done.

    Work is in steps of one particle of an ordinary model, of which a second has about 1e8.
    """

    work: Work
    choices: list[Choice]
    particles: list[int] = field(default_factory=list)
    spent: float = 0.0
    runs: int = 0
    #: What the last runs had to warn of, and how many of them met an invalid value.
    warnings: list[str] = field(default_factory=list)
    invalid: int = 0

    def __post_init__(self) -> None:
        self._likelihoods = [
            each.by(choice.method)
            for each, choice in zip(self.work.surface.likelihoods, self.choices, strict=True)
        ]
        self._dearness = [dearness(each.problem) for each in self._likelihoods]
        self.units = range(len(self.choices))

    @classmethod
    def at(cls, work: Work, point: Floats) -> Filters:
        """Choose each unit's filter for a place."""
        surface = work.surface
        rows = surface.rows(point[None])[:, 0]
        leader = [0] if surface.panel is None else leaders(surface.panel)
        found: dict[int, Tree] = {}
        for units in sorted(set(leader)), [u for u in range(len(rows)) if u not in leader]:
            items = [(unit, rows[unit], found.get(leader[unit])) for unit in units]
            found |= zip(units, work.map("choosing a filter", _choose, items), strict=True)
        return cls(work, [_choice(work, unit, found[unit]) for unit in range(len(rows))])

    def _cost(self, unit: int, particles: int) -> float:
        return self.choices[unit].work(particles) * self._dearness[unit]

    @property
    def cost(self) -> float:
        """The work of one filter for every unit."""
        return sum(self._cost(unit, self.particles[unit]) for unit in self.units)

    @property
    def variances(self) -> Floats:
        """The variance that is expected of each unit's filter."""
        return np.array([x.variance(n) for x, n in zip(self.choices, self.particles, strict=True)])

    def observe(self, unit: int, variance: float) -> None:
        """Note the variance that a unit's filter has turned out to have at its present size."""
        if not self.choices[unit].exact:
            self.choices[unit] = dataclasses.replace(
                self.choices[unit], pilot_variance=variance, pilot_particles=self.particles[unit]
            )

    def resize(self, wanted: float, affordable: float, tolerable: float) -> None:
        """Size the filters for a variance of each, within a `cost` unless that is too noisy."""
        self.particles = [self._size(unit, wanted, affordable, tolerable) for unit in self.units]

    def _size(self, unit: int, wanted: float, affordable: float, tolerable: float) -> int:
        choice, likelihood = self.choices[unit], self._likelihoods[unit]
        if likelihood.deterministic:
            return 1
        if self.work.options.particles:
            return self.work.options.particles
        if likelihood.evidence == "approximate":
            return likelihood.suitable(_APPROXIMATE)

        def most(work: float) -> int:
            return max((n for n in SIZES if self._cost(unit, n) <= work), default=0)

        # Below this, most of a filter's work would not depend on its particles.
        balanced = int(choice.fixed_work / choice.particle_work) // 64 * 64
        size = min(max(choice.particles_for(wanted), balanced), most(affordable / len(self.units)))
        size = max(size, min(choice.particles_for(tolerable), most(_DEAREST)), _FEWEST)
        # The limit on inner filters is for samplers that hold thousands of them at once.
        is_bounded = likelihood.method._inner_sizes(likelihood.problem) is not None
        return likelihood.suitable(size) if is_bounded else size

    def terms(
        self, stage: str, points: Floats, repeats: int, stretches: int = _STRETCHES
    ) -> list[Floats]:
        """Run new filters at points. Return each unit's terms, (point, repeat, stretch)."""
        self.runs += 1
        rows = np.repeat(self.work.surface.rows(points), repeats, axis=1)
        rng, count, items = self.work.rng("polish", self.runs), rows.shape[1], []
        for unit, particles in enumerate(self.particles):
            keys, name = new_keys(count, rng), self.choices[unit].method._name
            most = min(_TASK_WORK / self._cost(unit, particles), _TASK_PARTICLES / particles)
            tasks = math.ceil(count / int(np.clip(most, 1, _TASK_FILTERS)))
            items += [
                (unit, name, particles, rows[unit, part], keys[part], stretches)
                for part in np.array_split(np.arange(count), tasks)
            ]
        found = self.work.map(stage, _filter, items)
        self.spent += count * self.cost
        self.warnings = list(dict.fromkeys(text for each in found for text in each["warnings"]))
        self.invalid = sum(each["invalid"] for each in found)
        parts: list[list[Any]] = [[] for _ in self.units]
        for item, each in zip(items, found, strict=True):
            parts[item[0]].append(each["terms"])
        return [np.concatenate(each).reshape(len(points), repeats, -1) for each in parts]

    def logs(self, stage: str, points: Floats, repeats: int) -> Floats:
        """Run new filters at points. Return their log-likelihoods, (point, repeat, unit)."""
        return np.concatenate(self.terms(stage, points, repeats, 1), axis=2)

    @property
    def attrs(self) -> dict[str, Any]:
        """What a result records of the filters."""
        names = sorted({each.method._name for each in self.choices})
        largest = int(np.argmax([self._cost(unit, self.particles[unit]) for unit in self.units]))
        return self._likelihoods[largest].attrs | {
            "inner": ", ".join(names),
            "inner_choice": self.choices[largest].reason,
            "evidence": self._likelihoods[largest].evidence,
            "n_particles": max(self.particles),
        }
