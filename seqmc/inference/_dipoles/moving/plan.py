"""The memory of a run on moving dipoles, and its results."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc.inference._base import frame as f
from seqmc.inference._base import history as _history
from seqmc.inference._base.checkpoint import lengthened
from seqmc.inference._base.result import Arrays
from seqmc.inference._base.weighted import Generators, choose, per_filter
from seqmc.inference._dipoles.moving import step
from seqmc.inference._dipoles.moving.fields import Setup
from seqmc.inference._dipoles.moving.kalman import draw_moments, state_size
from seqmc.inference._dipoles.moving.paths import MEAN, SHOWN_POSITION, VARIANCE, VECTORS
from seqmc.inference._dipoles.moving.start import Scanner, first_proposal, relabellings
from seqmc.inference._filters.constrained import step as constrained
from seqmc.inference._loop.plan import Genealogy, Piece, Plan
from seqmc.inference._loop.view import Floats, Indices, RunView
from seqmc.io._storage.checkpoints import Tree
from seqmc.models._dipoles.moving import MovingDipoles
from seqmc.models._program.layout import Layout


class MovingPlan(Plan):
    """See `moving_paths` for a particle's rows.

    ``y`` is the first step's data, if positions are to be proposed from the data. With
    ``relabel``, results have their dipoles in a common order.
    """

    plain_rows = False

    def __init__(
        self, model: MovingDipoles, y: Any | None, relabel: bool, **options: float
    ) -> None:
        self.setup, shape, size = Setup(model), model._motion.start.shape, model._motion.start.size
        self.size, self.window, self.draws = size, int(options["window"]), int(options["draws"])
        self.marginalize, order = bool(options["marginalize"]), model.recording._noise.order
        self.orders = relabellings(shape[0])[: None if relabel else 1]
        self.trail, state = 2 * self.window + order + 2, state_size(size, order)
        rest = (3 if self.window else 1) * state if self.marginalize else self.trail * size
        self.states = Layout({"position": shape, "moment": shape})
        own = (VECTORS - 2 + self.trail) * size + 1 + rest
        layout = Layout(self.states.shapes | {"/own": (own,)})
        self.setup.set(**options, trail=self.trail, state=state, width=layout.width)
        mixture = first_proposal(model, self.setup, y)
        self.setup.set(mixture=mixture, modes=len(mixture))
        self.setup.set(permutations=self.orders, orders=len(self.orders))
        self.reference = mixture[min(1, len(mixture) - 1), size]
        pieces: dict[int, Piece] = {f.PREPARE: step.prepare}
        pieces[f.INITIAL] = pieces[f.PROPOSE] = step.propose
        super().__init__(
            layout,
            pieces,
            whole=frozenset({f.PREPARE}),
            summarised=VECTORS * size,
            recorded=MEAN * size,
            block=32,
            genealogy=Genealogy.INDIRECT,
        )
        self.whole_paths, self.constraints, self.kernels = True, None, np.zeros(3, dtype=np.int64)
        self.lineages: Any = None
        self.scanner = None if y is None else Scanner(model, self.setup)

    def constrain(self, plan: Any) -> None:
        """Let the plan of a constrained filter make the steps. Its graphs lack the likelihood."""
        self.constraints, plan.layout, setup = plan, self.layout, plan.setup
        self.scanner = None
        self.kernels[:] = *setup[:, constrained.WEIGH], setup[0, constrained.DRAW]
        setup[:, constrained.WEIGH] = step.weigh_drafts.address
        setup[0, constrained.DRAW] = step.first_drafts.address
        self.pieces |= plan.pieces
        self.whole, self.helpers, self.evidence = (
            self.whole | plan.whole,
            plan.helpers,
            plan.evidence,
        )

    def keeping(self, history: _history.History) -> Plan:
        self.whole_paths = history is not _history.NONE
        return self

    def attach(self, run: RunView) -> None:
        count, size = run.count, self.size
        if self.lineages is None:
            columns = 1 + (size if self.marginalize else 2 * size)
            self.lineages = np.zeros((count, 0, run.particles * self.whole_paths, columns))
            self.filtered = np.zeros((count, 0, self.draws, 2 * size))
            self.references = np.tile(self.reference, (count, 1))
        self.lineages = run.lengthened(self.lineages, len(run.data))
        self.filtered = lengthened(self.filtered, len(run.data), axis=1)
        slots = (step.LINEAGES, step.FILTERED, step.REFERENCE)
        for slot, table in zip(slots, (self.lineages, self.filtered, self.references), strict=True):
            if table.size:
                run.point_each(slot, table)
        if self.scanner:
            self.scanner.reserve(len(run.data))
        run.point(step.CONSTANTS, self.setup.address)
        run.point(step.KERNELS, self.kernels)
        if self.constraints is not None:
            self.constraints.attach(run)
            shared = [step.CONSTANTS, step.KERNELS, step.REFERENCE]
            self.constraints.trials[:, shared] = run.frames()[:, shared]

    def prepare(self, run: RunView, worker: int, which: NDArray[np.int64], until: int) -> None:
        if self.scanner and len(which):
            self.scanner.scan(run.data, run.steps, until)

    def state(self, run: RunView) -> Tree:
        steps = run.steps_done.max()
        return {
            "lineages": self.lineages[:, :steps],
            "filtered": self.filtered[:, :steps],
            "references": self.references,
            "places": self.scanner.places[:steps] if self.scanner else {},
            "constraints": self.constraints.state(run) if self.constraints is not None else {},
        }

    def restore(self, run: RunView, state: Tree) -> None:
        super().restore(run, state)
        if self.scanner:
            self.scanner.take_as_scanned(run.data[: run.steps])

    def _order(self, positions: Any, reference: Any, weights: Any, axis: Any) -> Any:
        """Return the indices that bring positions (..., size) nearest to a reference."""
        costs = [((positions[..., k] - reference) ** 2 * weights).sum(axis) for k in self.orders]
        return self.orders[np.argmin(costs, axis=0)]

    def _vector(self, rows: Any, which: int) -> Any:
        return rows[..., which * self.size : (which + 1) * self.size]

    def _across_chains(self, means: Any, *vectors: Any) -> Arrays:
        """Name positions and moments (chain, time, ..., size), labelled as in the first chain."""
        centres = self._vector(means, SHOWN_POSITION)
        # The same measure of distance as between particles.
        gaps = (centres[..., self.orders] - centres[0, :, None]) ** 2
        squares = gaps.reshape(*gaps.shape[:-1], -1, 3).sum(axis=-1)
        costs = np.log(squares + self.setup.record["walk_sd"] ** 2).sum(axis=-1)
        order = self.orders[costs.argmin(axis=-1)]
        order = order.reshape(*order.shape[:2], *[1] * (vectors[0].ndim - 3), self.size)
        ordered = [np.take_along_axis(vector, order, axis=-1) for vector in vectors]
        return self.states.split(np.concatenate(ordered, axis=-1))

    def moments(self, means: NDArray[Any], variances: NDArray[Any]) -> tuple[Arrays, Arrays]:
        centre, spread = (
            [self._vector(rows, which) for which in (SHOWN_POSITION, MEAN)]
            for rows in (means, variances)
        )
        spread[1] = spread[1] + self._vector(means, VARIANCE)
        return self._across_chains(means, *centre), self._across_chains(means, *spread)

    def particles(self, run: RunView, rows: Floats, steps: Indices, rng: Generators) -> Arrays:
        shown = np.split(rows.swapaxes(2, 3)[..., SHOWN_POSITION * self.size :], 2, axis=-1)
        return self._across_chains(run.row_moments()[0][:, steps], *shown)

    def _last(self, run: RunView, chosen: Any, rows: Any) -> Any:
        """Return rows of chosen newest particles, as (chain, draw, row)."""
        newest = run.newest()[:, rows]
        return np.take_along_axis(newest, chosen[:, None], axis=2).swapaxes(1, 2)

    def filtered_draws(self, run: RunView, rng: np.random.Generator) -> Arrays:
        """Return equally weighted draws (chain, draw, time, ...) given the data up to each step."""
        draws, shown = self.filtered[:, : run.steps], np.s_[2 * self.size : 4 * self.size]
        draws[:, -1] = self._last(run, choose(run.final_weights(), self.draws, rng), shown)
        draws = draws[:, :, rng.permutation(self.draws)]
        named = self._across_chains(run.row_moments()[0], *np.split(draws, 2, axis=-1))
        return {name: values.swapaxes(1, 2) for name, values in named.items()}

    def _trace_back(self, run: RunView, final: Any) -> Any:
        """Return the sampled states (chain, draw, time, row) on the way to the final particles."""
        size, steps, lag = self.size, run.steps, 2 * self.window
        out = np.zeros((*final.shape, steps, 2 * size))
        first, index, chains = VECTORS * size + 1, final, np.arange(len(final))[:, None]
        trails = self._last(run, final, np.s_[first : first + self.trail * size])
        recent = np.arange(max(steps - lag, 0), steps)
        out[:, :, recent, :size] = trails.reshape(*final.shape, -1, size)[:, :, recent % self.trail]
        for t in range(steps - 1, lag - 1, -1):
            entries = self.lineages[chains, t, index]
            out[:, :, t - lag, : entries.shape[-1] - 1] = entries[..., :-1]
            index = entries[..., -1].astype(np.int64)
        return out

    def _draw_moments(self, run: RunView, final: Any, paths: Any, rng: Generators) -> None:
        jobs = [(k, row == each) for k, row in enumerate(final) for each in np.unique(row)]
        rngs = per_filter(rng, len(final))
        seeds = [rngs[k].integers(2**64, dtype=np.uint64) for k, _ in jobs]

        def draw(job: tuple[int, Any], seed: np.uint64) -> None:
            k, draws = job
            path = np.ascontiguousarray(paths[k, draws.argmax(), :, : self.size])
            out = np.empty((draws.sum(), *path.shape))
            draw_moments(self.setup.record, run.data, run.fixed[k], path, seed, out)
            paths[k, draws, :, self.size :] = out

        draw(jobs[0], seeds[0])  # Compile on this thread, which Ctrl-C can interrupt.
        pool = ThreadPoolExecutor(run.threads)
        try:
            list(pool.map(draw, jobs[1:], seeds[1:]))
        finally:
            pool.shutdown(cancel_futures=True)

    def paths(self, run: RunView, final: NDArray[Any], rng: Generators) -> Arrays:
        """Return whole paths, unless no history is kept. Each is relabelled as a whole."""
        if self.whole_paths:
            paths = self._trace_back(run, final)
            if self.marginalize:
                self._draw_moments(run, final, paths, rng)
        else:
            paths = self._last(run, final, np.s_[: 2 * self.size])[:, :, None]
        return self.relabelled(run, paths)

    def relabelled(self, run: RunView, paths: Any) -> Arrays:
        """Name paths (chain, draw, last steps, row), each ordered as the first chain's mean."""
        steps = np.s_[0, run.steps - paths.shape[2] : run.steps]
        centre, variance = (self._vector(rows[steps], SHOWN_POSITION) for rows in run.row_moments())
        weights = 1 / (variance + self.setup.record["walk_sd"] ** 2)
        order = self._order(paths[..., : self.size], centre, weights, axis=(2, 3))
        order = np.concatenate([order, order + self.size], axis=-1)[:, :, None]
        return self.states.split(np.take_along_axis(paths, order, axis=-1))

    def statistics(self, run: RunView) -> Arrays:
        return {} if self.constraints is None else self.constraints.statistics(run)

    def explain(self, run: RunView, chain: int, status: int) -> str | None:
        cause = None if self.constraints is None else self.constraints.explain(run, chain, status)
        if cause is None and status == f.COLLAPSED and self.setup.record["limit"] < np.inf:
            return "no particle is inside the head. Use more particles, or a smaller diffusion"
        return cause or "the likelihood is not finite. Check the units of the data and the scales"
