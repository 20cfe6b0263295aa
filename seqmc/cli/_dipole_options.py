"""The options of ``seqmc dipoles`` that stand for arguments of `fit_dipoles`."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

from seqmc._errors import ModelError
from seqmc.cli._arguments import add_seed_option, at_least, positive, seconds
from seqmc.cli._cluster import add_scheduler_option

#: Passed on under their own names, if they are given.
_PLAIN = """noise noise_order moment_scale spacing head_error bem trans subject subjects_dir
    max_dipoles count scales method precision budget particles draws chains cores"""


def _step(text: str) -> float | str:
    return text if text in ("auto", "samples") else positive(text)


def _end(text: str) -> float | None:
    try:
        return None if text.lower() == "none" else seconds(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be seconds or 'none', not {text!r}") from None


def _size(text: str) -> float | str:
    return text if text == "auto" else 0.0 if text in ("0", "0.0") else positive(text)


def _add_preparation(add: Any) -> None:
    add("--meg", action="store_true", help="use the MEG channels (default: MEG and EEG)")
    add("--eeg", action="store_true", help="use the EEG channels")
    add("--step", metavar="S", type=_step, help="seconds a step, 'samples' or 'auto' (the default)")
    add(
        "--baseline",
        metavar=("START", "END"),
        nargs=2,
        type=_end,
        help="the quiet stretch in seconds; 'none' is an end of the data (default: none 0)",
    )
    add("--noise", choices=["autoregressive", "white"], help="the noise's model in time")
    add("--noise-order", metavar="N", type=at_least(0), help="the order of its autoregression")


def _add_head(add: Any) -> None:
    add("--bem", metavar="FILE", type=Path, help="BEM surfaces or solution (default: a sphere)")
    add("--trans", metavar="FILE", help="the head-to-MRI transform, or 'fsaverage'")
    add("--subject", metavar="NAME", help="the FreeSurfer subject (default: a template)")
    add("--subjects-dir", metavar="DIR", type=Path, help="the folder of FreeSurfer's subjects")
    add("--spacing", metavar="M", type=positive, help="of the grid, in metres (default: 0.005)")
    add("--head-error", metavar="SIZE", type=_size, help="the forward's error; 0 if it is exact")


def _add_model(add: Any) -> None:
    add(
        "--model",
        choices=["auto", "static", "random-walk"],
        help="whether dipoles stay in place (default: static, unless the data say otherwise)",
    )
    add("--max-dipoles", metavar="N", type=at_least(0), help="the most at a time (default: 7)")
    add("--count", metavar="N", type=at_least(0), help="exactly so many, all through the window")
    add(
        "--location-prior",
        metavar="LABEL",
        action="append",
        help="keep dipoles to an anatomical label, which may repeat, or to the map in a file",
    )
    add("--moment-scale", metavar="AM", type=positive, help="a moment's typical size, in A m")
    add("--scales", choices=["fixed", "integrated"], help="whether the two scales are learnt")


def _add_sampling(add: Any) -> None:
    add("--precision", metavar="NATS", type=positive, help="the Monte Carlo error of the evidence")
    add("--budget", metavar="SECONDS", type=positive, help="the time allowed for that")
    add("--method", metavar="NAME", help="the sampler (default: auto)")
    add("--particles", metavar="N", type=at_least(1), help="particles in each chain")
    add("--draws", metavar="N", type=at_least(1), help="posterior draws in each chain")
    add("--chains", metavar="N", type=at_least(1), help="independent runs (default: 4)")
    add("--cores", metavar="N", type=at_least(1), help="threads to use (default: all)")


def add_fit_options(parser: argparse.ArgumentParser) -> None:
    """Add the options, in groups."""
    _add_preparation(parser.add_argument_group("preparing the data").add_argument)
    _add_head(parser.add_argument_group("the head").add_argument)
    _add_model(parser.add_argument_group("the model").add_argument)
    _add_sampling(parser.add_argument_group("sampling").add_argument)
    add_seed_option(parser)
    add_scheduler_option(parser)


def fit_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Return the arguments for the options that were given, so that the others keep defaults."""
    if arguments.budget and not arguments.precision:
        raise ModelError("--budget limits the time spent on a precision. Give --precision too.")
    options = {name: getattr(arguments, name) for name in _PLAIN.split()}
    picks = [kind for kind in ("meg", "eeg") if getattr(arguments, kind)]
    places = arguments.location_prior
    options |= {
        "picks": picks[0] if len(picks) == 1 else None,
        "model": arguments.model and arguments.model.replace("-", "_"),
        "baseline": arguments.baseline and tuple(arguments.baseline),
        "location_prior": places[0] if places and len(places) == 1 else places,
        "random_seed": arguments.seed,
    }
    options = {name: value for name, value in options.items() if value is not None}
    if arguments.step is not None:
        options["step"] = None if arguments.step == "samples" else arguments.step
    return options
