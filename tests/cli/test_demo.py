import numpy as np
import pytest
from scipy import signal, stats

import seqmc as sq
from browser import check_report
from seqmc.cli import main
from seqmc.evaluation import _demo as demo


def quadrature(variant):
    """The log evidence of the Nile flows, with the level and both parameters on grids."""
    width, noises, shifts = 4.0, np.arange(65.0, 240, 10), np.arange(2.5, 140, 5)
    grid = np.arange(200, 1800, width)
    edges = (np.arange(-len(grid), len(grid)) + 0.5) * width
    law = stats.t(demo.NU) if variant.shifts == "student" else stats.norm()
    kernels = np.diff(law.cdf(edges / shifts[:, None]))[:, None]
    mass = stats.norm.pdf(grid, demo.INITIAL_MEAN, demo.INITIAL_SD) * width
    mass = mass * stats.halfnorm.pdf(noises, scale=demo.NOISE_SCALE)[:, None] * 10
    if variant.shifts:
        mass = mass * stats.halfnorm.pdf(shifts, scale=demo.SHIFT_SCALE)[:, None, None] * 5
    total = 0.0
    for flow in sq.models.nile()["y"]:
        mass = mass * stats.norm.pdf(flow, grid, noises[:, None])
        total += np.log(mass.sum())
        mass /= mass.sum()
        if variant.shifts:
            mass = signal.fftconvolve(mass, kernels, "same", axes=2)
    return total


def test_demo_agrees_with_quadrature_and_runs_twice(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    assert {path.name for path in tmp_path.iterdir()} == set(demo.FILES)
    table = sq.compare({v.name: sq.load(tmp_path / f"{v.name}.nc") for v in demo.VARIANTS})
    for variant in demo.VARIANTS:
        row = table.loc[variant.name]
        assert row["log_evidence"] == pytest.approx(quadrature(variant), abs=3 * row["mcse"] + 0.01)
        assert f"{row['log_evidence']:.2f}" in printed
    best = sq.compare({"best": sq.load(tmp_path / "result.nc")})
    assert best["log_evidence"].item() == table["log_evidence"].max()
    assert not table["warning"].str.contains("conditional").any()
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "effective draws: sigma_level" in page
    assert "posteriors" in page

    dipoles = sq.compare({n: sq.load(tmp_path / f"{n}.nc") for n in ("random_walk", "static")})
    assert dipoles.loc["static", "probability"] > 0.95  # The simulated sources stay in place.
    assert all(f"{value:.2f}" in printed for value in dipoles["log_evidence"])
    assert sum(path.stat().st_size for path in tmp_path.iterdir()) < 15e6

    assert main(["demo", "--out", str(tmp_path)]) == 0
    assert capsys.readouterr().out == printed
    check_report(tmp_path / "report.html", demo.NILE_TITLE, demo.MEG_TITLE)


def test_demo_spares_a_report_that_it_did_not_write(tmp_path):
    (tmp_path / "report.html").write_text("mine")
    assert main(["demo", "--out", str(tmp_path)]) == 2
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_the_nile_is_printed_before_the_dipoles_begin(tmp_path, capsys, monkeypatch):
    def interrupt():
        raise KeyboardInterrupt

    monkeypatch.setenv("SEQMC_PROGRESSBAR", "0")
    monkeypatch.setattr(demo, "VARIANTS", demo.VARIANTS[::2])
    monkeypatch.setattr(demo, "begin_report", lambda fits: interrupt())
    assert main(["demo", "--out", str(tmp_path)]) == 130
    printed = capsys.readouterr()
    assert demo.NILE_TITLE in printed.out
    assert "no_change" in printed.out
    assert printed.err == "seqmc: interrupted\n"
