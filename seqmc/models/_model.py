"""The state-space model that users declare."""

from __future__ import annotations

import contextlib
import dataclasses
import pickle
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from datetime import timedelta
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import cloudpickle
import numpy as np
import pymc as pm
from numpy.typing import ArrayLike, NDArray

from seqmc._errors import ModelError, quoted, suggest
from seqmc.models._inputs.by_unit import fits_one_unit
from seqmc.models._inputs.clock import check_max_step
from seqmc.models._program import feedback, summary
from seqmc.models._program.compiled import CompiledModel
from seqmc.models._program.program import Lagged, Program, Spec
from seqmc.models._program.snapshot import Snapshot
from seqmc.models._program.trace import (
    UnknownArgumentError,
    UnknownDimError,
    arguments_of,
    trace,
    trace_block,
)

_ROLES = ("priors", "initial", "transition", "observation")
#: While a variant is made, the functions that it takes over with the meaning that they had.
_unchanged: ContextVar[Mapping[str, Snapshot | None] | None] = ContextVar("unchanged", default=None)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class StateSpaceModel:
    """A state-space model, declared by functions that create PyMC variables.

    Arguments of the functions are bound by name: a parameter, a state (in ``transition``, its
    previous value), an observed variable (its previous value, which is drawn where it is missing),
    ``t`` (the index of the step being made, from 0), or else an input that the caller supplies.
    Unless it is one of these, ``dt`` is the time since the last step: in days for dates, seconds
    for durations, or else the index's own unit, and 0 at the first step. Each function is run on
    symbolic arguments, with the Python values that it referred to when the model was declared. A
    ``pytensor.shared`` variable has the value that it holds at each fit.

    Parameters
    ----------
    priors : callable, optional
        Declares the static parameters.
    initial : callable, optional
        Declares the states at the first observation. If ``observation`` takes an observed variable,
        its value before the first step is declared here too, or is that argument's default. A
        model that reads its own past needs no state.
    transition : callable, optional
        Declares the same states one step later. Any other variable in it is noise that lasts for
        that step.
    observation : callable
        Declares the data.
    coords : mapping, optional
        Labels for the ``dims`` of the variables, as in ``pm.Model``.
    name : str, optional
        A title for the summary.
    max_step : float or timedelta, optional
        Cut each interval between observations into the fewest equal sub-steps that are no longer
        than this, in the unit of ``dt``. ``transition`` then makes one sub-step: ``dt`` is its
        length, and ``time`` the clock at its start.
    accumulate : sequence of str, optional
        States that return to zero after each observation time, such as a count of new cases.

    Raises
    ------
    ModelError
        If the functions do not fit together. A model that takes inputs is checked when they are
        supplied, since their shapes matter.

    Examples
    --------
    >>> model = sq.StateSpaceModel(
    ...     priors=lambda: pm.HalfNormal("sigma", 1),
    ...     initial=lambda: pm.Normal("x", 0, 10),
    ...     transition=lambda x, sigma: pm.Normal("x", x, sigma),
    ...     observation=lambda x: pm.Poisson("y", pm.math.exp(x)),
    ... )
    """

    priors: Callable[..., Any] | None = None
    initial: Callable[..., Any] | None = None
    transition: Callable[..., Any] | None = None
    observation: Callable[..., Any]
    coords: Mapping[str, Any] | None = None
    name: str | None = None
    max_step: float | timedelta | None = None
    accumulate: Sequence[str] = ()
    _programs: dict[Any, Program] = field(default_factory=dict, init=False)
    _variants: dict[frozenset[str], StateSpaceModel] = field(default_factory=dict, init=False)
    #: Whether the components of its states may swap places, so that none has probabilities.
    _unordered: ClassVar[bool] = False
    #: Whether its steps are those of a recording, which it cannot cut or start before.
    _own_clock: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for role, function in self._functions.items():
            if not callable(function) and (role == "observation" or function is not None):
                raise ModelError(f"{role} must be a function; got {function!r}.")
        check_max_step(self.max_step)
        names = [self.accumulate] if isinstance(self.accumulate, str) else self.accumulate or ()
        if not isinstance(names, Iterable) or not all(isinstance(x, str) for x in names):
            raise ModelError(f"accumulate must list names of states; got {self.accumulate!r}.")
        object.__setattr__(self, "accumulate", tuple(names))
        self._snapshots  # noqa: B018 (taken now, before a loop moves on)
        # An unknown argument may be an input, which only the caller of a sampler can supply.
        # So may the labels of a dimension be the units of a panel.
        try:
            with contextlib.suppress(UnknownArgumentError, UnknownDimError):
                self._program({})
        except ModelError:
            if not fits_one_unit(self._snapshots, self.coords or {}):
                raise

    def __getstate__(self) -> dict[str, Any]:
        # Compiled code belongs to its process.
        state = {**self.__dict__, "_programs": {}}
        # No module has the copies by name, so plain pickle could not store them.
        if snapshots := state.pop("_snapshots", None):
            state["_pickled"] = cloudpickle.dumps(snapshots)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_pickled" in state:
            state["_snapshots"] = pickle.loads(state.pop("_pickled"))
        self.__dict__.update(state)

    def __repr__(self) -> str:
        return summary.as_text(
            self.name, self._rows() + summary.clock(self.max_step, self.accumulate)
        )

    def _repr_html_(self) -> str:
        return summary.as_html(
            self.name, self._rows() + summary.clock(self.max_step, self.accumulate)
        )

    def replace(self, **changes: Any) -> Self:
        """Return a variant of the model.

        Parameters
        ----------
        **changes
            New values for any arguments of `StateSpaceModel`.

        Returns
        -------
        StateSpaceModel
            The variant. This model is unchanged.
        """
        known = [each.name for each in dataclasses.fields(self) if each.init]
        known = [name for name in known if not name.startswith("_")]
        for name in changes:
            if name not in known:
                raise ModelError(
                    f"A model has no {name!r} to replace; it has {quoted(known)}."
                    f"{suggest(name, known)}"
                )
        return self._variant(
            {k: v for k, v in self._snapshots.items() if k not in changes}, changes
        )

    def _variant(self, kept: Mapping[str, Snapshot | None], changes: Mapping[str, Any]) -> Self:
        token = _unchanged.set(kept)
        try:
            return dataclasses.replace(self, **changes)
        finally:
            _unchanged.reset(token)

    def compile(self, inputs: Mapping[str, ArrayLike] | None = None) -> CompiledModel:
        """Return the model's draws and log-densities as compiled functions.

        Parameters
        ----------
        inputs : mapping of str to array_like, optional
            An example of each input at one step. Only its shape and type are used.

        Returns
        -------
        CompiledModel
            The functions. Each is compiled when it is first called.
        """
        examples = {name: np.asarray(value) for name, value in (inputs or {}).items()}
        specs = {name: Spec(x.shape, x.dtype.kind in "biu") for name, x in examples.items()}
        program = partial(self._as_declared()._program, specs)
        return CompiledModel(program(), program)

    def to_pymc(
        self, data: Any, *, params: Mapping[str, ArrayLike] | None = None, inputs: Any = None
    ) -> pm.Model:
        """Return the model, unrolled over a series, as an ordinary PyMC model.

        Parameters
        ----------
        data : mapping of str to array_like, DataFrame or Dataset
            The observed series, as for `sample`. NaN is missing, and is integrated out.
        params : mapping of str to array_like, optional
            Parameters to fix. They become constants.
        inputs : mapping of str to array_like, DataFrame or Dataset, optional
            Known covariates, with time on the first axis.

        Returns
        -------
        pymc.Model
            The free parameters, and each state and observed variable over the dim ``time``.

        Raises
        ------
        ModelError
            If a variable has no density.
        DataError
            If the data or inputs do not fit the model.
        """
        from seqmc.models._to_pymc.unroll import unroll

        return unroll(self._as_declared(), data, params, inputs)

    @property
    def _functions(self) -> dict[str, Callable[..., Any] | None]:
        return {role: getattr(self, role) for role in _ROLES}

    @cached_property
    def _snapshots(self) -> dict[str, Snapshot | None]:
        kept = _unchanged.get() or {}
        return {k: kept.get(k) or (f and Snapshot(f)) for k, f in self._functions.items()}  # type: ignore[misc]

    @cached_property
    def _arguments(self) -> set[str]:
        return {
            name for each in self._functions.values() for name in arguments_of(each)
        } | self._paced

    @cached_property
    def _required(self) -> set[str]:
        """The arguments that some function has no default for."""
        arguments = (item for f in self._functions.values() for item in arguments_of(f).items())
        return {name for name, required in arguments if required} | self._paced

    @property
    def _paced(self) -> set[str]:
        """Sub-steps are cut from ``dt``, whether or not a function takes it."""
        return set() if self.max_step is None else {"dt"}

    @cached_property
    def _recognised(self) -> StateSpaceModel:
        """The model as a variant of a ready-made one, if it has functions taken from that."""
        for role in _ROLES[1:] if type(self) is StateSpaceModel else ():
            if build := getattr(getattr(self, role), "_build_model", None):
                fields = ("coords", "name", "max_step", "accumulate")
                own = self._functions | {name: getattr(self, name) for name in fields}
                variant: StateSpaceModel = build()._variant(self._snapshots, own)
                return variant
        return self

    @property
    def _lagged(self) -> Mapping[str, Lagged]:
        """The inputs that the model takes from the earlier data, unless they are supplied."""
        return {}

    def _as_declared(self) -> StateSpaceModel:
        """Return the model for code that runs its program, and knows of no tuned kernels."""
        return self if self._recognised is self else self._recognised._as_declared()

    def _implied_states(
        self, paths: Mapping[str, NDArray[Any]], steps: NDArray[np.intp]
    ) -> dict[str, NDArray[Any]]:
        """Return the states that a tuned sampler leaves out, because its paths determine them.

        Paths are (chain, draw, time, ...) at the given steps. NaN marks what those do not tell.
        """
        return {}

    def _identity(self, portable: bool) -> dict[str, Any] | None:
        """Return values that stand for the functions other than ``priors``, if it knows any.

        They save lowering a large graph to hash it. ``portable`` ones are the same on any machine.
        """
        return None

    def _lasting(self, steps: int) -> StateSpaceModel:
        """Return the model for a series of so many steps, if it is built for a shorter one."""
        return self

    def _taking(self, names: set[str]) -> StateSpaceModel:
        """Return the model with these among its inputs, where they are supplied."""
        extra = frozenset(names - self._arguments - {"t"})
        if extra and extra not in self._variants:
            variant = self._variants[extra] = self.replace()
            variant.__dict__["_arguments"] = self._arguments | extra
        return self._variants[extra] if extra else self

    def _program(self, inputs: Mapping[str, Spec]) -> Program:
        """Trace the model for inputs of these types, leaving out those it does not take."""
        key = tuple(sorted(inputs.items()))
        if key not in self._programs or self._programs[key].shared.changed():
            for role, snapshot in self._snapshots.items():
                if snapshot:
                    snapshot.check_unchanged(role)
            taken = self._arguments
            used = {name: spec for name, spec in key if name in taken}
            if "t" in inputs:
                raise ModelError("'t' is the index of the step, so no input can have that name.")
            # A parameter or state called dt takes the place of this one in the trace.
            timed = "dt" in self._required and "dt" not in used
            own = {"time"} & self._required - used.keys()
            lagged = {k: v for k, v in self._lagged.items() if k in taken and k not in used}
            used |= {k: Spec(v.shape) for k, v in lagged.items()} | (
                {"dt": Spec(())} if timed else {}
            )
            used = dict(sorted((used | dict.fromkeys(own, Spec(()))).items()))
            try:
                program = trace(self._snapshots, self.coords or {}, used)
            except UnknownArgumentError as error:
                if spare := inputs.keys() - taken:
                    raise ModelError(
                        f"{error} No function takes {quoted(sorted(spare))}."
                    ) from None
                raise
            program.timed = timed and "dt" in program.inputs
            program.lagged = {k: v for k, v in lagged.items() if k in program.inputs}
            program.own = frozenset(own)
            self._set_clock(program)
            self._programs[key] = feedback.for_samplers(program)
        return self._programs[key]

    def _set_clock(self, program: Program) -> None:
        program.max_step, program.accumulate = self.max_step, tuple(self.accumulate)
        if self.max_step is not None and "dt" not in program.inputs:
            raise ModelError(
                "With max_step, dt is the sub-step's length. Rename the variable 'dt'."
            )
        for name in (name for name in self.accumulate if name not in program.states):
            raise ModelError(
                f"accumulate names {name!r}, but the states are {quoted(program.states)}."
                f"{suggest(name, program.states)}"
            )

    def _rows(self) -> list[summary.Row]:
        """Summarise the model, taking inputs of unknown shape to be scalars where that works."""
        if self._programs:
            program = self._program(dict(next(reversed(self._programs))))
            return summary.rows(program.declared or program)
        inputs: dict[str, Spec] = {}
        while True:
            try:
                return summary.rows(trace(self._snapshots, self.coords or {}, inputs))
            except UnknownArgumentError as error:
                inputs[error.argument] = Spec(())
            except UnknownDimError:
                return summary.outline(None, self._functions)
            except ModelError:
                priors = trace_block(
                    "priors", self._snapshots["priors"], {}, dict(self.coords or {})
                )
                return summary.outline(priors, self._functions)
