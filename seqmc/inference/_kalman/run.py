"""A fit by a filter of the Kalman family, and its results."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from seqmc._errors import ModelError
from seqmc._progress import Progress
from seqmc.inference._base import frame
from seqmc.inference._base import history as _history
from seqmc.inference._base.problem import Problem
from seqmc.inference._base.result import Findings
from seqmc.inference._base.threads import drive
from seqmc.inference._kalman import checks, diffuse, entries, failures, memory, recursion
from seqmc.inference._kalman.filter import Filter
from seqmc.inference._kalman.forms import Form
from seqmc.inference._method.fitting import Filtering, Floats, Latest, SoFar
from seqmc.inference._method.request import Request
from seqmc.io._storage.checkpoints import Tree
from seqmc.models._inputs.columns import label
from seqmc.models._program import angles as _angles


class GaussianRun(Filtering):
    """One filter, with room for as many steps as its data have rows. ``kept`` is its history."""

    def __init__(
        self,
        problem: Problem,
        forms: Sequence[Form],
        kept: _history.History,
        evidence: str,
        request: Request,
        notices: Sequence[str] = (),
    ) -> None:
        self.length, self._request, self._notices = len(problem.series), request, notices
        self.problem, self.history, self.evidence = problem, kept, evidence
        binding, most = problem.binding, memory.most_kept(problem.binding)
        # One slot more than the history spans, so that a step which fails spoils none of it.
        slots, span = min((kept.last or most) + 1, most), min(kept.last or self.length, self.length)
        memory.check_state(binding, span + 1 if span < slots else 2 * slots + 4 * span // slots)
        self.filter = Filter(forms, binding.fixed.join(problem.fixed), slots, evidence != "exact")
        self.follow(problem.table())

    def follow(self, table: Floats) -> None:
        self.filter.follow(table)

    def advance(self, until: int, tick: Progress | None = None) -> bool:
        own = self.filter
        with own.blas():
            # Compile on this thread, which Ctrl-C can interrupt.
            if not entries.advance_each.overloads and not self._advance(
                0, min(own.steps + 1, until)
            ):
                return False
            return drive(self._advance, 1, range(own.steps, until), own.cost, [0], tick)

    def _advance(self, _worker: int, until: int) -> bool:
        self.status = self.filter.advance(until)
        return self.status == frame.DONE

    def failure(self, so_far: SoFar | None = None) -> ModelError:
        why = failures.no_density if self.status == frame.COLLAPSED else failures.not_finite
        where = label(self.problem.series.time, self.filter.steps)
        return ModelError(f"At {where}: {why(self.problem, self.filter)}.")

    def state(self) -> Tree:
        return self.filter.state()

    def restore(self, state: Tree) -> None:
        self.filter.restore(state)

    def rewind(self, steps: int) -> None:
        # A filter that was stopped as it started again has yet to come back.
        self.filter.advance(steps)
        self.filter.track.step[recursion.DONE] = steps

    def log_evidence(self, steps: int) -> Floats:
        return np.asarray(self.filter.track.log_predictive[None, :steps].sum(axis=1))

    def latest(self) -> Latest:
        track, split = self.filter.track, self.problem.binding.states.split
        last = [self.filter.steps - 1]
        moments = split(self.wrapped(track.means[last])), split(track.variances[last])
        return Latest(track.log_predictive[last], np.array([np.nan]), *moments)

    def predictions(self) -> tuple[Floats, Floats]:
        """Return the mean and variance of each datum given the earlier steps, (time, component).

        They are NaN where a flat variable leaves it with no distribution.
        """
        own = self.filter
        watched = Filter(own.forms, own.fixed, 2, True)
        watched.follow(own.data)
        with own.blas():
            watched.advance(own.steps)
        found = watched.track.predictions[: own.steps]
        means, variances = np.where(np.isinf(found[:, 1:]), np.nan, found).swapaxes(0, 1)
        return means, variances

    def check_determined(self) -> None:
        """Refuse a posterior that is still flat in some direction."""
        own = self.filter
        if flats := own.flats_left:
            variances = own.track.variances[: own.steps]
            raise diffuse.undetermined(self.problem.binding, variances, flats)

    def smooth(self, count: int, rng: np.random.Generator, moments: bool = False) -> list[Floats]:
        """Return joint paths (draw, kept, state), and if asked the smoothed means and variances."""
        self.check_determined()
        kept = _history.kept_steps(self.history, self.filter.steps)
        paths, means, variances = self.filter.smooth(kept, count, rng, moments)
        return [self.wrapped(paths), self.wrapped(means), variances]

    def wrapped(self, states: Any) -> Any:
        """Return states, on the last axis, with the angles among them in [-pi, pi]."""
        angles = self.filter.stages[1].angles
        if angles.any():
            states = states.copy()
            states[..., angles] = (states[..., angles] + np.pi) % (2 * np.pi) - np.pi
        return states

    def warnings(self) -> list[str]:
        """Return the notices, and say whether an approximate filter has lost the data."""
        if self.evidence == "exact":
            return list(self._notices)
        own, steps = self.filter, self.filter.steps
        track, angles = own.track, own.stages[2].angles
        bearing = _angles.has_bearing(own.forms[2].scalars) and not angles.any()
        seen = angles & ~np.isnan(own.data[:steps, 1 : 1 + len(angles)])
        widest = np.where(seen, track.predictions[:steps, 1], 0).max(axis=1)
        return [
            *self._notices,
            *checks.divergence(self.problem, track.distances[:steps], bearing),
            *checks.wide_angles(self.problem, np.maximum(widest, track.angle_variances[:steps])),
        ]

    def read(self) -> Findings:
        """Collect the filtered moments, and smooth over the steps that the history spans."""
        track, steps, layout = self.filter.track, self.filter.steps, self.problem.binding.states
        history, request = self.history, self._request
        kept, chains, draws = _history.kept_steps(history, steps), request.chains, request.draws
        is_whole = kept[0] == 0 and history is not _history.NONE
        with self.filter.blas():
            paths, means, variances = self.smooth(chains * draws, request.rng(), bool(is_whole))

        def repeated(values: Any) -> Any:
            return np.repeat(values[None, :steps], chains, axis=0)

        smoothed = layout.split(repeated(means)), layout.split(repeated(variances))
        return Findings(
            evidence=self.evidence,
            log_predictive=repeated(track.log_predictive),
            statistics={
                "ess": np.full((chains, steps), np.nan),
                "resampled": np.zeros((chains, steps), dtype=np.bool_),
            },
            means=layout.split(repeated(self.wrapped(track.means))),
            variances=layout.split(repeated(track.variances)),
            kept=kept,
            paths=layout.split(paths.reshape(chains, draws, *paths.shape[1:])),
            smoothed=smoothed if is_whole else None,
            attrs={"n_particles": 0, "history": _history.describe(history)}
            | diffuse.attrs(self.problem),
            warnings=self.warnings(),
        )
