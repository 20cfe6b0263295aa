"""Section 3.4: mean density truncation against pointwise density truncation, and rejection."""

from __future__ import annotations

import functools
import threading
from typing import Any, NamedTuple

import numpy as np

from seqmc._errors import CollapseError
from seqmc.evaluation._base.evidence import Array, group
from seqmc.evaluation._studies.base import Estimate, Session, sample_quietly
from seqmc.evaluation._studies.ebinger import benchmark
from seqmc.evaluation._studies.ebinger.benchmark import BOUND, READINGS
from seqmc.inference._filters.constrained.constrained import Constrained
from seqmc.models._model import StateSpaceModel

_STRATEGIES = {"MDT": "mdt", "PDT": "pdt", "rejection": "reject"}
_NAMES = (*_STRATEGIES, "exact")
_BLOCK = 50


class Setting(NamedTuple):
    """What the thesis leaves open. The numbers are those of Gordon, Salmond and Smith (1993)."""

    reading: str = READINGS[0]
    state_variance: float = 10.0
    noise_variance: float = 1.0
    particles: int = 500


_OTHERS = (
    Setting(particles=10),
    Setting(particles=50),
    Setting(state_variance=1.0),
    Setting(noise_variance=10.0),
    Setting(noise_variance=100.0),
    Setting("redrawn", particles=10),
    Setting("redrawn", particles=50),
    Setting("redrawn", state_variance=1.0),
    Setting("redrawn", noise_variance=10.0),
    Setting("conditioned", particles=10),
    Setting("conditioned", particles=50),
    Setting("conditioned", noise_variance=10.0),
    Setting("conditioned", noise_variance=100.0),
)


@functools.lru_cache(maxsize=64)
def _model(thread: int) -> StateSpaceModel:
    """Return a thread's own model, since tracing a shared one is not safe."""
    return benchmark.declare()


def _filter(setting: Setting, strategy: str, y: Array, seed: int) -> tuple[Array, float]:
    """Return the filtered means, and the share of steps at which MDT moved several particles."""
    try:
        fit = sample_quietly(
            _model(threading.get_ident()),
            y,
            method=Constrained(bounds={"x": (-BOUND, BOUND)}, strategy=strategy),
            params={"sigma_x": setting.state_variance**0.5, "sigma_y": setting.noise_variance**0.5},
            particles=setting.particles,
            draws=1,
            random_seed=seed,
        )
    except CollapseError:
        return np.full(len(y), np.nan), np.nan
    fallback = group(fit, "sample_stats").get("constraint_fallback", 0)
    return group(fit, "filtering")["x_mean"].to_numpy()[0], float(np.mean(np.asarray(fallback) > 0))


def _trial(_: None, item: tuple[Setting, int, int]) -> dict[str, Any]:
    setting, runs, seed = item
    chain = benchmark.kernels(setting.reading, setting.state_variance)
    x, y = benchmark.simulate(chain, setting.noise_variance, runs, np.random.default_rng(seed))
    means, fallback = np.empty((runs, len(_NAMES), x.shape[1])), np.empty((runs, len(_STRATEGIES)))
    for run in range(runs):
        for k, strategy in enumerate(_STRATEGIES.values()):
            means[run, k], fallback[run, k] = _filter(setting, strategy, y[run], seed + 1 + run)
    means[:, -1] = benchmark.exact_means(chain, setting.noise_variance, y)
    return {"errors": means - x[:, None], "fallback": fallback[:, 0]}


def _repeat(session: Session, setting: Setting, runs: int) -> tuple[Array, Array]:
    """Return the errors (run, filter, step), and each run's share of fallbacks."""
    sizes = np.diff([*range(0, runs, _BLOCK), runs]).tolist()
    items = [(setting, size, session.seed(*map(str, setting), k)) for k, size in enumerate(sizes)]
    found = session.repeat(", ".join(map(str, setting)), _trial, items)
    return np.concatenate(found["errors"]), found["fallback"].ravel()


def _squares(errors: Array) -> Array:
    """Square the errors. A filter that stopped in most runs gets none: the rest would mislead."""
    return np.where(np.isnan(errors).mean(axis=0) > 0.5, np.nan, errors**2)


def _row(setting: Setting, errors: Array) -> dict[str, Any]:
    mse = _squares(errors).mean(axis=2)
    return {
        "true path": setting.reading,
        "var w, var v, particles": "{:g}, {:g}, {}".format(*setting[1:]),
        **dict(zip(_NAMES, map(Estimate.of, mse.T), strict=True)),
        "MDT less PDT": Estimate.of(mse[:, 0] - mse[:, 1]),
        "rejection stopped (%)": Estimate.of(100.0 * np.isnan(errors[:, 2, 0])),
    }


def _plot(session: Session, errors: dict[str, Array]) -> None:
    caption = "Mean squared error at each step, over the runs that finished."
    with session.figure(caption, (9, 3.2)) as figure:
        for ax, (reading, each) in zip(figure.subplots(1, 3), errors.items(), strict=True):
            for name, runs in zip(_NAMES, _squares(each).swapaxes(0, 1), strict=True):
                finished = runs[np.isfinite(runs[:, 0])]
                line = finished.mean(axis=0) if len(finished) else []
                ax.plot(line, *["k:"] * (name == "exact"), lw=1.1, label=name)
            ax.set(title=f"{reading} paths", xlabel="step", ylabel="MSE", ylim=(0, None))
        figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=4)


def run(session: Session) -> None:
    """Run the three strategies under each reading of the bounds."""
    runs, usual = session.size(1000, 3), Setting()
    rows, errors = [], {}
    for reading in READINGS:
        errors[reading], fallback = _repeat(session, Setting(reading), runs)
        row = _row(Setting(reading), errors[reading])
        rows.append(row | {"MDT moved several (% of steps)": Estimate.of(100 * fallback)})
        for name, paper in (("MDT", "3.58"), ("PDT", "5.36")):
            quantity = f"MSE, {reading} paths: {name}"
            session.headline(quantity, paper=paper, method=row[name], default=row["rejection"])
        session.headline(
            f"runs that stopped (%), {reading} paths",
            method=Estimate.of(100.0 * np.isnan(errors[reading][:, :2, 0]).any(axis=1)),
            default=row["rejection stopped (%)"],
        )
    session.departure(
        "For system (3.11) the thesis gives no variances, length or particle count. These are the "
        f"usual ones of the growth model: var w = {usual.state_variance:g}, var v = "
        f"{usual.noise_variance:g}, a first state of variance {benchmark.INITIAL_VARIANCE:g}, "
        f"{benchmark.STEPS} steps and {usual.particles} particles. Each of the {runs:,} runs has "
        "its own path, on a grid of 0.05."
    )
    session.departure(
        "Nor does it say what keeps the true path in bounds, so three readings are run: a step is "
        "clipped, or redrawn until it is inside, or whole paths are conditioned on staying inside."
    )
    session.departure(
        "MDT is of first order, but moves more particles where one cannot make the mean feasible."
    )
    session.text(
        "Mean squared error of the filtered mean. The exact filter knows how the paths were made, "
        "so it is the least that can be had. Rejection, the default, draws inside the bounds and "
        "weighs by the chance of being there, so it filters a path that has stayed inside so far."
    )
    session.table("mse", rows)
    _plot(session, errors)


def run_settings(session: Session) -> None:
    """Show how the ranking depends on what the thesis leaves open."""
    runs, settings = session.size((200, _OTHERS), (2, _OTHERS[:2]))
    session.text(f"Mean squared error over {runs} runs of each setting.")
    session.table("mse", [_row(each, _repeat(session, each, runs)[0]) for each in settings])
