"""A result whose particles are too many for the memory, as a folder.

The folder is a Zarr hierarchy (format 3) with the group ``particles``. The other groups, and the
particles' coordinates, are in the netCDF file ``result.nc`` inside it.
"""

from __future__ import annotations

import json
import math
import os
import shutil
import tempfile
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from seqmc._errors import DataError
from seqmc._memory import in_units
from seqmc.io._storage.files import PathLike, check_target, needing_room, sync

RESULT, PARTICLES, SCRATCH = "result.nc", "particles", "scratch"
_CODECS = ["bytes", "crc32c"]


class StoreWriter:
    """Fills a hidden folder, which takes the store's name once it is complete."""

    def __init__(self, path: PathLike, *, overwrite: bool) -> None:
        self.path, self._overwrite = Path(path).expanduser().absolute(), overwrite
        self._check()
        self.token = uuid.uuid4().hex[:12]

    @property
    def partial(self) -> Path:
        """The hidden folder."""
        return self.path.with_name(f".partial-{self.token}-{self.path.name[-40:]}")

    def _check(self) -> None:
        check_target(self.path.with_name(f".{uuid.uuid4().hex}"), overwrite=True)
        if not os.path.lexists(self.path):
            return
        if self.path.is_symlink() or not (self.path / PARTICLES / "zarr.json").is_file():
            raise FileExistsError(f"{self.path} exists, and is no stored history. Name another.")
        if not self._overwrite:
            raise FileExistsError(
                f"{self.path} already exists. Pass sq.History(overwrite=True) to replace it."
            )

    def require(self, size: int) -> None:
        """Refuse a history that the disk cannot hold."""
        if size > (free := shutil.disk_usage(self.path.parent).free):
            raise OSError(
                f"The history needs {in_units(size)} in {self.path.parent}, and {in_units(free)} "
                "is free. Thin it with sq.History(every=...), or store it elsewhere."
            )

    def mapped(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
        """Return zeros in a nameless file beside the store, which the system pages in and out."""
        size = math.prod(shape) * dtype.itemsize
        if not size:
            return np.zeros(shape, dtype)
        self.require(size)
        with tempfile.TemporaryFile(dir=self.path.parent) as file:
            if hasattr(os, "posix_fallocate"):
                # A write to a mapped page that the disk has no room for would end the process.
                os.posix_fallocate(file.fileno(), 0, size)
            return np.asarray(np.memmap(file, dtype, "w+", shape=shape))

    def resume(self, token: str) -> None:
        """Go on in the hidden folder of an earlier run."""
        self.token = f"{int(token, 16):012x}"
        if not self.partial.is_dir():
            raise DataError(
                f"The checkpoint's unfinished history, {self.partial}, is gone. Delete the "
                "checkpoint to start again."
            )

    def _group(self, name: str) -> Any:
        import zarr

        return zarr.open_group(self.partial, mode="a", zarr_format=3).require_group(name)

    def write(
        self, group: str, variables: Mapping[str, xr.Variable], first: int, steps: int
    ) -> None:
        """Write some of ``steps`` steps, on the second axis. The first call sets the chunks."""
        from zarr.codecs import Crc32cCodec

        with needing_room(self.path):
            arrays = self._group(group)
            for name, variable in variables.items():
                if name not in arrays:
                    arrays.create_array(
                        name,
                        shape=(len(variable), steps, *variable.shape[2:]),
                        chunks=(1, *variable.shape[1:]),
                        dtype=variable.dtype,
                        compressors=Crc32cCodec(),
                        dimension_names=variable.dims,
                    )
                # A chunk of zeros is written too, so that a missing one always means damage.
                array = arrays[name].with_config({"write_empty_chunks": True})
                # One chunk a call: after an error Zarr goes on with the others, and leaves litter.
                for chain, values in enumerate(variable.to_numpy()):
                    array[chain, first : first + len(values)] = values

    def read(self, group: str, name: str, steps: slice) -> NDArray[Any]:
        """Read some steps back."""
        values: NDArray[Any] = self._group(group)[name][:, steps]
        return values

    def publish(self) -> None:
        """Give the folder its name. An earlier store goes only once this one is in its place."""
        shutil.rmtree(self.partial / SCRATCH, ignore_errors=True)
        with needing_room(self.path):
            for file in filter(Path.is_file, self.partial.rglob("*")):
                sync(file)
        self._check()
        earlier = self.path.with_name(f".replaced-{self.token}-{self.path.name[-40:]}")
        try:
            if self.path.exists():
                self.path.rename(earlier)
            self.partial.rename(self.path)
        except BaseException:
            if earlier.exists() and not self.path.exists():
                earlier.rename(self.path)
            raise
        shutil.rmtree(earlier, ignore_errors=True)

    def discard(self) -> None:
        """Remove what has been written."""
        shutil.rmtree(self.partial, ignore_errors=True)


def open_particles(folder: Path, labels: xr.Dataset) -> xr.Dataset:
    """Open a store's particles without reading them. ``labels`` has their coordinates and names."""
    import zarr

    damaged = DataError(f"{folder} is incomplete or damaged. Copy all of it, or fit again.")
    names = labels.attrs.get("stored_variables", [])
    try:
        # Zarr finds a codec by the name in the file, and some codecs would run code.
        for file in (folder / PARTICLES).glob("*/zarr.json"):
            if [each["name"] for each in json.loads(file.read_bytes())["codecs"]] != _CODECS:
                raise damaged
        options: dict[str, Any] = {"zarr_format": 3, "mode": "r"}
        group = zarr.open_group(folder / PARTICLES, use_consolidated=False, **options)
        arrays: list[Any] = [group[name] for name in names]
        if not arrays or any(each.nchunks_initialized != each.nchunks for each in arrays):
            raise damaged
        options |= {"consolidated": False, "decode_cf": False, "cache": False}
        particles = xr.open_dataset(folder.absolute() / PARTICLES, engine="zarr", **options)
        return particles[names].assign_coords(labels.coords)
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise damaged from error
