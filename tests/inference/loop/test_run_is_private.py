"""Only the loop knows how a run's arrays are laid out."""

import ast
from pathlib import Path

import seqmc

PACKAGE = Path(seqmc.__file__).parent
ARRAYS = {"_filters", "_record", "_settings", "_scratch"}


def reaches_in(node):
    if isinstance(node, ast.Attribute):
        return node.attr in ARRAYS and ast.unparse(node.value) != "self"
    if isinstance(node, ast.ImportFrom):
        names = {node.module, *(f"{node.module}.{each.name}" for each in node.names)}
        return "seqmc.inference._loop.loop" in names
    return isinstance(node, ast.ClassDef) and "Run" in map(ast.unparse, node.bases)


def test_nothing_outside_the_loop_touches_them():
    found = {
        path.relative_to(PACKAGE).as_posix()
        for path in PACKAGE.rglob("*.py")
        if any(map(reaches_in, ast.walk(ast.parse(path.read_text(encoding="utf-8")))))
    }
    assert found == {"inference/_loop/run.py"}
