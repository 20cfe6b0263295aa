"""A whitened window of data, and the linear algebra that several baselines do on it."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from seqmc._errors import DataError
from seqmc.evaluation._base.evidence import Array
from seqmc.io._dipoles.evoked import check_objects, prepare_evoked

#: A direction with less than this share of a source's largest field power is silent.
SILENT = 1e-8
#: The largest singular value of noise exceeds its limit for large matrices by less than this.
_MARGIN = 1.05


def inverse_root(gram: Array, least: float | Array) -> Array:
    """Return ``T`` with ``T G T' = I`` for each ``G``; rows are 0 for eigenvalues up to `least`."""
    values, vectors = np.linalg.eigh(gram)
    scales = np.where(values > least, values, np.inf) ** -0.5
    return np.asarray(scales[..., None] * vectors.swapaxes(-1, -2))


def gram_of(rows: Array) -> Array:
    """Return ``X X'`` for each matrix of a stack."""
    return rows @ rows.swapaxes(-1, -2)


def product(stack: Array, matrix: Array) -> Array:
    """Return ``stack @ matrix`` as one matrix product, which is many times quicker."""
    return (stack.reshape(-1, stack.shape[-1]) @ matrix).reshape(*stack.shape[:-1], -1)


class Problem:
    """The data ``y`` (time, components) have unit noise. Sources are those of the forward."""

    def __init__(
        self, evoked: Any, forward: Any, noise_cov: Any, tmin: float | None, tmax: float | None
    ) -> None:
        check_objects(evoked, forward, noise_cov)
        if noise_cov is None:
            raise DataError("The baselines need noise_cov, as from mne.compute_covariance.")
        self.recording = recording = prepare_evoked(
            evoked,
            forward,
            noise_cov,
            tmin=tmin,
            tmax=tmax,
            baseline=(None, 0) if evoked.times[0] < 0 else None,
            step=None,
            noise="white",
            moment_scale=1.0,
            head_error=None,
        )
        self.times, self.y, self.positions = recording.times, recording.y, recording.positions
        self.forward, self.noise_cov, self.nave = recording.forward, noise_cov, evoked.nave
        rows = [evoked.ch_names.index(name) for name in recording.info.ch_names]
        self._before = (recording.whitener @ evoked.data[rows][:, evoked.times < 0]).T

    @cached_property
    def to_basis(self) -> Array:
        """For each source, moments (rows) whose fields are orthonormal or zero."""
        gram = gram_of(self.recording.leadfield)
        return inverse_root(gram, SILENT * np.einsum("sii->s", gram)[:, None])

    @cached_property
    def bases(self) -> Array:
        """Those fields, with shape (sources, 3, components)."""
        return self.to_basis @ self.recording.leadfield

    def moments(self, sources: Any, coefficients: Array) -> Array:
        """Turn coefficients (time, dipoles, 3) of `bases` into moments in head coordinates."""
        turn = self.to_basis[sources] @ self.recording.axes[sources]
        return np.asarray(np.einsum("tdb,dba->tda", coefficients, turn))

    def least_squares(self, sources: Any) -> Array:
        """Return the free moments at these sources that together fit the data best."""
        fields = self.bases[sources].reshape(-1, self.y.shape[1])
        coefficients = self.y @ np.linalg.pinv(fields, 1e-8)
        return self.moments(sources, coefficients.reshape(len(self.y), len(sources), 3))

    def subspace(self, rank: int | None) -> Array:
        """Return the leading field patterns as rows; by default those that exceed the noise."""
        _, values, patterns = np.linalg.svd(self.y, full_matrices=False)
        if rank is not None and rank > min(len(values), self.y.shape[1] - 1):
            raise DataError(
                f"A signal subspace of rank {rank} needs that many samples, and more channels; the "
                f"window has {len(self.y)} and {self.y.shape[1]}. Lower count or rank."
            )
        return patterns[: np.sum(values > self._noise_edge()) if rank is None else rank]

    def _noise_edge(self) -> float:
        """Return the largest singular value that noise would give the window."""
        (steps, size), quiet = self.y.shape, len(self._before)
        edge = math.sqrt(steps) + math.sqrt(size)
        if quiet < 4:
            return _MARGIN * edge
        # The error of the baseline's mean is a spike in the covariance (Baik and Silverstein).
        if steps / quiet > math.sqrt(steps / size):
            edge = math.sqrt((1 + steps / quiet) * (size + quiet))
        # Real noise is slow, so a stretch of the baseline may show more than white noise would.
        stretch = (self._before - self._before.mean(axis=0))[-steps:]
        seen = np.linalg.norm(stretch, 2) if np.isfinite(stretch).all() else 0.0
        return _MARGIN * edge * max(1.0, float(seen) / (math.sqrt(len(stretch)) + math.sqrt(size)))

    def peaks(
        self, score: Array, count: int | None, threshold: float, separation: float
    ) -> list[int]:
        """Return the `count` highest local maxima, or those above a share of the highest."""
        # On a cubic grid, these are a point and those that share a face or an edge with it.
        nearest = range(1, min(19, len(score)) + 1)
        around = KDTree(self.positions).query(self.positions, list(nearest))[1]
        least = 0.0 if count else threshold * score.max()
        maxima = np.flatnonzero((score >= score[around].max(axis=1)) & (score > least))
        kept: list[int] = []
        for source in maxima[np.argsort(-score[maxima], kind="stable")]:
            distances = np.linalg.norm(self.positions[kept] - self.positions[source], axis=1)
            if len(kept) != count and (distances >= separation).all():
                kept.append(int(source))
        return kept

    def for_mne(self) -> tuple[Any, dict[str, int]]:
        """Return the window as an ``Evoked`` of the usable channels, and each modality's rank."""
        import mne

        recording = self.recording
        colourer = np.asarray(recording._colourer)
        data = colourer @ self.y.T
        evoked = mne.EvokedArray(data, recording.info, self.times[0], nave=self.nave)
        # The recording has the average reference as a projector, whatever it had before.
        with evoked.info._unlock():
            evoked.info["custom_ref_applied"] = mne.io.constants.FIFF.FIFFV_MNE_CUSTOM_REF_OFF
        eeg = np.array(evoked.get_channel_types()) == "eeg"
        # The whitener mixes the modalities only by a rotation, so this is a projector's diagonal.
        shares = np.einsum("ck,kc->c", colourer, recording.whitener)
        kinds = {"meg": ~eeg, "eeg": eeg}
        return evoked, {kind: round(shares[are].sum()) for kind, are in kinds.items() if are.any()}
