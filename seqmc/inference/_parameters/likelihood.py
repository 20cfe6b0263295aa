"""The log-likelihood at a batch of parameter values, from any filter, exact or not.

A filter is a function of its parameters and its random key. So no history is kept while an outer
sampler runs; the few filters whose paths are wanted are replayed afterwards.
"""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from seqmc._errors import ModelError, check_choice
from seqmc.inference._base import frame
from seqmc.inference._base import history as _history
from seqmc.inference._base.history import History
from seqmc.inference._base.problem import Problem, bind
from seqmc.inference._base.result import Arrays
from seqmc.inference._filters.bootstrap import Bootstrap, Importance
from seqmc.inference._filters.constrained.constrained import Constrained
from seqmc.inference._filters.defensive import Defensive
from seqmc.inference._filters.ensemble.ensemble import EnKF
from seqmc.inference._filters.guided.auxiliary import Auxiliary
from seqmc.inference._filters.guided.derived import derive
from seqmc.inference._filters.guided.guided import Guided
from seqmc.inference._filters.guided.regimes import has_regimes
from seqmc.inference._filters.marginalized.marginalized import Marginalized
from seqmc.inference._filters.marginalized.structure import step_size
from seqmc.inference._filters.regularized.regularized import Regularized
from seqmc.inference._filters.resample_move.resample_move import ResampleMove
from seqmc.inference._filters.sqmc.sqmc import SQMC
from seqmc.inference._filters.twisted.twisted import Twisted
from seqmc.inference._finite.forward import Forward
from seqmc.inference._kalman.kalman import Kalman
from seqmc.inference._kalman.nonlinear import EKF, UKF
from seqmc.inference._method.features import Feature
from seqmc.inference._method.fitting import Batch, Flags, Floats, Keys
from seqmc.inference._method.method import FilterMethod, Method
from seqmc.inference._method.particles import ParticleMethod
from seqmc.models._inputs.series import Series
from seqmc.models._model import StateSpaceModel

_KINDS: tuple[type[FilterMethod], ...] = (
    Auxiliary,
    Bootstrap,
    Constrained,
    Defensive,
    EKF,
    EnKF,
    Guided,
    Importance,
    Kalman,
    Forward,  # Where both are exact, the first is chosen.
    Marginalized,
    Regularized,
    ResampleMove,
    SQMC,
    Twisted,
    UKF,
)
#: The filters, by name.
FILTERS: dict[str, type[FilterMethod]] = {each._name: each for each in _KINDS}
#: The largest Kalman step, in operations per particle, that is chosen without being asked for.
_LARGEST_STEP = 10_000
_REPLAY_BYTES = 2**27
FEWEST_PARTICLES, MOST_PARTICLES = 32, 16_384


def best_filter(problem: Problem) -> ParticleMethod:
    """Choose the particle filter that makes most of a model's structure."""
    binding = problem.binding
    if 0 < step_size(binding) <= _LARGEST_STEP:
        return Marginalized()
    return Guided() if derive(binding, False).kind == "optimal" else Bootstrap()


def suited_filter(problem: Problem) -> FilterMethod:
    """Choose an exact filter if one fits at these fixed parameters, and else `best_filter`."""
    exact = (kind() for kind in _KINDS if kind._deterministic)
    if found := next((each for each in exact if each._is_exact(problem)), None):
        return found
    method = best_filter(problem)
    # The bootstrap filter could lose a rare regime without a sign.
    return Guided() if method == Bootstrap() and has_regimes(problem.binding) else method


def check_inner(inner: object) -> None:
    """Refuse anything but a filter or its name."""
    if isinstance(inner, Method):
        inner._require(Feature.INNER)
    else:
        check_choice("inner", inner, ("auto", *FILTERS))


def new_keys(count: int, rng: np.random.Generator) -> NDArray[np.uint64]:
    """Draw a random key for each of some filters."""
    return rng.integers(2**64, size=count, dtype=np.uint64)


class Likelihood:
    """A problem's likelihood as a function of its free parameters.

    Attributes
    ----------
    problem : Problem
        With every parameter fixed; the free ones at placeholders.
    method : FilterMethod
        The filter.
    evidence : str
        What its estimates are: "exact", "unbiased", "constrained" or "approximate".
    deterministic : bool
        Whether they have no Monte Carlo error, so that one particle is enough.
    """

    def __init__(self, problem: Problem, inner: str | FilterMethod, cores: int) -> None:
        fixed = {k: np.zeros(shape) for k, shape in problem.binding.free.shapes.items()}
        fixed |= problem.fixed
        binding = bind(problem.program, fixed, problem.binding.gaps)
        self.problem = dataclasses.replace(problem, binding=binding, fixed=fixed)
        if isinstance(inner, str):
            inner = suited_filter(self.problem) if inner == "auto" else FILTERS[inner]()
        self.method, self.cores = inner, cores
        #: A stream's data, which new filters then read.
        self.table: Floats | None = None
        self.fewest, self.most = inner._inner_sizes(self.problem) or (1, MOST_PARTICLES)
        self.evidence = self.batch(1, FEWEST_PARTICLES).evidence
        self.deterministic = self.evidence == "exact" or inner._deterministic
        #: What the filters that were last replayed for paths had to warn of.
        self.warnings: list[str] = []

    @property
    def attrs(self) -> dict[str, str]:
        """What a result records of the filter."""
        # A marginalized filter with no particles left to draw is the Kalman filter.
        is_kalman = self.evidence == "exact" and not self.method._deterministic
        name = "kalman" if is_kalman else self.method._name
        return {"inner": name, **self.method._attrs}

    @property
    def integrated_evidence(self) -> str:
        """What an evidence is that averages these likelihoods over random parameters."""
        return "unbiased" if self.evidence == "exact" else self.evidence

    def suitable(self, particles: int) -> int:
        """Return the nearest number of particles that may be chosen for this filter."""
        return min(max(particles, self.fewest), self.most)

    def over(self, series: Series) -> Likelihood:
        """Return the likelihood of another series of the same kind."""
        other = copy.copy(self)
        other.problem, other.table = dataclasses.replace(self.problem, series=series), None
        return other

    def by(self, inner: str | FilterMethod | None) -> Likelihood:
        """Return this likelihood by another filter. A name that is its own, or None, keeps it."""
        if inner is None or inner in (self.method, self.method._name):
            return self
        return Likelihood(self.problem, inner, self.cores)

    def batch(self, count: int, particles: int, history: History = _history.NONE) -> Batch:
        """Allocate filters, which `start` then gives their parameters."""
        batch = self.method._batch(self.problem, count, particles, history, self.cores)
        if self.table is not None:
            batch.follow(self.table)
        return batch

    def rows(self, values: Arrays, count: int) -> Floats:
        """Lay out values of the free parameters, with the fixed ones, as (filter, parameter)."""
        return self.problem.binding.fixed.join(self.problem.fixed | values, (count,))

    def start(self, batch: Batch, values: Arrays, keys: Keys, usable: Flags | bool = True) -> None:
        """Put every filter before its first step. Those that are not usable count as collapsed."""
        batch.start(self.rows(values, len(keys)), keys, usable)

    def terms(
        self, batch: Batch, values: Arrays, keys: Keys, usable: Flags | bool, steps: int
    ) -> tuple[Floats, Floats]:
        """Run filters afresh. Return the log-likelihood before the last step, and of the last.

        A filter that collapses, or meets an invalid parameter, has likelihood zero.
        """
        self.start(batch, values, keys, usable)
        batch.advance(steps)
        alive = batch.statuses == frame.DONE
        terms = np.where(alive[:, None], batch.log_predictive[:, :steps], 0)
        return terms[:, :-1].sum(axis=1), np.where(alive, terms[:, -1], -np.inf)

    def __call__(
        self,
        batch: Batch,
        values: Arrays,
        keys: Keys,
        usable: Flags | bool = True,
        steps: int | None = None,
    ) -> Floats:
        """Return each filter's log-likelihood of the series, or of its first steps."""
        earlier, last = self.terms(batch, values, keys, usable, steps or len(self.problem.series))
        return earlier + last

    def enough_particles(
        self, values: Arrays, particles: int, steps: int, rng: np.random.Generator
    ) -> int:
        """Return how many particles give log-likelihoods a variance near 1 at typical parameters.

        That balances a filter's cost against the stickiness that its noise causes (Doucet, Pitt,
        Deligiannidis and Kohn, 2015).
        """
        count, particles = len(next(iter(values.values()))), self.suitable(particles)
        while True:
            batch = self.batch(count, particles)
            one, two = (self(batch, values, new_keys(count, rng), steps=steps) for _ in range(2))
            with np.errstate(invalid="ignore"):
                squares = np.nan_to_num((one - two) ** 2 / 2, nan=np.inf, posinf=np.inf)
            # 0.455 is the median of a squared standard normal.
            variance = min(float(np.median(squares)) / 0.455, 4.0)
            if variance < 1.3 or particles >= self.most:
                return particles
            particles = self.suitable(8 * math.ceil(particles * variance / 8))
            if variance < 4:
                return particles

    def replay(self, batch: Batch, values: Arrays, keys: Keys, ends: Sequence[int]) -> None:
        """Run filters again. One uses ``keys[:, i]`` until it has done ``ends[i]`` steps."""
        self.start(batch, values, keys[:, 0])
        for column, end in enumerate(ends):
            batch.rekey(keys[:, column])
            batch.advance(end)

    def check_history(self, history: History) -> None:
        """Refuse at the start a smoother that could not draw the paths at the end."""
        self.batch(1, FEWEST_PARTICLES, history)

    def paths(
        self,
        values: Arrays,
        keys: Keys,
        ends: Sequence[int],
        particles: int,
        history: History,
        count: int,
        rng: np.random.Generator,
    ) -> Arrays:
        """`replay` filters with a history, and draw paths (filter, path, kept, ...) from each."""
        kept = len(_history.kept_steps(history, ends[-1]))
        size = self.method._filter_bytes(self.problem, particles, kept, ends[-1])
        pieces, parts = min(len(keys), 1 + len(keys) * size // _REPLAY_BYTES), []
        for part in np.array_split(np.arange(len(keys)), pieces):
            batch = self.batch(len(part), particles, history)
            self.replay(
                batch, {name: each[part] for name, each in values.items()}, keys[part], ends
            )
            if batch.statuses.any():
                raise ModelError(
                    "An inner filter failed when it was run again. Does the model draw random "
                    "numbers of its own?"
                )
            drawn = batch.paths(count, rng)
            parts.append({k: drawn[k] for k in self.problem.program.states if k in drawn})
        self.warnings = batch.warnings()
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def adapted_to(inner: str | FilterMethod, model: StateSpaceModel) -> StateSpaceModel:
    """Let an inner filter add the inputs that only it reads."""
    return model if isinstance(inner, str) else inner._adapt(model)


def lag_of(inner: str | FilterMethod) -> int | None:
    """Return the lag at which an inner filter smooths, if it does."""
    return getattr(getattr(inner, "smoother", None), "lag", None)
