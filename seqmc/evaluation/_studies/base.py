"""What a study is made of, and what its parts are given to work with."""

from __future__ import annotations

import contextlib
import gc
import hashlib
import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from seqmc.evaluation._base.evidence import Array
from seqmc.evaluation._reports.report import Report, rounded
from seqmc.evaluation._studies.inputs import Inputs
from seqmc.inference._calls.sample import sample
from seqmc.inference._jobs.tasks import run_tasks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

T = TypeVar("T")

#: `sample` within a repeat, which has one core and shows no bar of its own.
sample_quietly = partial(sample, chains=1, cores=1, history="none", progressbar=False)


class Estimate(NamedTuple):
    """A figure and its standard error, which is NaN if unknown."""

    value: float
    se: float = math.nan

    @classmethod
    def of(cls, repeats: ArrayLike) -> Estimate:
        """Return the mean of independent repeats. NaN stands for a repeat that has no value."""
        values = np.asarray(repeats, float).ravel()
        values = values[~np.isnan(values)]
        if len(values) < 2 or not np.isfinite(values).all():
            return cls(float(values.mean()) if len(values) else math.nan)
        return cls(float(values.mean()), float(values.std(ddof=1)) / math.sqrt(len(values)))

    def __str__(self) -> str:
        if math.isnan(self.value):
            return ""
        if not 0 < self.se < math.inf:
            return rounded(round(self.value, 9))  # Rounding error is no figure.
        # The error to two digits, but no more than three decimals beyond the value's first digit.
        size = max(self.se, min(abs(self.value), 1.0) / 100)
        decimals = min(max(0, 1 - math.floor(math.log10(size))), 5)
        return f"{self.value:,.{decimals}f} ± {self.se:,.{decimals}f}"


def defined_mean(values: NDArray[Any], axis: int = -1) -> Array:
    """Return the mean of what is defined, or NaN."""
    defined = (~np.isnan(values)).sum(axis)
    return np.asarray(np.nansum(values, axis) / np.where(defined, defined, np.nan))


@dataclass(frozen=True)
class Part:
    """One experiment. Without the data that it ``needs``, it is skipped."""

    name: str
    title: str
    run: Callable[[Session], None]
    needs: Literal["recording", "bold"] | None = None


@dataclass(frozen=True)
class Study:
    """The experiments of a paper. ``check`` refuses, before any work, data that they cannot use."""

    title: str
    source: str
    parts: tuple[Part, ...]
    check: Callable[[Inputs], None] = lambda inputs: None


@dataclass(frozen=True)
class Job:
    """How a study is run."""

    name: str
    inputs: Inputs = field(default_factory=Inputs)
    quick: bool = False
    seed: int = 0
    client: Any = None
    cores: int | None = None
    checkpoint: Path | None = None
    progressbar: bool = False


def _and_collect(function: Callable[[Any, Any], T], shared: Any, item: Any) -> T:
    """Run a repeat. A long one leaves lead fields in cycles, which Python is slow to look for."""
    start = time.monotonic()
    result = function(shared, item)
    if time.monotonic() - start > 2:
        gc.collect()
    return result


class Session:
    """Runs the repeats of one part, and collects what the part has to say."""

    def __init__(self, job: Job, part: Part) -> None:
        self._job, self.part = job, part
        self.inputs, self.quick = job.inputs if part.needs else Inputs(), job.quick
        self.report = Report(part.title)
        self.headlines: list[dict[str, Any]] = []
        self.departures: list[str] = []
        self.tables: dict[str, pd.DataFrame] = {}

    def size(self, full: T, quick: T) -> T:
        """Return the setting of the full study, or of its quick form."""
        return quick if self.quick else full

    def seed(self, *labels: str | int) -> int:
        """Return a seed that depends on the study's seed, this part and the labels alone."""
        key = "/".join(map(str, (self._job.seed, self._job.name, self.part.name, *labels)))
        return int.from_bytes(hashlib.sha256(key.encode()).digest()[:7], "big")

    def repeat(
        self,
        label: str,
        function: Callable[[Any, Any], Mapping[str, ArrayLike]],
        items: Iterable[Any],
        shared: Any = None,
    ) -> dict[str, NDArray[Any]]:
        """Run ``function(shared, item)`` for each item, and stack the arrays that it returns.

        The calls run on threads or on Dask, and each is saved when it ends. So ``function`` is
        defined at the top of a module, draws only from a seed in its item, samples with
        ``cores=1``, and returns numbers in the same shapes every time. A saved result is reused
        for the same ``label``, item, data and size.
        """
        job, name = self._job, f"{self.part.name}: {label}"
        identity = repr((job.name, name, job.quick, job.seed, self.inputs.digest))
        results = run_tasks(
            partial(_and_collect, function),
            items,
            shared=shared,
            client=job.client,
            cores=job.cores,
            store=job.checkpoint,
            identity=identity,
            progressbar=job.progressbar,
            title=name,
        )
        return {key: np.array([each[key] for each in results]) for key in results[0]}

    def headline(
        self,
        quantity: str,
        *,
        paper: str = "",
        method: Estimate | float = math.nan,
        default: Estimate | float = math.nan,
    ) -> None:
        """Add a row to the summary: what the paper has, our run of its method, and our default."""
        row: dict[str, Any] = {"part": self.part.name, "quantity": quantity, "paper": paper}
        for name, figure in (("method", method), ("default", default)):
            figure = figure if isinstance(figure, Estimate) else Estimate(float(figure))
            row[name], row[f"{name}_se"] = figure
        self.headlines.append(row)

    def departure(self, text: str) -> None:
        """Note where this run differs from the paper, or fills a gap in it."""
        self.departures.append(text)

    def text(self, text: str) -> None:
        """Add a paragraph to the report."""
        self.report.paragraph(text)

    def table(self, name: str, rows: Iterable[Mapping[str, str | float | Estimate]]) -> None:
        """Add a table to the report and the result. Columns of text come first.

        ``name`` is an identifier. In the result, a column of estimates is followed by one of their
        standard errors.
        """
        rows = list(rows)
        columns = list(dict.fromkeys(key for row in rows for key in row))
        shown: dict[str, list[str]] = {}
        kept: dict[str, Any] = {}
        texts = 0
        for column in columns:
            cells = [row.get(column, math.nan) for row in rows]
            if any(isinstance(cell, str) for cell in cells):
                shown[column] = kept[column] = [str(row.get(column, "")) for row in rows]
                texts += 1
                continue
            figures = [c if isinstance(c, Estimate) else Estimate(float(c)) for c in cells]
            shown[column] = [str(figure) for figure in figures]
            kept[column] = [figure.value for figure in figures]
            if any(isinstance(cell, Estimate) for cell in cells):
                kept[f"{column} se"] = [figure.se for figure in figures]
        self.report.table(pd.DataFrame(shown), text_columns=texts)
        self.tables[f"{self.part.name}_{name}"] = pd.DataFrame(kept)

    @contextlib.contextmanager
    def figure(self, caption: str, size: tuple[float, float] = (8.5, 3.4)) -> Iterator[Figure]:
        """Yield an empty figure, and then add it to the report."""
        with self.report.figure(caption, size) as figure:
            yield figure
