"""From a file that MNE reads to an evoked response: averages, epochs or a continuous recording."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from seqmc._errors import DataError, quoted, suggest
from seqmc._memory import require

#: A continuous recording is filtered to this band in Hz, and cut to these seconds around events.
BAND, _EPOCH = (1.0, 40.0), (-0.3, 0.5)
#: With fewer baseline samples for each channel, the trials' covariance is not worth having.
_SAMPLES_PER_CHANNEL = 5


class Response(NamedTuple):
    """An average, the noise covariance of its trials if they were there, and what was assumed."""

    evoked: Any
    noise_cov: Any
    notes: list[str]


def read_with(path: Path | None, what: str, reader: Callable[[Path], Any]) -> Any:
    """Return what one of MNE's readers makes of a file, or None for no file."""
    if path is None:
        return None
    if not path.is_dir():  # Some vendors' recordings are folders.
        with path.open("rb"):  # The system says best why a file cannot be opened.
            pass
    try:
        return reader(path)
    except (MemoryError, DataError):
        raise
    except Exception as error:  # MNE meets a foreign or damaged file with any kind of error.
        raise DataError(
            f"Cannot read {what} from {path}. Give a file that MNE can read as that. "
            f"MNE says: {' '.join(str(error).split())[:200]}"
        ) from error


def read_responses(
    path: Path,
    *,
    conditions: Sequence[str | None] = (None,),
    montage: str | None = None,
    bad: Sequence[str] = (),
    band: Sequence[float] | None = None,
) -> list[Response]:
    """Read conditions of a file of averages or epochs, or average a recording around events.

    ``montage`` is the name of one of MNE's, or a file. ``band`` applies to continuous recordings.
    """
    import mne

    notes: list[str] = []
    found = read_with(path, "evoked responses, epochs or a recording", _read_any)
    continuous = isinstance(found, mne.io.BaseRaw)
    if isinstance(found, list):
        parts = [_average_named(found, name, path).copy() for name in conditions]
    else:
        parts = [found]
    if band is not None and not continuous:
        raise DataError(f"--band filters continuous recordings, and {path} is cut into trials.")
    for part in parts:
        if montage is not None:
            _place_electrodes(part, montage, notes)
        for name in bad:
            if name not in part.ch_names:
                raise DataError(f"--bad names no channel: {name!r}.{suggest(name, part.ch_names)}")
        part.info["bads"] = list(dict.fromkeys([*part.info["bads"], *bad]))
    if isinstance(found, list):
        return [Response(part, None, notes) for part in parts]
    if continuous:
        trials = _cut(found, conditions, band or BAND, path, notes)
    else:
        trials = [_trials_named(found, name, path) for name in conditions]
    return [_average(*pair, path, notes) for pair in zip(trials, conditions, strict=True)]


def _trials_named(epochs: Any, condition: str | None, path: Path) -> Any:
    name = _one_of(list(epochs.event_id), condition, path, "condition", tags=True)
    found = epochs[name]
    found.event_id = found.event_id if len(found.event_id) > 1 else {name: found.events[0, 2]}
    return found


def _read_any(path: Path) -> Any:
    import mne

    if path.name.lower().endswith((".fif", ".fif.gz")):
        kind = mne.what(path)
        if kind == "epochs":
            return mne.read_epochs(path)
        if kind != "raw":
            return mne.read_evokeds(path)
    try:
        raw = mne.io.read_raw(path)
    except TypeError:  # EEGLAB keeps trials under the same extension.
        if path.suffix.lower() != ".set":
            raise
        return mne.read_epochs_eeglab(path)
    if not raw.preload:
        remedy = "Cut it into epochs with MNE, which need not load it whole, and give that file."
        size = 16 * len(raw.ch_names) * int(raw.n_times)  # MNE's filter makes a copy.
        require((size, str(path), remedy), error=DataError)
    return raw.load_data()


def _one_of(names: list[str], chosen: str | None, path: Path, kind: str, tags: bool = False) -> str:
    if chosen is None and len(names) == 1:
        return names[0]
    if chosen is None:
        raise DataError(f"{path} has several {kind}s. Give --{kind} one of {quoted(names)}.")
    tagged = tags and any(set(chosen.split("/")) <= set(name.split("/")) for name in names)
    if chosen not in names and not tagged:
        raise DataError(
            f"{path} has no {kind} {chosen!r}; it has {quoted(names)}.{suggest(chosen, names)}"
        )
    return chosen


def _average_named(evokeds: list[Any], condition: str | None, path: Path) -> Any:
    """Return the average with that name, or failing that, at that position."""
    averages = [evoked for evoked in evokeds if evoked.kind == "average"]
    names = [evoked.comment for evoked in averages]
    if not averages:
        raise DataError(f"{path} holds no average. Give a file that mne.write_evokeds wrote.")
    if names.count(condition) > 1:
        places = [place for place, name in enumerate(names) if name == condition]
        raise DataError(
            f"{path} has several conditions named {condition!r}. Give --condition the position "
            f"of one: {quoted(places)}."
        )
    if condition not in names and condition in [str(k) for k in range(len(averages))]:
        return averages[int(str(condition))]
    return averages[names.index(_one_of(names, condition, path, "condition"))]


def _place_electrodes(data: Any, source: str, notes: list[str]) -> None:
    """Set a montage by the channels' names or, if no name agrees, by their order."""
    import mne

    known = mne.channels.get_builtin_montages()
    # MNE 1.13 renamed standard_1020 and its kin, which is what most people still call them.
    spellings = {name.lower().replace("colin27_", "standard_"): name for name in known}
    standard = spellings.get(source.lower().replace("colin27_", "standard_"))
    if standard:
        montage = mne.channels.make_standard_montage(standard)
    elif Path(source).exists():
        is_fif = source.lower().endswith((".fif", ".fif.gz"))
        reader = mne.channels.read_dig_fif if is_fif else mne.channels.read_custom_montage
        montage = read_with(Path(source), "a montage", reader)
    else:
        raise DataError(
            f"--montage {source!r} is neither a file nor one of MNE's montages."
            f"{suggest(source, known)}"
        )
    kinds = zip(data.ch_names, data.get_channel_types(), strict=True)
    electrodes = [name for name, kind in kinds if kind == "eeg"]
    if not electrodes:
        raise DataError("--montage places EEG electrodes, and the recording has none.")
    placed = {name.lower(): name for name in montage.ch_names}
    bare = {name: name.lower().removeprefix("eeg").strip(" .") for name in electrodes}
    bare |= {name: name.lower() for name in electrodes if name.lower() in placed}
    names = {name: placed[key] for name, key in bare.items() if key in placed}
    if not names and not standard and len(electrodes) == len(montage.ch_names):
        names = dict(zip(electrodes, montage.ch_names, strict=True))
        notes.append("No channel is named as in the montage, so the two are matched by order.")
    if not names or len(set(names.values())) < len(names):
        raise DataError(
            f"The montage does not fit: the recording has {len(electrodes)} electrodes, such as "
            f"{quoted(electrodes[:3])}, and the montage {len(montage.ch_names)}, such as "
            f"{quoted(montage.ch_names[:3])}."
        )
    others = [name for name in electrodes if "eog" in names.get(name, "eog").lower()]
    if others:
        data.drop_channels(others)
        shown = quoted(names.get(name, name) for name in others)
        notes.append(f"Left out as eye channels, or as absent from the montage: {shown}.")
    positions = montage.get_positions()
    own = {name: positions["ch_pos"][names[name]] for name in electrodes if name not in others}
    data.set_montage(mne.channels.make_dig_montage(**positions | {"ch_pos": own}))


def _events(raw: Any) -> dict[str, Any]:
    """Return the events by name: annotations, and the codes of a stimulus channel."""
    import mne

    found: dict[str, Any] = {}
    if len(raw.annotations):
        events, codes = mne.events_from_annotations(raw)
        found |= {str(name): events[events[:, 2] == code] for name, code in codes.items()}
    if "stim" in raw.get_channel_types():
        events = mne.find_events(raw, shortest_event=1)
        found = {str(code): events[events[:, 2] == code] for code in set(events[:, 2])} | found
    return dict(sorted(found.items()))


def _event_named(events: list[str], event: str | None, path: Path) -> str:
    if event is not None and event not in events:
        # BrainVision's marker S1 is called "Stimulus/S  1".
        bare = event.replace(" ", "")
        alike = [k for k in events if f"/{k}".replace(" ", "").endswith(f"/{bare}")]
        event = alike[0] if len(alike) == 1 else event
    return _one_of(events, event, path, "event")


def _cut(
    raw: Any, wanted: Sequence[str | None], band: Sequence[float], path: Path, notes: list[str]
) -> list[Any]:
    import mne

    if not (events := _events(raw)):
        raise DataError(f"{path} has no events: neither annotations nor a stimulus channel's.")
    names, (low, high) = [_event_named(list(events), each, path) for each in wanted], band
    if not 0 <= low < high:
        raise DataError(
            f"--band must be two frequencies in Hz, the lower first; got {low}, {high}."
        )
    raw.filter(low or None, high if high < raw.info["sfreq"] / 2 else None)
    found = []
    for name in names:
        chosen, options = events[name], {"preload": True, "event_repeated": "drop", "proj": False}
        found.append(mne.Epochs(raw, chosen, {name: chosen[0, 2]}, *_EPOCH, **options))
        notes.append(
            f"Filtered from {low:g} to {high:g} Hz, and averaged over {len(found[-1])} of "
            f"{len(chosen)} events {name!r}, from {_EPOCH[0]} to {_EPOCH[1]} s. No artefacts were "
            "removed."
        )
    return found


def _average(epochs: Any, name: str | None, path: Path, notes: list[str]) -> Response:
    import mne

    if not len(epochs):
        raise DataError(f"{path} has no whole trial of {quoted(epochs.event_id)} to average.")
    evoked, noise_cov = epochs.average(), None
    evoked.comment = name or evoked.comment
    if len(epochs) * np.sum(epochs.times < 0) >= _SAMPLES_PER_CHANNEL * len(evoked.ch_names):
        noise_cov = mne.compute_covariance(epochs.apply_baseline((None, 0)), tmax=0)
    return Response(evoked, noise_cov, notes)
