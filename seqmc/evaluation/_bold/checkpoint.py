"""What makes two jobs the same, so that one may reuse the other's finished blocks."""

from __future__ import annotations

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc import __version__
from seqmc.inference._base.seeds import Seed, resolve_seed
from seqmc.io._storage.files import write_text
from seqmc.models._bold.experiment import Experiment

_SEED = "seed.json"


def fingerprint(
    experiment: Experiment, series: NDArray[Any], voxels: NDArray[Any], settings: Any
) -> str:
    """Return a digest of everything but the seed that a block's result depends on."""
    timing = [experiment.tr, experiment.volumes, experiment.events.to_numpy().tolist()]
    # Starts of 0 add nothing, so that folders that were written without them are still found.
    timing += [experiment.starts] * any(experiment.starts)
    digest = hashlib.sha256(json.dumps([__version__, timing, settings], default=repr).encode())
    for array in (series, voxels):
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


def job_seed(folder: Path | None, job: str, random_seed: Seed) -> int:
    """Return the seed and record it in the folder. By default it is the same job's earlier one."""
    if folder is None:
        return resolve_seed(random_seed)
    seed = resolve_seed(_stored_seed(folder, job) if random_seed is None else random_seed)
    folder.mkdir(parents=True, exist_ok=True)
    write_text(folder / _SEED, json.dumps({job: seed}), overwrite=True)
    return seed


def _stored_seed(folder: Path, job: str) -> int | None:
    try:
        return resolve_seed(json.loads((folder / _SEED).read_text(encoding="utf-8"))[job])
    except (OSError, ValueError, LookupError, TypeError):
        return None
