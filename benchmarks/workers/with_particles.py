"""particles 0.4, with its own models and nothing collected that seqmc is not asked for."""

import numpy as np
from particles import SMC, kalman, state_space_models
from particles import distributions as dists


class Growth(state_space_models.StateSpaceModel):
    def PX0(self):
        return dists.Normal(0.0, np.sqrt(5))

    def PX(self, t, xp):
        return dists.Normal(xp / 2 + 25 * xp / (1 + xp**2) + 8 * np.cos(1.2 * t), np.sqrt(10))

    def PY(self, t, xp, x):
        return dists.Normal(x**2 / 20, 1.0)


class Counts(state_space_models.StochVol):
    def PY(self, t, xp, x):
        return dists.Poisson(np.exp(x))


class Switching(state_space_models.Bootstrap):
    """Written as a Feynman-Kac model, the quickest way to make one state depend on another."""

    def __init__(self, data):
        self.data, self.rng = data, np.random.default_rng(np.random.randint(2**31))  # noqa: NPY002

    def M0(self, N):
        return np.column_stack([self.rng.random(N) < 0.2, self.rng.normal(size=N)])

    def M(self, t, xp):
        wild = self.rng.random(len(xp)) < np.where(xp[:, 0], 0.8, 0.05)
        steps = np.where(wild, 1.5, 0.3) * self.rng.normal(size=len(xp))
        return np.column_stack([wild, 0.9 * xp[:, 1] + steps])

    def logG(self, t, xp, x):
        return dists.Normal(x[:, 1], 0.3).logpdf(self.data[t])


def linear(F):
    eye = np.eye(10)
    return kalman.MVLinearGauss(F=np.array(F), G=eye, covX=eye, covY=9 * eye, cov0=eye)


def bootstrap(model, y, params, particles, seed, ess_threshold=1.0):
    np.random.seed(seed)  # noqa: NPY002 (particles draws from NumPy's global generator)
    if model == "switching":
        steps = Switching(y)
    else:
        build = {"growth": Growth, "counts": Counts, "linear": linear}
        ssm = build.get(model, state_space_models.StochVol)(**params)
        steps = state_space_models.Bootstrap(ssm=ssm, data=np.array(y))
    run = SMC(fk=steps, N=particles, resampling="systematic", ESSrmin=ess_threshold, collect="off")
    run.run()
    return float(run.logLt)


def volatility_priors():
    sigma = dists.TruncNormal(mu=0.0, sigma=1.0, a=0.0, b=20.0)
    return dists.StructDist({"mu": dists.Normal(0, 2), "rho": dists.Beta(9, 1), "sigma": sigma})


def smc2(y, particles, state_particles, moves, seed):
    from particles import smc_samplers

    np.random.seed(seed)  # noqa: NPY002
    model = smc_samplers.SMC2(
        ssm_cls=state_space_models.StochVol,
        prior=volatility_priors(),
        data=y,
        init_Nx=state_particles,
        wastefree=False,
        len_chain=moves + 1,
    )
    run = SMC(fk=model, N=particles, ESSrmin=0.5, collect="off")
    run.run()
    return float(run.logLt)


def pmmh(y, particles, iterations, seed):
    from particles import mcmc

    np.random.seed(seed)  # noqa: NPY002
    priors = volatility_priors()
    start = priors.rvs(size=1)
    start["mu"], start["rho"], start["sigma"] = -1.0, 0.9, 0.3
    run = mcmc.PMMH(
        ssm_cls=state_space_models.StochVol,
        prior=priors,
        data=y,
        Nx=particles,
        niter=iterations,
        theta0=start,
        rw_cov=np.diag([0.3, 0.05, 0.1]) ** 2,
    )
    run.run()
    return float(run.chain.theta["sigma"][iterations // 2 :].mean())
