import numpy as np
import pytest
from scipy import stats

import seqmc as sq
from seqmc.cli import main
from seqmc.evaluation import _demo as demo


def quadrature(variant, **changes):
    """The log-likelihood of the Nile flows, with the level on a grid."""
    params, width = {**variant.params, **changes}, 2.0
    grid = np.arange(0, 2000, width)
    steps = np.arange(1 - len(grid), len(grid)) * width
    law = stats.t(demo.NU) if variant.shifts == "student" else stats.norm()
    mass, total = stats.norm.pdf(grid, demo.INITIAL_MEAN, demo.INITIAL_SD) * width, 0.0
    if variant.shifts:
        kernel = law.pdf(steps / params["sigma_level"]) * width / params["sigma_level"]
    for flow in sq.models.nile()["y"]:
        mass = mass * stats.norm.pdf(flow, grid, params["sigma_y"])
        total += np.log(mass.sum())
        mass /= mass.sum()
        if variant.shifts:
            mass = np.convolve(kernel, mass, "valid")
    return total


@pytest.mark.parametrize("variant", demo.VARIANTS, ids=lambda variant: variant.name)
def test_parameters_maximise_the_likelihood(variant):
    best = quadrature(variant)
    for name, value in variant.params.items():
        for factor in (0.98, 1.02):
            assert quadrature(variant, **{name: factor * value}) < best


def test_demo_agrees_with_quadrature_and_runs_twice(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    assert {path.name for path in tmp_path.iterdir()} == set(demo.FILES)
    table = sq.compare({v.name: sq.load(tmp_path / f"{v.name}.nc") for v in demo.VARIANTS})
    for variant in demo.VARIANTS:
        row = table.loc[variant.name]
        assert row["log_evidence"] == pytest.approx(quadrature(variant), abs=3 * row["mcse"] + 1e-4)
        assert f"{row['log_evidence']:.2f}" in printed
    best = sq.compare({"best": sq.load(tmp_path / "result.nc")})
    assert best["log_evidence"].item() == table["log_evidence"].max()
    assert "conditional on these values" in (tmp_path / "report.html").read_text(encoding="utf-8")

    dipoles = sq.compare({n: sq.load(tmp_path / f"{n}.nc") for n in ("random_walk", "static")})
    assert dipoles.loc["static", "probability"] > 0.95  # The simulated sources stay in place.
    assert all(f"{value:.2f}" in printed for value in dipoles["log_evidence"])
    assert sum(path.stat().st_size for path in tmp_path.iterdir()) < 15e6

    assert main(["demo", "--out", str(tmp_path)]) == 0
    assert capsys.readouterr().out == printed


def test_demo_spares_a_report_that_it_did_not_write(tmp_path):
    (tmp_path / "report.html").write_text("mine")
    assert main(["demo", "--out", str(tmp_path)]) == 2
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
