"""Writing files so that a failure never damages an earlier one."""

from __future__ import annotations

import csv
import errno
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    import pandas as pd

PathLike: TypeAlias = str | os.PathLike[str]


def check_target(path: Path, *, overwrite: bool) -> None:
    """Raise an ``OSError`` that says why, if a file may not be written at `path`."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a directory. Give the name of a file.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: there is no directory {path.parent}.")
    if not os.access(path.parent, os.W_OK | os.X_OK):
        raise PermissionError(f"Cannot write {path}: the directory {path.parent} is read-only.")
    if not overwrite and os.path.lexists(path):
        raise FileExistsError(f"{path} already exists. Pass overwrite=True to replace it.")


@contextmanager
def needing_room(target: Path) -> Iterator[None]:
    """Have the error of a full disk name `target`, and not a temporary file."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        message = (
            f"Cannot write {target}: {os.strerror(error.errno)}. What was there before is "
            "unchanged. Make room, or write elsewhere."
        )
        raise OSError(error.errno, message) from error


def sync(path: Path) -> None:
    """Wait until a file is on the disk. Some file systems only now report that they are full."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())


@contextmanager
def atomic_write(path: PathLike, *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a temporary path, and move the file written there to `path` once it is whole.

    The temporary name keeps the target's extension, for writers that choose a format by it.
    """
    target = Path(path).expanduser()
    check_target(target, overwrite=overwrite)
    partial = target.with_name(f".partial-{uuid.uuid4().hex[:12]}-{target.name[-40:]}")
    try:
        with needing_room(target):
            yield partial
            sync(partial)
        # Another run may have made the file while this one was writing.
        check_target(target, overwrite=overwrite)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: PathLike, text: str, *, overwrite: bool = False) -> None:
    """Write UTF-8 text atomically."""
    with atomic_write(path, overwrite=overwrite) as partial:
        partial.write_text(text, encoding="utf-8", errors="replace")


def csv_cell(value: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if isinstance(value, str) and (
        value.startswith(("\t", "\r", "\n")) or value.lstrip().startswith(("=", "+", "-", "@"))
    ):
        return f"'{value}"
    return value


def write_csv(path: PathLike, table: pd.DataFrame, *, overwrite: bool = False) -> None:
    """Write a table's columns, without its index, atomically. Missing values are empty cells."""
    cells = table.astype(object).where(table.notna(), "")
    with (
        atomic_write(path, overwrite=overwrite) as partial,
        partial.open("w", encoding="utf-8", errors="replace", newline="") as file,
    ):
        rows = [table.columns, *cells.itertuples(index=False)]
        csv.writer(file).writerows([csv_cell(value) for value in row] for row in rows)
