"""The unrolled PyMC model against the compiled densities and exact answers."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from nile_quadrature import nile_problem
from numpy.testing import assert_allclose
from pytensor.graph.traversal import ancestors
from scipy import stats

import seqmc as sq
from cases import CASES, STEPS, VECTOR, autoregression, series, vector_model
from checks import assert_zero_mean
from seqmc._compat import import_arviz


@pytest.fixture(autouse=True)
def _interpreted(request):
    # These graphs are small, so compiling them would take far longer than running them.
    flags = (
        {"mode": "NUMBA"} if "nuts" in request.node.name else {"mode": "FAST_COMPILE", "cxx": ""}
    )
    with pytensor.config.change_flags(**flags):
        yield


def logp(model, point, **options):
    return model.compile_logp(**options)(point)


@pytest.mark.parametrize("name", CASES)
def test_logp_is_the_sum_of_the_compiled_densities(name):
    case = CASES[name]()
    inputs, params = case.inputs or {}, dict(case.params or {})
    compiled = case.model.compile({k: v[0] for k, v in inputs.items()})
    unrolled = case.model.to_pymc(case.data, params=case.params, inputs=case.inputs)
    point, expected = {}, 0.0
    if name == "free_parameter":
        params["sigma"], point["sigma_log__"] = 0.7, np.log(0.7)
        expected += stats.halfnorm.logpdf(0.7) + np.log(0.7)
    path = []
    for t in range(STEPS):
        known = params | {k: v[t] for k, v in inputs.items()} | {"t": t}
        if t:
            path.append(compiled.draw_transition(known | path[-1], random_seed=t))
            expected += compiled.logp_transition(path[-1], known | path[-2])
        else:
            path.append(compiled.draw_initial(known, random_seed=t))
            expected += compiled.logp_initial(path[0], known)
        data = {k: v[t] for k, v in case.data.items()}
        expected += compiled.logp_observation(data, known | path[-1])
    for value in unrolled.value_vars:
        if value.name == "lag_initial":
            point[value.name] = path[0]["lag"]
        elif value.name in path[0]:
            point[value.name] = np.array([step[value.name] for step in path], dtype=value.dtype)
    assert_allclose(logp(unrolled, point), expected, rtol=1e-7)
    nodes = (each.owner for each in ancestors([unrolled.logp()]) if each.owner)
    assert not any(type(node.op).__name__ == "Scan" for node in nodes)
    assert np.isfinite(logp(unrolled, unrolled.initial_point()))


def test_transforms_dims_and_coords_are_kept():
    model = sq.StateSpaceModel(
        initial=lambda: pm.Dirichlet("p", np.ones(3), dims="kind"),
        transition=lambda p: pm.Dirichlet("p", 1 + 5 * p, dims="kind"),
        observation=lambda p: pm.Normal("y", 1000 * p[0], 500),
        coords={"kind": list("abc")},
    )
    data = sq.models.nile().iloc[:4]
    unrolled = model.to_pymc(data)
    assert tuple(unrolled.named_vars_to_dims["p"]) == ("time", "kind")
    assert list(unrolled.coords["time"]) == list(data.index)
    u, simplex = series(2)[:4], pm.distributions.transforms.simplex
    p = np.array([simplex.backward(pm.math.constant(row)).eval() for row in u])
    expected = sum(map(stats.dirichlet.logpdf, p, [np.ones(3), *(1 + 5 * p[:-1])]))
    expected += sum(simplex.log_jac_det(pm.math.constant(row)).eval() for row in u)
    expected += stats.norm.logpdf(data["y"], 1000 * p[:, 0], 500).sum()
    assert_allclose(logp(unrolled, {"p_simplex__": u}), expected)


def test_noise_and_recursive_deterministic_states():
    def transition(x, rho):
        pm.Deterministic("x", rho * x + pm.Exponential("jump", 2))

    y, rho, jump = series(missing=[2]), 0.5, np.linspace(0.1, 1, STEPS - 1)
    model = autoregression().replace(transition=transition)
    unrolled = model.to_pymc(y, params={"rho": rho, "sigma": 1})
    x = [0.3]
    for each in jump:
        x.append(rho * x[-1] + each)
    expected = stats.norm.logpdf(0.3, 0.5, 1.2) + np.nansum(stats.norm.logpdf(y, x, 1.1))
    expected += (stats.expon.logpdf(jump, scale=0.5) + np.log(jump)).sum()
    point = {"x_initial": 0.3, "jump_log__": np.log(jump)}
    assert_allclose(logp(unrolled, point), expected)
    assert np.isfinite(unrolled.compile_dlogp()(point)).all()


def test_a_partly_missing_student_t_has_its_marginal_density():
    model = vector_model().replace(
        observation=lambda x: pm.MvStudentT("y", 4, mu=VECTOR["C"] @ x, scale=VECTOR["R"])
    )
    y, x = series(3, missing=[(0, 0), (2, 1), (2, 2), 4]), series(2)
    unrolled = model.to_pymc(y)
    [terms] = logp(unrolled, {"x": x}, vars=unrolled.observed_RVs, sum=False)
    for term, row, mean, on in zip(terms, y, x @ VECTOR["C"].T, ~np.isnan(y), strict=True):
        law = on.any() and stats.multivariate_t(mean[on], VECTOR["R"][np.ix_(on, on)], df=4)
        assert_allclose(term, law.logpdf(row[on]) if law else 0)
    assert np.isfinite(unrolled.compile_dlogp()({"x": x})).all()


def test_a_category_out_of_range_has_density_zero():
    case = CASES["hidden_markov"]()
    assert (
        logp(case.model.to_pymc(case.data), {"z": np.array([0, 3, 0, 0, -4, 0, 0, 0])}) == -np.inf
    )


def test_prior_draws_of_several_states_are_joint():
    case = CASES["dependent_states"]()
    with case.model.to_pymc(case.data):
        drawn = pm.sample_prior_predictive(400, random_seed=1)
    slope, level = (drawn.prior[name].values[0] for name in ("slope", "level"))
    noises = [
        (slope[:, 1:] - 0.5 * slope[:, :-1]) / 0.4,
        (level[:, 1:] - 0.7 * level[:, :-1] - slope[:, 1:]) / 0.3,
        (level[:, :1] - 2 * slope[:, :1]) / 0.8,
        (drawn.prior_predictive["y"].values[0] - level) / 1.3,
    ]
    z = np.hstack(noises)
    assert_zero_mean(z, "noise", 0.06)
    assert_zero_mean(z**2 - 1, "variance of the noise", 0.1)
    assert_zero_mean(z[:, 1:] * z[:, :-1], "correlation of the noise", 0.07)


def test_dependent_parameters_are_the_same_variables_everywhere():
    def priors():
        pm.Uniform("rho", 0, pm.HalfNormal("sigma", 1))

    model = autoregression().replace(priors=priors, initial=lambda rho: pm.Normal("x", rho, 0.01))
    with model.to_pymc(series()[:3]) as unrolled:
        prior = pm.sample_prior_predictive(300, random_seed=1).prior
        prior = prior.to_dataset() if hasattr(prior, "children") else prior
        again = pm.sample_posterior_predictive(prior, random_seed=2, progressbar=False)
    sigma, rho, x = (prior[name].values[0] for name in ("sigma", "rho", "x"))
    assert (rho < sigma).all()
    y = again.posterior_predictive["y"].values[0]
    z = [(x[:, 0] - rho) / 0.01, (x[:, 1] - rho * x[:, 0]) / sigma, (y - x)[:, 2] / 1.1]
    assert_zero_mean(np.transpose(z) ** 2 - 1, "variance of the noise", 0.12)
    assert np.isfinite(logp(unrolled, unrolled.initial_point()))


def test_nuts_on_a_short_nile_matches_quadrature():
    model, data, _, moments = nile_problem(50, funnels=False)
    quiet = {"progressbar": False}
    with model.to_pymc(data) as unrolled:
        options = {"chains": 2, "cores": 1, "compute_convergence_checks": False, **quiet}
        fit = pm.sample(1500, tune=500, target_accept=0.9, random_seed=1, **options)
    error = import_arviz().mcse(fit, var_names=list(moments))
    for name, truth in moments.items():
        assert float(error[name]) < 0.15 * truth.sd
        assert abs(float(fit.posterior[name].mean()) - truth.mean) < 5 * float(error[name])

    few = fit.isel(draw=slice(100))
    level, scale = few.posterior["level"].values, few.posterior["sigma_y"].values[..., None]
    pm.compute_log_likelihood(few, model=unrolled, **quiet)
    assert_allclose(few.log_likelihood["y"], stats.norm.logpdf(data["y"].values, level, scale))
    again = pm.sample_posterior_predictive(few, model=unrolled, random_seed=1, **quiet)
    z = ((again.posterior_predictive["y"].values - level) / scale).ravel()
    assert_zero_mean(z**2 - 1, "predictive noise", 0.04)


def test_what_has_no_density_is_refused():
    model = autoregression().replace(
        transition=lambda x: pm.Deterministic("x", x + pm.Normal.dist())
    )
    with pytest.raises(sq.ModelError, match="unnamed random variable"):
        model.to_pymc(series())
    with pytest.raises(sq.DataError, match="two steps"):
        autoregression().to_pymc([1.0])
