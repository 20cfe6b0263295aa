"""BLAS stays on one thread while any caller is inside, and gets its threads back."""

import subprocess
import sys

SCRIPT = """
import os
os.environ["OPENBLAS_NUM_THREADS"] = "2"
from concurrent.futures import ThreadPoolExecutor
import numpy
from threadpoolctl import threadpool_info
from seqmc.inference._base.blas import one_blas_thread

def threads():
    return max((each["num_threads"] for each in threadpool_info()), default=1)

usual, pools = threads(), [ThreadPoolExecutor(1) for _ in range(2)]
with one_blas_thread():
    assert threads() == 1
for _ in range(2):
    first, second = one_blas_thread(), one_blas_thread()
    pools[0].submit(first.__enter__).result()
    pools[1].submit(second.__enter__).result()
    pools[0].submit(first.__exit__, None, None, None).result()
    assert pools[1].submit(threads).result() == 1
    pools[1].submit(second.__exit__, None, None, None).result()
    assert threads() == usual
    pools.reverse()
"""


def test_callers_come_and_go_in_any_order():
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
