"""``seqmc demo``: compare models of the Nile's flow, and of simulated MEG sources."""

from __future__ import annotations

import argparse
import contextlib
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from seqmc._progress import announce, compile_notice
from seqmc.cli._output import add_output_options, prepare_output, print_comparison

_REHEARSAL = "from seqmc.evaluation._dipoles.demo import rehearse; rehearse()"


def register(commands: Any) -> None:
    """Add the command's parser."""
    summary = "compare models of the Nile's flow and of simulated MEG sources, and write a report"
    parser = commands.add_parser(
        "demo",
        help=summary,
        description=f"C{summary[1:]}. Files of an earlier demo are replaced without --overwrite.",
    )
    add_output_options(parser, "where to write (default: %(default)s)", default="seqmc-demo")
    parser.set_defaults(run=run)


@contextlib.contextmanager
def _compiling_dipoles() -> Iterator[Callable[[], None]]:
    """Have a spare core compile the dipole sampler, and yield a function that waits for it.

    A process compiles on one core only. The second one just fills the cache, so the results do not
    depend on it, and if it fails, the sampler is compiled here.
    """
    from seqmc.inference._base.options import count_cores

    if count_cores(None) == 1:
        yield lambda: None
        return
    nowhere = subprocess.DEVNULL
    command = [sys.executable, "-P", "-c", _REHEARSAL]
    with subprocess.Popen(command, stdin=nowhere, stdout=nowhere, stderr=nowhere) as process:

        def wait() -> None:
            with compile_notice() as show:
                while process.poll() is None:
                    show("the dipole sampler")
                    time.sleep(0.1)

        try:
            yield wait
        finally:
            process.kill()


def run(arguments: argparse.Namespace) -> None:
    """Fit the variants, print each table as soon as it is known, and write the files."""
    with _compiling_dipoles() as wait_for_dipoles:
        from seqmc.evaluation import _demo as demo
        from seqmc.evaluation._comparison.compare import compare
        from seqmc.evaluation._dipoles import demo as meg

        out, progressbar = arguments.out, sys.stderr.isatty()
        prepare_output(
            out, demo.FILES, overwrite=arguments.overwrite, is_replaceable=demo.is_own_file
        )
        fits = {}
        for variant in demo.VARIANTS:
            announce(f"Fitting {variant.name}")
            fits[variant.name] = demo.fit_variant(variant, progressbar)
        print(f"\n{demo.NILE_TITLE}\n")
        print_comparison(compare(fits))
        print(flush=True)

        announce("Fitting dipoles")
        report, simulated = demo.begin_report(fits), meg.simulate()
        wait_for_dipoles()
    dipoles = meg.fit_models(simulated, progressbar=progressbar)
    print(f"{demo.MEG_TITLE}\n")
    print_comparison(compare({name: found.fit for name, found in dipoles.items()}))
    print(flush=True)

    announce("Writing the report")
    demo.write_files(report, fits, dipoles, simulated, out)
    print(f"Report: {out / demo.REPORT}")
