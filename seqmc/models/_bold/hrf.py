"""SPM's canonical haemodynamic response."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

from seqmc.models._bold.experiment import Experiment


def _two_gammas(function: Callable[[Any, float], Any], lag: Any) -> Any:
    return (function(lag, 6) - function(lag, 16) / 6) * 1.2


def canonical_response(experiment: Experiment, run: int, times: Any, pooled: bool) -> Any:
    """Convolve a run's stimulus with SPM's two-gamma response, scaled to a plateau of 1."""
    types = experiment.trial_types
    total = np.zeros((len(times), 1 if pooled else len(types)))
    for event in experiment.events[experiment.events["run"] == run].itertuples():
        lag = times - event.onset
        near = (lag > 0) & (lag < event.duration + 60)
        if event.duration:
            shape = _two_gammas(stats.gamma.cdf, lag[near])
            shape -= _two_gammas(stats.gamma.cdf, lag[near] - event.duration)
        else:
            shape = _two_gammas(stats.gamma.pdf, lag[near])
        total[near, 0 if pooled else types.index(event.trial_type)] += event.amplitude * shape
    return total
