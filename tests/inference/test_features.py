"""Every method against every feature: it works, or the method says why it cannot.

The manual's table is made from the same declarations. After a change, run
``python tests/inference/test_features.py`` to write it again.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import seqmc as sq
from seqmc._compat import groups_of
from seqmc.inference._bold.method import CollapsedBold
from seqmc.inference._choice import METHODS
from seqmc.inference._method.features import Feature

pytestmark = pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")
PAGE = Path(__file__).parents[2] / "docs" / "samplers" / "features.md"


@cache
def autoregression():
    model = sq.StateSpaceModel(
        priors=lambda: pm.HalfNormal("sigma", 1),
        initial=lambda: pm.Normal("x", 0, 1),
        transition=lambda x, sigma: pm.Normal("x", 0.8 * x, sigma),
        observation=lambda x: pm.Normal("y", x, 1),
    )
    return model, np.sin(np.arange(12.0)), {"sigma": 0.6}


@cache
def regimes():
    model = sq.StateSpaceModel(
        priors=lambda: pm.HalfNormal("sigma", 1),
        initial=lambda: pm.Bernoulli("s", 0.5),
        transition=lambda s: pm.Bernoulli("s", 0.2 + 0.6 * s),
        observation=lambda s, sigma: pm.Normal("y", s, sigma),
    )
    return model, np.sin(np.arange(12.0)), {"sigma": 0.6}


@cache
def dipoles(moving):
    head = sq.SimulatedHead("biosemi32", spacing=0.03)
    source = sq.SimulatedDipole((0.04, -0.03, 0.06), (0, 3e-8, 3e-8), start=0.02, stop=0.1)
    data = sq.simulate_evoked([source], head, duration=0.12, sfreq=100, random_seed=1)[:3]
    recording = sq.prepare_evoked(*data, tmin=0)
    model = sq.models.static_dipoles(recording, max_dipoles=2)
    if moving:
        model = sq.models.moving_dipoles(recording, 1, sphere=head.conductor)
    return model, recording.y, model.params


@cache
def voxel():
    events = pd.DataFrame({"onset": [4.0, 30.0], "duration": 8.0})
    model = sq.models.linear_response(sq.read_experiment(events, tr=2, volumes=30))
    return model, np.sin(np.arange(30) / 2), None


@dataclass(frozen=True)
class Row:
    method: object
    problem: Callable = autoregression
    #: Whether the method is run with its parameters left free.
    learns: bool = False

    def arguments(self, free=False, **changes):
        model, y, params = self.problem()
        options = {"particles": 16, "chains": 2, "draws": 8, "random_seed": 1}
        params = None if free or self.learns else params
        return model, y, {"method": self.method, "params": params, **options, **changes}

    def fit(self, **changes):
        model, y, options = self.arguments(**changes)
        return sq.sample(model, y, progressbar=False, **options)

    def smoothing(self, smoother):
        """Ask for a smoother where the method takes one: itself, or in its inner filter."""
        if hasattr(self.method, "inner"):
            return replace(self.method, inner=sq.Bootstrap(smoother=smoother))
        return replace(self.method, smoother=smoother)


class Unbiased(sq.Sampler):
    evidence = "unbiased"


SHORT = {"tune": 4, "evidence_draws": 4}
ROWS = {name: Row(kind()) for name, kind in METHODS.items() if name != "constrained"}
ROWS |= {
    "constrained": Row(sq.Constrained(bounds={"x": (-2, 2)})),
    "forward": Row(sq.Forward(), regimes),
    "smc2": Row(sq.SMC2(state_particles=16), learns=True),
    "tempered": Row(sq.Tempered(), learns=True),
    "pmmh": Row(sq.PMMH(**SHORT), learns=True),
    "pgas": Row(sq.PGAS(**SHORT), learns=True),
    "sq.Sampler": Row(Unbiased()),
    "sq.DipoleSampler": Row(sq.DipoleSampler(), lambda: dipoles(False)),
    "sq.MovingDipoleSampler": Row(sq.MovingDipoleSampler(), lambda: dipoles(True)),
    "a BOLD voxel": Row(CollapsedBold(), voxel, learns=True),
}


def evidence(fit):
    values = fit.sample_stats["log_marginal_likelihood"].values
    assert np.isfinite(values).all()
    return values.tolist()


def free_parameters(row, **_):
    fit = row.fit(free=True)
    assert evidence(fit)
    assert set(row.problem()[2] or ()) <= set(fit.posterior)


def stream(row, **_):
    model, y, options = row.arguments()
    running = sq.Filter(model, **options)
    for value in y:
        running.update(value)
    assert evidence(running.result()) == pytest.approx(evidence(row.fit()))


def inner(row, **_):
    method = sq.SMC2(inner=row.method, state_particles=16, moves=1)
    assert evidence(row.fit(free=True, method=method, particles=8, chains=1))


def store(row, folder, **_):
    stored = row.fit(history=sq.History(store=folder / "a.zarr"))
    assert evidence(sq.load(folder / "a.zarr")) == evidence(stored) == evidence(row.fit())
    assert "particles" in groups_of(stored)


def backward(row, **_):
    # The Kalman family, particle Gibbs and the voxel's method draw paths backwards in any case.
    chooses = hasattr(row.method, "smoother") or hasattr(row.method, "inner")
    fit = row.fit(method=row.smoothing("backward")) if chooses else row.fit()
    assert fit.attrs.get("smoother", "backward") == "backward"
    assert fit.posterior.sizes["time"] == len(row.problem()[1])


def fixed_lag(row, **_):
    if not hasattr(row.method, "smoother") and not hasattr(row.method, "inner"):
        row.method._require(Feature.FIXED_LAG)  # It has no option by which to ask.
    fit = row.fit(method=row.smoothing(sq.FixedLag(2)))
    assert all(np.isfinite(each).all() for each in fit.smoothing.values())


def checkpoint(row, folder, **_):
    first = row.fit(checkpoint=folder / "a.npz", random_seed=None)
    assert evidence(row.fit(checkpoint=folder / "a.npz", random_seed=None)) == evidence(first)


def cluster(row, folder, client):
    assert evidence(row.fit(client=client, checkpoint=folder / "a.npz")) == evidence(row.fit())


def checks(row, **_):
    found = sq.predictive_checks(row.problem()[0], row.fit(), draws=50, random_seed=1)
    assert np.isfinite(found["y_pit"]).all()


def forecast(row, **_):
    ahead = sq.forecast(row.problem()[0], row.fit(), 2, random_seed=1)
    assert ahead.sizes["time"] == 2
    assert np.isfinite(ahead["y"]).all()


COLUMNS = {
    Feature.FREE_PARAMETERS: ("free parameters", free_parameters),
    Feature.STREAM: ("stream", stream),
    Feature.INNER: ("inner filter", inner),
    Feature.STORE: ("stored history", store),
    Feature.BACKWARD: ("backward smoothing", backward),
    Feature.FIXED_LAG: ("fixed lag", fixed_lag),
    Feature.CHECKPOINT: ("checkpoint", checkpoint),
    Feature.CLUSTER: ("cluster", cluster),
    Feature.CHECKS: ("predictive checks", checks),
    Feature.FORECAST: ("forecast", forecast),
}


@pytest.fixture(scope="module")
def threads():
    """A cluster within this process, whose workers have its compiled code."""
    from distributed import Client

    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, set_as_default=False, protocol="inproc://", **options) as client:
        yield client


@pytest.mark.parametrize("feature", Feature, ids=lambda feature: feature.name.lower())
@pytest.mark.parametrize("name", ROWS)
def test_a_feature_works_or_is_refused_with_its_reason(name, feature, tmp_path, threads):
    row, use = ROWS[name], COLUMNS[feature][1]
    if reason := row.method._refusals.get(feature):
        with pytest.raises(sq.ModelError, match=re.escape(reason)):
            use(row, folder=tmp_path, client=threads)
    else:
        use(row, folder=tmp_path, client=threads)


def table():
    notes, lines = {}, []
    for name, row in ROWS.items():
        reasons = [row.method._refusals.get(feature) for feature in COLUMNS]
        causes = [reason and reason.split(". ")[0] for reason in reasons]
        cells = [f"no ({notes.setdefault(x, len(notes) + 1)})" if x else "yes" for x in causes]
        lines.append([name if " " in name else f"`{name}`", *cells])
    header = ["method", *(title for title, _ in COLUMNS.values())]
    rows = [f"| {' | '.join(line)} |" for line in (header, *lines)]
    rows.insert(1, "|---" * len(header) + "|")
    return "\n".join([*rows, "", *(f"{k}. {x[0].upper()}{x[1:]}." for x, k in notes.items()), ""])


def test_the_manual_prints_the_table():
    assert PAGE.read_text(encoding="utf-8").endswith(table())


if __name__ == "__main__":
    text = PAGE.read_text(encoding="utf-8")
    PAGE.write_text(text[: text.index("| method |")] + table(), encoding="utf-8")
