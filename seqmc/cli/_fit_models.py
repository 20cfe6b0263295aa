"""Running a user's Python file, and collecting the models that it declares."""

from __future__ import annotations

import sys
import traceback
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from seqmc._errors import ModelError, quoted, suggest

if TYPE_CHECKING:
    from seqmc.models._model import StateSpaceModel

_MODULE = "__models__"


def _failure(error: BaseException, path: Path) -> ModelError:
    """Describe an error by the last line of the file that had a part in it."""
    lines, cause = [], error
    while cause is not None:
        frames = traceback.extract_tb(cause.__traceback__)
        lines += [frame.lineno for frame in frames if frame.filename == str(path)]
        cause = cause.__cause__  # type: ignore[assignment]
    text = str(error) if isinstance(error, ModelError) else f"{type(error).__name__}: {error}"
    if isinstance(error, SyntaxError) and not lines:
        lines, text = [error.lineno], f"it is not valid Python ({error.msg})."
    elif isinstance(error, SystemExit):
        text = "it exits. Put what it does as a script under if __name__ == '__main__'."
    return ModelError(
        f"{path}, line {lines[-1]}: {text}" if lines and lines[-1] else f"{path}: {text}"
    )


def _run(path: Path) -> dict[str, Any]:
    try:
        source = path.read_bytes()
    except OSError as error:
        raise ModelError(f"Cannot read {path}: {error.strerror}.") from None
    module, argv = ModuleType(_MODULE), sys.argv
    module.__file__ = str(path)
    sys.modules[_MODULE], sys.argv = module, [str(path)]
    try:
        exec(compile(source, str(path), "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        raise _failure(error, path) from error
    finally:
        # Functions of a module that cannot be imported travel to a cluster's workers by value.
        del sys.modules[_MODULE]
        sys.argv = argv
    return vars(module)


def _collect(variables: Mapping[str, Any], path: Path) -> dict[str, StateSpaceModel]:
    """Name each model once: by its key in a dict, else by its variable, else by its place."""
    from seqmc.models._model import StateSpaceModel

    public = {name: value for name, value in variables.items() if not name.startswith("_")}
    named = [pair for each in public.values() if isinstance(each, dict) for pair in each.items()]
    named += public.items()
    for name, each in public.items():
        if isinstance(each, list | tuple):
            named += [
                (f"{name}[{k}]", x) for k, x in enumerate(each) if isinstance(x, StateSpaceModel)
            ]
    models: dict[str, StateSpaceModel] = {}
    for key, model in named:
        if isinstance(model, StateSpaceModel) and model not in models.values():
            if str(key) in models:
                raise ModelError(f"{path} declares two models called {str(key)!r}. Rename one.")
            models[str(key)] = model
    return models


@contextmanager
def declared_models(
    path: Path, chosen: Sequence[str] | None
) -> Iterator[dict[str, StateSpaceModel]]:
    """Yield a file's models, or the chosen ones. Meanwhile it can import the files beside it."""
    if path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".xls", ".ods"):
        raise ModelError(f"{path} is a table. Give the Python file first, and then the data.")
    folder = str(path.resolve().parent)
    sys.path.append(folder)  # Last, so that no file there can pass for a dependency.
    try:
        models = _collect(_run(path), path)
        if not models:
            raise ModelError(
                f"{path} declares no model. Assign one at its top level, as in "
                "model = sq.StateSpaceModel(...)."
            )
        for name in chosen or ():
            if name not in models:
                raise ModelError(
                    f"{path} declares no model {name!r}, only {quoted(models)}."
                    f"{suggest(name, models)}"
                )
        yield {name: models[name] for name in chosen or models}
    finally:
        sys.path.remove(folder)
