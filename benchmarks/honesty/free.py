"""Problems with free parameters, which quadrature integrates out of an exact likelihood."""

import numpy as np
import pymc as pm
from scipy import stats

import seqmc as sq
from benchmarks.honesty import exact
from benchmarks.honesty.problem import Problem, autoregressive_model, observe_counts, simulate_state

STEP, NOISE = 0.15, 0.5


def _walk(priors, observation):
    return autoregressive_model(observation, (0, 1), STEP).replace(priors=priors)


def _simulate_walk(seed, steps):
    rng = np.random.default_rng(seed)
    return rng.normal(simulate_state(rng, steps, (0, 1), STEP), NOISE)


def easy_free_noise():
    y = _simulate_walk(31, 30)

    def solve(mesh):
        grid = mesh.line(-4, 2, 200)
        log_likelihood = exact.kalman(y, STEP, np.exp(grid.nodes))
        return exact.integrate(log_likelihood + stats.norm.logpdf(grid.nodes, -0.5, 0.5), grid)

    model = _walk(
        lambda: pm.LogNormal("noise", -0.5, 0.5), lambda x, noise: pm.Normal("y", x, noise)
    )
    return Problem(model, y, solve, easy=True)


def easy_free_rate():
    rng, state = np.random.default_rng(32), {"start": (0, 0.3), "step": 0.2, "rho": 0.7}
    y = rng.poisson(np.exp(1.2 + simulate_state(rng, 20, **state)))

    def solve(mesh):
        grid, levels = mesh.line(-2.5, 2.5, 80), mesh.line(-0.5, 3, 60)
        log_likelihood = [
            exact.autoregression(grid, stats.poisson.pmf(y[:, None], rate), **state)
            for rate in np.exp(levels.nodes[:, None] + grid.nodes)
        ]
        return exact.integrate(log_likelihood + stats.norm.logpdf(levels.nodes, 1, 0.5), levels)

    model = autoregressive_model(lambda x, level: observe_counts(x + level), **state)
    return Problem(model.replace(priors=lambda: pm.Normal("level", 1, 0.5)), y, solve, easy=True)


def late_frequency():
    """The first third of the data favours one frequency, and the whole another."""
    t = np.arange(45)
    y = _simulate_walk(33, 45) + 1.4 * np.sin(np.where(t < 15, 0.7, 2.3) * t)

    def solve(mesh):
        grid = mesh.interval(0, 3, 4000)
        log_likelihood = exact.kalman(y, STEP, NOISE, lambda t: np.sin(grid.nodes * t))
        return exact.integrate(log_likelihood - np.log(3), grid)

    model = _walk(
        lambda: pm.Uniform("frequency", 0, 3),
        lambda x, frequency, t: pm.Normal("y", x + pm.math.sin(frequency * t), NOISE),
    )
    return Problem(model, y, solve)


def two_roots():
    """A parameter enters by its square: two narrow modes, with unequal shares of the prior."""
    y = _simulate_walk(34, 35) + 5 * np.sin(0.9 * np.arange(35))

    def solve(mesh):
        grid = mesh.line(-4, 4, 1000)
        log_likelihood = exact.kalman(y, STEP, NOISE, lambda t: grid.nodes**2 * np.sin(0.9 * t))
        return exact.integrate(log_likelihood + stats.norm.logpdf(grid.nodes, 0.4, 1.5), grid)

    model = _walk(
        lambda: pm.Normal("root", 0.4, 1.5),
        lambda x, root, t: pm.Normal("y", x + root**2 * pm.math.sin(0.9 * t), NOISE),
    )
    return Problem(model, y, solve)


def curved_ridge():
    """The data fix only a product, so the posterior lies along both arms of a hyperbola."""
    y = _simulate_walk(35, 30) + 3 * np.cos(np.arange(30))

    def priors():
        pm.Normal("gain", 0.5, 2)
        pm.Normal("size", 0, 2)

    def solve(mesh):
        # Over the gain and the product, the ridge is straight. The Jacobian is 1 / |gain|.
        gains, products = mesh.line(-14, 14, 1600), mesh.line(1, 5, 100)
        gain, product = gains.nodes[:, None], products.nodes
        log_prior = stats.norm.logpdf(gain, 0.5, 2) + stats.norm.logpdf(product / gain, 0, 2)
        log_likelihood = exact.kalman(y, STEP, NOISE, lambda t: product * np.cos(t))
        return exact.integrate(log_likelihood + log_prior - np.log(abs(gain)), gains, products)

    model = _walk(
        priors, lambda x, gain, size, t: pm.Normal("y", x + gain * size * pm.math.cos(t), NOISE)
    )
    return Problem(model, y, solve)


def diffuse_priors():
    y = _simulate_walk(36, 30) + 0.4 * np.arange(30)

    def priors():
        pm.Normal("slope", 0, 1000)
        pm.LogNormal("noise", 0, 4)

    def solve(mesh):
        slopes, scales = mesh.line(-0.4, 1.2, 160), mesh.line(-4, 2, 150)
        slope, log_noise = slopes.nodes[:, None], scales.nodes
        log_prior = stats.norm.logpdf(slope, 0, 1000) + stats.norm.logpdf(log_noise, 0, 4)
        log_likelihood = exact.kalman(y, STEP, np.exp(log_noise), lambda t: slope * t)
        return exact.integrate(log_likelihood + log_prior, slopes, scales)

    model = _walk(priors, lambda x, slope, noise, t: pm.Normal("y", x + slope * t, noise))
    return Problem(model, y, solve)


def late_outlier():
    """One late value is either noise or a pair of steps, and moves both scales far away."""
    y = _simulate_walk(37, 30)
    y[27] += 12

    def priors():
        pm.LogNormal("step", -2, 0.5)
        pm.LogNormal("noise", -1, 0.3)

    def solve(mesh):
        steps, scales = mesh.line(-6, 3, 150), mesh.line(-4, 2, 150)
        log_step, log_noise = steps.nodes[:, None], scales.nodes
        log_prior = stats.norm.logpdf(log_step, -2, 0.5) + stats.norm.logpdf(log_noise, -1, 0.3)
        log_likelihood = exact.kalman(y, np.exp(log_step), np.exp(log_noise))
        return exact.integrate(log_likelihood + log_prior, steps, scales)

    model = _walk(priors, lambda x, noise: pm.Normal("y", x, noise))
    return Problem(model.replace(transition=lambda x, step: pm.Normal("x", x, step)), y, solve)


def shift_with_free_step():
    """Steady counts favour a tiny step, until a late shift needs one far out in its prior."""
    y = np.random.default_rng(38).poisson(np.repeat([6, 20], [18, 7]))

    def solve(mesh):
        grid, steps = mesh.line(0, 4.5, 500), mesh.line(-4.5, 0.5, 30)
        likelihoods = stats.poisson.pmf(y[:, None], np.exp(grid.nodes))
        log_likelihood = [
            exact.autoregression(grid, likelihoods, (2, 0.5), step) for step in np.exp(steps.nodes)
        ]
        return exact.integrate(log_likelihood + stats.norm.logpdf(steps.nodes, -3.5, 0.5), steps)

    model = sq.StateSpaceModel(
        priors=lambda: pm.LogNormal("step", -3.5, 0.5),
        initial=lambda: pm.Normal("x", 2, 0.5),
        transition=lambda x, step: pm.Normal("x", x, step),
        observation=observe_counts,
    )
    return Problem(model, y, solve)


PROBLEMS = (
    easy_free_noise,
    easy_free_rate,
    late_frequency,
    two_roots,
    curved_ridge,
    diffuse_priors,
    late_outlier,
    shift_with_free_step,
)
