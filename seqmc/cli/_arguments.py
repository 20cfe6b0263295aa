"""Types and options that several commands have."""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable


def seconds(text: str) -> float:
    """Read a time. Argparse shows this function's name when the text is not one."""
    if not math.isfinite(value := float(text)):
        raise ValueError(text)
    return value


def at_least(least: int) -> Callable[[str], int]:
    """Return a reader of whole numbers from ``least`` up."""

    def integer(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"must be at least {least}, not {text}")
        return int(text)

    return integer


def positive(text: str) -> float:
    """Read a finite number above 0."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"must be a positive number, not {text!r}")
    return value


def assignment(text: str) -> tuple[str, str]:
    """Read ``NAME=VALUE``."""
    name, _, value = (part.strip() for part in text.partition("="))
    if not name or not value:
        raise argparse.ArgumentTypeError(f"must be like NAME=VALUE, not {text!r}")
    return name, value


def add_seed_option(parser: argparse.ArgumentParser, default: int | None = None) -> None:
    """Add ``--seed``."""
    purpose = "makes the run repeatable" + " (default: %(default)s)" * (default is not None)
    parser.add_argument("--seed", metavar="N", type=at_least(0), default=default, help=purpose)
