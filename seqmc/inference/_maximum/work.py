"""A search's tasks, spread over cores or a cluster, shown as progress and kept in a checkpoint.

A search is plain code that calls `Work.map`. To resume, it runs again from its beginning, and the
tasks that are in the checkpoint return at once. So a search may depend only on its tasks' results
and on `Work.rng`.
"""

from __future__ import annotations

import contextlib
import dataclasses
import threading
import uuid
import zlib
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from seqmc._errors import held_warnings
from seqmc._progress import Progress, progress_bar, show_status
from seqmc.inference._base.checkpoint import Checkpoint
from seqmc.inference._base.problem import make_problem
from seqmc.inference._base.result import Arrays
from seqmc.inference._choice import adapted
from seqmc.inference._jobs.tasks import run_tasks
from seqmc.inference._maximum.surface import Subject, Surface
from seqmc.inference._method.method import FilterMethod, Method
from seqmc.inference._panel.panel import make_panel
from seqmc.inference._parameters.likelihood import adapted_to
from seqmc.io._storage.checkpoints import Tree
from seqmc.models._model import StateSpaceModel
from seqmc.models._program.guards import BUILDING

#: The last subject of each of a worker's threads, so that later rounds trace nothing.
_last = threading.local()


@dataclass(frozen=True, kw_only=True)
class Options(Method):
    """What the user has chosen of a search. None leaves a size to the search."""

    _name: ClassVar[str] = "maximize"
    inner: str | FilterMethod = "auto"
    particles: int | None = None
    iterations: int | None = None


@dataclass
class Call:
    """The model and data of a search, in a form that can travel."""

    model: StateSpaceModel
    data: Any
    inputs: Any
    params: Any
    start: Any
    units: str | None
    options: Options
    seed: int
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in dataclasses.fields(self)}

    def prepare(self) -> Subject:
        """Check the call."""
        with BUILDING:
            model = adapted_to(self.options.inner, adapted(self.model, "bootstrap"))
            if self.units is None:
                problem = make_problem(model, self.data, self.inputs, self.params, start=self.start)
                self.subject = Subject([problem])
            else:
                given = self.data, self.units, self.inputs, self.params, self.start
                panel = make_panel(model, *given)
                self.subject = Subject(panel.problems, panel)
        return self.subject

    @cached_property
    def subject(self) -> Subject:
        """What is fitted. Its warnings were given where the call was checked."""
        if getattr(_last, "token", None) != self.token:
            with held_warnings():
                _last.subject, _last.token = self.prepare(), self.token
        subject: Subject = _last.subject
        return subject


class Bar:
    """One bar for all of a search's tasks, whose number grows. It appears with the first."""

    def __init__(self, stack: contextlib.ExitStack, shown: bool, title: str) -> None:
        self._stack, self._shown, self._title = stack, shown, title
        self._draw: Progress | None = None
        self._done = self._total = 0

    def expect(self, stage: str, tasks: int) -> None:
        """Add the tasks of a stage."""
        if not self._total:
            bar = progress_bar(self._shown, tasks, self._title, "task")
            self._draw = self._stack.enter_context(bar)
        self._total += tasks
        show_status(stage, self._total)

    def count(self, tasks: int) -> None:
        """Note that some have ended."""
        self._done += tasks
        if self._draw:
            self._draw(self._done)


@dataclass
class Work:
    """The means of a search. One without a ``bar`` is a task's own, and works serially."""

    call: Call
    starts: Any = None
    cores: int = 1
    client: Any = None
    checkpoint: Checkpoint = field(default_factory=Checkpoint)
    bar: Bar | None = None
    #: The discrete parameters that are held.
    held: Arrays = field(default_factory=dict)
    #: Tells the random numbers of a task from those of all others.
    path: tuple[int, ...] = ()
    _stages: Counter[str] = field(default_factory=Counter)

    @property
    def options(self) -> Options:
        """What the user has chosen."""
        return self.call.options

    @cached_property
    def surface(self) -> Surface:
        """The likelihood."""
        return Surface(self.call.subject.holding(self.held), self.options.inner, self.cores)

    def rng(self, *labels: int | str) -> np.random.Generator:
        """Return a generator that depends on the seed, the task and the labels alone."""
        return np.random.default_rng([self.call.seed, *self.path, *map(_number, labels), 1])

    def holding(self, held: Arrays) -> Work:
        """Return the same work, with discrete parameters held at these values."""
        return dataclasses.replace(self, held=self.held | held)

    def on(self, surface: Surface) -> Work:
        """Return the same work on another surface. Its tasks stay in this process."""
        other = dataclasses.replace(self, client=None)
        other.surface = surface
        return other

    def _task(self, stage: str, index: int, cores: int) -> Work:
        path = (*self.path, _number(stage), index)
        return Work(self.call, cores=cores, held=self.held, path=path)

    def map(
        self, stage: str, function: Callable[[Work, Any], Tree], items: Sequence[Any]
    ) -> list[Tree]:
        """Return ``function(work, item)`` for each item, each with random numbers of its own."""
        self._stages[stage] += 1
        name, bar = f"{stage} {self._stages[stage]}", self.bar
        if bar is None or not len(items):
            tasks = [(i, x, self.cores) for i, x in enumerate(items)]
            return [_run((self, self.surface, name, function), task) for task in tasks]
        done: Tree = dict(self.checkpoint.saved(name) or {})
        left = [i for i in range(len(items)) if str(i) not in done]
        bar.expect(stage, len(items))
        bar.count(len(done))
        if left:
            here = self.client is None
            cores = max(1, self.cores // len(left)) if here else 1
            plain = Work(self.call, held=self.held, path=self.path)
            with self.checkpoint.keeping(name, lambda: done, None) as tick:

                def watch(index: int, result: Tree) -> None:
                    done[str(left[index])] = result
                    bar.count(1)
                    tick(len(done))

                run_tasks(
                    _run,
                    [(i, items[i], cores) for i in left],
                    shared=(plain, self.surface if here else None, name, function),
                    client=self.client,
                    cores=self.cores,
                    private=True,
                    watch=watch,
                )
        return [done[str(i)] for i in range(len(items))]


def _number(label: int | str) -> int:
    return zlib.crc32(label.encode()) if isinstance(label, str) else int(label)


def _run(shared: tuple[Work, Surface | None, str, Any], task: tuple[int, Any, int]) -> Tree:
    (work, surface, stage, function), (index, item, cores) = shared, task
    own = work._task(stage, index, cores)
    if surface is not None:
        own.surface = surface.using(cores)
    result: Tree = function(own, item)
    return result
