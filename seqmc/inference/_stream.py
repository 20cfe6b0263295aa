"""Filter data as they arrive."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from seqmc._compat import Result
from seqmc._errors import DataError, warn
from seqmc.inference import _history
from seqmc.inference._checkpoint import fill
from seqmc.inference._choice import adapted, check_method, choose_method
from seqmc.inference._history import History
from seqmc.inference._identity import check_same_fit, describe_fit
from seqmc.inference._options import suggests_keywords
from seqmc.inference._problem import Problem, bind
from seqmc.inference._sample import make_request, report
from seqmc.inference._sampler import Method, Request
from seqmc.inference._seeds import Seed
from seqmc.inference._stream_times import check_follows, check_spacing, time_since
from seqmc.io._checkpoints import Tree, pack_times, read_checkpoint, unpack_times, write_checkpoint
from seqmc.io._files import PathLike
from seqmc.models import _missing, _series, _times
from seqmc.models._model import StateSpaceModel
from seqmc.models._params import read_params
from seqmc.models._series import Series
from seqmc.models._trace import Spec, UnknownArgumentError

_FIRST_CAPACITY = 64


@dataclass(frozen=True)
class Update:
    """What one observation has told a `Filter`.

    Attributes
    ----------
    step : int
        Its index, from 0.
    mean, sd : dict of str to ndarray
        The filtered moments of each state, with shape (chain, ...).
    log_predictive : ndarray
        Its log-density given the earlier data, with shape (chain,).
    log_marginal_likelihood : ndarray
        The log evidence of all data so far, with shape (chain,).
    ess : ndarray
        The effective sample size, with shape (chain,); NaN for the Kalman family.
    """

    step: int
    mean: dict[str, NDArray[np.float64]]
    sd: dict[str, NDArray[np.float64]]
    log_predictive: NDArray[np.float64]
    log_marginal_likelihood: NDArray[np.float64]
    ess: NDArray[np.float64]


def _one_step(values: Any, names: Any) -> Any:
    """Give the values of one step a time axis. A row of a table may hold other columns too."""
    if isinstance(values, pd.Series) and any(name in values.index for name in names):
        values = {name: values[name] for name in names if name in values.index}
    elif isinstance(values, Mapping) and not isinstance(values, dict):
        values = {name: values[name] for name in names if name in values}
    if isinstance(values, dict):
        return {name: _one_step(value, ()) for name, value in values.items()}
    return np.asanyarray(values)[None]


class Filter:
    """A filter that takes one observation at a time, at a cost that does not grow.

    For one seed it gives what `sample` gives on the same data.

    Parameters
    ----------
    model : StateSpaceModel
        The model.
    method, params, particles, draws, chains, cores, random_seed
        As for `sample`.
    history : {"auto", "full", "none"}, int or History, default "auto"
        As for `sample`, except that ``"auto"`` keeps as many last steps as fit in 1 GiB.

    Examples
    --------
    >>> stream = sq.Filter(model, params=params, random_seed=1)
    >>> for y in measurements:
    ...     print(stream.update(y).mean["x"])
    >>> fit = stream.result()
    """

    @suggests_keywords
    def __init__(
        self,
        model: StateSpaceModel,
        *,
        method: str | Method = "auto",
        params: Mapping[str, ArrayLike] | None = None,
        particles: int = 1000,
        draws: int | None = None,
        chains: int = 4,
        cores: int | None = None,
        history: str | int | History = "auto",
        random_seed: Seed = None,
    ) -> None:
        check_method(method)
        model = adapted(model, method)
        _history.read_history(history, 1, 1)
        self._automatic = isinstance(history, str) and history == "auto"
        kept = _history.RECENT if self._automatic else history
        self._request = make_request(particles, draws, chains, cores, kept, random_seed, False)
        self._model, self._choice, self._params = model, method, copy.deepcopy(params)
        try:  # noqa: SIM105
            read_params(_series.read_inputs(model, None)[0], params)
        except UnknownArgumentError:
            pass  # The inputs come with the first update.
        self._times: list[Any] = []
        self._total = np.zeros(chains)
        self._uneven = False
        self._run: Any = None
        self._seeded = random_seed is not None

    def __repr__(self) -> str:
        return f"<seqmc.Filter after {self.steps} steps>"

    @property
    def steps(self) -> int:
        """The number of observations taken."""
        return len(self._times)

    def update(
        self,
        data: Any,
        inputs: Mapping[str, ArrayLike] | None = None,
        *,
        time: Hashable | None = None,
    ) -> Update:
        """Take the next observation. If this raises, the filter is as it was before.

        Parameters
        ----------
        data : mapping of str to array_like, or array_like
            The value of each observed variable, with NaN where missing. A model with one
            observed variable also takes the bare value.
        inputs : mapping of str to array_like, optional
            The inputs at this step.
        time : number, date or str, optional
            The time of this step. By default, its index. Unless the model takes ``dt``, a time
            that skips steps is refused: update with NaN for each of them first.

        Returns
        -------
        Update
            The filtered moments and the evidence.
        """
        t, time = self.steps, self.steps if time is None else time
        step = self._read(data, inputs, time)
        uneven = None if "dt" in step.program.inputs else check_spacing(self._times, time)
        if uneven and not self._uneven:
            warn(uneven)
            self._uneven = True
        if self._run is None or step.binding is not self._run.problem.binding:
            self._restart(step)
        run = self._run
        if t == len(run.data):
            run.reserve(2 * t)
        run.data[t] = step.table(t)[0]
        self._times.append(time)
        try:
            if not run.advance(t + 1):
                run.problem = self._problem(t + 1)
                raise self._method._failure(run, self._result)
        except BaseException:
            self._times.pop()
            run.rewind(t)
            raise
        if self._automatic and t == run.history.last:
            warn(f"The history has filled its 1 GiB, so it keeps the last {t} steps from now on.")
        log_predictive, ess, means, variances = run.latest()
        log_predictive, ess = self._by_chain(log_predictive), self._by_chain(ess)
        means = {name: self._by_chain(value) for name, value in means.items()}
        self._total = self._total + log_predictive
        sds = {
            name: self._by_chain(np.sqrt(np.maximum(value, 0))) for name, value in variances.items()
        }
        return Update(t, means, sds, log_predictive, self._total.copy(), ess)

    def result(self) -> Result:
        """Return the run so far, as `sample` would. The filter can go on afterwards."""
        if not self.steps:
            raise DataError("The filter has no data yet. Call update first.")
        return report(self._result(self.steps))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a checkpoint, from which `restore` goes on. The filter can go on as well.

        Parameters
        ----------
        path : str or path-like
            The file to write, by convention ending in ``.npz``.
        overwrite : bool, default False
            Replace an existing file.
        """
        if not self.steps:
            raise DataError("The filter has no data yet. Call update first.")
        run, problem = self._run, self._run.problem
        stream = {
            "inputs": problem.program.supplied,
            "gaps": sorted(problem.binding.gaps),
            "data": run.data[: self.steps],
            "capacity": len(run.data),
            "times": pack_times(self._times),
            "total": self._total,
            "run": run.state(),
        }
        tree = {"fit": self._describe(self._method, problem, self._request), "stream": stream}
        write_checkpoint(Path(path), tree, overwrite=overwrite)

    def restore(self, path: PathLike) -> None:
        """Go on from a checkpoint, as if the filter that saved it had never stopped.

        Parameters
        ----------
        path : str or path-like
            A file written by `save`, for the same model and arguments. If this filter was given
            no ``random_seed``, it takes that of the file.

        Raises
        ------
        DataError
            If the file is damaged, in a newer format, or of another filter. Nothing has changed.
        """
        tree = read_checkpoint(Path(path).expanduser())
        if "stream" not in tree:
            raise DataError(f"{path} is a checkpoint of sq.sample. Pass it as checkpoint= there.")
        saved, request = tree["stream"], self._request
        if not self._seeded:
            request = dataclasses.replace(request, seed=tree["fit"]["settings"]["seed"])
        specs = {k: Spec(tuple(shape), whole) for k, (shape, whole) in saved["inputs"].items()}
        program = self._model._program(specs)
        fixed = read_params(program, self._params)
        binding = bind(program, fixed, frozenset(saved["gaps"]))
        if binding.data.width != saved["data"].shape[1]:
            raise DataError(f"The checkpoint {path} is of a model with other data or inputs.")
        first = binding.data.split(saved["data"][:1])
        observed, inputs = (
            {k: first[k] for k in each} for each in (binding.observed.shapes, program.inputs)
        )
        step = Problem(self._model, binding, Series(pd.RangeIndex(1), observed, inputs), fixed)
        method = choose_method(self._choice, step, streaming=True)
        check_same_fit(tree["fit"], self._describe(method, step, request), path)
        run, notices = method._start(step, request)
        run.reserve(saved["capacity"])
        fill(run.data, saved["data"])
        run.restore(saved["run"])
        self._method, self._run, self._notices, self._request = method, run, notices, request
        self._times, self._total = unpack_times(saved["times"]), saved["total"]

    def _describe(self, method: Method, problem: Problem, request: Request) -> Tree:
        fit = describe_fit(method, problem, request, "auto" if self._automatic else request.history)
        fit["settings"]["seed"] = request.seed
        return fit

    def _by_chain(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """Repeat what the Kalman family computes once for all chains."""
        return np.repeat(values, self._request.chains // len(values), axis=0)

    def _result(self, steps: int) -> Result:
        run = self._run
        run.rewind(steps)
        run.problem = self._problem(steps)
        # The findings are views of memory that later updates overwrite.
        found = copy.deepcopy(self._method._read(run, self._request))
        found.warnings[:0] = self._notices
        return self._method._finish(run.problem, found, self._request)

    def _problem(self, steps: int) -> Problem:
        """Rebuild the first steps of the series from the run's table."""
        problem: Problem = self._run.problem
        columns = problem.binding.data.split(self._run.data[:steps].copy())
        clock = _series.Column(columns["t"], pd.Index(self._times[:steps]), whole=True)
        time = _series.common_time({"time": clock})
        uneven = None if "dt" in problem.program.inputs else _times.unevenness(time)
        series = Series(
            time,
            {name: columns[name] for name in problem.series.observed},
            {name: columns[name] for name in problem.series.inputs},
            (uneven,) if uneven else (),
        )
        return dataclasses.replace(problem, series=series)

    def _read(self, data: Any, inputs: Any, time: Any) -> Problem:
        """Check one step's values. Its binding covers the earlier steps too."""
        check_follows(self._times, time)
        before = self._run.problem if self.steps else None
        given = {} if inputs is None else _one_step(inputs, self._model._arguments)
        for name, spec in before.program.supplied.items() if before else ():
            if name not in given or given[name].shape[1:] != spec.shape:
                raise DataError(f"This update needs the input {name!r}, with shape {spec.shape}.")
            given[name] = (
                given[name] if spec.discrete else _series.to_column(name, given[name]).values
            )
        program, columns = _series.read_inputs(self._model, given)
        if before and program.supplied.keys() != before.program.supplied.keys():
            raise DataError("Every update must have the same inputs as the first.")
        observed = _series.read_observed(program, _one_step(data, program.observation.random))
        clock = pd.RangeIndex(self.steps, self.steps + 1)
        series = _series.make_series(program, observed, columns, clock)
        if program.timed:
            series.inputs["dt"][0] = time_since(self._times, time)
        gaps = _missing.find_gaps(program.observation, series.observed)
        gaps |= before.binding.gaps if before else frozenset()
        fixed = before.fixed if before else read_params(program, self._params)
        return Problem(self._model, bind(program, fixed, gaps), series, fixed)

    def _restart(self, step: Problem) -> None:
        """Start, or start again because the data need other kernels, and catch up.

        That happens at most once for each variable: when it is first partly missing, or when an
        input is first not a whole number.
        """
        method = choose_method(self._choice, step, streaming=True)
        run, notices = method._start(step, self._request)
        run.reserve(max(_FIRST_CAPACITY, 2 * self.steps))
        if self.steps:
            run.data[: self.steps] = self._run.data[: self.steps]
            if not run.advance(self.steps):
                run.problem = dataclasses.replace(step, series=self._problem(self.steps).series)
                raise method._failure(run, lambda _: None)
            self._total = self._total * 0 + run.log_predictive[..., : self.steps].sum(axis=-1)
        self._method, self._run, self._notices = method, run, notices
