"""Run the README's example, which prints its table, and save the picture that it draws.

Usage::

    python tools/readme_picture.py
"""

import re
from pathlib import Path

import matplotlib.pyplot as plt

ROOT = Path(__file__).resolve().parents[1]

if __name__ == "__main__":
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    exec(re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1], {"__name__": "readme"})
    plt.gcf().set_size_inches(8, 2.8)
    plt.savefig(ROOT / "docs" / "nile.png", dpi=100, metadata={"Software": None})
