"""Compiles volatility.c for this processor, and calls it."""

import ctypes
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np

with tempfile.TemporaryDirectory() as folder:
    source, target = Path(__file__).with_name("volatility.c"), Path(folder) / "volatility.so"
    flags = ["-O3", "-march=native", "-fno-math-errno", "-ffp-contract=fast", "-shared", "-fPIC"]
    subprocess.run([os.environ.get("CC", "cc"), *flags, source, "-o", target, "-lm"], check=True)
    log_likelihood = ctypes.CDLL(target).log_likelihood
log_likelihood.restype = ctypes.c_double
log_likelihood.argtypes = [np.ctypeslib.ndpointer(float), *[ctypes.c_int64] * 3]
log_likelihood.argtypes += [ctypes.c_double] * 3


def bootstrap(model, y, params, particles, seed):
    values = (params[name] for name in ("mu", "rho", "sigma"))
    return log_likelihood(np.array(y), len(y), particles, seed, *values)
