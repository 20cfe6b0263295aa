"""Small public-domain series that ship with the package."""

from __future__ import annotations

from importlib.resources import files

import pandas as pd


def nile() -> pd.DataFrame:
    """Load the annual flow of the Nile at Aswan, 1871 to 1970.

    Returns
    -------
    pandas.DataFrame
        The flow ``y``, in 10^8 cubic metres, indexed by ``year``.

    Notes
    -----
    The figures are in the public domain, and are those of ``statsmodels.datasets.nile``, which
    credits G. W. Cobb (1978), "The problem of the Nile: conditional solution to a changepoint
    problem", Biometrika 65(2), 243-251.
    """
    with (files("seqmc.models") / "_data" / "nile.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file, comment="#", index_col="year", dtype={"y": float})
