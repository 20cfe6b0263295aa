"""Several evoked responses, prepared alike so that one set of dipoles can explain them all."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats

from seqmc._errors import DataError, Held, held_warnings, quoted, warn
from seqmc.io._dipoles import bins
from seqmc.io._dipoles.channels import listed
from seqmc.io._dipoles.conditions_errors import with_common_error
from seqmc.io._dipoles.conditions_head import one_head
from seqmc.io._dipoles.evoked import check_objects, prepare_evoked
from seqmc.io._dipoles.forward_checks import _MOVED, sensor_places
from seqmc.models._dipoles.recording import Recording

#: Baselines that correlate by more than this, and by more than chance allows, share trials.
_SHARED_NOISE = 0.25


def are_conditions(evoked: Any) -> bool:
    """Tell whether an argument is meant as several conditions."""
    return isinstance(evoked, list | tuple | Mapping)


def name_conditions(evokeds: Sequence[Any] | Mapping[str, Any]) -> dict[str, Any]:
    """Return the evoked responses by name. Those of a list are named by their comments."""
    if len(evokeds) < 2:
        raise DataError(
            f"Conditions are compared two or more at a time; got a {type(evokeds).__name__} of "
            f"{len(evokeds)}. To fit one condition, pass the mne.Evoked itself."
        )
    labelled = evokeds.items() if isinstance(evokeds, Mapping) else enumerate(evokeds)
    named = {}
    for label, evoked in labelled:
        with _about(label):
            check_objects(evoked, None, None)
        name = label if isinstance(evokeds, Mapping) else evoked.comment or f"condition {label}"
        if not isinstance(name, str) or not name.strip():
            raise DataError(f"A condition's name must be a string that is not blank; got {name!r}.")
        if name in named:
            raise DataError(
                f"Two conditions have the comment {name!r}, which is their name. Pass a dict, "
                "such as {'first': evoked, 'second': other}."
            )
        named[name] = evoked
    return named


@contextlib.contextmanager
def _about(name: object) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        raise DataError(f"In condition {name!r}: {error}") from error


def _covariances(noise_cov: Any, names: list[str]) -> dict[str, Any]:
    import mne

    # A covariance is itself a dict.
    if isinstance(noise_cov, mne.Covariance) or not are_conditions(noise_cov):
        return dict.fromkeys(names, noise_cov)
    if isinstance(noise_cov, Mapping) and set(noise_cov) == set(names):
        return dict(noise_cov)
    if not isinstance(noise_cov, Mapping) and len(noise_cov) == len(names):
        return dict(zip(names, noise_cov, strict=True))
    found = quoted(noise_cov) if isinstance(noise_cov, Mapping) else f"a list of {len(noise_cov)}"
    raise DataError(
        f"noise_cov must be one covariance, or one for each of {quoted(names)}; got {found}."
    )


def _sensors(evoked: Any) -> dict[str, int]:
    """Return the coil type, with its grade of compensation, of each MEG and EEG channel."""
    channels = zip(evoked.info["chs"], evoked.get_channel_types(), strict=True)
    return {c["ch_name"]: int(c["coil_type"]) for c, k in channels if k in ("mag", "grad", "eeg")}


def _check_recordings(named: Mapping[str, Any]) -> None:
    for (one, first), (other, second) in itertools.combinations(named.items(), 2):
        pair, rates = f"{one!r} and {other!r}", (first.info["sfreq"], second.info["sfreq"])
        if not np.isclose(*rates, rtol=1e-6):
            raise DataError(
                f"{pair} are sampled at different rates, {rates[0]:.6g} and {rates[1]:.6g} Hz. "
                "Resample one with evoked.resample(...)."
            )
        ours, theirs = _sensors(first), _sensors(second)
        if ours and theirs and 2 * len(ours.keys() & theirs) <= min(len(ours), len(theirs)):
            raise DataError(
                f"{pair} have different sensors: {listed(list(ours))} in one, and "
                f"{listed(list(theirs))} in the other. Fit each by itself."
            )
        if first.times[-1] < second.times[0] or second.times[-1] < first.times[0]:
            raise DataError(f"{pair} have no time in common. Align them with evoked.shift_time.")


def _check_sensors(named: Mapping[str, Any], used: list[str]) -> None:
    """Refuse conditions that one forward model cannot describe, at the channels that are used."""
    for (one, first), (other, second) in itertools.combinations(named.items(), 2):
        pair, ours, theirs = f"{one!r} and {other!r}", _sensors(first), _sensors(second)
        if unlike := [name for name in used if ours[name] != theirs[name]]:
            raise DataError(
                f"{pair} have different sensors: the coil type or the grade of compensation "
                f"differs at {listed(unlike)}. Give them the same, or fit each by itself."
            )
        eeg = np.array(first.get_channel_types(used)) == "eeg"
        for meg, names in ((True, np.array(used)[~eeg]), (False, np.array(used)[eeg])):
            if not len(names):
                continue
            places = [sensor_places(each.info, list(names), meg) for each in (first, second)]
            apart = np.nan_to_num(np.linalg.norm(places[0] - places[1], axis=1)).max()
            if apart > _MOVED:
                what, remedy = (
                    ("head", "Move them to one with mne.preprocessing.maxwell_filter(destination=)")
                    if meg
                    else ("electrode", "Give them one montage if the cap did not move")
                )
                raise DataError(
                    f"{pair} were recorded at different {what} positions, with sensors up to "
                    f"{1e3 * apart:.0f} mm apart, so one forward model cannot serve both. "
                    f"{remedy}, or fit each by itself."
                )


def _doubt_independence(named: Mapping[str, Any], recording: Recording, baseline: Any) -> None:
    """Warn of conditions whose baselines have the same noise."""
    quiet = {}
    for name, evoked in named.items():
        samples = bins.baseline_samples(baseline, evoked.times, evoked.info["sfreq"])
        ticks = np.round(evoked.times[samples] * evoked.info["sfreq"])
        # Differences are free of offsets and of most slow noise, which correlates by chance.
        data = np.diff(evoked.get_data(recording.info.ch_names)[:, samples])
        quiet[name] = ticks[1:], recording.whitener @ data
    for one, other in itertools.combinations(named, 2):
        _, *columns = np.intersect1d(quiet[one][0], quiet[other][0], return_indices=True)
        first, second = (quiet[k][1][:, at] for k, at in zip((one, other), columns, strict=True))
        size = np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1)
        each = (first * second).sum(axis=1)[size > 0] / size[size > 0]
        if len(each) > 3 and abs(each.mean()) > max(_SHARED_NOISE, 5 * stats.sem(each)):
            warn(
                f"The baselines of {one!r} and {other!r} correlate by {each.mean():.2f}, as if "
                "they had trials in common. Their noise is taken to be independent, so the "
                "differences' intervals and the evidence are wrong. Average separate trials."
            )


def _without(evoked: Any, names: set[str]) -> Any:
    evoked = evoked.copy()
    bads = names.union(evoked.info["bads"])
    evoked.info["bads"] = [name for name in evoked.ch_names if name in bads]
    return evoked


def prepare_conditions(
    named: Mapping[str, Any], forward: Any = None, noise_cov: Any = None, **options: Any
) -> dict[str, Recording]:
    """Run `prepare_evoked` on each condition, with the same channels, sources, steps and scale.

    Each keeps its own ``nave``, projectors and noise model. A channel that one cannot use is left
    out of all, and the step is the shortest that any asks for.
    """
    _check_recordings(named)
    covariances = _covariances(noise_cov, list(named))
    sensors = [set(_sensors(evoked)) for evoked in named.values()]
    unused = set.union(*sensors) - set.intersection(*sensors)
    unused |= {name for evoked in named.values() for name in evoked.info["bads"]}
    made: dict[str, Recording] = {}
    said: dict[str, Held] = {name: [] for name in named}
    first_notes: dict[str, tuple[str, ...]] = {}

    def prepare(name: str) -> None:
        with _about(name), held_warnings() as held:
            evoked = _without(named[name], unused)
            made[name] = prepare_evoked(evoked, forward, covariances[name], **options)
        said[name] += held
        first_notes.setdefault(name, made[name].notes)

    with one_head():
        for name in named:
            prepare(name)
            if len(made) == 1:
                _check_sensors(named, made[name].info.ch_names)
            unused |= set.union(*sensors) - set(made[name].info.ch_names)
        # Leaving a channel out can show a fault in another, or change the step that suits.
        while True:
            kept = set.intersection(*(set(each.info.ch_names) for each in made.values()))
            unused |= set.union(*sensors) - kept
            step = min(each.step for each in made.values())
            if any(not np.isclose(each.step, step) for each in made.values()):
                options["step"] = step
                stale = [k for k, each in made.items() if not np.isclose(each.step, step)]
            else:
                stale = [k for k, each in made.items() if set(each.info.ch_names) != kept]
            if not (stale := stale or _outside_window(made, options)):
                break
            for name in stale:
                prepare(name)

    _repeat_warnings(said)
    made = with_common_error(made)
    reference = next(iter(made.values()))
    _doubt_independence(named, reference, options.get("baseline", (None, 0)))
    scale = float(np.sqrt(np.mean([each.moment_scale**2 for each in made.values()])))
    return {
        name: dataclasses.replace(
            each,
            times=reference.times,
            moment_scale=scale,
            notes=tuple(dict.fromkeys([*each.notes, *_on_channels(first_notes[name])])),
        )
        for name, each in made.items()
    }


def _on_channels(notes: tuple[str, ...]) -> list[str]:
    """Return why channels were left out, which a second preparation takes to be marked bad."""
    return [note for note in notes if note.startswith("Left out") and "marked bad" not in note]


def _outside_window(made: Mapping[str, Recording], options: dict[str, Any]) -> list[str]:
    """Narrow the window to the steps that all have, and return the conditions that have more."""
    start, end = (f(each.times[k] for each in made.values()) for f, k in ((max, 0), (min, -1)))
    slack = 0.01 * next(iter(made.values())).step
    longer = [k for k, v in made.items() if v.times[0] < start - slack or v.times[-1] > end + slack]
    if longer and (options.get("tmin"), options.get("tmax")) == (start, end):
        raise DataError(
            f"The samples of {quoted(longer)} fall between those of the other conditions. Give a "
            "step of several samples, or align them with evoked.shift_time."
        )
    if longer:
        options.update(tmin=start, tmax=end)
    return longer


def _repeat_warnings(said: Mapping[str, Held]) -> None:
    """Issue each warning once, and name its conditions unless it holds of all."""
    for message, category in dict.fromkeys(itertools.chain(*said.values())):
        names = [name for name, held in said.items() if (message, category) in held]
        warn(message if len(names) == len(said) else f"In {quoted(names)}: {message}", category)
