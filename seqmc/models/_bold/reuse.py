"""Balloon models that a process has already built, so that each is traced and compiled once."""

from __future__ import annotations

import inspect
import threading
from collections.abc import Mapping
from typing import Any

from seqmc._errors import ModelError, quoted, suggest
from seqmc.models._bold.base import BoldModel
from seqmc.models._bold.experiment import Experiment
from seqmc.models._bold.variants import balloon

#: Held while a shared model is traced or compiled, neither of which is safe on several threads.
LOCK = threading.RLock()
_MOST = 8
_DEFAULTS = {
    name: each.default
    for name, each in inspect.signature(balloon).parameters.items()
    if each.kind == each.KEYWORD_ONLY
}
_models: dict[Any, BoldModel] = {}


def shared_balloon(experiment: Experiment, options: Mapping[str, Any]) -> BoldModel:
    """Return the same model for equal experiments and options."""
    for name in options.keys() - _DEFAULTS.keys():
        raise ModelError(
            f"{name!r} is not an option here.{suggest(name, _DEFAULTS)} The balloon model takes "
            f"{quoted(_DEFAULTS)}."
        )
    if not isinstance(experiment, Experiment):
        return balloon(experiment)
    options = _DEFAULTS | dict(options)
    timing = (experiment.tr, tuple(experiment.volumes), tuple(experiment.starts))
    key = (*timing, experiment.events.to_csv(), repr(options))
    with LOCK:
        model = _models.pop(key) if key in _models else balloon(experiment, **options)
        _models[key] = model
        if len(_models) > _MOST:
            del _models[next(iter(_models))]
    return model
