"""Checkpoints on disk: a tree of plain values and arrays, as an ``.npz`` file.

The member ``tree`` is JSON text, in which ``{"/array": name}`` stands for the member of that name.
The zip file's comment gives the format.
"""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from seqmc._errors import DataError
from seqmc.io._storage.archives import read_archive, write_archive

#: The newest format that this version reads.
FORMAT_VERSION = 1
_ARRAY = "/array"

Tree = dict[str, Any]


def write_checkpoint(path: Path, tree: Mapping[str, Any], *, overwrite: bool) -> None:
    """Write a tree atomically."""
    arrays: dict[str, Any] = {}

    def member(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        arrays[name := str(len(arrays))] = value
        return {_ARRAY: name}

    text = json.dumps(tree, default=member)
    arrays["tree"] = np.frombuffer(text.encode(), np.uint8)
    comment = f"seqmc checkpoint, format {FORMAT_VERSION}".encode()
    write_archive(path, arrays, comment, overwrite=overwrite)


def read_checkpoint(path: Path) -> Tree:
    """Read a tree, or raise a `DataError` that says why not."""
    try:
        path.open("rb").close()
    except OSError as error:
        raise DataError(f"Cannot read the checkpoint {path}: {error.strerror}.") from None
    arrays, comment = read_archive(path) or ({}, b"")
    stamp = re.fullmatch(rb"seqmc checkpoint, format (\d+)", comment)
    if stamp and int(stamp[1]) > FORMAT_VERSION:
        raise DataError(
            f"{path} is in format {int(stamp[1])}, written by a newer seqmc; this one reads up to "
            f"format {FORMAT_VERSION}. Upgrade seqmc."
        )
    if not stamp or "tree" not in arrays:
        raise DataError(
            f"{path} is not a seqmc checkpoint, or is truncated or damaged. It was left as it is: "
            "move it away, or name another file."
        )
    tree: Tree = json.loads(
        arrays["tree"].tobytes(),
        object_hook=lambda each: arrays[each[_ARRAY]] if _ARRAY in each else each,
    )
    return tree


def pack_times(times: list[Any]) -> Tree:
    """Turn a stream's labels into an array, and the name of their type."""
    index = pd.Index(times)
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iufmM":
        return {"type": str(index.dtype), "values": index.to_numpy()}
    if index.inferred_type == "date":
        return {"type": "date", "values": np.array(times, "datetime64[D]")}
    if index.inferred_type not in ("string", "period", "datetime64"):
        raise DataError(
            f"A checkpoint cannot hold times such as {times[-1]!r}. Use numbers or dates."
        )
    return {"type": str(index.dtype), "values": np.array([str(each) for each in times])}


def unpack_times(packed: Tree) -> list[Any]:
    """Undo `pack_times`."""
    values, kind = packed["values"], packed["type"]
    return list(values.tolist() if kind in ("date", "str", "object") else pd.Index(values, kind))
