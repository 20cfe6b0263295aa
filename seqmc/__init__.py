"""Sequential Monte Carlo for state-space models declared in PyMC."""

import lazy_loader

from seqmc import _notices

__version__ = "0.1.0"

# The public names are listed in __init__.pyi and imported on first use, as PyMC is slow to load.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

_notices.watch_imports()
