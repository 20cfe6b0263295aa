"""What ``method="auto"`` does with one voxel: the maps' engine, with joint draws as its result."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from seqmc._errors import DataError, Doubt, ModelError, warn
from seqmc._progress import Progress
from seqmc.inference._base import history as _history
from seqmc.inference._base.blas import one_blas_thread
from seqmc.inference._base.checkpoint import stack, unstack
from seqmc.inference._base.problem import Problem
from seqmc.inference._base.result import Arrays, Findings
from seqmc.inference._base.weighted import choose, effective_size
from seqmc.inference._bold.adaptive import refine
from seqmc.inference._bold.any_priors import AnyPriors, DeclaredResponses
from seqmc.inference._bold.bank import ENOUGH, Bank
from seqmc.inference._bold.declaration import NOISE, Declaration
from seqmc.inference._bold.linear import Linear
from seqmc.inference._bold.noise import Array, Noise, log_sum
from seqmc.inference._bold.responses import simulator_of
from seqmc.inference._bold.scoring import why_not
from seqmc.inference._bold.states import draw_states
from seqmc.inference._bold.weights import Draws, GainPrior, Responses
from seqmc.inference._method.estimator import joined
from seqmc.inference._method.features import NO_PARTICLES, Feature
from seqmc.inference._method.fitting import Fitting
from seqmc.inference._method.method import Method
from seqmc.inference._method.request import Request
from seqmc.inference._parameters.smc2.smc2 import SMC2
from seqmc.io._storage.checkpoints import Tree
from seqmc.models._bold.base import BoldModel
from seqmc.models._bold.noise import COLOURS

_BANK, _FINAL, _STEPWISE = 4096, 4000, 100
_WHOLE_SERIES = "it weighs parameters by the whole series at once, and filters no states"


class Chain(NamedTuple):
    """A log evidence, the effective size behind it (infinite if exact), and parameters' draws."""

    log_evidence: float
    ess: float
    values: Arrays


def _named(classes: NDArray[np.int64] | Array, variances: Array) -> Arrays:
    drift, colour = np.divmod(classes, len(COLOURS))
    return {"noise_variance": variances, "drift_class": drift, "colour_class": colour}


class BoldFitting(Fitting):
    """Independent importance samplers, or independent draws from an exact posterior."""

    unit = "chain"

    def __init__(self, problem: Problem, request: Request) -> None:
        self.problem, self._request, self._declared = problem, request, Declaration(problem)
        self._numbers = range(request.chains)[request.share]
        self.length, self._chains = len(self._numbers), list[Chain]()
        size = 8 * request.chains * request.draws * problem.binding.states.width
        steps, declared = len(problem.series), self._declared
        self._history, self._notices = _history.read_history(request.history, steps, size)
        self._final = request.particles if request.particles_given else _FINAL
        self._noise = Noise(declared.model.experiment, declared.pooled)
        self._voxel = self._noise.voxel(problem.series.observed["y"])
        kind = declared.model._kind
        closed = ["V0"] if kind == "balloon" else declared.shaping
        # The balloon's bank needs something to sample, and the closed forms nothing.
        left = declared.free.keys() - {*closed, *NOISE}
        if bool(left) == (kind == "balloon") and declared.keeps_priors(closed):
            self._chain = {"none": self._none, "linear": self._linear, "balloon": self._balloon}[
                kind
            ]
        else:
            self._chain = self._any_priors

    def _none(self, rng: np.random.Generator) -> Chain:
        total, count = self._voxel.total, self._request.draws
        terms = self._noise.log_joint(total)
        classes = rng.choice(len(terms), count, p=np.exp(terms - log_sum(terms)))
        variances = total[classes] / (2 * rng.gamma(self._noise.shape, size=count))
        return Chain(log_sum(terms), math.inf, _named(classes, variances))

    def _linear(self, rng: np.random.Generator) -> Chain:
        model = self._declared.model
        linear = Linear(
            model.experiment, self._noise, self._declared.pooled, model._options["shift"]
        )
        drawn = linear.draw(self._voxel, self._request.draws, rng)
        values = drawn | _named(drawn["class"], drawn["variance"])
        return Chain(linear.log_evidence(self._voxel), math.inf, values)

    def _balloon(self, rng: np.random.Generator) -> Chain:
        declared, voxel = self._declared, self._voxel
        responses: Responses = simulator_of(declared.original)
        if declared.model is not declared.original or self.problem.fixed:
            held = {"V0": 1.0, "noise_variance": 1.0, "drift_class": 0.0, "colour_class": 0.0}
            responses = DeclaredResponses(
                declared, self._noise, {k: np.array(v) for k, v in held.items()}
            )
        bank = Bank(responses, self._noise, GainPrior.of(declared.model._options), _BANK, rng)
        draws, _ = refine(bank, responses, voxel, bank.score(voxel), rng, self._final)
        return self._resampled(draws, responses, rng)

    def _any_priors(self, rng: np.random.Generator) -> Chain:
        target, voxel = AnyPriors(self._declared, self._noise), self._voxel
        responses = target.responses
        if responses.sampled:
            points = responses.space.draw(_BANK, rng)
            first = target.weigh(responses, voxel, points, responses.space.values(points)[1], rng)
            terms = first.log_weights
        else:
            terms = target.log_joint(voxel, {})[0]
        if not np.isfinite(terms).any():
            raise ModelError(
                "The data have no likelihood at any draw from the priors. Check that the fixed "
                "parameters and the priors are within their valid ranges."
            )
        if responses.sampled:
            draws, _ = refine(target, responses, voxel, (first, _BANK), rng, self._final)
            return self._resampled(draws, responses, rng)
        classes = choose(np.exp(terms - terms.max())[None], self._request.draws, rng)[0]
        return Chain(log_sum(terms), math.inf, _named(classes, np.full(len(classes), np.nan)))

    def _resampled(self, draws: Draws, responses: Responses, rng: np.random.Generator) -> Chain:
        chosen = draws[choose(draws.weights()[None], self._request.draws, rng)[0]]
        values = {"V0": chosen.gains} | _named(chosen.classes, chosen.variances)
        return Chain(
            log_sum(draws.log_weights) - math.log(self._final),
            effective_size(draws.log_weights),
            values | responses.space.values(chosen.points)[0],
        )

    def advance(self, until: int, tick: Progress | None = None) -> bool:
        while len(self._chains) < until:
            rng = np.random.default_rng([self._request.seed, 2, self._numbers[len(self._chains)]])
            with one_blas_thread():
                chain = self._chain(rng)
            values = {
                name: chain.values[name].reshape(self._request.draws, *shape).astype(float)
                for name, shape in self._declared.free.items()
            }
            self._chains.append(chain._replace(values=values))
            if tick:
                tick(len(self._chains))
        return True

    def state(self) -> Tree:
        return {"chains": stack([chain._asdict() for chain in self._chains])}

    def restore(self, state: Tree) -> None:
        self._chains = [Chain(**each) for each in unstack(state["chains"])]

    def read(self) -> Findings:
        chains, kept = (
            self.state()["chains"],
            _history.kept_steps(self._history, len(self.problem.series)),
        )
        paths = [
            draw_states(self._declared, self._noise, chain.values, kept, rng)
            for chain, rng in zip(self._chains, self._request.generators(), strict=False)
        ]
        sampled = bool(np.isfinite(chains["ess"]).any())
        return Findings(
            evidence="unbiased" if sampled else "exact",
            log_evidence=chains["log_evidence"],
            kept=kept,
            paths=stack(paths),
            parameters=chains["values"],
            attrs={
                "n_particles": self._final * sampled,
                "history": _history.describe(self._history),
            },
            warnings=list(self._notices),
            checks=[_few_effective_draws] * sampled,
            diagnostics={"importance_ess": chains["ess"]},
        )


def _few_effective_draws(problem: Problem, found: Findings) -> list[str]:
    """Record the effective size of all chains together, and warn of one that has too little."""
    sizes = found.diagnostics["importance_ess"]
    found.attrs["importance_ess"] = float(sizes.sum())
    if sizes.min() >= ENOUGH / 2:
        return []
    message = (
        f"The effective sample size of a chain is only {sizes.min():.0f}, so the evidence may be "
        "too low and the intervals too narrow. Use more particles."
    )
    return [Doubt(message)]


@dataclass(frozen=True, kw_only=True)
class CollapsedBold(Method):
    """Integrates the drift and noise of a voxel out, and samples what is left."""

    _name = "collapsed_bold"
    _refusals: ClassVar[Mapping[Feature, str]] = {
        Feature.STREAM: f"{_WHOLE_SERIES}. Use method='smc2'",
        Feature.INNER: "it integrates over the parameters itself. Use inner='marginalized'",
        Feature.STORE: NO_PARTICLES,
        Feature.FIXED_LAG: "its paths use all the data exactly, so a lag could only lose some",
    }

    def _separable(self, problem: Problem) -> bool:
        return True

    def _start(self, problem: Problem, request: Request) -> BoldFitting:
        return BoldFitting(problem, request)

    def _find(self, problem: Problem, request: Request) -> Findings:
        """With some parameters fixed, a small SMC² adds the course over time."""
        found = super()._find(problem, request)
        if not problem.fixed:
            return found
        assert found.log_evidence is not None
        size = request.particles if request.particles_given else _STEPWISE
        stepwise = SMC2()._find(problem, request.aside(particles=size, draws=1))
        both = joined(stepwise, found.log_evidence[:, None], found.parameters, found.paths)
        own = {name: getattr(found, name) for name in ("evidence", "kept", "checks", "diagnostics")}
        attrs = stepwise.attrs | {"history": found.attrs["history"]}
        return dataclasses.replace(both, **own, attrs=attrs, warnings=found.warnings)


def collapsed_method(problem: Problem) -> Method | None:
    """Return the method for a model of a voxel, or None if the general ones have to do."""
    model = problem.model
    assert isinstance(model, BoldModel)
    # Without free parameters, the general filters are exact.
    if why_not(model) or not problem.binding.free.width:
        return None
    reason = Declaration(problem).obstacle()
    if not reason and len(problem.series) != (volumes := sum(model.experiment.volumes)):
        reason = f"'y' has {len(problem.series)} values, but the experiment has {volumes} volumes"
        if model._original is model and not problem.fixed:
            raise DataError(f"{reason}. Give the series of all runs, end to end.")
    if reason:
        message = (
            f"The collapsed method for BOLD models does not apply: {reason}. A general one runs. "
            "That is much slower, and its log evidence is noisier and tends to be too low, in a "
            "chain by 1 or more, which biases a Bayes factor against this model. Check its error "
            "with sq.compare, and use more particles until it settles. "
            "method='tempered' makes this choice without a warning."
        )
        warn(Doubt(message))
        return None
    return None if np.isnan(problem.series.observed["y"]).any() else CollapsedBold()


def missing_states(problem: Problem, posterior: xr.Dataset, seed: int) -> Arrays:
    """Draw the states (chain, draw, time) for a result that was stored with the response alone."""
    free, absent = problem.binding.free.shapes, problem.program.states.keys() - set(posterior)
    if not absent or free.keys() - set(posterior) or "bold" in absent:
        return {}
    declared, size = Declaration(problem), posterior["bold"].shape
    if declared.obstacle() or sum(declared.model.experiment.volumes) != len(problem.series):
        return {}
    values = {k: posterior[k].to_numpy().reshape(size[0] * size[1], *v) for k, v in free.items()}
    kept = problem.series.time.get_indexer(posterior.indexes["time"])
    noise = Noise(declared.model.experiment, declared.pooled)
    paths = draw_states(declared, noise, values, kept, np.random.default_rng([seed, 1]))
    return {name: paths[name].reshape(size) for name in sorted(absent)}
