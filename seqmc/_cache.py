"""Object code on disk, so that a second process compiles nothing.

The cache is only ever a short cut: an entry that is damaged or cannot be read is built again, and
one that cannot be written is left out. That is also why processes need no lock to keep the folder
small: any of them may delete any entry at any time.
"""

from __future__ import annotations

import hashlib
import math
import os
import re
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import platformdirs

from seqmc._errors import DataError

_DIGEST_SIZE = hashlib.sha256().digest_size
_DEFAULT_MEGABYTES = 256
#: The share of the limit that trimming leaves free, so that few writes need to list the folder.
_HEADROOM = 0.1
#: An entry, or one that is being written. Nothing else in the folder is ever deleted.
_OWN_NAME = re.compile(r"[0-9a-f]{64}\.bin|tmp\w{8}\.tmp")
#: The bytes that this process has written to a folder since it last trimmed it.
_written: dict[Path, int] = {}


@dataclass
class Statistics:
    """How many native kernels this process has asked for, by where they came from."""

    compiled: int = 0
    from_disk: int = 0
    from_memory: int = 0


statistics = Statistics()


def directory() -> Path:
    """Return the root of the cache: ``SEQMC_CACHE_DIR``, or else the user's cache folder."""
    chosen = os.environ.get("SEQMC_CACHE_DIR") or platformdirs.user_cache_dir("seqmc")
    return Path(chosen).expanduser()


def _limit() -> float:
    """Return the most bytes that the entries may take."""
    setting = os.environ.get("SEQMC_CACHE_MB") or _DEFAULT_MEGABYTES
    try:
        megabytes = float(setting)
    except ValueError:
        megabytes = math.nan
    if not megabytes >= 0:
        raise DataError(
            f"SEQMC_CACHE_MB must be a number of megabytes, such as {_DEFAULT_MEGABYTES}, or inf "
            f"for no limit, not {setting!r}."
        )
    return 1e6 * megabytes


def _path(key: str) -> Path:
    return directory() / "kernels" / f"{key}.bin"


def _checksum(key: str, code: bytes) -> bytes:
    return hashlib.sha256(key.encode() + code).digest()


def read(key: str) -> bytes | None:
    """Return the code that is stored under a key, or None if there is none intact."""
    try:
        entry = _path(key).read_bytes()
    except OSError:
        return None
    checksum, code = entry[:_DIGEST_SIZE], entry[_DIGEST_SIZE:]
    if checksum != _checksum(key, code):
        return None
    # The time of change marks the last use, since many file systems keep no time of access.
    with suppress(OSError):
        os.utime(_path(key))
    return code


def write(key: str, code: bytes) -> None:
    """Store code under a key, if the folder allows it. A reader sees all of it or nothing."""
    path, limit, size = _path(key), _limit(), _DIGEST_SIZE + len(code)
    with suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor, temporary = tempfile.mkstemp(dir=path.parent, suffix=".tmp")
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(_checksum(key, code) + code)
            Path(temporary).replace(path)
        finally:
            Path(temporary).unlink(missing_ok=True)
        written = _written.get(path.parent)
        if written is not None and written + size <= _HEADROOM * limit:
            _written[path.parent] = written + size
        else:
            _trim(path.parent, (1 - _HEADROOM) * limit)
            _written[path.parent] = 0


def _trim(folder: Path, room: float) -> None:
    """Keep the most recently used entries that fit in ``room`` bytes, and delete the others."""
    entries = []
    for path in folder.iterdir():
        if _OWN_NAME.fullmatch(path.name):
            with suppress(OSError):
                status = path.stat()
                entries.append((status.st_mtime_ns, status.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        room -= size
        if room < 0:
            with suppress(OSError):
                path.unlink()
