"""Models of any width, and the time that the stages of compiling them take."""

import time

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import collect_default_updates

import seqmc as sq
from seqmc.inference._base import frame
from seqmc.inference._base.model_step import bootstrap_step
from seqmc.inference._base.problem import make_problem
from seqmc.models._compiler.backends.kernel import compile_kernel

PARTICLES = 1024
LOOPS = ("sub-steps", "sub-steps, a covariate", "scan")


def lorenz(x, step=0.05):
    def slope(x):
        return (pt.roll(x, -1) - pt.roll(x, 2)) * pt.roll(x, 1) - x + 8

    a = slope(x)
    b = slope(x + step / 2 * a)
    c = slope(x + step / 2 * b)
    return x + step / 6 * (a + 2 * b + 2 * c + slope(x + step * c))


def declare(kind, size):
    if kind != "Lorenz-96":
        matrix = 0.9 * np.eye(size) + 0.01 * np.random.default_rng(0).normal(size=(size, size))
        gaps = abs(np.subtract.outer(np.arange(size), np.arange(size))).astype(float)
    transition = {
        "dense": lambda x: pm.Normal("x", matrix @ x, 1),
        "dense, scaled": lambda x, rho: pm.Normal("x", (rho * matrix) @ x, 1),
        "any covariance": lambda x, rho: pm.MvNormal("x", matrix @ x, pt.exp(-gaps / rho)),
        "Lorenz-96": lambda x: pm.Normal("x", lorenz(x), 0.1),
    }[kind]
    return sq.StateSpaceModel(
        priors=lambda: pm.Uniform("rho"),
        initial=lambda: pm.Normal("x", 0, 1, shape=size),
        transition=transition,
        observation=lambda x: pm.Normal("y", x, 3),
    )


def declare_loop(kind, turns):
    """Return a double-well diffusion in ``turns`` steps to a unit of time, and its inputs."""

    def euler(x, rho, force, dt):
        return x + dt * (rho * x - x**3 + force), dt**0.5 * 0.5

    def scanned(x, rho):
        def step(x):
            moved = pm.Normal.dist(*euler(x, rho, 0.1, 1 / turns))
            return moved, collect_default_updates([moved])

        pm.Deterministic("x", pytensor.scan(step, outputs_info=[x], n_steps=turns)[0][-1])

    def forced(x, rho, force, dt):
        pm.Normal("x", *euler(x, rho, force, dt))

    transition = {
        "sub-steps": lambda x, rho, dt: forced(x, rho, 0.1, dt),
        "sub-steps, a covariate": forced,
        "scan": scanned,
    }[kind]
    model = sq.StateSpaceModel(
        priors=lambda: pm.Uniform("rho"),
        initial=lambda: pm.Normal("x", 0, 1),
        transition=transition,
        observation=lambda x: pm.Normal("y", x, 3),
        max_step=None if kind == "scan" else 1 / turns,
    )
    force = sq.Interpolated(pd.Series([0, 0.2], [0.0, 1.0]))
    return model, {"force": force} if transition is forced else None


def timed(function):
    start = time.process_time()
    return function(), time.process_time() - start


def fastest(function):
    return min(timed(function)[1] for _ in range(7))


def stages(kind, size):
    """Return the seconds to trace, lower and compile a bootstrap step, and to run it."""
    width = 1 if kind in LOOPS else size

    def traced():
        if kind in LOOPS:
            model, inputs = declare_loop(kind, size)
            return make_problem(model, pd.Series([0.0, 0.0]), inputs, {"rho": 0.9})
        return make_problem(declare(kind, size), np.zeros((2, size)), None, {"rho": 0.9})

    problem, trace = timed(traced)
    stores, lower = timed(lambda: bootstrap_step(problem.binding, False))
    kernel, emit = timed(lambda: compile_kernel(stores))
    if not kernel.native:
        raise RuntimeError(f"{kind} of size {size} is not native: {kernel.obstacles}")
    arrays = {
        frame.PREVIOUS: np.random.default_rng(1).normal(size=(width, PARTICLES + 8)),
        frame.CURRENT: np.zeros((width, PARTICLES + 8)),
        frame.INCREMENT: np.zeros(PARTICLES),
        frame.DATA: problem.table()[-1],
        frame.FIXED: np.array([0.9]),
    }
    table = np.zeros((frame.SLOTS, 2), dtype=np.int64)
    for slot, array in arrays.items():
        table[slot] = array.ctypes.data, array.shape[-1]
    return trace, lower, emit, fastest(lambda: kernel(table, 0, PARTICLES))


def blas_product(size):
    """Return the seconds that NumPy takes for the product alone."""
    matrix, particles = np.ones((size, size)), np.ones((size, PARTICLES))
    return fastest(lambda: matrix @ particles)
