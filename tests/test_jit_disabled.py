"""With Numba's compiler switched off, a fit says so and stored results still open."""

import os
import subprocess
import sys
from pathlib import Path

SCRIPT = """
import sys
import seqmc as sq

sq.load(sys.argv[1])
model = sq.models.local_level(initial_mean=1000, initial_sd=300, noise_scale=200, shift_scale=50)
params = {"sigma_y": 120, "sigma_level": 30}
for method in ("kalman", "bootstrap", "sqmc", "smc2", "pgas"):
    try:
        fixed = None if method in ("smc2", "pgas") else params
        sq.sample(model, sq.models.nile(), method=method, params=fixed, progressbar=False)
    except sq.ModelError as error:
        print(error)
"""


def test_every_sampler_names_the_setting():
    stored = Path(__file__).parent / "io/fixtures/format1-arviz0.nc"
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT, stored],
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.stdout.count("NUMBA_DISABLE_JIT is set") == 5, done.stdout + done.stderr
