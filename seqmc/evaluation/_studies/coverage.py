"""How often regions and intervals cover, for sources made in a subject's BEM, in real noise."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import ConvexHull

from seqmc.evaluation._dipoles.fit import fit_dipoles
from seqmc.evaluation._studies.ensemble import fields_in
from seqmc.io._dipoles.forward import sphere_forward

Array = NDArray[np.float64]

COLUMNS = "found", "extra", "error (mm)", "radius (mm)", "places (%)", "amplitudes (%)", "waves (%)"
#: Each source's peak time, the half-length of a brief and of a lasting one, and the range of
#: strengths. The last 100 ms before the stimulus are the window, and the first its baseline.
_PEAKS, _HALVES, _STRENGTHS, _WINDOW = (0.04, 0.06), (0.012, 0.035), (70e-9, 400e-9), 0.0999
#: An estimate further than this from a source, in mm, is not of that source.
_REACH = 30.0


def _wave(times: Array, peak: float, half: float) -> Array:
    return np.asarray(np.cos(np.pi / 2 * np.clip((times - peak) / half, -1, 1)) ** 2)


class KnownSources:
    """Places 9 to 35 mm under a subject's skull, their true fields, and the subject's noise."""

    def __init__(
        self, evokeds: list[Any], bads: list[str], cov: Any, bem: Any, trans: Any, spacing: float
    ) -> None:
        import mne

        self.cov = cov
        self.noise = [e.copy().pick(["meg", "eeg"]).drop_channels(bads) for e in evokeds]
        info, rng = self.noise[0].info, np.random.default_rng(1)
        grid = mne.setup_volume_source_space(bem=bem, pos=1e3 * spacing, mindist=5)
        sphere, conductor = sphere_forward(info, info.ch_names, spacing, [])
        self.forwards = {"sphere": sphere, "bem": mne.make_forward_solution(info, trans, grid, bem)}
        self.centre = conductor["r0"]
        to_head = mne.transforms._ensure_trans(trans, "mri", "head")
        skull = ConvexHull(mne.transforms.apply_trans(to_head, bem["surfs"][-1]["rr"])).equations
        places = self.centre + rng.uniform(-0.1, 0.1, (4000, 3))
        depth = -(places @ skull[:, :3].T + skull[:, 3]).max(axis=1)
        self.places = places[(depth > 0.009) & (depth < 0.035) & (places[:, 2] > 0.035)][:150]
        self.fields = fields_in(bem, info, self.places, trans)

    def _background(self, rng: np.random.Generator) -> Any:
        """Return a random mix of the conditions' noise, as strong as the quietest."""
        parts = [each.copy().crop(tmax=0) for each in self.noise]
        mix, evoked = rng.standard_normal(len(parts)), parts[0].copy().shift_time(_WINDOW)
        evoked.nave = max(each.nave for each in parts)
        mix *= np.sqrt([each.nave / evoked.nave for each in parts]) / np.linalg.norm(mix)
        data = np.tensordot(mix, [each.data for each in parts], 1)
        evoked.data = data[:, :: rng.choice([1, -1])].copy()
        return evoked

    def trial(self, seed: int, picks: str | None, conductor: str, **options: Any) -> dict[str, Any]:
        """Fit two sources, which are brief for odd seeds. Return a row of scores for each found."""
        rng = np.random.default_rng([seed, len(picks or ""), len(conductor)])
        half = _HALVES[1 - seed % 2]
        evoked, pair = self._background(rng), [0, 0]
        while np.linalg.norm(self.places[pair[0]] - self.places[pair[1]]) < 0.04:
            pair = rng.choice(len(self.places), 2).tolist()
        moments = np.cross(rng.standard_normal((2, 3)), self.places[pair] - self.centre)
        strength = np.exp(rng.uniform(*np.log(_STRENGTHS)))
        moments *= strength / np.linalg.norm(moments, axis=1, keepdims=True)
        for k, moment, peak in zip(pair, moments, _PEAKS, strict=True):
            evoked.data += np.outer(moment @ self.fields[k], _wave(evoked.times, peak, half))
        options = {"chains": 2, "cores": 1, "random_seed": seed, "progressbar": False} | options
        forward = self.forwards[conductor]
        found = fit_dipoles(evoked, forward, self.cov, tmin=0, picks=picks, **options)
        scores, used = [], set()
        for k, moment, peak in zip(pair, 1e9 * moments, _PEAKS, strict=True):
            rows = found.at(peak)
            away = np.linalg.norm(rows[["x_mm", "y_mm", "z_mm"]] - 1e3 * self.places[k], axis=1)
            if away.min(initial=np.inf) > _REACH:
                continue
            row = rows.iloc[away.argmin()]
            used.add(int(row["dipole"]))
            within = row["time_s"] + found.recording.step * np.linspace(-0.475, 0.475, 20)
            amplitude = 1e9 * strength * _wave(within, peak, half).mean()
            wave = found.waveforms.sel(dipole=int(row["dipole"])).sel(time=peak, method="nearest")
            signed = moment @ wave["orientation"].to_numpy()
            covered = (
                away.min() <= row["radius_mm"],
                row["amplitude_low_nAm"] <= amplitude <= row["amplitude_high_nAm"],
                wave["signed_low_nAm"].item() <= signed <= wave["signed_high_nAm"].item(),
            )
            scores.append([away.min(), row["radius_mm"], *covered])
        return {"scores": scores, "extra": len(found.tracks) - len(used)}


def summary(trials: list[dict[str, Any]]) -> list[str]:
    """Return the cells under `COLUMNS`. Distances are medians."""
    scores = np.reshape([row for each in trials for row in each["scores"]], (-1, 5))
    counts = [f"{len(scores)} of {2 * len(trials)}", str(sum(each["extra"] for each in trials))]
    if not len(scores):
        return counts + [""] * 5
    distances = [f"{each:.1f}" for each in np.median(scores[:, :2], axis=0)]
    return counts + distances + [f"{100 * each:.0f}" for each in scores[:, 2:].mean(axis=0)]
