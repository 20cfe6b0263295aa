"""The pipeline of the unsigned draft on particle filters for BOLD, one voxel at a time.

1. Remove the drift: subtract a spline, or take differences between volumes (its section 3.3).
2. Draw the balloon's parameters from their priors, and carry them along with the states.
3. Weigh each particle by a Gaussian, Laplace or Cauchy density of its error, whose scale is a fifth
   of the series' sd (3.3.3).
4. When the effective sample size falls below ``min(50, N / 10)``, resample by strata and jitter
   with the Epanechnikov kernel (3.2.5).

The weights are not the likelihood of any model of the noise. There is therefore no evidence, and
the spread of the final particles is not a calibrated posterior.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from seqmc._compat import Result
from seqmc._errors import DataError, ModelError, check_choice
from seqmc.inference._base.options import check_between, check_count
from seqmc.inference._base.problem import Problem, make_problem
from seqmc.inference._base.result import Arrays
from seqmc.inference._base.seeds import Seed
from seqmc.inference._base.weighted import choose
from seqmc.inference._bold_draft.detrending import SplineDetrender, differences
from seqmc.inference._calls.sample import make_request, sample
from seqmc.inference._calls.simulation import run_forward
from seqmc.inference._filters.regularized.regularized import Regularized
from seqmc.models._bold.experiment import Experiment
from seqmc.models._bold.reuse import LOCK, shared_balloon

_PHYSIOLOGY = ("tau_s", "tau_f", "tau_0", "alpha", "E0", "V0")
#: How many final particles are run through the experiment again, for the response.
_CURVES = 64
#: A detrended series whose sd is below this, in percent, is rounding error.
_FLAT = 1e-9


@dataclass(frozen=True, kw_only=True)
class DraftFilter:
    """A regularized particle filter for one voxel's balloon model, after removing the drift.

    The defaults are those of the draft that proposed it. It gives no evidence, and its intervals
    are not calibrated.

    Parameters
    ----------
    drift : {"spline", "differences"}, default "spline"
        Subtract a cubic spline from each run, or fit the changes from one volume to the next.
    weighting : {"laplace", "gaussian", "cauchy"}, default "laplace"
        The density of a particle's error that multiplies its weight.
    scale : float, optional
        That density's scale, in percent. By default, a fifth of the sd of the series that is
        filtered: the detrended one, or the differences.
    particles : int, default 1000
        Particles for each voxel.
    knot_spacing : float, default 120
        Seconds between the spline's knots, rounded so that they divide each run evenly.
    ess_threshold : float, optional
        Resample when the effective sample size is below this fraction of the particles. By
        default below 50 particles, or a tenth of them if that is fewer.
    resampling : str, default "stratified"
        As for `Bootstrap`.
    kernel, bandwidth, shrink
        As for `Regularized`, but without shrinkage by default.
    jitter_states : bool, default True
        Whether the four states of the balloon are jittered along with the parameters.
    """

    drift: str = "spline"
    weighting: str = "laplace"
    scale: float | None = None
    particles: int = 1000
    knot_spacing: float = 120.0
    ess_threshold: float | None = None
    resampling: str = "stratified"
    kernel: str = "epanechnikov"
    bandwidth: float = 1.0
    shrink: bool = False
    jitter_states: bool = True

    def __post_init__(self) -> None:
        check_choice("drift", self.drift, ("spline", "differences"))
        check_choice("weighting", self.weighting, ("laplace", "gaussian", "cauchy"))
        check_count("particles", self.particles, 2)
        check_between("knot_spacing", self.knot_spacing, 1, np.inf)
        if self.scale is not None:
            check_between("scale", self.scale, 1e-6, 1e6)
        if not isinstance(self.jitter_states, bool | np.bool_):
            raise ModelError(f"jitter_states must be True or False; got {self.jitter_states!r}.")
        self._method()

    def _method(self, variables: list[str] | None = None) -> Regularized:
        threshold = self.ess_threshold
        return Regularized(
            kernel=self.kernel,
            bandwidth=self.bandwidth,
            shrink=self.shrink,
            variables=variables,
            resampling=self.resampling,
            ess_threshold=min(50 / self.particles, 0.1) if threshold is None else threshold,
            smoother="ancestry",
        )

    def sample(
        self,
        experiment: Experiment,
        series: ArrayLike,
        *,
        chains: int = 4,
        random_seed: Seed = None,
        progressbar: bool = True,
        **balloon_options: Any,
    ) -> Result:
        """Filter one voxel.

        Parameters
        ----------
        experiment : Experiment
            From `read_experiment`.
        series : array_like
            The voxel in percent signal change, with the runs end to end. NaN is missing.
        chains, random_seed, progressbar
            As for `seqmc.sample`.
        **balloon_options
            Options of `models.balloon`, other than ``noise`` and ``differences``.

        Returns
        -------
        InferenceData or DataTree
            As from `seqmc.sample`. ``observed_data`` holds the series that was filtered. The
            evidence belongs to the weighting function, and cannot be compared with a model's.
        """
        for name in balloon_options.keys() & {"noise", "differences"}:
            raise ModelError(f"Leave out {name}=: DraftFilter's weighting= and drift= set it.")
        pipeline = _Pipeline(self, experiment, balloon_options)
        y, scale = pipeline.prepare(series)
        return sample(
            pipeline.model,
            y,
            method=pipeline.method,
            params={"scale": scale},
            particles=self.particles,
            chains=chains,
            random_seed=random_seed,
            progressbar=progressbar,
        )


class _Pipeline:
    """What the voxels of one experiment share."""

    def __init__(
        self, options: DraftFilter, experiment: Experiment, balloon_options: Mapping[str, Any]
    ) -> None:
        self.options, self.experiment = options, experiment
        self.differences = options.drift == "differences"
        errors = {"noise": options.weighting, "differences": self.differences}
        self.model = shared_balloon(experiment, {**balloon_options, **errors})
        self.parameters = self.model._program({}).priors.random
        free = [name for name in self.parameters if name != "scale"]
        self.method = options._method([*free, *"sfvq"] if options.jitter_states else None)
        shift = self.model._options["shift"]
        self.detrend = SplineDetrender(
            experiment, options.knot_spacing, 0.0 if shift == "estimate" else shift
        )

    def check(self, shape: tuple[int, ...]) -> None:
        """Refuse a series of another length."""
        if shape != (volumes := sum(self.experiment.volumes),):
            raise DataError(
                f"The series has shape {shape}, but the experiment has {volumes} volumes. Give "
                "one voxel, with its runs end to end."
            )

    def prepare(self, series: ArrayLike) -> tuple[NDArray[np.float64], float]:
        """Return the series to filter, and the scale of the weights."""
        y = np.asarray(series, dtype=np.float64)
        self.check(y.shape)
        if np.isinf(y).any():
            raise DataError("The series has an infinite value. Mark a missing one with NaN.")
        y = differences(self.experiment, y) if self.differences else self.detrend(y)
        if np.isnan(y).all() or np.nanstd(y) < _FLAT:
            raise DataError("Nothing is left of the series once its drift is removed.")
        return y, self.options.scale or float(np.nanstd(y)) / 5

    def filter(self, series: ArrayLike, seed: int) -> tuple[Problem, Any] | None:
        """Return the problem and its final particles (draw, row), or None if the voxel fails."""
        try:
            y, scale = self.prepare(series)
        except DataError:
            return None
        request = make_request(self.options.particles, None, 1, 1, "none", seed, False)
        with LOCK:
            problem = make_problem(self.model, y, None, {"scale": scale})
            run = self.method._start(problem, request).run
        if not run.advance(len(y)):
            return None
        final = choose(run.final_weights(), run.particles, request.rng())[0]
        return problem, run.newest()[0].T[final]

    def voxels(self, series: Any, voxels: Any, seed: int) -> Iterator[tuple[int, Arrays]]:
        """Yield the row and the final draws of each voxel that does not fail."""
        self.check(np.shape(series)[1:])
        for row, voxel in enumerate(voxels):
            own = voxel_seed(seed, voxel)
            if (found := self.filter(series[row], own)) is None:
                continue
            problem, particles = found
            draws, few = problem.binding.latent.split(particles), particles[:_CURVES]
            try:
                with LOCK:
                    # The first volume puts each particle back at rest.
                    again = run_forward(problem, len(few), own, start=(0, few))
            except ModelError:
                continue
            fitted = again["change" if self.differences else "bold"]
            errors = np.nanstd(problem.series.observed["y"] - fitted, axis=1)
            yield (
                row,
                draws
                | {
                    "tau_s": 1 / draws["decay"],
                    "tau_f": 1 / draws["feedback"],
                    "noise_sd": errors / np.sqrt(1 + self.differences),
                    "response": again["bold"],
                    "response_amplitude": _amplitude(again["bold"]),
                },
            )


def _amplitude(curves: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the value of each curve that is furthest from rest."""
    return curves[np.arange(len(curves)), np.abs(curves).argmax(axis=1)]


def voxel_seed(seed: int, voxel: int) -> int:
    """Return the seed of one voxel's filter."""
    return int(np.random.default_rng([int(seed), int(voxel)]).integers(2**63))


def score_block(
    options: DraftFilter,
    experiment: Experiment,
    balloon_options: Mapping[str, Any],
    series: NDArray[Any],
    voxels: NDArray[Any],
    seed: int,
) -> Arrays:
    """Filter each row of ``series``. Return summaries by voxel, NaN where a filter failed."""
    pipeline = _Pipeline(options, experiment, balloon_options)
    shapes = {"epsilon": pipeline.parameters["epsilon"].shape}
    shapes |= dict.fromkeys((*_PHYSIOLOGY, "noise_sd", "response_amplitude"), ())
    shapes |= {name: () for name in ("shift", "state_sd") if name in pipeline.parameters}
    scores = {
        f"{name}_{summary}": np.full((len(voxels), *shape), np.nan)
        for name, shape in shapes.items()
        for summary in ("mean", "sd", "lower", "upper")
    }
    for row, draws in pipeline.voxels(series, voxels, seed):
        for name in shapes:
            values = draws[name]
            scores[f"{name}_mean"][row] = values.mean(axis=0)
            scores[f"{name}_sd"][row] = values.std(axis=0)
            bounds = np.quantile(values, [0.05, 0.95], axis=0)
            scores[f"{name}_lower"][row], scores[f"{name}_upper"][row] = bounds
    return scores
