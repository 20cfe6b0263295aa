"""Object code on disk, so that a second process compiles nothing.

The cache is only ever a short cut: an entry that is damaged or cannot be read is built again, and
one that cannot be written is left out.
"""

from __future__ import annotations

import hashlib
import os
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import platformdirs

_DIGEST_SIZE = hashlib.sha256().digest_size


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
    return code if checksum == _checksum(key, code) else None


def write(key: str, code: bytes) -> None:
    """Store code under a key, if the folder allows it. A reader sees all of it or nothing."""
    path = _path(key)
    with suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor, temporary = tempfile.mkstemp(dir=path.parent, suffix=".tmp")
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(_checksum(key, code) + code)
            Path(temporary).replace(path)
        finally:
            Path(temporary).unlink(missing_ok=True)
