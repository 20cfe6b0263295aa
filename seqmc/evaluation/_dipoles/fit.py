"""From an evoked response to dipoles, in one call."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import seqmc
from seqmc._compat import Result
from seqmc._errors import ModelError, check_choice, quoted, suggest, warn
from seqmc.evaluation._dipoles.automatic import fit_automatically
from seqmc.evaluation._dipoles.conditions_fit import check_options, fit_conditions
from seqmc.evaluation._dipoles.estimates import estimate_dipoles
from seqmc.inference._base.seeds import Seed
from seqmc.inference._calls.sample import make_request, sample
from seqmc.inference._choice import check_method
from seqmc.inference._dipoles.choice import tuned_method
from seqmc.inference._jobs.cluster import check_client
from seqmc.inference._jobs.identity import OtherFitError
from seqmc.inference._jobs.resuming import check_checkpoint
from seqmc.inference._method.method import FilterMethod, Method
from seqmc.io._dipoles.conditions import are_conditions, name_conditions, prepare_conditions
from seqmc.io._dipoles.conditions_head import one_head
from seqmc.io._dipoles.priors import as_weights
from seqmc.io._dipoles.step import usual_step
from seqmc.io._storage.files import PathLike
from seqmc.models._dipoles.base import DipoleModel
from seqmc.models._dipoles.grid import (
    GridDipoles,
    check_counts,
    random_walk_dipoles,
    static_dipoles,
)
from seqmc.models._dipoles.recording import Recording
from seqmc.models._model import StateSpaceModel

_Builder = Callable[..., StateSpaceModel]
_MODELS: dict[str, _Builder] = {
    "auto": static_dipoles,
    "static": static_dipoles,
    "random_walk": random_walk_dipoles,
}


def _builder(model: Any) -> _Builder:
    if isinstance(model, str) and model in _MODELS:
        return _MODELS[model]
    if callable(model):
        return model  # type: ignore[no-any-return]
    found = (
        f"{model!r}.{suggest(model, _MODELS)}"
        if isinstance(model, str)
        else f"{type(model).__name__}."
    )
    raise ModelError(
        f"model must be {quoted(_MODELS)} or a function of the recording, such as "
        f"lambda recording: sq.models.static_dipoles(recording, max_dipoles=3); got {found}"
    )


def _prior(build: _Builder, **options: Any) -> dict[str, Any]:
    """Return those options of the model that were given."""
    given = {name: value for name, value in options.items() if value is not None}
    check_counts(given.get("max_dipoles"), given.get("count"))
    try:
        if given:
            inspect.signature(build).bind_partial(None, **given)
    except TypeError:
        raise ModelError(
            f"The function given as model does not take {quoted(given)}. Set that inside the "
            "function, or use model='static' or 'random_walk'."
        ) from None
    return given


def _built(build: _Builder, prior: dict[str, Any], recording: Recording, **more: Any) -> Any:
    if "location_prior" in prior:
        prior = prior | {"location_prior": as_weights(recording, prior["location_prior"])}
    built = build(recording, **prior, **more)
    built = getattr(built, "_recognised", built)
    if not isinstance(built, DipoleModel):
        raise ModelError(
            "The function given as model must return what sq.models.static_dipoles, "
            f"random_walk_dipoles or moving_dipoles does, or a variant of it; got "
            f"{type(built).__name__}."
        )
    return built


def _fit(model: DipoleModel, *, method: str | Method, scales: str, **options: Any) -> Result:
    # The grid samplers keep whole paths by themselves.
    own_paths = isinstance(model, GridDipoles) and isinstance(
        tuned_method(method, model), FilterMethod
    )
    return sample(
        model,
        model.recording.data,
        method=method,
        params=model.params if scales == "fixed" else None,
        history="none" if own_paths else "auto",
        **options,
    )


def _plain_preparation(evoked: Any, given: dict[str, Any]) -> dict[str, Any]:
    """Return the options under which the first releases prepared data, for their checkpoints."""
    plain = {"head_error": None, "step": usual_step(evoked.info["lowpass"]), "noise_order": 2}
    return {name: value for name, value in plain.items() if given.get(name, "auto") == "auto"}


def fit_dipoles(
    evoked: Any,
    forward: Any = None,
    noise_cov: Any = None,
    *,
    tmin: float | None = None,
    tmax: float | None = None,
    picks: Any = None,
    bem: Any = None,
    trans: Any = None,
    subject: str | None = None,
    subjects_dir: PathLike | None = None,
    model: str | _Builder = "auto",
    max_dipoles: int | None = None,
    count: int | None = None,
    location_prior: Any = None,
    method: str | Method = "auto",
    scales: str = "fixed",
    precision: float | None = None,
    budget: float | None = None,
    particles: int = 1000,
    draws: int = 250,
    chains: int = 4,
    cores: int | None = None,
    client: Any = None,
    checkpoint: PathLike | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    **prepare_options: Any,
) -> Any:
    """Find how many dipoles an evoked response has, and where, when and how strong they are.

    This runs `prepare_evoked`, `sample` and `estimate_dipoles`.

    Parameters
    ----------
    evoked : mne.Evoked, or a list or dict of them
        MEG, EEG or both, with its baseline. Several are conditions, which share static dipoles and
        have their own waveforms. A list's are named by their comments.
    forward : mne.Forward, optional
        By default, a grid in a sphere fitted to the head.
    noise_cov : mne.Covariance, optional
        Of single trials. By default it is estimated from the baseline. Conditions may have a list
        or dict of them, one each.
    tmin, tmax, picks : optional
        The window in seconds and the channels, as for `prepare_evoked`.
    bem, trans, subject, subjects_dir : optional
        The head model, the coregistration and the MRI, as for `prepare_evoked`.
    model : {"auto", "static", "random_walk"} or callable, default "auto"
        A name, or a function that builds a dipole model, or a variant of one, from a `Recording`.
        ``"auto"`` is static, unless a source clearly moves and neither `count` nor `method` is
        given; ``.fit.attrs["model_choice"]`` says which was chosen.
    max_dipoles : int, optional
        The most dipoles at one time, by default 7. With 0 this fits the null model, of noise alone.
    count : int, optional
        Exactly this many dipoles, all through the window.
    location_prior : array_like, str, mne.Label, source estimate or NIfTI image, optional
        A weight for each source, where zero rules it out, or what `location_weights` takes.
    method : str or method object, default "auto"
        As for `sample`; see `DipoleSampler`.
    scales : {"fixed", "integrated"}, default "fixed"
        Whether the moment scale and the noise scale are fixed at their priors' medians, the
        model's ``params``, or integrated over their priors, with eight filters for each chain.
    particles : int, default 1000
        Particles in each chain.
    draws : int, default 250
        Smoothed draws in each chain.
    precision, budget, chains, cores, client, checkpoint, random_seed, progressbar
        As for `sample`.
    **prepare_options
        For `prepare_evoked`, such as ``baseline``, ``step`` and ``noise``.

    Returns
    -------
    DipoleEstimates
        The smoothed estimates. The filtered ones are in ``.filtered``, and the draws in ``.fit``.
    ConditionEstimates
        Instead, for several conditions: each one's estimates, their differences, and the evidence
        for shared against separate sources.

    Raises
    ------
    DataError
        If the recording cannot be used.
    ModelError
        If the model, the method or an option cannot be used.

    Warns
    -----
    SamplingWarning
        As for `estimate_dipoles`.
    """
    # A slip in these should not wait for the forward model.
    build = _builder(model)
    prior = _prior(build, max_dipoles=max_dipoles, count=count, location_prior=location_prior)
    check_method(method)
    check_client(client)
    check_checkpoint(checkpoint)
    check_choice("scales", scales, ("fixed", "integrated"))
    make_request(particles, draws, chains, cores, "none", 0, progressbar, precision, budget)

    window = {"tmin": tmin, "tmax": tmax, "picks": picks}
    window |= {"bem": bem, "trans": trans, "subject": subject, "subjects_dir": subjects_dir}
    given = {name: value for name, value in window.items() if value is not None}
    options: dict[str, Any] = {"precision": precision, "budget": budget, "particles": particles}
    options |= {"draws": draws, "chains": chains, "cores": cores, "client": client}
    options |= {"checkpoint": checkpoint, "random_seed": random_seed, "progressbar": progressbar}
    if are_conditions(evoked):
        check_options(model, method, scales, prior)
        named = name_conditions(evoked)
        recordings = prepare_conditions(named, forward, noise_cov, **given, **prepare_options)
        return fit_conditions(recordings, partial(_built, build, prior), **options)
    prepare = partial(seqmc.prepare_evoked, evoked, forward, noise_cov, **given, **prepare_options)
    fit: Callable[..., Result] = partial(_fit, method=method, scales=scales, **options)
    with one_head():
        built = _built(build, prior, prepare())
        walk_of = partial(_built, random_walk_dipoles, prior)
        again = prepare if prepare_options.get("step", "auto") == "auto" else None
        try:
            if model != "auto" or method != "auto" or count is not None or max_dipoles == 0:
                chosen = built, fit(built)
            else:
                chosen = fit_automatically(built, fit, walk_of, again, checkpoint)
        except OtherFitError:
            plain = _plain_preparation(evoked, prepare_options)
            built = _built(build, prior, prepare(**plain))
            chosen = built, fit(built)
            listed = ", ".join(f"{name}={value!r}" for name, value in plain.items())
            warn(f"The checkpoint is of a fit with {listed}, and was resumed as that.")
    return estimate_dipoles(*chosen)
