"""The result of a search for the maximum likelihood."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable
from functools import cached_property
from html import escape
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from seqmc._compat import Result
from seqmc._errors import ModelError
from seqmc.evaluation._maximum.parts import LEVELS, Parts, Stored, deviations, listed

#: The most rows that are printed, and the most numbers of a fixed parameter.
_ROWS, _NUMBERS = 40, 6


class Maximum:
    """The parameters at which a model's likelihood is highest, with their standard errors.

    Get one from `maximize` or `load`. Printing it gives a summary.

    Attributes
    ----------
    log_likelihood : float
        Its value at ``params``, in nats. If particles estimate it, it comes from fresh runs that
        had no part in the search.
    mcse : float
        The Monte Carlo error of ``log_likelihood``; 0 if nothing is drawn.
    n_params : int
        The number of values that were estimated. A simplex of 3 counts 2, and fixed ones none.
    warnings : list of str
        The reasons to doubt the result, which `maximize` has also issued.
    """

    #: By this, code in lower layers knows one.
    _kind = "maximum"

    def __init__(
        self,
        parts: Parts,
        log_likelihood: float,
        mcse: float,
        n_params: int,
        warnings: Iterable[str],
    ) -> None:
        self._parts = parts
        self.log_likelihood, self.mcse = float(log_likelihood), float(mcse)
        self.n_params, self.warnings = int(n_params), list(map(str, warnings))

    @cached_property
    def params(self) -> dict[str, Any]:
        """The parameters, fixed and estimated, ready for ``sq.sample(params=...)``.

        Each is a number or an array. In a panel, one with a value for each unit is a Series, or
        with further dimensions a DataArray, labelled by unit.
        """
        return self._parts.params

    @property
    def aic(self) -> float:
        """Akaike's criterion, ``2 * n_params - 2 * log_likelihood``. Lower is better."""
        return 2 * self.n_params - 2 * self.log_likelihood

    @property
    def attrs(self) -> dict[str, Any]:
        """How it was found, such as the ``inner`` filter and the ``random_seed``."""
        return self._parts.attrs

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the continuous estimates, on the scale on which they are declared.

        It is the inverse of the observed information, and NaN where there is no standard error.
        """
        rows = self._parts.estimates
        labels = pd.Index(rows.parameter.tolist(), name="parameter")
        return pd.DataFrame(rows.covariance.copy(), labels, labels.rename(None))

    @property
    def unit_log_likelihood(self) -> pd.Series | None:
        """Each unit's part of a panel's ``log_likelihood``; None for one series."""
        by_unit = self._parts.by_unit
        return by_unit["log_likelihood"].to_series().copy() if by_unit else None

    @property
    def starts(self) -> pd.DataFrame:
        """A row for each start.

        It has a fresh ``log_likelihood`` where the start ended and its ``mcse``, the number of
        ``iterations``, whether it ``converged``, where its filter ``collapsed`` if it did, and
        the parameters at its end.
        """
        paths = self._parts.paths
        names = ("log_likelihood", "mcse", "iterations", "converged", "collapsed")
        ends = paths.value[np.arange(len(paths.value)), paths.iterations]
        tables = [
            pd.DataFrame({name: getattr(paths, name).tolist() for name in names}),
            pd.DataFrame(ends, columns=paths.label.tolist()),
        ]
        return pd.concat(tables, axis=1).rename_axis("start")

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return the estimates, their standard errors and Wald intervals.

        Parameters
        ----------
        level : float, default 0.95
            The intervals' confidence, up to 0.999.

        Returns
        -------
        DataFrame
            A row for each number of the estimated parameters and of the Deterministics of
            ``priors``, labelled as in ``beta[north]``. The columns are ``estimate``, ``se``,
            ``lower``, ``upper``, and a ``note`` that says why a row has no standard error.
            Intervals are symmetric on the unconstrained scale, so they stay within the support.
            They take the log-likelihood there for a parabola, which `profile` does not.
        """
        rows = self._parts.estimates
        if isinstance(level, bool) or not isinstance(level, Real) or not 0 < level <= LEVELS[-1]:
            raise ModelError(f"level must be above 0 and at most {LEVELS[-1]}; got {level!r}.")
        lower, upper = (
            _at_level(rows.value, ends, rows.level, level) for ends in (rows.lower, rows.upper)
        )
        columns = {"estimate": rows.value, "se": rows.se, "lower": lower, "upper": upper}
        index = pd.Index(rows.label.tolist(), name="parameter")
        return pd.DataFrame({**columns, "note": rows.note.tolist()}, index)

    def _headline(self) -> list[str]:
        """Say in a few lines how high the maximum is, and how it was found."""
        attrs, paths = self.attrs, self._parts.paths
        error = f" ± {self.mcse:.2g} (Monte Carlo error)" if self.mcse else ""
        kind = "an approximate" if attrs["evidence"] == "approximate" else "the"
        count, lost = len(paths.height), np.count_nonzero(paths.collapsed)
        search = f"{count} start{'s' * (count != 1)}" + f", of which {lost} collapsed" * bool(lost)
        lines = [
            f"Maximum of {kind} likelihood, by the filter {attrs['inner']!r} from {search}",
            f"log-likelihood {self.log_likelihood:.2f}{error}, AIC {self.aic:.2f}, "
            f"{self.n_params} parameter{'s' * (self.n_params != 1)}",
        ]
        if fixed := listed(attrs, "fixed_params"):
            values = (f"{k} = {_brief(self._parts.values[k].to_numpy())}" for k in fixed)
            lines.append(f"fixed: {', '.join(values)}")
        return lines

    def _cells(self) -> pd.DataFrame:
        """Return the summary as text, with the digits that each standard error warrants."""
        table = self.summary()
        rows = [
            [label, *(figure(x, se) for x in (value, se, lower, upper)), note]
            for label, value, se, lower, upper, note in table.itertuples()
        ]
        cells = pd.DataFrame(rows, columns=["parameter", "estimate", "se", "2.5%", "97.5%", "note"])
        return cells if table["note"].any() else cells.drop(columns="note")

    def _shown(self) -> tuple[pd.DataFrame, list[str]]:
        """Return the rows to print, and the lines below them."""
        cells, notes = self._cells(), [f"Warning: {each}" for each in self.warnings]
        more = [f"and {len(cells) - _ROWS} more rows in summary()"] * (len(cells) > _ROWS)
        return cells[:_ROWS], more + notes

    def __repr__(self) -> str:
        cells, notes = self._shown()
        table = "\n".join(aligned(cells, ("parameter", "note"))) if len(cells) else ""
        below = "\n".join(textwrap.fill(each, 100, subsequent_indent="  ") for each in notes)
        return "\n\n".join(filter(None, ["\n".join(self._headline()), table, below]))

    def _repr_html_(self) -> str:
        cells, notes = self._shown()
        head = "<br>".join(map(escape, self._headline()))
        table = cells.to_html(index=False, border=0) if len(cells) else ""
        return f"<p>{head}</p>{table}{''.join(f'<p>{escape(each)}</p>' for each in notes)}"

    def __reduce__(self) -> tuple[Any, ...]:
        numbers = self.log_likelihood, self.mcse, self.n_params
        return type(self), (Stored.of(self._parts), *numbers, self.warnings)

    def _as_result(self) -> Result:
        return Stored.of(self._parts).as_result()

    @classmethod
    def _from_result(cls, result: Result) -> Maximum:
        parts, attrs = Stored.from_result(result), result.attrs
        height = attrs["log_likelihood"], attrs["mcse"]
        return cls(parts, *height, attrs["n_params"], listed(attrs, "warnings"))


def _at_level(value: Any, ends: Any, levels: Any, level: float) -> Any:
    """Return one end of each interval, from those at the levels that were kept."""
    if level in levels:
        return ends[:, levels.tolist().index(level)]
    from scipy.interpolate import PchipInterpolator

    table, found = np.column_stack([value, ends]), np.full(len(value), np.nan)
    if (known := np.isfinite(table).all(axis=1)).any():
        curve = PchipInterpolator(deviations(np.append(0, levels)), table[known], axis=1)
        found[known] = curve(deviations(level))
    return found


def _brief(values: Any) -> str:
    if values.size > _NUMBERS:
        return f"{values.size} values"
    text = ", ".join(f"{each:.6g}" for each in values.flat)
    return f"[{text}]" if values.ndim else text


def figure(value: float, error: float) -> str:
    """Write a number as far as the third digit of its error, or to four digits without one."""
    if np.isnan(value):
        return ""
    if not (0 < error < np.inf and 0 < abs(value) < np.inf):
        return f"{value:.4g}" if abs(value) < 1e4 else f"{value:.7g}"
    last, first = (int(np.floor(np.log10(abs(x)))) for x in (error, value))
    if -5 < first < 9 and last > -7:
        return f"{value:.{max(2 - last, 1 - first, 0)}f}"
    return f"{value:.{min(max(first - last + 2, 1), 12)}e}"


def aligned(cells: pd.DataFrame, left: Iterable[str]) -> list[str]:
    """Return the lines of a table of text. Only the columns in ``left`` align left."""
    columns = []
    for name, texts in cells.items():
        column = [str(name), *texts]
        pad = str.ljust if name in left else str.rjust
        columns.append([pad(text, max(map(len, column))) for text in column])
    return ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]
