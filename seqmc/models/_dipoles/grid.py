"""An unknown number of dipoles on a grid of sources (Sorrentino et al., 2013, section 3.1).

At each step one dipole may be born, at a source drawn from the location prior, or one may die. A
newborn's moment is ``N(0, moment_scale**2 I)``, and a survivor's takes a Gaussian step. A static
dipole stays where it was born; a random-walk dipole may jump to a neighbouring source. With a fixed
count none is born and none dies. The null model is the fixed count 0, with one slot that is unused.

The states are ``count`` and, for each of ``max_dipoles`` slots, ``source`` (-1 if unused),
``birth`` (the step) and ``moment`` (along the source's axes). Slots are in order of birth.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike, NDArray
from scipy import special

from seqmc._errors import ModelError, suggest
from seqmc.models._dipoles import base
from seqmc.models._dipoles.neighbours import Jumps, jumps_of
from seqmc.models._dipoles.recording import Recording

MOST_DIPOLES, _USUAL_LIMIT = 15, 7


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The prior of one step. The tables are indexed by the number of dipoles."""

    initial: NDArray[np.float64]
    birth: NDArray[np.float64]
    death: NDArray[np.float64]
    #: The older filters' factor on the weights, as a log.
    penalty: NDArray[np.float64]
    #: A moment's step is ``kept * q + step_sd * moment_scale * noise``.
    kept: float
    step_sd: float
    anisotropy: float
    jumps: Jumps | None
    #: The probability of each source for a newborn.
    places: NDArray[np.float64]

    @property
    def most(self) -> int:
        """The number of slots: the largest number of dipoles, but 1 in the null model."""
        return len(self.birth) - 1

    @property
    def count(self) -> int | None:
        """The number of dipoles if it is fixed, as it is at 0 in the null model."""
        fixed = self.initial.max() == 1 and not (self.birth.any() or self.death.any())
        return int(self.initial.argmax()) if fixed else None

    @property
    def anywhere(self) -> bool:
        """Whether all sources are equally probable."""
        return bool(self.places.min() == self.places.max())


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GridDipoles(base.DipoleModel):
    """Static or random-walk dipoles; see `static_dipoles`."""

    _dynamics: Dynamics

    def _identity(self, portable: bool) -> dict[str, Any] | None:
        parts, prior = super()._identity(portable), self._dynamics
        if parts is not None:
            names = [each.name for each in dataclasses.fields(prior) if each.name != "places"]
            values = [getattr(prior, name) for name in names]
            # Stored checkpoints know a model with uniform places by its other fields alone.
            parts["dipole prior"][0] = values if prior.anywhere else [*values, prior.places]
        return parts


def _declare(recording: Recording, prior: Dynamics, conditions: Any = None) -> dict[str, Any]:
    """Return the functions. Given each component's condition, a dipole has a moment for each."""
    each = (3,) if conditions is None else (int(conditions.max()) + 1, 3)
    dims = ("dipole", "axis") if conditions is None else ("dipole", "condition", "axis")
    by_slot = (slice(None), *[None] * len(each))
    most, sources, order = prior.most, len(recording.positions), recording._noise.order
    slots, shape = np.arange(most), recording.leadfield.shape
    leadfield = pt.specify_shape(pytensor.shared(recording.leadfield, borrow=True), shape)

    law: Any = pm.DiscreteUniform if prior.anywhere else pm.Categorical
    places = (0, sources - 1) if prior.anywhere else (prior.places,)

    def declare_earlier(source: Any, moment: Any) -> None:
        pm.Deterministic("earlier_source", pt.specify_shape(source, (order, most)))
        pm.Deterministic("earlier_moment", pt.specify_shape(moment, (order, most, *each)))

    def initial(moment_scale: Any) -> None:
        count = pm.Categorical("count", prior.initial)
        used = pt.lt(slots, count)
        source = law.dist(*places, shape=most)
        moment = pm.Normal.dist(0, moment_scale, shape=(most, *each))
        pm.Deterministic("source", pt.switch(used, source, -1), dims="dipole")
        pm.Deterministic("birth", pt.switch(used, np.int64(0), -1), dims="dipole")
        pm.Deterministic("moment", pt.switch(used[by_slot], moment, 0.0), dims=dims)
        if order:
            declare_earlier(pt.constant(np.full((order, most), -1)), pt.zeros((order, most, *each)))

    def step(count: Any, source: Any, birth: Any, moment: Any, moment_scale: Any, t: Any) -> None:
        # Event k < most is the death of dipole k; then come a birth, and no change.
        dying = prior.death[:, None] * (slots < np.arange(most + 1)[:, None])
        dying /= np.maximum(np.arange(most + 1), 1)[:, None]
        events = np.column_stack([dying, prior.birth, np.maximum(1 - prior.birth - prior.death, 0)])
        event = pm.Categorical("event", pt.constant(events)[count])
        new_source = law("new_source", *places)
        new_moment = pm.Normal("new_moment", 0, moment_scale, shape=each)
        noise = pm.Normal("moment_step", 0, prior.step_sd * moment_scale, shape=(most, *each))
        if prior.anisotropy != 1:
            along = moment * (moment * noise).sum(axis=1, keepdims=True)
            length = pt.maximum((moment**2).sum(axis=1, keepdims=True), 1e-300)
            noise = noise + (math.sqrt(prior.anisotropy) - 1) * along / length
        if prior.jumps is not None:
            here = pt.maximum(source, 0)
            jump = pm.Categorical("jump", pt.constant(prior.jumps.probabilities)[here], shape=most)
            source = pt.constant(prior.jumps.targets)[here, jump]

        born = pt.eq(event, most)
        newborn = pt.and_(born, pt.eq(slots, count))
        now = pm.Deterministic("count", count + born - pt.lt(event, most))
        origin, used = pt.minimum(slots + pt.ge(slots, event), most - 1), pt.lt(slots, now)
        source = pt.switch(used, pt.switch(newborn, new_source, source[origin]), -1)
        birth = pt.switch(used, pt.switch(newborn, t, birth[origin]), -1)
        moment = pt.switch(newborn[by_slot], new_moment, (prior.kept * moment + noise)[origin])
        pm.Deterministic("source", source, dims="dipole")
        pm.Deterministic("birth", birth, dims="dipole")
        pm.Deterministic("moment", pt.switch(used[by_slot], moment, 0.0), dims=dims)

    def field(source: Any, moment: Any) -> Any:
        drive = moment[:, :, None] if conditions is None else moment[:, conditions].swapaxes(1, 2)
        return (leadfield[pt.maximum(source, 0)] * drive).sum(axis=(0, 1))

    def observe(source: Any, moment: Any, noise_scale: Any, t: Any) -> None:
        base.declare_sensors(recording, [field(source, moment)], None, t, noise_scale)

    def step_with_memory(
        count: Any,
        source: Any,
        birth: Any,
        moment: Any,
        earlier_source: Any,
        earlier_moment: Any,
        moment_scale: Any,
        t: Any,
    ) -> None:
        step(count, source, birth, moment, moment_scale, t)
        declare_earlier(
            pt.concatenate([source[None], earlier_source])[:order],
            pt.concatenate([moment[None], earlier_moment])[:order],
        )

    def observe_with_memory(
        source: Any,
        moment: Any,
        earlier_source: Any,
        earlier_moment: Any,
        noise_scale: Any,
        past: Any,
        t: Any,
    ) -> None:
        earlier = [field(earlier_source[lag], earlier_moment[lag]) for lag in range(order)]
        base.declare_sensors(recording, [field(source, moment), *earlier], past, t, noise_scale)

    return {
        "initial": initial,
        "transition": step_with_memory if order else step,
        "observation": observe_with_memory if order else observe,
        "coords": {"dipole": slots, "axis": np.arange(3), "component": np.arange(shape[2])},
    }


def static_dipoles(
    recording: Recording,
    *,
    max_dipoles: int | None = None,
    count: int | None = None,
    location_prior: ArrayLike | None = None,
    birth_rate: float = 5.0,
    lifetime: float = 0.06,
    initial_count: float | None = None,
    moment_scale: float | None = None,
    moment_time: float = 0.1,
    moment_diffusion: float | None = None,
    anisotropy: float = 1.0,
) -> GridDipoles:
    """Build a model of dipoles that appear and vanish, and stay in place meanwhile.

    Parameters
    ----------
    recording : Recording
        From `prepare_evoked`.
    max_dipoles : int, optional
        The most dipoles at one time: by default 7, and up to 15. With 0 this is the null model, of
        noise alone, whose evidence is exact.
    count : int, optional
        Exactly this many dipoles, all through the window, in place of births and deaths.
    location_prior : array_like, shape (sources,), optional
        A weight for each of ``recording.positions``, to which the probability of a dipole's being
        born there is proportional. Zero rules a source out, for a random walk too.
    birth_rate : float, default 5
        Births per second.
    lifetime : float, default 0.06
        A dipole's mean lifetime, in seconds.
    initial_count : float, optional
        The Poisson mean of the count at the first step. By default ``birth_rate * lifetime``.
    moment_scale : float, optional
        The median of the prior of ``moment_scale``, the sd of a newborn moment's components, in
        A m. By default the recording's.
    moment_time : float, default 0.1
        The time in seconds in which a moment forgets its value; ``inf`` for a random walk.
    moment_diffusion : float, optional
        The sd of a moment's change per square root of a second, in units of ``moment_scale``. By
        default, that which keeps the moment's variance constant.
    anisotropy : float, default 1
        The variance of a step along the moment, over that across it. Sorrentino has 10, but only
        1 lets samplers integrate the moments out.

    Returns
    -------
    StateSpaceModel
        With the parameters ``moment_scale`` and ``noise_scale``, whose central values are in its
        ``params``. Its ``recording`` is the one given.
    """
    return _build("static dipoles", None, False, **locals())


def random_walk_dipoles(
    recording: Recording, *, diffusion: float = 0.05, heuristic: bool = False, **options: Any
) -> GridDipoles:
    """Build a model of dipoles that appear, wander over the grid, and vanish.

    Parameters
    ----------
    recording : Recording
        From `prepare_evoked`.
    diffusion : float, default 0.05
        The sd of the walk along each axis, in metres per square root of a second: 5 mm in 10 ms.
    heuristic : bool, default False
        As in the first dipole filters, give birth and death each probability 1/3 at every step,
        and divide the weights by the number of dipoles. The evidence is then approximate.
    **options
        As for `static_dipoles`.

    Returns
    -------
    StateSpaceModel
        As for `static_dipoles`.
    """
    base.check_positive(diffusion=diffusion)
    defaults = dict(static_dipoles.__kwdefaults__ or {})
    for name in options.keys() - defaults.keys():
        raise TypeError(f"random_walk_dipoles() has no option {name!r}.{suggest(name, defaults)}")
    return _build("random-walk dipoles", diffusion, heuristic, recording, **defaults | options)


def check_counts(max_dipoles: Any, count: Any) -> None:
    """Refuse a limit or a fixed count that cannot be used. Either may be None."""
    for name, value in (("max_dipoles", max_dipoles), ("count", count)):
        whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
        if value is not None and not (whole and 0 <= value <= MOST_DIPOLES):
            raise ModelError(f"{name} must be from 0 to {MOST_DIPOLES}; got {value!r}.")
    if count is not None and max_dipoles is not None and count > max_dipoles:
        raise ModelError(f"count={count} is above max_dipoles={max_dipoles}. Give only one.")


def _places(location_prior: Any, sources: int) -> NDArray[np.float64]:
    """Return the probability of each source."""
    if location_prior is None:
        return np.full(sources, 1 / sources)
    wanted = f"location_prior must be a weight for each of the recording's {sources} sources"
    try:
        weights = np.array(location_prior, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(
            f"{wanted}; got {type(location_prior).__name__}. For labels or a map, pass "
            "sq.location_weights(recording, ...)."
        ) from None
    if weights.shape != (sources,):
        raise ModelError(f"{wanted}; got shape {weights.shape}.")
    if not (np.isfinite(weights).all() and weights.min() >= 0):
        raise ModelError("The weights of location_prior must be finite, and zero or more.")
    if not weights.any():
        raise ModelError("location_prior rules out every source. For no dipoles, use count=0.")
    weights /= weights.max()
    return np.asarray(weights / weights.sum())


def _changing_count(step: float, most: int, heuristic: bool, options: Any) -> dict[str, Any]:
    """Return the tables of a count that births and deaths change."""
    counts = np.arange(most + 1)
    birth = (1 / 3 if heuristic else -math.expm1(-options["birth_rate"] * step)) * (counts < most)
    death = (counts > 0) / 3 if heuristic else -np.expm1(-counts * step / options["lifetime"])
    mean = options["initial_count"] or options["birth_rate"] * options["lifetime"]
    if not math.isfinite(mean):
        raise ModelError("With an infinite birth_rate or lifetime, give a finite initial_count.")
    return {
        "initial": special.softmax(counts * math.log(mean) - special.gammaln(counts + 1)),
        "birth": birth,
        "death": np.minimum(death, 1 - birth),
        "penalty": -np.log(np.maximum(counts, 1)) * heuristic,
    }


def _fixed_count(count: int) -> dict[str, Any]:
    initial = 1.0 * (np.arange(max(count, 1) + 1) == count)
    return {"initial": initial} | dict.fromkeys(("birth", "death", "penalty"), 0 * initial)


def _build(
    name: str,
    diffusion: float | None,
    heuristic: bool,
    recording: Recording,
    *,
    max_dipoles: int | None,
    count: int | None,
    location_prior: ArrayLike | None,
    **options: Any,
) -> GridDipoles:
    base.check_recording(recording)
    base.check_positive(**options)
    check_counts(max_dipoles, count)
    max_dipoles = _USUAL_LIMIT if max_dipoles is None else max_dipoles
    step, places = recording.step, _places(location_prior, len(recording.positions))
    if count is None and max_dipoles:
        tables = _changing_count(step, max_dipoles, heuristic, options)
    else:
        tables = _fixed_count(count or 0)
        name = f"{count} {name[: -1 if count == 1 else None]}" if count else "no dipoles"
    kept, step_sd = base.moment_dynamics(step, options["moment_time"], options["moment_diffusion"])
    jumps = None if diffusion is None else jumps_of(recording, diffusion * math.sqrt(step), places)
    prior = Dynamics(
        **tables,
        kept=kept,
        step_sd=step_sd,
        anisotropy=float(options["anisotropy"]),
        jumps=jumps,
        places=places,
    )
    scale = float(options["moment_scale"] or recording.moment_scale)
    return GridDipoles(
        name=name,
        priors=base.scale_priors(scale),
        **_declare(recording, prior),
        recording=recording,
        params={"moment_scale": scale, "noise_scale": 1.0},
        _dynamics=prior,
    )
