"""Text as columns of text: CSV with any delimiter and title rows, or JSON Lines."""

import csv
import json
import re
from array import array
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kfengine import InvalidError
from kfengine.spec.fields import suggest
from kfengine.tabular.names import time_rank
from kfengine.tabular.text import Say

Cells = NDArray[Any]
_TEXT, _CHUNK, _SAMPLE = np.dtypes.StringDType(), 50_000, 200
_LINES = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")
MISSING = {
    "",
    "na",
    "n/a",
    "nan",
    "null",
    "none",
    "nil",
    "-",
    "--",
    "—",
    "?",
    ".",
    "#n/a",
    "#na",
    "<na>",
    "\\n",
}
# A number, a date or a time, however it is written.
_DATUM = re.compile(
    r"[\s'\"]*([-+−]?[.,]?\d([\d\s.,:/'’+\-TZ]|[eE][-+]?\d)*"
    r"|(\d|[A-Za-z]{3,9},? +[\dA-Z]\w*,? +\d).*\d:\d\d.*|\d+:\d\d.*"
    r"|\d+[ -]\w{3,9}[ -]\d+|\w{3,9} \d+, \d+)\s*"
).fullmatch


@dataclass
class Table:
    """`lines` has each row's line in the file, and `faults` says by row why one cannot be used."""

    names: list[str]
    columns: list[Cells]
    lines: NDArray[np.int64]
    delimiter: str
    faults: dict[int, str] = field(default_factory=dict)
    units: list[str] = field(default_factory=list)

    def find(self, name: str, option: str) -> int:
        for same in (str, lambda text: text.strip().casefold()):
            found = [i for i, each in enumerate(self.names) if same(each) == same(name)]
            if len(found) > 1:
                raise InvalidError(f"{option} {name} fits {len(found)} columns. Rename one.")
            if found:
                return found[0]
        raise InvalidError(f"{option} names {name!r}, which is not a column. {suggest(name, self.names)}")

    def fault(self, rows: Any, column: int, what: str) -> None:
        for row in np.flatnonzero(rows).tolist():
            cell = str(self.columns[column][row])
            self.faults.setdefault(
                row, f"{self.names[column]} {f'{cell[:40]!r} is not {what}' if cell else 'is empty'}"
            )


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in _LINES.finditer(text))


def _rows(text: str, delimiter: str) -> Any:
    lines = (" ".join(line.split()) for line in _lines(text)) if delimiter == " " else _lines(text)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")


def _is_data(row: list[str]) -> bool:
    return any(map(_DATUM, row)) and not re.match(r"\s*#(\s|$|#)", row[0])


def _delimiter(text: str) -> str:
    """The one that splits the rows most evenly. On a tie commas lose, since numbers may hold them."""
    if declared := re.match(r'"?sep=(.)"?[\r\n]', text, re.IGNORECASE):
        return declared[1]
    best, score = "\0", 0.0
    for delimiter in "\t;|, ":
        rows = [row for row in islice(_rows(text[:200_000], delimiter), _SAMPLE) if any(row)]
        for width, count in Counter(len(row) for row in rows if _is_data(row)).most_common(1):
            headed = any(len(row) >= width - 1 and len(row) > 1 and not _is_data(row) for row in rows)
            bare = _is_data(rows[0]) and delimiter != " "
            if width > 1 and (headed or bare) and count * (0.5 if delimiter == " " else 1) > 1.5 * score:
                best, score = delimiter, count
    return best


def _header(rows: list[list[str]]) -> tuple[int | None, int]:
    """The indices of the header, if there is one, and of the first row of data.

    The later rows show which columns hold numbers or dates. A header has text above the first of those.
    """
    data = [row for row in rows if _is_data(row)]
    if not data:
        raise InvalidError("No row has a number in it. Give a CSV, TSV or JSON Lines file of readings.")
    data = data[len(data) // 2 :]
    [(width, _)] = Counter(map(len, data)).most_common(1)
    counts = Counter(k for row in data for k, cell in enumerate(row) if _DATUM(cell))
    typed = sorted(k for k, count in counts.items() if 2 * count > max(counts.values()))
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]

    def is_text(row: list[str]) -> bool:
        cells = [cell for k in typed if k < len(row) and (cell := row[k].strip()).lower() not in MISSING]
        return (bool(cells) and not _DATUM(cells[0])) or (not cells and len(row) < width)

    plain = "".join(
        "d" if not is_text(row) and (count > 1 or width == 1) else "-"
        for row, count in zip(rows, filled, strict=True)
    )
    start = max(plain.find("d" * min(3, max(map(len, plain.split("-"))))), 0)
    wide = [
        i
        for i in range(start)
        if is_text(rows[i]) and len(rows[i]) >= width - 1 and filled[i] >= min(2, width, len(typed))
    ]
    if not wide:
        return None, max(plain.find("d"), 0)

    def merit(i: int) -> tuple[Any, ...]:
        row = rows[i]
        return (
            filled[i] >= len(typed),
            not any(map(_DATUM, row)),
            not _has_units(row),
            max(map(time_rank, row)) > 1,
            filled[i],
            i,
        )

    first = (header := rows.index(rows[max(wide, key=merit)])) + 1
    while first < start and is_text(rows[first]) and not any(map(_DATUM, rows[first])) and width > 1:
        first += 1
    return header, first


def _has_units(row: list[str]) -> bool:
    unit = r"[\[(].*[\])]|°.*|%|UTC|deg(rees?)?(_\w+)?|[mck]?m|m/s|[mun]s|kg|h?Pa"
    return any(re.fullmatch(unit, cell.strip()) for cell in row)


def _check_quotes(table: Table) -> None:
    """A stray quote makes one cell of all the lines up to the next."""
    for column in table.columns:
        for row in np.flatnonzero(np.strings.find(column, "\n") >= 0).tolist():
            swallowed = [line.split(table.delimiter) for line in str(column[row]).splitlines()[1:]]
            if any(len(cells) >= len(table.names) and _is_data(cells) for cells in swallowed):
                line = table.lines[row] - len(swallowed)
                raise InvalidError(
                    f"A quote opened on line {line} swallows the rows after it. Close it, or remove it."
                )


def _from_csv(text: str, say: Say) -> Table:
    delimiter = _delimiter(text)
    reader = _rows(text, delimiter)
    opening = list(
        islice(((reader.line_num, row) for row in reader if any(cell.strip() for cell in row)), _SAMPLE)
    )
    header, first = _header([row for _, row in opening])
    given = opening[header][1] if header is not None else [""] * max(len(row) for _, row in opening[first:])
    names = [name.strip().lstrip("# ") or f"column{i + 1}" for i, name in enumerate(given)]
    skipped = [line for i, (line, _) in enumerate(opening[:first]) if i != header]
    width, table = len(names), Table(names, [], np.empty(0, np.int64), delimiter)
    # A row of text under the header gives units.
    table.units = (opening[header + 1][1] if header is not None and first > header + 1 else []) + [""] * width
    pieces: list[Cells] = []
    lines, chunk = array("q"), []
    for source in (opening[first:], ((reader.line_num, row) for row in reader)):
        for line, row in source:
            if len(row) != width or not row[0] or row[0][0] in "# " or row == given:
                if not "".join(row).strip():
                    continue
                if row == given or (row[0].startswith("#") and not _is_data(["", *row[1:]])):
                    skipped.append(line)
                    continue
                if "".join(row[width:]).strip():
                    table.faults[len(lines)] = f"it has {len(row)} cells, not {width}"
                row = row[:width] + [""] * (width - len(row))
            lines.append(line)
            chunk.append(row)
            if len(chunk) == _CHUNK:
                pieces.append(np.array(chunk, _TEXT))
                chunk = []
    cells = np.concatenate([*pieces, np.array(chunk, _TEXT).reshape(-1, width)])
    table.columns, table.lines = [np.strings.strip(column) for column in cells.T], np.array(lines)
    if skipped:
        say(
            "Passed over as titles or comments: line "
            + ", ".join(map(str, skipped[:5]))
            + " and more" * (len(skipped) > 5)
            + "."
        )
    return table


def _flat(key: str, value: Any) -> Iterator[tuple[str, str]]:
    if isinstance(value, dict):
        for name, part in value.items():
            yield from _flat(f"{key}.{name}" if key else name, part)
    elif isinstance(value, list):
        for i, part in enumerate(value):
            yield from _flat(key if len(value) == 1 else f"{key}_{i}", part)
    else:
        yield key, "" if value is None else str(value).strip()


def _records(document: Any) -> list[Any]:
    """The rows of one JSON document: an array, an object that holds one, or an object of columns."""
    if isinstance(document, list):
        return document
    lists = {key: value for key, value in document.items() if isinstance(value, list) and value}
    if nested := [value for value in lists.values() if isinstance(value[0], dict)]:
        return max(nested, key=len)
    if len({len(value) for value in lists.values()}) == 1 and any(map(time_rank, lists)):
        return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
    return [document]


def _from_json(text: str) -> Table:
    """Numbers stay text here, so that no digit of an id or a stamp is lost."""
    decode = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str).decode
    try:
        whole = _records(decode(text))
    except (ValueError, RecursionError) as error:
        if text.lstrip().startswith("["):
            raise InvalidError(f"This starts like a JSON array, but is not one: {error}.") from None
        whole = None
    columns: dict[str, list[str]] = {}
    lines, faults = array("q"), {}
    for line, item in enumerate(_lines(text) if whole is None else whole, 1):
        if whole is None and not item.strip():
            continue
        try:
            record = decode(item) if whole is None else item
            cells = dict(_flat("", record)) if isinstance(record, dict) else None
        except (ValueError, RecursionError):
            cells = None
        if cells is None or cells.get("type") in ("input", "model", "reset", "retract"):
            faults[len(lines)], cells = "it is not a JSON object of readings", {}
        for name, cell in cells.items():
            column = columns.setdefault(name, [])
            column += [""] * (len(lines) - len(column)) + [cell.encode(errors="replace").decode()]
        lines.append(line)
    padded = [np.array(column + [""] * (len(lines) - len(column)), _TEXT) for column in columns.values()]
    return Table([name.strip() for name in columns], padded, np.array(lines), "", faults)


def read_table(text: str, say: Say) -> Table:
    try:
        table = _from_json(text) if re.match(r"\s*(\[\s*)?\{", text) else _from_csv(text, say)
    except csv.Error as error:
        raise InvalidError(
            f"The file is not valid CSV: {error}. Look for a quote that is never closed."
        ) from None
    if not table.columns or not len(table.lines):
        raise InvalidError(
            "The file has no readings. Give a CSV, TSV or JSON Lines file with a row for each."
        )
    if table.delimiter and '"' in text:
        _check_quotes(table)
    return table
