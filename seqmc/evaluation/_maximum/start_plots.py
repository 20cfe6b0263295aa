"""The progress of a search's starts."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from seqmc._errors import DataError, quoted, suggest
from seqmc.evaluation._base.axes import legend, literal
from seqmc.evaluation._maximum.maximum import Maximum
from seqmc.evaluation._maximum.parts import Array, Paths

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: The parameters that are shown unless some are asked for, and the axes in a row.
_SHOWN, _COLUMNS = 8, 3
#: Beyond these distances from the maximum, in nats, and ratios, an axis turns logarithmic.
_NEAR, _RATIO = 20.0, 100.0


def chosen_columns(paths: Paths, parameters: str | Sequence[str] | None = None) -> list[int]:
    """Return the positions of the numbers that the names or labels stand for."""
    labels = paths.label.tolist()
    if parameters is None:
        return list(range(min(len(labels), _SHOWN)))
    found = []
    for name in [parameters] if isinstance(parameters, str) else parameters:
        own = [k for k, each in enumerate(labels) if each == name or each.startswith(f"{name}[")]
        if not own:
            known = dict.fromkeys(each.partition("[")[0] for each in labels)
            raise DataError(
                f"The search did not move {name!r}; it moved {quoted(known)}."
                + suggest(name, [*known, *labels])
            )
        found += own
    return found


def figure_size(count: int) -> tuple[float, float]:
    """Return the inches that the heights and so many parameters need."""
    return 8.5, 0.5 + 2.3 * -(-(count + 1) // _COLUMNS)


def new_grid(figure: Figure, count: int) -> list[Axes]:
    """Add axes for the heights and so many parameters."""
    columns = 2 if count == 3 else min(count + 1, _COLUMNS)
    rows = -(-(count + 1) // columns)
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count + 1)]


def plot_starts(
    maximum: Maximum, parameters: str | Sequence[str] | None = None, *, ax: Any = None
) -> Any:
    """Plot the log-likelihood and the parameters of each start against the iteration.

    Starts that end together have probably found the maximum. The heights of iterated filtering
    are those of a model with perturbed parameters, so they are noisy and lie below the maximum.

    Parameters
    ----------
    maximum : Maximum
        A result of `maximize`.
    parameters : str or sequence of str, optional
        Names such as ``"beta"``, or labels such as ``"beta[north]"``. By default the first eight
        numbers.
    ax : Axes or sequence of Axes, optional
        One for the log-likelihood, and then one for each number. One alone gets only the
        log-likelihood. By default those of a new figure.

    Returns
    -------
    ndarray of Axes
        The axes that were drawn on.
    """
    if not isinstance(maximum, Maximum):
        raise DataError(f"maximum must be a result of sq.maximize; got {type(maximum).__name__}.")
    paths = maximum._parts.paths
    is_alone = ax is not None and np.size(ax) == 1 and parameters is None
    columns = [] if is_alone else chosen_columns(paths, parameters)
    if ax is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=figure_size(len(columns)), layout="constrained")
        ax = new_grid(figure, len(columns))
        if parameters is None and len(columns) < len(paths.label):
            note = f"The first {len(columns)} of {len(paths.label)}; choose with parameters=[...]"
            figure.suptitle(note, fontsize="medium")
    axes = np.ravel(ax)
    if len(axes) != len(columns) + 1:
        raise DataError(
            f"ax has {len(axes)} axes, but the log-likelihood and {len(columns)} parameters need "
            f"{len(columns) + 1}. Choose fewer with parameters=[...], or leave out ax."
        )
    _heights(axes[0], paths, maximum.log_likelihood)
    estimates = maximum.summary()["estimate"]
    for own, column in zip(axes[1:], columns, strict=True):
        label, values = str(paths.label[column]), paths.value[..., column]
        _lines(own, paths, values, estimates[label], label)
        if 0 < np.nanmin(values) < np.nanmax(values) / _RATIO:
            own.set_yscale("log")
    return axes


def _lines(ax: Axes, paths: Paths, values: Array, final: float, label: str) -> None:
    """Draw a line for each start, which ends in a cross if it collapsed."""
    from matplotlib.ticker import MaxNLocator

    for start, row in enumerate(np.where(np.isfinite(values), values, np.nan)):
        last, colour = paths.iterations[start], f"C{start % 10}"
        ax.plot(row, color=colour, linewidth=1, alpha=0.85)
        ax.plot(last, row[last], "x" if paths.collapsed[start] else ".", color=colour)
    ax.axhline(final, color="0.2", linestyle="--", linewidth=0.8, zorder=1)
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    ax.set(xlabel="iteration", ylabel=literal(label))


def _heights(ax: Axes, paths: Paths, top: float) -> None:
    """Draw the distance from the maximum. A start may be millions of nats below it."""
    gaps = paths.height - top
    _lines(ax, paths, gaps, 0.0, "log-likelihood \N{MINUS SIGN} maximum")
    known = gaps[np.isfinite(gaps)]
    if known.min(initial=0) < -_NEAR:
        ax.set_yscale("symlog", linthresh=1)
        ax.yaxis.get_major_locator().set_params(numticks=7)  # type: ignore[call-arg]
        ax.yaxis.set_major_formatter(lambda x, _: f"{x:g}".replace("-", "\N{MINUS SIGN}"))
        ax.set_ylim(2 * known.min(), max(0.5, 2 * known.max()))
    if lost := np.count_nonzero(paths.collapsed):
        (cross,) = ax.plot([], [], "x", color="0.2")
        legend(ax, [(cross, f"{lost} of {len(gaps)} collapsed")])
