"""The demonstration: whether the Nile's flow drifted, jumped or stayed the same; then MEG."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from seqmc._compat import Result, groups_of, make_result
from seqmc._errors import DataError
from seqmc.evaluation._comparison.compare import compare
from seqmc.evaluation._dipoles import demo as meg
from seqmc.evaluation._dipoles.estimates import DipoleEstimates
from seqmc.evaluation._dipoles.simulator import SimulatedEvoked
from seqmc.evaluation._reports.plots import plot_ess, plot_filtered
from seqmc.evaluation._reports.report import (
    Report,
    add_comparison,
    add_diagnostics,
    add_parameters,
    add_runs,
    is_report_of,
)
from seqmc.inference._base.replicates import Z_95
from seqmc.io._storage.results import read_attrs, save


@dataclass(frozen=True)
class Variant:
    """One account of how the level changes."""

    name: str
    description: str
    shifts: Literal["gaussian", "student"] | None


NILE_TITLE = "Did the Nile's flow drift, jump or stay the same?"
MEG_TITLE = "Do the sources of an MEG response stay in place or wander?"
INITIAL_MEAN, INITIAL_SD, NU = 1000.0, 300.0, 2.0
NOISE_SCALE, SHIFT_SCALE = 200.0, 50.0
VARIANTS = (
    Variant("gaussian", "Gaussian steps", "gaussian"),
    Variant("heavy_tailed", f"Student-t steps, {NU:g} degrees of freedom", "student"),
    Variant("no_change", "constant", None),
)
REPORT = "report.html"
_RESULTS = ("result", *(variant.name for variant in VARIANTS), "static", "random_walk")
FILES = (*(f"{name}.nc" for name in _RESULTS), REPORT)

_COMMAND = "seqmc demo"
_DECISIVE = 3.0  # nats: odds of 20 to 1


def fit_variant(variant: Variant, progressbar: bool = False) -> Result:
    """Fit one variant to the Nile flows, with its parameters integrated out."""
    from seqmc.inference._calls.sample import sample
    from seqmc.inference._parameters.smc2.smc2 import SMC2
    from seqmc.models._classic.datasets import nile
    from seqmc.models._classic.univariate import constant_level, local_level

    shared = {"initial_mean": INITIAL_MEAN, "initial_sd": INITIAL_SD, "noise_scale": NOISE_SCALE}
    if variant.shifts is None:
        model = constant_level(**shared)
    else:
        model = local_level(variant.shifts, shift_scale=SHIFT_SCALE, nu=NU, **shared)
    # The other two have an exact Kalman filter inside, which is far cheaper.
    is_costly = variant.shifts == "student"
    return sample(
        model,
        nile(),
        method=SMC2(state_particles=128, inner="bootstrap") if is_costly else SMC2(),
        particles=400 if is_costly else 1000,
        draws=250,
        chains=6,
        random_seed=1 + VARIANTS.index(variant),
        progressbar=progressbar,
    )


def is_own_file(path: Path) -> bool:
    """Tell whether an earlier demo wrote a file, so that this one may replace it."""
    try:
        if path.name == REPORT:
            return is_report_of(path, _COMMAND)
        return read_attrs(path).get("created_by") == _COMMAND
    except (DataError, OSError):
        return False


def write_files(
    report: Report,
    fits: Mapping[str, Result],
    dipoles: Mapping[str, DipoleEstimates],
    simulated: SimulatedEvoked,
    directory: Path,
) -> None:
    """Write every result, the Nile's best again as ``result.nc``, and the finished report."""
    dipole_fits = {name: found.fit for name, found in dipoles.items()}
    report.part(MEG_TITLE)
    report.paragraph(meg.DESCRIPTION)
    report.paragraph(_verdict(compare(dipole_fits)))
    report.heading("Comparison")
    add_comparison(report, dipole_fits)
    meg.add_sources(report, dipoles, simulated)
    report.heading("How the filters ran")
    add_runs(report, dipole_fits)
    report.heading("Diagnostics")
    add_diagnostics(report, dipole_fits)

    for name, fit in {**fits, **dipole_fits, "result": fits[compare(fits).index[0]]}.items():
        # The particles' history would be nine tenths of the files, and only the report needs it.
        groups = {key: value for key, value in groups_of(fit).items() if key != "particles"}
        lean = make_result(groups, {**fit.attrs, "history": "none", "created_by": _COMMAND})
        save(lean, directory / f"{name}.nc", overwrite=True)
    report.write(directory / REPORT, overwrite=True)


def _verdict(table: pd.DataFrame) -> str:
    """Say in words what a comparison shows."""
    best, *others = table.index
    sentences = [f"The {best} model has the highest evidence."]
    for name in others:
        gap = -table.loc[name, "log_bayes_factor"]
        error = Z_95 * np.hypot(table.loc[name, "mcse"], table.loc[best, "mcse"])
        meaning = "strong evidence" if gap - error > _DECISIVE else "too little to rule that out"
        sentences.append(f"It leads {name} by {gap:.1f} ± {error:.1f} nats, which is {meaning}.")
    return " ".join(sentences)


def begin_report(fits: Mapping[str, Result]) -> Report:
    """Return the report's first part, on the Nile."""
    table = compare(fits)
    report = Report("Two comparisons of models", _COMMAND)
    report.paragraph(
        "The first is of a river's flow, and the second of sources in the brain. Each model is "
        "judged by the probability that it gives to the data."
    )
    report.part(NILE_TITLE)
    report.paragraph(
        "Three models explain the annual flow at Aswan, 1871 to 1970, as a hidden level seen "
        "through Gaussian noise. They differ in how the level changes from year to year."
    )
    report.paragraph(_verdict(table))
    report.heading("Comparison")
    add_comparison(report, fits)

    report.heading("The level under each model")
    with report.figure(
        "The level in each year, given the flows up to that year, in 10⁸ m³.", size=(8.5, 7.5)
    ) as figure:
        panels = figure.subplots(len(fits), sharex=True, sharey=True)
        for ax, name in zip(panels, table.index, strict=True):
            plot_filtered(fits[name], observed=True, ax=ax)
            ax.set_title(name, loc="right", fontsize="medium", fontweight="bold")
            ax.set_xlabel("year")
            ax.label_outer()

    report.heading("Models and parameters")
    rows = [{"model": variant.name, "level": variant.description} for variant in VARIANTS]
    report.table(pd.DataFrame(rows), text_columns=2)
    report.paragraph(
        f"The noise's standard deviation sigma_y has the prior HalfNormal({NOISE_SCALE:g}), the "
        f"scale of a step sigma_level has HalfNormal({SHIFT_SCALE:g}), and the first level has "
        f"Normal({INITIAL_MEAN:g}, {INITIAL_SD:g}). The levels and the parameters are integrated "
        "out of the evidence, so a model pays for each parameter that it adds."
    )
    add_parameters(report, fits)

    report.heading("How the samplers ran")
    add_runs(report, fits)
    with report.figure(
        f"The effective number of parameter particles for {table.index[0]}. It falls as the data "
        "arrive, until the particles are resampled and moved."
    ) as figure:
        plot_ess(fits[table.index[0]], ax=figure.subplots()).set_xlabel("year")
    report.heading("Diagnostics")
    add_diagnostics(report, fits)

    report.heading("Data")
    report.paragraph(
        "The flows are in the public domain. They are those of statsmodels, which credits "
        "G. W. Cobb (1978), Biometrika 65(2), 243-251."
    )
    return report
