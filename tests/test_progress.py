import io
import subprocess
import sys

import pytest

import seqmc as sq
from seqmc import _progress
from seqmc._jit import jit


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(autouse=True)
def new_installation(monkeypatch, tmp_path):
    monkeypatch.setenv("SEQMC_PROGRESSBAR", "")
    monkeypatch.setenv("SEQMC_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", 0)


def compile_something():
    @jit()
    def twice(x):
        return 2 * x

    assert twice(2) == 4


def show_everything():
    _progress.announce("Starting")
    with _progress.compile_notice() as show:
        show("something")
    with _progress.progress_bar(True, 3, "title") as progress:
        if progress:
            progress(3)


def drawn(work, stream=Terminal):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "stderr", stream())
        work()
        return sys.stderr.getvalue()


def test_the_switch_hides_all_progress_and_allows_it_again():
    sq.set_progressbar(False)
    assert drawn(show_everything) == ""
    sq.set_progressbar(True)
    text = drawn(show_everything)
    assert all(part in text for part in ("Starting", "Compiling", "3/3"))


def test_the_switch_reaches_a_new_process():
    sq.set_progressbar(False)
    code = "from seqmc._progress import is_allowed; print(is_allowed())"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_a_bad_setting_is_named(monkeypatch):
    with pytest.raises(TypeError, match="True or False"):
        sq.set_progressbar("off")
    monkeypatch.setenv("SEQMC_PROGRESSBAR", "never")
    with pytest.raises(sq.DataError, match="SEQMC_PROGRESSBAR must be 0 or 1"):
        show_everything()


@pytest.mark.parametrize("shown", [True, False])
def test_compiling_is_shown_in_the_open_bar_and_hidden_with_it(shown):
    def work():
        with _progress.progress_bar(shown, 3, "title"):
            compile_something()

    text = drawn(work)
    assert "compiling twice" in text if shown else text == ""
    assert "compiling" not in text.split("\r")[-1]


def test_only_real_compiling_is_announced():
    assert "Compiling" in drawn(compile_something)
    assert drawn(compile_something) == ""


def test_a_log_file_gets_no_notice(monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    assert drawn(compile_something, io.StringIO) == ""
