import shutil
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import seqmc as sq
from browser import check_report
from seqmc.cli import main

HEADER = "time_s,dipole,x_mm,y_mm,z_mm,amplitude_nAm,probability"
PLACE = (0.05, 0.002, 0.078)
NAME = "../<b>tone</b>"
GIVEN = ["--fwd", "head-fwd.fif", "--cov", "noise-cov.fif", "--seed", "1", "--particles", "300"]


@pytest.fixture(scope="module")
def simulated():
    head = sq.SimulatedHead(spacing=0.02)
    dipole = sq.SimulatedDipole(PLACE, (0, 5e-8, 0), waveform="bell")
    return [sq.simulate_evoked(each, head, random_seed=1) for each in ([dipole], [])]


@pytest.fixture(scope="module")
def folder(simulated, tmp_path_factory):
    folder = tmp_path_factory.mktemp("recording")
    (tone, forward, noise_cov, _), (rest, *_) = simulated
    tone.comment, rest.comment = NAME, "rest"
    with mne.use_log_level("error"):
        mne.write_evokeds(folder / "two-ave.fif", [tone, rest])
        mne.write_evokeds(folder / "twins-ave.fif", [rest, rest])
        mne.write_evokeds(folder / "rest.fif", rest)
        mne.write_forward_solution(folder / "head-fwd.fif", forward)
        noise_cov.save(folder / "noise-cov.fif")
        mne.Covariance(9 * noise_cov.data, noise_cov.ch_names, [], [], 1000).save(
            folder / "big-cov.fif"
        )
    (folder / "text.fif").write_text("not a recording")
    return folder


@pytest.fixture(autouse=True)
def work(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(folder, tmp_path / "work"))


def test_finds_the_source_and_overwrites_only_when_asked(tmp_path, capfd):
    command = ["dipoles", "two-ave.fif", "--condition", NAME, *GIVEN, "--tmin", "0", "--out", "out"]
    out = tmp_path / "work" / "out"
    assert main([*command, "--bad", "MEG 0111"]) == 0
    printed = capfd.readouterr()
    assert printed.out.startswith("The model of static dipoles finds 1 track")
    assert printed.err == ""
    assert (out / "dipoles.csv").read_text().splitlines()[0] == HEADER
    peak = pd.read_csv(out / "dipoles.csv").nlargest(1, "amplitude_nAm").iloc[0]
    np.testing.assert_allclose(peak[["x_mm", "y_mm", "z_mm"]], 1e3 * np.array(PLACE), atol=1)
    assert peak["amplitude_nAm"] == pytest.approx(50, rel=0.1)
    assert sq.load(out / "result.nc").attrs["n_particles"] == 300
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;tone" in page
    assert NAME not in page
    assert "101 magnetometers" in page
    assert page.count('src="data:image/png') == page.count("<img") == 6

    assert main(command) == 2
    assert "--overwrite" in capfd.readouterr().err
    assert main([*command, "--overwrite", "--model", "random-walk", "--meg"]) == 0
    assert "random-walk" in capfd.readouterr().out
    check_report(out / "report.html", NAME, "random-walk")


@pytest.mark.filterwarnings("always")
def test_no_dipole_and_a_warning_reach_the_report(tmp_path, capfd):
    assert main(["dipoles", "rest.fif", *GIVEN, "--cov", "big-cov.fif", "--out", "out"]) == 0
    printed, out = capfd.readouterr(), tmp_path / "work" / "out"
    assert (out / "dipoles.csv").read_text().splitlines() == [HEADER]
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "no dipole" in printed.out
    assert "no dipole" in page
    assert printed.err.count("times the variance") == page.count("times the variance") == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["two-ave.fif"], f"one of '{NAME}', 'rest'"),
        (["two-ave.fif", "--condition", "Rest "], f"it has '{NAME}', 'rest'. Did you mean 'rest'"),
        (["twins-ave.fif", "--condition", "rest"], "position of one: 0, 1"),
        (["absent.fif"], "No such file"),
        (["text.fif"], "Cannot read evoked"),
        (["noise-cov.fif"], "noise-cov.fif"),
        (["rest.fif", "--cov", "rest.fif"], "Cannot read a noise covariance"),
        (["rest.fif", "--fwd", "noise-cov.fif"], "Cannot read a forward"),
        (["rest.fif", "--bad", "MEG0111"], "Did you mean 'MEG 0111'"),
        (["rest.fif", "--tmin", "55", "--tmax", "135"], "55"),
        (["rest.fif", "--tmin", "nan"], "invalid seconds"),
        (["rest.fif", "--eeg"], "eeg"),
        (["rest.fif", "--particles", "0"], "at least 1"),
        (["rest.fif", "--seed", "-1"], "at least 0"),
        (["rest.fif", "--step", "0"], "positive number"),
        (["rest.fif", "--baseline", "start", "0"], "seconds or 'none'"),
        (["rest.fif", "--budget", "5"], "Give --precision too"),
        (["rest.fif", "--condition", "rest", "--condition", "rest"], "given twice"),
    ],
)
def test_bad_input_ends_with_one_line(arguments, message, tmp_path, capfd):
    assert main(["dipoles", *GIVEN, *arguments, "--out", "out"]) == 2
    printed = capfd.readouterr()
    (line,) = printed.err.splitlines()
    assert line.startswith("seqmc: error: ")
    assert message in line
    assert printed.out == ""
    assert not list((tmp_path / "work").glob("out/*"))


@pytest.mark.parametrize("window", [(0, 0.09), (0.05, 0.05)], ids=["many steps", "one step"])
def test_plot_puts_the_circles_at_the_estimate(simulated, window):
    tmin, tmax = window
    found = sq.fit_dipoles(
        *simulated[0][:3], tmin=tmin, tmax=tmax, random_seed=1, progressbar=False
    )
    figure = sq.plot_dipoles(found, figure=Figure(layout="constrained"))
    figure.draw_without_rendering()
    (track,) = found.tracks.itertuples()
    x, y, z = track.x_mm, track.y_mm, track.z_mm
    circles = [ax.patches[-1] for ax in figure.axes if ax.get_title()]
    assert [circle.center for circle in circles] == [(x, y), (x, z), (y, z)]
    assert {circle.radius for circle in circles} == {track.radius_mm}
    with pytest.raises(sq.DataError, match="fit_dipoles"):
        sq.plot_dipoles(found.table)


def test_options_reach_the_fit_and_its_result_is_shown_again(capfd):
    options = "--step 0.02 --baseline none -0.01 --max-dipoles 2 --precision 0.2 --cores 1"
    command = ["dipoles", "two-ave.fif", "--condition", "0", *GIVEN, "--tmin", "0"]
    assert main([*command, *options.split(), "--out", "out"]) == 0
    found = sq.load_dipoles("out/result.nc")
    assert (found.recording.step, found.count.sizes["count"]) == (0.02, 3)
    assert sq.compare({"found": found, "again": found.fit})["mcse"].max() <= 0.2
    first = capfd.readouterr().out

    again = ["dipoles", "out/result.nc", "--figures", "svg", "--out", "again"]
    assert main(again) == 0
    assert capfd.readouterr().out == first.replace("out/", "again/")
    for name in ("dipoles.csv", "tracks.csv", "waveforms.csv"):
        assert Path("again", name).read_text() == Path("out", name).read_text()
    assert "<text" in Path("again/figures/waveforms.svg").read_text(encoding="utf-8")
    assert main([*again, "--overwrite", "--step", "0.01"]) == 2
    assert "only shown again" in capfd.readouterr().err


def test_several_conditions_share_their_dipoles(capfd):
    both = ["--condition", NAME, "--condition", "rest"]
    assert main(["dipoles", "two-ave.fif", *both, *GIVEN, "--tmin", "0", "--out", "out"]) == 0
    peaks = pd.read_csv("out/tracks.csv").groupby("condition")["amplitude_nAm"].max()
    assert peaks[NAME] == pytest.approx(50, rel=0.1)
    assert peaks["rest"] < 10
    differences = pd.read_csv("out/differences.csv").set_index("quantity")
    assert differences.loc["amplitude_nAm", "probability_positive"] > 0.99
    assert not list(Path("out").glob(".*"))
    check_report(Path("out/report.html").resolve(), NAME, "rest")
