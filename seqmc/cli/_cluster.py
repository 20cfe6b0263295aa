"""The ``--scheduler`` option of the commands that can run on a Dask cluster."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from seqmc._errors import ModelError

#: Seconds that a scheduler has to answer.
_TIMEOUT = 10.0


def add_scheduler_option(parser: argparse.ArgumentParser) -> None:
    """Add ``--scheduler``."""
    parser.add_argument(
        "--scheduler",
        metavar="ADDRESS",
        help="run on the workers of this Dask scheduler, such as tcp://HOST:8786 "
        "(default: this machine's cores)",
    )


@contextmanager
def connect(address: str | None) -> Iterator[Any]:
    """Yield a client of the scheduler at an address, once it has a worker; or None for None."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
        from distributed.comm import parse_address, parse_host_port
    except ImportError:
        raise ModelError(
            "--scheduler needs dask.distributed. Install it with: pip install 'seqmc[cluster]'"
        ) from None
    from seqmc.inference._jobs.cluster import worker_threads

    try:
        scheme, location = parse_address(address)
        host, port = parse_host_port(location)
        valid = scheme in ("tcp", "tls", "ws", "wss") and host and 0 < port < 2**16
    except ValueError:
        valid = False
    if not valid:
        raise ModelError(f"--scheduler must be an address like tcp://HOST:8786; got {address!r}.")
    try:
        client = Client(address, timeout=_TIMEOUT, set_as_default=False)
    except Exception as error:  # What something other than a scheduler answers can raise anything.
        raise ConnectionError(
            f"Cannot connect to a Dask scheduler at {address} ({error}). "
            "Check the address that 'dask scheduler' printed."
        ) from error
    try:
        worker_threads(client)
        yield client
    finally:
        client.close()
