"""The second pass over a whole window, which gives the evidence and the posterior's paths.

Each chain makes its own guide, first from its filter's means and then from a small twisted filter's
paths, so that chains which have found different sources disagree. Fresh filters then run with that
guide. All that is chosen is chosen before them, so their evidence is unbiased.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy import optimize, special

from seqmc._errors import Doubt
from seqmc._progress import progress_bar
from seqmc.inference._base.result import Findings
from seqmc.inference._base.weighted import choose
from seqmc.inference._dipoles.moving import places
from seqmc.inference._dipoles.moving.fields import lead_fields
from seqmc.inference._dipoles.moving.guides import NODES, REACH, Array, Guides, map_bytes
from seqmc.inference._dipoles.moving.kalman import draw_moments
from seqmc.inference._dipoles.moving.paths import MEAN, SHOWN_POSITION
from seqmc.inference._dipoles.moving.plan import MovingPlan
from seqmc.inference._dipoles.moving.twisted import Guide, Paths, is_compiled, run_twisted
from seqmc.inference._loop.run import Run
from seqmc.inference._method.request import Request
from seqmc.inference._precision.wrapped import excess, joined
from seqmc.models._dipoles.moving import MovingDipoles

#: The most memory for one chain's maps. A longer window has the filter alone.
_MOST_BYTES = 2**29
#: Each chain has this many twisted filters, which share its particles.
_REPLICATES = 2
#: Pilots have these shares of the particles, until one is good, and give this many paths.
_PILOT_SHARES, _PILOT_DRAWS = (0.2, 0.5, 0.5), 12
#: The fewest particles of a pilot or a twisted filter.
_FEWEST = 50
#: A place is sharp if its narrowest sd is below this share of the lattice's spacing.
_SHARP = 0.4
#: A pilot this far below the filter's log evidence shows that the guide misleads.
_MISLED = 5.0
#: The sd of the replicates of the log evidence beyond which a few of them carry the mean.
_SCATTERED = 1.5

#: A chain's replicates of the log evidence, and its paths (draw, time, row).
_Chain = tuple[Array, Array]


def can_look_ahead(run: Run) -> bool:
    """Tell whether the maps of a run's window fit in memory."""
    assert isinstance(run.plan, MovingPlan)
    return map_bytes(run.steps, run.plan.size // 3) <= _MOST_BYTES


class _Pass:
    def __init__(self, model: MovingDipoles, run: Run, request: Request) -> None:
        assert isinstance(run.plan, MovingPlan)
        assert run.plan.scanner
        self.plan, self.run, self.request = run.plan, run, request
        self.count, self.stop = run.plan.size // 3, threading.Event()
        self.data, self.scales = run.data[: run.steps], run.fixed[0]
        self.guides = Guides(model, run.plan.setup, self.scales)
        self.places = run.plan.scanner.places[: run.steps]
        spacing = 2 * REACH * model._head.radius / (NODES - 1)
        self.is_sharp = self.places[:, :, places.PRECISIONS].max(axis=2) > (_SHARP * spacing) ** -2
        self.is_sharp &= self.places[:, :, places.GAIN, 0] > 0
        self.orders = np.ascontiguousarray(run.plan.every_order[:, ::3] // 3)

    def guide(self, positions: Array, moments: Array) -> Guide:
        """Return the guide for sources with these draws (draw, time, source, axis)."""
        fields = sum(
            np.einsum("tka,tkam->ktm", q, lead_fields(self.plan.setup, x))
            for x, q in zip(positions, moments, strict=True)
        ) / len(positions)
        maps, suits = self.guides.maps(self.data[:, 1:] - np.sum(fields, axis=0) + fields)
        sharp, centres = np.zeros_like(self.places), np.median(positions, axis=0)
        for t in np.flatnonzero(self.is_sharp.any(axis=1)):
            found = self.places[t, self.is_sharp[t]]
            gaps = np.linalg.norm(found[:, None, places.CENTRE] - centres[t], axis=-1)
            rows, sources = optimize.linear_sum_assignment(gaps)
            sharp[t, sources] = found[rows]
        return Guide(maps, suits, sharp, self.orders)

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

    def improved(self, found: Paths, rng: np.random.Generator) -> Guide:
        """Return the guide for a pilot's paths."""
        by_source = np.argsort(found.sources, axis=-1)[..., None]
        states = found.positions, self.moments(found.positions, rng)
        shaped = (each.reshape(*found.sources.shape, 3) for each in states)
        return self.guide(*(np.take_along_axis(each, by_source, axis=2) for each in shaped))

    def pilot(self, chain: int, rng: np.random.Generator) -> Guide | None:
        """Return a chain's guide, unless its ordinary filter does better."""
        means = self.run.row_moments()[0][chain].reshape(1, len(self.data), -1, self.count, 3)
        guide = self.guide(means[:, :, SHOWN_POSITION], means[:, :, MEAN])
        least = self.run.log_predictive[chain, : len(self.data)].sum() - _MISLED
        for turn, share in enumerate(_PILOT_SHARES):
            size = max(math.ceil(share * self.run.particles), _FEWEST)
            if (found := self.filter(guide, size, _PILOT_DRAWS, rng)) is None:
                return None
            is_good = found.log_evidence > least
            # A single dipole's maps depend on no paths.
            if self.count > 1 and (turn == 0 or not is_good):
                guide = self.improved(found, rng)
            if is_good:
                return guide
        return None

    def chain(self, chain: int) -> _Chain | None:
        """Run a chain's twisted filters, if it has a guide."""
        rng, draws = np.random.default_rng([self.request.seed, 3, chain]), self.request.draws
        if (guide := self.pilot(chain, rng)) is None:
            return None
        size = max(math.ceil(self.run.particles / _REPLICATES), _FEWEST)
        runs = [self.filter(guide, size, draws, rng) for _ in range(_REPLICATES)]
        if not (alive := [each for each in runs if each]):
            return None
        logs = np.array([each.log_evidence if each else -np.inf for each in runs])
        paths = _mixed(logs, np.stack([(each or alive[0]).positions for each in runs]), rng)
        return logs, np.concatenate([paths, self.moments(paths, rng)], axis=-1)

    def chains(self) -> list[_Chain | None]:
        """Run all chains, on the run's threads."""
        made, pool, count = [], ThreadPoolExecutor(self.run.threads), self.run.count
        with progress_bar(self.request.progressbar, count, "looking ahead", "chain") as bar:
            try:
                # The first compiles, on this thread, which Ctrl-C can interrupt.
                made += [] if is_compiled() else [self.chain(0)]
                for each in pool.map(self.chain, range(len(made), count)):
                    made.append(each)
                    if bar:
                        bar(len(made))
            finally:
                self.stop.set()
                pool.shutdown(cancel_futures=True)
        return made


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
    made, kept = work.chains(), np.s_[0 if work.plan.whole_paths else -1 :]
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
    return found
