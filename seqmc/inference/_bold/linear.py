"""The linear response, by quadrature.

Given the class and the variance, the amplitudes are Gaussian and integrate out exactly. In the
eigenbasis of ``X' K^-1 X``, with eigenvalues ``g_j``, ``b = X' K^-1 y`` and the amplitudes' prior
variance ``A``, they multiply the likelihood of no response by::

    prod_j (1 + A g_j / sigma^2)^(-1/2) exp(b_j^2 / (2 sigma^2 (g_j + sigma^2 / A)))

The trapezoidal rule then integrates over ``log sigma^2``, and over a shift that is estimated.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from seqmc.inference._bold.noise import Array, Noise, Voxel, log_sum
from seqmc.models._bold.experiment import Experiment
from seqmc.models._bold.hrf import canonical_response
from seqmc.models._bold.variants import AMPLITUDE_SD, SHIFT_SD

#: Nodes for the log variance, in posterior sds from its mode.
_NODES = np.arange(-6.0, 10.0)
_LIMIT, _RESOLUTION, _SHIFT_STEP = 3 * SHIFT_SD, 0.05, 0.5
SHIFTS = np.arange(-_LIMIT, _LIMIT + _SHIFT_STEP / 2, _SHIFT_STEP)
_PRIOR = AMPLITUDE_SD**2


def log_shift_prior(shifts: Array) -> Array:
    """Return the log-density of an estimated shift."""
    mass = math.erf(_LIMIT / SHIFT_SD / math.sqrt(2))
    return -0.5 * (shifts / SHIFT_SD) ** 2 - math.log(SHIFT_SD * math.sqrt(2 * math.pi) * mass)


@dataclass(frozen=True)
class Design:
    """Regressors (shift, type, short), and the eigensystem of each (shift, class)."""

    regressors: Array
    values: Array
    vectors: Array


class Linear:
    """The linear model of an experiment."""

    def __init__(self, experiment: Experiment, noise: Noise, pooled: bool, shift: Any) -> None:
        self.noise, self.estimated = noise, shift == "estimate"
        runs, times = experiment.run[noise.volumes], experiment.times[noise.volumes]
        self._curves = []
        for run in np.unique(runs):
            own = times[runs == run]
            if self.estimated:
                margin = _LIMIT + experiment.tr + 1
                grid = np.arange(own[0] - margin, own[-1] + margin, _RESOLUTION)
            else:
                grid = own - shift
            self._curves.append((own, grid, canonical_response(experiment, run, grid, pooled)))
        self.shifts = SHIFTS if self.estimated else np.array([float(shift)])
        self.design = self._design(self.shifts)

    def regressors(self, shifts: Array) -> Array:
        """Return (shift, type, short)."""
        runs = [
            [np.interp(own - shifts[:, None], grid, column) for column in curve.T]
            for own, grid, curve in self._curves
        ]
        return np.ascontiguousarray(np.concatenate(runs, axis=2).transpose(1, 0, 2))

    def _design(self, shifts: Array) -> Design:
        regressors, noise = self.regressors(shifts), self.noise
        grams = [[x @ noise.voxel(row[noise.places]).solved for row in x] for x in regressors]
        values, vectors = np.linalg.eigh(np.transpose(grams, (0, 3, 1, 2)))
        return Design(regressors, np.maximum(values, 0), vectors)

    def _modes(self, voxel: Voxel, design: Design) -> tuple[Array, Array]:
        """Return ``b`` (shift, class, type) and the variance's mode (shift, class)."""
        cross = np.einsum("sjc,scjk->sck", design.regressors @ voxel.solved, design.vectors)
        variance = np.full(cross.shape[:2], 1e-6)
        for _ in range(3):
            means = cross / (design.values + variance[..., None] / _PRIOR)
            residual = voxel.total + (means * (means * design.values - 2 * cross)).sum(axis=2)
            variance = residual / (2 * self.noise.shape)
        return cross, variance

    def _terms(self, voxel: Voxel, design: Design) -> tuple[Array, Array, Array]:
        """Return the quadrature's log terms and variances (shift, class, node), and ``b``."""
        noise, (cross, mode) = self.noise, self._modes(voxel, design)
        step = 1 / math.sqrt(noise.shape)
        variances = mode[..., None] * np.exp(step * _NODES)
        ridge, values = variances[:, :, None] / _PRIOR, design.values[..., None]
        residual = voxel.total[:, None] - (cross[..., None] ** 2 / (values + ridge)).sum(axis=2)
        terms = -0.5 * (residual / variances + np.log1p(values / ridge).sum(axis=2))
        terms -= noise.shape * np.log(2 * variances * noise.stretch[:, None])
        return terms + noise.constant - math.lgamma(noise.shape) + math.log(step), variances, cross

    def rough_log_evidences(self, voxel: Voxel) -> Array:
        """Return the evidence at each of ``shifts``, with errors of order 1 / T, at less cost."""
        cross, mode = self._modes(voxel, self.design)
        ridge, values = mode[..., None] / _PRIOR, self.design.values
        fits = self.noise.log_joint(voxel.total - (cross**2 / (values + ridge)).sum(axis=2))
        return np.asarray(log_sum(fits - 0.5 * np.log1p(values / ridge).sum(axis=2), 1))

    def _over_shifts(self, voxel: Voxel, fineness: float) -> tuple[Array, Array, Array]:
        """Return shifts, their cells' widths and the log of their cells' evidence.

        Where the posterior has mass, cells are halved until that many fit in the sd of its peak.
        """

        def density(shifts: Array, design: Design) -> Array:
            terms = log_sum(self._terms(voxel, design)[0], (1, 2))
            return np.asarray(terms + log_shift_prior(shifts))

        shifts, heights = self.shifts, density(self.shifts, self.design)
        for _ in range(12):
            peak = np.clip(heights.argmax(), 1, len(shifts) - 2)
            if np.ptp(heights[peak - 1 : peak + 2]) < 0.5 / fineness**2:
                break
            matter = np.maximum(heights[1:], heights[:-1]) > heights.max() - 12
            new = ((shifts[1:] + shifts[:-1]) / 2)[matter]
            order = np.argsort(np.append(shifts, new))
            shifts = np.append(shifts, new)[order]
            heights = np.append(heights, density(new, self._design(new)))[order]
        widths = np.diff([shifts[0], *(shifts[1:] + shifts[:-1]) / 2, shifts[-1]])
        return shifts, widths, heights + np.log(widths)

    def log_evidence(self, voxel: Voxel) -> float:
        """Return the log evidence."""
        if self.estimated:
            return float(log_sum(self._over_shifts(voxel, 0.7)[2]))
        return float(log_sum(self._terms(voxel, self.design)[0]))

    def draw(self, voxel: Voxel, count: int, rng: np.random.Generator) -> dict[str, Array]:
        """Return draws of ``shift``, ``class``, ``amplitude``, ``variance``, ``bold``."""
        shifts, widths, cells = self.shifts, np.zeros(1), np.zeros(1)
        if self.estimated:
            shifts, widths, cells = self._over_shifts(voxel, 3.0)
        cell = rng.choice(len(cells), count, p=np.exp(cells - log_sum(cells)))
        classes, residuals = np.empty(count, dtype=np.int64), np.empty(count)
        amplitudes = np.empty((count, self.design.regressors.shape[1]))
        for each in np.unique(cell):
            design, own = self._design(shifts[each : each + 1]), cell == each
            terms, variances, cross = (part[0] for part in self._terms(voxel, design))
            picked = rng.choice(terms.size, own.sum(), p=np.exp(terms - log_sum(terms)).ravel())
            c, variance = picked // len(_NODES), variances.ravel()[picked, None]
            values = design.values[0, c]
            precision = values + variance / _PRIOR
            rotated = rng.normal(cross[c] / precision, np.sqrt(variance / precision))
            classes[own] = c
            amplitudes[own] = np.einsum("djk,dk->dj", design.vectors[0, c], rotated)
            residuals[own] = voxel.total[c] + (rotated * (rotated * values - 2 * cross[c])).sum(1)
        # A Gibbs step takes the variance off its nodes, and a shift lies anywhere in its cell.
        moved = shifts[cell] + widths[cell] * (rng.random(count) - 0.5)
        moved = np.clip(moved, shifts[0], shifts[-1])
        return {
            "shift": moved,
            "class": classes,
            "amplitude": amplitudes,
            "variance": residuals / (2 * rng.gamma(self.noise.shape, size=count)),
            "bold": np.einsum("dj,djt->dt", amplitudes, self.regressors(moved)),
        }
