"""What a study found."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from html import escape

import pandas as pd
import xarray as xr

from seqmc import __version__
from seqmc._compat import Result, make_result
from seqmc.evaluation._reports.report import Report
from seqmc.evaluation._studies.base import Estimate, Job, Session, Study
from seqmc.io._storage.files import PathLike, write_csv
from seqmc.io._storage.results import FORMAT_VERSION

_COLUMNS = ["part", "quantity", "paper", "method", "method_se", "default", "default_se"]
_QUICK = "This is the quick form, with few repeats and particles. Do not quote its figures."


class StudyResult:
    """The figures of a study beside the published ones. Get one from `run_study`.

    `save` accepts this object, and stores each table as a group.

    Attributes
    ----------
    name : str
        The study.
    quick : bool
        Whether it ran in its quick form.
    summary : DataFrame
        A row per figure: its ``part`` and ``quantity``, what the ``paper`` has (as text), our run
        of the paper's ``method``, and seqmc's ``default``. ``method_se`` and ``default_se`` are
        standard errors over the repeats. What does not apply is NaN.
    tables : dict of DataFrame
        The details.
    departures : tuple of str
        Where the run differs from the paper, or fills a gap in it.
    skipped : dict of str
        The parts that did not run, and why.
    """

    def __init__(
        self, study: Study, job: Job, sessions: Sequence[Session], skipped: Mapping[str, str]
    ) -> None:
        self._study, self._seed, self._sessions = study, job.seed, sessions
        self.name, self.quick, self.skipped = job.name, job.quick, dict(skipped)
        rows = [row for session in sessions for row in session.headlines]
        self.summary = pd.DataFrame(rows, columns=_COLUMNS)
        self.tables = {k: table for session in sessions for k, table in session.tables.items()}
        self.departures = tuple(dict.fromkeys(t for each in sessions for t in each.departures))

    def to_csv(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write `summary`.

        Parameters
        ----------
        path : str or path-like
            The file to write.
        overwrite : bool, default False
            Replace an existing file.
        """
        write_csv(path, self.summary, overwrite=overwrite)

    def to_html(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a report with every table and figure, in one file.

        Parameters
        ----------
        path : str or path-like
            The file to write.
        overwrite : bool, default False
            Replace an existing file.
        """
        report = Report(self._study.title, "seqmc study")
        report.paragraph(f"{self._study.source} Seed {self._seed}; ± is one standard error.")
        report.warnings(self._notes())
        report.table(self._cells(), text_columns=3)
        if self.departures:
            report.heading("Settings and departures from the paper")
            report.items(self.departures)
        for session in self._sessions:
            report.extend(session.report)
        report.write(path, overwrite=overwrite)

    def _as_result(self) -> Result:
        attrs = {
            "inference_library": "seqmc",
            "inference_library_version": __version__,
            "format_version": FORMAT_VERSION,
            "study": self.name,
            "quick": self.quick,
            "random_seed": self._seed,
            "departures": json.dumps(self.departures),
            "skipped": json.dumps(self.skipped),
        }
        tables = {"summary": self.summary, **self.tables}
        return make_result({name: _dataset(table) for name, table in tables.items()}, attrs)

    def _cells(self) -> pd.DataFrame:
        cells = self.summary[["part", "quantity", "paper"]].copy()
        for name, title in (("method", "its method, here"), ("default", "seqmc's default")):
            pairs = zip(self.summary[name], self.summary[f"{name}_se"], strict=True)
            cells[title] = [str(Estimate(*pair)) for pair in pairs]
        return cells

    def _notes(self) -> list[str]:
        skipped = [f"Skipped {name}: {reason}" for name, reason in self.skipped.items()]
        return [_QUICK] * self.quick + skipped

    def __repr__(self) -> str:
        cells = self._cells()
        rows = [list(cells.columns), *cells.to_numpy().tolist()]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([self._study.title, "", *lines, "", *self._notes()]).rstrip()

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{escape(note)}</p>" for note in self._notes())
        table = self._cells().to_html(index=False, border=0)
        return f"<div><p><b>{escape(self._study.title)}</b></p>{table}{notes}</div>"


def _dataset(table: pd.DataFrame) -> xr.Dataset:
    """Return a table as netCDF can hold it, where a slash would start a group."""
    return xr.Dataset(
        {
            str(name).replace("/", " per "): (
                "row",
                column.to_numpy(None if column.dtype.kind in "biuf" else object),
            )
            for name, column in table.items()
        }
    )
