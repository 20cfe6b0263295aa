"""Running a study."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from seqmc._errors import DataError, ModelError, held_warnings, quoted, suggest
from seqmc.evaluation._studies.base import Job, Part, Session, Study
from seqmc.evaluation._studies.catalogue import find
from seqmc.evaluation._studies.inputs import Inputs
from seqmc.evaluation._studies.result import StudyResult
from seqmc.inference._base.options import check_count, count_cores
from seqmc.inference._jobs.cluster import check_client
from seqmc.io._storage.files import PathLike

_DATA = {
    "recording": "an MEG or EEG recording (evoked=, or --recording)",
    "bold": "fMRI runs and their events (bold= and events=, or --bold and --events)",
}
_MOST_WARNINGS = 5


def run_study(
    name: str,
    *,
    parts: str | Sequence[str] | None = None,
    quick: bool = False,
    evoked: Any = None,
    forward: Any = None,
    noise_cov: Any = None,
    tmin: float | None = None,
    tmax: float | None = None,
    bold: Any = None,
    events: Any = None,
    mask: Any = None,
    tr: float | None = None,
    shift: float = 0.0,
    client: Any = None,
    cores: int | None = None,
    checkpoint: PathLike | None = None,
    random_seed: int = 0,
    progressbar: bool = True,
) -> StudyResult:
    """Run a paper's experiments again, with its own method and with seqmc's default.

    Parameters
    ----------
    name : str
        The study: "campi", "pascarella", "sorrentino", "ebinger", "bold" or "robustness".
    parts : str or sequence of str, optional
        The experiments to run. By default all for which there are data.
    quick : bool, default False
        Use few repeats and particles. That shows that the study runs, and no more.
    evoked, forward, noise_cov, tmin, tmax : optional
        For the parts on real MEG or EEG, as for `fit_dipoles`.
    bold, events, mask, tr, shift : optional
        For the part on real fMRI, as for `fit_bold`.
    client : distributed.Client, optional
        Run the repeats on a Dask cluster, with the same results.
    cores : int, optional
        Threads to use without a client; by default all.
    checkpoint : str or path-like, optional
        A folder in which finished repeats are saved. A stopped study resumes from it.
    random_seed : int, default 0
        Seeds all data and samplers.
    progressbar : bool, default True
        Show progress on standard error.

    Returns
    -------
    StudyResult
        The figures. Warnings of the samplers are in its report.

    Raises
    ------
    ModelError
        For an unknown study or part.
    DataError
        If data cannot be used, or a part that was asked for lacks them. Both errors come before
        any work.
    """
    study = find(name)
    check_client(client)
    count_cores(cores)
    check_count("random_seed", random_seed, least=0)
    inputs = Inputs(evoked, forward, noise_cov, tmin, tmax, bold, events, mask, tr, shift)
    chosen, skipped = _choose(study, name, parts, inputs)
    inputs.check()
    study.check(inputs)
    folder = None if checkpoint is None else Path(checkpoint).expanduser()
    job = Job(name, inputs, bool(quick), int(random_seed), client, cores, folder, progressbar)
    return StudyResult(study, job, [_run(job, part) for part in chosen], skipped)


def _choose(
    study: Study, name: str, parts: str | Sequence[str] | None, inputs: Inputs
) -> tuple[list[Part], dict[str, str]]:
    """Return the parts to run, and why the others that were wanted cannot."""
    known = {part.name: part for part in study.parts}
    wanted = [parts] if isinstance(parts, str) else list(parts or known)
    for each in wanted:
        if each not in known:
            raise ModelError(
                f"The study {name!r} has no part {each!r}.{suggest(each, known)} "
                f"It has {quoted(known)}."
            )
    for kind, description in _DATA.items():
        if inputs.has(kind) and not any(part.needs == kind for part in study.parts):
            raise DataError(f"The study {name!r} has no use for {description}.")
    chosen = [part for part in study.parts if part.name in wanted]
    lacking = {
        p.name: f"it needs {_DATA[str(p.needs)]}." for p in chosen if not inputs.has(p.needs)
    }
    if parts and lacking:
        raise DataError("The part {!r} cannot run: {}".format(*next(iter(lacking.items()))))
    return [part for part in chosen if part.name not in lacking], lacking


def _run(job: Job, part: Part) -> Session:
    # Weak samplers are run on purpose, so their warnings are findings.
    session = Session(job, part)
    with held_warnings() as held:
        part.run(session)
    kinds = Counter(_kind(message) for message, _ in held)
    examples = {_kind(message): message for message, _ in reversed(held)}
    if kinds:
        session.text("The samplers gave warnings such as these.")
        session.report.warnings(examples[kind] for kind, _ in kinds.most_common(_MOST_WARNINGS))
    return session


def _kind(message: str) -> str:
    return "".join(filter(str.isalpha, message))[:30]
