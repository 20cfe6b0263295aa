"""One chain of SMC² (Chopin, Jacob and Papaspiliopoulos, 2013).

At each step every inner filter estimates ``p(y_t | earlier data, theta)``, which weighs its
parameters. When the effective sample size has fallen far enough, they are resampled and moved by
particle marginal Metropolis-Hastings, which runs a new filter from the start. Because the inner
estimates are unbiased, the target is exact for any number of inner particles.

An observation that would collapse the weights at once enters by powers ``0 < beta <= 1`` of its
estimate, with a move after each.
"""

from __future__ import annotations

import copy
from typing import Any, Protocol

import numpy as np

from seqmc.inference._base import frame
from seqmc.inference._base.checkpoint import stack, unstack
from seqmc.inference._base.history import History
from seqmc.inference._base.result import Arrays
from seqmc.inference._base.weighted import choose, effective_size, log_sum, mix
from seqmc.inference._method.fitting import Floats
from seqmc.inference._parameters.likelihood import Likelihood, lag_of, new_keys
from seqmc.inference._parameters.space import Ellipse, ParameterSpace
from seqmc.io._storage.checkpoints import Tree

#: Moves go on until this share of the particles has moved, but for no more sweeps than this.
_MOVED, _MOST_SWEEPS = 0.8, 12
#: Tempering starts when a whole observation would leave less than this part of the threshold.
_TOO_FEW = 0.6
#: What each particle has, and all that a chain has besides its filters and its record.
_OWN = ("points", "log_prior", "earlier", "newest", "keys")
_CARRIED = ("steps", "invalid", "log_weights", "ends", *_OWN)


class Options(Protocol):
    """The options of `SMC2` that a chain follows."""

    @property
    def ess_threshold(self) -> float: ...
    @property
    def moves(self) -> int | None: ...
    @property
    def tempering(self) -> bool: ...


class Population:
    """Weighted parameters with their filters, after ``steps`` steps."""

    def __init__(
        self,
        options: Options,
        space: ParameterSpace,
        likelihood: Likelihood,
        size: int,
        particles: int,
        rng: np.random.Generator,
    ) -> None:
        self.options, self.space, self.likelihood, self.rng = options, space, likelihood, rng
        self.size, self.steps, self.invalid = size, 0, 0.0
        self.filters, self.spare = (likelihood.batch(size, particles) for _ in range(2))
        self.points = space.draw(size, rng)
        self.log_weights = np.full(size, -np.log(size))
        #: Each filter's log-likelihood before the newest step, and of that step.
        self.earlier, self.newest = np.zeros(size), np.zeros(size)
        #: A filter used ``keys[:, i]`` until it had done ``ends[i]`` steps, and then the last key.
        self.keys = new_keys(size, rng)[:, None]
        self.ends: list[int] = []
        #: What each step has found.
        self.rows: list[dict[str, Any]] = []
        self.values, self.log_prior = space.values(self.points)
        likelihood.start(self.filters, self.values, self.keys[:, 0])

    def follow(self, table: Floats) -> None:
        """Read the data from a stream's table."""
        self.filters.follow(table)
        self.spare.follow(table)

    def mark(self) -> Tree:
        """Return a copy of the little from which `rewind` can rebuild the chain."""
        own = {name: copy.copy(getattr(self, name)) for name in _CARRIED}
        return own | {"rng": self.rng.bit_generator.state}

    def _take(self, mark: Tree) -> None:
        for name in _CARRIED:
            setattr(self, name, copy.copy(mark[name]))
        self.values, self.rng.bit_generator.state = self.space.values(self.points)[0], mark["rng"]

    def rewind(self, mark: Tree) -> None:
        """Go back to a `mark`, by running the filters again."""
        self._take(mark)
        del self.rows[self.steps :]
        self.likelihood.replay(self.filters, self.values, self.keys, [*self.ends, self.steps])

    def state(self) -> Tree:
        """Return all that a checkpoint needs."""
        return self.mark() | {"rows": stack(self.rows), "filters": self.filters.state()}

    def restore(self, state: Tree) -> None:
        """Go on from a `state`."""
        self._take(state)
        self.rows = unstack(state["rows"])
        self.likelihood.start(self.filters, self.values, self.keys[:, 0])
        self.filters.restore(state["filters"])

    def step(self) -> bool:
        """Take in one observation. Return False if no parameters can explain it."""
        t, filters, threshold = self.steps, self.filters, self.options.ess_threshold * self.size
        filters.advance(t + 1)
        alive = filters.statuses == frame.DONE
        if not alive.any():
            return False
        self.invalid += np.exp(self.log_weights[filters.statuses == frame.INVALID]).sum()
        self.earlier = self.earlier + self.newest
        self.newest = np.where(alive, filters.log_predictive[:, t], -np.inf)
        row: dict[str, Any] = {"resampled": False, "acceptance": np.nan}
        beta, log_predictive, stages = 0.0, 0.0, 0
        while beta < 1:
            power = self._next_power(1 - beta, threshold)
            beta = 1.0 if power == 1 - beta else beta + power
            self.log_weights = self.log_weights + power * self.newest
            total = float(log_sum(self.log_weights))
            self.log_weights -= total
            log_predictive, stages = log_predictive + total, stages + 1
            row["ess"] = effective_size(self.log_weights)
            if beta == 1:
                row |= self._moments(t)
            if beta < 1 or row["ess"] < threshold:
                row["acceptance"], row["resampled"] = self._resample_and_move(t, beta), True
        self.rows.append(row | {"log_predictive": log_predictive, "stages": stages})
        self.steps += 1
        return True

    def _next_power(self, left: float, threshold: float) -> float:
        def ess(power: float) -> float:
            return effective_size(self.log_weights + power * self.newest)

        if not self.options.tempering or (whole := ess(left)) >= _TOO_FEW * threshold:
            return left
        # No power, however small, brings back a particle whose likelihood is zero.
        target = _TOO_FEW * min(threshold, ess(1e-300))
        if whole >= target:
            return left
        low, high = -700.0, np.log(left)
        for _ in range(20):
            middle = (low + high) / 2
            low, high = (middle, high) if ess(np.exp(middle)) >= target else (low, middle)
        return float(np.exp(low))

    def _moments(self, t: int) -> dict[str, Arrays]:
        weights, (means, variances) = np.exp(self.log_weights), self.filters.moments(t)
        certain = {name: np.zeros_like(value) for name, value in self.values.items()}
        means, variances = mix(weights, means | self.values, variances | certain)
        found = {"means": means, "variances": variances}
        if lag_of(self.likelihood.method):
            found["lagged_means"], found["lagged_variances"] = mix(weights, *self.filters.lagged(t))
        return found

    def _resample_and_move(self, t: int, beta: float) -> float:
        """Return the acceptance rate."""
        rng, size, filters, moves = self.rng, self.size, self.filters, self.options.moves
        weights = np.exp(self.log_weights)
        ellipse = Ellipse.fit(self.points, weights, 0.1 * self.space.discrete)
        picked = choose(weights[None], size, rng)[0]
        self.log_weights = np.full(size, -np.log(size))
        for name in _OWN:
            setattr(self, name, getattr(self, name)[picked])
        if filters.copyable:
            filters.copy(slice(None), filters, picked, t)

        moved, rates, independent, length = np.zeros(size, dtype=bool), [], True, 0.7
        for _ in range(moves or _MOST_SWEEPS):
            points, hastings = ellipse.propose(self.points, None if independent else length, rng)
            (values, log_prior), keys = self.space.values(points), new_keys(size, rng)
            earlier, newest = self.likelihood.terms(
                self.spare, values, keys, log_prior > -np.inf, t + 1
            )
            ratio = log_prior + earlier + beta * newest + hastings
            ratio -= self.log_prior + self.earlier + beta * self.newest
            taken = -rng.standard_exponential(size) < ratio
            for name, new in zip(
                _OWN, (points, log_prior, earlier, newest, keys[:, None]), strict=True
            ):
                getattr(self, name)[taken] = new[taken]
            if filters.copyable:
                filters.copy(taken, self.spare, taken, t)
            moved |= taken
            rates.append(taken.mean())
            if moves is None and moved.mean() >= _MOVED and (independent or len(rates) > 4):
                break
            # A posterior far from elliptical, or in many dimensions, is better walked through.
            length *= 0.6 if not independent and rates[-1] < 0.15 else 1
            independent = independent and rates[-1] >= 0.15
        self.values = self.space.values(self.points)[0]
        self.ends.append(t + 1)
        if not filters.copyable:
            self.likelihood.replay(filters, self.values, self.keys, self.ends)
        # Copies of one filter must not go on alike.
        self.keys = np.column_stack([self.keys, new_keys(size, rng)])
        filters.rekey(self.keys[:, -1])
        return float(np.mean(rates))

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Arrays, Any]:
        """Return equally weighted parameters, and their filters' keys."""
        picked = choose(np.exp(self.log_weights)[None], count, rng)[0]
        return {name: value[picked] for name, value in self.values.items()}, self.keys[picked]

    def findings(self, likelihood: Likelihood, count: int, history: History) -> Tree:
        """Return the record, with joint draws of parameters and of paths (draw, kept, ...)."""
        rng, ends = copy.deepcopy(self.rng), [*self.ends, self.steps]
        (values, keys), particles = self.sample(count, rng), self.filters.particles
        paths = likelihood.paths(values, keys, ends, particles, history, 1, rng)
        draws, rows = values | {name: path[:, 0] for name, path in paths.items()}, stack(self.rows)
        if lag := lag_of(likelihood.method):
            # Step t has settled step t - lag. The last steps are given all the data so far.
            (values, keys), batch = (
                self.sample(self.size, rng),
                likelihood.batch(self.size, particles),
            )
            likelihood.replay(batch, values, keys, ends)
            last = mix(np.full(self.size, 1 / self.size), *batch.lagged(None))
            for key, tail in zip(("lagged_means", "lagged_variances"), last, strict=True):
                rows[key] = {k: np.concatenate([rows[key][k][lag:], tail[k][-lag:]]) for k in tail}
        return {"rows": rows, "draws": draws, "invalid": self.invalid}
