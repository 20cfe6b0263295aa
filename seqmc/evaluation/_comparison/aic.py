"""Ranking maxima of the likelihood by Akaike's information criterion."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import softmax

from seqmc._errors import DataError, quoted
from seqmc.evaluation._base.evidence import TRUSTED_SPREAD
from seqmc.evaluation._comparison import flat_starts
from seqmc.evaluation._comparison.comparable import check_same_data
from seqmc.inference._base.replicates import Z_95
from seqmc.models._inputs.units import Units

#: The class is in a layer above this one.
Maximum: TypeAlias = Any


def are_maxima(fits: Any) -> bool:
    """Tell whether a dict holds maxima. Refuse one in which they are mixed with other things."""
    if not isinstance(fits, Mapping) or hasattr(fits, "attrs"):
        return False
    for name, fit in fits.items():
        if type(fit).__name__ == "Profile":
            raise DataError(
                f"{name!r} is a profile, which cannot be ranked. Compare the results of "
                "sq.maximize, or of sq.sample."
            )
    maxima = [name for name, fit in fits.items() if getattr(type(fit), "_kind", None) == "maximum"]
    if maxima and (others := [name for name in fits if name not in maxima]):
        raise DataError(
            f"Of these fits, sq.maximize made {quoted(maxima)} and not {quoted(others)}. A maximum "
            "of the likelihood cannot be ranked against an evidence, which averages it over the "
            "prior. Fit all with sq.maximize, or all with sq.sample."
        )
    return bool(maxima)


def _check(fits: Mapping[Any, Maximum]) -> None:
    data = {name: fit._parts.data["observed_data"] for name, fit in fits.items()}
    dims = {name: fit.attrs["units"] for name, fit in fits.items() if "units" in fit.attrs}
    units = {name: Units(dim, data[name].indexes[dim]) for name, dim in dims.items()}
    check_same_data(data, units, "Likelihoods")
    if len(flat_starts.alike(fits)) > 1:
        raise DataError(
            "These likelihoods cannot be compared: a pm.Flat start leaves an arbitrary constant "
            f"in each, {flat_starts.unlike(fits)} To compare all, give the flat states proper "
            "priors, or make their first values parameters."
        )


def compare_maxima(fits: Mapping[Any, Maximum]) -> pd.DataFrame:
    """Return the table of `compare` for maxima."""
    _check(fits)
    fits = dict(sorted(fits.items(), key=lambda pair: pair[1].aic))
    columns: dict[str, Any] = {
        name: np.array([getattr(fit, name) for fit in fits.values()])
        for name in ("log_likelihood", "mcse", "n_params", "aic")
    }
    errors, delta = columns["mcse"], columns["aic"] - columns["aic"][0]
    columns |= {
        "delta_aic": delta,
        "delta_mcse": np.append(0.0, 2 * np.hypot(errors[1:], errors[0])),
        "weight": softmax(-delta / 2),
        "warning": ["; ".join(_warnings(name, fits)) for name in fits],
    }
    return pd.DataFrame(columns, index=pd.Index(list(fits), name="model"))


def _warnings(name: Any, fits: Mapping[Any, Maximum]) -> Iterator[str]:
    fit, others = fits[name], {k: v for k, v in fits.items() if k != name}
    if not fit.mcse <= TRUSTED_SPREAD:
        yield f"unreliable, the log-likelihood's error is {fit.mcse:.1f} nats: use more particles"
    yield from (each.removesuffix(".") for each in fit.warnings)
    copies = [k for k, v in others.items() if (v.aic, v.mcse) == (fit.aic, fit.mcse)]
    close = [
        k
        for k, other in others.items()
        if k not in copies and abs(fit.aic - other.aic) < 2 * Z_95 * np.hypot(fit.mcse, other.mcse)
    ]
    if close:
        yield f"Monte Carlo error could change the order with {quoted(close)}: use more particles"
    if copies:
        yield f"identical to {quoted(copies)}: one model given twice has its weight split"
    if fit.attrs["evidence"] == "constrained":
        yield "likelihood includes the prior probability that the constraints hold"
    elif fit.attrs["evidence"] not in ("exact", "unbiased"):
        yield f"approximate likelihood (method {fit.attrs['inner']})"
    if fixed := json.loads(fit.attrs["fixed_params"]):
        yield f"conditional on fixed parameters ({', '.join(fixed)}), which AIC does not count"
