"""Settings and fixtures for the whole suite."""

import os
import signal
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]

# Set through the environment, so that subprocesses follow too. A plug-in may have loaded NumPy
# already, so no test may rely on BLAS having one thread here.
os.environ["MPLBACKEND"] = "Agg"
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

# A shell starts a background job with Ctrl-C ignored, and some tests press it.
signal.signal(signal.SIGINT, signal.default_int_handler)

# Compiled models are shared between workers and runs, and kept out of the user's own cache.
os.environ["SEQMC_CACHE_DIR"] = os.environ.get("SEQMC_TEST_CACHE", str(ROOT / ".test_cache"))


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real recordings, which are not part of the repository."""
    path = Path(os.environ.get("SEQMC_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not path.is_dir():
        pytest.skip(f"no real data in {path}: set SEQMC_TEST_DATA to the folder that holds it")
    return path.resolve()


@pytest.fixture(scope="module")
def client():
    """A Dask client of two worker processes on this machine, with two threads each."""
    from distributed import Client, LocalCluster

    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=2,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            memory_limit=0,
        ) as cluster,
        Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


@pytest.fixture(scope="module")
def quiet_mne():
    """MNE logs only its errors."""
    import mne

    with mne.use_log_level("error"):
        yield
