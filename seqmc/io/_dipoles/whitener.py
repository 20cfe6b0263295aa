"""Whitening across channels, and checks of the covariance against the data."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from seqmc._errors import DataError

Array = NDArray[np.float64]

#: A channel is faulty if what the others cannot predict of it has this many times the usual sd.
_FAULTY = 4.0


def _modalities(evoked: Any) -> dict[str, NDArray[np.intp]]:
    eeg = np.array(evoked.get_channel_types()) == "eeg"
    return {name: np.flatnonzero(are) for name, are in (("meg", ~eeg), ("eeg", eeg)) if are.any()}


def _whiten_modality(info: Any, noise_cov: Any, modality: str) -> Array:
    """Return MNE's whitener, without the directions in which the covariance is only rounding."""
    import mne

    row = {name: i for i, name in enumerate(noise_cov.ch_names)}
    rows = [row[name] for name in info.ch_names]
    matrix = (np.diag(noise_cov.data) if noise_cov["diag"] else noise_cov.data)[np.ix_(rows, rows)]
    if not np.isfinite(matrix).all() or (np.diag(matrix) <= 0).any():
        raise DataError("noise_cov holds NaN, infinite or negative variances. Compute it again.")
    if modality == "eeg" and len(rows) < 2:
        raise DataError("One EEG channel is nothing after the average reference. Pick more.")
    cov = mne.Covariance(matrix, info.ch_names, [], noise_cov["projs"], noise_cov["nfree"])
    whitener: Array = mne.cov.compute_whitener(cov, info, pca=True, on_rank_mismatch="ignore")[0]
    # MNE's tolerance is that of double precision, but data and files often have single.
    sizes = 1 / np.linalg.norm(whitener * np.sqrt(np.diag(matrix)), axis=1)
    order = np.argsort(-sizes)
    return whitener[order[: _rank(sizes[order], gap=30, least=1e-3)]]


def _rank(values: Array, gap: float, least: float) -> int:
    """Return how many falling singular values come before a cliff that ends below `least`."""
    cliffs = (values[1:] * gap < values[:-1]) & (values[1:] < least * values[0])
    return int(cliffs.argmax()) + 1 if cliffs.any() else len(values)


def _span(data: Array) -> Array | None:
    """Return rows that span whitened data, if Maxwell filtering or ICA has cut their rank."""
    data = data[:, np.isfinite(data).all(axis=0)]
    data = data - data.mean(axis=1, keepdims=True)
    values, vectors = np.linalg.eigh(data @ data.T)
    rank = _rank(np.sqrt(np.maximum(values[::-1], 1e-14 * values[-1])), gap=100, least=1e-4)
    # A few dimensions are sources with no noise, not a cleaned recording.
    if not max(len(data) // 10, 7) < rank < min(len(data), 0.9 * data.shape[1]):
        return None
    # Few or smooth samples have a low rank too, but then fewer samples have a lower one.
    basis: Array = vectors[:, ::-1][:, :rank].T
    part = basis @ data[:, : int(0.9 * data.shape[1])]
    return basis if np.linalg.eigvalsh(part @ part.T)[0] > 1e-3 * values[-rank] else None


def whitener_of(evoked: Any, noise_cov: Any) -> tuple[Array, list[str]]:
    """Return the whitener (components, channels) of the average, and notes on its rank."""
    import mne

    blocks, notes = [], []
    for modality, picks in _modalities(evoked).items():
        block = _whiten_modality(mne.pick_info(evoked.info, picks), noise_cov, modality)
        if (basis := _span(block @ evoked.data[picks])) is not None:
            notes.append(
                f"The {modality.upper()} data have rank {len(basis)} and the covariance "
                f"{len(block)}, so only the data's subspace is used."
            )
            block = basis @ block
        blocks.append(np.zeros((len(block), len(evoked.ch_names))))
        blocks[-1][:, picks] = block
    return np.concatenate(blocks) * np.sqrt(evoked.nave), notes


def faulty_channels(evoked: Any, whitener: Array, baseline: Array) -> list[str]:
    """Return channels whose centred baseline is far from what the covariance and the rest imply.

    A channel's column of the whitener is the direction of a fault in it. The worst is projected out
    before the next is sought, since a fault also spoils the prediction of its neighbours.
    """
    kinds, found = np.array(evoked.get_channel_types()), []
    lengths = np.linalg.norm(whitener, axis=0)
    directions, data = whitener / np.where(lengths > 0, lengths, 1), whitener @ baseline
    for _ in range(len(whitener) // 10):
        left = (directions**2).sum(axis=0)
        power = ((directions.T @ data) ** 2).mean(axis=1) / np.where(left > 1e-9, left, np.inf)
        for kind in set(kinds):
            power[kinds == kind] /= np.median(power[kinds == kind]) or np.inf
        worst = int(power.argmax())
        if power[worst] < _FAULTY**2:
            break
        found.append(evoked.ch_names[worst])
        fault = directions[:, worst] / np.sqrt(left[worst])
        directions = directions - np.outer(fault, fault @ directions)
    return found
