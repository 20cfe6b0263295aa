"""The ranks of a simulation's true values among the draws of its fit."""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from seqmc._compat import Result, groups_of, import_arviz
from seqmc._errors import ModelError
from seqmc.evaluation._base.evidence import Array
from seqmc.inference._base.problem import Problem
from seqmc.inference._base.result import Arrays
from seqmc.models._program import missing
from seqmc.models._program.batch import BatchFunction
from seqmc.models._program.layout import Layout, Values

LOG_LIKELIHOOD = "log likelihood"
#: Effective draws that are asked for each one compared, of Markov chains and of resampled draws.
_MARKOV_MARGIN, _RESAMPLED_MARGIN = 2, 10


def _log_likelihood(problem: Problem, latent: Arrays) -> Array:
    """Return ``log p(data | states, parameters)`` for each draw of (draw, ...) arrays."""
    binding, program = problem.binding, problem.program

    def build(given: Values) -> Values:
        scope = given | program.priors.draw({}, given)
        return missing.log_likelihood_terms(program.observation, scope, scope, ())

    shapes = binding.latent.shapes | binding.fixed.shapes | binding.data.shapes
    function = binding.cached("likelihood terms", lambda: BatchFunction(program, shapes, build))
    latent = {k: v if k in program.states else v[:, None] for k, v in latent.items()}
    terms = function(problem.fixed | latent | binding.data.split(problem.table()))
    return np.asarray(sum(each.reshape(len(each), -1).sum(axis=1) for each in terms.values()))


def _independent(values: Array, markov: bool) -> float:
    """Return how many draws of each chain (chain, draw) may pass for independent."""
    if markov:
        ess = float(import_arviz().ess(values)) if np.ptp(values) and values.shape[1] > 3 else 0.0
        return float(np.nan_to_num(ess)) / len(values) / _MARKOV_MARGIN
    copies = [np.unique(chain, return_counts=True)[1] for chain in values]
    return float(min(each.sum() ** 2 / (each**2).sum() for each in copies)) / _RESAMPLED_MARGIN


def _rank(truth: float, draws: Array, rng: np.random.Generator) -> float:
    """Return a rank, spread over its share of (0, 1) so that any number of draws is uniform."""
    tied = np.isclose(draws, truth, rtol=1e-12, atol=0)
    below = ((draws < truth) & ~tied).sum()
    return float((below + rng.random() * (tied.sum() + 1)) / (draws.size + 1))


def ranks_of(
    problem: Problem,
    truth: xr.Dataset,
    fit: Result,
    steps: list[int],
    compared: int,
    rng: np.random.Generator,
) -> dict[str, tuple[float, int]]:
    """Return each quantity's rank, and among how many draws it was taken."""
    groups, binding, program = groups_of(fit), problem.binding, problem.program
    posterior, markov = groups["posterior"], "filtering" not in groups
    drawn = {k: posterior[k].to_numpy() for k in binding.latent.shapes if k in posterior}
    true = {name: truth[name].to_numpy() for name in drawn}
    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    if posterior.sizes["time"] != len(problem.series):
        raise ModelError("The method's posterior lacks some steps, so it cannot be calibrated.")

    # Each quantity's true value and draws, and whether equal draws show that they are copies.
    quantities: dict[str, tuple[float, Array, bool]] = {}
    for name in sorted(drawn, key=lambda name: name in program.states):
        labels = Layout({name: binding.latent.shapes[name]}).labels()
        for step in steps if name in program.states else [None]:
            value = np.ravel(true[name] if step is None else true[name][step])
            values = drawn[name] if step is None else drawn[name][:, :, step]
            for k, label in enumerate(labels):
                column = values.reshape(chains, draws, -1)[..., k].astype(float)
                telling = not program.is_discrete(name) and not (column == value[k]).all()
                key = label if step is None else f"{label} at step {step}"
                quantities[key] = value[k], column, telling
    sizes = {
        key: _independent(values, markov)
        for key, (_, values, telling) in quantities.items()
        if telling and draws > 1
    }
    fewest = draws if fit.attrs["evidence"] == "exact" else min(sizes.values(), default=1)

    def thinned(size: float) -> NDArray[np.intp]:
        count = int(np.clip(size, 1, min(draws, -(-compared // chains))))
        return draws - 1 - np.arange(count) * (draws // count)

    ranks = {}
    for key, (actual, values, _) in quantities.items():
        used = values[:, thinned(sizes.get(key, fewest))]
        ranks[key] = _rank(actual, used, rng), used.size
    if drawn.keys() == binding.latent.shapes.keys():
        kept = thinned(fewest)
        joint = {k: np.concatenate([true[k][None], *v[:, kept]]) for k, v in drawn.items()}
        scores = _log_likelihood(problem, joint)
        ranks[LOG_LIKELIHOOD] = _rank(scores[0], scores[1:], rng), len(scores) - 1
    return ranks
