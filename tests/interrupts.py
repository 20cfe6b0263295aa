"""Pressing Ctrl-C in the middle of a fit."""

import signal

import pytest
import tqdm

from seqmc.inference._base import threads


def until_done(fit, every):
    """Call ``fit`` again and again, with a real Ctrl-C at each ``every``-th move of its bar.

    Return the result and the number of calls. A fit that lost its work would never end.
    """
    moves = []

    class Bar(tqdm.tqdm):
        def update(self, n=1):
            moves.append(n)
            if len(moves) == every:
                signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(tqdm, "tqdm", Bar)
            patch.setattr(threads, "_SMALL", 0)  # Each step is then a round of its own.
            patch.setattr(threads, "_SECONDS_PER_ROUND", 0)
            for calls in range(1, 30):
                moves.clear()
                try:
                    return fit(), calls
                except KeyboardInterrupt as stop:
                    if "resumes" not in str(stop):
                        pytest.fail("Ctrl-C did not keep the work.")
    finally:
        signal.signal(signal.SIGINT, before)
    pytest.fail("The fit made no headway.")
