"""One dipole (figure 3), and two (figure 2 and Table 1)."""

from __future__ import annotations

from seqmc.evaluation._base.evidence import Array
from seqmc.evaluation._studies.base import Estimate, Session
from seqmc.evaluation._studies.campi import simulation
from seqmc.evaluation._studies.campi.filters import Filter
from seqmc.evaluation._studies.campi.simulation import AMPLITUDES, POSITIONS, SCORED, TIMES

_Tracks = dict[tuple[Filter, str], Array]
#: For A and B: the RBPF's figure, and then the PF's.
_TABLE_1 = {
    "position (mm)": (("4.5", "8"), ("8.1", "11.3")),
    "orientation (rad)": (("0.051", "0.064"), ("0.15", "0.16")),
    "amplitude (%)": (("8.8", "15.0"), ("18.1", "31.0")),
}


def _compare(session: Session, count: int, runs: dict[Filter, int]) -> _Tracks:
    """Run the filters, and tabulate and plot their errors."""
    tracks: _Tracks = {}
    for each, number in runs.items():
        found = simulation.repeat(session, count, each, number)
        tracks |= {(each, kind): found[kind] for kind in ("filtered", "smoothed") if kind in found}
    session.text(
        "Filtered estimates use the data up to each step, as the paper's conditional means do. "
        "Smoothed ones use all. Position and orientation leave out steps with no estimate."
    )
    session.table(
        "errors",
        (
            {"source": "AB"[k], "filter": str(each), "estimates": kind, "runs": str(len(values))}
            | {name: Estimate.of(score[:, k]) for name, score in simulation.scores(values).items()}
            for k in range(count)
            for (each, kind), values in tracks.items()
        ),
    )
    caption = "Filtered estimates, averaged over the runs. Steps in grey are not scored."
    with session.figure(caption, (9, 1 + 2.5 * count)) as figure:
        panels = figure.subplots(count, 3, sharex=True, squeeze=False)
        names = ("position error (mm)", "orientation error (rad)", "amplitude (nAm)")
        for k, row in enumerate(panels):
            styles: dict[str, str] = {}
            for each in runs:
                styles[each.name] = "--" if each.name in styles else "-"
                for ax, values in zip(
                    row, simulation.curves(tracks[each, "filtered"]), strict=True
                ):
                    line = simulation.mean_of(values[..., k], 0)
                    ax.plot(TIMES, line, styles[each.name], color=each.colour, label=str(each))
            row[2].plot(TIMES, 1e9 * AMPLITUDES[:, k], "k:", label="truth")
            scored = TIMES[SCORED[:, k]]
            for ax, name, scale in zip(row, names, ("log", "log", "linear"), strict=True):
                ax.axvspan(TIMES[0], scored[0] - 5, color="0.92")
                ax.axvspan(scored[-1] + 5, TIMES[-1], color="0.92")
                ax.set(xlabel="time (ms)", ylabel=f"{'AB'[k]}: {name}", yscale=scale)
        handles = panels[0, 2].get_legend_handles_labels()
        figure.legend(*handles, loc="outside lower center", ncols=4)
    return tracks


def _error(tracks: _Tracks, each: Filter, source: int, name: str = "position (mm)") -> Estimate:
    return Estimate.of(simulation.scores(tracks[each, "filtered"])[name][:, source])


def run_one(session: Session) -> None:
    """Compare the RBPF with a PF of as many particles, and of ten times as many."""
    few, many = session.size((100, 1000), (20, 200))
    papers = {
        Filter("PF", few): "worse than the RBPF",
        Filter("PF", many): "as good as the RBPF",
        Filter("RBPF", few): "a plot only",
    }
    default = Filter("default", few)
    runs = dict.fromkeys([*papers, default], session.size(20, 1))
    tracks = _compare(session, 1, runs | {Filter("static default", many): session.size(6, 1)})
    session.departure("The two-dimensional illustration of the paper's figure 1 is left out.")
    for each, paper in papers.items():
        session.headline(
            f"position (mm): {each}; {default}",
            paper=paper,
            method=_error(tracks, each, 0),
            default=_error(tracks, default, 0),
        )


def run_two(session: Session) -> None:
    """Compare the RBPF with a PF of fifty times as many particles."""
    few, many = session.size((1000, 50_000), (50, 500))
    papers = Filter("RBPF", few, 10, confined=True), Filter("PF", many, 10, confined=True)
    default = Filter("default", few)
    runs = dict.fromkeys([*papers, default, Filter("static default", few)], session.size(10, 1))
    # The RBPF is cheap, and its errors vary most.
    runs |= {papers[0]: session.size(40, 2), papers[1]: session.size(4, 1)}
    tracks = _compare(session, 2, runs)
    session.departure(
        "For Table 1 the paper's filters are confined to the brain and walk 10 mm. That was "
        "chosen for coming nearest to the table; the part 'settings' has the alternatives."
    )
    caption = "The filtered positions of the first run at the scored steps, seen from above."
    with session.figure(caption, (9, 2.8)) as figure:
        for ax, each in zip(figure.subplots(1, 4, sharex=True, sharey=True), runs, strict=True):
            ax.plot(*1e3 * tracks[each, "filtered"][0][SCORED][:, :2].T, ".", color=each.colour)
            ax.plot(*1e3 * POSITIONS[:, :2].T, "k+", ms=12)
            ax.set(title=str(each), xlabel="x (mm)", ylabel="y (mm)", aspect="equal")
            ax.label_outer()
    session.departure(
        "The copy of Table 1 that was read has no row labels. Its rows are taken as PF and RBPF "
        "for A, and then for B, since the text has the RBPF ahead throughout."
    )
    for name, sources in _TABLE_1.items():
        for k, figures in enumerate(sources):
            for each, paper in zip(papers, figures, strict=True):
                session.headline(
                    f"{'AB'[k]}, {name}: {each}",
                    paper=paper,
                    method=_error(tracks, each, k, name),
                    default=_error(tracks, default, k, name),
                )


def run_settings(session: Session) -> None:
    """Run the RBPF of Table 1 under the readings of two settings that the paper leaves open."""
    particles, runs = session.size((1000, 20), (50, 1))
    every = [Filter("RBPF", particles, mm, inside) for inside in (False, True) for mm in (5, 10)]
    rows: list[dict[str, str | Estimate]] = []
    for each in every:
        scores = simulation.scores(simulation.repeat(session, 2, each, runs)["filtered"])
        rows.append({"filter": str(each)})
        for k, source in enumerate("AB"):
            figures = {name: Estimate.of(scores[name][:, k]) for name in _TABLE_1}
            rows[-1] |= {f"{source}, {name}": figure for name, figure in figures.items()}
            name = "position (mm)"
            paper = _TABLE_1[name][k][0]
            session.headline(f"{source}, {name}: {each}", paper=paper, method=figures[name])
    session.text(
        f"Errors over {runs} runs. The paper does not say what becomes of a particle that leaves "
        "the head, nor how far one walks. If it falls silent there, the second dipole leaves while "
        "only A is active, and cannot get back in time for B. The first dipole then jumps to B, "
        "and both sources are lost for some steps."
    )
    session.table("errors", rows)
