"""The forward algorithm, for models whose declared states take finitely many values."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import ClassVar

from seqmc._errors import ModelError, quoted
from seqmc.inference._base.history import History
from seqmc.inference._base.options import check_count
from seqmc.inference._base.problem import Problem
from seqmc.inference._finite.batch import ForwardBatch
from seqmc.inference._finite.chain import VARYING, Chain, find_chain
from seqmc.inference._finite.listing import TooManyError
from seqmc.inference._finite.run import ForwardRun
from seqmc.inference._finite.score import forward_score
from seqmc.inference._finite.structure import NotFiniteError
from seqmc.inference._method.features import Feature
from seqmc.inference._method.fitting import Score
from seqmc.inference._method.method import FilterMethod
from seqmc.inference._method.request import Request

#: The transitions that are allowed for each of ``max_states``.
_TRANSITIONS = 256
#: The transitions that cost about as much as the particles of an inner filter.
_INNER = 2**16


@dataclass(frozen=True, kw_only=True)
class Forward(FilterMethod):
    """The forward and backward recursions: exact for states that take finitely many values.

    States that the data, the inputs and the parameters determine are carried beside those. For a
    discrete state ``s``, ``filtering`` and ``smoothing`` hold ``s_probability``. ``smoothing`` also
    has the most probable path, ``s_viterbi``, and ``posterior`` independent draws of whole paths.

    Parameters
    ----------
    max_states : int, default 4096
        The most joint values of the states. There may be 256 times as many transitions.
    """

    _name = "forward"
    _deterministic = True
    _refusals: ClassVar[Mapping[Feature, str]] = {
        Feature.FREE_PARAMETERS: "the recursion is exact only given the parameters",
        Feature.FIXED_LAG: "its smoother uses all the data exactly, so a lag could only lose some",
    }

    max_states: int = 4096

    def __post_init__(self) -> None:
        check_count("max_states", self.max_states)

    @property
    def _attrs(self) -> dict[str, str]:
        return {"inner": self._name}

    def _obstacle(self, problem: Problem, most: int | None = None) -> NotFiniteError | None:
        """Return why ``"auto"`` should not choose this method, if a step may cost ``most``."""
        most = most or _TRANSITIONS * self.max_states
        chain = find_chain(problem, self.max_states, most)
        if isinstance(chain, NotFiniteError):
            return chain
        if chain.cost > most:
            return TooManyError(f"more than {most // VARYING:,} transitions that vary over time")
        if chain.by_data and len(problem.series) == 1:
            return NotFiniteError("the later inputs of a stream are not known")
        return None

    def _is_exact(self, problem: Problem) -> bool:
        """Tell also whether it is cheap enough to be run for many values of the parameters."""
        return self._obstacle(problem, _INNER) is None

    def _chain(self, problem: Problem) -> Chain:
        if problem.binding.free.width:
            raise ModelError(
                f"method='forward' needs a value for {quoted(problem.binding.free.shapes)} in "
                f"params=: {self._refusals[Feature.FREE_PARAMETERS]}. To integrate over their "
                "priors, use method='auto' or sq.SMC2(inner='forward')."
            )
        chain = find_chain(problem, self.max_states, _TRANSITIONS * self.max_states)
        if isinstance(chain, TooManyError):
            raise ModelError(
                f"The forward algorithm does not fit: {chain.reason}. Use method='auto', or raise "
                f"sq.Forward(max_states={self.max_states}) if the states are bounded."
            )
        if isinstance(chain, NotFiniteError):
            raise ModelError(f"The forward algorithm does not fit: {chain}. Use method='auto'.")
        return chain

    def _start(self, problem: Problem, request: Request) -> ForwardRun:
        return ForwardRun(problem, self._chain(problem), request)

    def _batch(
        self, problem: Problem, count: int, particles: int, history: History, cores: int
    ) -> ForwardBatch:
        return ForwardBatch(problem, self._chain(problem), count, history, cores)

    def _score(self, problem: Problem, names: Collection[str]) -> Score | None:
        return forward_score(problem, self._chain(problem), names)

    def _filter_bytes(self, problem: Problem, particles: int, kept: int, steps: int) -> int:
        return 16 * self._chain(problem).size + 64 * steps * problem.binding.states.width
