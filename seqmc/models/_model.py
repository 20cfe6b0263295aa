"""The state-space model that users declare."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike

from seqmc._errors import ModelError, quoted, suggest
from seqmc.models import _summary
from seqmc.models._compiled import CompiledModel
from seqmc.models._trace import (
    Program,
    Spec,
    UnknownArgumentError,
    arguments_of,
    trace,
    trace_block,
)

_ROLES = ("priors", "initial", "transition", "observation")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class StateSpaceModel:
    """A state-space model, declared by functions that create PyMC variables.

    Arguments of the functions are bound by name: a parameter, a state (in ``transition``, its
    previous value), ``t`` (the index of the step being made, from 0), or else an input that the
    caller supplies. Unless it is one of these, ``dt`` is the time since the last step: in days for
    dates, seconds for durations, or else the index's own unit, and 0 at the first step. Each
    function is run once, on symbolic arguments.

    Parameters
    ----------
    priors : callable, optional
        Declares the static parameters.
    initial : callable
        Declares the states at the first observation.
    transition : callable
        Declares the same states one step later. Any other variable in it is noise that lasts for
        that step.
    observation : callable
        Declares the data.
    coords : mapping, optional
        Labels for the ``dims`` of the variables, as in ``pm.Model``.
    name : str, optional
        A title for the summary.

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
    initial: Callable[..., Any]
    transition: Callable[..., Any]
    observation: Callable[..., Any]
    coords: Mapping[str, Any] | None = None
    name: str | None = None
    _programs: dict[Any, Program] = field(default_factory=dict, init=False)
    _variants: dict[frozenset[str], StateSpaceModel] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        for role, function in self._functions.items():
            if not callable(function) and (role != "priors" or function is not None):
                raise ModelError(f"{role} must be a function; got {function!r}.")
        # An unknown argument may be an input, which only the caller of a sampler can supply.
        with contextlib.suppress(UnknownArgumentError):
            self._program({})

    def __getstate__(self) -> dict[str, Any]:
        # Compiled code belongs to its process.
        return {**self.__dict__, "_programs": {}}

    def __repr__(self) -> str:
        return _summary.as_text(self.name, self._rows())

    def _repr_html_(self) -> str:
        return _summary.as_html(self.name, self._rows())

    def replace(self, **changes: Any) -> StateSpaceModel:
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
        for name in changes:
            if name not in known:
                raise ModelError(
                    f"A model has no {name!r} to replace; it has {quoted(known)}."
                    f"{suggest(name, known)}"
                )
        return dataclasses.replace(self, **changes)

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
        return CompiledModel(self._program(specs))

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
        from seqmc.models._unrolled import unroll

        return unroll(self, data, params, inputs)

    @property
    def _functions(self) -> dict[str, Callable[..., Any] | None]:
        return {role: getattr(self, role) for role in _ROLES}

    @cached_property
    def _arguments(self) -> set[str]:
        return {name for each in self._functions.values() for name in arguments_of(each)}

    @cached_property
    def _required(self) -> set[str]:
        """The arguments that some function has no default for."""
        return {k for f in self._functions.values() for k, must in arguments_of(f).items() if must}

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
        if key not in self._programs:
            taken = self._arguments
            used = {name: spec for name, spec in key if name in taken}
            if "t" in inputs:
                raise ModelError("'t' is the index of the step, so no input can have that name.")
            # A parameter or state called dt takes the place of this one in the trace.
            timed = "dt" in self._required and "dt" not in used
            used = dict(sorted({**used, "dt": Spec(())}.items())) if timed else used
            try:
                program = trace(self._functions, self.coords or {}, used)
            except UnknownArgumentError as error:
                if spare := inputs.keys() - taken:
                    raise ModelError(
                        f"{error} No function takes {quoted(sorted(spare))}."
                    ) from None
                raise
            program.timed = timed and "dt" in program.inputs
            self._programs[key] = program
        return self._programs[key]

    def _rows(self) -> list[_summary.Row]:
        """Summarise the model, taking inputs of unknown shape to be scalars where that works."""
        if self._programs:
            return _summary.rows(next(reversed(self._programs.values())))
        inputs: dict[str, Spec] = {}
        while True:
            try:
                return _summary.rows(trace(self._functions, self.coords or {}, inputs))
            except UnknownArgumentError as error:
                inputs[error.argument] = Spec(())
            except ModelError:
                priors = trace_block("priors", self.priors, {}, dict(self.coords or {}))
                return _summary.outline(priors, self._functions)
