"""The Monte Carlo adjusted profile (Ionides, Bretó, Park, Smith and King, 2017).

Noisy heights are smoothed by local quadratic regression. The quadratic ``c + b x - a x^2`` at the
top of the smooth curve gives two errors of its maximiser: the statistical one, and by the delta
method the one that comes from the noise. The cut-off is widened to allow for both::

    se_stat^2 = 1 / (2 a)
    se_mc^2   = var(b / (2 a))
    cut-off   = chi^2_1(level) * (1 / 2 + a * se_mc^2)

The paper takes the scale and the span as given, and the points as equally noisy. Here the first two
are chosen by cross-validation, and each point is weighed by its own error.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import stats

from seqmc.inference._maximum.profiles.scale import Scale
from seqmc.inference._method.fitting import Floats

#: The fewest points that are smoothed.
FEWEST = 7
#: The shares of the points that one local fit may use. The first is the paper's.
_SPANS = (0.75, 0.5, 0.33)
#: A narrower span is noisier, so it must predict this many times better.
_BETTER = 1.5
_GRID = 201


def plain_cutoff(level: float) -> float:
    """Return the fall in an exact profile at the ends of an interval (Wilks, 1938)."""
    return float(stats.chi2.ppf(level, 1)) / 2


class Adjusted(NamedTuple):
    """A profile's maximiser, its cut-off, and the maximiser's errors on the natural scale."""

    estimate: float
    cutoff: float
    se_stat: float = math.nan
    se_mc: float = math.nan


@dataclass(frozen=True)
class Smooth:
    """A local quadratic regression of heights, whose errors are ``mcse``, on increasing values."""

    values: Floats
    heights: Floats
    mcse: Floats
    scale: Scale
    span: float

    @classmethod
    def fit(cls, values: Floats, heights: Floats, mcse: Floats, scale: Scale) -> Smooth:
        """Smooth on the scale, and with the span, that best predict each point from the others."""
        scales = [each for each in scale.relatives() if np.isfinite(each.place(values)).all()]
        best, *narrower = (
            min((cls(values, heights, mcse, each, span) for each in scales), key=_prediction_error)
            for span in _SPANS
        )
        for each in narrower:
            if _BETTER * _prediction_error(each) < _prediction_error(best):
                best = each
        return best

    @cached_property
    def places(self) -> Floats:
        """The points, on the scale."""
        return np.asarray(self.scale.place(self.values))

    @cached_property
    def precisions(self) -> Floats:
        """The points' weights. An error is itself an estimate, so it is pooled with the others."""
        return np.asarray(2 / (self.mcse**2 + np.median(self.mcse) ** 2 + 1e-12))

    def operators(self, places: Floats) -> Floats:
        """Return (place, 3, point): the maps from the heights to each local ``c, b, -a``."""
        count = len(self.places)
        offsets = self.places - places[:, None]
        used = min(max(int(self.span * count), FEWEST - 1), count - 1)
        reach = np.sort(np.abs(offsets), axis=1)[:, used, None]
        # Among points that crowd at a bound, the curve would follow their noise.
        reach = np.maximum(reach, 0.03 * np.ptp(self.places))
        weights = (1 - np.minimum(np.abs(offsets / reach), 1) ** 3) ** 3 * self.precisions
        roots = np.sqrt(weights)[:, None, :]
        powers = np.arange(3)[:, None]
        design = (offsets / reach)[:, None, :] ** powers * roots
        return np.asarray(np.linalg.pinv(design.swapaxes(1, 2)) * roots / reach[:, None] ** powers)

    @cached_property
    def hat(self) -> Floats:
        """The map from the heights to their smoothed values."""
        return self.operators(self.places)[:, 0]

    @cached_property
    def variances(self) -> Floats:
        """Each height's variance: its filter's, and what searches that fall short add to that."""
        rest = np.eye(len(self.places)) - self.hat
        shares = self.precisions @ rest**2
        excess = self.precisions @ (rest @ self.heights) ** 2 - shares @ (1 / self.precisions)
        return np.asarray(1 / self.precisions + max(excess / shares.sum(), 0.0))

    @cached_property
    def curve(self) -> tuple[Floats, Floats]:
        """Values on a fine grid, and the smooth profile there."""
        places = np.linspace(self.places[0], self.places[-1], _GRID)
        values = self.scale.value(places).copy()
        values[[0, -1]] = self.values[[0, -1]]
        return values, self.operators(places)[:, 0] @ self.heights

    def adjusted(self, level: float) -> Adjusted:
        """Return the top of the local quadratic, its errors, and the cut-off that they give.

        A top at an end of the points, or one too flat for its noise, has no such errors. The
        cut-off is then widened by twice the error of a difference between smoothed heights.
        """
        values, heights = self.curve
        top, plain = int(np.argmax(heights)), plain_cutoff(level)
        places = self.scale.place(values)
        operator = self.operators(places[top : top + 1])[0]
        _, b, a = operator @ self.heights * [1, 1, -1]
        covariance = (operator * self.variances) @ operator.T
        if not (0 < top < _GRID - 1 and a > 2 * math.sqrt(covariance[2, 2])):
            crossed = np.argmin(np.abs(heights[top] - plain - heights))
            difference = operator[0] - self.operators(places[crossed : crossed + 1])[0, 0]
            return Adjusted(values[top], plain + 2 * math.sqrt(difference**2 @ self.variances))
        gradient = np.array([0, 1, b / a]) / (2 * a)
        variance = float(gradient @ covariance @ gradient)
        slope = (values[top + 1] - values[top - 1]) / (places[top + 1] - places[top - 1])
        # The curve's own top is twice as noisy as this vertex, whose error se_mc is.
        vertex = np.interp(places[top] + b / (2 * a), places, values)
        errors = slope / math.sqrt(2 * a), slope * math.sqrt(variance)
        return Adjusted(vertex, plain * (1 + 2 * a * variance), *errors)


def _prediction_error(smooth: Smooth) -> float:
    """Return the mean squared error of leaving one out, by the generalised short cut."""
    residuals = smooth.heights - smooth.hat @ smooth.heights
    free = max(1 - np.trace(smooth.hat) / len(residuals), 1e-6)
    return float(np.mean(smooth.precisions * residuals**2) / free**2)
