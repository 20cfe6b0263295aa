"""The Python examples in the README and the manual run, top to bottom within a page."""

import re
import sys
import textwrap
import types
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"^( *)```python\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)


def examples(text):
    """Yield each block, padded so that a traceback gives the line number in the page."""
    for match in BLOCK.finditer(text):
        yield "\n" * text.count("\n", 0, match.start(2)) + textwrap.dedent(match[2])


PAGES = [
    page
    for page in [*ROOT.glob("README.md"), *sorted(ROOT.glob("docs/**/*.md"))]
    if BLOCK.search(page.read_text(encoding="utf-8"))
]


def test_blocks_are_found_with_their_line_numbers():
    text = "a\n```python\nx = 1\n```\n```sh\nls\n```\n- b\n  ```python\n  y = 2\n  ```\n"
    assert list(examples(text)) == ["\n" * 2 + "x = 1\n", "\n" * 9 + "y = 2\n"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Dataclasses and Numba look up the module in which a definition was made.
    module = types.ModuleType("manual_page")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    try:
        for code in examples(page.read_text(encoding="utf-8")):
            exec(compile(code, str(page), "exec", dont_inherit=True), vars(module))
    finally:
        plt.close("all")
