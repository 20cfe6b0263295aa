"""Dipole estimates from a saved result, with neither the recording nor the forward at hand."""

from __future__ import annotations

import os
from functools import cached_property
from typing import Any, NamedTuple

from seqmc._compat import Result, groups_of
from seqmc._errors import DataError
from seqmc.evaluation._dipoles import stored
from seqmc.evaluation._dipoles.conditions import ConditionEstimates
from seqmc.evaluation._dipoles.estimates import DipoleEstimates
from seqmc.io._storage.files import PathLike
from seqmc.io._storage.results import load

_AGAIN = "Prepare the recording and build its model again, and call sq.estimate_dipoles(model, fit"


class _Model(NamedTuple):
    """All that is left of the model."""

    name: str


class _Saved(DipoleEstimates):
    """Estimates as they were when they were saved."""

    def __init__(self, fit: Result) -> None:
        kept = stored.from_group(groups_of(fit)[stored.GROUP])
        vars(self).update({name: kept[name] for name in (*stored.KEPT, "recording")})
        vars(self).update(model=_Model(kept["model"]), fit=fit, _fit=fit)

    @cached_property
    def filtered(self) -> DipoleEstimates:
        if self.kind == "filtered":
            return self
        raise DataError(
            "A saved result has the filtered draws, but their estimates need the lead field. "
            f"{_AGAIN}, 'filtered')."
        )


def _estimates(fit: Result) -> DipoleEstimates:
    groups = groups_of(fit)
    if stored.GROUP in groups:
        return _Saved(fit)
    if "moment" in groups.get("posterior", ()):
        raise DataError(f"This result has draws of dipoles, but no estimates. {_AGAIN}).")
    raise DataError("This is no result of dipoles. Save what sq.fit_dipoles returns.")


def is_result(value: Any) -> bool:
    """Tell whether a value is a result of seqmc's."""
    return getattr(value, "attrs", {}).get("inference_library") == "seqmc"


def load_dipoles(result: PathLike | Result) -> Any:
    """Read dipole estimates that were saved, without the recording, the forward or the MRI.

    Parameters
    ----------
    result : path, InferenceData or DataTree
        A file that `save` wrote from what `fit_dipoles` returned, the ``result.nc`` of ``seqmc
        dipoles``, or what `load` makes of either.

    Returns
    -------
    DipoleEstimates or ConditionEstimates
        With the same tables, waveforms, plots and exports. Their ``recording`` has no lead field
        or whitener, their ``model`` is only a name, and they have no ``filtered`` estimates.

    Raises
    ------
    DataError
        If the file is missing or damaged, or holds no dipole estimates.
    """
    fit = load(result) if isinstance(result, str | os.PathLike) else result
    if not is_result(fit):
        raise DataError(f"load_dipoles needs a path or a result, and got {type(fit).__name__}.")
    if "conditions" not in fit.attrs:
        return _estimates(fit)
    parts = ConditionEstimates._parts(fit)
    return ConditionEstimates._from_parts({k: _estimates(v) for k, v in parts.items()}, fit)
