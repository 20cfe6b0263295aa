"""Matching a model's names to the columns of a table, as people type them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import pandas as pd

from seqmc._errors import DataError, quoted, warn
from seqmc.models import _times

_TIME_NAMES = {"time", "date", "datetime", "timestamp", "year"}


def column_key(name: object) -> str:
    """Return what is left of a column's name without case, spacing and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", str(name)).casefold())


def match_columns(names: Iterable[Any], columns: Iterable[Any]) -> dict[Any, Any]:
    """Map names to their columns: the one spelled alike, or else the one with the same key."""
    names, columns = list(names), list(columns)
    matched = {name: name for name in names if name in columns}
    for name in names:
        if name in matched or not (key := column_key(name)):
            continue
        found = [c for c in columns if column_key(c) == key and c not in matched.values()]
        if len(found) > 1:
            raise DataError(f"The columns {quoted(found)} could each be {name!r}. Rename one.")
        if found and sum(column_key(other) == key for other in names) == 1:
            matched[name] = found[0]
    return matched


def indexed_by_time(table: pd.DataFrame, taken: Iterable[Any]) -> pd.DataFrame:
    """Index a table of numbered rows by its column of times, unless the model has taken that."""
    if not table.index.equals(pd.RangeIndex(len(table))) or table.empty:
        return table
    used = match_columns(taken, table.columns).values()
    kinds = zip(table.columns, table.dtypes, strict=True)
    found = [c for c, dtype in kinds if dtype.kind == "M" or column_key(c) in _TIME_NAMES]
    found = [c for c in found if c not in used]
    if not found or len(found) == table.shape[1]:
        return table
    if list(map(column_key, found)) == ["year"]:
        found += [c for c in table if column_key(c) in ("quarter", "month", "week", "day")]
    if len(found) > 1:
        warn(
            f"The columns {quoted(found)} look like times, but the rows were taken as equal steps "
            "in their order. Make the time the index, or drop those columns."
        )
        return table
    table = table.set_index(found[0])
    table.index = _times.plain_index(table.index)
    try:
        _times.check_order(table.index)
    except DataError as error:
        raise DataError(f"{error} If {found[0]!r} is not the time, drop that column.") from None
    return table
