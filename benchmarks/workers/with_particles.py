"""particles 0.4, with its own models and nothing collected that seqmc is not asked for."""

import numpy as np
from particles import SMC, state_space_models


def volatility(y, params, particles, seed):
    np.random.seed(seed)  # noqa: NPY002 (particles draws from NumPy's global generator)
    model = state_space_models.Bootstrap(ssm=state_space_models.StochVol(**params), data=y)
    run = SMC(fk=model, N=particles, resampling="systematic", ESSrmin=1.0, collect="off")
    run.run()
    return float(run.logLt)


def volatility_priors():
    from particles import distributions as dists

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
