"""The two methods of `fit_bold` on bare series, with the fitted responses that a map leaves out."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from seqmc.evaluation._base.evidence import Array
from seqmc.evaluation._bold import glm
from seqmc.evaluation._bold.designs import make_experiment
from seqmc.evaluation._bold.maps import ACTIVE, PARAMETERS
from seqmc.evaluation._studies.base import Session
from seqmc.inference._bold import scoring
from seqmc.inference._bold_draft.draft import DraftFilter, _Pipeline
from seqmc.models._bold.experiment import Experiment
from seqmc.models._bold.reuse import shared_balloon

_SUMMARIES = ("mean", "lower", "upper")
#: The draft's voxels in one task. The default takes all at once, since they share its bank.
_BLOCK = 64

DEPARTURE = (
    "The draft lacks its equations and its table of priors. Both methods have the classical "
    "balloon and seqmc's priors, with twice the published sds. Unless stated, the draft's "
    "filter subtracts a spline, weighs by a Laplace density and has those priors."
)


class Data(NamedTuple):
    """Series (voxel, time) in percent, and how the default is to fit them."""

    experiment: Experiment
    series: NDArray[Any]
    shift: float = 0.0
    bank: int | None = None


class Variant(NamedTuple):
    """One of the draft's conditions."""

    drift: str = "spline"
    weighting: str = "laplace"
    priors: str = "informative"
    particles: int = 1000

    def __str__(self) -> str:
        return f"{self.drift}, {self.weighting}, {self.priors}, {self.particles:,}"


def blocks(session: Session) -> Experiment:
    """Return the design of the simulations."""
    return make_experiment("block", session.size(300, 60), 2.0, np.random.default_rng(0))


def draft_block(data: Data, item: tuple[Variant, int, int, int]) -> dict[str, Array]:
    """Filter a range of voxels. See `fit` for the result."""
    variant, start, stop, seed = item
    options = DraftFilter(
        drift=variant.drift, weighting=variant.weighting, particles=variant.particles
    )
    pipeline = _Pipeline(options, data.experiment, {"priors": variant.priors, "shift": data.shift})
    series = data.series[start:stop]
    shapes = {"response": series.shape, "strength": series.shape[:1]}
    shapes |= dict.fromkeys(_SUMMARIES, (len(series), len(PARAMETERS)))
    found = {name: np.full(shape, np.nan) for name, shape in shapes.items()}
    for row, draws in pipeline.voxels(series, np.arange(start, stop), seed):
        values = np.array([draws[name] for name in PARAMETERS])
        found["mean"][row], found["response"][row] = values.mean(1), draws["response"].mean(0)
        found["lower"][row], found["upper"][row] = np.quantile(values, [0.05, 0.95], axis=1)
        found["strength"][row] = abs(draws["epsilon"].mean()) / max(draws["epsilon"].std(), 1e-12)
    return found


def default_block(data: Data, item: tuple[bool, int]) -> dict[str, Array]:
    """Score all voxels. See `fit` for the result."""
    responses, seed = item
    model = shared_balloon(data.experiment, {"shift": data.shift})
    arguments = scoring.prepare(model, seed, size=data.bank), data.series, range(len(data.series))
    scores = scoring.score_block(*arguments, seed)
    found = {k: np.column_stack([scores[f"{name}_{k}"] for name in PARAMETERS]) for k in _SUMMARIES}
    found["strength"] = scores["log_evidence_balloon"] - scores["log_evidence_none"]
    return found | ({"response": scoring.predict(*arguments, seed)} if responses else {})


def fit(
    session: Session, label: str, data: Data, variant: Variant | None, responses: bool = True
) -> dict[str, Any]:
    """Fit each voxel with one of the draft's filters, or with the default.

    The result has the ``mean``, ``lower`` and ``upper`` (voxel, parameter) of the `PARAMETERS`, the
    ``response`` (voxel, time), and the ``strength`` by which a map calls a voxel ``active``. All
    are NaN, and it is not active, where the filter failed.
    """
    label, count = f"{label}, {variant or 'default'}", len(data.series)
    seed, data = session.seed(label), data._replace(bank=session.size(None, 2048))
    if variant is None:
        found = session.repeat(label, default_block, [(responses, seed)], data)
        found = {name: values[0] for name, values in found.items()}
    else:
        # Tasks return equal shapes, so the last overlaps the one before. Seeds go by voxel.
        tasks = -(-count // _BLOCK)
        size = -(-count // tasks)
        starts = [min(k * size, count - size) for k in range(tasks)]
        items = [(variant, start, start + size, seed) for start in starts]
        rows = np.unique(np.add.outer(starts, range(size)), return_index=True)[1]
        found = session.repeat(label, draft_block, items, data)
        found = {name: np.concatenate(values)[rows] for name, values in found.items()}
    return found | {"active": found["strength"] > ACTIVE}


def linear_responses(data: Data) -> Array:
    """Fit one run by least squares: Glover's response, its two derivatives, and cosine drifts."""
    matrix = glm.design(data.experiment, 0, data.shift, "glover + derivative + dispersion")
    columns, drifts = glm.split_drifts(matrix)
    weights = np.linalg.lstsq(np.hstack([columns, drifts]), data.series.T)[0]
    return np.asarray(columns @ weights[: columns.shape[1]]).T


def response_error(fitted: Array, true: Array) -> Array:
    """Return the sd of the error over time, in percent of the truth's. Silence scores 100."""
    return np.asarray(100 * (fitted - true).std(axis=-1) / true.std(axis=-1))


def area_under_curve(scores: Array, chosen: NDArray[np.bool_]) -> float:
    """Return the chance that a chosen voxel outranks another. A failed voxel ranks last."""
    from scipy.stats import rankdata

    count, others = chosen.sum(), (~chosen).sum()
    if not count or not others:
        return np.nan
    ranks = rankdata(np.where(np.isnan(scores), -np.inf, scores))
    return float((ranks[chosen].mean() - (count + 1) / 2) / others)
