"""Pictures of maps: slices of the voxel grid, over the mean image."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from seqmc.evaluation._bold.maps import BoldMaps

_MOST_SLICES, _MOST_COLUMNS, _MARGIN, _WIDTH = 6, 4, 3, 9.0


@dataclass(frozen=True)
class Layer:
    """A value for each fitted voxel, NaN where none is shown, and how to colour it."""

    title: str
    values: NDArray[Any]
    colours: str
    norm: Any


class Slices:
    """The slices to show: axial ones unless the data are flat, one of them through ``best``."""

    def __init__(self, maps: BoldMaps, best: int) -> None:
        from nibabel import affines, orientations

        self._maps = maps
        self._orientation = orientations.io_orientation(maps.affine)
        sizes = affines.voxel_sizes(maps.affine)[np.argsort(self._orientation[:, 0])]
        rows = self._upright(maps._volume(np.arange(len(maps._voxels)), -1))
        places = np.argwhere(rows >= 0)
        low, high = places.min(axis=0), places.max(axis=0)
        flat = np.flatnonzero(low == high)
        self._axis = int(flat[-1]) if len(flat) else 2
        plane = [axis for axis in range(3) if axis != self._axis]
        self._crop = tuple(slice(max(low[a] - _MARGIN, 0), high[a] + _MARGIN + 1) for a in plane)
        self._sides = ("LR", "PA")[plane[0]]
        self._aspect = sizes[plane[1]] / sizes[plane[0]]

        levels = np.unique(places[:, self._axis])
        if len(levels) > _MOST_SLICES:
            levels = levels[
                ((np.arange(_MOST_SLICES) + 0.5) * len(levels) / _MOST_SLICES).astype(int)
            ]
            peak = np.argwhere(rows == best)[0, self._axis]
            levels[np.abs(levels - peak).argmin()] = peak
        self._levels = levels
        self._background = self._upright(np.nan_to_num(maps._grid["mean_image"].to_numpy()))
        self._white = np.percentile(self._background[rows >= 0], 99)

    def size(self, layers: int) -> tuple[float, float]:
        """Return the inches that so many layers need."""
        rows, columns = self._layout(layers)
        height, width = self._cut(self._background, self._levels[0]).shape
        panel = _WIDTH / columns * (0.75 if len(self._levels) == 1 else 0.88)
        return _WIDTH, rows * (
            float(np.clip(panel * self._aspect * height / width, 1.1, 3.6)) + 0.4
        )

    def draw(self, figure: Figure, layers: list[Layer]) -> None:
        """Draw a row of slices for each layer, or with one slice, the layers side by side."""
        from matplotlib.ticker import FuncFormatter, NullFormatter

        panels = figure.subplots(*self._layout(len(layers)), squeeze=False)
        for ax in panels.flat:
            ax.set_axis_off()
        for layer, axes in zip(layers, panels.reshape(-1, len(self._levels)), strict=False):
            volume = self._upright(self._maps._volume(layer.values.astype(float), np.nan))
            for ax, level in zip(axes, self._levels, strict=True):
                shown = self._draw_slice(ax, volume, level, layer)
            axes[0].set_title(layer.title, loc="left", fontsize="medium")
            bar = figure.colorbar(
                shown, ax=list(axes), shrink=0.85, aspect=14, pad=0.02, fraction=0.06
            )
            bar.ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:zg}"))
            bar.ax.yaxis.set_minor_formatter(NullFormatter())
            bar.ax.tick_params(labelsize="small")

    def _draw_slice(self, ax: Axes, volume: NDArray[Any], level: int, layer: Layer) -> Any:
        style: Any = {"origin": "lower", "aspect": self._aspect, "interpolation": "nearest"}
        # The background stays darker than any colour of a map.
        ax.imshow(
            self._cut(self._background, level), "gray", vmin=0, vmax=1.6 * self._white, **style
        )
        shown = ax.imshow(self._cut(volume, level), layer.colours, layer.norm, **style)
        source = int(np.argsort(self._orientation[:, 0])[self._axis])
        if self._orientation[source, 1] < 0:
            level = volume.shape[self._axis] - 1 - level
        text: Any = {"color": "white", "fontsize": "x-small", "transform": ax.transAxes}
        ax.text(0.02, 0.98, self._sides[0], va="top", **text)
        ax.text(0.98, 0.98, self._sides[1], va="top", ha="right", **text)
        ax.text(0.02, 0.02, f"{'ijk'[source]} = {level}", va="bottom", **text)
        return shown

    def _layout(self, layers: int) -> tuple[int, int]:
        if len(self._levels) > 1:
            return layers, len(self._levels)
        rows = math.ceil(layers / _MOST_COLUMNS)
        return rows, math.ceil(layers / rows)

    def _upright(self, volume: NDArray[Any]) -> NDArray[Any]:
        """Return a volume whose axes run to the right, the front and the top."""
        from nibabel.orientations import apply_orientation

        return np.asarray(apply_orientation(volume, self._orientation))

    def _cut(self, volume: NDArray[Any], level: int) -> NDArray[Any]:
        return np.asarray(volume.take(level, self._axis)[self._crop].T)
