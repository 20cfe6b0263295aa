"""Say why a run failed, or why its result should not be trusted."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from seqmc._compat import Result
from seqmc._errors import CollapseError, Doubt, ModelError, quoted
from seqmc.inference._base import frame
from seqmc.inference._base.result import Findings
from seqmc.models._compiler.backends import interpreter
from seqmc.models._inputs.columns import label
from seqmc.models._program import jacobians, missing
from seqmc.models._program.block import Block
from seqmc.models._program.layout import Layout, Values
from seqmc.models._program.moments import ensemble_obstacle
from seqmc.models._program.program import Program
from seqmc.models._program.summary import describe

if TYPE_CHECKING:
    from seqmc.inference._base.problem import Binding, Problem
    from seqmc.inference._loop.run import Run

#: A log predictive density this far below the usual one is like an outlier of 10 sd.
_SURPRISE = 50.0
#: The standard deviations by which data are far out even at the start.
_FAR = 5.0
_FEW_VALUES = 20
_REPLAYED = 100_000
#: The states from which their number can be what collapses weights, and the most that suit `ukf`.
_LARGE, _MOST_UNSCENTED = 5, 500
#: The nats between chains, and the particles of an inner filter, that show a filter in trouble.
_APART, _CROWDED = 5.0, 16_384
#: The attribute that says that the filtered parts of a result are rough, in place of a warning,
#: where they are a by-product. Whatever reads those parts repeats it.
ROUGH_FILTER = "rough_filter"


def listed(problem: Problem, steps: Any) -> str:
    """Name some steps by their times."""
    more = f" and {len(steps) - 3} more" if len(steps) > 3 else ""
    return ", ".join(label(problem.series.time, step) for step in steps[:3]) + more


def collapsed_steps(found: Findings) -> NDArray[np.intp]:
    """List the steps at which, in half the chains, a few particles had all the weight."""
    particles = found.attrs.get("n_particles", 0)
    if particles <= 1 or "ess" not in found.statistics:
        return np.empty(0, np.intp)
    floor = max(min(10, 0.05 * particles), 0.002 * particles, 1.01)
    return np.flatnonzero((found.statistics["ess"] < floor).mean(axis=0) >= 0.5)


def without_weights(problem: Problem) -> str:
    """Name the filters that need no weights, if the state is large and they would take it."""
    program, width = problem.program, problem.binding.states.width
    if width < _LARGE or ensemble_obstacle(program):
        return ""
    blocks = (program.initial, program.transition, program.observation)
    gaussian = all(jacobians.has_gaussian_form(b, name) for b in blocks for name in b.variables)
    gaussian = gaussian and not any(map(program.is_discrete, program.states))
    names = ["enkf", "ukf"] if gaussian and width <= _MOST_UNSCENTED else ["enkf"]
    if problem.binding.free.width:
        calls = " or ".join(f"sq.Tempered(inner={name!r})" for name in names)
    else:
        calls = " or ".join(map(repr, names))
    return (
        f"With {width:,} states, weights need very many particles. Use method={calls}, which "
        "needs no weights and gives an approximate evidence."
    )


def _remedy(problem: Problem, found: Findings, collapsed: NDArray[np.intp]) -> str:
    """Blame the size of the state, unless those steps' data were far less likely than most."""
    assert found.log_predictive is not None
    scores = found.log_predictive.max(axis=0)
    gaps = np.median(scores) - scores
    # At the first step it is the width of the start that makes data unlikely.
    outliers = (gaps[collapsed] > 5 * (1 + np.median(np.abs(gaps)))) & (collapsed > 0)
    # A few states that collapse at a few steps are not too many.
    if problem.binding.states.width < 2 * _LARGE and 10 * len(collapsed) < len(scores):
        return ""
    return without_weights(problem) if not outliers.all() and _weighs_all_states(found) else ""


def _weighs_all_states(found: Findings) -> bool:
    """Tell whether the weights are a general filter's, and not of parameters or of a few states."""
    is_partial = "inner" in found.attrs or "marginalized_states" in found.attrs
    # A method with a remedy of its own knows its model better.
    is_general = found.remedy == Findings.remedy and "smoother" in found.attrs
    return is_general and not is_partial and bool(np.isfinite(found.statistics["ess"]).all())


def _too_large(problem: Problem, found: Findings) -> list[str]:
    """Blame the size of the state for a noisy evidence, where the recorded weights do not show it.

    A filter that looks ahead has collapsed before it weighs, and an inner one records nothing.
    """
    if "inner" in found.attrs:
        is_noisy = found.attrs.get("state_particles", 0) >= _CROWDED
    else:
        is_noisy = bool(found.doubts) or np.ptp(found.chain_evidence) > _APART
        is_noisy = is_noisy and _weighs_all_states(found)
    advice = without_weights(problem) if is_noisy and "ensemble_options" not in found.attrs else ""
    return [f"The particle filter's likelihood is very noisy. {advice}"] if advice else []


def unreliable_steps(problem: Problem, found: Findings) -> list[str]:
    """Warn of steps where the weights collapsed or the data were far from their prediction."""
    if found.log_predictive is None:
        return []
    messages, particles = [], found.attrs.get("n_particles", 0)
    ess, collapsed = found.statistics["ess"], collapsed_steps(found)
    if ROUGH_FILTER in found.attrs:
        pass
    elif len(collapsed) and found.replicates is not None:
        messages.append(
            f"At {listed(problem, collapsed)} the filter behind the group 'filtering' had an "
            f"effective sample size of {ess[:, collapsed].min():.1f} of {particles} particles, so "
            "those moments are rough. The evidence does not rest on them. "
            f"{_remedy(problem, found, collapsed)}".rstrip()
        )
    elif len(collapsed):
        message = (
            f"The weights collapsed at {listed(problem, collapsed)}: the effective sample size "
            f"fell to {ess[:, collapsed].min():.1f} of {particles} particles, so the evidence is "
            f"probably too low. {_remedy(problem, found, collapsed) or found.remedy}"
        )
        messages.append(Doubt(message))
    else:
        messages += _too_large(problem, found)
    scores = found.log_predictive.max(axis=0)
    if np.ptp(scores) > _SURPRISE:
        present = [~np.isnan(y).reshape(len(y), -1) for y in problem.series.observed.values()]
        seen = np.hstack(present).any(axis=1)
        usual = np.quantile(scores[seen], 0.5, method="higher")
        spread = np.quantile(np.abs(scores[seen] - usual), 0.5, method="lower")
        outliers = np.flatnonzero(seen & (scores < usual - _SURPRISE - 10 * spread))
        if "squared_innovation" in found.statistics:
            # Many data under a wide start have a low density, without being far from it.
            squares = found.statistics["squared_innovation"].min(axis=0)
            opening = np.cumsum(seen & (scores >= usual - 10 * spread)) == 0
            opening &= squares < _FAR**2 * np.hstack(present).sum(axis=1)
            outliers = outliers[~opening[outliers]]
        if len(outliers := np.setdiff1d(outliers, collapsed)):
            messages.append(
                f"The data at {listed(problem, outliers)} are far from what the model predicts: "
                f"the log predictive density is {scores[outliers].min():.0f}, against a usual "
                f"{usual:.1f}. Check for an outlier, or use heavier tails."
            )
    return messages


def collapsed_parameters(problem: Problem, found: Findings) -> list[str]:
    """Warn if the draws of the free parameters are copies of a few values."""
    parameters = found.parameters
    names = [name for name in parameters if not problem.program.is_discrete(name)]
    if not names:
        return []
    chains, draws = parameters[names[0]].shape[:2]
    rows = np.concatenate([parameters[k].reshape(chains, draws, -1) for k in names], axis=2)
    counts = [np.unique(chain, axis=0, return_counts=True)[1] for chain in rows]
    effective = np.median([draws**2 / np.sum(count**2) for count in counts])
    if effective >= min(_FEW_VALUES, draws / 4):
        return []
    remedy = "Fix them with params=, or use method='smc2'."
    if "inner" in found.attrs:
        noise = found.attrs.get("state_particles")
        remedy = "Use more particles" + (
            f", or steadier filters: sq.SMC2(state_particles={4 * noise})." if noise else "."
        )
    message = (
        f"The draws of {quoted(names)} have collapsed to about {effective:.0f} distinct "
        f"value(s) per chain, so their posterior and the evidence are unreliable. {remedy}"
    )
    return [Doubt(message)]


class _Replay:
    """Evaluates a failed step again through NumPy, one variable at a time."""

    def __init__(self, run: Run, chain: int) -> None:
        binding, layout, failed = run.problem.binding, run.plan.layout, run.failed_step(chain)
        self.binding, self.rng, self.step = binding, np.random.default_rng(0), failed.t
        new, old = failed.children, failed.parents
        suspects = np.argsort(np.isfinite(failed.log_weights))
        self.count = min(run.particles, _REPLAYED)
        self.leaves: dict[Any, Any] = {}
        known = self._leaves(binding.data, failed.row) | self._leaves(binding.fixed, failed.fixed)
        self.new = self._leaves(layout, new[:, suspects[: self.count]]) | known
        self.first = failed.row[0] == 0
        self.old = self.new if self.first else self._leaves(layout, old[:, : self.count]) | known
        self.drawn = layout.split(new, axis=0)
        for scope in (self.new, self.old):
            scope.update(binding.program.priors.draw({}, scope))

    def _leaves(self, layout: Layout, rows: Any) -> Values:
        symbols = layout.symbols()
        self.leaves.update(zip(layout.scalars(symbols), rows, strict=True))
        return symbols

    def _why(self, outputs: Iterable[Any]) -> str:
        failed = interpreter.failed_checks(list(outputs), self.leaves, self.count, self.rng)
        if failed:
            return f"its distribution needs {' and '.join(failed[:2])}"
        return "look for an overflow, a division by zero, or the log or root of a negative number"

    def bad_draw(self) -> str | None:
        program = self.binding.program
        step = program.initial if self.first else program.transition
        blocks: list[tuple[Block, Values]] = [(program.priors, {}), (step, self.old)]
        for block, scope in [*blocks, (program.observation, self.new)]:
            for name in block.variables:
                if name in self.drawn and not np.isfinite(self.drawn[name]).all():
                    value = "NaN" if np.isnan(self.drawn[name]).any() else "an infinite value"
                    given = self.new if block is program.priors else {}
                    draws = block.draw(scope, {k: v for k, v in given.items() if k != name})
                    why = self._why(draws[name].flat)
                    return f"{_drew(program, block, name, value)}: {why}"
        return None

    def likelihoods(self) -> Iterable[tuple[str, Any, Any]]:
        block = self.binding.program.observation
        if block.arguments.keys() <= self.new.keys():
            terms = missing.log_likelihood_terms(block, self.new, self.new, self.binding.gaps)
            for name, each in terms.items():
                values = interpreter.evaluate(list(each.flat), self.leaves, self.count, self.rng)
                yield name, each, values.sum(axis=0)

    def bad_density(self) -> str | None:
        for name, terms, values in self.likelihoods():
            if not (values < np.inf).all():
                value = "NaN" if np.isnan(values).any() else "+inf"
                variable = describe(self.binding.program.observation, name)
                cause = f"The log-density of {variable} is {value}: {self._why(terms.flat)}"
                return cause + _exact_data_remedy(self.binding, name)
        return None


def _drew(program: Program, block: Block, name: str, value: str) -> str:
    """Say which variable got a value, in the words of the model as it was declared."""
    stepping = program.stepping
    if stepping and name in program.states and (block is program.transition or stepping.started):
        among = "a sub-step of " if program.has_sub_steps else ""
        before = "initial() or " if block is program.initial else ""
        declared = describe(program.sub_step or program.transition, name)
        return f"{before}{among}transition() drew {value} for {declared}"
    return f"{block.name}() drew {value} for {describe(block, name)}"


def _exact_data_remedy(binding: Binding, name: str) -> str:
    """Name the method for Gaussian data whose declared noise may be singular."""
    if binding.program.observation.variables[name].family not in ("normal", "multivariate_normal"):
        return ""
    return ". If a linear model's data are meant to have no noise, use method='auto'"


def _collapse_cause(run: Run, replay: _Replay) -> str:
    observed = run.problem.series.observed
    names = [name for name, _, values in replay.likelihoods() if np.isneginf(values).all()]
    values = " and ".join(
        f"{name} = {np.array2string(observed[name][replay.step], threshold=8)}"
        for name in names or observed
    )
    return (
        f"no particle can explain {values}. Check that value, widen the observation's "
        "distribution, or use more particles"
    )


def failure(
    run: Run, so_far: Callable[[int], Result], chain_number: int | None = None, first: int = 0
) -> Exception:
    """Return the error for a run's earliest failed step from ``first`` on.

    ``so_far`` fits the steps before it.
    """
    failed = np.flatnonzero((run.statuses != frame.DONE) & (run.steps_done >= first))
    chain = int(failed[np.argmin(run.steps_done[failed])])
    step, status = int(run.steps_done[chain]), int(run.statuses[chain])
    where = label(run.problem.series.time, step)
    cause = run.plan.explain(run, chain, status)
    if status == frame.COLLAPSED:
        others = "" if cause else f" {without_weights(run.problem)}".rstrip()
        cause = cause or _collapse_cause(run, _Replay(run, chain))
        carried = " The run so far is in this error's .result." if step else ""
        number = chain if chain_number is None else chain_number
        message = f"Every weight is zero at {where} of chain {number}: {cause}.{others}{carried}"
        return CollapseError(message, step, so_far(step) if step else None)
    if cause is None:
        replay = _Replay(run, chain)
        cause = replay.bad_draw() or replay.bad_density() or "A particle or its weight is NaN"
    return ModelError(f"At {where}: {cause}. {run.plan.advice}".rstrip())
