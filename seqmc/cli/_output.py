"""What the commands share: the output directory, and printing."""

from __future__ import annotations

import argparse
import os
import shutil
import tempfile
import textwrap
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from seqmc.io._storage.files import check_target, needing_room, sync

if TYPE_CHECKING:
    import pandas as pd


def add_output_options(
    parser: argparse.ArgumentParser,
    purpose: str,
    default: str | None = None,
    required: bool = False,
) -> None:
    """Add ``--out`` and ``--overwrite``."""
    parser.add_argument(
        "--out", metavar="DIR", type=_directory, default=default, required=required, help=purpose
    )
    parser.add_argument("--overwrite", action="store_true", help="replace existing files in DIR")


def prepare_output(
    directory: Path,
    names: Iterable[str],
    *,
    overwrite: bool,
    is_replaceable: Callable[[Path], bool] = lambda path: False,
) -> None:
    """Make the directory and check that the named files may be written. Call it before any work."""
    if directory.exists() and not directory.is_dir():
        raise NotADirectoryError(f"--out needs a directory, and {directory} is a file.")
    try:
        directory.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OSError(f"Cannot make the directory {directory}: {error.strerror}.") from error
    for path in (directory / name for name in names):
        check_target(path, overwrite=True)
        if os.path.lexists(path) and not (overwrite or is_replaceable(path)):
            raise FileExistsError(
                f"{path} already exists. Add --overwrite to replace it, or choose another --out."
            )


def resume_folder(directory: Path) -> Path:
    """Return where a command keeps its finished work until it ends."""
    folder = directory / ".seqmc-blocks"
    if folder.is_symlink() or folder.is_file():
        raise FileExistsError(f"{folder} is in the way of this command's own folder. Move it.")
    return folder


@contextmanager
def publish(directory: Path, names: Sequence[str], *, overwrite: bool) -> Iterator[Path]:
    """Yield a folder to write the named files in, and then move them into place together.

    A job that stops before then can be run again, and leaves an earlier job's files as they were.
    """
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=directory) as name:
        with needing_room(directory):
            yield (staged := Path(name))
            for path in filter(Path.is_file, staged.iterdir()):
                sync(path)
        for name in names:
            check_target(directory / name, overwrite=overwrite)
        for name in names:
            if (staged / name).exists():
                (staged / name).replace(directory / name)
            else:  # An earlier run's file would pass for one of this run.
                (directory / name).unlink(missing_ok=True)


@contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """Show warnings as they come, and keep their text."""
    noted: list[str] = []
    show = warnings.showwarning

    def note(message: Warning | str, *details: Any, **options: Any) -> None:
        noted.append(str(message))
        show(message, *details, **options)

    with warnings.catch_warnings():
        warnings.showwarning = note
        yield noted


def one_line(text: str) -> str:
    """Return text without line breaks or the control characters that steer a terminal."""
    return "".join(c if c.isprintable() else "?" for c in " ".join(text.split()))


def print_comparison(table: pd.DataFrame) -> None:
    """Print the numbers of a `compare` table, and below them its warnings."""
    from seqmc.evaluation._comparison.compare import format_comparison

    cells, notes = format_comparison(table)
    rows = [[one_line(cell) for cell in row] for row in [cells.columns, *cells.to_numpy()]]
    name_width, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    for name, *numbers in rows:
        print(name.ljust(name_width), *map(str.rjust, numbers, widths), sep="  ")
    if notes:
        print("\nWarnings")
    width = max(40, min(100, shutil.get_terminal_size().columns))
    for note in notes:
        print(textwrap.fill(one_line(note), width, initial_indent="  ", subsequent_indent="    "))


def _directory(text: str) -> Path:
    if not text:
        raise argparse.ArgumentTypeError("the directory's name is empty")
    return Path(text)
