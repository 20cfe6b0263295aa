"""The lead field between the points of a grid, and its slopes.

Fields are smooth functions of a source's place, so Gaussian kernels that are wide beside the
spacing reproduce them. This needs no conductor, and serves any forward with free orientations.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from seqmc.io._dipoles.forward import subsample
from seqmc.models._dipoles.neighbours import source_tree
from seqmc.models._dipoles.recording import Recording

Array = NDArray[np.float64]

_NODES = 50
#: The kernel's sd, in units of the distance to the furthest node.
_WIDTH = 1.3
#: Keeps the weights finite where the nodes lie in a sheet or nearly coincide.
_NUGGET = 1e-9


class Fields:
    """The fields of moments along x, y and z, in the leading components, each times a weight."""

    def __init__(self, recording: Recording, weights: Array) -> None:
        self._recording, self._weights = recording, weights
        self.positions, self.tree = recording.positions, source_tree(recording)[0]
        self.some = subsample(len(self.positions))
        self.spacing = float(np.median(self.tree.query(self.positions[self.some], k=2)[0][:, 1]))
        #: A cortex's normals turn too quickly for fields of fixed orientation to be interpolated.
        self.smooth = len(self.positions) >= _NODES and bool(recording.axes[:, 2].any(axis=1).all())

    def on_grid(self, sources: NDArray[np.intp]) -> Array:
        """Return the fields (sources, 3, components) of some of the grid's sources."""
        leadfield = self._recording.leadfield[sources, :, : len(self._weights)] * self._weights
        return np.asarray(self._recording.axes[sources].swapaxes(1, 2) @ leadfield)

    def around(self, place: Array, count: int = _NODES) -> NDArray[np.intp]:
        """Return the sources around a place, nearest first."""
        return np.asarray(self.tree.query(place, range(1, min(count, self.tree.n) + 1))[1])

    def at(self, place: Array) -> tuple[Array, Array]:
        """Return the field (3, components) at a place, and its slopes (axis, 3, components)."""
        if not self.smooth:
            field = self.on_grid(self.around(place, 1))[0]
            return field, np.zeros((3, *field.shape))
        nodes = self.around(place)
        offsets = self.positions[nodes] - place
        variance = _WIDTH**2 * (offsets[-1] @ offsets[-1])
        kernel = np.exp(-cdist(offsets, offsets, "sqeuclidean") / (2 * variance))
        here = np.exp(-(offsets**2).sum(axis=1, keepdims=True) / (2 * variance))
        wanted = np.column_stack([here, here * offsets / variance])
        weights = np.linalg.solve(kernel + _NUGGET * np.eye(_NODES), wanted)
        values = np.tensordot(weights.T, self.on_grid(nodes), 1)
        return values[0], values[1:]
