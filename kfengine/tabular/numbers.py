"""Columns of text as numbers, whichever way their decimals and thousands are marked."""

import math
import re

import numpy as np
from numpy.typing import NDArray

from kfengine import InvalidError
from kfengine.kernels.jit import Floats
from kfengine.tabular.table import MISSING, Cells, Table

_FULL_WIDTH = {chr(ord(character) + 0xFEE0): character for character in "0123456789+-.,"}
_TIDY = str.maketrans(_FULL_WIDTH | {"−": "-", "–": "-"} | dict.fromkeys(" \u00a0\u202f\u2009'’"))
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+").fullmatch for mark in ",."}
_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII).fullmatch


def missing(cells: Cells) -> NDArray[np.bool_]:
    absent: NDArray[np.bool_] = np.strings.str_len(cells) <= 4
    absent[absent] = [cell.lower() in MISSING for cell in cells[absent].tolist()]
    return absent


def sample(cells: Cells) -> list[str]:
    """Some of the cells that are not missing, from all over the column."""
    spread = cells[:: len(cells) // 500 + 1]
    spread = spread[~missing(spread)]
    return list((spread if len(spread) else cells[~missing(cells)][:500]).tolist())


def is_numeric(cells: Cells) -> bool:
    some = [cell.translate(_TIDY) for cell in sample(cells)]
    return bool(some) and sum(bool(_NUMBER(cell)) for cell in some) > len(some) / 2


def _mark(cell: str) -> str | None:
    """The decimal mark that this number proves, if any."""
    last = max(",.", key=cell.rfind)
    if last not in cell or not _NUMBER(cell):
        return None
    if cell.count(last) > 1:
        return ",.".replace(last, "") if _GROUPED[last](cell) else None
    return None if _GROUPED[last](cell) else last


def _proven(cells: list[str]) -> set[str]:
    return {mark for cell in cells if (mark := _mark(cell.translate(_TIDY)))}


def _decimal(table: Table, column: int, cells: Cells) -> str:
    """From the column itself, or else from the rest of the file. `1,234` alone could be either."""
    commas = np.strings.find(cells, ",") >= 0
    if not commas.any() and (table.delimiter in (",", "") or "." in _proven(sample(cells))):
        return "."
    marked = cells[commas | (np.strings.find(cells, ".") >= 0)]
    own = _proven(marked[:5000].tolist()) or _proven(marked.tolist())
    elsewhere = set().union(*(_proven(sample(other)) for other in table.columns if is_numeric(other)))
    if len(own) == 1:
        return own.pop()
    if not own and not commas.any() and (not len(marked) or "," not in elsewhere):
        return "."
    if not own and commas.any() and len(elsewhere) == 1:
        return elsewhere.pop()
    if not own and commas.any() and table.delimiter == ";":
        return ","
    shown = (cells[commas] if commas.any() else marked)[0]
    raise InvalidError(
        f"In {table.names[column]}, {shown!r} may have a decimal mark or a thousands separator. "
        "Give --decimal comma or --decimal point."
    )


def _plain(cell: str, decimal: str) -> str:
    """The number as Python writes it, or an empty text."""
    cell = cell.translate(_TIDY)
    whole, mark, fraction = cell.partition(decimal)
    other = ",.".replace(decimal, "")
    if (
        not _NUMBER(cell)
        or other in fraction
        or decimal in fraction
        or (other in whole and not _GROUPED[other](whole))
    ):
        return ""
    return whole.replace(other, "") + "." * len(mark) + fraction


def plain_numbers(table: Table, column: int, decimal: str | None) -> Cells:
    """The cells as Python writes numbers, or empty. A cell that is no number is noted as a fault."""
    absent = missing(cells := table.columns[column])
    decimal = decimal or _decimal(table, column, cells[~absent])
    present = cells[~absent]
    if decimal == "," and not (np.strings.find(present, ".") >= 0).any():
        present = np.strings.replace(present, ",", ".")
    elif decimal == ",":
        present = np.array([_plain(cell, ",") for cell in present.tolist()], cells.dtype)
    try:
        clean = np.isfinite(present.astype(float)).all() and not (np.strings.find(present, "_") >= 0).any()
    except ValueError:
        clean = False
    if not clean:
        texts = (_plain(cell, decimal) for cell in cells[~absent].tolist())
        present = np.array(
            [text if text and math.isfinite(float(text)) else "" for text in texts], cells.dtype
        )
    result = np.full(len(cells), "", cells.dtype)
    result[~absent] = present
    table.fault((result == "") & ~absent, column, "a number")
    return result


def read_numbers(table: Table, column: int, decimal: str | None) -> Floats:
    """NaN where a cell is missing or at fault."""
    cells = plain_numbers(table, column, decimal)
    values, present = np.full(len(cells), np.nan), cells != ""
    values[present] = cells[present].astype(float)
    return values
