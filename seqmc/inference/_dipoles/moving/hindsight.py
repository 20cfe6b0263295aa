"""The second pass over a whole window, which gives the evidence and the posterior's paths.

Each chain makes its own guide, first from its filter's means and then from the paths of small
twisted filters, the pilots. So chains disagree if they have found different sources of like weight;
one that is far behind follows the best. Fresh filters then run with those guides.
All that is chosen is chosen before them, so their evidence is unbiased.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import special

from seqmc._errors import Doubt
from seqmc._progress import Progress
from seqmc.inference._base.result import Findings
from seqmc.inference._base.weighted import choose
from seqmc.inference._dipoles.moving.fields import lead_fields
from seqmc.inference._dipoles.moving.guides import Array, Guide, Guides, map_bytes
from seqmc.inference._dipoles.moving.kalman import draw_moments
from seqmc.inference._dipoles.moving.paths import MEAN, SHOWN_POSITION
from seqmc.inference._dipoles.moving.plan import MovingPlan
from seqmc.inference._dipoles.moving.twisted import Paths, is_compiled, run_twisted
from seqmc.inference._loop.run import Run
from seqmc.inference._method.fitting import Fitting
from seqmc.inference._method.request import Request
from seqmc.inference._precision.wrapped import excess, joined
from seqmc.io._storage.checkpoints import Tree
from seqmc.models._dipoles.moving import MovingDipoles

#: The most memory for one chain's maps. A longer window has the filter alone.
_MOST_BYTES = 2**29
#: Each chain has this many twisted filters, whose spread gives even one chain an error.
_REPLICATES = 2
#: Pilots have these shares of the particles, until they agree, and give this many paths.
_PILOT_SHARES, _PILOT_DRAWS = (0.2, 0.2, 0.2, 0.5, 0.5), 12
#: The fewest particles of a pilot or a twisted filter.
_FEWEST = 50
#: A pilot this far below the best log evidence so far shows that its guide misleads, and one this
#: far above that the guides are still getting better.
_MISLED, _RISING = 5.0, 2.0
#: A chain whose pilot is this far below another's takes that one's guide.
_BEHIND = 3.0
#: A pilot whose effective share of particles falls below this may have met a branch of the paths
#: that its guide does not know, so another follows it.
_UNEVEN = 0.03
#: The sd of the replicates of the log evidence beyond which a few of them carry the mean.
_SCATTERED = 1.5

T = TypeVar("T")


class _Chain(NamedTuple):
    """A chain's replicates of the log evidence, and its paths (draw, time, row)."""

    logs: Array
    paths: Array


class _Sources(NamedTuple):
    """What a guide is made from; see `Guides.guide`."""

    centres: Array
    fields: Array
    is_path: bool


def can_look_ahead(run: Run) -> bool:
    """Tell whether the maps of a run's window fit in memory."""
    assert isinstance(run.plan, MovingPlan)
    return map_bytes(run.steps, run.plan.size // 3) <= _MOST_BYTES


class SecondPass(Fitting):
    """Gives the ``first`` findings, those of a run, the evidence and paths of twisted filters.

    Its units of work are each chain's pilots, and then each chain's filters. If no pilot is good,
    ``afresh`` runs a number of ordinary filters: the run's would be biased, being kept as higher.
    """

    unit = "run"

    def __init__(
        self,
        model: MovingDipoles,
        run: Run,
        request: Request,
        first: Findings,
        afresh: Callable[[int], Findings],
    ) -> None:
        self.problem, self.length = run.problem, 2 * run.count
        self._first, self._afresh = first, afresh
        self.pilots: list[tuple[float, _Sources | None]] = []
        self.made: list[_Chain | None] = []
        assert isinstance(run.plan, MovingPlan)
        self.plan, self.run, self.request = run.plan, run, request
        self.count, self.stop = run.plan.size // 3, threading.Event()
        self.data, self.scales = run.data[: run.steps], run.fixed[0]
        self.guides = Guides(model, run.plan.setup, self.scales)

    def sources(self, positions: Array, moments: Array, is_path: bool) -> _Sources:
        """Summarise draws (draw, time, source, axis)."""
        fields = [
            np.einsum("tka,tkam->ktm", q, lead_fields(self.plan.setup, x))
            for x, q in zip(positions, moments, strict=True)
        ]
        return _Sources(np.median(positions, axis=0), np.mean(fields, axis=0), is_path)

    def filter(self, guide: Guide, size: int, draws: int, rng: np.random.Generator) -> Paths | None:
        record = self.plan.setup.record
        return run_twisted(record, self.data, self.scales, guide, size, draws, rng, self.stop)

    def moments(self, positions: Array, rng: np.random.Generator) -> Array:
        """Draw the moments of paths (draw, time, size)."""
        distinct, which = np.unique(positions, axis=0, return_inverse=True)
        moments = np.empty_like(positions)
        for k, path in enumerate(distinct):
            if self.stop.is_set():
                break
            draws, seed = which.ravel() == k, rng.integers(2**64, dtype=np.uint64)
            out = np.empty((draws.sum(), *path.shape))
            draw_moments(self.plan.setup.record, self.data, self.scales, path, seed, out)
            moments[draws] = out
        return moments

    def improved(self, found: Paths, rng: np.random.Generator) -> _Sources:
        """Return the sources of a pilot's paths."""
        by_source = np.argsort(found.sources, axis=-1)[..., None]
        positions, moments = (
            np.take_along_axis(each.reshape(*found.sources.shape, 3), by_source, axis=2)
            for each in (found.positions, self.moments(found.positions, rng))
        )
        return self.sources(positions, moments, is_path=True)

    def pilot(self, chain: int) -> tuple[float, _Sources | None]:
        """Return the log evidence and sources of a chain's last good pilot, if it has one."""
        rng = np.random.default_rng([self.request.seed, 6, chain])
        means = self.run.row_moments()[0][chain].reshape(1, len(self.data), -1, self.count, 3)
        sources = self.sources(means[:, :, SHOWN_POSITION], means[:, :, MEAN], is_path=False)
        best = self.run.log_predictive[chain, : len(self.data)].sum()
        chosen: tuple[float, _Sources | None] = -np.inf, None
        for turn, share in enumerate(_PILOT_SHARES):
            guide = self.guides.guide(self.data, *sources)
            size = max(math.ceil(share * self.run.particles), _FEWEST)
            if (found := self.filter(guide, size, _PILOT_DRAWS, rng)) is None:
                break
            rise, best = found.log_evidence - best, max(best, found.log_evidence)
            if rise > -_MISLED:
                chosen = found.log_evidence, sources
            # Forms need a further turn, since they hold only near the path that they came from.
            is_settled = turn > guide.strong.any() and -_MISLED < rise < _RISING
            if is_settled and found.evenness > _UNEVEN:
                break
            sources = self.improved(found, rng)
        return chosen

    def chain(self, chain: int, sources: _Sources | None) -> _Chain | None:
        """Run a chain's twisted filters, if it has sources to guide them."""
        if sources is None:
            return None
        rng, draws = np.random.default_rng([self.request.seed, 3, chain]), self.request.draws
        guide = self.guides.guide(self.data, *sources)
        size = max(self.run.particles, _FEWEST)
        runs = [self.filter(guide, size, draws, rng) for _ in range(_REPLICATES)]
        if not (alive := [each for each in runs if each]):
            return None
        logs = np.array([each.log_evidence if each else -np.inf for each in runs])
        paths = _mixed(logs, np.stack([(each or alive[0]).positions for each in runs]), rng)
        rows = np.concatenate([paths, self.moments(paths, rng)], axis=-1)
        return _Chain(logs, rows if self.plan.whole_paths else rows[:, -1:].copy())

    def _keeps_own(self) -> list[bool]:
        """Tell which chains' pilots are near enough to the best."""
        highest = max(log for log, _ in self.pilots)
        return [log >= highest - _BEHIND for log, _ in self.pilots]

    def advance(self, until: int, tick: Progress | None = None) -> bool:
        pool, count = ThreadPoolExecutor(self.run.threads), self.run.count

        def gather(results: Iterable[T], done: list[T]) -> None:
            for each in results:
                done.append(each)
                if tick:
                    tick(len(self.pilots) + len(self.made))

        try:
            # The first compiles, on this thread, which Ctrl-C can interrupt.
            if not self.pilots and not is_compiled():
                gather([self.pilot(0)], self.pilots)
            gather(pool.map(self.pilot, range(len(self.pilots), count)), self.pilots)
            best, keeps = max(self.pilots, key=lambda pilot: pilot[0])[1], self._keeps_own()
            left = range(len(self.made), count)
            sources = [self.pilots[k][1] if keeps[k] else best for k in left]
            gather(pool.map(self.chain, left, sources), self.made)
        finally:
            self.stop.set()
            pool.shutdown(cancel_futures=True)
        return True

    def state(self) -> Tree:
        pilots = (
            {"log_evidence": np.array([log]), **(sources._asdict() if sources else {})}
            for log, sources in self.pilots
        )
        made = (each._asdict() if each else {"unguided": True} for each in self.made)
        parts = {"pilot": pilots, "chain": made}
        return {f"{name} {k}": each for name, part in parts.items() for k, each in enumerate(part)}

    def restore(self, state: Tree) -> None:
        for k in range(self.run.count):
            if saved := dict(state.get(f"pilot {k}", {})):
                log = float(saved.pop("log_evidence")[0])
                self.pilots.append((log, _Sources(**saved) if saved else None))
            if saved := state.get(f"chain {k}", {}):
                self.made.append(None if "unguided" in saved else _Chain(**saved))

    def read(self) -> Findings:
        run, rng = self.run, np.random.default_rng([self.request.seed, 4])
        chains = {k: each for k, each in enumerate(self.made) if each}
        if unguided := [k for k in range(run.count) if k not in chains]:
            fresh = self._afresh(_REPLICATES * len(unguided))
            rows = np.concatenate([x.reshape(*x.shape[:3], -1) for x in fresh.paths.values()], -1)
            for k, own in zip(unguided, np.arange(len(rows)).reshape(-1, _REPLICATES), strict=True):
                logs = fresh.chain_evidence[own]
                chains[k] = _Chain(logs, _mixed(logs, rows[own], rng))
        replicates, paths = (np.stack([chains[k][part] for k in sorted(chains)]) for part in (0, 1))
        shift = excess(replicates, self._first.chain_evidence)[0]
        found = joined(self._first, replicates, None, None)
        found.paths = self.plan.relabelled(run, paths)
        found.attrs = found.attrs | {"log_predictive_shift": shift}
        found.attrs["unguided_chains"] = len(unguided)
        found.warnings = [*found.warnings, *map(Doubt, _doubts(replicates, self._keeps_own()))]
        return found


def _mixed(logs: Array, paths: Array, rng: np.random.Generator) -> Array:
    """Pool the paths (replicate, draw, ...) of filters by their log evidences."""
    draws = paths.shape[1]
    return paths[choose(special.softmax(logs)[None], draws, rng)[0], np.arange(draws)]


def _doubts(replicates: Array, keeps_own: list[bool]) -> Iterator[str]:
    if not np.isfinite(replicates).all() or replicates.std(ddof=1) > _SCATTERED:
        yield (
            f"Independent estimates of the log evidence differ by {np.ptp(replicates):.1f} nats, "
            "so it is probably too low, and the posterior's paths are rough. Use more particles, "
            "a shorter window or fewer dipoles."
        )
    elif sum(keeps_own) == 1 and len(keeps_own) > 2:
        yield (
            f"Only one of {len(keeps_own)} chains found the best paths, and the others followed "
            "it. There may be better ones still, which the mcse does not show. Use more chains."
        )
