"""A call of `sample`, in a form that can travel."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from seqmc.inference._base.problem import Problem, make_problem
from seqmc.inference._choice import adapted, choose_method
from seqmc.inference._method.method import Method
from seqmc.inference._method.request import Request
from seqmc.io._storage.files import PathLike
from seqmc.models._model import StateSpaceModel
from seqmc.models._program.guards import BUILDING


@dataclass(frozen=True)
class Fit:
    """The arguments of one fit. ``name`` tells it from others in a job."""

    model: StateSpaceModel
    data: Any
    inputs: Any
    params: Any
    method: str | Method
    request: Request
    name: Any = None
    checkpoint: PathLike | None = None
    #: Whether the caller chose the seed. If not, that of an existing checkpoint is taken.
    seeded: bool = True
    #: The method as the client has settled it, so that workers run no pilots of their own.
    settled: Method | None = None
    start: Any = None
    #: The name of the units, if the data are a panel.
    units: str | None = None

    def prepare(self) -> tuple[Problem, Method]:
        """Check the call, and choose its method."""
        with BUILDING:
            model = adapted(self.model, self.method)
            problem = make_problem(model, self.data, self.inputs, self.params, start=self.start)
            return problem, self.settled or choose_method(self.method, problem)
