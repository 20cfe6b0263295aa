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
from seqmc._progress import progress_bar
from seqmc.inference._base.result import Findings
from seqmc.inference._base.weighted import choose
from seqmc.inference._dipoles.moving.fields import lead_fields
from seqmc.inference._dipoles.moving.guides import Array, Guide, Guides, map_bytes
from seqmc.inference._dipoles.moving.kalman import draw_moments
from seqmc.inference._dipoles.moving.paths import MEAN, SHOWN_POSITION
from seqmc.inference._dipoles.moving.plan import MovingPlan
from seqmc.inference._dipoles.moving.twisted import Paths, is_compiled, run_twisted
from seqmc.inference._loop.run import Run
from seqmc.inference._method.request import Request
from seqmc.inference._precision.wrapped import excess, joined
from seqmc.models._dipoles.moving import MovingDipoles

#: The most memory for one chain's maps. A longer window has the filter alone.
_MOST_BYTES = 2**29
#: Each chain has this many twisted filters, whose spread gives even one chain an error.
_REPLICATES = 2
#: Pilots have these shares of the particles, until they agree, and give this many paths.
_PILOT_SHARES, _PILOT_DRAWS = (0.2, 0.2, 0.2, 0.2, 0.5), 12
#: The fewest particles of a pilot or a twisted filter.
_FEWEST = 50
#: A pilot this far below the best log evidence so far shows that its guide misleads, and one this
#: far above that the guides are still getting better.
_MISLED, _RISING = 5.0, 2.0
#: A chain whose pilot is this far below another's takes that one's guide.
_BEHIND = 4.0
#: The sd of the replicates of the log evidence beyond which a few of them carry the mean.
_SCATTERED = 1.5

#: A chain's replicates of the log evidence, and its paths (draw, time, row).
_Chain = tuple[Array, Array]
T = TypeVar("T")


class _Sources(NamedTuple):
    """What a guide is made from; see `Guides.guide`."""

    centres: Array
    fields: Array
    is_path: bool


def can_look_ahead(run: Run) -> bool:
    """Tell whether the maps of a run's window fit in memory."""
    assert isinstance(run.plan, MovingPlan)
    return map_bytes(run.steps, run.plan.size // 3) <= _MOST_BYTES


class _Pass:
    def __init__(self, model: MovingDipoles, run: Run, request: Request) -> None:
        assert isinstance(run.plan, MovingPlan)
        self.plan, self.run, self.request = run.plan, run, request
        self.count, self.stop = run.plan.size // 3, threading.Event()
        self.data, self.scales = run.data[: run.steps], run.fixed[0]
        self.particles = run.particles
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
            size = max(math.ceil(share * self.particles), _FEWEST)
            if (found := self.filter(guide, size, _PILOT_DRAWS, rng)) is None:
                break
            rise, best = found.log_evidence - best, max(best, found.log_evidence)
            if rise > -_MISLED:
                chosen = found.log_evidence, sources
            # Forms need a further turn, since they hold only near the path that they came from.
            if turn > guide.strong.any() and -_MISLED < rise < _RISING:
                break
            sources = self.improved(found, rng)
        return chosen

    def chain(self, chain: int, sources: _Sources | None) -> _Chain | None:
        """Run a chain's twisted filters, if it has sources to guide them."""
        if sources is None:
            return None
        rng, draws = np.random.default_rng([self.request.seed, 3, chain]), self.request.draws
        guide = self.guides.guide(self.data, *sources)
        size = max(self.particles, _FEWEST)
        runs = [self.filter(guide, size, draws, rng) for _ in range(_REPLICATES)]
        if not (alive := [each for each in runs if each]):
            return None
        logs = np.array([each.log_evidence if each else -np.inf for each in runs])
        paths = _mixed(logs, np.stack([(each or alive[0]).positions for each in runs]), rng)
        return logs, np.concatenate([paths, self.moments(paths, rng)], axis=-1)

    def chains(self) -> tuple[list[_Chain | None], int]:
        """Run all chains on the run's threads. Also count those that kept their own sources."""
        pool, count = ThreadPoolExecutor(self.run.threads), self.run.count
        with progress_bar(self.request.progressbar, 2 * count, "looking ahead", "run") as bar:

            def gathered(results: Iterable[T], done: int) -> Iterator[T]:
                for k, each in enumerate(results, done + 1):
                    yield each
                    if bar:
                        bar(k)

            try:
                # The first compiles, on this thread, which Ctrl-C can interrupt.
                pilots = [] if is_compiled() else [self.pilot(0)]
                pilots += gathered(pool.map(self.pilot, range(len(pilots), count)), len(pilots))
                highest, best = max(pilots, key=lambda pilot: pilot[0])
                sources = [own if log >= highest - _BEHIND else best for log, own in pilots]
                finders = sum(log >= highest - _BEHIND for log, _ in pilots)
                return list(gathered(pool.map(self.chain, range(count), sources), count)), finders
            finally:
                self.stop.set()
                pool.shutdown(cancel_futures=True)


def _mixed(logs: Array, paths: Array, rng: np.random.Generator) -> Array:
    """Pool the paths (replicate, draw, ...) of filters by their log evidences."""
    draws = paths.shape[1]
    return paths[choose(special.softmax(logs)[None], draws, rng)[0], np.arange(draws)]


def look_ahead(
    model: MovingDipoles,
    run: Run,
    found: Findings,
    request: Request,
    afresh: Callable[[int], Findings],
) -> Findings:
    """Give a filter's findings the evidence and paths of twisted filters.

    A chain without a guide takes them from ordinary filters, of which ``afresh`` runs a number.
    Its own would be biased, since it was kept for being high.
    """
    work, rng = _Pass(model, run, request), np.random.default_rng([request.seed, 4])
    (made, finders), kept = work.chains(), np.s_[0 if work.plan.whole_paths else -1 :]
    chains = {k: (each[0], each[1][:, kept]) for k, each in enumerate(made) if each}
    if unguided := [k for k in range(run.count) if k not in chains]:
        fresh = afresh(_REPLICATES * len(unguided))
        rows = np.concatenate([x.reshape(*x.shape[:3], -1) for x in fresh.paths.values()], axis=-1)
        for k, own in zip(unguided, np.arange(len(rows)).reshape(-1, _REPLICATES), strict=True):
            logs = fresh.chain_evidence[own]
            chains[k] = logs, _mixed(logs, rows[own], rng)
    replicates, paths = (np.stack([chains[k][part] for k in sorted(chains)]) for part in (0, 1))
    shift = excess(replicates, found.chain_evidence)[0]
    found = joined(found, replicates, None, None)
    found.paths = work.plan.relabelled(run, paths)
    found.attrs = found.attrs | {"log_predictive_shift": shift, "unguided_chains": len(unguided)}
    if not np.isfinite(replicates).all() or replicates.std(ddof=1) > _SCATTERED:
        message = (
            f"Independent estimates of the log evidence differ by {np.ptp(replicates):.1f} nats, "
            "so it is probably too low, and the posterior's paths are rough. Use more particles, "
            "a shorter window or fewer dipoles."
        )
        found.warnings = [*found.warnings, Doubt(message)]
    elif finders == 1 and run.count > 2:
        message = (
            f"Only one of {run.count} chains found the best paths, and the others followed it. "
            "There may be better ones still, which the mcse does not show. Use more chains."
        )
        found.warnings = [*found.warnings, Doubt(message)]
    return found
