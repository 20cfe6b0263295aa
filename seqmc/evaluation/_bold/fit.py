"""From NIfTI runs and their events to maps, in one call."""

from __future__ import annotations

import inspect
import json
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from seqmc import __version__
from seqmc._compat import make_result
from seqmc._errors import DataError, ModelError, suggest, warn
from seqmc.evaluation._bold import checkpoint as checkpoints
from seqmc.evaluation._bold import remarks
from seqmc.evaluation._bold.maps import PARAMETERS, BoldMaps
from seqmc.inference._base.options import count_cores
from seqmc.inference._base.seeds import Seed, resolve_seed
from seqmc.inference._bold import scoring
from seqmc.inference._bold_draft import draft
from seqmc.inference._bold_draft.draft import DraftFilter
from seqmc.inference._jobs.cluster import check_client
from seqmc.inference._jobs.tasks import run_tasks
from seqmc.io._bold.nifti import Runs, read_runs
from seqmc.io._storage.files import PathLike
from seqmc.io._storage.results import FORMAT_VERSION
from seqmc.models._bold.reuse import shared_balloon
from seqmc.models._bold.variants import balloon

#: Voxels in a task. It is fixed, so that neither the machine nor a resume changes the blocks.
BLOCK = 64
_DRAFT_BLOCK = 32
_BAYES_FACTORS = {
    "log_bayes_factor": ("balloon", "none"),
    "log_bayes_factor_linear": ("linear", "none"),
    "log_bayes_factor_balloon_vs_linear": ("balloon", "linear"),
}
Arrays = dict[str, NDArray[Any]]


def fit_bold(
    bold: Any,
    events: Any,
    *,
    mask: Any = None,
    tr: float | None = None,
    shift: float | Literal["estimate"] = 0.0,
    smoothing: float | None = None,
    method: Literal["exact"] | DraftFilter = "exact",
    client: Any = None,
    cores: int | None = None,
    checkpoint: PathLike | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    **balloon_options: Any,
) -> BoldMaps:
    """Map where the brain responds to a stimulus, and the haemodynamics of each voxel.

    Parameters
    ----------
    bold : path or image, or a list of them
        A 4-D NIfTI image for each run, realigned and on one grid. First volumes that are not at
        steady state are left out, and a sidecar's ``StartTime`` is applied.
    events : path or DataFrame, or a list of them
        A BIDS table of events for each run.
    mask : path or image, optional
        The voxels to fit, on the same grid. By default, those that are bright in every run.
    tr : float, optional
        Seconds between volumes. By default it is read from the sidecars or the headers.
    shift : float or "estimate", default 0
        Seconds to add to every onset. An estimate is one shift for all voxels. It comes on top of
        ``StartTime``, unless it is exactly minus that: the same correction is made only once.
    smoothing : float, optional
        The full width at half maximum, in mm, of a Gaussian blur. By default there is none.
    method : "exact" or DraftFilter, default "exact"
        ``"exact"`` has drift and autocorrelated noise in the model, and gives Bayes factors. A
        `DraftFilter` detrends and filters each voxel, and gives only the parameters.
    client : dask.distributed.Client, optional
        Runs the blocks of voxels on a cluster. It has no effect on the result.
    cores : int, optional
        Without a client, the cores to use; by default all. It has no effect on the result.
    checkpoint : path, optional
        A folder that keeps each finished block. A call with the same data, options and seed
        reuses them; with no seed given, it takes the seed that they were made with.
    random_seed : int or Generator, optional
        Source of randomness. ``maps.random_seed`` reproduces the maps in any case.
    progressbar : bool, default True
        Whether to show progress on standard error.
    **balloon_options
        For `models.balloon`, such as ``efficacy="per_type"``, ``priors`` and ``field``.

    Returns
    -------
    BoldMaps
        Images, a table by voxel, and what to bear in mind when reading them.

    Raises
    ------
    DataError
        If the images, the events, the mask or the TR cannot be used.
    ModelError
        If the method or an option cannot be used.

    Warns
    -----
    SamplingWarning
        If first volumes are left out, some voxels rest on few draws, or the data clearly prefer
        another shift.
    """
    _check_options(method, balloon_options)
    is_draft = isinstance(method, DraftFilter)
    check_client(client)
    count_cores(cores)
    if random_seed is not None:
        random_seed = resolve_seed(random_seed)
    runs = read_runs(bold, events, mask=mask, tr=tr, smoothing=smoothing)
    experiment, notes = runs.experiment, list(runs.notes)
    # This checks the shift and the options before anything slow.
    balloon(experiment, shift=shift, **balloon_options)

    if isinstance(shift, str):
        used, gain = remarks.further_shift(experiment, runs.series)
    else:
        used, gain = runs.net_shift(float(shift), notes), None
        remarks.check_overlap(experiment, used)
    options = {**balloon_options, "shift": used}

    folder = None if checkpoint is None else Path(checkpoint).expanduser()
    size = _DRAFT_BLOCK if is_draft else BLOCK
    settings = [repr(method), sorted(options.items()), size]
    job = checkpoints.fingerprint(experiment, runs.series, runs.voxels, settings)
    seed = checkpoints.job_seed(folder, job, random_seed)
    if is_draft:  # The bank then serves only to describe the priors.
        plain = shared_balloon(experiment, options | {"state_noise": None})
        shared = scoring.prepare(plain, seed, size=4096)
    else:
        shared = scoring.prepare(shared_balloon(experiment, options), seed)
    blocks = run_tasks(
        _filter_block if is_draft else _score_block,
        [
            (runs.series[start : start + size], runs.voxels[start : start + size], seed)
            for start in range(0, len(runs.voxels), size)
        ],
        shared=(method, experiment, options) if is_draft else shared,
        client=client,
        cores=cores,
        store=folder,
        identity=f"{job}-{seed}",
        progressbar=progressbar,
        title="Blocks of voxels",
    )
    values, fitted = _join(blocks)
    left_out = {**runs.left_out, "no finite result": (~fitted).sum()}
    priors = scoring.prior_summary(shared)
    attrs = {
        "inference_library": "seqmc",
        "inference_library_version": __version__,
        "format_version": FORMAT_VERSION,
        "created_at": datetime.now(UTC).isoformat(timespec="seconds"),
        "kind": "bold_maps",
        "method": "draft" if is_draft else "exact",
        "method_options": _json(asdict(method) if isinstance(method, DraftFilter) else {}),
        "random_seed": seed,
        "tr": float(experiment.tr),
        "volumes": _json(experiment.volumes),
        "starts": _json(experiment.starts),
        "shift": used,
        "smoothing": float(smoothing or 0),
        "balloon_options": _json(balloon_options),
        "priors": _json({name: priors[name] for name in PARAMETERS}),
        "left_out": _json({reason: count for reason, count in left_out.items() if count}),
        "notes": "[]",
        "warnings": "[]",
    }
    groups = _groups(runs, values, fitted)
    remarked, warnings = remarks.about(BoldMaps(make_result(groups, attrs)), gain)
    notes = list(dict.fromkeys([*notes, *remarked]))
    for message in warnings:
        warn(message)
    return BoldMaps(
        make_result(groups, attrs | {"notes": _json(notes), "warnings": _json(warnings)})
    )


def _check_options(method: Any, balloon_options: dict[str, Any]) -> None:
    known = [*inspect.signature(fit_bold).parameters, *inspect.signature(balloon).parameters]
    known.remove("experiment")
    known.remove("balloon_options")
    for name in balloon_options.keys() - known:
        raise TypeError(
            f"fit_bold() got an unexpected keyword argument {name!r}.{suggest(name, known)}"
        )
    if isinstance(method, DraftFilter):
        for name in balloon_options.keys() & {"noise", "differences"}:
            raise ModelError(f"Leave out {name}=: DraftFilter's weighting= and drift= set it.")
    elif not (isinstance(method, str) and method == "exact"):
        raise ModelError(f"method must be 'exact' or sq.DraftFilter(...); got {method!r}.")


def _score_block(shared: Any, block: tuple[Any, Any, int]) -> Arrays:
    return scoring.score_block(shared, *block)


def _filter_block(shared: tuple[Any, Any, Any], block: tuple[Any, Any, int]) -> Arrays:
    return draft.score_block(*shared, *block)


def _join(blocks: list[Arrays]) -> tuple[Arrays, NDArray[np.bool_]]:
    """Return the blocks end to end with their Bayes factors, and which voxels have a result."""
    values = {name: np.concatenate([block[name] for block in blocks]) for name in sorted(blocks[0])}
    factors = {
        name: values[f"log_evidence_{above}"] - values[f"log_evidence_{below}"]
        for name, (above, below) in _BAYES_FACTORS.items()
        if f"log_evidence_{above}" in values
    }
    needed = [*factors.values(), *(values[f"{p}_{k}"] for p in PARAMETERS for k in ("mean", "sd"))]
    fitted = np.all([np.isfinite(x).reshape(len(x), -1).all(axis=1) for x in needed], axis=0)
    if not fitted.any():
        raise DataError(
            "No voxel could be fitted. Check that the images hold raw intensities, not values "
            "that were already centred or scaled."
        )
    return factors | values, fitted


def _groups(runs: Runs, values: Arrays, fitted: NDArray[np.bool_]) -> dict[str, xr.Dataset]:
    kept: Any = slice(None) if fitted.all() else fitted
    experiment, template = runs.experiment, runs.mean_image
    header, voxel = template.header, {"voxel": runs.voxels[kept]}
    per_type = values["epsilon_mean"].ndim == 2
    return {
        "voxels": xr.Dataset(
            {name: (("voxel", "trial_type")[: x.ndim], x[kept]) for name, x in values.items()},
            voxel | ({"trial_type": list(experiment.trial_types)} if per_type else {}),
        ),
        "observed_data": xr.Dataset({"y": (("voxel", "time"), runs.series[kept])}, voxel),
        "events": xr.Dataset({k: ("event", v.to_numpy()) for k, v in experiment.events.items()}),
        "grid": xr.Dataset(
            {
                "mean_image": (tuple("ijk"), template.get_fdata(dtype=np.float32)),
                "affine": (("row", "column"), template.affine),
                "qform": (("row", "column"), header.get_qform()),
            },
            attrs={
                "qform_code": int(header["qform_code"]),
                "sform_code": int(header["sform_code"]),
                "unit": header.get_xyzt_units()[0],
            },
        ),
    }


def _json(value: Any) -> str:
    return json.dumps(value, default=lambda number: number.tolist())
