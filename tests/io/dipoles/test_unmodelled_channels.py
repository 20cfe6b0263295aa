"""Channels whose field a forward does not have, and forwards made for other sensors."""

from itertools import pairwise

import mne
import numpy as np
import pytest

import seqmc as sq
from seqmc.cli import main
from seqmc.evaluation._dipoles.export import to_evoked

pytestmark = [
    pytest.mark.filterwarnings("error::seqmc.SamplingWarning"),
    pytest.mark.usefixtures("quiet_mne"),
]
SOURCE, MOMENT, CENTRE = 20, np.array([60e-9, -40e-9, 20e-9]), (0, 0, 0.04)
ELECTRODES = mne.channels.make_standard_montage("biosemi32").ch_names


def solve(info):
    sphere = mne.make_sphere_model(CENTRE, 0.09)
    grid = mne.setup_volume_source_space(sphere=sphere, pos=30, exclude=10, mindist=12)
    return mne.make_forward_solution(info, None, grid, sphere)


def simulate(info, forward):
    cov, times = mne.make_ad_hoc_cov(info), np.arange(-100, 50) / info["sfreq"]
    data = np.random.default_rng(0).normal(size=(len(info.ch_names), len(times)))
    data[[info.ch_names.index(name) for name in cov.ch_names]] *= np.sqrt(cov.data / 9)[:, None]
    field = forward["sol"]["data"][:, 3 * SOURCE : 3 * SOURCE + 3] @ MOMENT
    data[[info.ch_names.index(name) for name in forward.ch_names]] += np.outer(field, times > 0)
    return mne.EvokedArray(data, info, tmin=times[0], nave=9), cov


def meg_info():
    meg = mne.channels.read_meg_canonical_info("neuromag")
    meg = mne.pick_info(meg, [i for i in range(306) if i // 3 % 4 == 0])
    info = mne.create_info(meg.ch_names + ELECTRODES, 500, meg.get_channel_types() + ["eeg"] * 32)
    for ours, theirs in zip(info["chs"], meg["chs"], strict=False):
        ours.update(loc=theirs["loc"], coil_type=theirs["coil_type"])
    info["dev_head_t"] = mne.transforms.Transform("meg", "head")
    info["dev_head_t"]["trans"][2, 3] = 0.04
    return info.set_montage("biosemi32")


@pytest.fixture(scope="module")
def forward():
    return solve(meg_info())


@pytest.fixture
def case(forward):
    evoked, cov = simulate(meg_info(), forward)
    return evoked, forward, cov


def assert_explained(recording):
    """The true source must leave only noise, whose mean square has an sd of at most 0.1 here."""
    left = (recording.y - MOMENT @ recording.leadfield[SOURCE])[recording.times > 0.01]
    assert np.mean(recording._noise.standardise(left) ** 2) < 1.4


def bipolar(evoked, count=31, **options):
    anodes, cathodes = ELECTRODES[:count], ELECTRODES[1 : count + 1]
    return mne.set_bipolar_reference(evoked.pick("eeg"), anodes, cathodes, **options)


def named_leads(evoked, references):
    names = dict(zip(ELECTRODES, references, strict=True))
    return evoked.pick("eeg").rename_channels(lambda name: f"EEG {name}-{names[name]}")


def densities(evoked):
    return mne.preprocessing.compute_current_source_density(evoked)


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize(
    ("derive", "kind"),
    [
        (bipolar, "bipolar"),
        (lambda e: bipolar(e, ch_name=[f"lead {k}" for k in range(31)]), "bipolar"),
        (lambda e: named_leads(e, np.roll(ELECTRODES, 1)), "differing references"),
        (lambda e: named_leads(e, ["A1", "A2"] * 16), "differing references"),
        (lambda e: densities(e.pick("eeg")), "current source densities"),
        (lambda e: e.pick("grad").apply_function(lambda x: np.hypot(x, x)), "magnitudes"),
        (lambda e: e.pick("grad").rename_channels(lambda name: name + "+0113"), "combined"),
        (lambda e: e.pick("mag").rename_channels(lambda name: name + "_v"), "virtual"),
    ],
)
def test_derived_channels_are_refused(case, derive, kind, given):
    with pytest.raises(sq.DataError, match=f"{kind}.*derived from"):
        sq.prepare_evoked(derive(case[0]), case[1] if given else None)


@pytest.mark.parametrize(
    ("derive", "channels"), [(lambda e: bipolar(e, 5, drop_refs=False), 32), (densities, 78)]
)
def test_a_minority_of_derived_channels_is_left_out(case, derive, channels):
    with pytest.warns(sq.SamplingWarning, match="has no field for"):
        recording = sq.prepare_evoked(derive(case[0]), *case[1:])
    assert len(recording.info.ch_names) == channels
    assert_explained(recording)


def test_baselines_and_the_command_refuse_bipolar_leads(case, tmp_path, capsys):
    evoked = bipolar(case[0])
    with pytest.raises(sq.DataError, match="bipolar"):
        sq.baselines.DipoleFit().fit(evoked, None, mne.make_ad_hoc_cov(evoked.info))
    evoked.save(tmp_path / "leads-ave.fif")
    assert main(["dipoles", str(tmp_path / "leads-ave.fif"), "--out", str(tmp_path / "out")]) == 2
    assert "bipolar" in capsys.readouterr().err


def test_leads_named_after_one_reference_are_kept(case):
    recording = sq.prepare_evoked(named_leads(case[0], ["A1"] * 32), spacing=0.04)
    assert len(recording.info.ch_names) == 32


@pytest.mark.parametrize("reference", ["average", ["Cz"], ["T7", "T8"]])
def test_a_common_reference_is_modelled(case, reference):
    evoked = case[0].pick("eeg").set_eeg_reference(reference)
    assert_explained(sq.prepare_evoked(evoked, *case[1:]))
    found = sq.baselines.DSPM().fit(evoked, *case[1:], tmin=0.01)
    assert np.linalg.norm(found.positions[0] - case[1]["source_rr"][SOURCE]) < 0.031


def test_references_that_may_differ_get_a_warning(case):
    own = dict(pairwise(ELECTRODES))
    with pytest.warns(sq.SamplingWarning, match="custom reference"):
        sq.prepare_evoked(case[0].copy().set_eeg_reference(own), *case[1:])
    linked = case[0].set_eeg_reference(["T7", "T8"]).drop_channels(["T7", "T8"])
    with pytest.warns(sq.SamplingWarning, match="custom reference"):
        sq.prepare_evoked(linked, *case[1:])
    assert_explained(sq.prepare_evoked(linked.set_eeg_reference(projection=True), *case[1:]))


@pytest.mark.parametrize(
    ("motion", "distance"),
    [(mne.transforms.translation(z=0.015), "15 mm"), (mne.transforms.rotation(z=0.1), r"1\d mm")],
)
def test_a_forward_for_another_head_position_gets_a_warning(case, motion, distance):
    transform = case[0].info["dev_head_t"]
    transform["trans"] = motion @ transform["trans"]
    with pytest.warns(sq.SamplingWarning, match=f"another head position.*{distance}"):
        assert "head position" in sq.prepare_evoked(*case).notes[0]
    assert not sq.prepare_evoked(*case, picks="eeg").notes


def test_a_forward_for_other_electrode_positions_gets_a_warning(case):
    case[0].info["chs"][-1]["loc"][0] += 0.02
    with pytest.warns(sq.SamplingWarning, match="electrode positions.*20 mm.*'Cz'"):
        sq.prepare_evoked(*case)
    assert not sq.prepare_evoked(case[0].set_montage(None), *case[1:]).notes


def test_exported_fields_keep_the_number_of_trials(case):
    recording = sq.prepare_evoked(*case)
    assert to_evoked(recording, recording.times, recording.y, "data").nave == 9


@pytest.fixture(scope="module")
def ctf():
    """Return magnetometers of grade 3, from which three distant references are subtracted."""
    info = mne.pick_info(meg_info(), mne.pick_types(meg_info(), meg="mag"))
    for channel in info["chs"][:3]:
        channel.update(kind=mne.io.constants.FIFF.FIFFV_REF_MEG_CH, loc=channel["loc"].copy())
        channel["loc"][:3] *= 1.5
    for channel in info["chs"][3:]:
        channel["coil_type"] = int(channel["coil_type"]) | 3 << 16
    weights = 0.5 * np.random.default_rng(1).normal(size=(23, 3))
    names = {"row_names": info.ch_names[3:], "col_names": info.ch_names[:3]}
    matrix = {"nrow": 23, "ncol": 3, "data": weights, **names}
    scales = {"rowcals": np.ones(23), "colcals": np.ones(3), "save_calibrated": True}
    with info._unlock():
        info["comps"] = [{"ctfkind": 3, "kind": 3, "data": matrix, **scales}]
    return info


def test_compensated_data_need_their_references_or_a_forward_made_with_them(ctf):
    forward = solve(ctf)
    evoked, cov = simulate(ctf, forward)
    for dropped in (ctf.ch_names[:3], ctf.ch_names[:1]):
        without = evoked.copy().drop_channels(dropped)
        with pytest.raises(sq.DataError, match="reference channels have been dropped"):
            sq.prepare_evoked(without, None, cov, spacing=0.04)
        assert_explained(sq.prepare_evoked(without, forward, cov))
    assert_explained(sq.prepare_evoked(evoked, forward, cov))
    sq.prepare_evoked(evoked, None, cov, picks="mag", spacing=0.04)


def test_a_forward_that_only_claims_the_grade_is_refused(ctf):
    evoked, cov = simulate(ctf, solve(ctf))
    without = evoked.copy().pick("mag")
    for data in (evoked, without):
        with pytest.raises(sq.DataError, match="the forward's fields are not"):
            sq.prepare_evoked(data, solve(without.info), cov)


def test_compensation_is_checked_in_a_head_that_is_no_sphere(ctf):
    grid = mne.setup_volume_source_space(sphere=(*CENTRE, 0.06), pos=30, exclude=10)

    def blend(**options):
        spheres = (mne.make_sphere_model(np.add(CENTRE, [x, 0, 0]), None) for x in (-0.01, 0.01))
        one, two = (mne.make_forward_solution(ctf, None, grid, x, **options) for x in spheres)
        one["sol"]["data"] = one["_orig_sol"] = (one["_orig_sol"] + two["_orig_sol"]) / 2
        return one

    right, wrong = blend(), blend(ignore_ref=True)
    evoked, cov = simulate(ctf, right)
    assert_explained(sq.prepare_evoked(evoked, right, cov))
    with pytest.raises(sq.DataError, match="the forward's fields are not"):
        sq.prepare_evoked(evoked, wrong, cov)
    with pytest.warns(sq.SamplingWarning, match="cannot be checked"):
        sq.prepare_evoked(evoked.pick("mag"), wrong, cov)
