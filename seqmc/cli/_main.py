"""Parsing the command line, and turning errors into a line and an exit status.

A command is a module with ``register(commands)``, which adds its parser and sets ``run``. It
imports the library inside ``run``, so that ``--help`` and mistakes are answered at once.
"""

from __future__ import annotations

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from seqmc import __version__
from seqmc._errors import CollapseError, DataError, ModelError
from seqmc.cli import _bold, _compare, _demo, _dipoles, _fit, _study
from seqmc.cli._output import one_line

_COMMANDS = (_demo, _fit, _compare, _dipoles, _bold, _study)


class _Parser(argparse.ArgumentParser):
    """A parser that reports a mistake in one line, and takes no abbreviated options."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"seqmc: error: {one_line(message)}. See '{self.prog} --help'.\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line.

    Parameters
    ----------
    argv : sequence of str, optional
        The arguments after the program's name. By default those of the process.

    Returns
    -------
    int
        The exit status: 0 on success, 2 for bad input, 130 after Ctrl-C.
    """
    parser = _Parser(prog="seqmc", description="Sequential Monte Carlo for state-space models.")
    parser.add_argument("--version", action="version", version=f"seqmc {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in _COMMANDS:
        command.register(commands)
    try:
        arguments = parser.parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            arguments.run(arguments)
        sys.stdout.flush()
    except KeyboardInterrupt as stop:
        # Its message tells where the work so far is.
        print(f"seqmc: interrupted. {one_line(str(stop))}".removesuffix(". "), file=sys.stderr)
        return 130
    except BrokenPipeError:
        # The reader has left, as `head` does. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ModelError, DataError, CollapseError, OSError, MemoryError) as error:
        text = " ".join([str(error) or type(error).__name__, *getattr(error, "__notes__", ())])
        print(f"seqmc: error: {one_line(text)}", file=sys.stderr)
        return 2
    return 0


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"seqmc: warning: {one_line(str(message))}", file=sys.stderr)
