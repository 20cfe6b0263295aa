"""One seed gives one result, with or without a cluster."""

import dataclasses
import functools
import json
import os
import sys
import warnings

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import checks
import seqmc as sq
from bold_runs import write_runs
from cases import autoregression
from seqmc._compat import groups_of
from seqmc.evaluation._bold import fit as mapping
from seqmc.inference._base import checkpoint
from seqmc.inference._base import history as _history
from seqmc.inference._bold import scoring
from seqmc.inference._calls.sample import make_request
from seqmc.inference._jobs.fit import Fit
from seqmc.inference._jobs.fits import join_chains

# As for models in a notebook, the workers do not import this module.
cloudpickle.register_pickle_by_value(sys.modules[__name__])

Y = pd.Series(np.random.default_rng(0).normal(size=30).cumsum() / 3, pd.RangeIndex(1990, 2020))
FIXED = {"sigma": 0.4}
QUICK = {"particles": 200, "draws": 100, "chains": 3, "random_seed": 5, "progressbar": False}


def transition(x, sigma):
    pm.Normal("x", x, sigma)


WALK = sq.StateSpaceModel(
    priors=lambda: pm.HalfNormal("sigma", 1),
    initial=lambda: pm.Normal("x", 0, 1),
    transition=transition,
    observation=lambda x: pm.Normal("y", x, 0.5),
)
STILL = WALK.replace(priors=None, transition=lambda x: pm.Normal("x", x, 0.001))


def assert_same(one, other):
    ours, theirs = groups_of(one), groups_of(other)
    assert list(ours) == list(theirs)
    for name in ours:
        xr.testing.assert_equal(ours[name], theirs[name])
    assert one.attrs | {"created_at": ""} == other.attrs | {"created_at": ""}


def recorded(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as issued:
        warnings.simplefilter("always")
        result = function(*arguments, **options)
    return result, [str(each.message) for each in issued if each.category is sq.SamplingWarning]


def assert_chains_run_apart(model, data, params, method, history="auto"):
    """Do what the workers do, here, where it costs no start-up."""
    request = make_request(64, 80, 3, 2, history, 5, False)
    problem, method = Fit(model, data, None, params, method, request).prepare()
    assert method._separable(problem)
    chains = [method._find(problem, dataclasses.replace(request, only=k)) for k in range(3)]
    together = method._fit(problem, request)
    assert_same(method._finish(problem, join_chains(chains), request), together)
    return together


@pytest.fixture(scope="module")
def evoked():
    head = sq.SimulatedHead(spacing=0.03)
    dipole = sq.SimulatedDipole(head.positions[-1], [3e-8, 0, 0], start=0.015)
    return sq.simulate_evoked([dipole], head, noise_level=2, random_seed=0)[:3]


@pytest.mark.parametrize(
    ("method", "params"),
    [
        ("bootstrap", None),
        (sq.Bootstrap(smoother=sq.FixedLag(25)), FIXED),
        ("auxiliary", FIXED),
        ("marginalized", None),
        ("regularized", None),
        ("resample_move", None),
        (sq.Constrained(bounds={"x": (-1, 1)}), FIXED),
        (sq.Sampler(), FIXED),
        (sq.SMC2(inner="bootstrap"), None),
    ],
    ids=lambda value: getattr(value, "_name", None),
)
def test_a_chain_alone_is_what_it_is_among_the_others(method, params):
    assert_chains_run_apart(WALK, Y, params, method)


def test_the_history_is_thinned_for_all_the_chains_together(monkeypatch):
    monkeypatch.setattr(_history, "BUDGET", 60_000)
    fit = assert_chains_run_apart(WALK, Y, FIXED, "bootstrap")
    assert fit.attrs["history"].startswith("every")


@pytest.mark.parametrize(
    ("method", "params"), [("bootstrap", None), ("auto", None), ("kalman", FIXED)]
)
def test_workers_give_the_same_result_and_warnings(client, method, params):
    options = QUICK | {"method": method, "params": params}
    here, expected = recorded(sq.sample, WALK, Y, cores=1, **options)
    there, issued = recorded(sq.sample, WALK, Y, client=client, **options)
    assert_same(here, there)
    assert issued == expected == json.loads(there.attrs["warnings"])
    assert issued or method != "bootstrap"


def test_a_collapse_on_a_worker_is_the_same_error(client):
    bounded = WALK.replace(observation=lambda x: pm.Uniform("y", x - 2, x + 2))
    errors = []
    for where in (None, client):
        with pytest.raises(sq.CollapseError) as caught:
            sq.sample(bounded, Y.where(Y.index != 2000, 50), params=FIXED, client=where, **QUICK)
        errors.append(caught.value)
    assert str(errors[0]) == str(errors[1])
    assert errors[1].step == 10
    assert_same(errors[0].result, errors[1].result)


def test_limits_are_checked_on_the_workers_too(client):
    method = sq.Constrained(bounds={"x": (np.full(40, -9.0), 9)})
    with pytest.raises(sq.ModelError, match="has 40 steps"):
        sq.sample(WALK, Y, method=method, params=FIXED, client=client, **QUICK)


def test_variants_are_what_sample_gives(client):
    models, options = {"walk": WALK, "still": STILL}, QUICK | {"method": "bootstrap"}
    here, expected = recorded(sq.sample_all, models, Y, params=FIXED, **options)
    there, issued = recorded(
        sq.sample_all, models, Y, params={"walk": FIXED}, client=client, **options
    )
    for name, params in {"walk": FIXED, "still": None}.items():
        assert_same(here[name], recorded(sq.sample, models[name], Y, params=params, **options)[0])
        assert_same(here[name], there[name])
    assert issued == expected
    assert issued[0].startswith("In 'still': ")
    assert list(recorded(sq.compare, there)[0].index) == ["walk", "still"]


@pytest.mark.parametrize(
    ("models", "params", "message"),
    [
        ([WALK], None, "must be a dict"),
        ({}, None, "an empty one"),
        ({"a": transition}, None, r"models\['a'\] must be"),
        ({"walk": WALK}, {"sigm": 1}, "no model declares. Did you mean 'sigma'"),
        ({"walk": WALK}, {"wolk": FIXED}, "Did you mean 'walk'"),
        ({"walk": WALK, "still": STILL}, {"still": FIXED}, "While fitting the model 'still'"),
    ],
)
def test_bad_variants_are_refused(models, params, message):
    with pytest.raises(sq.ModelError, match=message):
        sq.sample_all(models, Y, params=params)


def test_calibration_has_the_same_ranks(client):
    options = {"method": "bootstrap", "params": FIXED, "repeats": 12, "particles": 50}
    here, there = (
        sq.calibrate(WALK, 5, client=where, random_seed=1, progressbar=False, **options)
        for where in (None, client)
    )
    pd.testing.assert_frame_equal(here.ranks, there.ranks, check_exact=True)
    assert len(here.ranks) == 12


@pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")
def test_dipoles_are_the_same(client, evoked):
    options = QUICK | {"tmin": 0, "tmax": 0.05, "chains": 2}
    here, there = (sq.fit_dipoles(*evoked, client=where, **options) for where in (None, client))
    assert_same(here.fit, there.fit)


def test_a_bold_model_travels(client):
    events = pd.DataFrame({"onset": [6.0, 30], "duration": 10.0, "trial_type": "tone"})
    model = sq.models.balloon(sq.read_experiment([events], [len(Y)], 2.0))
    options = QUICK | {"chains": 1}
    here = recorded(sq.sample, model, Y.to_numpy(), **options)[0]
    assert_same(here, recorded(sq.sample, model, Y.to_numpy(), client=client, **options)[0])


# This comes last, since the worker that replaces the dead one would have to import PyMC again.
@pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")
def test_maps_are_the_same_everywhere_after_a_death_and_after_a_resume(
    client, tmp_path, monkeypatch
):
    monkeypatch.setattr(mapping, "BLOCK", 8)
    monkeypatch.setattr(scoring, "prepare", functools.cache(scoring.prepare))
    bold, events, mask = write_runs(tmp_path)
    blocks, victim = tmp_path / "blocks", min(client.run(os.getpid).values())

    def table(**options):
        return sq.fit_bold(
            bold, events, mask=mask, random_seed=1, progressbar=False, **options
        ).table

    def fatal(shared, block):
        if os.getpid() == victim:
            (tmp_path / "died").touch()
            os._exit(1)
        return scoring.score_block(shared, *block)

    serial, others = table(cores=1), [table(cores=3), table(client=client, checkpoint=blocks)]
    for path in sorted(blocks.glob("*.npz"))[2:]:
        path.unlink()
    monkeypatch.setattr(mapping, "_score_block", fatal)
    others.append(table(client=client, checkpoint=blocks))
    assert (tmp_path / "died").exists()
    for other in others:
        pd.testing.assert_frame_equal(serial, other, check_exact=True)


RESUMED = {
    "bootstrap": {"method": "bootstrap", "params": {"rho": 0.8, "sigma": 0.6}},
    "smc2": {"method": sq.SMC2(inner="bootstrap")},
    "pmmh": {"method": sq.PMMH(tune=4, evidence_draws=10), "draws": 6},
}


def resumed_fit(name, **options):
    usual = {"particles": 40, "chains": 2, "random_seed": 3, "progressbar": False}
    return sq.sample(autoregression(), np.sin(np.arange(8.0)), **usual | RESUMED[name] | options)


@pytest.mark.filterwarnings("ignore::seqmc.SamplingWarning")
@pytest.mark.parametrize("name", RESUMED)
def test_a_checkpoint_passes_between_a_cluster_and_this_machine(
    name, client, tmp_path, monkeypatch
):
    path, save, saves = tmp_path / "a.npz", checkpoint.Checkpoint.save, []

    def stopping(self, states):
        saves.append(save(self, states))
        if len(saves) == 1:
            raise KeyboardInterrupt

    expected = resumed_fit(name)
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "INTERVAL", 0)
        patch.setattr(checkpoint.Checkpoint, "save", stopping)
        with pytest.raises(KeyboardInterrupt, match="resumes"):
            resumed_fit(name, checkpoint=path, client=client)
        begun = path.read_bytes()
        assert_same(resumed_fit(name, checkpoint=path, client=client, random_seed=None), expected)
        assert len(saves) > (1 if name == "bootstrap" else 3)
    path.write_bytes(begun)
    assert_same(resumed_fit(name, checkpoint=path), expected)
    path.unlink()
    resumed_fit(name, checkpoint=path)
    assert_same(resumed_fit(name, checkpoint=path, client=client), expected)


def test_a_cluster_stores_a_history_on_a_shared_disk(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    history = sq.History(store="a.zarr")
    stored = resumed_fit("bootstrap", history=history, checkpoint="a.npz", client=client)
    checks.assert_same(stored, resumed_fit("bootstrap"))
    assert [each.name for each in tmp_path.iterdir()] == ["a.zarr"]
