"""The ensemble Kalman filter: its options, its size, and how it serves as an inner filter."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import numpy as np

from seqmc._errors import ModelError, quoted
from seqmc._memory import require
from seqmc.inference._base.digests import digest
from seqmc.inference._base.history import NONE, History
from seqmc.inference._base.options import check_between
from seqmc.inference._base.problem import Problem
from seqmc.inference._base.result import Findings
from seqmc.inference._filters.ensemble import checks, localization
from seqmc.inference._filters.ensemble.batch import Ensembles
from seqmc.inference._filters.ensemble.localization import Links
from seqmc.inference._filters.ensemble.plan import EnsemblePlan
from seqmc.inference._filters.ensemble.smoother import EnsembleLag
from seqmc.inference._filters.ensemble.step import Step
from seqmc.inference._loop.run import Run
from seqmc.inference._method.features import Feature
from seqmc.inference._method.fitting import Floats, Keys
from seqmc.inference._method.particles import ParticleFitting, ParticleMethod
from seqmc.inference._method.request import Request
from seqmc.inference._smoothing.fixed_lag import FixedLag, LagRecorder
from seqmc.models._compiler.backends.kernel import padded
from seqmc.models._program.guards import BUILDING
from seqmc.models._program.moments import ensemble_obstacle

#: Up to so many states, members are as cheap as particles, and an inner filter may have few.
_FEW_STATES, _FEWEST_INNER = 4, 64
#: The bytes of posterior paths beyond which a default fit has no more draws than members.
_SMALL_PATHS = 2**26


def _read_positions(positions: Any) -> Any:
    if isinstance(positions, Mapping) and positions:
        return {name: _read_positions(values) for name, values in positions.items()}
    try:
        points = np.array(positions, dtype=float)
    except (TypeError, ValueError):
        points = np.array(np.nan)
    if not np.isfinite(points).all():
        raise ModelError(
            "positions must be an array of finite coordinates, or a dict of such by state."
        )
    return points


def _check_run(remedy: str, problem: Problem, found: Findings) -> list[str]:
    return checks.inspect(problem, found.statistics, remedy)


@dataclass(frozen=True, kw_only=True)
class EnKF(ParticleMethod):
    """The ensemble Kalman filter and smoother, in square-root form, for large nonlinear models.

    The transition need only be drawn from. The data move the members by regression, so no weights
    can collapse, and the evidence is approximate. The ``particles`` of `sample` are the members: by
    default 1000 for up to four states, and for more 64 if localised, or else 100 to 400. It warns
    if its innovations show that it has diverged.

    Parameters
    ----------
    inflation : "adaptive" or float, default "adaptive"
        The factor on the members' deviations after each update; 1 for none. The adaptive one gives
        back the spread that sampling error took, and tends to 1 as the members grow many.
    localization : float, optional
        A radius. A datum's effect on a state falls to a fifth at this distance, and to nothing at
        twice that. By default distance is counted in steps of the states' indices, round the ends
        where the transition joins them, or else in the transition's couplings.
    positions : array_like or mapping of str to array_like, optional
        The coordinates of the states' components, on a last axis, from which to take distances.
    distances : array_like or sparse matrix, optional
        The distances between all components of the states, flattened in the order of ``initial``.
        The pairs that a sparse matrix leaves out are far apart.
    smoother : {"auto", "backward"} or FixedLag, default "auto"
        Paths always come from a backward pass. With a `FixedLag`, ``smoothing`` is at that lag.
    """

    inflation: float | str = "adaptive"
    localization: float | None = None
    positions: Any = field(default=None, compare=False, repr=False)
    distances: Any = field(default=None, compare=False, repr=False)
    resampling: str = field(default="systematic", init=False, repr=False)
    ess_threshold: float = field(default=0.0, init=False, repr=False)

    _name = "enkf"
    _refusals: ClassVar[Mapping[Feature, str]] = {
        Feature.FREE_PARAMETERS: (
            "it needs a value for each. Fix them with params=, or make it the inner filter, as in "
            "method=sq.Tempered(inner='enkf')"
        )
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.smoother == "ancestry":
            raise ModelError(
                "smoother='ancestry' does not suit an ensemble: a member's own past has not seen "
                "the later data. Use smoother='auto'."
            )
        if not isinstance(self.inflation, str) or self.inflation != "adaptive":
            check_between("inflation, unless it is 'adaptive',", self.inflation, 1, 10)
        radius = self.localization
        is_number = isinstance(radius, int | float | np.number) and not isinstance(radius, bool)
        if radius is not None and not (is_number and 0 < radius < np.inf):
            raise ModelError(
                f"localization must be a positive radius, or None; got {radius!r}. Places go in "
                "positions= or distances=."
            )
        readers = {"positions": _read_positions, "distances": localization.read_distances}
        given = [name for name in readers if getattr(self, name) is not None]
        if len(given) > (radius is not None):
            raise ModelError(
                f"Got {quoted(given)}. Give one of positions and distances, together with "
                "localization=, the radius in their unit."
            )
        for name in given:
            object.__setattr__(self, name, readers[name](getattr(self, name)))

    def _links(self, step: Step) -> tuple[tuple[Links, Links], str, list[str]]:
        """Return the tapers, how distance was measured, and what to warn of."""
        assert self.localization is not None
        states, placed = step.binding.states, (self.positions, self.distances)
        couplings = step.couplings() if all(each is None for each in placed) else []
        tapers, unplaced, how = localization.between_states(
            states, couplings, self.localization, *placed
        )
        # A bias that all sensors share does not put each of them everywhere.
        places, cautions = [each - unplaced or each for each in step.places()], []
        if wide := sum(-1 in each or len(each) == states.width > _FEW_STATES for each in places):
            cautions.append(
                f"{wide} of the {len(places)} observed components can depend on all the states, or "
                "on hundreds, so they have no place and are not localised. For sensors that move, "
                "observe every place, and mark the others as missing."
            )
        return (localization.from_data(tapers, places), Links.of(tapers)), how, cautions

    def _plan(self, problem: Problem) -> EnsemblePlan:
        binding = problem.binding
        if binding.free.width:
            self._require(Feature.FREE_PARAMETERS)
        if reason := binding.cached(
            "ensemble obstacle", lambda: ensemble_obstacle(problem.program)
        ):
            raise ModelError(
                f"method='enkf' does not fit: {reason}. Use a particle filter, such as "
                "method='bootstrap'."
            )
        step: Step = binding.cached("ensemble", lambda: Step(binding))
        links, attrs, cautions = None, self._attrs, list[str]()
        if self.localization is not None:
            key = "tapers", digest([self.localization, self.positions, self.distances])
            links, attrs["distance"], cautions = binding.cached(key, lambda: self._links(step))
        return EnsemblePlan(
            step=step,
            inflation=None if isinstance(self.inflation, str) else self.inflation,
            links=links,
            lag=self._lag,
            helpers=list(step.kernels),
            attrs=attrs,
            warnings=step.cautions + cautions,
        )

    def _members(self, problem: Problem) -> int:
        """Return the size of an ensemble for which none was given."""
        states = problem.binding.states.width
        if states <= _FEW_STATES:
            return 1000
        return 64 if self.localization else min(max(2 * states, 100), 400)

    def _remedy(self) -> str:
        local = "a smaller localization" if self.localization else "localization="
        fixed = "" if isinstance(self.inflation, str) else ", inflation='adaptive'"
        return f"Use more members{fixed} or {local}."

    def _start(self, problem: Problem, request: Request) -> ParticleFitting:
        if not request.particles_given:
            members, draws = self._members(problem), request.draws
            values = request.chains * draws * len(problem.series) * problem.binding.states.width
            if not request.draws_given and 8 * values > _SMALL_PATHS:
                draws = members
            request = dataclasses.replace(request, particles=members, draws=draws)
        self._check_size(problem, request.chains, request.particles)
        return super()._start(problem, request)

    def _check_size(self, problem: Problem, count: int, members: int) -> None:
        if members < 2:
            raise ModelError(f"An ensemble needs at least 2 members (particles); got {members}.")
        binding, blocks = problem.binding, 1 + self._lag
        states = binding.states.width
        rows = (2 + 2 * blocks + bool(self.localization)) * states + 2 * binding.observed.width
        what = f"{count:,} ensemble(s) of {members:,} members with {states:,} states"
        remedy = "Use fewer particles or chains" + (", or a shorter lag." if self._lag else ".")
        require((8 * count * padded(members) * rows, what, remedy))

    @property
    def _lag(self) -> int:
        return self.smoother.lag if isinstance(self.smoother, FixedLag) else 0

    @property
    def _attrs(self) -> dict[str, str]:
        is_placed = self.positions is not None or self.distances is not None
        options = {"inflation": self.inflation, "localization": self.localization}
        return {"ensemble_options": json.dumps(None if is_placed else options, default=float)}

    def _recorder(self, smoother: FixedLag) -> LagRecorder:
        return EnsembleLag(smoother.lag)

    def _read(self, run: Run, request: Request) -> Findings:
        found = super()._read(run, request)
        found.checks.append(partial(_check_run, self._remedy()))
        return found

    def _is_as_batch(self, problem: Problem) -> bool:
        # Ensembles that share their random numbers are no replicates.
        return False

    def _inner_sizes(self, problem: Problem) -> tuple[int, int]:
        """Return the fewest and the most members that an outer method may choose."""
        members = self._members(problem)
        return _FEWEST_INNER if problem.binding.states.width <= _FEW_STATES else members, members

    def _batch(
        self, problem: Problem, count: int, particles: int, history: History, cores: int
    ) -> Ensembles:
        self._check_size(problem, count, particles)

        def make(history: History, keys: Keys, fixed: Floats | None) -> Run:
            with BUILDING:
                plan = self._plan(problem)
            return self._run(problem, plan, keys, particles, history, min(cores, count), fixed)

        # Where more members are not to be had for a steadier likelihood, they share their noise.
        fewest, most = self._inner_sizes(problem)
        repeat = partial(make, NONE) if fewest == most or particles >= most else None
        return Ensembles(partial(make, history), count, self.smoother, repeat, self._remedy())
