"""A researcher's own sampler, written in NumPy and plugged into the same loop."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from seqmc._errors import ModelError, check_choice, quoted, suggest
from seqmc.inference._base import frame as f
from seqmc.inference._base.problem import Problem
from seqmc.inference._base.result import Arrays
from seqmc.inference._loop.plan import Piece, Plan
from seqmc.inference._loop.view import RunView
from seqmc.inference._method.particles import ParticleMethod
from seqmc.models._compiler.backends.kernel import Callback, view
from seqmc.models._program.compiled import CompiledModel


@dataclass(frozen=True)
class Step:
    """What a `Sampler` is told at each step.

    Attributes
    ----------
    t : int
        The index of the step being made.
    data : dict of str to ndarray
        The observed variables at this step, with NaN where missing.
    given : dict of str to ndarray
        The fixed parameters, this step's inputs and ``t``. Join it with particles, as in
        ``step.given | particles``, to call the methods of ``model``.
    model : CompiledModel
        The model's draws and log-densities.
    size : int
        The number of particles.
    rng : numpy.random.Generator
        The only source of randomness that keeps a run reproducible.
    """

    t: int
    data: dict[str, NDArray[np.float64]]
    given: dict[str, NDArray[np.float64]]
    model: CompiledModel
    size: int
    rng: np.random.Generator


@dataclass(frozen=True, kw_only=True)
class Sampler(ParticleMethod):
    """The base class of a sampler written in NumPy. As it stands, it is the bootstrap filter.

    Override any of the four methods. Particles are a dict with an array for each state and free
    parameter, with the particles on the first axis. seqmc does the rest: normalising, resampling,
    evidence, histories, chains and streams. Chains may call one object from several threads, so
    keep nothing on it that changes.

    Parameters
    ----------
    resampling, ess_threshold, smoother
        As for `Bootstrap`.

    Attributes
    ----------
    evidence : {"approximate", "unbiased"}
        What results will claim. Set it to ``"unbiased"`` once your weights are known to be right.
    """

    evidence: ClassVar[str] = "approximate"

    def __init_subclass__(cls) -> None:
        cls._name = cls.__name__

    _name = "Sampler"

    def initial(self, step: Step) -> tuple[Mapping[str, ArrayLike], ArrayLike]:
        """Return the first particles and their log weights, ``log p(x, y) - log q(x)``.

        Parameters
        ----------
        step : Step
            The first step.
        """
        particles = step.model.draw_priors(step.given, size=step.size, random_seed=step.rng)
        given = particles | step.given
        particles |= step.model.draw_initial(given, size=step.size, random_seed=step.rng)
        return particles, step.model.logp_observation(step.data, particles | step.given)

    def propose(self, step: Step, previous: Arrays) -> tuple[Mapping[str, ArrayLike], ArrayLike]:
        """Return new states and log incremental weights, ``log p(x, y | previous) - log q(x)``.

        Free parameters that are left out are carried over.

        Parameters
        ----------
        step : Step
            The step being made.
        previous : dict of str to ndarray
            The particles of the step before, already resampled.
        """
        given = step.given | previous
        states = step.model.draw_transition(given, size=step.size, random_seed=step.rng)
        return states, step.model.logp_observation(step.data, given | states)

    def look_ahead(self, step: Step, previous: Arrays) -> ArrayLike:
        """Return finite log factors by which to tilt resampling. The loop corrects for them.

        Parameters
        ----------
        step : Step
            The step being made.
        previous : dict of str to ndarray
            The particles of the step before, not yet resampled.
        """
        return 0.0

    def move(self, step: Step, particles: Arrays) -> Mapping[str, ArrayLike]:
        """Return changed values for particles that have just been resampled.

        Parameters
        ----------
        step : Step
            The step that the particles are at.
        particles : dict of str to ndarray
            The resampled particles.
        """
        return {}

    def _plan(self, problem: Problem) -> Plan:
        check_choice("evidence", self.evidence, ("approximate", "unbiased"))
        return _CallbackPlan(self, problem)


class _CallbackPlan(Plan):
    """Translates between the loop's frame and a `Sampler`'s dicts."""

    inherits_parameters = False

    def __init__(self, sampler: Sampler, problem: Problem) -> None:
        self.sampler, self.binding, self.model = (
            sampler,
            problem.binding,
            CompiledModel(problem.program),
        )
        hooks = {f.INITIAL: self._initial, f.PROPOSE: self._propose}
        if type(sampler).look_ahead is not Sampler.look_ahead:
            hooks[f.LOOK_AHEAD] = self._look_ahead
        if type(sampler).move is not Sampler.move:
            hooks[f.MOVE] = self._move
        pieces = {hook: self._piece(function, hook == f.MOVE) for hook, function in hooks.items()}
        super().__init__(self.binding.latent, pieces, frozenset(hooks), evidence=sampler.evidence)

    def explain(self, run: RunView, chain: int, status: int) -> str | None:
        return (
            f"{self.sampler._name} gave no particle any weight" if status == f.COLLAPSED else None
        )

    def _piece(self, function: Callable[[Any, Step], None], earlier: bool) -> Piece:
        binding = self.binding

        def call(address: int, start: int, size: int, seed: int) -> None:
            frame = view(address, (f.SLOTS, 2), np.int64)
            row = view(frame[f.DATA, 0] - 8 * earlier * frame[f.DATA, 1], binding.data.width)
            given = binding.data.split(row.copy())
            given |= binding.fixed.split(view(frame[f.FIXED, 0], binding.fixed.width).copy())
            data = {name: given.pop(name) for name in binding.observed.shapes}
            rng = np.random.default_rng(seed)
            function(frame, Step(int(row[0]), data, given, self.model, size, rng))

        return Callback(call)

    def _rows(self, frame: Any, slot: int, size: int) -> NDArray[np.float64]:
        return view(frame[slot, 0], (self.layout.width, frame[slot, 1]))[:, :size]

    def _parents(self, frame: Any, size: int) -> Arrays:
        rows, index = self._rows(frame, f.PREVIOUS, size), frame[f.ANCESTORS, 0]
        rows = rows[:, view(index, size, np.int32)] if index else rows.copy()
        discrete = self.binding.program.is_discrete
        arrays = self.layout.split(rows, axis=0)
        return {k: v.astype(np.int64) if discrete(k) else v for k, v in arrays.items()}

    def _fault(self, method: str, step: Step, what: str) -> ModelError:
        return ModelError(f"At step {step.t}: {self.sampler._name}.{method}() returned {what}.")

    def _store(self, method: str, frame: Any, step: Step, new: Any, carried: Arrays) -> None:
        program = self.binding.program
        for name in new:
            if not program.has(name) and name not in program.transition.variables:
                raise self._fault(
                    method, step, f"the unknown {name!r}{suggest(name, self.layout.shapes)}"
                )
        for name, rows in self.layout.split(self._rows(frame, f.CURRENT, step.size), 0).items():
            if name not in new and name not in carried:
                raise self._fault(method, step, f"no value for {name!r}, only {quoted(new)}")
            values = np.asarray(new[name] if name in new else carried[name])
            if values.shape != rows.shape:
                raise self._fault(
                    method, step, f"shape {values.shape} for {name!r}, not {rows.shape}"
                )
            if not np.isfinite(values).all():
                raise self._fault(method, step, f"a value of {name!r} that is not finite")
            rows[...] = values

    def _weigh(self, method: str, frame: Any, step: Step, log_weights: Any) -> None:
        if np.shape(log_weights) not in ((), (step.size,)):
            shape = np.shape(log_weights)
            raise self._fault(method, step, f"log weights of shape {shape}, not {(step.size,)}")
        if not np.all(np.less(log_weights, np.inf)):
            raise self._fault(method, step, "a log weight that is NaN or +inf")
        view(frame[f.INCREMENT, 0], step.size)[:] = log_weights

    def _pair(self, method: str, frame: Any, step: Step, pair: Any, carried: Arrays) -> None:
        if not (isinstance(pair, tuple) and len(pair) == 2 and isinstance(pair[0], Mapping)):
            raise self._fault(method, step, "something other than (dict of states, log weights)")
        self._store(method, frame, step, pair[0], carried)
        self._weigh(method, frame, step, pair[1])

    def _initial(self, frame: Any, step: Step) -> None:
        self._pair("initial", frame, step, self.sampler.initial(step), {})

    def _propose(self, frame: Any, step: Step) -> None:
        previous = self._parents(frame, step.size)
        carried = {name: previous[name] for name in self.binding.free.shapes}
        self._pair("propose", frame, step, self.sampler.propose(step, previous), carried)

    def _look_ahead(self, frame: Any, step: Step) -> None:
        factors = self.sampler.look_ahead(step, self._parents(frame, step.size))
        if not np.isfinite(factors).all():
            raise self._fault("look_ahead", step, "a log factor that is not finite")
        self._weigh("look_ahead", frame, step, factors)

    def _move(self, frame: Any, step: Step) -> None:
        particles = self._parents(frame, step.size)
        moved = self.sampler.move(step, particles) if frame[f.ANCESTORS, 0] else {}
        self._store("move", frame, step, moved, particles)
