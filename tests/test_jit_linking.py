import gc

import numba
import numpy as np
import pytest

from seqmc._jit import c_function, jit


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("SEQMC_CACHE_DIR", str(tmp_path))


def chain():
    @jit()
    def inner(x, power):
        if x < 0:
            raise ValueError("negative")
        return x**power

    @jit()
    def middle(x):
        return inner(x, 2) + inner(x, 3)

    @jit()
    def outer(x):
        return middle(x) + inner(x, 1)

    return inner, middle, outer


def test_only_the_entry_becomes_machine_code(tmp_path):
    inner, middle, outer = chain()
    assert outer(2) == 14
    assert len(list(tmp_path.rglob("*.bin"))) == 1
    assert not inner.overloads
    assert len(inner._callees) == 1  # Not one for each constant.
    assert (middle(2), inner(2, 5)) == (12, 32)
    with pytest.raises(ValueError, match="negative"):
        outer(-1)


def test_c_functions_and_plain_numba_reach_all_callees():
    outer = chain()[2]
    assert c_function(lambda a, b, c, seed: outer(a) + b).ctypes(2, 1, 0, 0) == 15
    assert numba.njit(lambda x: outer(x) + 2)(2) == 16


def test_a_callee_may_allocate_and_use_numpy():
    @jit(allocates=True)
    def ordered(values):
        return np.sort(values) * 2

    @jit(allocates=True)
    def running(values):
        return np.cumsum(ordered(values))

    assert running(np.array([3.0, 1.0, 2.0])).tolist() == [2, 6, 12]


def test_the_garbage_collector_resumes_after_an_error():
    @jit()
    def wrong(x):
        return x.missing

    with pytest.raises(numba.TypingError, match="missing"):
        jit()(lambda x: wrong(x) + 1)(1)
    assert gc.isenabled()
