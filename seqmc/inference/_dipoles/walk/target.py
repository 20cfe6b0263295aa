"""The tables that all chains on one problem share, and one chain's memory."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from seqmc.inference._base.result import Arrays
from seqmc.inference._dipoles.grid import lifetime
from seqmc.inference._dipoles.grid import tracks as tr
from seqmc.inference._dipoles.grid.plan import prior_fields
from seqmc.inference._dipoles.grid.workspace import point
from seqmc.inference._dipoles.walk import moves, pairs
from seqmc.inference._dipoles.walk.chain import CHAIN
from seqmc.inference._method.fitting import Floats
from seqmc.io._storage.checkpoints import Tree
from seqmc.models._dipoles.grid import GridDipoles
from seqmc.models._dipoles.neighbours import source_tree
from seqmc.models._dipoles.recording import Noise, Recording

#: The proposals for each track in a sweep, and the reversible jumps for each step.
_PROPOSALS, _JUMPS = 6, 0.5
#: The share of the sweeps in which two tracks near each other are moved as a pair.
_PAIRING = 0.25
#: The birth map is the same within each of at most this many periods.
_PERIODS = 24
#: The share of births that are proposed from the prior, and the power that flattens the rest.
_ANYWHERE, _FLATTENING = 0.25, 0.7
#: The nearest sources whose displacements from a central one are the shifts.
_SHIFTS = 18
#: The components in a turn of a vectorised loop, and the share of the fields' power that is left
#: to the components after the leading ones.
_BLOCK, _UNSEEN = 32, 2e-4


def _padded(values: Floats) -> NDArray[np.float32]:
    """Return single precision, with zeros after the components so that loops have no remainder."""
    size = values.shape[-1]
    result = np.zeros((*values.shape[:-1], size + -size % _BLOCK), np.float32)
    result[..., :size] = values
    return result


def leading_components(recording: Recording) -> int:
    """Return how many components, in whole blocks, see nearly all of the sources' fields."""
    some = recording.leadfield[:: max(1, len(recording.positions) // 500)]
    seen = np.cumsum(np.einsum("vam,vam->m", some, some) * recording._noise.filters[-1, 0] ** 2)
    needed = 1 + int(np.searchsorted(seen, (1 - _UNSEEN) * seen[-1]))
    return min(needed + -needed % _BLOCK, len(seen))


def _noise_rows(noise: Noise, steps: int) -> Floats:
    """Return the noise's precision ``P[t, t + k - order]``, as (t, k, component)."""
    order = noise.order
    filters = noise.filters[np.minimum(np.arange(steps), order)]
    rows = np.zeros((steps, 2 * order + 1, filters.shape[2]))
    for lag in range(min(order + 1, steps)):
        for other in range(order + 1):
            rows[: steps - lag, order + lag - other] += filters[lag:, lag] * filters[lag:, other]
    return rows


def _shifts(recording: Recording) -> NDArray[np.int64]:
    """Return one-to-one maps (direction, source) that move all sources alike, or to -1."""
    if "shifts" not in recording._cache:
        tree, positions = source_tree(recording)[0], recording.positions
        centre = positions[tree.query(positions.mean(axis=0))[1]]
        near = np.atleast_1d(tree.query(centre, k=min(_SHIFTS + 1, tree.n))[1])
        steps: list[Floats] = []
        for step in positions[near[1:]] - centre:
            if not any(np.allclose(step, -each, atol=1e-5) for each in steps):
                steps.append(step)
        maps = np.full((max(len(steps), 1), 2, tree.n), -1)
        for (there, back), step in zip(maps, steps, strict=False):
            errors, targets = tree.query(positions + step)
            order = np.argsort(errors, kind="stable")
            order = order[errors[order] < 0.7 * np.linalg.norm(step)]
            kept = order[np.unique(targets[order], return_index=True)[1]]
            there[kept], back[targets[kept]] = targets[kept], kept
        recording._cache["shifts"] = maps.reshape(-1, tree.n)
    return np.asarray(recording._cache["shifts"])


class Target:
    """The posterior of a model's paths, given the leading components ``y`` and the two scales."""

    def __init__(self, model: GridDipoles, y: Floats, scales: Floats) -> None:
        recording, prior = model.recording, model._dynamics
        noise = Noise(recording._noise.filters[..., : y.shape[1]])
        assert prior.jumps is not None
        self.prior, self.steps, self.moment_scale = prior, len(y), float(scales[0])
        sources, y, steps = len(recording.positions), y / scales[1], len(y)
        gain = _padded(recording.leadfield[..., : y.shape[1]])
        gain *= np.float32(scales[0] / scales[1])
        rows = _noise_rows(noise, steps)
        padded = np.pad(y, ((noise.order, noise.order), (0, 0)))
        data = sum(rows[:, k] * padded[k : k + steps] for k in range(rows.shape[1]))
        leading = noise.filters[np.minimum(np.arange(steps), noise.order), 0] / scales[1]
        #: The log-likelihood of no dipoles.
        self.null = float(np.log(leading).sum() - 0.5 * (y * data).sum())
        self.null -= 0.5 * y.size * math.log(2 * math.pi)
        distinct, kind = np.unique(_padded(rows), axis=0, return_inverse=True)
        pairs = zip(*np.tril_indices(3), strict=True)
        grams = np.stack([(gain[:, a] * gain[:, b]) @ distinct[:, noise.order].T for a, b in pairs])
        #: A bound on the log-likelihood's range, from the data and from a typical dipole.
        typical = prior.places @ grams[[0, 2, 5], :, -1].sum(axis=0)
        self.range = 1 + float(max((y * data).sum() - y.size, 0) + steps * typical)

        targets, chances = prior.jumps.targets, prior.jumps.probabilities
        origins = np.nonzero(chances)[0], targets[chances > 0]
        self.jumps = sparse.csr_array((chances[chances > 0], origins), shape=(sources, sources))
        arrivals, shifts = self.jumps.tocsc(), _shifts(recording)
        self.periods = min(steps, _PERIODS)
        self.fields: dict[str, Any] = prior_fields(prior) | {
            "sources": sources,
            "components": gain.shape[2],
            "order": noise.order,
            "span": steps,
            "end": steps,
            "moves": _PROPOSALS,
            "births": 0 if prior.count is not None else math.ceil(_JUMPS * steps),
            "ending": float(np.clip(2 * prior.death[1] or 0.3, 0.1, 0.4)),
            "leadfield": gain,
            "kind": kind.ravel().astype(np.int64),
            "noise_rows": distinct,
            "self_grams": np.ascontiguousarray(grams.T),
            "data": _padded(np.asarray(data)),
            "positions": np.asarray(recording.positions, dtype=float),
            "pairing": _PAIRING,
            "places": prior.places,
            "arrival_starts": arrivals.indptr.astype(np.int64),
            "arrival_sources": arrivals.indices.astype(np.int64),
            "arrival_chances": arrivals.data,
            "shifts": shifts,
            "directions": len(shifts),
            "periods": self.periods,
        }
        self.propose_near(np.empty((0, 2), np.int64))

    def propose_near(self, visits: NDArray[np.int64]) -> None:
        """Make the birth maps from (step, source) pairs that pilots have visited."""
        places = self.prior.places
        counts = np.zeros((self.periods, len(places)))
        np.add.at(counts, (visits[:, 0] * self.periods // self.steps, visits[:, 1]), 1)
        # Flattening favours the dipoles that come and go over those that are always there.
        near = np.asarray(counts @ self.jumps @ self.jumps) ** _FLATTENING
        near /= np.maximum(near.sum(axis=1, keepdims=True), 1e-300)
        weights = (1 - _ANYWHERE) * near + _ANYWHERE * places
        self.fields["birth_maps"] = np.pad(weights.cumsum(axis=1), ((0, 0), (1, 0)))


class Walkers:
    """One chain of a target. It starts from another's `tracks_now`, or a draw of the prior."""

    def __init__(self, target: Target, rng: np.random.Generator, start: Tree | None = None) -> None:
        steps, shared = target.steps, target.fields
        rows = steps + target.prior.most + 2
        self.target, self.rng, self.record = target, rng, np.zeros(1, CHAIN)
        self.tracks, self.paths = np.zeros((rows, 5), np.int64), np.zeros((rows, steps), np.int64)
        self.moments, self.events = np.zeros((rows, steps, 3)), np.zeros((steps, 4), np.int64)
        own = {
            "tracks": self.tracks,
            "paths": self.paths,
            "pool": self.moments,
            "events": self.events,
            "bands": np.zeros((2, 3 * steps, lifetime.band_width(shared["order"]))),
            "pair_bands": np.zeros(pairs.buffer_shape(steps, shared["order"])),
            "pair_paths": np.zeros((2, 2, steps), np.int64),
            "pair_lives": np.zeros((2, 2, 2), np.int64),
            "left": np.zeros_like(shared["data"]),
            "vector": np.zeros(shared["components"], np.float32),
            "scratch": np.zeros((4, shared["sources"])),
            "seed": rng.integers(2**64, dtype=np.uint64),
        }
        self._held = point(self.record, 0, shared | own)
        if start is None:
            self._draw_prior()
            return
        self.record["track_count"], self.record["power"] = len(start["tracks"]), start["power"]
        for name in ("tracks", "paths", "moments", "events"):
            getattr(self, name)[: len(start[name])] = start[name]

    def tracks_now(self) -> Tree:
        """Return a copy of the chain's state."""
        count, names = self.record["track_count"][0], ("tracks", "paths", "moments")
        state = {name: getattr(self, name)[:count].copy() for name in names}
        return state | {"events": self.events.copy(), "power": self.record["power"][0]}

    def visits(self) -> NDArray[np.int64]:
        """Return the step and the source of each dipole."""
        tracks, steps = self.tracks[: self.record["track_count"][0]], np.arange(self.target.steps)
        track, step = np.nonzero((tracks[:, [tr.BIRTH]] <= steps) & (steps < tracks[:, [tr.END]]))
        return np.column_stack([step, self.paths[track, step]])

    def _draw_prior(self) -> None:
        prior, rng, steps = self.target.prior, self.rng, self.target.steps
        assert prior.jumps is not None
        alive: list[int] = []
        count = 0
        for step in range(steps):
            born, chance = 0, rng.random()
            if step == 0:
                born = int(rng.choice(len(prior.initial), p=prior.initial))
            elif chance < prior.birth[len(alive)]:
                born = 1
            elif 1 - chance < prior.death[len(alive)]:
                self.tracks[alive.pop(rng.integers(len(alive))), tr.END] = step
                self.events[step, tr.DIED] = 1
            for track in alive:
                here = self.paths[track, step - 1]
                jump = rng.choice(prior.jumps.targets[here], p=prior.jumps.probabilities[here])
                kept = prior.kept * self.moments[track, step - 1]
                self.paths[track, step] = jump
                self.moments[track, step] = rng.normal(kept, prior.step_sd)
            for track in range(count, count + born):
                self.tracks[track, [tr.BIRTH, tr.END]] = step, steps
                self.paths[track, step] = rng.choice(len(prior.places), p=prior.places)
                self.moments[track, step] = rng.normal(size=3)
                alive.append(track)
            count += born
            self.events[step, [tr.ALIVE, tr.BORN]] = len(alive), born
        self.record["track_count"] = count

    def run(self, powers: Floats) -> float:
        """Make a sweep at each power, and return the log of the importance weight gained."""
        return float(moves.run(self.record.ctypes.data, powers))

    def log_likelihood(self) -> float:
        """Return the log-likelihood of the chain's state."""
        return self.target.null + float(moves.measure(self.record.ctypes.data))

    def states(self) -> Arrays:
        """Return the model's states at each step."""
        steps, most = self.target.steps, self.target.prior.most
        count, moment = np.zeros(steps, np.int64), np.zeros((steps, most, 3))
        source, birth = np.full((2, steps, most), -1)
        # Slots are in order of birth, and the first step's dipoles in any order.
        for track in sorted(
            self.rng.permutation(self.record["track_count"][0]),
            key=lambda j: self.tracks[j, tr.BIRTH],
        ):
            span = np.arange(*self.tracks[track, [tr.BIRTH, tr.END]])
            at = span, count[span]
            source[at], birth[at] = self.paths[track, span], span[0]
            moment[at] = self.target.moment_scale * self.moments[track, span]
            count[span] += 1
        return {"count": count, "source": source, "birth": birth, "moment": moment}
