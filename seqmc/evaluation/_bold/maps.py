"""The result of fitting every voxel."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from seqmc._compat import Result
from seqmc._errors import DataError, quoted, suggest
from seqmc.evaluation._base.evidence import group
from seqmc.inference._bold_draft.draft import DraftFilter
from seqmc.inference._calls.sample import sample
from seqmc.models._bold.experiment import Experiment
from seqmc.models._bold.reuse import shared_balloon
from seqmc.models._bold.variants import BoldModel

PARAMETERS = ("epsilon", "tau_s", "tau_f", "tau_0", "alpha", "E0", "V0")
#: A voxel is active above this log Bayes factor or, without one, this many sds of epsilon from 0.
ACTIVE = 3.0
# The data informed a parameter if they cut its sd to this share, or moved it by so many prior sds.
_NARROWED, _MOVED = 0.8, 1.0


class _Images(Mapping[str, Any]):
    """Images that are made when asked for, since a brain's would fill much memory."""

    def __init__(self, names: list[str], make: Callable[[str], Any]) -> None:
        self._names, self._make = names, make

    def __getitem__(self, name: str) -> Any:
        if name not in self._names:
            known = quoted(self._names)
            raise KeyError(f"No map {name!r}; there are {known}.{suggest(name, self._names)}")
        return self._make(name)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        return f"<images {quoted(self._names)}>"


class BoldMaps:
    """The evidence for a response, and the posterior physiology, in each voxel.

    `fit_bold` returns one. `save` stores it, and ``BoldMaps(load(path))`` brings it back.

    Parameters
    ----------
    result : InferenceData or DataTree
        Stored maps, from `load`.

    Attributes
    ----------
    shift : float
        The seconds added to every onset, whether given or estimated.
    left_out : dict of str to int
        How many voxels were not fitted, by reason.
    notes : tuple of str
        What was assumed, and what to bear in mind when reading the maps.
    warnings : tuple of str
        Reasons to doubt the maps.
    random_seed : int
        Reproduces the maps.
    """

    def __init__(self, result: Result) -> None:
        if getattr(result, "attrs", {}).get("kind") != "bold_maps":
            raise DataError(
                "BoldMaps needs what sq.load returns for saved maps, and this "
                f"{type(result).__name__} holds none. To make maps, call sq.fit_bold."
            )
        self._result, attrs = result, result.attrs
        self._values, self._grid = group(result, "voxels"), group(result, "grid")
        self._voxels = self._values["voxel"].to_numpy()
        self.shift = float(attrs["shift"])
        self.left_out: dict[str, int] = json.loads(attrs["left_out"])
        self.notes: tuple[str, ...] = tuple(json.loads(attrs["notes"]))
        self.warnings: tuple[str, ...] = tuple(json.loads(attrs["warnings"]))
        self.random_seed = int(attrs["random_seed"])

    def __repr__(self) -> str:
        return (
            f"<BoldMaps: {len(self._voxels):,} voxels fitted, {self._active.sum():,} active, "
            f"{sum(self.left_out.values()):,} left out; onsets moved by {self.shift:zg} s>"
        )

    @property
    def images(self) -> Mapping[str, Any]:
        """The maps by name, each a ``Nifti1Image`` on the input's grid, 0 outside `mask`.

        With an efficacy per type, its maps have a volume for each of ``experiment.trial_types``.
        """
        return _Images(
            [str(name) for name in self._values.data_vars],
            lambda name: self._image(self._values[name].to_numpy().astype(np.float32)),
        )

    @property
    def mask(self) -> Any:
        """An image that is 1 at the fitted voxels."""
        return self._image(np.ones(len(self._voxels), np.uint8))

    @property
    def affine(self) -> NDArray[np.float64]:
        """The input's map from voxel indices to its own coordinates."""
        return np.array(self._grid["affine"])

    @property
    def table(self) -> pd.DataFrame:
        """A row for each fitted voxel, indexed by ``(i, j, k)``: ``active``, and every map."""
        columns = {"active": self._active}
        for name, variable in self._values.data_vars.items():
            if variable.ndim == 1:
                columns[str(name)] = variable.to_numpy()
            else:
                labels = [f"{name}[{kind}]" for kind in self.experiment.trial_types]
                columns |= dict(zip(labels, variable.to_numpy().T, strict=True))
        places = np.unravel_index(self._voxels, self._grid["mean_image"].shape)
        return pd.DataFrame(columns, pd.MultiIndex.from_arrays(places, names=list("ijk")))

    @property
    def information(self) -> pd.DataFrame:
        """What the data add to each parameter's prior, as medians over the active voxels.

        ``sd_ratio`` is the posterior sd over the prior's, and ``moved`` the distance between their
        means in prior sds. ``informed`` means a ratio below 0.8, or a move of more than 1.
        """
        rows = {}
        for name, (mean, sd) in json.loads(self._result.attrs["priors"]).items():
            means, sds = (
                self._values[f"{name}_{k}"].to_numpy()[self._active] for k in ("mean", "sd")
            )
            found = [means, sds, sds / sd, np.abs(means - mean) / sd]
            rows[name] = [mean, sd, *(np.median(x) if x.size else np.nan for x in found)]
        columns = ["prior_mean", "prior_sd", "posterior_mean", "posterior_sd", "sd_ratio", "moved"]
        table = pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("parameter")
        return table.assign(informed=(table["sd_ratio"] < _NARROWED) | (table["moved"] > _MOVED))

    @property
    def uninformed(self) -> tuple[str, ...]:
        """The parameters whose maps mostly repeat the prior; all of them if no voxel is active."""
        table = self.information
        return tuple(table.index[~table["informed"]])

    @cached_property
    def experiment(self) -> Experiment:
        """The timing of the volumes that were fitted, with the onsets as they were listed."""
        events = group(self._result, "events")
        return Experiment(
            float(self._result.attrs["tr"]),
            tuple(json.loads(self._result.attrs["volumes"])),
            pd.DataFrame({name: events[name].to_numpy() for name in events.data_vars}),
            starts=tuple(json.loads(self._result.attrs.get("starts", "[]"))),
        )

    @property
    def model(self) -> BoldModel:
        """The balloon model of each voxel, with the shift."""
        return shared_balloon(self.experiment, self._options)

    def series(self, voxel: Sequence[int]) -> NDArray[np.float64]:
        """Return a voxel's data in percent signal change, with the runs end to end.

        It lacks the first volumes that were left out. ``experiment.times`` has its times.

        Parameters
        ----------
        voxel : (int, int, int)
            Its indices in the image, as in the index of `table`.
        """
        place, shape = np.asarray(voxel), self._grid["mean_image"].shape
        if (
            place.shape != (3,)
            or place.dtype.kind not in "iu"
            or ((place < 0) | (place >= shape)).any()
        ):
            raise DataError(f"voxel must be three indices within {shape}; got {voxel!r}.")
        rows = np.flatnonzero(self._voxels == np.ravel_multi_index(tuple(place), shape))
        if not len(rows):
            raise DataError(
                f"Voxel {tuple(place.tolist())} is outside the mask or was left out. The index of "
                "maps.table lists the fitted ones."
            )
        return np.array(self._series[rows[0]], float)

    def fit_voxel(self, voxel: Sequence[int], **options: Any) -> Result:
        """Fit one voxel by the same method, for its joint draws and the paths of its response.

        Parameters
        ----------
        voxel : (int, int, int)
            Its indices in the image, as in the index of `table`.
        **options
            For `sample`, or `DraftFilter.sample`. The seed is by default that of the maps.

        Returns
        -------
        InferenceData or DataTree
            As from `sample`. It agrees with the maps to within Monte Carlo error.
        """
        series, options = self.series(voxel), {"random_seed": self.random_seed, **options}
        if self._draft:
            return self._draft.sample(self.experiment, series, **self._options | options)
        return sample(self.model, {"y": series}, **options)

    @property
    def _options(self) -> dict[str, Any]:
        options = json.loads(self._result.attrs["balloon_options"]) | {"shift": self.shift}
        return {k: tuple(v) if isinstance(v, list) else v for k, v in options.items()}

    @property
    def _draft(self) -> DraftFilter | None:
        attrs = self._result.attrs
        is_draft = attrs["method"] == "draft"
        return DraftFilter(**json.loads(attrs["method_options"])) if is_draft else None

    @property
    def _series(self) -> NDArray[Any]:
        return group(self._result, "observed_data")["y"].to_numpy()

    @cached_property
    def _strength(self) -> NDArray[np.float64]:
        """How clearly each voxel responds."""
        if "log_bayes_factor" in self._values:
            return self._values["log_bayes_factor"].to_numpy()
        mean, sd = (self._values[f"epsilon_{k}"].to_numpy() for k in ("mean", "sd"))
        return np.asarray((np.abs(mean) / np.maximum(sd, 1e-12)).reshape(len(mean), -1).max(axis=1))

    @property
    def _active(self) -> NDArray[np.bool_]:
        return self._strength > ACTIVE

    def _volume(self, values: NDArray[Any], fill: float) -> NDArray[Any]:
        shape = self._grid["mean_image"].shape
        volume = np.full(shape + values.shape[1:], fill, values.dtype)
        volume[np.unravel_index(self._voxels, shape)] = values
        return volume

    def _image(self, values: NDArray[Any]) -> Any:
        import nibabel

        image, attrs = nibabel.Nifti1Image(self._volume(values, 0), self.affine), self._grid.attrs
        # Viewers tell the scanner's space from a template's by these codes.
        if attrs["qform_code"]:
            image.header.set_qform(self._grid["qform"].to_numpy(), int(attrs["qform_code"]))
        if attrs["qform_code"] or attrs["sform_code"]:
            image.header.set_sform(self.affine, int(attrs["sform_code"]))
        image.header.set_xyzt_units(attrs["unit"])
        return image

    def _as_result(self) -> Result:
        return self._result
