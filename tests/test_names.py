"""Names that users choose stay text in pages, plots and tables, and never steer a path."""

import csv
import json
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
from handmade import handmade
from matplotlib.figure import Figure
from matplotlib.text import Text

import seqmc as sq
from browser import check_report, read_page
from seqmc._compat import groups_of, make_result
from seqmc.cli import main
from seqmc.evaluation._dipoles.plots import draw_sensors
from seqmc.evaluation._reports.report import Report, add_diagnostics, add_parameters

MATHS = r"$x^\no$"  # Matplotlib raises an error if it parses this.
NAMES = ["<img src=x onerror=alert(1)>", MATHS, "=1+1", "@sum", "_first", "long_name_" * 18]


def drawn(figure):
    """Return the text that a figure shows."""
    figure.draw_without_rendering()
    return "\n".join(text.get_text().replace(r"\$", "$") for text in figure.findobj(Text))


def axes():
    return Figure(layout="constrained").subplots()


@pytest.mark.filterwarnings("error::UserWarning")
def test_models_named_after_their_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = [f"{name}.nc" for name in [*NAMES, "bell\a", "two\nlines"]]
    for k, file in enumerate(files):
        sq.save(handmade([-10.0 - k, -10.1 - k]), file)
    assert main(["compare", *files, "--out", "out"]) == 0
    assert {path.name for path in tmp_path.iterdir()} == {*files, "out"}
    with Path("out/comparison.csv").open(encoding="utf-8", newline="") as table:
        models = [row["model"] for row in csv.DictReader(table)]
    assert models == [*NAMES[:2], "'=1+1", "'@sum", *NAMES[4:], "bell\a", "two\nlines"]
    check_report(Path("out/report.html"), *NAMES)


def test_a_legend_shows_every_name_within_the_figure():
    names = [*NAMES, "caf\udce9"]  # The last is how Python reads a file name in Latin-1.
    ax = sq.plot_bayes_factor(
        {name: handmade([-1.0 - k]) for k, name in enumerate(names)},
        ax=Figure((8, 3.6), layout="constrained").subplots(),
    )
    shown = drawn(ax.figure).replace("\n", "")
    assert [name for name in [*NAMES, "caf?"] if name not in shown] == []
    assert ax.get_legend().get_window_extent().x1 <= ax.figure.bbox.x1
    assert ax.get_position().width > 0.8


@pytest.mark.parametrize("plot", [sq.plot_filtered, sq.plot_genealogy])
def test_states_components_and_times_in_plots(plot):
    fit = handmade(x=np.arange(60.0).reshape(2, 5, 6, 1), time=[f"{k}{MATHS}" for k in range(5)])
    renames = {f"x{end}": f"{MATHS}{end}" for end in ("", "_mean", "_sd")}
    groups = {
        name: group.rename({old: new for old, new in renames.items() if old in group})
        for name, group in groups_of(fit).items()
    }
    groups = {name: group.assign_coords(axis=[MATHS]) for name, group in groups.items()}
    fit = make_result(groups, fit.attrs | {"states": json.dumps([MATHS])})
    shown = drawn(plot(fit, ax=axes()).figure)
    assert f"{MATHS}[{MATHS}]" in shown
    assert f"0{MATHS}" in shown


def test_parameters_and_diagnostics_in_a_report():
    fit, name = handmade(free_params=json.dumps([f"<i>{MATHS}"])), f"<i>{MATHS}"
    groups = groups_of(fit)
    groups["posterior"] = groups["posterior"].assign({name: groups["posterior"]["x"][..., 0]})
    fits, report = {name: make_result(groups, fit.attrs)}, Report("title")
    add_parameters(report, fits)
    add_diagnostics(report, fits)
    page = report.to_html()
    assert "<i>" not in page
    assert f"<details open><summary>&lt;i&gt;{MATHS}: " in page
    assert page.count('<tr class="flagged">') == (sq.diagnose(fits[name]).status == "warning").sum()


def test_the_channel_that_a_dipole_plot_names():
    class Estimates:
        info = mne.create_info(["a", "b", "c", MATHS], 100.0, "eeg")
        residual = predicted = mne.EvokedArray(np.outer([1, 1, 1, 99], [1e-6, 2e-6]), info)
        times = residual.times
        recording = pd.Series({"step": 0.01})

    figure = Figure(layout="constrained")
    draw_sensors(figure, Estimates)
    assert f"largest: {MATHS}" in drawn(figure)


def test_the_browser_notices_a_faulty_page(tmp_path):
    (path := tmp_path / "page.html").write_text(
        '<img alt="lost" src="absent.png"><p style="width: 2000px">wide</p>'
        "<script>console.error('oops')</script>"
    )
    faults = "\n".join(read_page(path)[1])
    for expected in ("decode: lost", "request for file:", "overflows", "script could", "oops"):
        assert expected in faults
