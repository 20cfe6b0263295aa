"""The worker's side of the harness: one JSON request a line in, one timed reply a line out.

It runs in the peers' environments too, so it uses only the standard library.
"""

import importlib
import json
import os
import resource
import sys
import time
from pathlib import Path


def peak_bytes():
    # On Linux, ru_maxrss starts from the parent's size; VmHWM belongs to this program alone.
    if (status := Path("/proc/self/status")).exists():
        for line in status.read_text().splitlines():
            if line.startswith("VmHWM:"):
                return 1024 * int(line.split()[1])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def main(module_name, cores):
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-int(cores) :])
    replies, sys.stdout = sys.stdout, sys.stderr
    module = importlib.import_module(module_name)
    for line in sys.stdin:
        name, arguments = json.loads(line)
        function = getattr(module, name)
        start = time.perf_counter()
        answer = function(**arguments)
        reply = {"seconds": time.perf_counter() - start, "peak_bytes": peak_bytes()}
        print(json.dumps({**reply, "answer": answer}), file=replies, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
