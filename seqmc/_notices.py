"""Dropping two notices that dependencies print on import, when it is seqmc that imports them.

ArviZ 0 announces version 1 once a day, and PyTensor 2 foretells slowness without g++. Neither
concerns seqmc, which supports both versions and compiles through LLVM. Dozens of modules can be the
first to import PyMC, and so both, which is why the imports are watched rather than wrapped one by
one. Users who import PyMC or ArviZ themselves see what they would see without seqmc.
"""

from __future__ import annotations

import logging
import sys
import warnings
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import FrameType, ModuleType
from typing import Any


def watch_imports() -> None:
    """Start watching for those of the two packages that are not loaded yet."""
    if "arviz" not in sys.modules:
        sys.meta_path.insert(0, _ArvizFinder())
    if "pytensor" not in sys.modules:
        logging.getLogger("pytensor.configdefaults").addFilter(_is_for_the_user)


def _is_our_import() -> bool:
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        module = str(frame.f_globals.get("__name__"))
        if module.startswith("seqmc.") and module != __name__:
            return True
        frame = frame.f_back
    return False


def _is_for_the_user(record: logging.LogRecord) -> bool:
    about_compiler = record.getMessage().startswith(("g++ not detected", "g++ not available"))
    return not (about_compiler and _is_our_import())


class _ArvizFinder:
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != "arviz" or not _is_our_import():
            return None
        spec = PathFinder.find_spec(name, path, target)
        if spec is None or type(spec.loader) is not SourceFileLoader:
            return None
        spec.loader = _QuietLoader(name, spec.loader.path)
        return spec


class _QuietLoader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        # `catch_warnings` would also undo the filters that ArviZ's own imports add.
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning, r"arviz\Z")
        added = warnings.filters[0]
        try:
            super().exec_module(module)
        finally:
            if added in warnings.filters:
                warnings.filters.remove(added)  # type: ignore[attr-defined]
