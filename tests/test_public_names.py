"""The public names are promised for good, so none may appear or vanish by accident.

public_names.txt has a line for each, with a class's members after it. To add a name on purpose,
run ``python tests/test_public_names.py``.
"""

import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import seqmc
from seqmc.models._bold.base import BoldModel
from seqmc.models._dipoles.grid import GridDipoles
from seqmc.models._dipoles.moving import MovingDipoles

LISTED = Path(__file__).with_name("public_names.txt")
#: Users cannot name these classes, but are given their instances.
RETURNED = (BoldModel, GridDipoles, MovingDipoles)


def public(names):
    return sorted({name for name in names if not name.startswith("_")})


def modules(package=seqmc):
    """Yield every module that can be imported without an underscore."""
    yield package
    inside = pkgutil.iter_modules(vars(package).get("__path__", []))
    for name in public(each.name for each in inside):
        yield from modules(importlib.import_module(f"{package.__name__}.{name}"))


def members(kind):
    """List the methods, fields and attributes that seqmc gives a class."""
    names = []
    for base in (each for each in kind.__mro__ if each.__module__.startswith("seqmc")):
        names += [*vars(base), *inspect.get_annotations(base)]
        names += re.findall(r"\bself\.(\w+)", inspect.getsource(base))
    return public(names)


def surface():
    lines = []
    for module in modules():
        lines.append(module.__name__)
        for name in getattr(module, "__all__", ()):
            value = getattr(module, name)
            if not inspect.ismodule(value) or value.__name__ != f"{module.__name__}.{name}":
                own = members(value) if inspect.isclass(value) else []
                lines.append(" ".join([f"{module.__name__}.{name}", *own]))
    return sorted(lines) + [" ".join([f"({each.__name__})", *members(each)]) for each in RETURNED]


def test_the_public_names_are_those_listed():
    assert surface() == LISTED.read_text(encoding="utf-8").splitlines()


def test_modules_show_no_other_names():
    for module in modules():
        assert public(dir(module)) == sorted(getattr(module, "__all__", ())), module.__name__


if __name__ == "__main__":
    LISTED.write_text("\n".join([*surface(), ""]), encoding="utf-8")
