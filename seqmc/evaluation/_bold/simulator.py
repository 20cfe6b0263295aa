"""Simulated fMRI: the declared balloon model, a Wiener drift and Gaussian noise, on a carrier."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from seqmc._errors import ModelError
from seqmc.evaluation._bold.designs import make_experiment
from seqmc.evaluation._bold.simulated import SimulatedVolume, SimulatedVoxel
from seqmc.inference._base.options import check_between, check_count
from seqmc.inference._base.result import Arrays
from seqmc.inference._base.seeds import Seed, resolve_seed
from seqmc.inference._calls.predictive import simulate
from seqmc.models._bold.experiment import Experiment
from seqmc.models._bold.reuse import LOCK, shared_balloon

_RATES = {"tau_s": "decay", "tau_f": "feedback"}
_VOXEL_MM = 3.0


@dataclass(frozen=True)
class _Scanner:
    """Turns responses into recordings."""

    snr: float | None
    noise_sd: float | None
    drift: float
    correlation: float
    carrier: float

    def __post_init__(self) -> None:
        if self.snr is not None and self.noise_sd is not None:
            raise ModelError("Give snr or noise_sd, not both.")
        if self.snr is not None:
            check_between("snr", self.snr, 1e-6, math.inf)
        if self.noise_sd is not None:
            check_between("noise_sd", self.noise_sd, 0, 100)
        check_between("drift", self.drift, 0, 100)
        check_between("correlation", self.correlation, -0.99, 0.99)
        check_between("carrier", self.carrier, 1e-6, 1e12)

    def sd(self, responses: NDArray[np.float64]) -> float:
        """Return the sd of the noise, given the responses (region, time)."""
        if self.noise_sd is not None:
            return float(self.noise_sd)
        power = responses.var(axis=1).mean() if len(responses) else 0.0
        if power < 1e-18:
            raise ModelError("Nothing responds, so snr has no meaning. Give noise_sd, in percent.")
        return math.sqrt(power / (self.snr or 1.0))

    def record(
        self, responses: Any, regions: Any, sd: float, rng: np.random.Generator, dtype: Any
    ) -> Any:
        """Return one run (*regions.shape, time), in which voxels show their region's response."""
        out = np.empty((*regions.shape, responses.shape[1]), dtype, order="F")
        noise, drift = rng.standard_normal(regions.shape), np.zeros(regions.shape)
        for t, response in enumerate(responses.T):
            out[..., t] = self.carrier * (1 + (response[regions] + sd * (noise + drift)) / 100)
            shocks = rng.standard_normal((2, *regions.shape))
            noise = self.correlation * noise + math.sqrt(1 - self.correlation**2) * shocks[0]
            drift += self.drift * shocks[1]
        if out.min() <= 0:
            raise ModelError(
                f"Noise of {sd:.3g}% and its drift take the signal below zero. Ask for less."
            )
        return out


def _respond(
    experiment: Experiment, options: Any, params: Any, draws: int, rng: np.random.Generator
) -> Arrays:
    """Return ``bold`` (draw, time) and each parameter (draw, ...). Those not given are drawn."""
    for name in options.keys() & {"noise", "differences"}:
        raise ModelError(f"Leave out {name}=. Set the noise by snr, drift and correlation.")
    if not isinstance(params, Mapping | None):
        raise ModelError(f"params must map names to values; got {type(params).__name__}.")
    fixed = {**(params or {}), "scale": 1.0}
    for time, rate in _RATES.items():
        if time in fixed:
            check_between(time, fixed[time], 1e-3, 1e3)
            if not np.isclose(fixed.setdefault(rate, 1 / fixed[time]) * fixed.pop(time), 1):
                raise ModelError(f"{time} is 1 / {rate}. Give only one of them.")
    model = shared_balloon(experiment, {**options, "noise": "gaussian"})
    with LOCK:
        made = simulate(model, len(experiment.run), params=fixed, draws=draws, random_seed=rng)
    truth = {
        name: np.broadcast_to(made[name].values, (draws, *variable.shape))
        for name, variable in model._program({}).priors.random.items()
        if name != "scale"
    }
    truth |= {time: 1 / truth.pop(rate) for time, rate in _RATES.items()}
    return truth | {"bold": made["bold"].values}


def _runs(experiment: Experiment, responses: NDArray[np.float64]) -> list[NDArray[np.float64]]:
    return np.split(responses, np.cumsum(experiment.volumes)[:-1], axis=1)


def simulate_voxel(
    experiment: Experiment | str | None = None,
    params: Mapping[str, ArrayLike] | None = None,
    *,
    volumes: int | Sequence[int] | None = None,
    tr: float | None = None,
    snr: float | None = None,
    noise_sd: float | None = None,
    drift: float = 0.5,
    correlation: float = 0.0,
    carrier: float = 1000.0,
    random_seed: Seed = None,
    **balloon_options: Any,
) -> SimulatedVoxel:
    """Simulate one voxel with known haemodynamics.

    Parameters
    ----------
    experiment : Experiment, "block" or "event", optional
        From `read_experiment`; or blocks of 20 s on and 20 s off, which is the default; or events
        of 1 s that are 4 to 16 s apart.
    params : mapping of str to array_like, optional
        Any of ``epsilon``, ``tau_s``, ``tau_f``, ``tau_0``, ``alpha``, ``E0`` and ``V0``. The
        others are drawn from their priors. ``{"epsilon": 0}`` gives a voxel with no response.
    volumes : int or sequence of int, default 300
        The length of the run, or of each run, of a named design.
    tr : float, default 2
        Its seconds between volumes.
    snr : float, default 1
        The variance of the response over that of the noise, leaving out the drift.
    noise_sd : float, optional
        The sd of the noise in percent, instead of ``snr``. It is needed if nothing responds.
    drift : float, default 0.5
        The sd of the drift's steps, as a multiple of the noise's. It starts each run at 0.
    correlation : float, default 0
        The noise is an autoregression with this correlation between neighbouring volumes.
    carrier : float, default 1000
        The recorded level at rest.
    random_seed : int or Generator, optional
        Source of randomness.
    **balloon_options
        Options of `models.balloon`, such as ``efficacy``, ``field`` or ``shift``.

    Returns
    -------
    SimulatedVoxel
        The series and the truth.
    """
    scanner = _Scanner(snr, noise_sd, drift, correlation, carrier)
    rng = np.random.default_rng(resolve_seed(random_seed))
    design = make_experiment(experiment, volumes, tr, rng)
    truth = _respond(design, balloon_options, params, 1, rng)
    response = truth.pop("bold").copy()
    sd, only = scanner.sd(response), np.zeros(1, dtype=int)
    raw = [scanner.record(run, only, sd, rng, np.float64)[0] for run in _runs(design, response)]
    values = {k: float(v[0]) if v.ndim == 1 else v[0].copy() for k, v in truth.items()}
    series = np.concatenate([100 * (run / run.mean() - 1) for run in raw])
    return SimulatedVoxel(
        design, values | {"noise_sd": sd}, response[0], np.concatenate(raw), series
    )


def _regions(shape: Any, active: float, smoothness: float, rng: np.random.Generator) -> Any:
    """Label the connected parts of the top of a smooth random field."""
    if not isinstance(shape, Sequence) or len(shape) != 3:
        raise ModelError(f"shape must be three numbers of voxels; got {shape!r}.")
    check_between("active", active, 0, 1)
    check_between("smoothness", smoothness, 0, 1000)
    white = rng.standard_normal([check_count("each of shape", length) for length in shape])
    # Wrapping gives the edges the same variance as the middle.
    field = ndimage.gaussian_filter(white, smoothness, mode="wrap")
    ranks = np.argsort(np.argsort(-field, axis=None)).reshape(field.shape)
    return ndimage.label(ranks < math.ceil(active * field.size - 1e-9))[0]


def _image(values: NDArray[Any], tr: float | None = None) -> Any:
    try:
        import nibabel
    except ImportError as error:
        raise ImportError("Images need nibabel: pip install 'seqmc[fmri]'.") from error
    affine = np.diag([_VOXEL_MM] * 3 + [1.0])
    affine[:3, 3] = -_VOXEL_MM * (np.array(values.shape[:3]) - 1) / 2
    image = nibabel.Nifti1Image(values, affine)
    image.header.set_xyzt_units("mm", "sec" if tr else None)
    if tr:
        image.header.set_zooms((*[_VOXEL_MM] * 3, tr))
    return image


def simulate_volume(
    experiment: Experiment | str | None = None,
    params: Mapping[str, ArrayLike] | Sequence[Mapping[str, ArrayLike]] | None = None,
    *,
    shape: Sequence[int] = (20, 20, 10),
    active: float = 0.2,
    smoothness: float = 1.5,
    volumes: int | Sequence[int] | None = None,
    tr: float | None = None,
    snr: float | None = None,
    noise_sd: float | None = None,
    drift: float = 0.5,
    correlation: float = 0.0,
    carrier: float = 1000.0,
    random_seed: Seed = None,
    **balloon_options: Any,
) -> SimulatedVolume:
    """Simulate runs in which each of several regions has its own haemodynamics.

    The regions are the connected parts of a smoothed and thresholded random field. All voxels have
    noise of the same size, independently of each other.

    Parameters
    ----------
    experiment
        As for `simulate_voxel`.
    params : mapping or sequence of mappings, optional
        Parameters that all regions share, as for `simulate_voxel`; or several sets, which the
        regions take in turn. Each region draws the others from their priors.
    shape : tuple of int, default (20, 20, 10)
        Voxels along each axis. They are cubes of 3 mm.
    active : float, default 0.2
        The fraction of the voxels that lie in regions.
    smoothness : float, default 1.5
        The sd of the field's Gaussian kernel, in voxels. At 0 most regions are single voxels.
    snr : float, default 1
        The mean variance of the regions' responses over the variance of the noise.
    volumes, tr, noise_sd, drift, correlation, carrier, random_seed, **balloon_options
        As for `simulate_voxel`.

    Returns
    -------
    SimulatedVolume
        The images, the events and the truth.
    """
    scanner = _Scanner(snr, noise_sd, drift, correlation, carrier)
    rng = np.random.default_rng(resolve_seed(random_seed))
    design = make_experiment(experiment, volumes, tr, rng)
    regions = _regions(shape, active, smoothness, rng)
    sets = params if isinstance(params, list | tuple) and params else [params]
    count = int(regions.max())
    turns = count // len(sets) + 1
    made = [_respond(design, balloon_options, each, turns, rng) for each in sets]
    truth = {}
    for name, first in made[0].items():
        in_turn = np.stack([each[name] for each in made], axis=1).reshape(-1, *first.shape[1:])
        outside = np.full_like(in_turn[:1], 0.0 if name in ("bold", "epsilon") else np.nan)
        truth[name] = np.concatenate([outside, in_turn[:count]])
    responses = truth.pop("bold")
    sd = scanner.sd(responses[1:])
    runs = [scanner.record(run, regions, sd, rng, np.float32) for run in _runs(design, responses)]
    return SimulatedVolume(
        experiment=design,
        bold=[_image(run, design.tr) for run in runs],
        mask=_image(np.ones(regions.shape, np.uint8)),
        regions=_image(regions.astype(np.int32)),
        responses=responses,
        params={k: _image(v[regions].astype(np.float32)) for k, v in truth.items()},
        noise_sd=sd,
    )
