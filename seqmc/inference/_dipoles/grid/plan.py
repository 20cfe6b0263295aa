"""The memory of a run on grid dipoles, and its results."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from seqmc.inference._base import frame as f
from seqmc.inference._base import history as _history
from seqmc.inference._base.checkpoint import fill, lengthened
from seqmc.inference._base.result import Arrays
from seqmc.inference._base.weighted import Generators, per_filter
from seqmc.inference._dipoles.grid import (
    births,
    lifetime,
    moves,
    preparation,
    proposals,
    store,
    tracks,
)
from seqmc.inference._dipoles.grid import workspace as ws
from seqmc.inference._loop.plan import Genealogy, Piece, Plan
from seqmc.inference._loop.view import RunView
from seqmc.io._storage.checkpoints import Tree
from seqmc.models._compiler.backends.kernel import Callback
from seqmc.models._dipoles.grid import Dynamics, GridDipoles
from seqmc.models._dipoles.neighbours import neighbours_of
from seqmc.models._program.layout import Layout


def prior_fields(prior: Dynamics) -> dict[str, Any]:
    """Return the fields of a workspace that describe the prior."""
    names = ("most", "kept", "step_sd", "anisotropy", "initial", "birth", "death", "penalty")
    fields, counts = {name: getattr(prior, name) for name in names}, np.arange(prior.most + 1)
    with np.errstate(divide="ignore"):
        # Tracks are a set, whose first members may come in any order.
        fields["log_initial"] = np.log(prior.initial) + gammaln(counts + 1)
        fields["log_birth"] = np.log(prior.birth)
        fields["log_death"] = np.log(prior.death / np.maximum(counts, 1))
        fields["log_stay"] = np.log(np.maximum(1 - prior.birth - prior.death, 0))
        if not prior.anywhere:
            fields["log_places"] = np.log(prior.places * len(prior.places))
            fields["place_edges"] = np.concatenate([[0], np.cumsum(prior.places)])
    if prior.jumps is not None:
        fields["jumps"], fields["jump_targets"] = prior.jumps.targets.shape[1], prior.jumps.targets
        fields["jump_probabilities"] = prior.jumps.probabilities
    return fields


def _constants(model: GridDipoles, options: dict[str, int]) -> dict[str, Any]:
    """Return the fields of a workspace that all threads share."""
    recording, prior = model.recording, model._dynamics
    filters = recording._noise.filters
    fields: dict[str, Any] = {
        **options,
        **prior_fields(prior),
        "sources": len(recording.positions),
        "components": filters.shape[2],
        "reduced": min(filters.shape[2], births.REDUCED),
        "order": recording._noise.order,
        "leadfield": recording.leadfield,
        "filters": filters,
        "products": filters[:, :, None] * filters[:, None],
    }
    if prior.jumps is None and options["moves"]:
        fields["neighbour_starts"], fields["neighbours"] = neighbours_of(recording)
    if options["proposal"] != ws.PRIOR and options["births"] != ws.UNIFORM:
        key = (options["births"], model.params["moment_scale"])
        if key not in recording._cache:
            recording._cache[key] = (
                births.tikhonov_dictionary(recording)
                if options["births"] == ws.TIKHONOV
                else births.residual_dictionary(recording, key[1])
            )
        fields["dictionary"], fields["offsets"] = recording._cache[key]
        fields["offsets"] = fields["offsets"] + fields.get("log_places", 0.0)
    return fields


class GridPlan(Plan):
    """A particle is the states of `GridDipoles`, and then the offset of its path in the store."""

    def __init__(self, model: GridDipoles, sweeps: int, **options: int) -> None:
        most = model._dynamics.most
        self.states = Layout(
            {"count": (), "source": (most,), "birth": (most,), "moment": (most, 3)}
        )
        pieces: dict[int, Piece] = {f.PREPARE: preparation.prepare}
        pieces[f.INITIAL] = pieces[f.PROPOSE] = proposals.propose
        if options["moves"]:
            pieces[f.MOVE] = moves.move
        evidence = "approximate" if model._dynamics.penalty.any() else "unbiased"
        self._grow = Callback(self._grow_store)
        super().__init__(
            Layout(self.states.shapes | {"/node": ()}),
            pieces,
            whole=frozenset({f.PREPARE}),
            helpers=[self._grow],
            summarised=1,
            recorded=self.states.width,
            evidence="exact" if model._dynamics.count == 0 else evidence,
            block=64,
        )
        self.sweeps, self.fields = sweeps, _constants(model, options) | {"grow": self._grow.address}
        #: The arrays that the workspaces point to, by thread and name.
        self.genealogy = Genealogy.INDIRECT
        self._held: dict[tuple[int, str], Any] = {}

    def keeping(self, history: _history.History) -> Plan:
        self.recorded = 0 if history is _history.NONE else self.states.width
        return self

    def _set(self, thread: int, fields: dict[str, Any]) -> None:
        for name, array in ws.point(self.workspaces, thread, fields).items():
            self._held[thread, name] = array

    def _make_room_for_moves(self, span: int) -> None:
        count, rows = tracks.room(span, self.fields["most"])
        for thread in range(len(self.workspaces)):
            fields = {
                "span": span,
                "tracks": np.zeros((count, 5), dtype=np.int64),
                "pool": np.zeros((rows, 3)),
                "events": np.zeros((span, 4), dtype=np.int64),
                "bands": np.zeros((2, 3 * span, lifetime.band_width(self.fields["order"]))),
            }
            self._set(thread, fields)

    def _begin(self, run: RunView) -> None:
        fields, count, entries = self.fields, run.count, 1 << ws.CACHE_BITS
        lags, threads = fields["order"] + 1, run.threads
        self.workspaces = np.zeros(threads, dtype=ws.WORKSPACE)
        for thread in range(threads):
            own = {
                "pair_keys": np.zeros((entries, 2), dtype=np.int64),
                "pair_values": np.empty((entries, lags, lags, 9)),
                "field_keys": np.zeros((entries, 2), dtype=np.int64),
                "field_values": np.empty((entries, lags, 3)),
                "vector": np.zeros(fields["reduced"], dtype=np.float32),
                "scratch": np.zeros(fields["sources"]),
            }
            self._set(thread, fields | own)
        self._make_room_for_moves(fields["window"] + lags)
        self.headers, self.nodes = np.zeros((count, 16), dtype=np.int64), [np.empty(0)] * count
        self.maps = np.zeros((count, fields["sources"] + 1))
        self.innovations = np.zeros((count, 0, fields["components"] + 2))
        self.filtered = np.zeros((count, 0, fields["draws"], self.states.width))
        self.acceptance = np.zeros((count, 0, 2), dtype=np.int64)

    def attach(self, run: RunView) -> None:
        if not self._held:
            self._begin(run)
        self.innovations, self.filtered, self.acceptance = (
            lengthened(table, len(run.data), axis=1)
            for table in (self.innovations, self.filtered, self.acceptance)
        )
        run.point(ws.WORKSPACES, self.workspaces, len(self.workspaces))
        run.point_each(ws.STORE, self.headers)
        run.point_each(ws.BIRTH_MAP, self.maps)
        run.point_each(ws.INNOVATIONS, self.innovations)
        run.point_each(ws.FILTERED, self.filtered, self.recorded)
        run.point_each(ws.ACCEPTANCE, self.acceptance)

    def _by_step(self, run: RunView) -> Tree:
        steps = run.steps_done.max()
        names = ("innovations", "filtered", "acceptance")
        return {name: getattr(self, name)[:, :steps] for name in names}

    def state(self, run: RunView) -> Tree:
        nodes = [
            each[:used] for each, used in zip(self.nodes, self.headers[:, store.USED], strict=True)
        ]
        return {"steps": self._by_step(run), "nodes": nodes, "live": self.headers[:, store.LIVE]}

    def restore(self, run: RunView, state: Tree) -> None:
        fill(self._by_step(run), state["steps"])
        for k, (header, nodes) in enumerate(zip(self.headers, state["nodes"], strict=True)):
            self.nodes[k] = nodes
            header[store.USED], header[store.LIVE] = len(nodes), state["live"][k]
            self._grow_store(header.ctypes.data, 0, len(nodes), 0)

    def _grow_store(self, address: int, _start: int, needed: int, _seed: int) -> None:
        """Give a filter's store room. Pages that are never written cost no memory."""
        k = (address - self.headers.ctypes.data) // self.headers.strides[0]
        header, nodes = self.headers[k], np.empty(2 * needed)
        nodes[: header[store.USED]] = self.nodes[k][: header[store.USED]]
        self.nodes[k], header[store.ADDRESS], header[store.CAPACITY] = (
            nodes,
            nodes.ctypes.data,
            len(nodes),
        )

    def paths(self, run: RunView, final: NDArray[Any], rng: Generators) -> Arrays:
        """Return whole paths, whatever the history: the store has them all."""
        steps, threads = run.steps, len(self.workspaces)
        self._make_room_for_moves(max(steps, self.fields["window"] + self.fields["order"] + 1))
        out = np.empty((*final.shape, steps, self.states.width))
        size = self.block
        parts = [
            (k, np.s_[i : i + size]) for k in range(len(out)) for i in range(0, out.shape[1], size)
        ]
        frames, newest = run.frames(), run.newest()
        sweeps = self.sweeps if self.fields["moves"] else 0

        def draw(part: tuple[int, slice], seed: np.uint64) -> None:
            frame, heads = frames[part[0]].ctypes.data, newest[part[0], -1]
            nodes = np.empty(steps * (store.HEAD + store.WIDTH * self.fields["most"]))
            spare = np.array([nodes.ctypes.data, len(nodes), 0, 0], dtype=np.int64)
            chosen = heads[final[part]].astype(np.int64)
            moves.draw_paths(frame, seed, chosen, sweeps, spare.ctypes.data, out[part])

        rngs = per_filter(rng, len(out))
        seeds = [rngs[k].integers(2**64, dtype=np.uint64) for k, _ in parts]
        draw(parts[0], seeds[0])  # Compile on this thread, which Ctrl-C can interrupt.
        pool = ThreadPoolExecutor(threads)
        try:
            list(pool.map(draw, parts[1:], seeds[1:]))
        except BaseException:
            run.cancel[0] = 1
            raise
        finally:
            pool.shutdown(cancel_futures=True)
        return self.states.split(out)

    def filtered_draws(self, run: RunView, rng: Generators) -> Arrays:
        """Return equally weighted draws (chain, draw, time, ...) given the data up to each step."""
        rngs = per_filter(rng, len(self.filtered))
        frames, newest, all_log_weights = run.frames(), run.newest(), run.newest_log_weights()
        for k, draws in enumerate(self.filtered):
            frame, heads, log_weights = frames[k].ctypes.data, newest[k, -1], all_log_weights[k]
            seed = rngs[k].integers(2**64, dtype=np.uint64)
            preparation.last_draws(frame, seed, heads, log_weights, draws[run.steps - 1])
        return self.states.split(self.filtered[:, : run.steps].swapaxes(1, 2))

    def statistics(self, run: RunView) -> Arrays:
        if not self.fields["moves"]:
            return {}
        tried, accepted = self.acceptance[:, : run.steps].transpose(2, 0, 1)
        return {"acceptance_source": np.where(tried > 0, accepted / np.maximum(tried, 1), np.nan)}
