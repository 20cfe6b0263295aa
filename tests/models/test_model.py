import pickle

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import seqmc as sq

PARAMS = {"mu": -1.0, "rho": 0.9, "sigma": 0.3}


def priors():
    pm.Normal("mu", 0, 2)
    pm.Beta("rho", 9, 1)
    sigma = pm.HalfNormal("sigma", 1)
    pm.Deterministic("variance", sigma**2)


def initial(mu, rho, variance):
    pm.Normal("x", mu, pm.math.sqrt(variance / (1 - rho**2)))


def transition(x, mu, rho, sigma):
    pm.Normal("x", mu + rho * (x - mu), sigma)


def observation(x):
    pm.Normal("y", 0, pm.math.exp(x / 2))


@pytest.fixture(scope="module")
def model():
    return sq.StateSpaceModel(
        priors=priors, initial=initial, transition=transition, observation=observation
    )


def test_summary_shows_each_definition(model):
    assert "x ~ Normal(mu + rho * (x[t-1] - mu), sigma)" in repr(model)
    assert "variance = sigma ** 2" in repr(model)
    page = model.replace(name="<b>SV</b>")._repr_html_()
    assert "&lt;b&gt;SV" in page
    assert "Normal(0, exp(x / 2))" in page


def test_summary_before_inputs_are_known(model):
    scalar = model.replace(observation=lambda x, u: pm.Normal("y", x + u, 1))
    assert "Normal(x + u, 1)" in repr(scalar)
    vector = model.replace(observation=lambda x, u: pm.Normal("y", x + u[1], 1))
    assert "takes x, u" in repr(vector)


def test_replace_leaves_the_original(model):
    variant = model.replace(observation=lambda x: pm.Poisson("y", pm.math.exp(x)))
    assert "Poisson" in repr(variant)
    assert "Poisson" not in repr(model)
    with pytest.raises(sq.ModelError, match="Did you mean 'observation'"):
        model.replace(observations=observation)


def test_a_used_model_can_be_pickled(model):
    before = model.compile().draw_priors(size=3, random_seed=1)
    after = pickle.loads(pickle.dumps(model)).compile().draw_priors(size=3, random_seed=1)
    np.testing.assert_array_equal(before["rho"], after["rho"])


def test_a_model_can_be_declared_inside_a_pymc_model():
    with pm.Model() as outer:
        sq.StateSpaceModel(
            priors=priors, initial=initial, transition=transition, observation=observation
        )
    assert not outer.named_vars


def test_compiled_densities_match_scipy(model):
    compiled, x = model.compile(), np.linspace(-3, 1, 21)
    np.testing.assert_allclose(
        compiled.logp_transition({"x": x[:, None]}, PARAMS | {"x": x}),
        stats.norm.logpdf(x[:, None], -1 + 0.9 * (x + 1), 0.3),
    )
    np.testing.assert_allclose(
        compiled.logp_initial({"x": x}, PARAMS), stats.norm.logpdf(x, -1, 0.3 / 0.19**0.5)
    )
    np.testing.assert_allclose(
        compiled.logp_observation({"y": [[0.4], [np.nan]]}, {"x": x}),
        [stats.norm.logpdf(0.4, 0, np.exp(x / 2)), 0 * x],
    )
    prior = stats.norm.logpdf(-1, 0, 2) + stats.beta.logpdf(0.9, 9, 1) + stats.halfnorm.logpdf(0.3)
    assert compiled.logp_priors(PARAMS) == pytest.approx(prior)
    assert compiled.logp_priors(PARAMS | {"rho": 1.5}) == -np.inf


def test_compiled_draws_follow_the_model(model):
    draws = model.compile().draw_transition(PARAMS | {"x": 1.0}, size=5000, random_seed=0)
    assert stats.kstest(draws["x"], stats.norm(0.8, 0.3).cdf).pvalue > 1e-3
    with pytest.raises(sq.ModelError, match="needs a value for 'x'"):
        model.compile().draw_transition(PARAMS)


def test_student_t_with_a_missing_component_uses_its_marginal(model):
    scale = np.array([[2.0, 0.6, 0.2], [0.6, 1.0, -0.3], [0.2, -0.3, 1.5]])
    variant = model.replace(
        observation=lambda x: pm.MvStudentT("y", nu=4, mu=x * np.arange(3), scale=scale)
    )
    expected = stats.multivariate_t([0, 1], scale[::2, ::2], df=4).logpdf([0.3, -1])
    found = variant.compile().logp_observation({"y": [0.3, np.nan, -1]}, {"x": 0.5})
    assert found == pytest.approx(expected)


def test_unnamed_noise_is_one_draw_wherever_it_is_used():
    def both():
        noise = pm.Normal.dist()
        pm.Deterministic("x", noise)
        pm.Deterministic("z", -noise)

    model = sq.StateSpaceModel(initial=both, transition=both, observation=observation)
    draws = model.compile().draw_initial(size=50, random_seed=0)
    np.testing.assert_array_equal(draws["x"], -draws["z"])
    assert draws["x"].std() > 0.5


def test_a_state_that_starts_at_a_whole_number_stays_continuous():
    model = sq.StateSpaceModel(
        initial=lambda: pm.DiracDelta("x", 0),
        transition=lambda x: pm.Normal("x", x, 0.1),
        observation=observation,
    )
    assert sq.simulate(model, 5, random_seed=0)["x"].values[1:].all()


def with_potential(x):
    pm.Normal("y", x)
    pm.Potential("extra", -x)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"transition": lambda x: pm.Normal("X", x)}, "does not declare the state 'x'.*mean 'X'"),
        ({"transition": lambda x: pm.Normal("x", x, shape=2)}, r"shape \(\) in initial.*\(2,\)"),
        ({"initial": lambda: None}, "declares no state"),
        ({"observation": lambda x: None}, "declares no random variable"),
        ({"observation": lambda x: pm.Normal("x", x)}, "already a state"),
        ({"observation": lambda x: pm.Normal("mu", x)}, "already a parameter"),
        ({"observation": lambda x: pm.Normal("time", x)}, "reserved"),
        ({"observation": lambda x: pm.Normal("y", x, observed=1.0)}, "observed="),
        ({"observation": with_potential}, "Potential"),
        ({"observation": lambda x: 1 / 0}, r"observation\(\) failed with ZeroDivisionError"),
        ({"priors": lambda scale: pm.Normal("mu", 0, scale)}, "can have none"),
        ({"transition": 3}, "must be a function"),
    ],
)
def test_a_faulty_declaration_names_its_cause(model, change, message):
    with pytest.raises(sq.ModelError, match=message):
        model.replace(**change)


@pytest.mark.parametrize("family", [pm.Normal, pm.ZeroSumNormal])
def test_a_dimension_without_labels_waits_for_the_units(family):
    model = sq.models.local_level().replace(
        priors=lambda: family("level_of", dims="site"),
        transition=lambda level: pm.Normal("level", level),
        observation=lambda level, level_of: pm.Normal("y", level + level_of),
    )
    with pytest.raises(sq.ModelError, match="fit a panel with units='site'"):
        sq.sample(model, [1.0, 2.0])
