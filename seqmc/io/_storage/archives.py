"""Named arrays in a zip file, which has checksums and is read without running any code."""

from __future__ import annotations

import zipfile
from collections.abc import Mapping
from typing import Any

from numpy.lib.format import read_array, write_array
from numpy.typing import NDArray

from seqmc.io._storage.files import PathLike, atomic_write


def write_archive(
    path: PathLike, arrays: Mapping[str, NDArray[Any]], comment: bytes, *, overwrite: bool
) -> None:
    """Write an ``.npz`` file atomically."""
    with (
        atomic_write(path, overwrite=overwrite) as partial,
        zipfile.ZipFile(partial, "w") as archive,
    ):
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                write_array(file, array, allow_pickle=False)
        archive.comment = comment


def read_archive(path: PathLike) -> tuple[dict[str, NDArray[Any]], bytes] | None:
    """Return the arrays and the comment, or None if the file is missing, damaged or foreign."""
    arrays = {}
    try:
        with zipfile.ZipFile(path) as archive:
            for name in archive.namelist():
                with archive.open(name) as file:
                    arrays[name.removesuffix(".npy")] = read_array(file, allow_pickle=False)
                    if file.read(1):  # The checksum is compared only at a member's end.
                        return None
            return arrays, archive.comment
    except Exception:  # Damage shows as any of a dozen errors, and all have the same cure.
        return None
