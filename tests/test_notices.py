"""What dependencies say on import, on the first run of the day and with no C++ compiler."""

import os
import subprocess
import sys

import pytest

from seqmc._compat import uses_datatree

pytestmark = pytest.mark.skipif(uses_datatree(), reason="only the PyMC 5 stack has these notices")


def errors_of(code, home):
    import matplotlib as mpl

    environment = os.environ | {
        "HOME": str(home),
        "XDG_CACHE_HOME": str(home),
        "MPLCONFIGDIR": mpl.get_cachedir(),  # Its list of fonts is slow to make.
        "PATH": str(home),
    }
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
    return done.stderr


def test_our_import_of_pymc_is_silent_and_leaves_no_filter(tmp_path):
    code = """
import warnings, seqmc.models._classic.univariate
assert not [each for each in warnings.filters if "ArviZ" in str(each)]
"""
    assert errors_of(code, tmp_path) == ""
    assert list(tmp_path.rglob("daily_warning")), "ArviZ had no notice to give"


def test_the_users_own_import_is_left_alone(tmp_path):
    printed = errors_of("import seqmc, pymc", tmp_path)
    assert "ArviZ is undergoing" in printed
    assert "g++ not detected" in printed
