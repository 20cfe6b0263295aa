"""What every benchmark needs: environments, pinned workers, interleaved timing and tables.

Each contender is a function in benchmarks/workers, called in a process of its own, so that peers
can have their own versions of NumPy. Contenders take turns on the same core, and a ratio is the
median over rounds of that round's ratio, so a drift in the machine's speed cancels.
"""

import json
import os
import platform
import subprocess
import sys
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve().parent

#: Requirements of each peer's environment. NumPy 1 has wheels for Python 3.12 and earlier.
#: sesameeg calls numpy.in1d, which NumPy 2.4 removed. pypomp 1.2 needs Python 3.12.
PEERS = {
    "jax": ["jax>=0.7", "cuthbert==0.1.1"],
    "particles": ["particles==0.4", "numpy<2"],
    "pypomp": ["pypomp>=1.1,<1.3"],
    "sesameeg": ["sesameeg==0.0.3", "numpy<2.4", "nilearn", "pyvista", "pyvistaqt", "PyQt6"],
}


def peer_python(name):
    """Return the interpreter of a peer's environment, installing it on first use."""
    folder = HERE / ".envs" / f"{name}-{sys.version_info.major}.{sys.version_info.minor}"
    stamp, wanted = folder / "requirements.txt", "\n".join(PEERS[name])
    if not stamp.exists() or stamp.read_text() != wanted:
        tool = [sys.executable, HERE.parent / "tools" / "environment.py"]
        subprocess.run([*tool, "create", folder], check=True)
        subprocess.run([*tool, "install", folder, *PEERS[name]], check=True)
        stamp.write_text(wanted)
    return folder / "bin" / "python"


@dataclass(frozen=True)
class Run:
    seconds: float
    peak_bytes: int
    answer: object


class Worker:
    """A process that imports one module of benchmarks/workers and times calls to its functions."""

    def __init__(self, module, peer=None, cores=1, env=None):
        threads = [f"{name}_NUM_THREADS" for name in ("OMP", "OPENBLAS", "MKL", "NUMBA")]
        python = peer_python(peer) if peer else sys.executable
        self.module = module
        self.process = subprocess.Popen(
            [python, HERE / "workers" / "serve.py", module, str(cores)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env={**os.environ, **dict.fromkeys(threads, str(cores)), **(env or {})},
        )

    def call(self, function, **arguments):
        print(json.dumps([function, arguments]), file=self.process.stdin, flush=True)
        reply = self.process.stdout.readline()
        if not reply:
            raise RuntimeError(f"{self.module}.{function} failed; its traceback is above.")
        return Run(**json.loads(reply))

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.process.kill()
        self.process.communicate()


def interleave(workers, function, rounds, **arguments):
    """Call each worker once to warm it up, then once a round. Return their runs by name."""
    runs = {name: [] for name in workers}
    for seed in range(rounds + 1):
        for name in list(workers)[:: -1 if seed % 2 else 1]:
            runs[name].append(workers[name].call(function, seed=seed, **arguments))
    return {name: timed[1:] for name, timed in runs.items()}


def median_seconds(runs):
    return float(np.median([run.seconds for run in runs]))


def speedup(ours, theirs):
    """Format the median ratio of times within a round, with its quartiles."""
    ratios = [b.seconds / a.seconds for a, b in zip(ours, theirs, strict=True)]
    low, middle, high = np.percentile(ratios, [25, 50, 75])
    return f"{middle:.1f}x ({low:.1f} to {high:.1f})"


def check_agreement(ours, theirs):
    """Stop unless two contenders' random answers have the same mean. Return both, formatted."""
    from scipy import stats

    a, b = ([run.answer for run in runs] for runs in (ours, theirs))
    summary = " / ".join(f"{np.mean(x):.2f} ± {stats.sem(x):.2f}" for x in (a, b))
    if not stats.ttest_ind(a, b, equal_var=False).pvalue > 1e-4:
        raise SystemExit(f"The answers differ ({summary}), so the times cannot be compared.")
    return summary


def print_table(title, header, rows):
    print(f"\n## {title}\n")
    for row in [header, ["---"] * len(header)]:
        print("|", " | ".join(row), "|")
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)


def describe_machine():
    processor = platform.processor() or platform.machine()
    if (cpuinfo := Path("/proc/cpuinfo")).exists():
        names = [line for line in cpuinfo.read_text().splitlines() if "model name" in line]
        processor = names[0].partition(":")[2].strip() if names else processor
    packages = ", ".join(f"{name} {version(name)}" for name in ("pymc", "numba", "numpy"))
    return f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, {packages}"
