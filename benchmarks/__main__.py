"""Run benchmarks and print their tables in Markdown."""

import argparse
import importlib
from pathlib import Path

from benchmarks import harness

# A benchmark is a module bench_NAME.py with a function run(quick).
NAMES = sorted(p.stem.removeprefix("bench_") for p in Path(__file__).parent.glob("bench_*.py"))
# These take minutes, and run only when named.
ON_REQUEST = {
    "dipole_conditions",
    "dipole_evidence",
    "dipole_latencies",
    "dipole_models",
    "epidemics",
    "honesty",
    "limits",
    "maximum_cholera",
    "maximum_particles",
    "panels",
    "profiles",
    "precision",
    "release",
    "sesameeg",
}


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    choices = f"any of {', '.join(NAMES)} (default: all but {', '.join(ON_REQUEST)})"
    parser.add_argument("names", nargs="*", help=choices)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that they run")
    options = parser.parse_args()
    for name in set(options.names) - set(NAMES):
        parser.error(f"no benchmark {name!r}; choose from {', '.join(NAMES)}")
    print(harness.describe_machine())
    for name in options.names or sorted(set(NAMES) - ON_REQUEST):
        importlib.import_module(f"benchmarks.bench_{name}").run(options.quick)


if __name__ == "__main__":
    main()
