"""Evidences and posterior summaries for the voxels of a map."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqmc._errors import DataError, ModelError, quoted
from seqmc.inference._base.blas import one_blas_thread
from seqmc.inference._base.options import check_count
from seqmc.inference._base.weighted import choose, effective_size
from seqmc.inference._bold.adaptive import refine
from seqmc.inference._bold.bank import Bank
from seqmc.inference._bold.linear import SHIFTS, Linear, log_shift_prior
from seqmc.inference._bold.noise import Array, Noise, Voxel, distinct_volumes, log_sum
from seqmc.inference._bold.responses import Simulator, simulator_of
from seqmc.inference._bold.weights import Draws, GainPrior
from seqmc.models._bold.experiment import Experiment
from seqmc.models._bold.reuse import shared_balloon
from seqmc.models._bold.variants import BoldModel
from seqmc.models._program.layout import Layout

#: A voxel that the whole bank leaves below this effective sample size gets its own simulations.
LEAST_ESS = 30.0
#: The default bank has this many responses, or fewer if they would hold more values than this.
_SIZE, _MOST_VALUES = 32768, 2**25
_SUMMARIES = ("mean", "sd", "lower", "upper")
_PREDICTION_DRAWS = 128
#: The fractions of responding voxels that `best_shift` averages over.
_FRACTIONS = np.array([0.0001, 0.001, 0.003, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9])


@dataclass(frozen=True, eq=False)
class Shared:
    """What all voxels of a map have in common. It can be pickled."""

    experiment: Experiment
    options: dict[str, Any]
    bank: Bank
    linear: Linear
    #: The reported parameters of the bank's draws from the prior.
    values: dict[str, Array]
    model: BoldModel | None

    def __getstate__(self) -> dict[str, Any]:
        # Another process builds the model again, once.
        return {**vars(self), "model": None}

    def simulator(self, experiment: Experiment | None = None) -> Simulator:
        """Return the simulator of this experiment, or of another."""
        if experiment is None and self.model is not None:
            return simulator_of(self.model)
        return simulator_of(shared_balloon(experiment or self.experiment, self.options))


def why_not(model: Any) -> str | None:
    """Say why a model's noise cannot be integrated out, if it cannot."""
    if model._options.get("state_noise"):
        return "state_noise makes the response differ between voxels with the same parameters"
    if (noise := model._options.get("noise", "correlated")) != "correlated":
        return f"noise={noise!r} has no drift or autocorrelation to integrate out"
    return None


def _reported(values: dict[str, Array]) -> dict[str, Array]:
    named = {"epsilon": values["epsilon"]}
    named |= {"tau_s": 1 / values["decay"], "tau_f": 1 / values["feedback"]}
    return named | {k: values[k] for k in ("tau_0", "alpha", "E0", "shift") if k in values}


def prepare(model: BoldModel, seed: int, *, size: int | None = None) -> Shared:
    """Simulate the bank of a balloon model, with ``size`` draws."""
    if not isinstance(model, BoldModel) or model._kind != "balloon" or model._original is not model:
        raise ModelError("A map needs a model from sq.models.balloon, as that returned it.")
    if reason := why_not(model):
        raise ModelError(
            f"This model cannot be mapped with its evidence: {reason}. Leave that option out, or "
            "fit single voxels with sq.sample."
        )
    options = model._options
    pooled = options["efficacy"] == "pooled"
    noise = Noise(model.experiment, pooled)
    if size is None:
        size = max(min(_SIZE, _MOST_VALUES // len(noise.volumes)), 4096)
    if check_count("size", size) < 256:
        raise ModelError(f"The bank's size must be at least 256; got {size}.")
    simulator = simulator_of(model)
    with one_blas_thread():
        rng = np.random.default_rng([seed, 0])
        bank = Bank(simulator, noise, GainPrior.of(options), size, rng)
        linear = Linear(model.experiment, noise, pooled, options["shift"])
    values = _reported(simulator.space.values(bank.candidates.points[bank.plain])[0])
    return Shared(model.experiment, options, bank, linear, values, model)


def prior_summary(shared: Shared) -> dict[str, tuple[float, float]]:
    """Return each parameter's prior mean and sd. Those of ``noise_sd`` are infinite."""
    prior, peaks = shared.bank.prior, shared.bank.candidates.peaks[shared.bank.plain]
    summary = {k: (float(each.mean()), float(each.std())) for k, each in shared.values.items()}
    mean, sd = prior.shape / prior.rate, math.sqrt(prior.shape) / prior.rate
    amplitude = float(mean * peaks.mean())
    spread = math.sqrt((mean**2 + sd**2) * (peaks**2).mean() - amplitude**2)
    return summary | {
        "V0": (mean, sd),
        "noise_sd": (math.inf, math.inf),
        "response_amplitude": (amplitude, spread),
    }


def _checked(experiment: Experiment, series: Any) -> Any:
    series, volumes = np.asarray(series), sum(experiment.volumes)
    if series.ndim != 2 or series.shape[1] != volumes:
        raise DataError(
            f"series must have shape (voxels, {volumes}) for this experiment; got {series.shape}."
        )
    if not np.isfinite(series).all():
        raise DataError("series has NaN or infinite values. Leave those voxels out.")
    return series


def _posterior(
    bank: Bank, simulator: Simulator, voxel: Voxel, index: int, seed: int
) -> tuple[Draws, int]:
    found = bank.score(voxel)
    if effective_size(found[0].log_weights) >= LEAST_ESS:
        return found
    rng = np.random.default_rng([seed, 1, int(index)])
    return refine(bank, simulator, voxel, found, rng)


def _summarise(columns: Array, weights: Array) -> Array:
    """Return the `_SUMMARIES` of each row."""
    means = (columns * weights).sum(axis=1)
    sds = np.sqrt(((columns - means[:, None]) ** 2 * weights).sum(axis=1))
    order = columns.argsort(axis=1)
    middles = weights[order].cumsum(axis=1) - weights[order] / 2
    bounds = [
        np.interp((0.05, 0.95), *pair)
        for pair in zip(middles, np.take_along_axis(columns, order, axis=1), strict=True)
    ]
    return np.column_stack([means, sds, bounds])


def score_block(shared: Shared, series: Any, voxels: Any, seed: int) -> dict[str, Array]:
    """Return the evidences and posterior summaries of ``series`` (voxel, time).

    ``voxels`` are their indices, which choose their random numbers. ``mcse`` and ``ess`` belong to
    the balloon model; the other two evidences have no Monte Carlo error.
    """
    series, noise = _checked(shared.experiment, series), shared.bank.noise
    shapes = {name: each.shape[1:] for name, each in shared.values.items()}
    layout = Layout(shapes | dict.fromkeys(("V0", "noise_sd", "response_amplitude"), ()))
    scores = np.empty((5, len(series)))
    summaries = np.empty((len(_SUMMARIES), len(series), layout.width))
    simulator, kept = shared.simulator(), []
    with one_blas_thread():
        for row, (y, index) in enumerate(zip(series, voxels, strict=True)):
            voxel = noise.voxel(y)
            draws, count = _posterior(shared.bank, simulator, voxel, index, seed)
            ess, weights = effective_size(draws.log_weights), draws.weights()
            scores[:, row] = (
                log_sum(noise.log_joint(voxel.total)),
                shared.linear.log_evidence(voxel),
                log_sum(draws.log_weights) - math.log(count),
                math.sqrt(max(1 / ess - 1 / count, 0)),
                ess,
            )
            kept.append(draws[weights > 1e-6 * weights.max()])
    if kept:
        joined = Draws.join(kept)
        values = _reported(simulator.space.values(joined.points)[0]) | {
            "V0": joined.gains,
            "noise_sd": np.sqrt(joined.variances),
            "response_amplitude": joined.amplitudes,
        }
        ends = np.cumsum([len(each.gains) for each in kept])
        for row, table in enumerate(np.split(layout.join(values, (ends[-1],)), ends[:-1])):
            summaries[:, row] = _summarise(np.ascontiguousarray(table.T), kept[row].weights()).T
    names = ("log_evidence_none", "log_evidence_linear", "log_evidence_balloon", "mcse", "ess")
    return dict(zip(names, scores, strict=True)) | {
        f"{name}_{summary}": np.ascontiguousarray(values)
        for summary, table in zip(_SUMMARIES, summaries, strict=True)
        for name, values in layout.split(table).items()
    }


def predict(
    shared: Shared, series: Any, voxels: Any, seed: int, experiment: Experiment | None = None
) -> Array:
    """Return the posterior mean response (voxel, time), in another experiment if one is given."""
    series, target = _checked(shared.experiment, series), experiment or shared.experiment
    pooled = shared.options["efficacy"] == "pooled"
    if not pooled and target.trial_types != shared.experiment.trial_types:
        raise DataError(
            f"The efficacies are those of {quoted(shared.experiment.trial_types)}, but the "
            f"experiment to predict has the trial types {quoted(target.trial_types)}."
        )
    simulator, (_, places) = shared.simulator(experiment), distinct_volumes(target, pooled)
    own, means = shared.simulator(), np.empty((len(series), len(places)))
    with one_blas_thread():
        for mean, y, index in zip(means, series, voxels, strict=True):
            draws, _ = _posterior(shared.bank, own, shared.bank.noise.voxel(y), index, seed)
            # Taking the draws in order of amplitude removes most of the noise of resampling.
            order, rng = draws.amplitudes.argsort(), np.random.default_rng([seed, 2, int(index)])
            chosen = order[choose(draws.weights()[None, order], _PREDICTION_DRAWS, rng)[0]]
            responses = simulator(simulator.space.values(draws.points[chosen])[0])
            mean[:] = (draws.gains[chosen, None] * responses).mean(axis=0)[places]
    return means


def best_shift(experiment: Experiment, series: Any) -> tuple[float, float]:
    """Return the most probable shift of all onsets, and its gain in log evidence over no shift.

    An unknown fraction of the voxels has a linear response, and the others have none. Voxels count
    as independent, so the gain is overstated where their noise is correlated.
    """
    series, noise = _checked(experiment, series), Noise(experiment, True)
    evidences = np.zeros((len(_FRACTIONS), len(SHIFTS)))
    silent, responding = np.log1p(-_FRACTIONS)[:, None], np.log(_FRACTIONS)[:, None]
    with one_blas_thread():
        linear = Linear(experiment, noise, True, "estimate")
        for y in series:
            voxel = noise.voxel(y)
            factors = linear.rough_log_evidences(voxel) - log_sum(noise.log_joint(voxel.total))
            evidences += np.logaddexp(silent, responding + factors)
    total = log_sum(evidences, 0)
    best = (total + log_shift_prior(SHIFTS)).argmax()
    return float(SHIFTS[best]), float(total[best] - total[np.abs(SHIFTS).argmin()])
