"""Run any fit to its end, with a progress bar, a checkpoint and Ctrl-C."""

from __future__ import annotations

from seqmc._progress import progress_bar
from seqmc.inference._method.fitting import Fitting, SoFar
from seqmc.inference._method.request import Request


def complete(fitting: Fitting, request: Request, title: str, so_far: SoFar) -> None:
    """Do all of a fit's work, or the rest of it. ``title`` names its bar and its saved state."""
    checkpoint = request.checkpoint
    with progress_bar(request.progressbar, fitting.length, title, fitting.unit) as bar:
        if saved := checkpoint.saved(title):
            fitting.restore(saved)
        else:
            fitting.begin()
        with checkpoint.keeping(title, fitting.state, bar) as tick:
            if not fitting.advance(fitting.length, tick):
                raise fitting.failure(so_far)
