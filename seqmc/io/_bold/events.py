"""The events of an fMRI experiment, from BIDS files, FSL files or data frames."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from seqmc._errors import DataError, quoted, suggest, warn
from seqmc.io._tables.reader import read_table
from seqmc.io._tables.table import Table, text_column
from seqmc.models._bold.experiment import Experiment

#: The type of the events in a table that names none.
UNNAMED = "stimulus"
SHORTEST_TR, LONGEST_TR = 0.01, 30.0
_RESTING = {"rest", "baseline", "fixation", "null"}


def tr_fault(tr: Any) -> str | None:
    """Say why a value cannot be a repetition time in seconds, if it cannot."""
    if isinstance(tr, bool) or not isinstance(tr, Real):
        return f"is {tr!r}, not a number of seconds"
    seconds = float(tr)
    if SHORTEST_TR <= seconds <= LONGEST_TR:
        return None
    if LONGEST_TR < seconds <= 1000 * LONGEST_TR:
        return f"is {seconds:g} s, which looks like milliseconds ({seconds / 1000:g} s)"
    return f"is {seconds:g} s, but must be between {SHORTEST_TR:g} and {LONGEST_TR:g} s"


def per_run(events: Any) -> list[Any]:
    """Return a list with the events of each run."""
    single = isinstance(events, str | os.PathLike | pd.DataFrame | Mapping)
    return [events] if single or not isinstance(events, Iterable) else list(events)


def check_counts(runs: int, events: Sequence[Any]) -> None:
    """Refuse unequal numbers of runs and event tables."""
    if runs != len(events) or not runs:
        files = [str(each) for each in events if isinstance(each, str | os.PathLike)]
        listed = f" ({', '.join(files)})" if files else ""
        raise DataError(
            f"There are {runs} run(s) but {len(events)} events table(s){listed}. Give one for each "
            "run, in the same order; repeat it if runs share their timing."
        )


def _as_table(source: Any, name: str) -> Table:
    if isinstance(source, str | os.PathLike):
        return read_table(source, expected=("onset", "duration"))
    if not isinstance(source, pd.DataFrame):
        raise DataError(f"{name} must be a path or a DataFrame; got {type(source).__name__}.")

    def text(value: Any) -> str:
        if pd.isna(value) is True:
            return ""
        if isinstance(value, pd.Timedelta):
            value = value.total_seconds()
        if isinstance(value, float | np.floating):
            return str(float(value)).removesuffix(".0")
        return str(value).strip()

    unnamed = list(source.columns) == list(range(source.shape[1]))
    return Table(
        name=name,
        header=None if unnamed else tuple(map(str, source.columns)),
        columns=tuple(text_column(map(text, cells)) for _, cells in source.items()),
        lines=list(source.index),
        unit="row",
    )


def _required(table: Table, name: str) -> int:
    if (column := table.find(name)) is None:
        header = table.header or ()
        raise DataError(
            f"{table.name} has no column {name!r}, only {quoted(header)}.{suggest(name, header)} "
            "Events need 'onset' and 'duration' in seconds; a duration of 0 is a brief event."
        )
    return column


def _columns(table: Table, notes: list[str]) -> pd.DataFrame:
    """Return the events as the table has them, indexed by their place in it."""
    types = [UNNAMED] * len(table)
    weight: int | None
    if table.header is None:
        if len(table.columns) != 3:
            raise DataError(
                f"{table.name} has {len(table.columns)} column(s) and no header. Name the columns "
                "'onset' and 'duration', or give FSL's three: onset, duration and weight."
            )
        onset, duration, weight = 0, 1, 2
        notes.append("Tables without a header were read as FSL's onset, duration and weight.")
    else:
        onset, duration = _required(table, "onset"), _required(table, "duration")
        weight = table.find("modulation")
        if weight is None and (weight := table.find("amplitude")) is not None:
            notes.append(f"{table.name}: the column 'amplitude' was read as 'modulation'.")
        if (run := table.find("run")) is not None and len(set(table.columns[run]) - {""}) > 1:
            raise DataError(
                f"{table.name} holds several runs, going by its column 'run'. Give one table for "
                "each run, or remove that column."
            )
        if (kind := table.find("trial_type")) is not None:
            labels = (" ".join(cell.split()) for cell in table.columns[kind])
            types = ["n/a" if label.lower() in ("", "n/a") else label for label in labels]
    columns = {
        "onset": table.numbers(onset),
        "duration": table.numbers(duration),
        "amplitude": 1.0 if weight is None else table.numbers(weight),
        "trial_type": types,
    }
    return pd.DataFrame(columns, index=[table.place(row) for row in range(len(table))])


def _check_units(events: pd.DataFrame, name: str, volumes: int, tr: float, start: float) -> None:
    """Refuse times that cannot be seconds from the start of this run."""
    length, onsets = volumes * tr, events["onset"].to_numpy()
    run = f"the run lasts {length:g} s ({volumes} volumes of {tr:g} s)"
    if np.mean(onsets >= start + length) > 0.5:
        advice = "Check the TR, and that onsets are seconds from this run's first volume."
        if 10 * length < onsets.max() < 1000 * length and np.ptp(onsets) > length:
            advice = "They look like milliseconds: give onsets and durations in seconds."
        raise DataError(
            f"{name}: most onsets are past the end of the run. They reach {onsets.max():g}, and "
            f"{run}. {advice}"
        )
    gaps, typical = np.diff(np.unique(onsets)), events["duration"].fillna(0).median()
    if len(gaps) and typical >= 100 and typical > min(length, 5 * np.median(gaps)):
        raise DataError(
            f"{name}: the durations look like milliseconds. They are about {typical:g}, with "
            f"{np.median(gaps):g} s between onsets, and {run}. Give them in seconds."
        )


def _tidy(
    events: pd.DataFrame, name: str, volumes: int, tr: float, start: float, notes: list[str]
) -> pd.DataFrame:
    """Return the events that bear on a run, with a note for each change. A duration may be NaN."""

    def note(chosen: pd.Series, what: str) -> bool:
        if chosen.any():
            notes.append(f"{name}: {chosen.sum()} event(s) {what} (first: {chosen.idxmax()}).")
        return bool(chosen.any())

    def without(chosen: pd.Series, why: str) -> pd.DataFrame:
        if note(chosen, f"{why} and were left out"):
            warn(notes[-1])
        return events[~chosen]

    def refuse(chosen: pd.Series, why: str) -> None:
        if chosen.any():
            raise DataError(f"{name}, {chosen.idxmax()}: {why}")

    if len(events) and events["onset"].isna().all():
        raise DataError(f"{name}: no event has an onset.")
    events = without(events["onset"].isna(), "have no onset")
    refuse(np.isinf(events.drop(columns="trial_type")).any(axis=1), "a value is infinite.")
    refuse(events["duration"] < 0, "the duration is negative. Give 0 for a brief event.")
    refuse(events["amplitude"].isna(), "the modulation is missing. Give 1 for a plain event.")
    note(events["amplitude"] == 0, "have a weight of 0 and were left out")
    events = events[events["amplitude"] != 0]
    if events.empty:
        notes.append(f"{name} has no events.")
        return events
    brief = ~(events["duration"] > 0)
    note(brief, "with a duration of 0 or n/a were taken as impulses, each worth 1 s of a block")
    _check_units(events, name, volumes, tr, start)

    length, first = volumes * tr, min(start, 0)
    events = without(events["onset"] >= start + length, f"start after the run's {length:g} s")
    felt = (events["onset"] >= first) | (events["onset"] + events["duration"] > first)
    events = without(~felt, "end before the first volume")
    if events.empty:
        raise DataError(
            f"{name}: no event falls within the run's {length:g} s. Onsets are seconds from the "
            "first volume."
        )
    ends = events["onset"] + events["duration"].fillna(0)
    note(
        events["onset"] < first, "begin before the first volume, where the balloon model is at rest"
    )
    note(ends > start + length + 1e-6, "last beyond the end of the run")
    note(events["onset"].diff() < 0, "were out of order and were sorted")
    note(events.duplicated(), "repeat an earlier row, and add to it")
    note(events["trial_type"] == "n/a", "have no trial type and were given the type 'n/a'")
    if len(events) > 3 and tr >= 1.5 and ends.max() <= volumes:
        notes.append(
            f"{name}: the events end after {ends.max():g} s of the run's {length:g} s. Check that "
            "they are in seconds, not volumes."
        )
    return events


def _note_types(types: Sequence[str], notes: list[str]) -> None:
    folded = [each.casefold() for each in types]
    if alike := [each for each in types if folded.count(each.casefold()) > 1]:
        notes.append(f"The trial types {quoted(alike)} differ only in case and were kept apart.")
    if resting := [each for each in types if each.casefold() in _RESTING]:
        notes.append(
            f"Events of type {quoted(resting)} count as stimuli. Remove them if they mark rest."
        )
        warn(notes[-1])


def _note_unknown_durations(parts: Sequence[tuple[str, pd.DataFrame]], notes: list[str]) -> None:
    """Warn of events without a duration, if others have one: they may be blocks as well."""
    longest = max(part["duration"].fillna(0).max() for _, part in parts)
    for name, part in parts:
        if longest and (unknown := part["duration"].isna()).any():
            notes.append(
                f"{name}: {unknown.sum()} event(s) have no duration (first: {unknown.idxmax()}) "
                f"and were taken as impulses, though others last up to {longest:g} s. Give their "
                "durations, or 0 if they are brief."
            )
            warn(notes[-1])


def _start_times(starts: Any, runs: int) -> tuple[float, ...]:
    times: list[Any] = list(starts) if isinstance(starts, Iterable) else [starts] * runs
    if len(times) != runs or not all(isinstance(x, Real) and math.isfinite(x) for x in times):
        raise DataError(
            f"starts must be a number of seconds, or one for each of the {runs} run(s); got "
            f"{starts!r}."
        )
    return tuple(map(float, times))


def read_experiment(
    events: Any, volumes: int | Sequence[int], tr: float, *, starts: float | Sequence[float] = 0.0
) -> Experiment:
    """Read and check the timing of an fMRI experiment.

    Parameters
    ----------
    events : path, DataFrame, dict, or a list with one of these for each run
        A BIDS table has ``onset`` and ``duration`` in seconds from the start of the run, and
        may have ``trial_type`` and ``modulation``. An FSL table has no header and three columns:
        onset, duration and weight. A dict maps trial types to a table each, as FSL keeps them.
        An event whose duration is 0 or n/a is an impulse at its onset.
    volumes : int or sequence of int
        The number of volumes in every run, or in each.
    tr : float
        Seconds between volumes.
    starts : float or sequence of float, default 0
        When the first volume of every run, or of each, was taken, on the clock of the onsets.

    Returns
    -------
    Experiment
        With the events in order of run and onset. Its ``notes`` say what was assumed or left out.

    Raises
    ------
    DataError
        If a table cannot be read, or its times do not fit the run.
    """
    if fault := tr_fault(tr):
        raise DataError(f"tr {fault}.")
    sources = per_run(events)
    counts: list[Any] = list(volumes) if isinstance(volumes, Iterable) else [volumes] * len(sources)
    check_counts(len(counts), sources)
    if not all(isinstance(count, Integral) and int(count) > 1 for count in counts):
        raise DataError(f"volumes must be whole numbers of at least 2; got {volumes!r}.")

    starts = _start_times(starts, len(counts))

    notes, parts, names = list[str](), [], []
    for run, (source, count) in enumerate(zip(sources, counts, strict=True)):
        by_type = source if isinstance(source, Mapping) else {None: source}
        for kind, each in by_type.items():
            label = f"events[{run}]" if kind is None else f"events[{run}][{kind!r}]"
            table = _as_table(each, label)
            names.append(table.name)
            notes += table.notes
            for doubt in table.doubts:
                warn(doubt)
            part = _columns(table, notes)
            if kind is not None:
                part = part.assign(trial_type=str(kind))
            part = _tidy(part, table.name, int(count), float(tr), starts[run], notes)
            if len(part):
                parts.append((table.name, part.assign(run=run)))
    if not parts:
        raise DataError(f"There are no events in {', '.join(names) or 'events'}.")
    order = ["run", "onset", "duration", "amplitude", "trial_type"]
    _note_unknown_durations(parts, notes)
    joined = pd.concat(part for _, part in parts).fillna({"duration": 0.0})
    joined = joined[order].sort_values(order, ignore_index=True)
    _note_types(sorted(set(joined["trial_type"])), notes)
    noted = tuple(dict.fromkeys(notes))
    return Experiment(float(tr), tuple(map(int, counts)), joined, noted, starts)
