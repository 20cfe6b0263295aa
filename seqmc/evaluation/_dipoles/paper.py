"""A figure whose text stays text in SVG and PDF, as journals ask."""

from __future__ import annotations

from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure


class PaperFigure(Figure):
    """By default Matplotlib writes outlines in SVG, and Type 3 fonts in PDF and PostScript."""

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        """Save the figure, with text that can be searched and edited."""
        with mpl.rc_context({"svg.fonttype": "none", "pdf.fonttype": 42, "ps.fonttype": 42}):
            super().savefig(*args, **kwargs)
