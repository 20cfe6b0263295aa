"""Write netCDF-4 so that a full disk is an ordinary error.

HDF5 does not survive a write that fails: it goes on to crash the process, and with it the result
that was to be saved. So it writes through a file that never fails, and the error is raised between
two variables, where HDF5 can still close that file.
"""

from __future__ import annotations

import io
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import xarray as xr


class _ForgivingFile(io.FileIO):
    """A file that notes an error in ``failure``, and keeps later writes in memory.

    They cannot be dropped: HDF5 reads its own records back, and crashes if they are gone.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self.failure: BaseException | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def write(self, data: Any) -> int:
        left = whole = memoryview(data).cast("B")
        try:
            while left and not self._unwritten:
                left = left[super().write(left) :]
        except OSError as error:
            self.failure = error.with_traceback(None)  # Its frames would hold HDF5's buffer.
        if left:
            self._unwritten.append((self.tell(), bytes(left)))
            self.seek(len(left), io.SEEK_CUR)
        return len(whole)

    def readinto(self, buffer: Any) -> int:
        view, start = memoryview(buffer).cast("B"), self.tell()
        count = super().readinto(view) or 0
        view[count:] = bytes(len(view) - count)
        for offset, data in self._unwritten:
            first, last = max(start, offset), min(start + len(view), offset + len(data))
            if first < last:
                view[first - start : last - start] = data[first - offset : last - offset]
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0

    def check(self) -> None:
        """Raise the failure, if there has been one."""
        if self.failure:
            raise self.failure


class _Variables:
    """What xarray hands each variable to. It stops at a failure, so that little is kept."""

    def __init__(self, file: _ForgivingFile) -> None:
        self._file = file

    def add(self, source: Any, target: Any) -> None:
        self._file.check()
        target[...] = source


def _write(file: _ForgivingFile, groups: Iterable[tuple[str | None, xr.Dataset]]) -> None:
    import h5netcdf

    # From HDF5 1.10 on the index of a variable's chunks has a checksum. A damaged one without it
    # reads as missing values.
    with file, h5netcdf.File(file, "w", libver=("v110", "v110")) as root:
        for name, group in groups:
            store = xr.backends.H5NetCDFStore(root, group=name, mode="w")
            group.dump_to_store(store, writer=_Variables(file))
    file.check()


def write_netcdf(path: Path, groups: Iterable[tuple[str | None, xr.Dataset]]) -> None:
    """Write named groups of NumPy arrays to a new file. The root's name is None."""
    # Ctrl-C inside `write` would be a failed write too. Only the main thread receives it.
    file = _ForgivingFile(path)
    with ThreadPoolExecutor(1) as thread:
        try:
            thread.submit(_write, file, groups).result()
        except KeyboardInterrupt as interrupt:
            file.failure = interrupt
            raise
