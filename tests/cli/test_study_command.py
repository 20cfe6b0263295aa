"""Every study runs in its quick form, from the command line to its report."""

import threading
import traceback

import mne
import numpy as np
import pandas as pd
import pytest

import seqmc as sq
from browser import check_report
from seqmc._compat import groups_of
from seqmc.cli import main
from seqmc.evaluation._studies.catalogue import STUDIES, find


@pytest.fixture(scope="module")
def real_data(tmp_path_factory):
    """Simulated files that stand in for a user's own."""
    folder = tmp_path_factory.mktemp("real")
    head = sq.SimulatedHead("biosemi32", spacing=0.025)
    sources = [
        sq.SimulatedDipole(place, (0, 3e-8, 3e-8), waveform="bell", start=0.04, stop=0.16)
        for place in [(0.04, -0.03, 0.06), (-0.04, 0.0, 0.08)]
    ]
    evoked, forward, noise_cov, _ = sq.simulate_evoked(
        sources, head, duration=0.25, baseline=0.3, sfreq=200, random_seed=1
    )
    paths = [str(folder / f"a-{kind}.fif") for kind in ("ave", "fwd", "cov")]
    with mne.use_log_level("error"):
        evoked.save(paths[0])
        forward.save(paths[1])
        noise_cov.save(paths[2])
    sq.simulate_volume(shape=(4, 4, 2), volumes=80, random_seed=1).save(folder)
    bold, events = (str(next(folder.glob(f"*_{end}"))) for end in ("bold.nii*", "events.tsv"))
    return {
        "recording": ["--recording", paths[0], "--cov", paths[2], "--fwd", paths[1]],
        "bold": ["--bold", bold, "--events", events, "--mask", str(folder / "mask.nii.gz")],
    }


@pytest.fixture
def no_shared_info(monkeypatch):
    """MNE unlocks an Info even to check it, so two threads that use one can make it fail."""
    unlock, users, shared = mne.Info._unlock, {}, []

    def noting(info, **options):
        thread = threading.current_thread()
        in_pool = thread is not threading.main_thread()
        if in_pool and users.setdefault(id(info), (info, thread))[1] is not thread:
            shared.append("".join(traceback.format_stack(limit=12)))
        return unlock(info, **options)

    monkeypatch.setattr(mne.Info, "_unlock", noting)
    yield
    assert not shared, shared[0]


@pytest.mark.usefixtures("no_shared_info")
@pytest.mark.parametrize("name", STUDIES)
def test_quick_form(name, real_data, tmp_path, capfd):
    parts = find(name).parts
    (kind,) = {part.needs for part in parts} - {None}
    files = real_data[kind][:-2] if name == "ebinger" else real_data[kind]  # It takes no forward.
    assert main(["study", name, "--quick", *files, "--out", str(tmp_path)]) == 0
    printed = capfd.readouterr()
    assert "Do not quote" in printed.out
    assert printed.err == ""
    assert {path.name for path in tmp_path.iterdir()} == {"result.nc", "summary.csv", "report.html"}
    summary = pd.read_csv(tmp_path / "summary.csv")
    assert np.isfinite(summary["default"]).any()
    stored = groups_of(sq.load(tmp_path / "result.nc"))
    np.testing.assert_allclose(stored["summary"]["default"], summary["default"])
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count('<h2 class="part">') == len(parts)
    check_report(tmp_path / "report.html", "Do not quote")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["sorentino"], "Did you mean 'sorrentino'"),
        (["campi", "--recording", "absent-ave.fif"], "absent-ave.fif"),
        (["bold", "--bold", "absent.nii", "--events", "absent.tsv"], "absent.nii"),
        (["bold", "--events", "absent.tsv"], "events was given without bold"),
        (["campi", "--cov", "a-cov.fif"], "--cov was given without --recording"),
        (["campi", "--part", "none"], "no part 'none'"),
        (["campi", "--part", "real"], "it needs an MEG or EEG recording"),
    ],
)
def test_mistakes_are_refused_before_any_work(arguments, cause, tmp_path, capsys):
    assert main(["study", *arguments, "--out", str(tmp_path)]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert not list(tmp_path.iterdir())
