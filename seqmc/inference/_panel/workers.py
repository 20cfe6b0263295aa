"""Do something for many units, here or on a cluster's workers."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from seqmc._errors import held_warnings
from seqmc.inference._base.checkpoint import Checkpoint
from seqmc.inference._choice import adapted
from seqmc.inference._jobs.fit import Fit
from seqmc.inference._jobs.tasks import run_tasks
from seqmc.inference._panel.panel import Panel, make_panel
from seqmc.models._program.trace import BUILDING


@dataclass
class Job:
    """A call of `sample` with units. Wherever it is sent, it makes its panel once."""

    fit: Fit

    def __getstate__(self) -> dict[str, Any]:
        request = dataclasses.replace(self.fit.request, checkpoint=Checkpoint(), progressbar=False)
        return {"fit": dataclasses.replace(self.fit, request=request, checkpoint=None)}

    def prepare(self) -> Panel:
        """Check the call."""
        fit = self.fit
        with BUILDING:
            model = adapted(fit.model, fit.method)
            self.panel = make_panel(model, fit.data, fit.units, fit.inputs, fit.params, fit.start)
        return self.panel

    @cached_property
    def panel(self) -> Panel:
        """The panel. Its warnings were given where the call was checked."""
        with held_warnings():
            return self.prepare()


def _named(function: Callable[[Job, int, Any], Any], job: Job, task: tuple[int, Any]) -> Any:
    with job.panel.named.naming(task[0]):
        return function(job, *task)


def for_units(
    function: Callable[[Job, int, Any], Any],
    job: Job,
    client: Any,
    items: Mapping[int, Any],
    watch: Callable[[int, Any], None] | None = None,
) -> dict[int, Any]:
    """Return ``function(job, unit, item)`` for each unit. ``watch`` is told as each one ends."""
    units = list(items)
    # Here the units take turns, and their chains share the cores.
    found = run_tasks(
        partial(_named, function),
        items.items(),
        shared=job,
        client=client,
        cores=1,
        private=True,
        watch=watch and (lambda index, result: watch(units[index], result)),
    )
    return dict(zip(units, found, strict=True))
