"""The values of free discrete parameters, each combination of which is searched by itself."""

from __future__ import annotations

import itertools
import math

import numpy as np

from seqmc._errors import ModelError, quoted
from seqmc.inference._base.result import Arrays
from seqmc.inference._maximum.chart import Chart
from seqmc.inference._maximum.surface import Subject
from seqmc.models._program.batch import BatchFunction
from seqmc.models._program.layout import Values
from seqmc.models._program.summary import describe

#: The most combinations that are tried with a deterministic and with a particle likelihood.
MOST_EXACT, MOST_PARTICLE = 1000, 50
_DRAWS = 64


def _refusal(subject: Subject, names: list[str], reason: str) -> ModelError:
    priors = "; ".join(describe(subject.program.priors, name) for name in names)
    return ModelError(
        f"Cannot maximize over {quoted(names)} ({priors}): each value of a discrete parameter is "
        f"tried in turn, and {reason}. Fix it in params=, give it a narrower prior such as "
        "pm.DiscreteUniform, or make it continuous."
    )


def _supports(subject: Subject, chart: Chart, name: str) -> list[list[int]]:
    """List the values that each element of a parameter can take, for some values of the others."""
    priors, variable = chart.priors, chart.priors.variables[name]

    def build(given: Values) -> Values:
        return {name: priors.log_density_terms(name, {}, priors.draw({}, given))}

    function = chart.program.cached(
        ("terms", name), lambda: BatchFunction(chart.program, priors.layout().shapes, build)
    )
    values = chart.values(chart.draw(_DRAWS, np.random.default_rng(0)))
    reach = np.arange(-MOST_EXACT - 1, MOST_EXACT + 2).reshape(-1, 1, *[1] * len(variable.shape))
    tried = values[name][:1] + reach
    others = {k: values[k] for k in priors.random if k in priors.parents(name)}
    idle = {k: values[k][0] for k in priors.random}
    terms = function(idle | others | {name: tried}, (len(reach), _DRAWS))[name]
    if terms.shape[2:] != variable.shape:
        raise _refusal(subject, [name], "its elements are not free of each other")
    possible = (terms > -np.inf).any(axis=1).reshape(len(reach), -1)
    if possible[[0, -1]].any():
        raise _refusal(subject, [name], f"it has more than {MOST_EXACT} values")
    tried = tried.reshape(possible.shape).astype(int)
    return [tried[inside, column].tolist() for column, inside in enumerate(possible.T)]


def free_discrete(chart: Chart) -> list[str]:
    """Name the discrete parameters that the likelihood depends on."""
    return [name for name in chart.layout.shapes if chart.priors.variables[name].discrete]


def combinations(subject: Subject, chart: Chart, deterministic: bool) -> list[Arrays]:
    """List all values of the free discrete parameters, or refuse them by name."""
    names, most = free_discrete(chart), MOST_EXACT if deterministic else MOST_PARTICLE
    supports = [each for name in names for each in _supports(subject, chart, name)]
    if (count := math.prod(map(len, supports))) > most:
        kind = "" if deterministic else " with a particle filter"
        raise _refusal(subject, names, f"{count:,} are more than the {most} allowed{kind}")
    layout = chart.priors.layout(names)
    return [layout.split(np.array(each, np.float64)) for each in itertools.product(*supports)]
