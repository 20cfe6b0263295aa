"""What a fit of several conditions says: their common sources, and how their responses differ."""

from __future__ import annotations

import html
import json
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from seqmc._compat import Result, groups_of, make_result
from seqmc._errors import quoted, suggest
from seqmc.evaluation._dipoles import conditions_differences as contrast
from seqmc.evaluation._dipoles import places
from seqmc.evaluation._dipoles.conditions_evidence import HYPOTHESES, verdict
from seqmc.evaluation._dipoles.estimates import DipoleEstimates
from seqmc.io._storage.files import PathLike, write_csv
from seqmc.models._dipoles.recording import Recording

_SHARED = ["x_mm", "y_mm", "z_mm", "radius_mm", *places.COLUMNS, "source"]


def condition_result(fit: Result, name: str, recording: Recording) -> Result:
    """Return one condition's part of a joint fit, as if its own model had given it."""
    groups = groups_of(fit)
    joint = groups["posterior"]
    # Tracks are built by the strength in all conditions, so that every condition has the same.
    strength = np.sqrt((joint["moment"] ** 2).sum("axis").mean("condition"))
    own = {
        "posterior": joint.sel(condition=name, drop=True).assign(strength=strength),
        "sample_stats": groups["sample_stats"],
        "observed_data": recording.data,
    }
    attrs = {key: value for key, value in fit.attrs.items() if key != "model_digest"}
    return make_result(own, attrs | {"condition": name})


class ConditionEstimates(Mapping[str, DipoleEstimates]):
    """Dipoles that several conditions share. Get them from `fit_dipoles`, given a list or a dict.

    ``found[name]`` is a condition's `DipoleEstimates`. All have the same tracks, with the same
    numbers and places, and their own moments. `compare`, `save` and `plot_dipoles` accept this
    object.

    Attributes
    ----------
    evidence : DataFrame
        A row each for ``shared`` sources, ``separate`` ones and ``none``, with the columns

        ``log_evidence``, ``mcse``
            Of all the conditions' data, and its Monte Carlo error.
        ``log_bayes_factor``, ``log_bayes_factor_mcse``
            The log evidence less that of shared sources, and its Monte Carlo error.
        ``probability``
            The posterior probability, if the three are equally probable beforehand.
    warnings : tuple of str
        Reasons to doubt these estimates.
    fit : InferenceData or DataTree
        The draws of the shared model. Its ``moment`` has the dimension ``condition``.
    """

    def __init__(
        self,
        estimates: Mapping[str, DipoleEstimates],
        fit: Result,
        evidence: pd.DataFrame,
        doubts: Iterable[str] = (),
    ) -> None:
        self._estimates, self._doubts = dict(estimates), tuple(doubts)
        self.fit, self.evidence = fit, evidence
        self._responses = contrast.responses_of(self._estimates)
        said = [(name, text) for name, each in estimates.items() for text in each.warnings]
        messages = json.loads(fit.attrs.get("warnings", "[]"))
        for name, text in said:
            of_all = sum(text == other for _, other in said) == len(estimates)
            messages.append(text if of_all else f"In {name!r}: {text}")
        messages += [*self._doubts, *contrast.doubts(self._responses)]
        self.warnings: tuple[str, ...] = tuple(dict.fromkeys(messages))

    def __getitem__(self, name: str) -> DipoleEstimates:
        if name not in self._estimates:
            raise KeyError(
                f"There is no condition {name!r}, only {quoted(self)}.{suggest(name, self)}"
            )
        return self._estimates[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._estimates)

    def __len__(self) -> int:
        return len(self._estimates)

    @property
    def _first(self) -> DipoleEstimates:
        return next(iter(self._estimates.values()))

    @cached_property
    def tracks(self) -> pd.DataFrame:
        """A row per track: its place, and the span and highest ``probability`` of its life."""
        rows = self._first.table.groupby("dipole")
        life = rows.agg(start_s=("time_s", "min"), end_s=("time_s", "max"))
        life["probability"] = rows["probability"].max()
        return life.join(rows[[name for name in _SHARED if name in self._first.table]].first())

    @cached_property
    def responses(self) -> pd.DataFrame:
        """A row per track and condition, with the waveform's peak and onset over the window.

        ``amplitude_nAm``, ``peak_ms`` and ``onset_ms`` each have a 90% interval, as in
        ``peak_low_ms`` and ``peak_high_ms``. Where ``responds`` is false the waveform does not
        stand out of the noise, and its times are NaN. So is a time at the window's edge.
        """
        return contrast.response_table(self._responses)

    @cached_property
    def differences(self) -> pd.DataFrame:
        """A row per track, pair of conditions and quantity: the ``first`` less the ``second``.

        The ``quantity`` is ``amplitude_nAm``, ``peak_ms`` or ``onset_ms``, as in `responses`. It
        has a posterior ``mean``, a 90% interval from ``low`` to ``high``, and the
        ``probability_positive`` that the first is stronger or later.
        """
        return contrast.difference_table(self._responses)

    @cached_property
    def waveforms(self) -> xr.Dataset:
        """The signed waveforms at the recording's own rate, (dipole, condition, time).

        ``signed_nAm`` lies along ``orientation``, with a 90% interval from ``signed_low_nAm`` to
        ``signed_high_nAm``. A track's orientations in the conditions point the same way.
        """
        return contrast.waveform_dataset(self._responses)

    @cached_property
    def waveform_differences(self) -> xr.Dataset:
        """The ``first`` condition's waveform less the ``second``'s, (dipole, pair, time).

        It has ``mean_nAm``, a 90% interval at each time from ``low_nAm`` to ``high_nAm``, and
        ``probability_positive``.
        """
        return contrast.difference_dataset(self._responses)

    def to_csv(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write `differences`, with each track's place.

        Parameters
        ----------
        path : str or path-like
            The file to write.
        overwrite : bool, default False
            Replace an existing file.
        """
        table = self.differences.join(self.tracks[_SHARED[:3]], on="dipole")
        write_csv(path, table.round(4), overwrite=overwrite)

    def _as_result(self) -> Result:
        """Return the joint fit, with the evidence and with each condition's groups."""
        parts = [each._as_result() for each in self.values()]
        groups = groups_of(self.fit) | {
            f"condition{k}_{name}": group
            for k, part in enumerate(parts)
            for name, group in groups_of(part).items()
        }
        groups["evidence"] = xr.Dataset(
            {k: ("sources", v.to_numpy()) for k, v in self.evidence.items()},
            {"sources": list(HYPOTHESES)},
        )
        # Only what a condition's attributes add is kept, as the rest may not be plain values.
        added = [{k: v for k, v in p.attrs.items() if k not in self.fit.attrs} for p in parts]
        stored = {"conditions": json.dumps(added), "condition_doubts": json.dumps(self._doubts)}
        return make_result(groups, self.fit.attrs | stored)

    @staticmethod
    def _parts(result: Result) -> dict[str, Result]:
        """Return what each condition's estimates put into a result of `_as_result`, by name."""
        groups, parts = groups_of(result), {}
        common = ("conditions", "condition_doubts", "model_digest")
        attrs = {key: value for key, value in result.attrs.items() if key not in common}
        for k, own in enumerate(json.loads(result.attrs["conditions"])):
            prefix = f"condition{k}_"
            found = {n.removeprefix(prefix): g for n, g in groups.items() if n.startswith(prefix)}
            parts[own["condition"]] = make_result(found, attrs | own)
        return parts

    @classmethod
    def _from_parts(
        cls, estimates: Mapping[str, DipoleEstimates], result: Result
    ) -> ConditionEstimates:
        """Undo `_as_result`, given the estimates that were rebuilt from its `_parts`."""
        groups = {k: v for k, v in groups_of(result).items() if not k.startswith("condition")}
        stored = groups.pop("evidence")
        columns = {str(name): values.to_numpy() for name, values in stored.items()}
        evidence = pd.DataFrame(columns, pd.Index(HYPOTHESES, name="sources"))
        attrs = dict(result.attrs)
        doubts, _ = json.loads(attrs.pop("condition_doubts")), attrs.pop("conditions")
        return cls(estimates, make_result(groups, attrs), evidence, doubts)

    def _summary(self) -> tuple[str, list[tuple[str, pd.DataFrame]]]:
        """Return a title, and tables with their captions."""
        times, count = self._first.times, len(self.tracks)
        title = (
            f"Dipoles shared by {quoted(self)}, {1e3 * times[0]:.0f} to {1e3 * times[-1]:.0f} ms: "
            f"{count or 'no'} track{'s' * (count != 1)}"
        )
        decimals: dict[Any, int] = dict.fromkeys(self.tracks, 1) | {"start_s": 3, "end_s": 3}
        decimals |= {"probability": 2, "label_probability": 2}
        anatomy = self._first.recording.anatomy
        tables = [
            (
                anatomy.description if anatomy.template else "",
                self.tracks.round(decimals).drop(columns="source").reset_index(),
            ),
            ("Differences, with 90% intervals:", contrast.as_text(self.differences)),
        ]
        evidence = self.evidence.drop(columns="log_bayes_factor_mcse").round(2).reset_index()
        return title, [*(tables if count else []), (verdict(self.evidence), evidence)]

    def __repr__(self) -> str:
        title, tables = self._summary()
        blocks = [f"{text}\n{rows.to_string(index=False, max_rows=30)}" for text, rows in tables]
        blocks = [title, *(block.strip("\n") for block in blocks)]
        return "\n".join(["\n\n".join(blocks), *(f"Warning: {each}" for each in self.warnings)])

    def _repr_html_(self) -> str:
        title, tables = self._summary()
        blocks = "".join(
            f"<p>{html.escape(text)}</p>{rows.to_html(index=False, max_rows=30, border=0)}"
            for text, rows in tables
        )
        doubts = "".join(f"<p>Warning: {html.escape(each)}</p>" for each in self.warnings)
        return f"<div><p><b>{html.escape(title)}</b></p>{blocks}{doubts}</div>"
