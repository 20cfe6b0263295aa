"""Results built by hand, whose right answers are known without running a filter."""

import json
import uuid

import numpy as np
import xarray as xr

from seqmc._compat import make_result


def handmade(log_evidence=(-10.0, -10.0), *, y=None, time=None, x=None, weights=None, **attrs):
    """Build a result. `x` holds the particles, with shape (chain, time, particle[, axis])."""
    totals = np.asarray(log_evidence, float)
    y = np.arange(5.0) if y is None else np.asarray(y, float)
    chains, steps = len(totals), len(y)
    coords = {"chain": np.arange(chains), "time": np.arange(steps) if time is None else time}
    if x is None:
        x = np.random.default_rng(0).normal(size=(chains, steps, 6))
    shape, extra = x.shape[:3], ("axis",) * (x.ndim - 3)
    weights = np.broadcast_to(1 / shape[2] if weights is None else weights, shape)
    broad = weights.reshape(shape + (1,) * len(extra))
    mean = (broad * x).sum(axis=2)
    sd = np.sqrt((broad * (x - mean[:, :, None]) ** 2).sum(axis=2))
    labels = {"axis": [f"a{k}" for k in range(x.shape[3])]} if extra else {}
    by_step, by_particle = ("chain", "time"), ("chain", "time", "particle")
    attrs = {
        "inference_library": "seqmc",
        "format_version": 1,
        "method": "bootstrap",
        "evidence": "unbiased",
        "n_particles": shape[2],
        "random_seed": 1,
        "states": json.dumps(["x"]),
        "fixed_params": "{}",
        "warnings": "[]",
        "created_at": uuid.uuid4().hex,
        **attrs,
    }
    groups = {
        "posterior": {"x": (("chain", "draw", "time", *extra), x.swapaxes(1, 2))},
        "filtering": {"x_mean": (by_step + extra, mean), "x_sd": (by_step + extra, sd)},
        "particles": {
            "x": (by_particle + extra, x),
            "log_weight": (by_particle, np.log(weights)),
            "ancestor": (by_particle, np.zeros(shape, "int32") + np.arange(shape[2], dtype="i4")),
        },
        "sample_stats": {
            "log_marginal_likelihood": ("chain", totals),
            "log_predictive": (by_step, np.outer(totals, np.full(steps, 1 / steps))),
            "ess": (by_step, 1 / (weights**2).sum(axis=2)),
            "resampled": (by_step, np.tile(np.arange(steps) % 2 == 1, (chains, 1))),
        },
    }
    datasets = {name: xr.Dataset(group, {**coords, **labels}) for name, group in groups.items()}
    datasets["posterior"].attrs.update(attrs)
    datasets["observed_data"] = xr.Dataset(
        {"y": (("time", "sensor")[: y.ndim], y)}, {"time": coords["time"]}
    )
    return make_result(datasets, attrs)
