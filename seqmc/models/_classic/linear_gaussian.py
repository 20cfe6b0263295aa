"""The linear-Gaussian model, built from its matrices."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike, NDArray

from seqmc._errors import ModelError
from seqmc.models._classic.arguments import finite_array, vector
from seqmc.models._model import StateSpaceModel

#: An eigenvalue of a correlation matrix that is this near to zero is rounding error.
_ZERO = 1e-12
#: One that is negative by more than this is a mistake.
_NEGATIVE = 1e-8


def linear_gaussian(
    transition_matrix: ArrayLike,
    observation_matrix: ArrayLike,
    *,
    transition_cov: ArrayLike | None = None,
    observation_cov: ArrayLike | None = None,
    input_matrix: ArrayLike | None = None,
    initial_mean: ArrayLike = 0.0,
    initial_cov: ArrayLike = 100.0,
    state_scale: ArrayLike = 1.0,
    noise_scale: ArrayLike = 1.0,
) -> StateSpaceModel:
    """Build a linear-Gaussian model with ``n`` states ``x`` and ``m`` series ``y``.

    ::

        x[0] ~ MvNormal(initial_mean, initial_cov)
        x[t] ~ MvNormal(A x[t-1] + B u[t], Q)
        y[t] ~ MvNormal(C x[t], R)

    A covariance is a positive semi-definite matrix, a vector of variances, or one variance for all
    components. Q or R, if left out, is diagonal, with standard deviations that are parameters::

        sigma_x[i] ~ HalfNormal(state_scale[i])
        sigma_y[j] ~ HalfNormal(noise_scale[j])

    Parameters
    ----------
    transition_matrix : array of shape (n, n)
        A.
    observation_matrix : array of shape (m, n) or (n,)
        C. The data have shape (time, m), or (time,) where C is a vector.
    transition_cov, observation_cov : array, optional
        Q and R.
    input_matrix : array of shape (n, k) or (n,), optional
        B. The model then needs ``inputs={"u": u}`` of shape (time, k), or (time,) where B is a
        vector. ``u[0]`` has no effect.
    initial_mean, initial_cov : float or array
        Prior of the first state.
    state_scale, noise_scale : float or array
        Scales of the priors of ``sigma_x`` and ``sigma_y``.

    Returns
    -------
    StateSpaceModel
    """
    dynamics = finite_array("transition_matrix", transition_matrix)
    if dynamics.ndim != 2 or dynamics.shape[0] != dynamics.shape[1]:
        raise ModelError(f"transition_matrix must be square, but has shape {dynamics.shape}.")
    states = len(dynamics)
    design = _matrix("observation_matrix", observation_matrix, states, axis=-1)
    series = len(np.atleast_2d(design))
    gain = None if input_matrix is None else _matrix("input_matrix", input_matrix, states, axis=0)
    first_mean = vector("initial_mean", initial_mean, states)
    first_cov = _covariance("initial_cov", initial_cov, states)
    state_cov = noise_cov = None
    if transition_cov is not None:
        state_cov = _covariance("transition_cov", transition_cov, states)
    if observation_cov is not None:
        noise_cov = _covariance("observation_cov", observation_cov, series)
    state_scales = vector("state_scale", state_scale, states, positive=True)
    noise_scales = vector("noise_scale", noise_scale, series, positive=True)
    coords = {"state": list(range(states))}
    if design.ndim == 2:
        coords["series"] = list(range(series))
    y_dims = "series" if design.ndim == 2 else None

    def priors() -> None:
        if state_cov is None:
            pm.HalfNormal("sigma_x", state_scales, dims="state")
        if noise_cov is None:
            pm.HalfNormal("sigma_y", noise_scales.reshape(design.shape[:-1]), dims=y_dims)

    def initial() -> None:
        _state(first_mean, first_cov)

    def move(x: Any, u: Any, sigma_x: Any) -> None:
        mean = pm.math.dot(dynamics, x)
        if gain is not None:
            mean += pm.math.dot(gain, u) if gain.ndim == 2 else u * gain
        if state_cov is None:
            pm.Normal("x", mean, sigma_x, dims="state")
        else:
            _state(mean, state_cov, noise="x_noise")

    def observe(x: Any, sigma_y: Any) -> None:
        if noise_cov is None:
            pm.Normal("y", pm.math.dot(design, x), sigma_y, dims=y_dims)
        else:
            _gaussian("y", pm.math.dot(design, x), noise_cov, y_dims)

    # Arguments are bound by name, so a function may ask only for what this model has.
    transitions: dict[tuple[bool, bool], Any] = {
        (False, False): lambda x: move(x, None, None),
        (False, True): lambda x, sigma_x: move(x, None, sigma_x),
        (True, False): lambda x, u: move(x, u, None),
        (True, True): move,
    }
    return StateSpaceModel(
        priors=priors if state_cov is None or noise_cov is None else None,
        initial=initial,
        transition=transitions[gain is not None, state_cov is None],
        observation=observe if noise_cov is None else lambda x: observe(x, None),
        coords=coords,
        name="linear-Gaussian",
    )


def _spectrum(cov: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return ``w`` and ``V`` with ``cov = V diag(w) V'``, where ``w`` does not depend on units."""
    sds = np.sqrt(np.abs(np.diag(cov)))
    units = np.where(sds > 0, sds, 1.0)
    values, vectors = np.linalg.eigh(cov / np.outer(units, units))
    return values, sds[:, None] * vectors


def _is_singular(cov: NDArray[np.float64]) -> bool:
    return bool(_spectrum(cov)[0][0] <= _ZERO)


def _state(mean: Any, cov: NDArray[np.float64], noise: str | None = None) -> None:
    """Declare the state. With a singular covariance it has no density, but its noise has.

    Samplers that move paths need that noise named. In ``initial``, a name would make it a state.
    """
    if not _is_singular(cov):
        _gaussian("x", mean, cov, "state")
        return
    values, vectors = _spectrum(cov)
    loading = vectors[:, values > _ZERO] * np.sqrt(values[values > _ZERO])
    if rank := loading.shape[1]:
        shocks = pm.Normal(noise, shape=rank) if noise else pm.Normal.dist(shape=rank)
        mean = mean + pm.math.dot(loading, shocks)
    pm.Deterministic("x", pt.as_tensor(mean), dims="state")


def _gaussian(name: str, mean: Any, cov: NDArray[np.float64], dims: str | None) -> None:
    """Declare a Gaussian variable, as independent components where it can be: they cost less."""
    variances = np.diag(cov)
    if np.array_equal(cov, np.diag(variances)):
        pm.Normal(name, mean, np.sqrt(variances if dims else variances[0]), dims=dims)
    elif _is_singular(cov):
        pm.MvNormal(name, mean, cov, dims=dims)
    else:
        pm.MvNormal(name, mean, chol=np.linalg.cholesky(cov), dims=dims)


def _matrix(name: str, value: ArrayLike, states: int, axis: int) -> NDArray[np.float64]:
    array = finite_array(name, value)
    if array.ndim not in {1, 2} or array.shape[axis] != states:
        raise ModelError(
            f"{name} must have one {'column' if axis else 'row'} for each of the {states} states, "
            f"but has shape {array.shape}."
        )
    return array


def _covariance(name: str, value: ArrayLike, size: int) -> NDArray[np.float64]:
    cov = finite_array(name, value)
    if cov.ndim < 2:
        cov = np.diag(vector(name, value, size))
    if cov.shape != (size, size):
        raise ModelError(f"{name} must have shape {(size, size)}, but has shape {cov.shape}.")
    sds = np.sqrt(np.abs(np.diag(cov)))
    if (np.abs(cov - cov.T) > 1e-8 * np.outer(sds, sds)).any():
        raise ModelError(f"{name} must be symmetric.")
    if (np.diag(cov) < 0).any():
        raise ModelError(f"{name} must have no negative variance, but has {np.diag(cov).min():g}.")
    if cov[sds == 0].any() or _spectrum(cov)[0][0] < -_NEGATIVE:
        raise ModelError(
            f"{name} must be positive semi-definite, but has the eigenvalue "
            f"{np.linalg.eigvalsh(cov)[0]:.3g}. If it is a singular matrix that was rounded, "
            "compute it as G @ G.T."
        )
    return cov
