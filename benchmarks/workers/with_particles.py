"""particles 0.4, with its own models and nothing collected that seqmc is not asked for."""

import numpy as np
from particles import SMC, state_space_models


def volatility(y, params, particles, seed):
    np.random.seed(seed)  # noqa: NPY002 (particles draws from NumPy's global generator)
    model = state_space_models.Bootstrap(ssm=state_space_models.StochVol(**params), data=y)
    run = SMC(fk=model, N=particles, resampling="systematic", ESSrmin=1.0, collect="off")
    run.run()
    return float(run.logLt)
