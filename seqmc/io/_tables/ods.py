"""The cells of an OpenDocument workbook for which calamine gives a blank or a false zero."""

from __future__ import annotations

import io
import zipfile
from xml.etree.ElementTree import Element, iterparse


def _local(name: str) -> str:
    return name.rpartition("}")[2]


def _attributes(element: Element) -> dict[str, str]:
    return {_local(name): value for name, value in element.items()}


def _lost_text(cell: Element) -> str:
    """Return a cell's error, its formula if that has no result, or its text if it has no type."""
    kinds = {value for name, value in cell.items() if _local(name) == "value-type"}
    if kinds and "error" not in kinds:
        return ""
    shown = " ".join("".join(part.itertext()) for part in cell if _local(part.tag) == "p").strip()
    if formula := _attributes(cell).get("formula"):
        return shown or "=" + formula.partition("=")[2]
    return shown


def lost_cells(data: bytes, title: str) -> dict[int, dict[int, str]]:
    """Return the text of those cells of a sheet, by row and column from 0."""
    lost: dict[int, dict[int, str]] = {}
    row, sheet = 0, None
    with zipfile.ZipFile(io.BytesIO(data)) as archive, archive.open("content.xml") as content:
        for event, element in iterparse(content, ("start", "end")):
            step = event, _local(element.tag)
            if step == ("start", "table"):
                row, sheet = 0, _attributes(element).get("name")
            elif step == ("end", "table-row"):
                rows = int(_attributes(element).get("number-rows-repeated", 1))
                column, found = 0, {}
                for cell in element if sheet == title else ():
                    columns = int(_attributes(cell).get("number-columns-repeated", 1))
                    if text := _lost_text(cell):
                        found.update(dict.fromkeys(range(column, column + columns), text))
                    column += columns
                if found:
                    lost.update(dict.fromkeys(range(row, row + rows), found))
                row += rows
                element.clear()
    return lost
