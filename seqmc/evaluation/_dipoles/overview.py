"""The one figure that sums up a dipole fit, of one condition or of several."""

from __future__ import annotations

from typing import TYPE_CHECKING

from seqmc.evaluation._dipoles import plots
from seqmc.evaluation._dipoles.conditions import ConditionEstimates
from seqmc.evaluation._dipoles.conditions_report import plot_conditions
from seqmc.evaluation._dipoles.estimates import DipoleEstimates
from seqmc.evaluation._dipoles.saved import is_result, load_dipoles

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_dipoles(
    estimates: DipoleEstimates | ConditionEstimates, *, figure: Figure | None = None
) -> Figure:
    """Plot where the dipoles are, how strong and how many.

    The top row has three views of the head. A numbered dot is a track when it is strongest, with
    its 90% credible radius and a line along its moment; grey is each source's highest intensity.
    Behind them is the subject's brain, or the template's. Below are the signed waveforms with 90%
    intervals, bold while a dipole is active, and the posterior of the number of dipoles. Saved as
    SVG or PDF, a new figure keeps its text as text. See also `plot_dipole_slices`.

    Parameters
    ----------
    estimates : DipoleEstimates or ConditionEstimates
        From `fit_dipoles` or `estimate_dipoles`. Of several conditions, each track's waveforms and
        their differences are drawn below the views. What `load` makes of a saved one will do too.
    figure : matplotlib.figure.Figure, optional
        An empty figure to draw in. By default a new one.

    Returns
    -------
    matplotlib.figure.Figure
    """
    estimates = load_dipoles(estimates) if is_result(estimates) else estimates
    if isinstance(estimates, ConditionEstimates):
        return plot_conditions(estimates, figure)
    plots.check_estimates("plot_dipoles", estimates)
    figure = plots.new_figure((9, 7.5)) if figure is None else figure
    above, below = figure.subfigures(2, 1, squeeze=False, height_ratios=[3, 4])[:, 0]
    plots.draw_views(above, estimates)
    waveforms, count = below.subplots(2, sharex=True, height_ratios=[3, 2])
    plots.draw_waveforms(waveforms, estimates)
    plots.draw_count(count, estimates)
    waveforms.label_outer()
    return figure
