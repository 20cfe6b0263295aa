"""The length of a step, from the signal.

Long steps are cheap, and suit most responses. A shorter one is taken only for a wave that the
usual step would flatten:

1. A running mean over a short span, less that over the usual step, is what bins lose. It does not
   depend on where their edges fall. It is searched for a dipolar field that stands out of the
   noise of the same difference in the baseline.
2. Along such a field, the wave's height is set against the highest mean over a step nearby. A
   source that sets in abruptly and stays has lost nothing.
3. The step is the longest that keeps the height of every such wave.

Only the data and the lead field are used, so all models of one recording have the same step.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from seqmc.io._dipoles import bins
from seqmc.io._dipoles.forward import subsample
from seqmc.io._dipoles.noise import pooled

Array = NDArray[np.float64]

USUAL = 0.01
#: The shorter steps are the odd numbers of samples nearest to these, so that bins share no sample.
_SHORTER = (0.005, 0.003, 0.002, 0.001)
#: A fit's time grows at least with its steps, so no more than these are chosen.
MOST_STEPS = 200
#: A field stands out if its chi-square exceeds the first number, which Gaussian noise does at
#: one in 100 million places and times, and the second times the baseline's typical highest.
_STANDS_OUT = 40.0, 4.0
#: The share of a wave's height that a step may lose.
_LOSS = 0.08
#: The waves that are examined at each span, strongest first.
_WAVES = 12


def usual_step(lowpass: float | None) -> float:
    """Return the step for a response with no fast waves."""
    # Shorter bins add nothing but moments to pay for, and noise that is almost predictable.
    return max(USUAL, 0.5 / (lowpass or np.inf))


def _kernel(width: float, half: int) -> Array:
    """Return the weights of a centred mean over ``width`` samples."""
    return bins.weights(np.array([half + 0.5 - width / 2]), width, 2 * half + 1)[0]  # type: ignore[no-any-return]


def _scan(fields: Array, data: Array) -> tuple[Array, Array]:
    """Return the best dipole's chi-square at each time, and its unit field (time, component)."""
    gains, axes = np.linalg.eigh(fields @ fields.swapaxes(1, 2))
    seen = gains > 1e-4 * gains[:, -1:]
    axes = axes * (seen / np.sqrt(np.where(seen, gains, 1)))[:, None]
    bases = axes.swapaxes(1, 2) @ fields
    along = (bases.reshape(-1, len(data)) @ data).reshape(len(bases), 3, -1)
    best = (along**2).sum(axis=1).argmax(axis=0)
    along = along[best, :, np.arange(len(best))]
    squares = (along**2).sum(axis=1)
    return squares, np.einsum("ta,tac->tc", along, bases[best]) / np.sqrt(squares + 1e-300)[:, None]


def _waves(
    data: Array, quiet: list[Array], fields: Array, contrast: Array
) -> Iterator[tuple[int, Array]]:
    """Yield the sample of each wave that stands out, and the weights that read it in noise sds."""
    half = len(contrast) // 2
    lost = [
        ndimage.correlate1d(each, contrast)[:, half:-half]
        for each in quiet
        if each.shape[1] > 2 * half
    ]
    noise = np.concatenate([np.empty((len(data), 0)), *lost], axis=1)
    variance = (
        pooled((noise**2).mean(axis=1)) if noise.size else np.full(len(data), contrast @ contrast)
    )
    scale = 1 / np.sqrt(np.maximum(variance, 1e-12 * variance.max()))
    some = noise[:, :: noise.shape[1] // 60 + 1]
    signal = ndimage.correlate1d(data, contrast, mode="nearest")
    squares, patterns = _scan(fields * scale, np.hstack([signal, some]) * scale[:, None])
    squares, typical = np.split(squares, [data.shape[1]])
    least = max(_STANDS_OUT[0], _STANDS_OUT[1] * float(np.median(typical)) if len(typical) else 0)
    tops = np.flatnonzero((squares > least) & (squares == ndimage.maximum_filter1d(squares, 3)))
    for at in tops[np.argsort(-squares[tops])][:_WAVES]:
        # Fast noise, as of muscles, has fields of its own, which the components do not part.
        weights = patterns[at] * scale
        excess = max(float(np.mean((weights @ noise) ** 2)), 1) if noise.size else 1
        if squares[at] > least * excess:
            yield int(at), weights / np.sqrt(excess)


def _needed(
    data: Array, quiet: list[Array], fields: Array, widths: list[int], usual: float
) -> tuple[float, int]:
    """Return the most samples that a step may have, and the sample of the wave that says so."""
    half = max(int(np.ceil(usual / 2 - 0.51)), 1)
    needed: tuple[float, int] = (usual, 0)
    for width in widths:
        contrast = _kernel(width, half) - _kernel(usual, half)
        for at, weights in _waves(data, quiet, fields, contrast):
            wave, near = weights @ data, slice(max(at - 2 * half, 0), at + 2 * half + 1)
            heights = {
                each: ndimage.correlate1d(wave, _kernel(each, half), mode="nearest")[near].max()
                for each in (usual, *widths)
            }
            # At the window's edge, a slope cannot be told from a wave.
            inside = half <= at < len(wave) - half
            if inside and heights[width] - heights[usual] > max(_LOSS * abs(heights[width]), 4):
                # Once a wave is known to be there, less evidence is needed of its height.
                top = heights[widths[-1]]
                kept = [k for k in widths if top - heights[k] <= max(_LOSS * abs(top), 1.5)]
                needed = min(needed, (kept[0], at))
    return needed


def choose_step(
    data: Array,
    times: Array,
    rate: float,
    lowpass: float | None,
    quiet: list[Array],
    leadfield: Array,
    notes: list[str],
) -> float:
    """Return the step for whitened data (components, samples), in seconds.

    ``quiet`` holds stretches of noise. With none, the noise is taken to be white and of unit size.
    """
    usual = usual_step(lowpass)
    odd = {2 * max(round((step * rate - 1) / 2), 0) + 1 for step in _SHORTER}
    least = 0.25 * rate / (lowpass or np.inf)
    widths = sorted((k for k in odd if least <= k <= 0.7 * usual * rate), reverse=True)
    if usual > USUAL or not widths:
        return usual
    fields = leadfield[subsample(len(leadfield))[::2] if len(leadfield) > 500 else slice(None)]
    needed, at = _needed(data, quiet, fields, widths, usual * rate)
    if needed > widths[0]:
        return usual
    affordable = [k / rate for k in widths if k >= needed and len(times) <= MOST_STEPS * k]
    step = min(affordable, default=usual)
    found = f"A wave at {1e3 * times[at]:.0f} ms is too brief for steps of {1e3 * usual:.0f} ms"
    if step * rate > needed + 0.5:
        notes.append(
            f"{found}. It needs {1e3 * needed / rate:.3g} ms, which would make over {MOST_STEPS} "
            f"steps, so the step is {1e3 * step:.3g} ms and brief sources may be missed. Shorten "
            "the window with tmin and tmax, or pass step."
        )
    else:
        notes.append(f"{found}, so the step is {1e3 * step:.3g} ms.")
    return step
