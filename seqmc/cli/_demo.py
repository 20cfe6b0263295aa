"""``seqmc demo``: compare models of the Nile's flow, and of simulated MEG sources."""

from __future__ import annotations

import argparse
import sys
from typing import Any

from ._output import add_output_options, prepare_output, print_comparison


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


def run(arguments: argparse.Namespace) -> None:
    """Fit the variants, write their results and the report, and print the table."""
    from ..evaluation import _demo as demo
    from ..evaluation._compare import compare
    from ..evaluation._dipoles import demo as meg

    out = arguments.out
    prepare_output(out, demo.FILES, overwrite=arguments.overwrite, is_replaceable=demo.is_own_file)
    fits = {}
    for variant in demo.VARIANTS:
        print(f"Fitting {variant.name} ...", file=sys.stderr)
        fits[variant.name] = demo.fit_variant(variant)
    print("Fitting dipoles (the first run compiles their sampler) ...", file=sys.stderr)
    simulated = meg.simulate()
    dipoles = meg.fit_models(simulated)
    demo.write_files(fits, dipoles, simulated, out)
    print(f"\n{demo.NILE_TITLE}\n")
    print_comparison(compare(fits))
    print(f"\n{demo.MEG_TITLE}\n")
    print_comparison(compare({name: found.fit for name, found in dipoles.items()}))
    print(f"\nReport: {out / demo.REPORT}")
