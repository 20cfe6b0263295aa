"""Make virtual environments for the Makefile, CI and the benchmarks, with only Python at hand.

Usage::

    python tools/environment.py create DIR
    python tools/environment.py install DIR PIP_ARGUMENT...
"""

import ast
import os
import subprocess
import sys
import venv
from pathlib import Path

MARKER = ".seqmc-environment"


def create(folder):
    """Make an empty environment, replacing one that this script made and nothing else."""
    if sys.version_info < (3, 11):  # noqa: UP036 (this runs before anything checks the version)
        sys.exit("seqmc needs Python 3.11 or later. Name one: make PYTHON=python3.12")
    if folder.exists() and any(folder.iterdir()) and not (folder / MARKER).exists():
        sys.exit(f"{folder} holds other files. Remove it, or name a new folder: make VENV=DIR")
    try:
        venv.create(folder, clear=True, symlinks=True, with_pip=True)
    finally:
        if folder.is_dir():
            (folder / MARKER).touch()


def install(folder, arguments):
    """Install with uv, which is many times faster than pip, or with pip where uv cannot."""
    python = str(folder / "bin" / "python")
    pip = [python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    uv = folder / "bin" / "uv"
    if not uv.exists():
        subprocess.run([*pip, "--only-binary", ":all:", "uv"], check=False)
    if uv.exists():
        command = [str(uv), "pip", "install", "--quiet", "--python", python, *arguments]
        if sys.dont_write_bytecode:
            # Unlike pip, uv leaves bytecode to the first import, which here would never keep it.
            command.append("--compile-bytecode")
        if subprocess.run(command, env=uv_environment(python), check=False).returncode == 0:
            return
    print("uv did not install the packages; trying pip.", file=sys.stderr)
    sys.exit(subprocess.run([*pip, *arguments], check=False).returncode)


def uv_environment(python):
    """Return variables that give uv the index, certificates and proxy that pip is set to use."""
    listing = subprocess.check_output([python, "-m", "pip", "config", "list"], text=True)
    settings = dict(line.split("=", 1) for line in listing.splitlines() if "=" in line)
    variables = {}
    for option, variable in [
        ("index-url", "UV_DEFAULT_INDEX"),
        ("cert", "SSL_CERT_FILE"),
        ("proxy", "HTTPS_PROXY"),
        ("default-timeout", "UV_HTTP_TIMEOUT"),
    ]:
        for section in ("global", "install", ":env:"):
            if f"{section}.{option}" in settings:
                variables[variable] = ast.literal_eval(settings[f"{section}.{option}"])
    return {**variables, **os.environ}


if __name__ == "__main__":
    if len(sys.argv) == 3 and sys.argv[1] == "create":
        create(Path(sys.argv[2]))
    elif len(sys.argv) > 3 and sys.argv[1] == "install":
        print("Installing", *sys.argv[3:], "into", sys.argv[2], file=sys.stderr)
        install(Path(sys.argv[2]), sys.argv[3:])
    else:
        sys.exit(__doc__)
