"""The results of finished tasks, on disk, so that a stopped job can resume."""

from __future__ import annotations

import hashlib
import pickle
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc import __version__
from seqmc.io._storage.archives import read_archive, write_archive
from seqmc.io._storage.files import PathLike, check_target


def _seal(key: str, arrays: Mapping[str, NDArray[Any]]) -> bytes:
    """Return a digest that ties arrays to their task."""
    digest = hashlib.sha256(key.encode())
    for name, array in arrays.items():
        digest.update(repr((name, array.dtype.str, array.shape)).encode())
        digest.update(array.tobytes())
    return digest.hexdigest().encode()


class Store:
    """A folder with an ``.npz`` file per task, named by a digest of what the task was."""

    def __init__(self, folder: PathLike, identity: str, items: Sequence[Any]) -> None:
        if not identity:
            raise ValueError("A store needs an identity, to tell one job's results from another's.")
        self.folder = Path(folder).expanduser()
        # An item is pickled only to be hashed. Equal items that pickle apart are computed again.
        self._keys = [
            hashlib.sha256(pickle.dumps((__version__, identity, item), protocol=4)).hexdigest()
            for item in items
        ]
        if self.folder.exists() and not self.folder.is_dir():
            raise NotADirectoryError(f"{self.folder} is a file. Saved blocks need a directory.")
        self.folder.mkdir(parents=True, exist_ok=True)
        check_target(self.folder / "block.npz", overwrite=True)

    def _path(self, index: int) -> Path:
        return self.folder / f"block-{index:05d}-{self._keys[index][:16]}.npz"

    def _read(self, index: int) -> dict[str, NDArray[Any]] | None:
        arrays, seal = read_archive(self._path(index)) or ({}, b"")
        return arrays if seal == _seal(self._keys[index], arrays) else None

    def load(self) -> dict[int, dict[str, NDArray[Any]]]:
        """Return, by index, the results that are there and whole."""
        found = {index: self._read(index) for index in range(len(self._keys))}
        return {index: arrays for index, arrays in found.items() if arrays is not None}

    def save(self, index: int, result: Mapping[str, Any]) -> dict[str, NDArray[Any]]:
        """Write a task's result, and return it as `load` would."""
        arrays = {name: np.asarray(value) for name, value in result.items()}
        write_archive(self._path(index), arrays, _seal(self._keys[index], arrays), overwrite=True)
        return arrays
