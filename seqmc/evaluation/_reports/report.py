"""Self-contained HTML reports: one file, with no scripts, that needs no display or network."""

from __future__ import annotations

import base64
import io
import json
from collections.abc import Container, Iterable, Iterator, Mapping
from contextlib import contextmanager
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from seqmc import __version__
from seqmc._compat import Result
from seqmc.evaluation._base.axes import legend, literal
from seqmc.evaluation._base.evidence import group
from seqmc.evaluation._comparison.compare import compare, format_comparison
from seqmc.evaluation._diagnostics.diagnose import diagnose
from seqmc.evaluation._reports.plots import has_steps, plot_bayes_factor
from seqmc.io._storage.files import PathLike, write_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2126; background: #fff;
       max-width: 60rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.7rem; line-height: 1.25; }
h2 { font-size: 1.25rem; margin-top: 2.2rem; border-bottom: 1px solid #d8dde2; }
h2.part { font-size: 1.5rem; margin-top: 3rem; border-bottom: 3px solid #1c2126; }
.table { overflow-x: auto; margin: 1rem 0; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: .95rem; }
th, td { padding: .3rem .6rem; border-bottom: 1px solid #d8dde2; text-align: left; }
.number { text-align: right; }
.long { overflow-wrap: anywhere; min-width: 10rem; }
details td:nth-child(2) { white-space: nowrap; }
.flagged { background: #fff7e3; }
summary { cursor: pointer; margin: .4rem 0; }
.warnings { background: #fff7e3; border-left: 4px solid #d99a00; padding: .6rem 1rem .6rem 2rem; }
figure { margin: 1.5rem 0; }
img { max-width: 100%; }
figcaption, footer { color: #535d66; font-size: .9rem; }
footer { margin-top: 3rem; }
"""
_LONG_WORD = 30  # characters; a longer one may break, lest it push the other columns out of sight


class Report:
    """A page built from top to bottom. Every string given to it is shown as text, never as HTML.

    Parameters
    ----------
    title : str
        The page's heading.
    command : str
        What made the page. `is_report_of` recognises it.
    """

    def __init__(self, title: str, command: str = "seqmc") -> None:
        self._title = title
        self._command = command
        self._blocks = [_element("h1", title)]

    def part(self, text: str) -> None:
        """Start a part, which holds sections."""
        self._blocks.append(_element("h2", text, ' class="part"'))

    def heading(self, text: str) -> None:
        """Start a section."""
        self._blocks.append(_element("h2", text))

    def paragraph(self, text: str) -> None:
        """Add a paragraph."""
        self._blocks.append(_element("p", text))

    def items(self, texts: Iterable[str]) -> None:
        """Add a list."""
        self._blocks.append(f"<ul>{''.join(_element('li', text) for text in texts)}</ul>")

    def extend(self, other: Report) -> None:
        """Add another report as a part of this one."""
        self.part(other._title)
        self._blocks += other._blocks[1:]

    def warnings(self, messages: Iterable[str]) -> None:
        """Add a highlighted list, unless there are no messages."""
        if items := "".join(_element("li", message) for message in messages):
            self._blocks.append(f'<ul class="warnings">{items}</ul>')

    def table(
        self, table: pd.DataFrame, *, text_columns: int = 1, flagged: Container[int] = ()
    ) -> None:
        """Add a table without its index, and highlight the rows at the `flagged` positions.

        Columns after the first `text_columns` align right.
        """

        def cell(tag: str, column: int, text: object) -> str:
            text = str(text).replace("± ", "±\N{NO-BREAK SPACE}")
            if any(len(word) > _LONG_WORD for word in text.split()):
                return _element(tag, text, ' class="long"')
            return _element(tag, text, "" if column < text_columns else ' class="number"')

        def row(tag: str, texts: Iterable[object], is_flagged: bool = False) -> str:
            start = '<tr class="flagged">' if is_flagged else "<tr>"
            return start + "".join(cell(tag, *each) for each in enumerate(texts)) + "</tr>"

        rows = enumerate(table.itertuples(index=False))
        body = "\n".join(row("td", texts, k in flagged) for k, texts in rows)
        self._blocks.append(
            f'<div class="table"><table><thead>{row("th", table.columns)}</thead>\n'
            f"<tbody>{body}</tbody></table></div>"
        )

    @contextmanager
    def folded(self, summary: str, *, is_open: bool) -> Iterator[None]:
        """Put what is added meanwhile under a line that opens and closes it."""
        self._blocks.append(f"<details{' open' * is_open}>{_element('summary', summary)}")
        yield
        self._blocks.append("</details>")

    @contextmanager
    def figure(self, caption: str, size: tuple[float, float] = (8.5, 3.4)) -> Iterator[Figure]:
        """Yield an empty figure, `size` inches large and unknown to pyplot, then embed it."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=size, layout="constrained")
        yield figure
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=150, metadata={"Software": None})
        source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
        self._blocks.append(
            f'<figure><img alt="{escape(caption)}" src="{source}">'
            f"{_element('figcaption', caption)}</figure>"
        )

    def to_html(self) -> str:
        """Return the whole page."""
        return "\n".join(
            [
                '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
                _generator(self._command),
                '<meta name="viewport" content="width=device-width, initial-scale=1">',
                _element("title", self._title),
                f"<style>{_STYLE}</style>\n</head>\n<body>",
                *self._blocks,
                _element("footer", f"Made by {self._command}, version {__version__}."),
                "</body>\n</html>\n",
            ]
        )

    def write(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the page atomically."""
        write_text(path, self.to_html(), overwrite=overwrite)


def is_report_of(path: Path, command: str) -> bool:
    """Tell whether a file is a report that `command` made."""
    with path.open("rb") as file:
        return _generator(command).encode() in file.read(512)


def add_comparison(report: Report, fits: Mapping[str, Result], learning: Any = None) -> None:
    """Add the table of `compare`, its warnings and the running Bayes factor."""
    from matplotlib.colors import to_hex

    table = compare(fits, learning=learning)
    cells, notes = format_comparison(table)
    report.table(cells)
    report.warnings(notes)
    report.paragraph(
        "The log evidence is the log-probability of the data under a model, in nats, give or take "
        "twice its Monte Carlo error (mcse). Bayes factors are against the best model. "
        "Probabilities assume that one of these models is true, each as likely beforehand."
    )
    if learning is not None:
        report.paragraph(
            "The predictive score is the log-probability of the data after the learning period "
            f"({learning}), given the data within it. Vague priors affect it less."
        )
    if whole := [str(name) for name, fit in fits.items() if not has_steps(fit)]:
        report.paragraph(
            f"There is no running Bayes factor: {', '.join(whole)} used no filter over time."
        )
    elif len(fits) > 1:
        with report.figure(
            "The log Bayes factor against the best model as the data arrive, with 95% Monte Carlo "
            "bands. A line falls where its model predicted worse."
        ) as figure:
            ax = figure.subplots()
            ax.set_prop_cycle(color=[to_hex(_colour(fits, name)) for name in table.index[1:]])
            plot_bayes_factor(fits, ax=ax)


def add_runs(report: Report, fits: Mapping[str, Result]) -> None:
    """Add how each fit was run, and the warnings that it gave."""
    rows = [
        {
            "model": name,
            "method": fit.attrs.get("method", ""),
            "evidence": fit.attrs.get("evidence", ""),
            "particles": fit.attrs.get("n_particles") or "none",
            "chains": group(fit, "sample_stats").sizes["chain"],
            "seed": fit.attrs.get("random_seed", ""),
        }
        for name, fit in fits.items()
    ]
    report.table(pd.DataFrame(rows), text_columns=3)
    report.warnings(
        f"{name}: {message}"
        for name, fit in fits.items()
        for message in json.loads(fit.attrs.get("warnings", "[]"))
    )


def add_diagnostics(report: Report, fits: Mapping[str, Result]) -> None:
    """Add the checks of `diagnose` that apply to each fit, folded away unless one warns."""
    for name, fit in fits.items():
        table = diagnose(fit).query("status != 'skipped'")
        cells = ["unknown" if np.isnan(x) else rounded(x) for x in table["value"]]
        flagged = np.flatnonzero(table["status"] == "warning").tolist()
        summary = f"{name}: {len(flagged) or 'none'} of {len(table)} checks gave a warning"
        with report.folded(summary, is_open=bool(flagged)):
            report.table(table.assign(value=cells), text_columns=4, flagged=flagged)


def add_parameters(report: Report, fits: Mapping[str, Result]) -> None:
    """Add the posteriors of the free scalar parameters, if there are any."""
    draws: dict[str, dict[str, Any]] = {}
    for name, fit in fits.items():
        for parameter in json.loads(fit.attrs.get("free_params", "[]")):
            variable = group(fit, "posterior")[parameter]
            if variable.ndim == 2:
                draws.setdefault(parameter, {})[name] = variable.to_numpy().ravel()
    if not draws:
        return
    rows = [
        [parameter, name, *map(rounded, (x.mean(), x.std(), *np.quantile(x, [0.05, 0.95])))]
        for parameter, by_model in draws.items()
        for name, x in by_model.items()
    ]
    columns = ["parameter", "model", "mean", "sd", "5%", "95%"]
    report.table(pd.DataFrame(rows, columns=columns), text_columns=2)
    with report.figure("The parameters' posteriors.", size=(8.5, 2.3 * len(draws))) as figure:
        panels = figure.subplots(len(draws), squeeze=False)[:, 0]
        for ax, (parameter, by_model) in zip(panels, draws.items(), strict=True):
            entries = []
            for name, values in by_model.items():
                colour = _colour(fits, name)
                heights, edges = np.histogram(values, 25, density=True)
                entries.append(
                    (ax.stairs(heights, edges, fill=True, alpha=0.45, color=colour), name)
                )
            ax.set(xlabel=literal(parameter), ylabel="density")
            legend(ax, entries)


def _colour(fits: Mapping[str, Result], name: str) -> str:
    return f"C{list(fits).index(name)}"


def rounded(value: float) -> str:
    """Write a figure to three digits, or whole if it has more."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _element(tag: str, text: object, attributes: str = "") -> str:
    return f"<{tag}{attributes}>{escape(str(text))}</{tag}>"


def _generator(command: str) -> str:
    return f'<meta name="generator" content="{escape(command)}">'
