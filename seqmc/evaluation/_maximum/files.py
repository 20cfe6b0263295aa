"""Opening a file as the kind of object that was saved in it."""

from __future__ import annotations

from typing import Any

from seqmc._errors import DataError
from seqmc.io._storage import results
from seqmc.io._storage.files import PathLike


def load(path: PathLike) -> Any:
    """Read a result. Nothing in the file is run as code.

    A file is read into memory and not kept open. Of a stored history, the ``particles`` stay on
    disk until they are used.

    Parameters
    ----------
    path : str or path-like
        A file written by `save`, under either version of ArviZ, or the ``store`` of a `History`.

    Returns
    -------
    InferenceData, DataTree, Maximum or Profile
        The `Maximum` or `Profile` that was saved, whole and without need of its model. Any other
        result comes in the form that the installed ArviZ uses.

    Raises
    ------
    DataError
        If the file is missing, damaged, not a seqmc result, in a newer format, or too large for
        the memory.
    """
    result = results.load(path)
    try:
        match result.attrs.get("kind"):
            case "maximum":
                from seqmc.evaluation._maximum.maximum import Maximum

                return Maximum._from_result(result)
            case "profile":
                from seqmc.evaluation._maximum.profile_result import Profile

                return Profile._from_result(result)
    except KeyError as error:
        raise DataError(f"{path} lacks {error}, so it is incomplete. Save it again.") from None
    return result
