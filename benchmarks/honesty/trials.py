"""One fit of one problem, judged against the exact answer."""

import re
import time
import warnings
from dataclasses import dataclass
from functools import cache

import numpy as np

import seqmc as sq
from benchmarks.honesty import PROBLEMS
from benchmarks.honesty.problem import TOLERANCE

# This says which question was answered, and casts no doubt on the answer.
_STANDING_NOTE = re.compile(r"(; )?conditional on fixed parameters \([^)]*\)")


@dataclass(frozen=True)
class Trial:
    seed: int
    seconds: float
    method: str = ""
    #: The estimate less the exact log evidence, in nats.
    error: float = np.nan
    mcse: float = np.nan
    doubts: tuple[str, ...] = ()
    #: The exception that ended the fit, if one did.
    failure: str = ""

    def is_within(self, multiple):
        return bool(abs(self.error) <= multiple * self.mcse + TOLERANCE)

    @property
    def is_silently_wrong(self):
        return not (self.is_within(4) or self.doubts or self.failure)


@cache
def solved(name):
    """Return a problem and its exact log evidence."""
    problem = PROBLEMS[name]()
    return problem, problem.log_evidence()


def attempt(name, seed, **options):
    """Fit a problem on one core. The options go to `sq.sample`."""
    problem, log_evidence = solved(name)
    options = {"random_seed": seed, "cores": 1, "progressbar": False, **options}
    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit = sq.sample(problem.model, {"y": problem.y}, **options)
            seconds = time.perf_counter() - start
            row = sq.compare({name: fit}).iloc[0]
        except Exception as error:  # It is reported, and must not cost the other trials.
            failure = f"{type(error).__name__}: {error}"
            return Trial(seed, time.perf_counter() - start, failure=failure)
    # A notice about speed, or one from a dependency, would not make a user doubt the number.
    doubts = [str(each.message) for each in caught if issubclass(each.category, sq.SamplingWarning)]
    if doubt := _STANDING_NOTE.sub("", row["warning"]):
        doubts.append(doubt)
    error = float(row["log_evidence"]) - log_evidence
    return Trial(seed, seconds, fit.attrs["method"], error, float(row["mcse"]), tuple(doubts))
