"""Matching a model's names to the columns of a table, as people type them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from seqmc._errors import DataError, quoted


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
