"""statsmodels' Kalman filter and smoother on the linear model."""

import numpy as np
from statsmodels.tsa.statespace.kalman_smoother import SMOOTHER_STATE, SMOOTHER_STATE_COV
from statsmodels.tsa.statespace.simulation_smoother import SimulationSmoother


def kalman(y, params, smooth, seed):
    eye = np.eye(10)
    matrices = {"design": eye, "obs_cov": 9 * eye, "selection": eye, "state_cov": eye}
    model = SimulationSmoother(np.array(y), 10, transition=np.array(params["F"]), **matrices)
    model.initialize_known(np.zeros(10), eye)
    if smooth:
        return float(model.smooth(SMOOTHER_STATE | SMOOTHER_STATE_COV).llf)
    return float(model.filter().llf)
