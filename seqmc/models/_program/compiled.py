"""A model's compiled draws and log-densities, as functions of arrays."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from seqmc._errors import ModelError, quoted, suggest
from seqmc.models._compiler.scalars import graph
from seqmc.models._program import missing
from seqmc.models._program.batch import BatchFunction
from seqmc.models._program.block import Block
from seqmc.models._program.layout import Values
from seqmc.models._program.program import Program

Arrays = Mapping[str, ArrayLike]
Draws = dict[str, NDArray[Any]]
Seed = int | np.random.Generator | None

_VALUE = "value:"


class CompiledModel:
    """The draws and log-densities of a model, compiled and vectorised over particles.

    Get one from `StateSpaceModel.compile`. Every method takes ``given``, a mapping with the
    arguments of the model function concerned: parameters, states, inputs and ``t``. Entries that
    the function does not need are ignored. Arrays may have leading axes, for instance one for
    particles, which broadcast against each other and lead the output.

    A log-density is ``-inf`` outside the support. Draws and log-densities are NaN where a
    distribution's parameters are invalid.

    Examples
    --------
    >>> compiled = sq.models.stochastic_volatility().compile()
    >>> params = {"mu": -1.0, "rho": 0.97, "sigma": 0.2}
    >>> states = compiled.draw_initial(params, size=1000, random_seed=1)
    >>> compiled.logp_observation({"y": 0.3}, params | states).shape
    (1000,)
    """

    def __init__(self, program: Program, retrace: Callable[[], Program] | None = None) -> None:
        self._last, self._retrace = program, retrace

    @property
    def _program(self) -> Program:
        if self._retrace and self._last.shared.changed():
            self._last = self._retrace()
        return self._last.declared or self._last

    def draw_priors(
        self, given: Arrays | None = None, *, size: int | None = None, random_seed: Seed = None
    ) -> Draws:
        """Draw the parameters from their priors.

        Parameters
        ----------
        given : mapping of str to array_like, optional
            Values at which to hold some of the parameters.
        size : int, optional
            Number of draws.
        random_seed : int or Generator, optional
            Source of randomness.

        Returns
        -------
        dict of str to ndarray
            The draws by name.
        """
        block = self._program.priors
        held = block.layout(name for name in block.random if name in (given or {})).shapes
        return self._draw(block, {}, size, random_seed, self._pick(block, given or {}, held))

    def draw_initial(
        self, given: Arrays | None = None, *, size: int | None = None, random_seed: Seed = None
    ) -> Draws:
        """Draw the states at the first step.

        Parameters
        ----------
        given : mapping of str to array_like, optional
            Parameters and inputs.
        size : int, optional
            Number of draws; broadcast against the leading axes of ``given``.
        random_seed : int or Generator, optional
            Source of randomness.

        Returns
        -------
        dict of str to ndarray
            The draws by name.
        """
        return self._draw(self._program.initial, {"t": 0, **(given or {})}, size, random_seed)

    def draw_transition(
        self, given: Arrays, *, size: int | None = None, random_seed: Seed = None
    ) -> Draws:
        """Draw the states one step later.

        Parameters
        ----------
        given : mapping of str to array_like
            The previous states, parameters, inputs and ``t``.
        size, random_seed
            As for `draw_initial`.

        Returns
        -------
        dict of str to ndarray
            The draws by name.
        """
        return self._draw(self._program.transition, given, size, random_seed)

    def draw_observation(
        self, given: Arrays, *, size: int | None = None, random_seed: Seed = None
    ) -> Draws:
        """Draw the data at given states.

        Parameters
        ----------
        given : mapping of str to array_like
            The states, parameters, inputs and ``t``.
        size, random_seed
            As for `draw_initial`.

        Returns
        -------
        dict of str to ndarray
            The draws by name.
        """
        return self._draw(self._program.observation, given, size, random_seed)

    def logp_priors(self, values: Arrays) -> NDArray[np.float64]:
        """Return the log prior density of the parameters.

        Parameters
        ----------
        values : mapping of str to array_like
            A value for each random variable of ``priors``.

        Returns
        -------
        ndarray
            The joint log-density, with the leading axes of the arguments.
        """
        return self._logp(self._program.priors, values, {})

    def logp_initial(self, values: Arrays, given: Arrays | None = None) -> NDArray[np.float64]:
        """Return the log-density of the states at the first step.

        Parameters
        ----------
        values : mapping of str to array_like
            A value for each random variable of the function.
        given : mapping of str to array_like, optional
            Parameters and inputs.

        Returns
        -------
        ndarray
            The joint log-density, with the leading axes of the arguments.
        """
        return self._logp(self._program.initial, values, {"t": 0, **(given or {})})

    def logp_transition(self, values: Arrays, given: Arrays) -> NDArray[np.float64]:
        """Return the log-density of a step.

        Parameters
        ----------
        values : mapping of str to array_like
            A new value for each random variable of ``transition``.
        given : mapping of str to array_like
            The previous states, parameters, inputs and ``t``.

        Returns
        -------
        ndarray
            The joint log-density, with the leading axes of the arguments.
        """
        return self._logp(self._program.transition, values, given)

    def logp_observation(self, values: Arrays, given: Arrays) -> NDArray[np.float64]:
        """Return the log-likelihood of one step's data.

        Parameters
        ----------
        values : mapping of str to array_like
            The data, with NaN where missing.
        given : mapping of str to array_like
            The states, parameters, inputs and ``t``.

        Returns
        -------
        ndarray
            The joint log-density, with the leading axes of the arguments.
        """
        block = self._program.observation
        data = self._pick(block, values, block.layout().shapes)
        gaps = missing.find_gaps(block, data)
        missing.require_closed_form(block, gaps)

        def build(scope: Values, values: Values) -> Values:
            terms = missing.log_likelihood_terms(block, scope, values, gaps)
            return {
                "logp": graph.tensor([graph.total(s for t in terms.values() for s in t.flat)], ())
            }

        return np.array(self._call(("likelihood", gaps), block, build, given, data)["logp"])

    def _draw(
        self, block: Block, given: Arrays, size: int | None, seed: Seed, held: Draws | None = None
    ) -> Draws:
        rng = np.random.default_rng(seed)
        batch = () if size is None else (size,)
        draws = self._call(
            ("draw", *(held or ())), block, block.draw, given, held or {}, batch, rng
        )
        return {
            name: value.astype(np.int64)
            if block.variables[name].discrete and np.isfinite(value).all()
            else value
            for name, value in draws.items()
        }

    def _logp(self, block: Block, values: Arrays, given: Arrays) -> NDArray[np.float64]:
        def build(scope: Values, values: Values) -> Values:
            return {"logp": graph.tensor([block.log_density(scope, values)], ())}

        picked = self._pick(block, values, block.layout().shapes)
        return np.array(self._call("logp", block, build, given, picked)["logp"])

    def _call(
        self,
        key: Any,
        block: Block,
        build: Callable[[Values, Values], Values],
        given: Arrays,
        values: Draws,
        size: tuple[int, ...] = (),
        rng: np.random.Generator | None = None,
    ) -> Draws:
        program = self._program
        shapes = dict(block.argument_layout().shapes)
        # Parameters that priors() derives from others are computed here if they are left out.
        derived = tuple(
            name
            for name in shapes
            if name in program.priors.variables.keys() - program.priors.random.keys() - set(given)
        )
        for name in derived:
            del shapes[name]
            shapes |= program.priors.layout(
                sorted(program.priors.parents(name) & program.priors.random.keys())
            ).shapes
        arguments = self._pick(block, given, shapes)
        arguments |= {_VALUE + name: value for name, value in values.items()}
        shapes |= {_VALUE + name: block.variables[name].shape for name in values}

        def outputs(scope: Values) -> Values:
            scope = (program.priors.draw({}, scope) if derived else {}) | scope
            return build(scope, {name: scope[_VALUE + name] for name in values})

        function = program.cached(
            (key, block, derived), lambda: BatchFunction(program, shapes, outputs)
        )
        return dict(function(arguments, size, rng))

    @staticmethod
    def _pick(block: Block, arrays: Arrays, shapes: Mapping[str, tuple[int, ...]]) -> Draws:
        picked = {}
        for name, shape in shapes.items():
            if name not in arrays:
                raise ModelError(
                    f"{block.name}() needs a value for {name!r}; got {quoted(arrays)}."
                    f"{suggest(name, set(arrays) - set(shapes))}"
                )
            value = picked[name] = np.asarray(arrays[name], dtype=np.float64)
            if value.shape[max(value.ndim - len(shape), 0) :] != shape:
                raise ModelError(f"{name!r} has shape {value.shape}, which must end in {shape}.")
        return picked
