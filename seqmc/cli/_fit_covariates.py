"""The tables of ``seqmc fit --interpolate``: inputs at times of their own."""

from __future__ import annotations

import argparse
import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from seqmc._errors import DataError, quoted

if TYPE_CHECKING:
    from seqmc.io._tables.series import Reading, SeriesFile


class Covariates:
    """Finds inputs among the tables' columns. A table without the units' column serves them all."""

    def __init__(self, arguments: argparse.Namespace, reading: Reading) -> None:
        from seqmc.io._tables.series import SeriesFile

        # Where the data's header and sheet are says nothing of another file.
        reading = dataclasses.replace(reading, header=None, sheet=None, time=None)
        self.files = [SeriesFile(path, reading, arguments.units) for path in arguments.interpolate]
        self.held, self.dim = arguments.hold, arguments.units
        for file in self.files:
            if arguments.time and self._position(file, arguments.time) is not None:
                file.clock = [file.position(arguments.time)]
            if not file.clock:
                raise DataError(
                    f"{file.table.name} has no column of times to interpolate along, only "
                    f"{quoted(file.names)}. Call one of them 'time'."
                )

    @staticmethod
    def _position(file: SeriesFile, name: str) -> int | None:
        from seqmc.models._time.headers import match_columns

        return file.position(name) if match_columns([name], file.names) else None

    def _columns(self, name: str) -> tuple[SeriesFile, list[int]] | None:
        """Find an input's column, or the numbered columns of a vector, such as u1, u2 and so on."""
        for file in self.files:
            if (column := self._position(file, name)) is not None:
                return file, [column]
            numbers = range(len(file.names) + 1)
            found = (self._position(file, f"{name}_{number}") for number in numbers)
            if columns := [each for each in found if each is not None]:
                return file, columns
        return None

    def has(self, name: str) -> bool:
        """Tell whether a table has an input."""
        return self._columns(name) is not None

    def take(self, name: str) -> Any:
        """Return an input that a table has."""
        from seqmc.models._inputs.interpolated import Interpolated

        found = self._columns(name)
        assert found is not None
        file, columns = found
        frame = file.frame({str(k): column for k, column in enumerate(columns)}, numeric=True)
        values = frame["0"] if len(columns) == 1 else frame
        return Interpolated(values, "previous" if name in self.held else "linear")

    def example(self, values: Any) -> Any:
        """Return an input as one unit has it, for its type."""
        from seqmc.models._inputs.interpolated import Interpolated
        from seqmc.models._inputs.units import has_units, split

        if isinstance(values, Interpolated) and self.dim and has_units(values.series, self.dim):
            return dataclasses.replace(
                values, series=split(values.series, self.dim, "a table")[1][0]
            )
        return values

    def _taken(self, inputs: Mapping[str, Any]) -> dict[str, tuple[SeriesFile, list[int]]]:
        from seqmc.models._inputs.interpolated import Interpolated

        found = {k: self._columns(k) for k, v in inputs.items() if isinstance(v, Interpolated)}
        return {name: each for name, each in found.items() if each}

    def check_used(self, inputs: Mapping[str, Any]) -> None:
        """Refuse options that have had no effect."""
        taken = self._taken(inputs)
        for name in (name for name in self.held if name not in taken):
            raise DataError(
                f"--hold names {name!r}, but the interpolated inputs are {quoted(taken)}."
            )
        for file in self.files:
            if all(file is not source for source, _ in taken.values()):
                raise DataError(
                    f"No model takes an input from {file.table.name}, which has the columns "
                    f"{quoted(file.names)}. A column of the data with the same name comes first."
                )

    def notes(self, inputs: Mapping[str, Any]) -> list[str]:
        """Say where each interpolated input was found."""
        return [
            f"{file.table.name}: {name} {'held' if name in self.held else 'interpolated'} from "
            f"{quoted(file.names[i] for i in columns)}."
            for name, (file, columns) in self._taken(inputs).items()
        ]
