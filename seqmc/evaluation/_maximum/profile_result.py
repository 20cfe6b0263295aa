"""A profile likelihood, and the interval that it gives."""

from __future__ import annotations

import json
import math
import textwrap
from collections.abc import Mapping
from html import escape
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from seqmc._compat import Result, groups_of, make_result
from seqmc.evaluation._maximum.maximum import figure
from seqmc.evaluation._maximum.parts import as_param, listed

#: What a summary says of an end that is not a crossing of the cut-off.
_ENDS = {
    "bound": "runs into a bound",
    "open": "does not close",
    "broken": "is where the likelihood fails",
}


class Profile:
    """The highest log-likelihood at each value of one quantity, and its confidence interval.

    Get one from `profile` or `load`. Printing it gives a summary.

    Attributes
    ----------
    name : str
        The quantity.
    level : float
        The interval's confidence.
    estimate, log_likelihood : float
        The top of the curve: the quantity's value there, and the height in nats.
    cutoff : float
        How far below the top the interval ends: 1.92 nats at 95%, and more with Monte Carlo error.
    se_stat, se_mc : float
        The statistical and the Monte Carlo error of ``estimate``, from the parabola at the top of
        a smoothed profile; NaN if it has none. An exact profile has NaN and 0.
    pieces : list of (float, float)
        The ranges of values that lie above the cut-off. Usually there is one.
    warnings : list of str
        The reasons to doubt the interval, which `profile` has also issued.
    attrs : dict
        How it was found, such as the filter ``inner`` and the ``random_seed``.
    """

    def __init__(self, groups: Mapping[str, xr.Dataset], attrs: Mapping[str, Any]) -> None:
        self._groups, self.attrs = dict(groups), dict(attrs)
        self.name, self.level = str(attrs["name"]), float(attrs["level"])
        self.estimate, self.log_likelihood = (
            float(attrs["estimate"]),
            float(attrs["log_likelihood"]),
        )
        self.cutoff = float(attrs["cutoff"])
        self.se_stat, self.se_mc = float(attrs["se_stat"]), float(attrs["se_mc"])
        self.pieces = [(low, high) for low, high in groups["pieces"]["value"].to_numpy().tolist()]
        self.warnings: list[str] = listed(attrs, "warnings")

    @property
    def interval(self) -> tuple[float, float]:
        """The lowest and the highest value above the cut-off. See `ends` and ``pieces``."""
        return self.pieces[0][0], self.pieces[-1][1]

    @property
    def ends(self) -> tuple[str, str]:
        """How the lower and the upper end of `interval` come about.

        ``"closed"`` is a crossing of the cut-off. ``"bound"`` is a bound of the support, up to
        which the profile stays above it. ``"open"`` means that it was still above at the last
        point; the end is then infinite, or the bound. At ``"broken"`` the likelihood fails.
        """
        kinds = json.loads(self.attrs["ends"])
        return kinds[0][0], kinds[-1][1]

    @property
    def points(self) -> pd.DataFrame:
        """A row for each value: its ``log_likelihood``, ``mcse`` and the other parameters."""
        group = self._groups["points"]
        columns = ["log_likelihood", "mcse", *map(str, group["label"].to_numpy())]
        table = np.column_stack([group["log_likelihood"], group["mcse"], group["others"]])
        return pd.DataFrame(table, pd.Index(group["value"].to_numpy(), name=self.name), columns)

    @property
    def curve(self) -> pd.Series:
        """The profile on a fine grid: through exact points, or smoothed among noisy ones."""
        group = self._groups["curve"]
        index = pd.Index(group["value"].to_numpy(), name=self.name)
        return pd.Series(
            group["log_likelihood"].to_numpy(), index, name="log_likelihood", copy=True
        )

    @property
    def params(self) -> dict[str, Any]:
        """The parameters at the maximum, as `Maximum.params` has them."""
        values = self._groups["params"]
        units = values.indexes.get(self.attrs.get("units"))
        return {
            str(name): as_param(each.to_numpy(), tuple(map(str, each.dims)), units)
            for name, each in values.data_vars.items()
        }

    def _lines(self) -> list[str]:
        finite = [x for x in (*self.interval, self.estimate) if math.isfinite(x)]
        error = min(np.ptp(finite) / 4, *(10 * abs(x) for x in finite if x), math.inf)
        pieces = " and ".join(f"{figure(a, error)} to {figure(b, error)}" for a, b in self.pieces)
        remarks = [f"in {len(self.pieces)} pieces"] * (len(self.pieces) > 1)
        for side, kind in zip(("lower", "upper"), self.ends, strict=True):
            remarks += [f"the {side} end {_ENDS[kind]}"] if kind in _ENDS else []
        kind = "an approximate" if self.attrs["evidence"] == "approximate" else "the"
        count = self._groups["points"].sizes["point"]
        lines = [
            f"Profile of {kind} likelihood for {self.name}, by the filter {self.attrs['inner']!r} "
            f"at {count} points",
            f"estimate {figure(self.estimate, error)}, log-likelihood {self.log_likelihood:.2f}",
            f"{100 * self.level:g}% interval {pieces}" + f" ({'; '.join(remarks)})" * bool(remarks),
            f"cut-off {self.cutoff:.2f} nats below the top",
        ]
        if self.se_mc:
            lines[-1] += ", allowing for Monte Carlo error"
        if self.se_mc > 0:
            lines.append(
                f"statistical error {self.se_stat:.3g}, Monte Carlo error {self.se_mc:.2g}, "
                f"smoothed on the {self.attrs['scale']} scale"
            )
        return lines

    def __repr__(self) -> str:
        notes = (textwrap.fill(f"Warning: {x}", 100, subsequent_indent="  ") for x in self.warnings)
        return "\n\n".join(filter(None, ["\n".join(self._lines()), "\n".join(notes)]))

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>Warning: {escape(each)}</p>" for each in self.warnings)
        table = self.points.to_html(border=0, max_cols=12, float_format="{:.6g}".format)
        return (
            f"<p>{'<br>'.join(map(escape, self._lines()))}</p>{notes}"
            f"<details><summary>points</summary>{table}</details>"
        )

    def _as_result(self) -> Result:
        return make_result({name: each.copy() for name, each in self._groups.items()}, self.attrs)

    @classmethod
    def _from_result(cls, result: Result) -> Profile:
        groups = groups_of(result)
        return cls({k: groups[k] for k in ("points", "curve", "pieces", "params")}, result.attrs)
