"""``python -m seqmc``."""

import sys

from seqmc.cli import main

if __name__ == "__main__":
    sys.exit(main())
