"""What ``method="auto"`` does with one voxel: the maps' engine, with joint draws as its result."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqmc._errors import DataError
from seqmc.inference import _history
from seqmc.inference._blas import one_blas_thread
from seqmc.inference._bold.adaptive import refine
from seqmc.inference._bold.bank import ENOUGH, Bank
from seqmc.inference._bold.linear import Linear
from seqmc.inference._bold.noise import Noise, Voxel, log_sum
from seqmc.inference._bold.responses import simulator_of
from seqmc.inference._bold.scoring import why_not
from seqmc.inference._bold.weights import GainPrior, effective_size
from seqmc.inference._driver import progress_bar
from seqmc.inference._problem import Problem
from seqmc.inference._result import Findings
from seqmc.inference._sampler import Method, Request, choose
from seqmc.models._bold.noise import COLOURS

_BANK, _FINAL = 4096, 4000
#: A chain's log evidence, its effective sample size, and its draws.
Chain = tuple[float, float, dict[str, Any]]


def _none(noise: Noise, voxel: Voxel, count: int, rng: np.random.Generator) -> Chain:
    terms = noise.log_joint(voxel.total)
    classes = rng.choice(len(terms), count, p=np.exp(terms - log_sum(terms)))
    variances = voxel.total[classes] / (2 * rng.gamma(noise.shape, size=count))
    bold = np.zeros((count, len(noise.volumes)))
    return log_sum(terms), math.inf, {"class": classes, "variance": variances, "bold": bold}


def _balloon(
    model: Any, noise: Noise, voxel: Voxel, request: Request, rng: np.random.Generator
) -> Chain:
    simulator = simulator_of(model)
    bank = Bank(simulator, noise, GainPrior.of(model._options), _BANK, rng)
    final = request.particles if request.particles_given else _FINAL
    draws, _ = refine(bank, simulator, voxel, bank.score(voxel), rng, final)
    chosen = choose(draws.weights()[None], request.draws, rng)[0]
    values = simulator.space.values(draws.points[chosen])[0]
    values |= {
        "V0": draws.gains[chosen],
        "class": draws.classes[chosen],
        "variance": draws.variances[chosen],
        "bold": draws.gains[chosen, None] * simulator(values),
    }
    return log_sum(draws.log_weights) - math.log(final), effective_size(draws.log_weights), values


@dataclass(frozen=True, kw_only=True)
class CollapsedBold(Method):
    """Integrates the drift and noise of a voxel out, and samples what is left."""

    _name = "collapsed_bold"

    def _find(self, problem: Problem, request: Request) -> Findings:
        model: Any = problem.model
        pooled, steps = model._options.get("efficacy", "pooled") == "pooled", len(problem.series)
        size = 8 * request.chains * request.draws
        history, warnings = _history.read_history(request.history, steps, size)
        noise, chains = Noise(model.experiment, pooled), []
        voxel, kept = noise.voxel(problem.series.observed["y"]), _history.kept_steps(history, steps)
        with (
            one_blas_thread(),
            progress_bar(request.progressbar, request.chains, self._name) as bar,
        ):
            for chain in range(request.chains):
                rng = np.random.default_rng([request.seed, 2, chain])
                if model._kind == "balloon":
                    chains.append(_balloon(model, noise, voxel, request, rng))
                elif model._kind == "linear":
                    linear = Linear(model.experiment, noise, pooled, model._options["shift"])
                    drawn = linear.draw(voxel, request.draws, rng)
                    chains.append((linear.log_evidence(voxel), math.inf, drawn))
                else:
                    chains.append(_none(noise, voxel, request.draws, rng))
                if bar:
                    bar(chain + 1)
        evidences, sizes, parts = zip(*chains, strict=True)
        draws = {name: np.stack([part[name] for part in parts]) for name in parts[0]}
        draws["drift_class"], draws["colour_class"] = np.divmod(draws["class"], len(COLOURS))
        draws["noise_variance"] = draws["variance"]
        if min(sizes) < ENOUGH / 2:
            warnings.append(
                f"The effective sample size of a chain is only {min(sizes):.0f}, so the evidence "
                "may be too low and the intervals too narrow. Use more particles."
            )
        sampled = model._kind == "balloon"
        final = request.particles if request.particles_given else _FINAL
        return Findings(
            evidence="unbiased" if sampled else "exact",
            log_evidence=np.array(evidences),
            kept=kept,
            paths={"bold": draws["bold"][..., noise.places[kept]]},
            parameters={
                name: draws[name].reshape(request.chains, request.draws, *shape).astype(float)
                for name, shape in problem.binding.free.shapes.items()
            },
            attrs={"n_particles": final * sampled, "history": _history.describe(history)}
            | ({"importance_ess": float(sum(sizes))} if sampled else {}),
            warnings=warnings,
        )


def collapsed_method(problem: Problem) -> Method | None:
    """Return the method for a model of a voxel, or None if the general ones have to do."""
    model: Any = problem.model
    if why_not(model) or problem.fixed:
        return None
    if len(problem.series) != (volumes := sum(model.experiment.volumes)):
        raise DataError(
            f"'y' has {len(problem.series)} values, but the experiment has {volumes} volumes. "
            "Give the series of all runs, end to end."
        )
    return None if np.isnan(problem.series.observed["y"]).any() else CollapsedBold()
