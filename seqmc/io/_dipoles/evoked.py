"""From MNE's evoked response, forward and covariance to what the dipole models take."""

from __future__ import annotations

import functools
import math
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from seqmc._errors import DataError, ModelError, quoted, warn
from seqmc.io._dipoles import bins, channels, covariance
from seqmc.io._dipoles.anatomy import describe_anatomy
from seqmc.io._dipoles.conditions_head import once
from seqmc.io._dipoles.conductor import head_forward, modelled_channels
from seqmc.io._dipoles.few_trials import allow_for_few_trials
from seqmc.io._dipoles.forward import field_moments, geometry, leadfield_of, rotated
from seqmc.io._dipoles.forward_checks import check_sensors
from seqmc.io._dipoles.head import read_head
from seqmc.io._dipoles.head_error import check_head_error, with_head_error
from seqmc.io._dipoles.noise import (
    adapted_noise,
    choose_order,
    is_short,
    require_baseline,
    white_noise,
)
from seqmc.io._dipoles.samples import describe_samples
from seqmc.io._dipoles.scale import choose_moment_scale
from seqmc.io._dipoles.step import choose_step, usual_step
from seqmc.io._dipoles.suspects import check_coregistration, check_unmarked
from seqmc.io._dipoles.whitener import faulty_channels, whitener_of
from seqmc.io._storage.files import PathLike
from seqmc.models._dipoles.recording import Recording

Array = NDArray[np.float64]

#: The baseline's variance may differ from the covariance's by this factor without a warning.
_MISMATCH = 2.0
_HIGHEST_ORDER = 4
#: The shortest baseline, in seconds, whose mean is removed if no noise model allows for its error.
_WHITE_BASELINE = 0.05


def check_objects(evoked: Any, forward: Any, noise_cov: Any) -> None:
    """Raise `DataError` unless these are MNE's objects. The last two may be None."""
    import mne

    if isinstance(evoked, list) and evoked and all(isinstance(e, mne.Evoked) for e in evoked):
        known = quoted(each.comment for each in evoked)
        raise DataError(f"evoked must be one condition; got a list of {known}. Choose one.")
    for name, value, kind, source in (
        ("evoked", evoked, mne.Evoked, "mne.read_evokeds or epochs.average()"),
        ("forward", forward, mne.Forward | None, "mne.read_forward_solution"),
        ("noise_cov", noise_cov, mne.Covariance | None, "mne.read_cov"),
    ):
        if not isinstance(value, kind):
            raise DataError(f"{name} must be as from {source}; got {type(value).__name__}.")
    if evoked.kind != "average":
        raise DataError(f"evoked must be an average; got a {evoked.kind!r}.")
    if not evoked.nave > 0:
        raise DataError(f"evoked.nave must be the number of trials; got {evoked.nave!r}.")


def _check_options(noise: Any, order: Any, **positive: Any) -> None:
    if noise not in ("autoregressive", "white"):
        raise ModelError(f"noise must be 'autoregressive' or 'white'; got {noise!r}.")
    orders = ("auto", *range(_HIGHEST_ORDER + 1))
    if not isinstance(order, int | np.integer | str) or order not in orders:
        raise ModelError(f"noise_order must be 'auto' or 0 to {_HIGHEST_ORDER}; got {order!r}.")
    for name, value in positive.items():
        if (value is not None or name == "spacing") and not (bins.is_number(value) and value > 0):
            raise ModelError(f"{name} must be a positive number, in SI units; got {value!r}.")


def _centred(evoked: Any, samples: slice, baseline: slice) -> Array:
    data: Array = evoked.data[:, samples].astype(float)
    if baseline.stop > baseline.start:
        data -= evoked.data[:, baseline].mean(axis=1, keepdims=True, dtype=float)
    return data


def _whiten(
    evoked: Any, names: list[str], noise_cov: Any, baseline: slice | None, notes: list[str]
) -> tuple[Any, Array]:
    """Return the evoked response without its faulty channels, and its whitener."""

    def attempt(names: list[str]) -> tuple[Any, Array, list[str]]:
        part, cov = channels.restricted(evoked, names), noise_cov
        if cov is None:
            cov = covariance.diagonal_covariance(part, part.data[:, baseline])
        return part, *whitener_of(part, cov)

    part, whitener, found = attempt(names)
    if baseline is not None:
        faulty = faulty_channels(part, whitener, _centred(part, baseline, baseline))
        if faulty:
            why = "with a baseline far noisier than the covariance allows"
            part, whitener, found = attempt(channels.leave_out(names, faulty, why, notes))
            warn(notes[-1])
    notes += found
    return part, whitener


def _check_scale(baseline: Array, rate: float, fitted: bool, notes: list[str]) -> None:
    ratio = float(np.mean(baseline**2))
    # The mean of a short baseline takes much of the variance with it.
    if not 1 / _MISMATCH ** (1 + is_short(baseline.shape[1], rate)) < ratio < _MISMATCH:
        effect = (
            "The noise model takes its scale from the baseline instead"
            if fitted
            else "With noise='white' the covariance is trusted, so the count may be wrong"
        )
        notes.append(
            f"The baseline has {ratio:.2g} times the variance that the covariance and nave imply. "
            f"{effect}. Check that both come from data that were filtered alike."
        )
        warn(notes[-1])


def _note_short_baseline(seconds: float, estimated: bool, notes: list[str]) -> None:
    notes.append(
        f"A baseline of {1e3 * seconds:.0f} ms does not show the slow noise, so an allowance is "
        "made for it. Intervals are wider, and weak or slow sources may be missed."
    )
    if estimated:
        notes[-1] += " Nor does it give a covariance, so dipoles may be false: pass noise_cov."
        warn(notes[-1])


def prepare_evoked(
    evoked: Any,
    forward: Any = None,
    noise_cov: Any = None,
    *,
    tmin: float | None = None,
    tmax: float | None = None,
    picks: Any = None,
    baseline: tuple[float | None, float | None] | None = (None, 0),
    step: float | Literal["auto"] | None = "auto",
    noise: Literal["autoregressive", "white"] = "autoregressive",
    noise_order: int | Literal["auto"] = "auto",
    moment_scale: float | None = None,
    spacing: float = 0.005,
    head_error: float | Literal["auto"] | None = "auto",
    bem: Any = None,
    trans: Any = None,
    subject: str | None = None,
    subjects_dir: PathLike | None = None,
) -> Recording:
    """Whiten and bin an evoked response, and model its noise, for the dipole models.

    The arguments are left unchanged. What is assumed or left out is listed in the result's
    ``notes``.

    Parameters
    ----------
    evoked : mne.Evoked
        MEG, EEG or both, with its baseline. Choose the window with `tmin` and `tmax`, not by
        cropping.
    forward : mne.Forward, optional
        Surface or volume, with free or fixed orientations. By default, a grid in a sphere fitted
        to the head shape or the electrodes.
    noise_cov : mne.Covariance, optional
        Of single trials; it is divided by ``evoked.nave``. By default, a regularised estimate from
        the baseline.
    tmin, tmax : float, optional
        The window, in seconds: steps whose centres lie in it are kept. By default, all.
    picks : str, list or slice, optional
        Channel types, names or indices, as in MNE. By default all MEG and EEG. Bad and flat
        channels are always left out, as are those that `forward` or `noise_cov` lacks.
    baseline : (float or None, float or None) or None, default (None, 0)
        A stretch with no response, in seconds; None at an end is the end of the data. Its mean is
        subtracted and the noise is fitted to it, which takes 30 ms, and is best with 100 ms or
        more. None needs `noise_cov` and ``noise="white"``.
    step : float, "auto" or None, default "auto"
        The data are averaged over bins of this many seconds, centred on its multiples. None, or
        less than a sampling interval, keeps the samples. ``"auto"`` is 10 ms, or for data
        low-passed below 50 Hz half a period of that frequency. If that would flatten a wave that
        stands out of the noise it is shorter, down to 1 ms, and ``notes`` say so. To give another
        recording the same steps, pass ``step=recording.step``.
    noise : {"autoregressive", "white"}, default "autoregressive"
        Fit the noise's scale and correlation in time to the baseline, or trust the covariance and
        take the samples as independent. The data are the same, so `compare` can rank the two.
    noise_order : int or "auto", default "auto"
        The order of the autoregression, from 0 to 4. ``"auto"`` is 2, or 4 for steps up to 4 ms.
    moment_scale : float, optional
        The typical size of a moment's components, in A m. By default chosen from the window.
    spacing : float, default 0.005
        The grid's spacing in metres, if there is no `forward`.
    head_error : "auto", float or None, default "auto"
        How wrong the head model may be, as a multiple of the typical error of a fitted sphere; 0
        for a forward that is exact. ``"auto"`` judges it from the kind of conductor and from how
        well strong sources fit. The errors of the grid and of a covariance from few trials are
        allowed for too, unless it is None, which takes `forward` and `noise_cov` as they are.
    bem : mne.bem.ConductorModel, list of surfaces or path-like, optional
        The head model in which to make the forward, if there is no `forward`: a BEM, solved or
        not, or a sphere. One layer serves MEG alone. A BEM needs `trans`.
    trans : mne.Transform, path-like or "fsaverage", optional
        Between the head and the MRI. By default the forward's own.
    subject : str, optional
        The FreeSurfer subject, for MNI coordinates, labels and figures. By default the forward's
        own. Without one, a template head is fitted to the fiducials and the head shape.
    subjects_dir : path-like, optional
        The folder that holds `subject`. By default MNE's ``SUBJECTS_DIR``.

    Returns
    -------
    Recording
        For `models.static_dipoles` and the other dipole models.

    Raises
    ------
    DataError
        For no sensor positions, no channels in common, NaN samples, a window outside the data, or
        too short a baseline; for channels that are mostly derived, such as bipolar ones; and for
        compensated data whose compensation the forward cannot have.

    Warns
    -----
    SamplingWarning
        If the baseline's variance is not within a factor of 2 of the covariance's, if the forward
        was made for other sensor positions, if derived channels are left out, or if the EEG's
        reference or the forward's compensation cannot be checked.
    """
    import mne

    check_objects(evoked, forward, noise_cov)
    check_head_error(head_error)
    if auto := isinstance(step, str) and step == "auto":
        step = usual_step(evoked.info["lowpass"])
    _check_options(noise, noise_order, step=step, moment_scale=moment_scale, spacing=spacing)
    rate, fitted = float(evoked.info["sfreq"]), noise == "autoregressive"
    sampled = evoked.times[0] + np.arange(len(evoked.times)) / rate
    times, step, window, weights = bins.steps_of(sampled, rate, tmin, tmax, step)
    span = bins.span_of(sampled, rate, tmin, tmax, window) if auto else window
    quiet = bins.baseline_samples(baseline, sampled, rate)
    samples, notes = quiet.stop - quiet.start, list[str]()
    if fitted:
        require_baseline(samples, rate, step)
    informative = fitted or samples + 1 >= max(_WHITE_BASELINE * rate, 4)
    if not informative:
        if noise_cov is None:
            raise DataError(
                f"With no noise_cov, the baseline must have {1e3 * _WHITE_BASELINE:.0f} ms; it has "
                f"{1e3 * samples / rate:.0f} ms. Pass a covariance, or a longer baseline."
            )
        # The mean of a few samples would add more noise than it removes.
        quiet = slice(0, 0)
        notes.append("With no baseline to speak of, offsets stay and the covariance is unchecked.")
    used = np.zeros(len(sampled), dtype=bool)
    used[span] = used[quiet] = True

    with mne.use_log_level("error"):
        head = read_head(forward, bem, trans, subject, subjects_dir)
        names = channels.usable_channels(evoked, forward, noise_cov, picks, used, notes)
        names = modelled_channels(head, evoked, names, notes)
        row = [evoked.ch_names.index(name) for name in names]
        if informative and not np.ptp(evoked.data[row, quiet], axis=1).any():
            if fitted or noise_cov is None:
                raise DataError(
                    "The baseline is constant, so it says nothing of the noise. For data with no "
                    "noise, pass noise_cov and noise='white'."
                )
            informative = False
        part, whitener = _whiten(evoked, names, noise_cov, quiet if informative else None, notes)
        check_unmarked(part, [quiet, window], notes)
        check_coregistration(part.info, notes)
        sphere = None
        if forward is None:
            forward, sphere = once(head_forward, head, evoked.info, part.ch_names, spacing, notes)
        else:
            check_sensors(evoked.info, forward, part.ch_names, notes)
    positions, axes = geometry(forward)
    background, estimate = _centred(part, quiet, quiet), None
    if noise_cov is None:
        kind = covariance.Variances if is_short(samples, rate) else covariance.ShrunkCovariance
        estimate = kind(background, whitener)
        whitener = estimate.whitener
        notes.append(
            f"The covariance is estimated from {1e3 * samples / rate:.0f} ms of baseline. One from "
            "single trials finds weaker sources, and fewer false ones."
        )
    elif informative:
        _check_scale(whitener @ background, rate, fitted, notes)
    moments = field_moments(forward, part.ch_names)
    if noise_cov is not None and head_error is not None:
        compared = background, _centred(part, span, quiet)
        whitener = allow_for_few_trials(whitener, part, noise_cov, *compared, moments, notes)
    whitener = rotated(whitener, moments, part.ch_names)
    leadfield = leadfield_of(forward, part.ch_names, whitener)

    def stretches(length: int) -> list[Array]:
        """Return the baseline, whitened as later data are: by a whitener that has not seen it."""
        if estimate is None:
            return [whitener @ background] if informative else []
        return folds(max(length, samples // 4))

    @functools.cache
    def folds(length: int) -> list[Array]:
        assert estimate is not None
        # The rotation depends on the whitener, so it too must not see the stretch.
        return [rotated(w, moments, part.ch_names) @ x for x, w in estimate.held_out(length)]

    data, clock = whitener @ _centred(part, span, quiet), sampled[span]
    if auto:
        calm = stretches(min(math.ceil(3 * step * rate), samples // 2))
        chosen = choose_step(data, clock, rate, evoked.info["lowpass"], calm, leadfield, notes)
        if chosen < step:
            times, step, window, weights = bins.steps_of(sampled, rate, tmin, tmax, chosen)
            # Channels were checked only within the span.
            whole = ~weights[:, ~used[window]].any(axis=1)
            times, weights = times[whole], weights[whole]
    y = weights[:, used[window]] @ (whitener @ _centred(part, window, quiet)[:, used[window]]).T
    held_out = None if estimate is None else stretches
    if fitted:
        order = choose_order(step) if noise_order == "auto" else noise_order
        model = adapted_noise(whitener @ background, held_out, rate, step, order)
        calm = stretches(1)
        if is_short(samples, rate, step, order):
            _note_short_baseline(samples / rate, estimate is not None, notes)
    else:
        model, calm = white_noise(len(whitener), weights), []
    # Sensor types differ by orders of magnitude, which a plain pseudo-inverse would not survive.
    units = np.linalg.norm(whitener, axis=0)
    units[units == 0] = 1
    recording = Recording(
        times=times,
        step=step,
        y=y,
        leadfield=leadfield,
        positions=positions,
        axes=axes,
        moment_scale=float(moment_scale or choose_moment_scale(y, leadfield, model)),
        whitener=whitener,
        info=part.info,
        forward=forward,
        anatomy=once(describe_anatomy, head, evoked.info, forward, part.ch_names, notes),
        notes=tuple(notes),
        _noise=model,
        _samples=describe_samples(clock, rate, data, calm, model, step),
        _nave=evoked.nave,
        _sphere=sphere,
        _whole_info=evoked.info.copy(),
        _colourer=np.linalg.pinv(whitener / units) / units[:, None],
    )
    if head_error is None:
        return recording
    # The data must not depend on the options of the noise, or `compare` could not rank those.
    if not informative or samples + 1 < 2 * step * rate:
        model = white_noise(len(whitener), weights)
    elif not fitted or noise_order != "auto":
        model = adapted_noise(whitener @ background, held_out, rate, step, choose_order(step))
    return with_head_error(recording, model, head_error, recording.anatomy.conductor)
