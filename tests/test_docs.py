"""The examples of the README, the manual and the docstrings.

Python runs, top to bottom within a page. Shell commands mostly need a user's own files or machines,
so they go through their program's argument parser.
"""

import doctest
import importlib
import re
import shlex
import sys
import textwrap
import tomllib
import types
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import seqmc as sq
from seqmc.cli import _main

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
INLINE_COMMAND = re.compile(r"`((?:make|pytest|python(?: -m)?) [^`]+)`")


def examples(text, language="python"):
    """Yield each block, padded so that a traceback gives the line number in the page."""
    for match in BLOCK.finditer(text):
        if match[2] == language:
            yield "\n" * text.count("\n", 0, match.start(3)) + textwrap.dedent(match[3])


def read(path):
    return (ROOT / path).read_text(encoding="utf-8")


def commands(text):
    """Yield the words of each shell command. A synopsis gets all its options, and 1 for a value."""
    lines = "".join(examples(text, "sh")).replace("\\\n", " ").splitlines()
    for line in [*lines, *INLINE_COMMAND.findall(text)]:
        if line.startswith("seqmc"):
            line = re.sub(r"(?<= )[A-Z]+(?=[] ]|$)", "1", line)
            line = re.sub(r"[][]| \.\.\.", "", line)
        if words := shlex.split(line, comments=True):
            yield words


def name_of(path):
    return path.relative_to(ROOT).as_posix()


MANUAL = [ROOT / "README.md", ROOT / "notebooks/README.md", *sorted(ROOT.glob("docs/**/*.md"))]
PAGES = [page for page in MANUAL if any(examples(read(page)))]
MODULES = [path for path in sorted(ROOT.glob("seqmc/**/*.py")) if ">>> " in read(path)]


def test_blocks_are_found_with_their_line_numbers():
    text = "a\n```python\nx = 1\n```\n```sh\nls\n```\n- b\n  ```python\n  y = 2\n  ```\n"
    assert list(examples(text)) == ["\n" * 2 + "x = 1\n", "\n" * 9 + "y = 2\n"]


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_page_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    # Dataclasses and Numba look up the module in which a definition was made.
    module = types.ModuleType("manual_page")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    try:
        for code in examples(read(page)):
            exec(compile(code, str(page), "exec", dont_inherit=True), vars(module))
    finally:
        plt.close("all")
    if page == ROOT / "README.md":
        check_comparison(*examples(read(page), "text"), capsys.readouterr().out)


def check_comparison(shown, printed):
    """Another processor may round differently, and so make other draws from the same seed."""
    shown, printed = ([row.split() for row in t.strip().splitlines()] for t in (shown, printed))
    assert shown[:2] == printed[:2]
    for old, new in zip(shown[2:], printed[2:], strict=True):
        assert (old[0], old[4:]) == (new[0], new[4:])
        error = 4 * (float(old[2]) + float(new[2]))
        assert list(map(float, new[1:4])) == pytest.approx(list(map(float, old[1:4])), abs=error)


def test_no_block_escapes_by_its_language():
    languages = {match[2] for page in MANUAL for match in BLOCK.finditer(read(page))}
    assert languages <= {"python", "sh", "text"}


@pytest.mark.parametrize("path", MODULES, ids=name_of)
def test_docstring_examples(path, tmp_path, monkeypatch):
    import pymc as pm

    monkeypatch.chdir(tmp_path)
    Path("rates.csv").write_text("date,GBP/USD\n01/02/2024,0.3\n02/02/2024,-0.1\n03/02/2024,0.6\n")
    module = importlib.import_module(name_of(path.with_suffix("")).replace("/", "."))
    given = {"sq": sq, "pm": pm, "model": sq.models.stochastic_volatility()}
    given |= {"params": {"mu": -1.0, "rho": 0.97, "sigma": 0.2}, "data": [0.3, -0.1, 0.6]}
    given["measurements"] = given["data"]
    runner = doctest.DocTestRunner(checker=ShownOutput())
    for test in doctest.DocTestFinder().find(module, globs=given):
        runner.run(test)
    assert (runner.failures, runner.tries) == (0, read(path).count(">>> "))


class ShownOutput(doctest.OutputChecker):
    """Output is compared only where the example shows some."""

    def check_output(self, want, got, optionflags):
        return not want or super().check_output(want, got, optionflags)


@pytest.mark.parametrize("page", [p for p in MANUAL if any(commands(read(p)))], ids=name_of)
def test_commands_are_understood(page, monkeypatch):
    for command in _main._COMMANDS:
        monkeypatch.setattr(command, "run", lambda arguments: None)
    for words in commands(read(page)):
        assert is_understood(*words), shlex.join(words)


def is_understood(*words):
    match words:
        case "seqmc", *arguments:
            return _main.main(arguments) == 0
        case "make", "bench", arguments:
            return is_understood("python", "-m", "benchmarks", arguments.removeprefix("ARGS="))
        case "make", target, *_:
            return f"\n{target}:" in read("Makefile")
        case "python", "-m", "benchmarks", *names:
            return all((ROOT / f"benchmarks/bench_{name}.py").is_file() for name in names)
        case "python", "-m", "seqmc":
            return (ROOT / "seqmc/__main__.py").is_file()
        case "python" | "pytest", path:
            return (ROOT / path).exists()
        case "pip", "install", requirement:
            extras = tomllib.loads(read("pyproject.toml"))["project"]["optional-dependencies"]
            return set(re.findall(r"\w+", requirement)) <= set(extras)
        case "dask", name, *arguments:
            program = importlib.import_module(f"distributed.cli.dask_{name}").main
            return program.make_context(name, arguments).args == []
        case "env", "-u", _, "jupyter", "execute", *arguments:
            from nbclient.cli import NbClientApp

            return all(each[2:] in NbClientApp.flags or any(ROOT.glob(each)) for each in arguments)
    return False


def test_a_wrong_command_is_noticed():
    text = "```sh\nseqmc demo --into a\nmake dmeo\n```\nRun `make bench ARGS=none`."
    assert [is_understood(*words) for words in commands(text)] == [False] * 3
